"""Convex multilinear estimation: a smooth loss plus the nuclear norms of a tensor's unfoldings.

It minimises `loss(blocks, data) + sum(penalty_i(blocks[i]))`, the problem of chapter 6 in
Hutchinson (2013). A sum of nuclear norms has no prox in closed form, and averaging the proxes of
its terms misses the optimum. So each term keeps a dual variable, in a primal-dual splitting with
momentum, restarts and a backtracking step. With one term to a block, this is FISTA.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlrlm.errors import DivergenceError, SettingError
from jlrlm.optim.apg import extrapolate
from jlrlm.optim.convergence import Iterate, Stop, converge
from jlrlm.optim.penalties import Blocks, Duals, Penalties, Scalar, by_block, scale_of, total
from jlrlm.optim.unfoldings import n_rank, tucker
from jlrlm.runtime.memory import check_tensor

__all__ = ["check_tensor", "init", "iterate", "n_rank", "objective", "solve", "step", "tucker"]

Loss = Callable[[Blocks, Any], Array]

GROWTH = 1.1  # Each iteration first tries a step this much longer.
SHORTEST, LONGEST = 1e-30, 1e30  # Of steps.


class State(NamedTuple):
    blocks: Blocks
    ahead: Blocks  # Where momentum leads, and the next gradient is taken.
    duals: tuple[Duals, ...]  # In the order of the leaves.
    size: Scalar  # Of the last step.
    streak: int | Array  # Steps since momentum last restarted.


class Info(NamedTuple):
    loss: Scalar  # At the new blocks, without the penalties.
    residual: Scalar  # How far the gradient is from balancing the duals, relative to their size.


class Solution(NamedTuple):
    blocks: Blocks
    objective: float
    iterations: int
    converged: bool
    state: State  # A warm start for a problem nearby.


def init(blocks: Blocks, penalties: Penalties) -> State:
    """Start from `blocks`, which have one penalty each and set the precision."""
    blocks = tuple(blocks) if isinstance(blocks, list) else blocks
    arrays = jax.tree.map(lambda block: jnp.asarray(block, jnp.result_type(block)), blocks)
    duals = tuple(map(_start, by_block(arrays, penalties), jax.tree.leaves(arrays)))
    return _typed(State(arrays, arrays, duals, size=1.0, streak=0))


def step(state: State, loss: Loss, penalties: Penalties, data: Any) -> tuple[State, Info]:
    """One iteration: a gradient, and usually one more value of the loss.

    It is one compiled call, compiled once for each `loss`, so pass the same function every time.
    `data` is any pytree of arrays, best already on the device. Under `jit`, with `loss` static, a
    step that fails raises no `DivergenceError`, but reports a loss that is not finite.
    """
    state, info = _step(_typed(state), loss, by_block(state.blocks, penalties), data)
    if isinstance(info.loss, jax.core.Tracer):
        return state, info
    size, streak, value, residual = (x.item() for x in jax.device_get((*state[-2:], *info)))
    if math.isnan(value):
        raise DivergenceError("No step lowers the loss. Check that it and its gradient are finite.")
    return state._replace(size=size, streak=streak), Info(value, residual)


def iterate(
    state: State, loss: Loss, penalties: Penalties, data: Any = None
) -> Iterator[tuple[State, Info]]:
    """The result of each step, without end, for a caller with its own rule for stopping."""
    penalties, data = jax.device_put((penalties, data))
    while True:
        state, info = step(state, loss, penalties, data)
        yield state, info


def by_residual(
    state: State,
    loss: Loss,
    penalties: Penalties,
    data: Any = None,
    watch: Callable[[int, Info], object] | None = None,
) -> Iterator[Iterate[State]]:
    """`iterate`, as `converge` takes it: the error is the residual."""
    yield Iterate(state)
    steps = iterate(state, loss, penalties, data)
    for done, (state, info) in enumerate(steps, 1):
        if watch:
            watch(done, info)
        yield Iterate(state, done, float(info.residual))


def solve(
    start: State | Blocks,
    loss: Loss,
    penalties: Penalties,
    data: Any = None,
    *,
    tolerance: float = 0.03,
    iterations: int = 1000,
    watch: Callable[[int, Info], object] | None = None,
) -> Solution:
    """Step from some blocks, or an earlier state, until the residual is below `tolerance`.

    The default is enough for prediction. In float32 the residual may stall near 0.001.

    Examples:
        >>> from jlrlm.optim.penalties import TensorNuclear
        >>> def loss(blocks, target):
        ...     return jnp.sum((blocks[0] - target) ** 2) / 2
        >>> target = jnp.ones((4, 4, 4)).at[0, 1, 2].add(0.5)
        >>> found = solve([0 * target], loss, [TensorNuclear([0.3] * 3)], target, tolerance=0.01)
        >>> n_rank(target), n_rank(found.blocks[0])
        ((2, 2, 2), (1, 1, 1))
    """
    state = start if isinstance(start, State) else init(start, penalties)
    penalties, data = jax.device_put((penalties, data))
    state, done, _, stop = converge(
        by_residual(state, loss, penalties, data, watch), tolerance, iterations
    )
    reached = objective(state.blocks, loss, penalties, data)
    return Solution(state.blocks, reached, done, stop is Stop.CONVERGED, state)


def objective(blocks: Blocks, loss: Loss, penalties: Penalties, data: Any = None) -> float:
    """The loss plus the penalties."""
    return float(_value(loss, blocks, data)) + float(total(blocks, penalties))


def _typed(state: State) -> State:
    """Python's numbers are weakly typed, and would have a jitted step traced a second time."""
    if not isinstance(state.size, float):
        return state
    size: Any = jnp.result_type(*jax.tree.leaves(state.blocks)).type(state.size)
    streak: Any = np.int32(state.streak)
    return state._replace(size=size, streak=streak)


