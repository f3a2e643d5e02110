"""Accelerated proximal gradient by blocks (Beck and Teboulle, 2009; Toh and Yun, 2010).

It minimises `smooth(x) + sum(penalty_i(x_i))` over a tuple of arrays. Each block has its own step,
found by backtracking. Momentum restarts when the objective rises, and the penalties can start
larger and shrink to their real size. Backtracking compares nearby losses, so use float64.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jlrlm.errors import DivergenceError
from jlrlm.optim import prox

Blocks = tuple[Array, ...]
Scalar = float | Array
EASING = 0.9  # Each iteration first tries a curvature this much lower.
CONTINUATION = 0.8  # Inflated penalties shrink by this factor each iteration.
STEEPEST = 1e30  # The curvature at which backtracking gives up.


class Smooth(NamedTuple):
    """The differentiable part. Both functions should be jitted."""

    value: Callable[[Blocks], Array]
    value_and_grad: Callable[[Blocks], tuple[Array, Blocks]]

    @classmethod
    def of(cls, function: Callable[[Blocks], Array]) -> "Smooth":
        return cls(jax.jit(function), jax.jit(jax.value_and_grad(function)))


class Penalty(Protocol):
    @property
    def metric(self) -> ArrayLike:
        """The relative curvature of each entry; steps are in inverse proportion to it."""

    def __call__(self, x: Array, step: Scalar, memory: Any) -> tuple[Array, Array, Any]:
        """The prox of `step` times the penalty, the penalty there, and a memory for next time."""


class L1(NamedTuple):
    """`sum(weight * |x|)`. The weight and the metric are numbers, or arrays of the block's rank."""

    weight: ArrayLike
    metric: ArrayLike = 1.0

    def __call__(self, x: Array, step: Scalar, memory: None) -> tuple[Array, Array, None]:
        shrunk, value = _l1(x, step, self.weight, self.metric)
        return shrunk, value, None


@jax.jit
def _l1(x: Array, step: Scalar, weight: Array, metric: Array) -> tuple[Array, Array]:
    shrunk = prox.soft_threshold(x, step * weight / metric)
    return shrunk, jnp.sum(weight * jnp.abs(shrunk))


class SquaredL2(NamedTuple):
    """`sum(weight * x^2) / 2`, with a weight and a metric as in `L1`."""

    weight: ArrayLike
    metric: ArrayLike = 1.0

    def __call__(self, x: Array, step: Scalar, memory: None) -> tuple[Array, Array, None]:
        shrunk, value = _squared_l2(x, step, self.weight, self.metric)
        return shrunk, value, None


@jax.jit
def _squared_l2(x: Array, step: Scalar, weight: Array, metric: Array) -> tuple[Array, Array]:
    shrunk = x / (1 + step * weight / metric)
    return shrunk, jnp.sum(weight * shrunk**2) / 2


class NonNegative(NamedTuple):
    """A penalty, confined to x >= 0. It must ignore signs, and never fall as an entry grows."""

    penalty: Penalty

    @property
    def metric(self) -> ArrayLike:
        return self.penalty.metric

    def __call__(self, x: Array, step: Scalar, memory: Any) -> tuple[Array, Array, Any]:
        return self.penalty(jnp.maximum(x, 0), step, memory)


class Nuclear(NamedTuple):
    """`weight * |x|_*`. With a key, by a partial SVD that starts from the previous one."""

    weight: float
    key: Array | None = None
    metric: ArrayLike = 1.0

    def __call__(
        self, x: Array, step: Scalar, memory: prox.Svd | None
    ) -> tuple[Array, Array, prox.Svd]:
        if self.key is None:
            svd = prox.singular_value_threshold(x, step * self.weight)
        else:
            start = x.T[:, :0] if memory is None else memory.right
            svd = prox.partial_threshold(x, float(step) * self.weight, start, self.key)
        return svd.dense(), self.weight * svd.values.sum(), svd


class ApgState(NamedTuple):
    blocks: Blocks
    previous: Blocks
    momentum: Scalar  # t of Algorithm 1 in Hutchinson (2013).
    curvatures: tuple[Scalar, ...]  # One over each block's step.
    memories: tuple[Any, ...]
    inflation: Scalar  # The penalties are this many times their real size.
    objective: Scalar


def init(blocks: Blocks, inflation: float = 1.0) -> ApgState:
    return ApgState(
        blocks, blocks, 1.0, (1.0,) * len(blocks), (None,) * len(blocks), inflation, float("inf")
    )


def step(state: ApgState, smooth: Smooth, penalties: Sequence[Penalty]) -> ApgState:
    """Extrapolate from the current point, then take a proximal step in each block in turn.

    It can be jitted if the memories keep their shapes. A step that fails then raises no
    `DivergenceError`, and leaves an objective that is not finite.
    """
    momentum = (1 + (1 + 4 * state.momentum**2) ** 0.5) / 2
    blocks = _extrapolate(state.blocks, state.previous, (state.momentum - 1) / momentum)
    trials = []
    for at, penalty in enumerate(penalties):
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


def iterate(state: ApgState, smooth: Smooth, penalties: Sequence[Penalty]) -> Iterator[ApgState]:
    """The state after each step, without end. The caller knows best when to stop.

    >>> from itertools import islice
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


def _backtrack(state: ApgState, blocks: Blocks, at: int, smooth: Smooth, rule: Penalty) -> _Trial:
    """Halve the step in one block until the smooth part falls as far as its curvature promises."""
    base, gradients = smooth.value_and_grad(blocks)
    start, gradient = blocks[at], gradients[at]
    del gradients

    def attempt(last: _Trial) -> _Trial:
        curvature = 2 * last.curvature
        moved = _descend(start, gradient, curvature, rule.metric)
        moved, cost, memory = rule(moved, state.inflation / curvature, last.memory)
        value = smooth.value(tried := (*blocks[:at], moved, *blocks[at + 1 :]))
        bound = base + _model(moved, start, gradient, curvature, rule.metric) + 1e-13 * abs(base)
        return _Trial(tried, value, cost, memory, curvature, ~(value <= bound))

    trial = _Trial(blocks, base, 0.0, state.memories[at], EASING * state.curvatures[at] / 2, True)
    if isinstance(base, jax.core.Tracer):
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
def _extrapolate(blocks: Blocks, previous: Blocks, share: Scalar) -> Blocks:
    return jax.tree.map(lambda now, before: now + share * (now - before), blocks, previous)


@jax.jit
def _descend(x: Array, gradient: Array, curvature: Scalar, metric: Array) -> Array:
    return x - gradient / (curvature * metric)


@jax.jit
def _model(x: Array, start: Array, gradient: Array, curvature: Scalar, metric: Array) -> Array:
    """The change in the smooth part, were its curvature as assumed."""
    return jnp.sum((x - start) * (gradient + curvature / 2 * metric * (x - start)))
