"""The same optimum by L-BFGS-B on the factors of L and on an active set of S.

Ridge on U and W stands for the nuclear norm, and a signed weight is the difference of two
non-negative ones. Between rounds, the directions and entries that break the optimality conditions
are added, so the rank is learned and a local minimum cannot hold the solver.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.rows import add_rows, take_rows
from jlrlm.models.slr import equations
from jlrlm.models.slr.exact.problem import ConvexProblem, Point, smooth_and_gradient
from jlrlm.optim.prox import partial_svd

FIRST_ROUND, LONGEST_ROUND = 15, 60  # Iterations; early rounds only find the supports.
NEW_DIRECTIONS = 24


class Variables(NamedTuple):
    history: Float[np.ndarray, "general rank"]
    word: Float[np.ndarray, "columns rank"]
    parts: Float[np.ndarray, "2 active"]  # S is the first less the second.


def solve(
    problem: ConvexProblem,
    counts: np.ndarray,
    general: int,
    seed: int,
    memory: Sequence[np.ndarray],
) -> Iterator[Point]:
    """Ever better points, after the one with this `memory`. `counts` are the observed ones."""
    rows, columns = counts.shape
    nuclear = float(problem.nuclear)
    ridge = np.asarray(problem.sparse_ridge + problem.joint_ridge)[:, 0]
    row_counts, column_counts = counts[:general].sum(axis=1), counts[:general].sum(axis=0)
    variables = Variables(np.zeros((general, 0)), np.zeros((columns, 0)), np.zeros((2, 0)))
    active = np.empty(0, int)
    iterations = 0
    length = FIRST_ROUND
    if memory:
        variables = Variables(*memory[:3])
        active = memory[3]
        iterations, length = map(int, memory[4:])
    first = iterations
    while True:
        sparse, gradients = _dense(variables, active, problem, (rows, columns))
        if iterations > first:
            history, word = (jnp.asarray(x, sparse.dtype) for x in variables[:2])
            yield Point(sparse, history, word, iterations, (variables, active, iterations, length))
        is_broken = np.array(jnp.abs(gradients[0]) > problem.l1) & ((counts > 0) | (iterations > 0))
        active = np.flatnonzero(is_broken | (np.asarray(sparse) != 0))
        weights = np.asarray(sparse).ravel()[active]
        rng = np.random.default_rng([seed, iterations])
        factors = _regrown(variables.history, variables.word, gradients[1], nuclear, rng)
        del sparse, gradients, is_broken
        variables = Variables(*factors, np.maximum([weights, -weights], 0))
        entry_scale = (counts.ravel()[active] + ridge[active // columns] + 0.5) ** -0.5
        # An entry of one factor curves as its row's count times the other's mean square.
        history_scale, word_scale = (
            (np.outer(own, other @ factor**2) / max(other.sum(), 1) + nuclear) ** -0.5
            for own, other, factor in (
                (row_counts, column_counts, factors[1]),
                (column_counts, row_counts, factors[0]),
            )
        )
        scales = Variables(history_scale, word_scale, entry_scale[None, :])
        variables, done = _descend(variables, scales, active, problem, (rows, columns), length)
        iterations = iterations + max(done, 1)
        length = min(length + 10, LONGEST_ROUND)


def _regrown(
    history: np.ndarray, word: np.ndarray, gradient: Array, nuclear: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Balanced factors, less their dead directions, plus those along which the objective falls."""
    if not len(history):
        return history, word
    (left, upper), (right, lower) = np.linalg.qr(history), np.linalg.qr(word)
    inner_left, values, inner_right = np.linalg.svd(upper @ lower.T)
    alive = values > 1e-4
    left = (left @ inner_left)[:, alive]
    values = values[alive]
    right = (right @ inner_right.T)[:, alive]
    start = rng.standard_normal((len(word), min(NEW_DIRECTIONS + 8, *gradient.shape)))
    outside = np.asarray(gradient) - (left @ (left.T @ gradient)).astype(gradient.dtype)
    outside -= ((outside @ right) @ right.T).astype(gradient.dtype)
    more_left, strengths, more_right = map(
        np.asarray, partial_svd(outside, start.astype(gradient.dtype), 8)
    )
    new = np.flatnonzero(strengths > nuclear)[
        : min(NEW_DIRECTIONS, min(gradient.shape) - len(values))
    ]
    sizes = np.sqrt(np.append(values, np.minimum(strengths[new] / nuclear - 1, 1)))
    return np.hstack([left, -more_left[:, new]]) * sizes, np.hstack(
        [right, more_right[:, new]]
    ) * sizes


