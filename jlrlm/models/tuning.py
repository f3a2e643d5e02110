"""Coordinate search of any model's settings on held-out data, within a budget."""

import logging
import math
import re
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from jlrlm.errors import DivergenceError, SettingError, notice
from jlrlm.models.settings import Settings

Result = TypeVar("Result")
Tuned = TypeVar("Tuned", bound=Settings)

DEFAULT_TRIALS = 16
LEAST_GAIN = 0.0005  # A smaller relative fall in the measure is noise, and may cost a larger model.
_SECONDS = {"s": 1, "m": 60, "h": 3600}
_log = logging.getLogger("jlrlm")


class Budget(NamedTuple):
    """The most fits that a search may make, the first included, or the most time for them."""

    trials: float = math.inf
    seconds: float = math.inf

    @classmethod
    def requested(cls, tune: bool, budget: int | str | None) -> "Budget | None":
        """The budget that `train`'s arguments ask for, if any. Giving one implies tuning."""
        return cls.parse(budget) if tune or budget is not None else None

    @classmethod
    def parse(cls, given: int | str | None) -> "Budget":
        """A number of trials, or a time.

        >>> Budget.parse("12"), Budget.parse("1.5m")
        (Budget(trials=12, seconds=inf), Budget(trials=inf, seconds=90.0))
        """
        text = str(DEFAULT_TRIALS if given is None else given).strip()
        if re.fullmatch(r"[1-9][0-9]*", text):
            return cls(trials=int(text))
        if match := re.fullmatch(r"([0-9]+\.?[0-9]*) ?(s|m|h)(ec|in)?", text):
            return cls(seconds=float(match[1]) * _SECONDS[match[2]])
        raise SettingError(
            f"The budget is {given!r}. Give a number of trials, such as 20, or a time, "
            f"such as 90s, 10m or 2h."
        )


def search(
    trial: Callable[[Tuned], tuple[float, Result]],
    start: Tuned,
    moves: Mapping[str, Sequence[float]],
    budget: Budget,
    measure: str = "perplexity",
    fits: Callable[[Tuned], bool] = lambda settings: True,
) -> Result:
    """The result of the trial with the lowest `measure`. The first trial is `start` itself.

    The settings in `moves` are taken in turn. Each is multiplied by one of its factors for as long
    as that helps, and rounds repeat until none does or the budget is spent. A candidate is passed
    over unless it `fits` in memory.
    """
    if not moves:
        notice("Nothing is left to tune: the settings that this model could search are all fixed.")
    began = time.monotonic()
    best = start
    lowest, result = trial(start)
    _log.info("Trial 1, the starting settings: %s %.5g", measure, lowest)
    tried = {start}

    def can_afford() -> bool:
        spent = time.monotonic() - began
        return len(tried) < budget.trials and spent + spent / len(tried) <= budget.seconds

    def improves(name: str, factor: float) -> bool:
        nonlocal best, lowest, result
        candidate = best.scaled(name, factor)
        if candidate in tried or not can_afford() or not fits(candidate):
            return False
        tried.add(candidate)
        try:
            figure, outcome = trial(candidate)
        except DivergenceError:
            figure = math.inf
        is_better = figure < lowest * (1 - LEAST_GAIN)
        verdict = ", the best so far" if is_better else ""
        value = getattr(candidate, name)
        _log.info("Trial %d, %s=%g: %s %.5g%s", len(tried), name, value, measure, figure, verdict)
        if is_better:
            best = candidate
            lowest = figure
            result = outcome
        return is_better

    before = None
    while best != before:
        before = best
        for name, factors in moves.items():
            for factor in factors:
                if improves(name, factor):
                    while improves(name, factor):
                        pass
                    break
    return result