def _start(penalty: Any, x: Array) -> Duals:
    if hasattr(penalty, "backward"):
        return penalty.start(x)
    is_leaf = any(leaf is penalty for leaf in jax.tree.leaves(penalty))
    if is_leaf or not (hasattr(penalty, "value") and hasattr(penalty, "prox")):
        raise SettingError(
            f"A {type(penalty).__name__} cannot serve as a penalty. Give a pytree, such as a "
            f"NamedTuple, with the methods value(x) and prox(x, step)."
        )
    return (jnp.zeros_like(x),)


def _backward(penalty: Any, x: Array, duals: Duals, size: Array) -> tuple[Array, Duals]:
    if hasattr(penalty, "backward"):
        return penalty.backward(x, duals, size)
    shrunk = penalty.prox(x, size)  # A plain penalty is a sum of one term.
    return shrunk, ((x - shrunk) / size,)


class _Move(NamedTuple):
    blocks: Blocks
    duals: tuple[Duals, ...]
    slope: Array  # The change in the loss, were it linear.
    length: Array  # Of the move, squared, in the metric that the scales define.
    opposes_momentum: Array
    residual: Array


class _Trial(NamedTuple):
    move: _Move
    loss: Array  # After the move.
    is_accepted: Array
    size: Array  # Of this step if it is accepted, and else of the next to try.


@partial(jax.jit, static_argnames="loss")
def _step(state: State, loss: Loss, penalties: list[Any], data: Any) -> tuple[State, Info]:
    """Shorten the step until the loss lies below its quadratic bound."""
    base, gradients = jax.value_and_grad(loss)(state.ahead, data)
    slack = 10 * jnp.finfo(base.dtype).eps * jnp.abs(base)

    def attempt(last: _Trial) -> _Trial:
        move = _move(state, gradients, penalties, last.size)
        value = _value(loss, move.blocks, data)
        excess = value - base - move.slope
        allowed = move.length / (2 * last.size)
        is_accepted = excess <= allowed + slack
        shorter = last.size / jnp.where(excess < 4 * allowed, 2, 8)
        return _Trial(move, value, is_accepted, jnp.where(is_accepted, last.size, shorter))

    zero = jnp.zeros((), jnp.result_type(*jax.tree.leaves(state.blocks)))
    no = jnp.array(False)
    unmoved = _Move(state.blocks, state.duals, zero, zero, no, zero)
    move, value, is_accepted, size = jax.lax.while_loop(
        lambda last: ~last.is_accepted & (last.size > SHORTEST),
        attempt,
        _Trial(unmoved, base, no, jnp.minimum(GROWTH * state.size, LONGEST)),
    )
    streak = jnp.where(move.opposes_momentum, 0, state.streak + 1)
    ahead = extrapolate(move.blocks, state.blocks, streak / (streak + 3))
    info = Info(*(jnp.where(is_accepted, x, jnp.nan) for x in (value, move.residual)))
    return State(move.blocks, ahead, move.duals, size, streak), info


def _move(state: State, gradients: Blocks, penalties: list[Any], size: Array) -> _Move:
    """A gradient step of `size` from `state.ahead`, and then each penalty's backward step."""
    blocks = []
    duals = []
    sums = []
    leaves = map(jax.tree.leaves, (state.blocks, state.ahead, gradients))
    for before, ahead, gradient, old, penalty in zip(*leaves, state.duals, penalties, strict=True):
        scale = jnp.asarray(scale_of(penalty), ahead.dtype)
        block, new = _backward(penalty, ahead - size * scale * gradient, old, size * scale)
        blocks.append(block.astype(ahead.dtype))
        duals.append(tuple(dual.astype(ahead.dtype) for dual in new))
        change = block - ahead
        terms = (
            gradient * change,
            change**2 / scale,
            change * (block - before) / scale,
            scale * sum((a - b) ** 2 for a, b in zip(new, old, strict=True)),
            scale * sum(dual**2 for dual in new),
        )
        sums.append(jnp.stack([term.sum() for term in terms]).astype(ahead.dtype))
    slope, length, agreement, drift, strength = sum(sums[1:], sums[0])
    # With no penalty at all there is nothing to be relative to, and this is the gradient's norm.
    residual = jnp.sqrt((length / size / size + drift) / jnp.where(strength > 0, strength, 1))
    moved = jax.tree.unflatten(jax.tree.structure(state.blocks), blocks)
    return _Move(moved, tuple(duals), slope, length, agreement < 0, residual)


@partial(jax.jit, static_argnames="loss")
def _value(loss: Loss, blocks: Blocks, data: Any) -> Array:
    return loss(blocks, data)
