"""EM from several starts at once, each keeping the iteration that suits held-out text best."""

import math
from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jlrlm.arrays.nonzeros import Factors, Nonzeros
from jlrlm.models.lrlm import tensor_em
from jlrlm.optim.convergence import Iterate


class Restarts(NamedTuple):
    """EM's state and its best iteration so far. Every array has a leading axis of starts."""

    state: tensor_em.State
    best: Factors
    loss: Float[Array, ""]  # Of `best`.
    stop: Int[Array, ""]  # The iteration of `best`; without held-out text, it is given.


def init(states: Sequence[tensor_em.State], stops: Sequence[int]) -> Restarts:
    state = jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)
    losses = jnp.full(len(states), jnp.inf, jnp.float32)
    return Restarts(
        state, jax.tree.map(jnp.copy, state.expected), losses, jnp.array(stops, jnp.int32)
    )


def _advance(
    start: Restarts, tensor: tensor_em.Problem, held_out: Nonzeros | None, iteration: ArrayLike
) -> tuple[Restarts, Array]:
    state, mass = tensor_em.step(start.state, tensor)
    loss = start.loss
    is_best = start.stop == iteration
    if held_out is not None:
        loss = tensor_em.conditional_loss(state.expected, tensor, held_out)
        is_best = loss < start.loss
    kept = jax.tree.map(
        lambda new, old: jnp.where(is_best, new, old), (state.expected, loss, iteration), start[1:]
    )
    return Restarts(state, *kept), mass


step = jax.jit(jax.vmap(_advance, in_axes=(0, None, None, None)), donate_argnums=0)


def iterate(
    starts: Restarts, tensor: tensor_em.Problem, held_out: Nonzeros | None, patience: int
) -> Iterator[Iterate[Restarts]]:
    """Stop after `patience` iterations in which no start gains. Each error counts down to that."""
    yield Iterate(starts)
    for iteration in count(1):
        starts, masses = step(starts, tensor, held_out, np.int32(iteration))
        left = patience - (iteration - np.asarray(starts.stop).max())
        yield Iterate(starts, iteration, float(left) if np.isfinite(masses).all() else math.nan)
