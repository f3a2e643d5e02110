"""The training loop, which owns `jit` so that a solver is only `init` and `step`."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrlm.errors import DivergenceError

State = TypeVar("State")
Problem = TypeVar("Problem")
Batch = TypeVar("Batch")
Plan = TypeVar("Plan")
Step = Callable[[State, Problem, Batch], tuple[State, Float[Array, ""]]]

MOST_WORKERS = 4


def run(
    step: Step[State, Problem, Batch],
    state: State,
    problem: Problem,
    stacks: Iterable[Batch],
    watch: Callable[[int, State], None] = lambda done, state: None,
) -> State:
    """Apply `step` to every batch, using up `state`, and stop if a loss is not finite.

    Each of `stacks` holds several batches along a leading axis and is one dispatch. The host
    prepares the next stack while the device works, and never runs further ahead. Between stacks,
    `watch` is shown how many are done, and the state, which it must not keep.
    """
    problem, running = jax.tree.map(jnp.asarray, problem), np.zeros(0)
    for done, stack in enumerate(stacks):
        _check(running)
        watch(done, state)
        state, running = _scan(step, state, problem, stack)
    _check(running)
    return state


def prepared(prepare: Callable[[Plan], Batch], plans: Iterable[Plan]) -> Iterator[Batch]:
    """`map`, a few items ahead, on the cores that this thread and the device leave free."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (workers := min((cores or 1) - 2, MOST_WORKERS)) < 1:
        yield from map(prepare, plans)
        return
    with ThreadPoolExecutor(workers) as pool:
        waiting = deque[Future[Batch]]()
        for plan in plans:
            waiting.append(pool.submit(prepare, plan))
            if len(waiting) > workers:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


@partial(jax.jit, static_argnames="step", donate_argnames="state")
def _scan(
    step: Step[State, Problem, Batch], state: State, problem: Problem, stack: Batch
) -> tuple[State, Float[Array, " steps"]]:
    return jax.lax.scan(lambda state, batch: step(state, problem, batch), state, stack)


def _check(losses: Float[Array | np.ndarray, " steps"]) -> None:
    if not np.isfinite(losses).all():
        raise DivergenceError("Training diverged, and no model was made. Lower the setting 'rate'.")
