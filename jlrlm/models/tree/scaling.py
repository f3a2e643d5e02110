"""Iterative scaling under a squared l2 penalty: slow, and sure to descend. Reference solvers.

Each bounds the loss by a sum over the features, and moves every weight w to the minimum of its
own term: by the d >= -w for which

    a * count = ridge * (w + d) + a * sum_b mass_b * exp(reach_b * d).

The masses add up to the feature's expected count. A reach bounds the sum of the values of the
features that fire together and move together. The less it is, the longer the step.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jlrlm.models.tree.likelihood import Features, TextCounts, expected_counts

NEWTON_STEPS = 50


def generalised(weights: Features, text: TextCounts, ridge: Features) -> Features:
    """Darroch and Ratcliff (1972): one reach, that of the longest path."""
    reach = text.layout.features.path_sums(text.scales).max()
    masses = expected_counts(weights, text)
    return _moved(weights, text, ridge, masses[:, None], reach[None, None])


def improved(weights: Features, text: TextCounts, ridge: Features) -> Features:
    """Della Pietra et al. (1997): the mass is split by the depth of the last feature to fire."""
    forest = text.layout.features
    depths = _depths(text)
    height = len(forest.levels)

    def up(deeper: Array, expected: Array, is_here: Array) -> tuple[Array, Array]:
        ending = jnp.maximum(expected - deeper.sum(axis=1), 0)
        return (masses := deeper + is_here * ending[:, None]), masses

    expected = expected_counts(weights, text)
    masses = forest.upwards(up, jnp.zeros((1, height)), expected, jax.nn.one_hot(depths, height))
    reaches = jax.ops.segment_max(forest.path_sums(text.scales), depths, height)
    return _moved(weights, text, ridge, masses, reaches[None, :])


def sequential(weights: Features, text: TextCounts, ridge: Features) -> Features:
    """Goodman (2002): the reach is a feature's own value.

    He moves one feature at a time. Those of one depth never fire together, so here they all move.
    """
    depths = _depths(text)

    def move(depth: Array, weights: Features) -> Features:
        masses = expected_counts(weights, text)
        moved = _moved(weights, text, ridge, masses[:, None], text.scales[:, None])
        return jnp.where(depths == depth, moved, weights)

    return jax.lax.fori_loop(0, len(text.layout.features.levels), move, weights)


def _moved(
    weights: Features,
    text: TextCounts,
    ridge: Features,
    masses: Float[Array, "features bins"],
    reaches: Float[Array, "#features bins"],
) -> Features:
    """Solve the equation above by Newton's method, in steps too short to overflow."""

    def newton(state: tuple[Features, Array, Array]) -> tuple[Features, Array, Array]:
        last, _, steps = state
        grown = text.scales[:, None] * masses * jnp.exp(reaches * (last - weights)[:, None])
        slope = grown.sum(axis=1) + ridge * last - text.scales * text.counts
        step = -slope / (jnp.sum(reaches * grown, axis=1) + ridge)
        new = jnp.maximum(last + jnp.minimum(step, 2 / reaches.max(axis=1)), 0)
        return new, jnp.abs(new - last).max(), steps + 1

    def is_moving(state: tuple[Features, Array, Array]) -> Array:
        return (state[1] > 1e-6) & (state[2] < NEWTON_STEPS)

    return jax.lax.while_loop(is_moving, newton, (weights, jnp.array(jnp.inf), jnp.array(0)))[0]


def _depths(text: TextCounts) -> Int[Array, " features"]:
    return text.layout.features.path_sums(jnp.ones(len(text.scales), int)) - 1
