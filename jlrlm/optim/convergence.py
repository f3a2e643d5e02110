"""The loop that runs a solver to convergence, and says why it stopped. Free of JAX."""

import enum
import math
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

from jlrlm.errors import DivergenceError

State = TypeVar("State")


class Iterate(NamedTuple, Generic[State]):
    """Where a solver stands.

    Attributes:
        iterations: How many it has taken in all.
        error: Its own measure of the way left, such as a residual, a duality gap or the last
            change in the objective. Infinite while it has none.
    """

    state: State
    iterations: int = 0
    error: float = math.inf


class Stop(enum.Enum):
    CONVERGED = "the error is within the tolerance"
    LIMIT = "the iterations are spent"
    STALLED = "no step helps at this precision"


class Outcome(NamedTuple, Generic[State]):
    """The last iterate, and why it is the last."""

    state: State
    iterations: int
    error: float
    stop: Stop

    def warning(self, measure: str) -> str | None:
        """What to tell a user whose run was cut short. `measure` says what the error is."""
        if self.stop is not Stop.LIMIT:
            return None
        reached = f": {measure} is {self.error:.2g}" if math.isfinite(self.error) else ""
        return (
            f"Training stopped short of its tolerance after {self.iterations:,} iterations"
            f"{reached}. Raise the setting 'iterations' to come nearer the optimum."
        )


def converge(
    iterates: Iterable[Iterate[State]],
    tolerance: float,
    iterations: int,
    progress: Callable[..., Iterable[int]] | None = None,
) -> Outcome[State]:
    """Follow `iterates` until the error is within `tolerance` or the `iterations` are spent.

    The first iterate is the starting point. A solver that can find no better one ends them.

    `progress` is called like `tqdm`, on a hundred steps. They follow the iterations or the fall of
    the error on a log scale, whichever is further along.

    >>> halves = (Iterate("x", n, error=0.5**n) for n in range(100))
    >>> converge(halves, tolerance=0.1, iterations=50)[1:]
    (4, 0.0625, <Stop.CONVERGED: 'the error is within the tolerance'>)
    """
    bar = iter(progress(range(100), desc="Training", total=100) if progress else ())
    percent_shown = next(bar, 100)
    highest = 0.0
    stop = Stop.STALLED
    for last in iterates:
        if math.isnan(last.error):
            raise DivergenceError("Training reached an objective that is not a number.")
        if last.error <= tolerance or last.iterations >= iterations:
            stop = Stop.CONVERGED if last.error <= tolerance else Stop.LIMIT
            break
        share = last.iterations / iterations
        if tolerance > 0 and math.isfinite(last.error):
            highest = max(highest, last.error)
            share = max(share, math.log(highest / last.error, highest / tolerance))
        while percent_shown + 1 <= 100 * share:
            percent_shown = next(bar, 100)
    for _ in bar:
        pass
    return Outcome(*last, stop)
