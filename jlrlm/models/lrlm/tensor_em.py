"""A tensor of counts as a mixture of products, P(x) = sum_r weight[r] prod_p F_p[x_p, r], by EM.

Each factor is smoothed by `alpha` counts of a base distribution. With `alpha = 0` and `beta = 1`
the likelihood never falls.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jlrlm.arrays.nonzeros import (
    Coordinates,
    Factors,
    Nonzeros,
    expected_counts,
    in_chunks,
    normalised,
    rows_at,
)
from jlrlm.arrays.segments import TINY, safe_log
from jlrlm.models.lrlm.likelihood import conditional_probs

SAFE_TERMS = 3  # The product of this many probabilities stays well above TINY.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SmoothedTensor:
    """The counts to factor, and how the factors are smoothed and the E-step softened."""

    counts: Nonzeros
    bases: tuple[Float[Array, " rows"], ...]  # u_p, a distribution for each mode.
    alpha: ArrayLike
    beta: float = field(metadata={"static": True})  # At one, the E-step needs no logarithm.


class State(NamedTuple):
    expected: Factors  # E_p: the counts that each component has taken, by each mode's rows.
    # gamma, the last E-step's. If it is kept, each count is left out of its own next E-step.
    shares: Float[Array, "chunks size rank"] | None


def init(
    coordinates: Int[np.ndarray, "modes nonzeros"],
    counts: Int[np.ndarray, " nonzeros"],
    shape: tuple[int, int],
    rng: np.random.Generator,
    chunk_size: int | None = None,
) -> State:
    """Give each single count a random component.

    Args:
        shape: The rows of each mode, and the rank.
        chunk_size: The tensor's, to ask for leave-one-out.
    """
    rows, rank = shape
    owners = np.repeat(np.arange(len(counts)), counts)
    components = rng.integers(rank, size=len(owners))

    def tally(places: np.ndarray, size: int) -> Float[np.ndarray, "size rank"]:
        table = np.zeros(size * rank, np.float32)
        np.add.at(table, places.astype(np.intp) * rank + components, np.float32(1))
        return table.reshape(size, rank)

    expected = tuple(jax.device_put(tally(mode[owners], rows)) for mode in coordinates)
    if chunk_size is None:
        return State(expected, None)
    shares = tally(owners, len(counts))
    shares /= counts[:, None].astype(np.float32)
    return State(expected, in_chunks(shares, chunk_size))


def estimate(expected: Factors, tensor: SmoothedTensor) -> tuple[Float[Array, " rank"], Factors]:
    """The M-step: the weights, and factors whose columns sum to one."""
    masses = expected[-1].sum(axis=0)
    smoothed = (e + tensor.alpha * u[:, None] for e, u in zip(expected, tensor.bases, strict=True))
    totals = jnp.maximum(masses + tensor.alpha, TINY)[None, :]
    return masses / masses.sum(), tuple(table / totals for table in smoothed)


def step(state: State, tensor: SmoothedTensor) -> tuple[State, Float[Array, ""]]:
    """Share each non-zero in proportion to its components' terms to the power `beta`."""
    alpha = tensor.alpha
    beta = tensor.beta
    weights, factors = estimate(state.expected, tensor)
    masses = state.expected[-1].sum(axis=0, keepdims=True)

    def plain(coordinates: Coordinates, _: None) -> tuple[Array, None]:
        return _tempered(weights[None, :], rows_at(factors, coordinates), beta), None

    def left_out(coordinates: Coordinates, own: Array) -> tuple[Array, Array]:
        others = jnp.maximum(masses - own, 0)
        scale = 1 / jnp.maximum(others + alpha, TINY)
        rows = zip(rows_at(state.expected, coordinates), tensor.bases, coordinates, strict=True)
        terms = [(jnp.maximum(e - own, 0) + alpha * u[at][:, None]) * scale for e, u, at in rows]
        shares = _tempered(others, terms, beta)
        return shares, shares

    shares: Array | None
    if state.shares is None:
        expected, shares = expected_counts(plain, tensor.counts, state.expected, None)
    else:
        expected, shares = expected_counts(left_out, tensor.counts, state.expected, state.shares)
    return State(expected, shares), expected[-1].sum()


def conditional_loss(
    expected: Factors, tensor: SmoothedTensor, held_out: Nonzeros
) -> Float[Array, ""]:
    """Nats for each held-out count, of its last coordinate given the others.

    A coordinate that its mode's base does not cover is left out of the condition.
    """
    weights, factors = estimate(expected, tensor)

    def total(chunk: Nonzeros) -> Float[Array, ""]:
        log_probs = safe_log(conditional_probs(weights, factors, chunk.coordinates))
        return jnp.dot(chunk.values, log_probs, precision="highest")

    return -jax.lax.map(total, held_out).sum() / held_out.values.sum()


def _tempered(weights: Array, terms: list[Array], beta: float) -> Float[Array, "size rank"]:
    """Shares in proportion to `(weights * prod(terms)) ** beta`, with few logarithms."""
    if len(terms) <= SAFE_TERMS:
        product = jnp.maximum(math.prod(terms, start=weights), TINY)
        return normalised(product if beta == 1 else jnp.exp(beta * jnp.log(product)))
    return jax.nn.softmax(beta * sum(map(safe_log, terms), safe_log(weights)))
