"""The convex problem's smooth part and gradient, and how far a point can be from the optimum.

A matrix has a row for each history feature and a column for each feature of the predicted word.
L has the general rows; S has those, and then the rows of each factor value's own S_c.

The distance is the duality gap. At the optimum the smooth part's gradient G has |G|_2 <= nuclear
and |G_ij| <= l1. Scaling the residuals until both hold gives a point of the dual problem, whose
value no solution can beat. Where there is a ridge, it absorbs the entries above l1, which gives a
much closer bound.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax import Array
from jax.scipy.special import xlogy
from jaxtyping import Float, Int

from jlrlm.arrays.rows import add_rows, take_rows
from jlrlm.models.slr import equations
from jlrlm.runtime.mesh import DataMesh

WEAKEST = 1e-4  # A singular value of L below this is rounding.


class ConvexProblem(NamedTuple):
    """A text and its penalties, which are the thesis's times the tokens, as the loss is a sum."""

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


def by_word(
    matrix: Float[Array, "rows columns"], problem: ConvexProblem
) -> Float[Array, "rows words"]:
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
    return equations.dense_scores((take_rows(table, slot) for slot in rows.T), base)


def _observed(table: Float[Array, "rows words"], problem: ConvexProblem) -> Float[Array, ""]:
    """The sum of the scores of the words that occurred."""
    block, history, words = problem.seen
    rows = problem.rows[block, history]
    scores = jnp.where(rows >= 0, table[rows, words[:, None]], 0).sum(axis=1) + problem.base[words]
    return jnp.sum(problem.counts * scores, dtype=float)


def loss_and_gradient(
    matrix: Float[Array, "rows columns"], problem: ConvexProblem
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


def ridge(sparse: Array, low_rank: Array, problem: ConvexProblem) -> Float[Array, ""]:
    joint = jnp.sum(jnp.sum((sparse[: len(low_rank)] + low_rank) ** 2, axis=1), dtype=float)
    own = jnp.sum(problem.sparse_ridge[:, 0] * jnp.sum(sparse**2, axis=1), dtype=float)
    return (problem.joint_ridge * joint + own) / 2


@jax.custom_vjp
def _loss(matrix: Float[Array, "rows columns"], problem: ConvexProblem) -> Float[Array, ""]:
    """Autodiff would keep every block's scores. Compiling drops a gradient that is not used."""
    return loss_and_gradient(matrix, problem)[0]


_loss.defvjp(loss_and_gradient, lambda gradient, by: (by.astype(gradient.dtype) * gradient, None))


@jax.jit
def smooth(blocks: tuple[Array, ...], problem: ConvexProblem) -> Float[Array, ""]:
    """The summed negative log likelihood and the ridge, as a function of (S, L)."""
    sparse, low_rank = blocks
    return _loss(combined(sparse, low_rank), problem) + ridge(sparse, low_rank, problem)


smooth_and_gradient = jax.jit(jax.value_and_grad(smooth))


def observed_counts(
    like: Float[Array, "rows columns"], problem: ConvexProblem
) -> Float[Array, "rows columns"]:
    """How often each entry of S is used: minus the gradient, once the expected counts are zero."""
    nothing = problem._replace(totals=jnp.zeros_like(problem.totals))
    return -jax.jit(loss_and_gradient)(jnp.zeros_like(like), nothing)[1]


class Certificate(NamedTuple):
    """What a solver has reached. The objective and the gap are in nats a token."""

    iterations: int
    objective: float
    gap: float
    rank: int
    non_zeros: int


def certify(point: Point, problem: ConvexProblem) -> Certificate:
    _, history, word, iterations, _ = point
    matrix, value, gradient, boxed, excess = _conditions(point[:3], problem)
    values = singular_values(np.asarray(history), np.asarray(word))
    objective = float(value) + float(problem.nuclear) * float(values.sum())
    norm = spectral_norm(np.asarray(boxed if problem.joint_ridge else gradient[: len(history)]))
    scale = 1 / max(1, float(excess), norm / float(problem.nuclear) if norm else 0)
    dual = float(_dual(matrix, gradient, boxed, jnp.asarray(scale, matrix.dtype), problem))
    tokens = float(problem.totals.sum(dtype=float))
    rank = np.count_nonzero(values > WEAKEST)
    non_zeros = jnp.count_nonzero(point.sparse)
    return Certificate(
        iterations, objective / tokens, (objective - dual) / tokens, int(rank), int(non_zeros)
    )


@jax.jit
def _conditions(point: tuple[Array, ...], problem: ConvexProblem) -> tuple[Array, ...]:
    """A, the objective without the nuclear norm, the loss's gradient, the general rows' dual
    variable under a joint ridge, and how many times l1 is exceeded where no ridge helps."""
    sparse, history, word = point
    low_rank = equations.low_rank(history, word)
    matrix = combined(sparse, low_rank)
    general = len(history)
    value, gradient = loss_and_gradient(matrix, problem)
    value += ridge(sparse, low_rank, problem) + jnp.sum(
        problem.l1[:, 0] * jnp.abs(sparse).sum(axis=1), dtype=float
    )
    joint = gradient[:general] + problem.joint_ridge * matrix[:general]
    boxed = jnp.clip(joint, -problem.l1[:general], problem.l1[:general])
    is_bare = (problem.sparse_ridge[:, 0] == 0) & ~_is_joint(len(sparse), general, problem)
    excess = jnp.where(is_bare, jnp.abs(gradient).max(axis=1) / problem.l1[:, 0], 0).max()
    return matrix, value, gradient, boxed, excess


def _is_joint(rows: int, general: int, problem: ConvexProblem) -> Array:
    return (jnp.arange(rows) < general) & (problem.joint_ridge > 0)


@jax.jit
def _dual(
    matrix: Array, gradient: Array, boxed: Array, scale: Array, problem: ConvexProblem
) -> Array:
    """The entropy of a mix of the model and the data, less the conjugates of the ridges."""
    table = by_word(matrix, problem)
    blocks, histories, words = problem.seen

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


def factors(
    low_rank: Float[np.ndarray, "m n"],
) -> tuple[Float[np.ndarray, "m k"], Float[np.ndarray, "n k"]]:
    """Balanced factors of L, without the directions that are only rounding."""
    left, values, right = np.linalg.svd(low_rank, full_matrices=False)
    roots = np.sqrt(values[values > WEAKEST])
    return left[:, : len(roots)] * roots, right[: len(roots)].T * roots


def singular_values(
    left: Float[np.ndarray, "m k"], right: Float[np.ndarray, "n k"]
) -> Float[np.ndarray, " k"]:
    """The singular values of `left @ right.T`, which is never formed."""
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
