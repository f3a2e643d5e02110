"""Orthant-wise L-BFGS (Andrew and Gao, 2007): a smooth loss under l1 and ridge penalties.

It follows the penalties' subgradients and never takes a prox, so they must be signed `Entrywise`
ones. For those it needs several times fewer iterations than `cmle`. With no l1 it is plain L-BFGS.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrlm.errors import DivergenceError
from jlrlm.optim import prox
from jlrlm.optim.cmle import Info, Loss
from jlrlm.optim.penalties import Blocks, Entrywise

MEMORY = 8  # Moves that the estimate of curvature is made from.
SUFFICIENT = 1e-4  # The share of the predicted fall that a step must bring.
HALVINGS = 40

Vector = Float[Array, " size"]
_dot = partial(jnp.dot, precision="highest")


class _Point(NamedTuple):
    x: Vector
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


def iterate(
    blocks: Sequence[Array], loss: Loss, penalties: Sequence[Entrywise], data: Any = None
) -> Iterator[tuple[Blocks, Info]]:
    """The blocks after each step, until rounding leaves no step that lowers the objective.

    The arguments and the residual are those of `cmle`. Each penalty's scale is the first guess at
    its block's inverse curvature.

    >>> def loss(blocks, target):
    ...     return jnp.sum((blocks[0] - target) ** 2) / 2
    >>> *_, (found, _) = iterate([jnp.zeros(2)], loss, [Entrywise(l1=1.0)], jnp.array([3.0, 0.5]))
    >>> found[0].round(3).tolist()
    [2.0, 0.0]
    """
    shapes = tuple(block.shape for block in blocks)
    x = np.concatenate(blocks, axis=None)

    def joined(name: str) -> np.ndarray:
        parts = (
            np.broadcast_to(getattr(p, name), s) for p, s in zip(penalties, shapes, strict=True)
        )
        return np.concatenate(list(parts), axis=None, dtype=x.dtype)

    penalty = Entrywise(joined("l1"), joined("ridge"), scale=joined("scale"))
    x, penalty, data = jax.device_put((x, penalty, data))
    point = _evaluate(loss, shapes, x, penalty, data)
    objective, residual = map(float, jax.device_get((point.objective, point.residual)))
    if not np.isfinite(objective):
        raise DivergenceError("The loss is not finite at the start. Check the data.")
    memory = _empty(point, penalty)
    while residual > 0:
        direction = _direction(point, memory, penalty)
        for halvings in range(HALVINGS):
            x, predicted = _move(point, direction, 0.5**halvings, penalty)
            trial = _evaluate(loss, shapes, x, penalty, data)
            scalars = jax.device_get((predicted, trial.objective, trial.loss, trial.residual))
            change, reached, value, residual = map(float, scalars)
            if reached < objective + SUFFICIENT * change:
                break
        else:
            return
        memory = _remember(memory, point, trial, penalty)
        point = trial
        objective = reached
        yield point.blocks, Info(value, residual)


@partial(jax.jit, static_argnames=("loss", "shapes"))
def _evaluate(
    loss: Loss, shapes: tuple[tuple[int, ...], ...], x: Vector, penalty: Entrywise, data: Any
) -> _Point:
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    blocks = tuple(map(jnp.reshape, jnp.split(x, ends[:-1]), shapes))
    value, gradients = jax.value_and_grad(loss)(blocks, data)
    of_loss = jnp.concatenate(gradients, axis=None)
    gradient = of_loss + penalty.ridge * x
    at_zero = prox.soft_threshold(gradient, penalty.l1)
    slope = jnp.where(x == 0, at_zero, gradient + penalty.l1 * jnp.sign(x))
    unbalanced, strength = (_dot(penalty.scale * v, v) for v in (slope, slope - of_loss))
    residual = jnp.sqrt(unbalanced / jnp.where(strength > 0, strength, 1))
    return _Point(x, blocks, value, value + penalty.value(x), gradient, slope, residual)


@jax.jit
def _empty(point: _Point, penalty: Entrywise) -> _Memory:
    ring = jnp.zeros((MEMORY, len(point.x)), point.x.dtype)
    guess = jax.lax.rsqrt(_dot(penalty.scale * point.slope, point.slope))
    return _Memory(ring, ring, jnp.zeros(MEMORY, ring.dtype), jnp.int32(0), guess)


@jax.jit
def _direction(point: _Point, memory: _Memory, penalty: Entrywise) -> Vector:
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
    return jnp.where(
        (point.x == 0) & jnp.greater(penalty.l1, 0) & (vector * point.slope >= 0), 0, vector
    )


@jax.jit
def _move(
    point: _Point, direction: Vector, size: float, penalty: Entrywise
) -> tuple[Vector, Array]:
    """A step in which no entry under l1 crosses zero, and the change that the slope predicts."""
    x = point.x + size * direction
    x = jnp.where((x * point.x < 0) & jnp.greater(penalty.l1, 0), 0, x)
    return x, jnp.minimum(_dot(point.slope, x - point.x), 0)


@partial(jax.jit, donate_argnames="memory")
def _remember(memory: _Memory, old: _Point, new: _Point, penalty: Entrywise) -> _Memory:
    move = new.x - old.x
    # An entry that is held at zero is no variable, and its gradient says nothing of the others.
    change = jnp.where(move == 0, 0, new.gradient - old.gradient)
    product = _dot(move, change)
    at = memory.stored % MEMORY
    return _Memory(
        memory.moves.at[at].set(move),
        memory.changes.at[at].set(change),
        memory.weights.at[at].set(jnp.where(product > 0, 1 / product, 0)),
        memory.stored + 1,
        jnp.where(
            product > 0, product / _dot(penalty.scale * change, change), memory.inverse_curvature
        ),
    )
