"""The CRF's convex problem, and its solver as pure functions.

Under l1 and ridge penalties a step is one of orthant-wise L-BFGS. With a nuclear norm it is a
proximal step of CMLE.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jlrlm.optim import cmle, owlqn, penalties
from jlrlm.tagging import likelihood
from jlrlm.tagging.batches import Lanes
from jlrlm.tagging.likelihood import Params, Support

State = owlqn.State | cmle.State


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shapes:
    parts: tuple[tuple[int, ...] | None, ...]  # In the order of `Params`.


class Problem(NamedTuple):
    """A tagged text, and in `penalties` a `Params` with the penalty on each part."""

    stacks: tuple[Lanes, ...]
    support: Support
    penalties: Any
    shapes: Shapes


def total_loss(params: Params, problem: Problem) -> Float[Array, ""]:
    """The negative log likelihood of all the sentences."""
    return likelihood.total_loss(likelihood.weights_of(params, problem.support), problem.stacks)


def penalty(params: Params, problem: Problem) -> Float[Array, ""]:
    """What training adds to the summed loss: each part's l1, ridge or nuclear norms."""
    return penalties.total(params, problem.penalties)


def start(params: Params, problem: Problem) -> State:
    """The state of the solver that suits the penalties."""
    kinds = set(map(type, penalties.by_block(params, problem.penalties)))
    if kinds == {penalties.Entrywise}:
        return owlqn.init(params)
    return cmle.init(params, problem.penalties)


def step(
    state: State, problem: Problem, number: int | Int[Any, ""]
) -> tuple[State, Float[Array, ""]]:
    """One iteration over the whole text, and the summed loss after it."""
    if isinstance(state, owlqn.State):
        state, info = owlqn.step(state, total_loss, problem.penalties, problem)
        return state, jnp.asarray(info.loss)
    state, info = cmle.step(state, total_loss, problem.penalties, problem)
    return state, jnp.asarray(info.loss)


def finish(state: State, problem: Problem) -> Params:
    """The weights that the solver has reached."""
    return state.blocks
