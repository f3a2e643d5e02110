"""The training loop, which owns `jit` so that a solver is only `init` and `step`."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrlm.errors import DivergenceError

State = TypeVar("State")
Problem = TypeVar("Problem")
Batch = TypeVar("Batch")
Step = Callable[[State, Problem, Batch], tuple[State, Float[Array, ""]]]


def run(
    step: Step[State, Problem, Batch], state: State, problem: Problem, stacks: Iterable[Batch]
) -> State:
    """Apply `step` to every batch, using up `state`, and stop if a loss is not finite.

    Each of `stacks` holds several batches along a leading axis and is one dispatch. The host
    prepares the next stack while the device works, and never runs further ahead.
    """
    problem, running = jax.device_put(problem), np.zeros(0)
    for stack in stacks:
        _check(running)
        state, running = _scan(step, state, problem, stack)
    _check(running)
    return state


@partial(jax.jit, static_argnames="step", donate_argnames="state")
def _scan(
    step: Step[State, Problem, Batch], state: State, problem: Problem, stack: Batch
) -> tuple[State, Float[Array, " steps"]]:
    return jax.lax.scan(lambda state, batch: step(state, problem, batch), state, stack)


def _check(losses: Float[Array | np.ndarray, " steps"]) -> None:
    if not np.isfinite(losses).all():
        raise DivergenceError("Training diverged, and no model was made. Lower the setting 'rate'.")
