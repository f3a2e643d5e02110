"""Accelerated proximal gradient by blocks (Beck and Teboulle, 2009; Toh and Yun, 2010).

It minimises `smooth(x) + sum(penalty_i(x_i))` over any pytree of arrays. Each has its own step,
found by backtracking. Momentum restarts when the objective rises, and the penalties can start
larger and shrink to their real size. Backtracking compares nearby losses, so float32 comes
within about a millionth of the optimal objective, and no nearer.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jlrlm.errors import DivergenceError
from jlrlm.optim.penalties import (
    Blocks,
    Penalties,
    Penalty,
    Scalar,
    WarmStarted,
    by_block,
    scale_of,
    warm_prox,
)

EASING = 0.9  # Each iteration first tries a curvature this much lower.
CONTINUATION = 0.8  # Inflated penalties shrink by this factor each iteration.
STEEPEST = 1e30  # The curvature at which backtracking gives up.
LEAST_SLACK = 1e-13  # The share of a loss that may be rounding, even in float64.


class Smooth(NamedTuple):
    """The differentiable part. Both functions should be jitted."""

    value: Callable[[Blocks], Array]
    value_and_grad: Callable[[Blocks], tuple[Array, Blocks]]

    @classmethod
    def of(cls, function: Callable[[Blocks], Array]) -> "Smooth":
        return cls(jax.jit(function), jax.jit(jax.value_and_grad(function)))


class ApgState(NamedTuple):
    blocks: Blocks
    previous: Blocks
    momentum: Scalar  # t of Algorithm 1 in Hutchinson (2013).
    curvatures: tuple[Scalar, ...]  # One over each block's step, in the order of the leaves.
    memories: tuple[Any, ...]
    inflation: Scalar  # The penalties are this many times their real size.
    objective: Scalar


def init(blocks: Blocks, inflation: float = 1.0) -> ApgState:
    """Start from `blocks`, with the penalties `inflation` times their real size."""
    # With the type that later objectives have, a jitted step is traced only once.
    objective: Any = np.dtype(jnp.result_type(*jax.tree.leaves(blocks), float)).type(np.inf)
    count = len(jax.tree.leaves(blocks))
    return ApgState(blocks, blocks, 1.0, (1.0,) * count, (None,) * count, inflation, objective)


def step(state: ApgState, smooth: Smooth, penalties: Penalties) -> ApgState:
    """Extrapolate from the current point, then take a proximal step in each block in turn.

    It can be jitted. A memory that is None then stays None, and a step that fails raises no
    `DivergenceError`, but leaves an objective that is not finite.
    """
    momentum = (1 + (1 + 4 * state.momentum**2) ** 0.5) / 2
    blocks = extrapolate(state.blocks, state.previous, (state.momentum - 1) / momentum)
    trials = []
    for at, penalty in enumerate(by_block(blocks, penalties)):
        trials.append(_backtrack(state, blocks, at, smooth, penalty))
        blocks = trials[-1].blocks
    objective = trials[-1].value + state.inflation * sum(trial.cost for trial in trials)
    return ApgState(
        blocks,
        state.blocks,
        _plain(jnp.where(objective > state.objective, 1.0, momentum)),
        tuple(trial.curvature for trial in trials),
        tuple(trial.memory for trial in trials),
        _plain(jnp.maximum(CONTINUATION * state.inflation, 1.0)),
        _plain(objective),
    )


def iterate(state: ApgState, smooth: Smooth, penalties: Penalties) -> Iterator[ApgState]:
    """The state after each step, without end. The caller knows best when to stop.

    Examples:
        >>> from itertools import islice
        >>> from jlrlm.optim.penalties import L1
        >>> smooth = Smooth.of(lambda blocks: jnp.sum((blocks[0] - jnp.array([3.0, 0.5])) ** 2) / 2)
        >>> *_, last = islice(iterate(init((jnp.zeros(2),)), smooth, [L1(1.0)]), 20)
        >>> last.blocks[0].round(3).tolist()
        [2.0, 0.0]
    """
    while True:
        yield (state := step(state, smooth, penalties))


class _Trial(NamedTuple):
    blocks: Blocks
    value: Array  # Of the smooth part.
    cost: Scalar  # Of this block's penalty.
    memory: Any
    curvature: Scalar
    is_too_long: bool | Array


def _backtrack(
    state: ApgState, blocks: Blocks, at: int, smooth: Smooth, penalty: Penalty | WarmStarted
) -> _Trial:
    """Halve the step in one block until the smooth part falls as far as its curvature promises."""
    base, gradients = smooth.value_and_grad(blocks)
    leaves, structure = jax.tree.flatten(blocks)
    start = leaves[at]
    gradient = jax.tree.leaves(gradients)[at]
    scale = scale_of(penalty)
    del gradients
    is_traced = isinstance(base, jax.core.Tracer)
    slack = max(10 * float(jnp.finfo(jnp.result_type(base)).eps), LEAST_SLACK) * abs(base)

    def attempt(last: _Trial) -> _Trial:
        curvature = 2 * last.curvature
        moved = _descend(start, gradient, curvature, scale)
        moved, cost, memory = warm_prox(penalty, moved, state.inflation / curvature, last.memory)
        if is_traced and last.memory is None:  # What a compiled loop carries keeps its structure.
            memory = None
        tried = jax.tree.unflatten(structure, [*leaves[:at], moved, *leaves[at + 1 :]])
        value = smooth.value(tried)
        bound = base + _quadratic(moved, start, gradient, curvature, scale) + slack
        return _Trial(tried, value, cost, memory, curvature, ~(value <= bound))

    trial = _Trial(blocks, base, 0.0, state.memories[at], EASING * state.curvatures[at] / 2, True)
    if is_traced:
        return jax.lax.while_loop(
            lambda last: last.is_too_long & (last.curvature < STEEPEST), attempt, trial
        )
    while (trial := attempt(trial)).is_too_long:
        if trial.curvature >= STEEPEST:
            raise DivergenceError("No step lowers the objective. Check that it is finite.")
    return trial


def _plain(x: Array) -> Scalar:
    """A Python number, except under `jit`."""
    return x if isinstance(x, jax.core.Tracer) else float(x)


@jax.jit
def _descend(x: Array, gradient: Array, curvature: Scalar, scale: Array) -> Array:
    return x - gradient * scale / curvature


@jax.jit
def _quadratic(x: Array, start: Array, gradient: Array, curvature: Scalar, scale: Array) -> Array:
    """The change in the smooth part, were its curvature as assumed."""
    return jnp.sum((x - start) * (gradient + curvature / (2 * scale) * (x - start)))


@jax.jit
def extrapolate(blocks: Blocks, previous: Blocks, share: float | Array) -> Blocks:
    """Nesterov's extrapolation: go on from `blocks` by `share` of the move that led there."""
    return optax.tree.add_scale(blocks, share, optax.tree.sub(blocks, previous))