def _descend(
    start: Variables,
    scales: Variables,
    active: np.ndarray,
    problem: ConvexProblem,
    shape: tuple[int, int],
    length: int,
) -> tuple[Variables, int]:
    """One round of L-BFGS-B, with each variable scaled by the inverse root of its curvature."""
    scale = np.concatenate(
        [np.broadcast_to(s, x.shape).ravel() for s, x in zip(scales, start, strict=True)]
    )
    if not len(scale):
        return start, 0
    cuts = np.cumsum([x.size for x in start])
    nuclear = float(problem.nuclear)
    l1 = np.asarray(problem.l1, float)[active // shape[1], 0]

    def unflatten(flat: np.ndarray) -> Variables:
        pieces = np.split(flat * scale, cuts[:-1])
        return Variables(*(piece.reshape(x.shape) for piece, x in zip(pieces, start, strict=True)))

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        history, word, parts = variables = unflatten(flat)
        value, *gradients = _evaluate(*_padded(variables, active, problem), problem, shape)
        rank = history.shape[1]
        d_history, d_word, d_weights = map(np.asarray, gradients)
        penalty = nuclear / 2 * (np.sum(history**2) + np.sum(word**2)) + np.sum(l1 * parts)
        gradient = (
            d_history[:, :rank] + nuclear * history,
            d_word[:, :rank] + nuclear * word,
            l1 + np.outer([1, -1], d_weights[: len(active)]),
        )
        return float(value) + penalty, scale * np.concatenate([x.ravel() for x in gradient])

    lowest = np.where(np.arange(len(scale)) < cuts[1], -np.inf, 0)
    result = scipy.optimize.minimize(
        objective,
        np.concatenate([x.ravel() for x in start]) / scale,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(lowest, np.inf),
        options={"maxiter": length, "maxcor": 8, "ftol": 0, "gtol": 1e-9},
    )
    return unflatten(result.x), result.nit


def _padded(
    variables: Variables, active: np.ndarray, problem: ConvexProblem
) -> tuple[np.ndarray, ...]:
    """The variables in the problem's precision, padded to one of a few shapes to compile."""
    history, word, (up, down) = variables
    spare = -history.shape[1] % 16
    extra = (1 << len(active).bit_length()) - len(active)
    floats = (
        np.pad(history, ((0, 0), (0, spare))),
        np.pad(word, ((0, 0), (0, spare))),
        np.pad(up - down, (0, extra)),
    )
    return *(x.astype(problem.base.dtype) for x in floats), np.pad(
        active, (0, extra), constant_values=-1
    )


def _matrices(
    history: Array,
    word: Array,
    weights: Array,
    active: Int[Array, " active"],
    shape: tuple[int, int],
) -> tuple[Array, Array]:
    sparse = add_rows(jnp.zeros(shape[0] * shape[1], weights.dtype), active, weights).reshape(shape)
    return sparse, equations.low_rank(history, word)


def _dense(
    variables: Variables, active: np.ndarray, problem: ConvexProblem, shape: tuple[int, int]
) -> tuple[Array, tuple[Array, ...]]:
    """S, and the smooth part's gradient in all of S and L."""
    history, word, weights, places = map(jnp.asarray, _padded(variables, active, problem))
    blocks = _matrices(history, word, weights, places, shape)
    return blocks[0], smooth_and_gradient(blocks, problem)[1]


@partial(jax.jit, static_argnames="shape")
def _evaluate(
    history: Array,
    word: Array,
    weights: Array,
    active: Array,
    problem: ConvexProblem,
    shape: tuple[int, int],
) -> tuple[Array, ...]:
    blocks = _matrices(history, word, weights, active, shape)
    value, (d_sparse, d_low_rank) = smooth_and_gradient(blocks, problem)
    d_history = jnp.matmul(d_low_rank, word, precision="highest")
    d_word = jnp.matmul(history.T, d_low_rank, precision="highest").T
    return value, d_history, d_word, take_rows(d_sparse.ravel(), active)
