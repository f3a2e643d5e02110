"""Convex multilinear estimation: a smooth loss plus the nuclear norms of a tensor's unfoldings.

It minimises `loss(blocks, data) + sum(penalty_i(blocks[i]))`, the problem of chapter 6 in
Hutchinson (2013). A sum of nuclear norms has no prox in closed form, and averaging the proxes of
its terms misses the optimum. So each term keeps a dual variable, in a primal-dual splitting with
momentum, restarts and a backtracking step. With one term to a block, this is FISTA.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlrlm.errors import DivergenceError, SettingError
from jlrlm.optim import prox, unfoldings
from jlrlm.optim.unfoldings import Tucker, n_rank, tucker
from jlrlm.runtime.memory import check_tensor

__all__ = [
    "Entrywise",
    "Info",
    "Nuclear",
    "Penalty",
    "Solution",
    "State",
    "Tucker",
    "check_tensor",
    "init",
    "iterate",
    "n_rank",
    "objective",
    "solve",
    "step",
    "tucker",
]

Blocks = tuple[Array, ...]
Duals = tuple[Array, ...]  # A subgradient of each term of one block's penalty.
Loss = Callable[[Blocks, Any], Array]

GROWTH = 1.1  # Each iteration first tries a step this much longer.
STEP_SIZES = (1e-30, 1e30)


class Penalty(Protocol):
    """A pytree that holds the penalty on one block."""

    @property
    def scale(self) -> ArrayLike:
        """The block's step, relative to others: a number, or an array of the block's rank."""

    def value(self, x: Array) -> Array: ...

    def start(self, x: Array) -> Duals: ...

    def backward(self, x: Array, duals: Duals, size: Array) -> tuple[Array, Duals]:
        """The next block and duals, from `x` after a gradient step of `size`, already scaled."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Nuclear:
    """`sum(weights[n] * |unfold(x, n)|_*)`. A mode whose weight is None is left free.

    A matrix has the same norm both ways, so give it `(weight, None)`.
    """

    weights: Sequence[ArrayLike | None]
    scale: ArrayLike = 1.0

    @property
    def terms(self) -> list[tuple[int, ArrayLike]]:
        return [(mode, weight) for mode, weight in enumerate(self.weights) if weight is not None]

    def value(self, x: Array) -> Array:
        return jnp.stack([w * unfoldings.singular_values(x, n).sum() for n, w in self.terms]).sum()

    def start(self, x: Array) -> Duals:
        if len(self.weights) != x.ndim or not self.terms:
            raise SettingError(
                f"The weights {self.weights} do not suit a block of shape {x.shape}. "
                f"Give a number or None for each mode, and at least one number."
            )
        if not all(jnp.all(jnp.greater_equal(weight, 0)) for _, weight in self.terms):
            raise SettingError(f"The weights are {self.weights}. Each must be at least 0, or None.")
        return tuple(jnp.zeros_like(x) for _ in self.terms)

    def backward(self, x: Array, duals: Duals, size: Array) -> tuple[Array, Duals]:
        # A threshold cannot differ by entry. It suits the longest step, and others go part way.
        longest = jnp.max(size)
        reach, guess = len(duals) * longest, x - size * sum(duals)
        total, updated = jnp.zeros_like(x), []
        for (mode, weight), dual in zip(self.terms, duals, strict=True):
            shifted = guess + reach * dual
            low_rank = unfoldings.threshold(shifted, mode, reach * weight)
            total += low_rank
            # At a weight of 0 the difference is rounding, by which no residual can be measured.
            updated.append(jnp.where(jnp.greater(weight, 0), (shifted - low_rank) / reach, 0))
        share = size / longest
        return share * total / len(duals) + (1 - share) * guess, tuple(updated)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Entrywise:
    """`sum(l1 * |x| + ridge * x^2 / 2)`, perhaps with `x >= 0`. By default, no penalty.

    Each weight is a number, or an array of the block's rank.
    """

    l1: ArrayLike = 0.0
    ridge: ArrayLike = 0.0
    nonnegative: bool = field(default=False, metadata={"static": True})
    scale: ArrayLike = 1.0

    def value(self, x: Array) -> Array:
        return jnp.sum(self.l1 * jnp.abs(x) + self.ridge * x**2 / 2)

    def start(self, x: Array) -> Duals:
        return (jnp.zeros_like(x),)

    def backward(self, x: Array, duals: Duals, size: Array) -> tuple[Array, Duals]:
        shrunk = prox.soft_threshold(x, size * self.l1) / (1 + size * self.ridge)
        shrunk = jnp.maximum(shrunk, 0) if self.nonnegative else shrunk
        return shrunk, ((x - shrunk) / size,)


class State(NamedTuple):
    blocks: Blocks
    ahead: Blocks  # Where momentum leads, and the next gradient is taken.
    duals: tuple[Duals, ...]
    size: float  # Of the last step.
    streak: int  # Steps since momentum last restarted.


class Info(NamedTuple):
    loss: float  # At the new blocks, without the penalties.
    residual: float  # How far the gradient is from balancing the duals, relative to their size.


class Solution(NamedTuple):
    blocks: Blocks
    objective: float
    iterations: int
    converged: bool
    state: State  # A warm start for a problem nearby.


def init(blocks: Sequence[ArrayLike], penalties: Sequence[Penalty]) -> State:
    """Start from `blocks`, which have one penalty each and set the precision."""
    arrays = tuple(jnp.asarray(block) for block in blocks)
    duals = tuple(penalty.start(x) for x, penalty in zip(arrays, penalties, strict=True))
    return State(arrays, arrays, duals, size=1.0, streak=0)


