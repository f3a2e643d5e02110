"""Refusals and notices: the two ways in which jlrlm tells a user that something is wrong."""

import difflib
import importlib
import logging
import numbers
from collections.abc import Iterable
from typing import Any

notice = logging.getLogger("jlrlm").warning
LARGEST_COUNT = 2**63 - 1  # What NumPy can hold.


class JlrlmError(Exception):
    """A request that cannot be met. The message says what, where, and what to do."""


class InputError(JlrlmError, ValueError):
    """A file or text that is missing, unreadable or malformed."""


class SettingError(JlrlmError, ValueError):
    """An option or setting that is unknown or out of range."""


class DivergenceError(JlrlmError, ArithmeticError):
    """Training reached numbers that are not finite."""


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, then all of them.

    >>> suggest("rnak", ["epochs", "rank"])
    "Did you mean 'rank'? Choose from: epochs, rank."
    """
    names = list(known)
    nearest = difflib.get_close_matches(name, names, n=1)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Choose from: {', '.join(names[:30])}{', ..' * (len(names) > 30)}."


def check_whole(name: str, value: object, least: int, most: int = LARGEST_COUNT) -> None:
    """Give `most` wherever time or memory grows with the number."""
    number = int(value) if isinstance(value, numbers.Integral) else least - 1
    if not least <= number <= most:
        is_open = most == LARGEST_COUNT and number < least
        bounds = f"of at least {least}" if is_open else f"from {least} to {most}"
        raise SettingError(f"{name} is {value!r}; it must be a whole number {bounds}.")


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise JlrlmError(
            f"This needs {module}. In the jlrlm folder, run: pip install '.[{extra}]'"
        ) from None
