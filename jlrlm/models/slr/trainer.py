"""The fast trainer: Adagrad on the sampled likelihood plus penalties, as `init` and `step`.

Ridge on both factors, (lambda / 2)(|U|^2 + |W|^2), is lambda times the nuclear norm of L at its
minimum. A step touches only its batch's rows, so each row pays its penalty in instalments that
add up to the whole over an epoch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrlm.arrays.rows import take_rows
from jlrlm.models.slr.likelihood import Batch, gather, loss_and_gradient, touched
from jlrlm.models.slr.model import Params
from jlrlm.optim.adagrad import adagrad_rows
from jlrlm.runtime.mesh import DataMesh

FIRST_ACCUMULATORS = Params(
    history=0.01, word=0.01, bias=1.0, sparse=0.1, correction=0.01, core=0.01
)


class Problem(NamedTuple):
    """What stays fixed during training. Each penalty is one instalment."""

    rates: Params[float]
    history_ridge: Float[Array, " features"]  # Due whenever the feature occurs.
    word_ridge: Float[Array, " words"]  # Due whenever the word is drawn.
    sparse_l1: Float[Array, " pairs"]  # Both due whenever the pair occurs.
    sparse_ridge: Float[Array, " pairs"]
    correction_ridge: Float[Array, " values"]  # Due whenever the value is active.
    core_ridge: Float[Array, ""]  # Due for each token.
    is_seen: Float[Array, " words"]  # A word that training lacks keeps its starting bias.
    mesh: DataMesh


class TrainState(NamedTuple):
    parameters: Params[Array]
    accumulators: Params[Array]


def init(parameters: Params[np.ndarray]) -> TrainState:
    accumulators = jax.tree.map(
        lambda table, first: np.full(len(table), first, table.dtype), parameters, FIRST_ACCUMULATORS
    )
    return TrainState(*jax.tree.map(jnp.array, (parameters, accumulators)))


def penalised(
    gradient: Params[Array], rows: Params[Array], problem: Problem, batch: Batch
) -> Params[Array]:
    """Add the gradient of the instalments that fall due in this batch."""
    size, targets = len(batch.weights), batch.target_pairs.ravel()
    history_due = take_rows(problem.history_ridge, batch.features.ravel())
    words = touched(batch).word
    word_due = take_rows(problem.word_ridge, words) * (
        jnp.arange(len(words)) % len(batch.words) >= size
    )
    correction_due = take_rows(problem.correction_ridge, batch.values.ravel())
    is_seen = problem.is_seen[batch.words]

    weights, (own, drawn) = rows.sparse[: len(targets)], jnp.split(gradient.sparse, [len(targets)])
    own += take_rows(problem.sparse_l1, targets)
    own += take_rows(problem.sparse_ridge, targets) * jnp.maximum(weights, 0)
    own = jnp.where(weights > 0, own, jnp.minimum(own, 0))  # Push no further below zero.
    return Params(
        history=gradient.history + history_due[:, None] * rows.history,
        word=jnp.tile(is_seen, 1 + len(batch.spellings))[:, None]
        * (gradient.word + word_due[:, None] * rows.word),
        bias=is_seen * gradient.bias,
        sparse=jnp.concatenate([own, drawn]),
        correction=gradient.correction + correction_due[:, None, None, None] * rows.correction,
        core=gradient.core + problem.core_ridge * jnp.count_nonzero(batch.weights) * rows.core,
    )


def step(
    state: TrainState, problem: Problem, paced: tuple[Batch, Float[Array | np.ndarray, ""]]
) -> tuple[TrainState, Float[Array, ""]]:
    """One update, at the given share of the full rates. Returns the loss before it.

    Each device takes its part of the batch. They exchange the gradients of the rows that they
    touched, never a whole table's, and then all make the same update.
    """
    parts, pace = paced
    losses, rows, gradient = problem.mesh.all_gather(_gradient, (state.parameters, problem), parts)
    rates = [pace * rate for rate in problem.rates]
    parameters, accumulators = zip(*map(adagrad_rows, *state, rows, gradient, rates), strict=True)
    return TrainState(Params(*parameters), Params(*accumulators)), losses.sum()


def _gradient(
    common: tuple[Params[Array], Problem], batch: Batch
) -> tuple[Float[Array, " 1"], Params[Array], Params[Array]]:
    parameters, problem = common
    rows = gather(parameters, batch)
    loss, gradient = loss_and_gradient(rows, batch)
    return loss[None], touched(batch), penalised(gradient, rows, problem, batch)
