"""Orthant-wise L-BFGS (Andrew and Gao, 2007): a smooth loss under l1 and ridge penalties.

It follows the penalties' subgradients and never takes a prox, so they must be signed `Entrywise`
ones. For those it needs several times fewer iterations than `cmle`. With no l1 it is plain L-BFGS.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jlrlm.optim import prox
from jlrlm.optim.cmle import Info, Loss
from jlrlm.optim.penalties import Blocks, Entrywise, Penalties, by_block

MEMORY = 8  # Moves that the estimate of curvature is made from.
SUFFICIENT = 1e-4  # The share of the predicted fall that a step must bring.
HALVINGS = 40

Vector = Float[Array, " size"]
_dot = partial(jnp.dot, precision="highest")


class _Point(NamedTuple):
    blocks: Blocks
    loss: Array
    objective: Array
    gradient: Vector  # Of the loss and the ridge.
    slope: Vector  # The shortest subgradient of the whole objective.
    residual: Array


class _Memory(NamedTuple):
    """A ring of the last moves, and of the changes in gradient that they made."""

    moves: Float[Array, "memory size"]
    changes: Float[Array, "memory size"]
    weights: Float[Array, " memory"]  # One over their products; zero in an empty place.
    stored: Array
    inverse_curvature: Array  # Measured along the last move.


class State(NamedTuple):
    point: _Point
    memory: _Memory
    is_stalled: Array  # Whether rounding left the last step no way to lower the objective.

    @property
    def blocks(self) -> Blocks:
        return self.point.blocks


def init(blocks: Blocks) -> State:
    """Start from `blocks`. The first step evaluates the loss there, so it is compiled only once."""
    x, unravel = ravel_pytree(blocks)
    zeros = jnp.zeros_like(x)
    unknown = jnp.full((), jnp.inf, x.dtype)
    moves, changes = (jnp.zeros((MEMORY, len(x)), x.dtype) for _ in range(2))
    memory = _Memory(moves, changes, jnp.zeros(MEMORY, x.dtype), jnp.int32(0), zeros[0])
    point = _Point(unravel(x), unknown, unknown, zeros, zeros, unknown)
    return State(point, memory, jnp.array(False))


def step(state: State, loss: Loss, penalties: Penalties, data: Any = None) -> tuple[State, Info]:
    """One iteration, to be jitted. A loss that is not finite at the start is reported as infinite.

    The arguments and the residual are those of `cmle`. Each penalty's scale is the first guess at
    its block's inverse curvature.

    >>> def loss(x, target):
    ...     return jnp.sum((x - target) ** 2) / 2
    >>> advance = jax.jit(lambda state: step(state, loss, Entrywise(1.0), jnp.array([3.0, 0.5]))[0])
    >>> advance(advance(init(jnp.zeros(2)))).blocks.round(3).tolist()
    [2.0, 0.0]
    """
    penalty = _joined(state.blocks, penalties)
    searches = jnp.where(state.memory.stored == 0, 2, 1)  # The first of two stays where it is.
    state = jax.lax.fori_loop(
        0, searches, lambda _, last: _search(last, loss, penalty, data), state
    )
    return state, Info(state.point.loss, state.point.residual)


def _joined(blocks: Blocks, penalties: Penalties) -> Entrywise:
    """One penalty on all the blocks, laid end to end."""
    pairs = list(zip(jax.tree.leaves(blocks), by_block(blocks, penalties), strict=True))

    def joined(name: str) -> Vector:
        return ravel_pytree([jnp.full_like(x, getattr(penalty, name)) for x, penalty in pairs])[0]

    return Entrywise(joined("l1"), joined("ridge"), scale=joined("scale"))


def _search(state: State, loss: Loss, penalty: Entrywise, data: Any) -> State:
    """Halve a step along the quasi-Newton direction until the objective falls enough."""
    point, memory, _ = state
    start, unravel = ravel_pytree(point.blocks)
    direction = _direction(start, point, memory, penalty)

    def attempt(last: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        halvings = last[2]
        x = start + 0.5 ** halvings.astype(start.dtype) * direction
        x = jnp.where((x * start < 0) & jnp.greater(penalty.l1, 0), 0, x)  # None crosses zero.
        predicted = jnp.minimum(_dot(point.slope, x - start), 0)
        trial = _evaluate(loss, unravel(x), penalty, data)
        return trial, trial.objective - point.objective < SUFFICIENT * predicted, halvings + 1

    trial, is_accepted, _ = jax.lax.while_loop(
        lambda last: ~last[1] & (last[2] < HALVINGS),
        attempt,
        (point, jnp.array(False), jnp.int32(0)),
    )
    trial = jax.tree.map(partial(jnp.where, is_accepted), trial, point)
    move = ravel_pytree(trial.blocks)[0] - start
    return State(trial, _remember(memory, move, point, trial, penalty), ~is_accepted)


def _evaluate(loss: Loss, blocks: Blocks, penalty: Entrywise, data: Any) -> _Point:
    value, gradients = jax.value_and_grad(loss)(blocks, data)
    x, _ = ravel_pytree(blocks)
    of_loss, _ = ravel_pytree(gradients)
    gradient = of_loss + penalty.ridge * x
    at_zero = prox.soft_threshold(gradient, penalty.l1)
    slope = jnp.where(x == 0, at_zero, gradient + penalty.l1 * jnp.sign(x))
    unbalanced, strength = (_dot(penalty.scale * v, v) for v in (slope, slope - of_loss))
    residual = jnp.sqrt(unbalanced / jnp.where(strength > 0, strength, 1))
    value = value.astype(x.dtype)
    return _Point(blocks, value, value + penalty.value(x), gradient, slope, residual)


def _direction(x: Vector, point: _Point, memory: _Memory, penalty: Entrywise) -> Vector:
    """The two-loop recursion. An entry at zero may only leave it downhill."""

    def remove(vector: Vector, at: Array) -> tuple[Vector, Array]:
        share = memory.weights[at] * _dot(memory.moves[at], vector)
        return vector - share * memory.changes[at], share

    def restore(vector: Vector, removed: tuple[Array, Array]) -> tuple[Vector, None]:
        at, share = removed
        share -= memory.weights[at] * _dot(memory.changes[at], vector)
        return vector + share * memory.moves[at], None

    oldest_first = (memory.stored + jnp.arange(MEMORY)) % MEMORY
    vector, shares = jax.lax.scan(remove, -point.slope, oldest_first, reverse=True)
    vector, _ = jax.lax.scan(
        restore, memory.inverse_curvature * penalty.scale * vector, (oldest_first, shares)
    )
    return jnp.where((x == 0) & jnp.greater(penalty.l1, 0) & (vector * point.slope >= 0), 0, vector)


def _remember(
    memory: _Memory, move: Vector, old: _Point, new: _Point, penalty: Entrywise
) -> _Memory:
    # An entry that is held at zero is no variable, and its gradient says nothing of the others.
    change = jnp.where(move == 0, 0, new.gradient - old.gradient)
    product = _dot(move, change)
    first_guess = jax.lax.rsqrt(_dot(penalty.scale * new.slope, new.slope))
    earlier = jnp.where(memory.stored == 0, first_guess, memory.inverse_curvature)
    at = memory.stored % MEMORY
    return _Memory(
        memory.moves.at[at].set(move),
        memory.changes.at[at].set(change),
        memory.weights.at[at].set(jnp.where(product > 0, 1 / product, 0)),
        memory.stored + 1,
        jnp.where(product > 0, product / _dot(penalty.scale * change, change), earlier),
    )
