"""Non-negative factors of all the blocks of a block-diagonal matrix at once, by tempered EM.

At beta = 1 this lowers the generalised Kullback-Leibler divergence. Whatever beta is, both factors
are updated from the same shares, so every step keeps the sum of each row and of each column.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jlrlm.arrays.nonzeros import Coordinates, Nonzeros, expected_counts, normalised, rows_at

FLOOR = 1e-15  # Keeps the product of two entries within float32.


class Problem(NamedTuple):
    matrix: Nonzeros
    row_ranks: Int[Array, " rows"]  # The rank of each row's block; further components are masked.
    column_blocks: Int[Array, " columns"]
    ranks: Int[Array, " blocks"]


class State(NamedTuple):
    """Within a block, the matrix is about `left @ right.T`, and `right` sums to one downwards."""

    left: Float[Array, "rows rank"]
    right: Float[Array, "columns rank"]


@partial(jax.jit, donate_argnames="state")
def run(state: State, problem: Problem, beta: ArrayLike, iterations: ArrayLike) -> State:
    """One plain step, then tempered ones. The number of them needs no new compilation."""

    def advance(number: Array, state: State) -> State:
        return step(state, problem, jnp.where(number == 0, 1.0, beta))

    return jax.lax.fori_loop(0, iterations, advance, state)


def step(state: State, problem: Problem, beta: ArrayLike) -> State:
    """Share each non-zero in proportion to `(left * right) ** beta`."""
    is_active = jnp.arange(state.left.shape[1])[None, :] < problem.row_ranks[:, None]
    # The power goes on the factors, which are smaller than their products. On a CPU, exp and log
    # are vectorised and pow is not.
    left, right = (jnp.exp(jnp.log(jnp.maximum(side, FLOOR)) * beta) for side in state)
    tempered = (jnp.where(is_active, left, 0), right)

    def shares(coordinates: Coordinates, _: None) -> tuple[Array, None]:
        return normalised(jnp.multiply(*rows_at(tempered, coordinates))), None

    (left, right), _ = expected_counts(shares, problem.matrix, state, None)
    masses = jax.ops.segment_sum(right, problem.column_blocks, len(problem.ranks))
    return State(left, right / jnp.maximum(masses, FLOOR)[problem.column_blocks])
