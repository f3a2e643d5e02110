"""Algorithm 2 of Hutchinson (2013): accelerated proximal gradient on S and on L in turn.

As printed, it extrapolates from the previous point; that must be the current one. Each entry of S
takes a step of its own here, which leaves the optimum as it is.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlrlm.models.slr.exact.problem import ConvexProblem, Point, smooth, smooth_and_gradient
from jlrlm.optim import apg
from jlrlm.optim.penalties import L1, Nuclear, Penalty
from jlrlm.optim.prox import Svd

ITERATIONS_A_ROUND = 25
FIRST_INFLATION = 10.0


def solve(
    problem: ConvexProblem,
    counts: np.ndarray,
    general: int,
    seed: int,
    memory: Sequence[np.ndarray],
) -> Iterator[Point]:
    """Ever better points, after the one with this `memory`. `counts` are the observed ones."""
    start = jnp.zeros(counts.shape), jnp.zeros((general, counts.shape[1]))
    blocks = start if general else start[:1]  # An L with no rows takes no steps.

    def value(moved: tuple[Array, ...]) -> Array:
        return smooth(moved + start[len(moved) :], problem)

    def value_and_gradient(moved: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        total, gradients = smooth_and_gradient(moved + start[len(moved) :], problem)
        return total, gradients[: len(moved)]

    objective = apg.Smooth(value, value_and_gradient)
    # Expected counts, which are the curvature, end near the observed ones or below l1.
    curvature = jnp.asarray(counts + 1) + problem.l1 + problem.sparse_ridge + problem.joint_ridge
    penalties: list[Penalty] = [L1(problem.l1, scale=1 / curvature)]
    if general:
        penalties.append(Nuclear(float(problem.nuclear), jax.random.key(seed)))
    state = apg.init(blocks, FIRST_INFLATION)
    done = 0
    if memory:
        like = state._replace(memories=(None, Svd(*[start[1]] * 3))[: len(blocks)])
        leaves = (jnp.asarray(leaf) if leaf.ndim else leaf.item() for leaf in memory)
        state, done = jax.tree.unflatten(jax.tree.structure((like, done)), leaves)
    states = enumerate(apg.iterate(state, objective, penalties), done + 1)
    for iterations, state in islice(states, ITERATIONS_A_ROUND - 1, None, ITERATIONS_A_ROUND):
        history = start[1][:, :0]
        word = start[1].T[:, :0]
        if general:
            left, values, right = state.memories[1]
            history = left * jnp.sqrt(values)[None, :]
            word = right * jnp.sqrt(values)[None, :]
        yield Point(state.blocks[0], history, word, iterations, (state, iterations))
