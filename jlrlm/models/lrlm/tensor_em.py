"""A tensor of counts as a mixture of products, P(x) = sum_r weight[r] prod_p F_p[x_p, r], by EM.

Each factor is smoothed by `alpha` counts of a base distribution. Without leave-one-out, no step
raises the loss plus the penalty.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import rel_entr
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jlrlm.arrays.nonzeros import (
    Coordinates,
    Factors,
    Nonzeros,
    Shares,
    expected_counts,
    normalised,
    rows_at,
)
from jlrlm.arrays.segments import TINY, safe_log
from jlrlm.models.lrlm.likelihood import Params, conditional_probs

SAFE_TERMS = 3  # The product of this many probabilities stays well above TINY.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """The counts to factor, and how the factors are smoothed and the E-step softened."""

    counts: Nonzeros
    bases: tuple[Float[Array, " rows"], ...]  # u_p, a distribution for each mode.
    alpha: ArrayLike
    # For leave-one-out, what the first step leaves out: each single count's non-zero and component.
    assignment: Int[Array, "2 tokens"] | None
    beta: float = field(metadata={"static": True})  # At one, the E-step needs no logarithm.


class State(NamedTuple):
    expected: Factors  # E_p: the counts that each component has taken, by each mode's rows.
    # gamma, the last E-step's. If it is kept, each count is left out of its own next E-step.
    shares: Float[Array, "chunks size rank"] | None


def start(params: Params, problem: Problem) -> State:
    """The expected counts from which the M-step gives `params`."""
    masses = jax.nn.softmax(params.weights) * problem.counts.values.sum()
    expected = [
        factor * (masses + problem.alpha)[None, :] - problem.alpha * base[:, None]
        for factor, base in zip(_factors(params, problem), problem.bases, strict=True)
    ]
    # The masses are read from the last mode, whose sums a large alpha would leave to rounding.
    expected[-1] += jnp.outer(problem.bases[-1], masses - expected[-1].sum(axis=0))
    if problem.assignment is None:
        return State(tuple(expected), None)
    values = problem.counts.values
    owners, components = problem.assignment
    shares = jnp.zeros((values.size, len(masses)), masses.dtype)
    shares = shares.at[owners, components].add(1 / values.ravel()[owners], mode="drop")
    return State(tuple(expected), shares.reshape(*values.shape, -1))


def finish(state: State, problem: Problem) -> Params:
    """The parameters that the steps have reached."""
    weights, factors = estimate(state.expected, problem)
    logits = jnp.where(_is_seen(problem), safe_log(jnp.stack(factors)), 0)
    return Params(safe_log(weights), logits, weights[:0])


def penalty(params: Params, problem: Problem) -> Float[Array, ""]:
    """What smoothing adds to the loss: `alpha` times each column's divergence from its base."""
    bases = jnp.stack(problem.bases)[:, :, None]
    return jnp.sum(problem.alpha * rel_entr(bases, jnp.maximum(_factors(params, problem), TINY)))


def _is_seen(problem: Problem) -> Array:
    return jnp.stack(problem.bases)[:, :, None] > 0


def _factors(params: Params, problem: Problem) -> Float[Array, "modes rows rank"]:
    return jax.nn.softmax(params.factors, axis=1, where=_is_seen(problem))


def estimate(expected: Factors, problem: Problem) -> tuple[Float[Array, " rank"], Factors]:
    """The M-step: the weights, and factors whose columns sum to one."""
    masses = expected[-1].sum(axis=0)
    smoothed = (
        e + problem.alpha * u[:, None] for e, u in zip(expected, problem.bases, strict=True)
    )
    totals = jnp.maximum(masses + problem.alpha, TINY)[None, :]
    return masses / masses.sum(), tuple(table / totals for table in smoothed)


def step(
    state: State, problem: Problem, number: int | Int[Any, ""]
) -> tuple[State, Float[Array, ""]]:
    """Share each non-zero in proportion to its components' terms to the power `beta`.

    The loss is that before the step: -ln(sum of those powers) / beta, summed over the counts. At
    `beta = 1` it is the negative log likelihood of the n-grams, histories included.
    """
    alpha = problem.alpha
    beta = problem.beta
    weights, factors = estimate(state.expected, problem)
    masses = state.expected[-1].sum(axis=0, keepdims=True)

    def plain(coordinates: Coordinates, _: None) -> tuple[Shares, None]:
        return _tempered(weights[None, :], rows_at(factors, coordinates), beta), None

    def left_out(coordinates: Coordinates, own: Array) -> tuple[Shares, Array]:
        others = jnp.maximum(masses - own, 0)
        scale = 1 / jnp.maximum(others + alpha, TINY)
        rows = zip(rows_at(state.expected, coordinates), problem.bases, coordinates, strict=True)
        terms = [(jnp.maximum(e - own, 0) + alpha * u[at][:, None]) * scale for e, u, at in rows]
        shares = _tempered(others, terms, beta)
        return shares, shares.probs

    shares: Array | None
    if state.shares is None:
        expected, total, shares = expected_counts(plain, problem.counts, state.expected, None)
    else:
        expected, total, shares = expected_counts(
            left_out, problem.counts, state.expected, state.shares
        )
        total -= beta * masses.sum() * jnp.log(masses.sum())  # Its weights were counts.
    return State(expected, shares), -total / beta


def conditional_loss(expected: Factors, problem: Problem, held_out: Nonzeros) -> Float[Array, ""]:
    """Nats for each held-out count, of its last coordinate given the others.

    A coordinate that its mode's base does not cover is left out of the condition.
    """
    weights, factors = estimate(expected, problem)

    def total(chunk: Nonzeros) -> Float[Array, ""]:
        log_probs = safe_log(conditional_probs(weights, factors, chunk.coordinates))
        return jnp.dot(chunk.values, log_probs, precision="highest")

    return -jax.lax.map(total, held_out).sum() / held_out.values.sum()


def _tempered(weights: Array, terms: list[Array], beta: float) -> Shares:
    """Shares in proportion to `(weights * prod(terms)) ** beta`, with few logarithms."""
    if len(terms) <= SAFE_TERMS:
        product = jnp.maximum(math.prod(terms, start=weights), TINY)
        return normalised(product if beta == 1 else jnp.exp(beta * jnp.log(product)))
    scores = beta * sum(map(safe_log, terms), safe_log(weights))
    return Shares(jax.nn.softmax(scores), jax.nn.logsumexp(scores, axis=1))
