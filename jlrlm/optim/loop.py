"""The training loop, which owns `jit` so that a solver is only `init` and `step`."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrlm.errors import DivergenceError

LARGEST_LOSS = 1e15  # Beyond this, squares of the scores overflow a float32.

State = TypeVar("State")
Problem = TypeVar("Problem")
Batch = TypeVar("Batch")
Step = Callable[[State, Problem, Batch], tuple[State, Float[Array, ""]]]


def run(
    step: Step[State, Problem, Batch],
    state: State,
    dispatches: Iterable[tuple[Problem, Batch]],
    watch: Callable[[int, State], None] = lambda done, state: None,
) -> State:
    """Apply `step` to every batch, using up `state`, and stop if the loss blows up.

    A dispatch is one compiled `scan`: a problem, and several batches along a leading axis. Between
    dispatches, `watch` sees how many are done, and the state, which it must not keep.
    """
    running: Array | np.ndarray = np.zeros(0)
    for done, (problem, stack) in enumerate(dispatches):
        _check(running)  # The host prepares one dispatch while the device runs the one before.
        watch(done, state)
        state, running = _scan(step, state, problem, stack)
    _check(running)
    return state


@partial(jax.jit, static_argnames="step", donate_argnames="state")
def _scan(
    step: Step[State, Problem, Batch], state: State, problem: Problem, stack: Batch
) -> tuple[State, Float[Array, " steps"]]:
    return jax.lax.scan(lambda state, batch: step(state, problem, batch), state, stack)


def _check(losses: Float[Array | np.ndarray, " steps"]) -> None:
    if not (np.abs(losses) < LARGEST_LOSS).all():
        raise DivergenceError("Training diverged, and no model was made. Lower the setting 'rate'.")
