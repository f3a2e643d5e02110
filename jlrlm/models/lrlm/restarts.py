"""EM from several starts at once, each keeping the iteration that suits held-out text best."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jlrlm.arrays.nonzeros import Nonzeros, Tables
from jlrlm.models.lrlm import tensor_em
from jlrlm.optim import loop


class Race(NamedTuple):
    problem: tensor_em.Problem
    held_out: Nonzeros | None


class Runner(NamedTuple):
    """One start. In training, every array has a leading axis of starts."""

    state: tensor_em.State
    best: Tables
    loss: Float[Array, ""]  # Of `best`.
    stop: Int[Array, ""]  # The iteration of `best`; without held-out text, it is given.


def init(states: Sequence[tensor_em.State], stops: Sequence[int]) -> Runner:
    state = jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)
    losses = jnp.full(len(states), jnp.inf, jnp.float32)
    return Runner(
        state, jax.tree.map(jnp.copy, state.expected), losses, jnp.array(stops, jnp.int32)
    )


def _advance(runner: Runner, race: Race, iteration: ArrayLike) -> tuple[Runner, Array]:
    state, mass = tensor_em.step(runner.state, race.problem)
    loss, is_best = runner.loss, runner.stop == iteration
    if race.held_out is not None:
        loss = tensor_em.conditional_loss(state.expected, race.problem, race.held_out)
        is_best = loss < runner.loss
    kept = jax.tree.map(
        lambda new, old: jnp.where(is_best, new, old), (state.expected, loss, iteration), runner[1:]
    )
    return Runner(state, *kept), mass


step = jax.vmap(_advance, in_axes=(0, None, None))


def run(runners: Runner, race: Race, iterations: Iterable[int], patience: int) -> Runner:
    """Step until no start has gained for `patience` iterations."""
    for iteration in iterations:
        runners = loop.run(step, runners, race, [np.array([iteration], np.int32)])
        if iteration - np.asarray(runners.stop).max() >= patience:
            break
    return runners
