"""The smooth part of the convex problem, and its gradient, over blocks of distinct histories.

A matrix has a row for each history feature and a column for each feature of the predicted word.
L has the general rows; S has those, and then the rows of each factor value's own S_c.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.rows import add_rows, take_rows
from jlrlm.models.slr.equations import dense_scores
from jlrlm.runtime.mesh import DataMesh


class Problem(NamedTuple):
    """The loss is summed over tokens, so the penalties are the thesis's times their number."""

    rows: Int[Array, "blocks histories slots"]  # The features of each distinct history, or -1.
    totals: Float[Array, "blocks histories"]  # How often it occurs.
    seen: Int[Array, "3 events"]  # The distinct events: a block, a history in it, and a word.
    counts: Float[Array, " events"]
    base: Float[Array, " words"]  # A fixed log weight for each word.
    columns: Int[Array, "words extra"]  # Features of a word beside its identity, or -1.
    l1: Float[Array, "rows 1"]
    sparse_ridge: Float[Array, "rows 1"]  # On S alone.
    joint_ridge: Float[Array, ""]  # On the sum of L and the general rows of S.
    nuclear: Float[Array, ""]
    mesh: DataMesh  # Its devices take equal numbers of the blocks.


class Point(NamedTuple):
    """Where a solver stands: S, and L as `history @ word.T`."""

    sparse: Float[Array, "rows columns"]
    history: Float[Array, "general rank"]
    word: Float[Array, "columns rank"]
    iterations: int
    memory: tuple[Any, ...] = ()  # What else the solver needs to go on from here.


def by_word(matrix: Float[Array, "rows columns"], problem: Problem) -> Float[Array, "rows words"]:
    """Add up the columns that each word has."""
    own = matrix[:, : len(problem.base)]
    return sum((take_rows(matrix.T, column).T for column in problem.columns.T), own)


def combined(
    sparse: Float[Array, "rows columns"], low_rank: Float[Array, "general columns"]
) -> Array:
    return sparse + jnp.pad(low_rank, ((0, len(sparse) - len(low_rank)), (0, 0)))


def block_scores(
    table: Float[Array, "rows words"], rows: Array, base: Array
) -> Float[Array, "histories words"]:
    return dense_scores((take_rows(table, slot) for slot in rows.T), base)


def _observed(table: Float[Array, "rows words"], problem: Problem) -> Float[Array, ""]:
    """The sum of the scores of the words that occurred."""
    block, history, words = problem.seen
    rows = problem.rows[block, history]
    scores = jnp.where(rows >= 0, table[rows, words[:, None]], 0).sum(axis=1) + problem.base[words]
    return jnp.sum(problem.counts * scores, dtype=float)


def loss_and_gradient(
    matrix: Float[Array, "rows columns"], problem: Problem
) -> tuple[Array, Float[Array, "rows columns"]]:
    """The negative log likelihood of A = S + L, and expected minus observed counts (4.8, 5.4)."""
    table, to_columns = jax.vjp(lambda matrix: by_word(matrix, problem), matrix)
    size = problem.mesh.size
    shares = tuple(x.reshape(size, -1, *x.shape[1:]) for x in (problem.rows, problem.totals))
    total, gradient = problem.mesh.psum(_expected, (table, problem.base), shares)
    rows = problem.rows[problem.seen[0], problem.seen[1]]
    observed = jnp.where(rows >= 0, problem.counts[:, None], 0)
    gradient = gradient.at[rows, problem.seen[2][:, None]].add(-observed)
    return total - _observed(table, problem), to_columns(gradient)[0]


def _expected(common: tuple[Array, Array], blocks: tuple[Array, ...]) -> tuple[Array, Array]:
    """The sum of ln Z over one device's blocks, and its gradient. One block is held at a time."""
    table, base = common

    def block(gradient: Array, rows_and_totals: tuple[Array, ...]) -> tuple[Array, Array]:
        rows, totals = rows_and_totals
        scores = block_scores(table, rows, base)
        peak = scores.max(axis=1)
        odds = jnp.exp(scores - peak[:, None])
        expected = odds * (totals / (total := odds.sum(axis=1)))[:, None]
        for slot in rows.T:
            gradient = add_rows(gradient, slot, expected)
        return gradient, jnp.sum(totals * (peak + jnp.log(total)), dtype=float)

    gradient, losses = jax.lax.scan(block, jnp.zeros_like(table), blocks)
    return losses.sum(), gradient


def ridge(sparse: Array, low_rank: Array, problem: Problem) -> Float[Array, ""]:
    joint = jnp.sum(jnp.sum((sparse[: len(low_rank)] + low_rank) ** 2, axis=1), dtype=float)
    own = jnp.sum(problem.sparse_ridge[:, 0] * jnp.sum(sparse**2, axis=1), dtype=float)
    return (problem.joint_ridge * joint + own) / 2


@jax.jit
def smooth(blocks: tuple[Array, ...], problem: Problem) -> Float[Array, ""]:
    """The loss and the ridge, as a function of (S, L). Compiling drops the unused gradient."""
    return smooth_and_gradient(blocks, problem)[0]


@jax.jit
def smooth_and_gradient(
    blocks: tuple[Array, ...], problem: Problem
) -> tuple[Array, tuple[Array, ...]]:
    sparse, low_rank = blocks
    value, gradient = loss_and_gradient(combined(sparse, low_rank), problem)
    gradient = combined(gradient, problem.joint_ridge * (sparse[: len(low_rank)] + low_rank))
    both = gradient + problem.sparse_ridge * sparse, gradient[: len(low_rank)]
    return value + ridge(sparse, low_rank, problem), both
