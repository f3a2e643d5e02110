"""Searching a family's settings on held-out text, within a budget."""

import logging
import math
import re
import time
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

from jlrlm.errors import DivergenceError, SettingError
from jlrlm.models.settings import Settings

Result = TypeVar("Result")

DEFAULT_TRIALS = 16
LEAST_GAIN = 0.0005  # A smaller fall in perplexity is noise, and may cost a larger model.
_SECONDS = {"s": 1, "m": 60, "h": 3600}
_log = logging.getLogger("jlrlm")


class Budget(NamedTuple):
    trials: float = math.inf
    seconds: float = math.inf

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
    trial: Callable[[Settings], tuple[float, Result]],
    start: Settings,
    fixed: Collection[str],
    budget: Budget,
    measure: str = "perplexity",
    fits: Callable[[Settings], bool] = lambda settings: True,
) -> Result:
    """The result of the trial with the lowest `measure`. The first trial is `start` itself.

    Settings are taken in turn, in the order of their declaration. Each is moved by its steps for
    as long as that helps, and rounds repeat until none does or the budget is spent. A move is
    passed over unless it `fits`.
    """
    began, best = time.monotonic(), start
    lowest, result = trial(start)
    _log.info("Trial 1, the starting settings: %s %.2f", measure, lowest)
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
        _log.info("Trial %d, %s=%g: %s %.2f%s", len(tried), name, value, measure, figure, verdict)
        if is_better:
            best, lowest, result = candidate, figure, outcome
        return is_better

    before = None
    while best != before:
        before = best
        for name, setting in start.declared().items():
            for factor in () if name in fixed else setting.steps:
                if improves(name, factor):
                    while improves(name, factor):
                        pass
                    break
    return result