def step(state: State, loss: Loss, penalties: Sequence[Penalty], data: Any) -> tuple[State, Info]:
    """One iteration: a gradient, and usually one more value of the loss.

    This is plain Python around jitted parts. They are compiled once for each `loss`, so pass the
    same function every time. `data` is any pytree of arrays, best already on the device.
    """
    base, gradients = _value_and_grad(loss, state.ahead, data)
    slack = 10 * float(np.finfo(base.dtype).eps) * abs(float(base))
    size = min(GROWTH * state.size, STEP_SIZES[1])
    while size > STEP_SIZES[0]:
        trial = _try(state, gradients, tuple(penalties), size)
        value = float(_value(loss, trial.blocks, data))
        excess, allowed = value - float(base) - float(trial.slope), float(trial.length) / (2 * size)
        if excess <= allowed + slack:
            streak = 0 if trial.turned_back else state.streak + 1
            ahead = _extrapolate(trial.blocks, state.blocks, streak / (streak + 3))
            info = Info(value, float(trial.residual))
            return State(trial.blocks, ahead, trial.duals, size, streak), info
        size /= 2 if excess < 4 * allowed else 8
        del trial
    raise DivergenceError("No step lowers the loss. Check that it and its gradient are finite.")


def iterate(
    state: State, loss: Loss, penalties: Sequence[Penalty], data: Any = None
) -> Iterator[tuple[State, Info]]:
    """The result of each step, without end, for a caller with its own rule for stopping."""
    penalties, data = jax.device_put((tuple(penalties), data))
    while True:
        state, info = step(state, loss, penalties, data)
        yield state, info


def solve(
    start: State | Sequence[ArrayLike],
    loss: Loss,
    penalties: Sequence[Penalty],
    data: Any = None,
    *,
    tolerance: float = 0.03,
    iterations: int = 1000,
    watch: Callable[[int, Info], object] | None = None,
) -> Solution:
    """Step from some blocks, or an earlier state, until the residual is below `tolerance`.

    The default is enough for prediction. In float32 the residual may stall near 0.001.

    >>> def loss(blocks, target):
    ...     return jnp.sum((blocks[0] - target) ** 2) / 2
    >>> target = jnp.ones((4, 4, 4)).at[0, 1, 2].add(0.5)
    >>> found = solve([0 * target], loss, [Nuclear((0.3, 0.3, 0.3))], target, tolerance=0.01)
    >>> n_rank(target), n_rank(found.blocks[0])
    ((2, 2, 2), (1, 1, 1))
    """
    state = start if isinstance(start, State) else init(start, penalties)
    penalties, data = jax.device_put((tuple(penalties), data))
    done, converged = 0, False
    while done < iterations and not converged:
        state, info = step(state, loss, penalties, data)
        done, converged = done + 1, info.residual <= tolerance
        if watch:
            watch(done, info)
    reached = objective(state.blocks, loss, penalties, data)
    return Solution(state.blocks, reached, done, converged, state)


def objective(blocks: Blocks, loss: Loss, penalties: Sequence[Penalty], data: Any = None) -> float:
    """The loss plus the penalties."""
    return float(_value(loss, blocks, data)) + float(cost(blocks, tuple(penalties)))


@jax.jit
def cost(blocks: Blocks, penalties: Sequence[Penalty]) -> Array:
    """The penalties alone."""
    return jnp.stack([p.value(x) for x, p in zip(blocks, penalties, strict=True)]).sum()


class _Trial(NamedTuple):
    blocks: Blocks
    duals: tuple[Duals, ...]
    slope: Array  # The change in the loss, were it linear.
    length: Array  # Of the move, squared, in the metric that the scales define.
    turned_back: Array  # Whether the move opposes the momentum.
    residual: Array


@jax.jit
def _try(state: State, gradients: Blocks, penalties: Sequence[Penalty], size: float) -> _Trial:
    blocks, duals, sums = [], [], []
    for before, ahead, old, gradient, penalty in zip(
        state.blocks, state.ahead, state.duals, gradients, penalties, strict=True
    ):
        scale = jnp.asarray(penalty.scale, ahead.dtype)
        block, new = penalty.backward(ahead - size * scale * gradient, old, size * scale)
        blocks.append(block.astype(ahead.dtype))
        duals.append(tuple(dual.astype(ahead.dtype) for dual in new))
        move = block - ahead
        terms = (
            gradient * move,
            move**2 / scale,
            move * (block - before) / scale,
            scale * sum((a - b) ** 2 for a, b in zip(new, old, strict=True)),
            scale * sum(dual**2 for dual in new),
        )
        sums.append(jnp.stack([term.sum() for term in terms]))
    slope, length, agreement, drift, strength = sum(sums[1:], sums[0])
    # With no penalty at all there is nothing to be relative to, and this is the gradient's norm.
    residual = jnp.sqrt((length / size / size + drift) / jnp.where(strength > 0, strength, 1))
    return _Trial(tuple(blocks), tuple(duals), slope, length, agreement < 0, residual)


@partial(jax.jit, static_argnames="loss")
def _value(loss: Loss, blocks: Blocks, data: Any) -> Array:
    return loss(blocks, data)


@partial(jax.jit, static_argnames="loss")
def _value_and_grad(loss: Loss, blocks: Blocks, data: Any) -> tuple[Array, Blocks]:
    return jax.value_and_grad(loss)(blocks, data)


@jax.jit
def _extrapolate(blocks: Blocks, previous: Blocks, share: float) -> Blocks:
    return jax.tree.map(lambda now, before: now + share * (now - before), blocks, previous)
