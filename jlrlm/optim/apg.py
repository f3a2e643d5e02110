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
EASING = 0.9  # Each iteration first tries a curvature this much lower.
CONTINUATION = 0.8  # Inflated penalties shrink by this factor each iteration.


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

    def __call__(self, x: Array, step: float, memory: Any) -> tuple[Array, Array, Any]:
        """The prox of `step` times the penalty, the penalty there, and a memory for next time."""


class L1(NamedTuple):
    """`sum(weight * |x|)`. The weight and the metric are numbers, or arrays of the block's rank."""

    weight: ArrayLike
    metric: ArrayLike = 1.0

    def __call__(self, x: Array, step: float, memory: None) -> tuple[Array, Array, None]:
        shrunk, value = _l1(x, step, self.weight, self.metric)
        return shrunk, value, None


@jax.jit
def _l1(x: Array, step: float, weight: Array, metric: Array) -> tuple[Array, Array]:
    shrunk = prox.soft_threshold(x, step * weight / metric)
    return shrunk, jnp.sum(weight * jnp.abs(shrunk))


class SquaredL2(NamedTuple):
    """`sum(weight * x^2) / 2`, with a weight and a metric as in `L1`."""

    weight: ArrayLike
    metric: ArrayLike = 1.0

    def __call__(self, x: Array, step: float, memory: None) -> tuple[Array, Array, None]:
        shrunk, value = _squared_l2(x, step, self.weight, self.metric)
        return shrunk, value, None


@jax.jit
def _squared_l2(x: Array, step: float, weight: Array, metric: Array) -> tuple[Array, Array]:
    shrunk = x / (1 + step * weight / metric)
    return shrunk, jnp.sum(weight * shrunk**2) / 2


class NonNegative(NamedTuple):
    """A penalty, confined to x >= 0. It must never fall as an entry grows in size."""

    penalty: Penalty

    @property
    def metric(self) -> ArrayLike:
        return self.penalty.metric

    def __call__(self, x: Array, step: float, memory: Any) -> tuple[Array, Array, Any]:
        return self.penalty(jnp.maximum(x, 0), step, memory)


class Nuclear(NamedTuple):
    """`weight * |x|_*`. With a key, by a partial SVD that starts from the previous one."""

    weight: float
    key: Array | None = None
    metric: ArrayLike = 1.0

    def __call__(
        self, x: Array, step: float, memory: prox.Svd | None
    ) -> tuple[Array, Array, prox.Svd]:
        if self.key is None:
            svd = prox.singular_value_threshold(x, step * self.weight)
        else:
            start = x.T[:, :0] if memory is None else memory.right
            svd = prox.partial_threshold(x, step * self.weight, start, self.key)
        return svd.dense(), self.weight * svd.values.sum(), svd


class ApgState(NamedTuple):
    blocks: Blocks
    previous: Blocks
    momentum: float  # t of Algorithm 1 in Hutchinson (2013).
    curvatures: tuple[float, ...]  # One over each block's step.
    memories: tuple[Any, ...]
    inflation: float  # The penalties are this many times their real size.
    objective: float


def init(blocks: Blocks, inflation: float = 1.0) -> ApgState:
    return ApgState(
        blocks, blocks, 1.0, (1.0,) * len(blocks), (None,) * len(blocks), inflation, float("inf")
    )


def step(state: ApgState, smooth: Smooth, penalties: Sequence[Penalty]) -> ApgState:
    """Extrapolate from the current point, then take a proximal step in each block in turn."""
    momentum = (1 + (1 + 4 * state.momentum**2) ** 0.5) / 2
    blocks = list(_extrapolate(state.blocks, state.previous, (state.momentum - 1) / momentum))
    curvatures, memories, total = list(state.curvatures), list(state.memories), 0.0
    for at, penalty in enumerate(penalties):
        start, (base, gradients) = blocks[at], smooth.value_and_grad(tuple(blocks))
        gradient, curvatures[at] = gradients[at], EASING * curvatures[at]
        del gradients
        while True:
            moved = _descend(start, gradient, curvatures[at], penalty.metric)
            blocks[at], cost, memories[at] = penalty(
                moved, state.inflation / curvatures[at], memories[at]
            )
            value = float(smooth.value(tuple(blocks)))
            bound = base + _model(blocks[at], start, gradient, curvatures[at], penalty.metric)
            if value <= bound + 1e-13 * abs(base):
                break
            if (curvature := 2 * curvatures[at]) > 1e30:
                raise DivergenceError("No step lowers the objective. Check that it is finite.")
            curvatures[at] = curvature
        total += float(cost)
    objective = value + state.inflation * total
    inflation = max(CONTINUATION * state.inflation, 1.0)
    momentum = 1.0 if objective > state.objective else momentum
    return ApgState(
        tuple(blocks),
        state.blocks,
        momentum,
        tuple(curvatures),
        tuple(memories),
        inflation,
        objective,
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


@jax.jit
def _extrapolate(blocks: Blocks, previous: Blocks, share: float) -> Blocks:
    return jax.tree.map(lambda now, before: now + share * (now - before), blocks, previous)


@jax.jit
def _descend(x: Array, gradient: Array, curvature: float, metric: Array) -> Array:
    return x - gradient / (curvature * metric)


@jax.jit
def _model(x: Array, start: Array, gradient: Array, curvature: float, metric: Array) -> Array:
    """The change in the smooth part, were its curvature as assumed."""
    return jnp.sum((x - start) * (gradient + curvature / 2 * metric * (x - start)))
