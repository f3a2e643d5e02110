"""How far a point can be from the optimum: the duality gap.

At the optimum the smooth part's gradient G has |G|_2 <= nuclear and |G_ij| <= l1. Scaling the
residuals until both hold gives a point of the dual problem, whose value no solution can beat.
Where there is a ridge, it absorbs the entries above l1, which gives a much closer bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax import Array
from jax.scipy.special import xlogy
from jaxtyping import Float

from jlrlm.models.slr import equations
from jlrlm.models.slr.exact.problem import (
    Point,
    Problem,
    block_scores,
    by_word,
    combined,
    loss_and_gradient,
    ridge,
)


class Certificate(NamedTuple):
    """The objective and the gap are in nats a token."""

    iterations: int
    objective: float
    gap: float
    rank: int
    non_zeros: int


def certify(point: Point, problem: Problem) -> Certificate:
    _, history, word, iterations, _ = point
    matrix, value, gradient, boxed, excess = _conditions(point[:3], problem)
    values = singular_values(np.asarray(history), np.asarray(word))
    objective = float(value) + float(problem.nuclear) * float(values.sum())
    norm = spectral_norm(np.asarray(boxed if problem.joint_ridge else gradient[: len(history)]))
    scale = 1 / max(1, float(excess), norm / float(problem.nuclear) if norm else 0)
    dual = float(_dual(matrix, gradient, boxed, jnp.asarray(scale, matrix.dtype), problem))
    tokens = float(problem.totals.sum(dtype=float))
    rank, non_zeros = np.count_nonzero(values > 1e-4), jnp.count_nonzero(point.sparse)
    return Certificate(
        iterations, objective / tokens, (objective - dual) / tokens, int(rank), int(non_zeros)
    )


@jax.jit
def _conditions(point: tuple[Array, ...], problem: Problem) -> tuple[Array, ...]:
    """A, the objective without the nuclear norm, the loss's gradient, the general rows' dual
    variable under a joint ridge, and how many times l1 is exceeded where no ridge helps."""
    sparse, history, word = point
    low_rank = equations.low_rank(history, word)
    matrix, general = combined(sparse, low_rank), len(history)
    value, gradient = loss_and_gradient(matrix, problem)
    value += ridge(sparse, low_rank, problem) + jnp.sum(
        problem.l1[:, 0] * jnp.abs(sparse).sum(axis=1), dtype=float
    )
    joint = gradient[:general] + problem.joint_ridge * matrix[:general]
    boxed = jnp.clip(joint, -problem.l1[:general], problem.l1[:general])
    is_bare = (problem.sparse_ridge[:, 0] == 0) & ~_is_joint(len(sparse), general, problem)
    excess = jnp.where(is_bare, jnp.abs(gradient).max(axis=1) / problem.l1[:, 0], 0).max()
    return matrix, value, gradient, boxed, excess


def _is_joint(rows: int, general: int, problem: Problem) -> Array:
    return (jnp.arange(rows) < general) & (problem.joint_ridge > 0)


@jax.jit
def _dual(matrix: Array, gradient: Array, boxed: Array, scale: Array, problem: Problem) -> Array:
    """The entropy of a mix of the model and the data, less the conjugates of the ridges."""
    table, (blocks, histories, words) = by_word(matrix, problem), problem.seen

    def block(number: Array) -> Array:
        totals = problem.totals[number][:, None]
        probs = jax.nn.softmax(block_scores(table, problem.rows[number], problem.base), axis=1)
        own = jnp.where(blocks == number, (1 - scale) * problem.counts, 0)
        mixed = (scale * totals * probs).at[histories, words].add(own)
        terms = xlogy(mixed, mixed) - jnp.where(mixed > 0, mixed * problem.base[None, :], 0)
        return jnp.sum(xlogy(totals, totals)[:, 0] - terms.sum(axis=1), dtype=float)

    entropy = jax.lax.map(block, jnp.arange(len(problem.rows))).sum()
    entropy -= jnp.sum(problem.counts * problem.base[words], dtype=float)
    beyond = jnp.sum(jnp.maximum(scale * jnp.abs(gradient) - problem.l1, 0) ** 2, axis=1)
    own = jnp.where(problem.sparse_ridge[:, 0] > 0, beyond / problem.sparse_ridge[:, 0], 0)
    joint = scale**2 * jnp.sum((boxed - gradient[: len(boxed)]) ** 2, axis=1) / problem.joint_ridge
    joint = jnp.where(problem.joint_ridge > 0, joint, 0)
    return entropy - (own.sum(dtype=float) + joint.sum(dtype=float)) / 2


def singular_values(
    left: Float[np.ndarray, "m k"], right: Float[np.ndarray, "n k"]
) -> Float[np.ndarray, " k"]:
    """Of `left @ right.T`, which is never formed."""
    core = np.linalg.qr(left.astype(float)).R @ np.linalg.qr(right.astype(float)).R.T
    return np.linalg.svd(core, compute_uv=False)


def spectral_norm(matrix: Float[np.ndarray, "m n"]) -> float:
    if not matrix.any():
        return 0.0
    if min(matrix.shape) <= 300:
        return float(np.linalg.norm(matrix, 2))
    start = np.random.default_rng(0).standard_normal(min(matrix.shape)).astype(matrix.dtype)
    (norm,) = scipy.sparse.linalg.svds(
        matrix, 1, ncv=40, tol=1e-2, v0=start, return_singular_vectors=False
    )
    return float(norm) * (1 + 1e-4)  # Lanczos comes from below, to within the tolerance squared.
