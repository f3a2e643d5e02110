"""Refusing at once a job that cannot be done."""

import numbers
import os
from contextlib import suppress
from pathlib import Path

from jlrlm.errors import JlrlmError, SettingError
from jlrlm.models.settings import Settings

HIGHEST_ORDER = 20
COUNTING_BYTES = 70  # For each token and order, if hardly any n-gram repeats.


def check_whole(name: str, value: object, least: int, most: int | None = None) -> None:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= (most or int(value)):
        bounds = f"from {least} to {most}" if most else f"of at least {least}"
        raise SettingError(f"{name} is {value!r}; it must be a whole number {bounds}.")


def check_memory(settings: Settings, tokens: int, words: int, order: int) -> None:
    needed = COUNTING_BYTES * tokens * order + settings.memory(tokens, words, order)
    if needed > (limit := memory_limit()):
        raise JlrlmError(
            f"Training on {tokens:,} tokens and {words:,} words at order {order} would need about "
            f"{needed / 1e9:.1f} GB, and the limit is {limit / 1e9:.1f} GB. Lower the order, the "
            f"vocabulary size or the rank, or set JLRLM_MEMORY_GB to another limit."
        )


def memory_limit() -> float:
    """In bytes: what the user set, or else what the machine or its container has."""
    if given := os.environ.get("JLRLM_MEMORY_GB"):
        try:
            return float(given) * 1e9
        except ValueError:
            raise SettingError(f"JLRLM_MEMORY_GB is {given!r}; it must be a number.") from None
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
