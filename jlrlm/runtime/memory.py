"""How much memory there is, and refusing a job that would not fit in it. Free of JAX."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from jlrlm.errors import JlrlmError, SettingError

COPIES = 10  # Of a block in a step of CMLE: iterates, the gradient, and a threshold in float64.
COPIES_A_MODE = 3  # More for each penalised mode: its old and new dual, and its threshold.
CONTAINER_LIMITS = (  # Under version 2 of Linux's control groups, and under version 1.
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


def memory_limit() -> float:
    """In bytes: what the user set, or else what the machine or its container has."""
    if given := os.environ.get("JLRLM_MEMORY_GB"):
        with suppress(ValueError):
            if float(given) > 0:
                return float(given) * 1e9
        raise SettingError(f"JLRLM_MEMORY_GB is {given!r}; it must be a number above 0.")
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_room(needed: float, what: str, remedy: str) -> None:
    """Refuse `what`, if the bytes `needed` would not fit. `remedy` says how to need fewer."""
    if needed > (limit := memory_limit()):
        raise JlrlmError(
            f"{what} would need about {needed / 1e9:,.1f} GB, and the limit is "
            f"{limit / 1e9:,.1f} GB. {remedy}, or set JLRLM_MEMORY_GB to another limit."
        )


def check_tensor(
    shape: Sequence[int], remedy: str, *, modes: int | None = None, besides: int = 0
) -> None:
    """Refuse a float32 tensor that CMLE could not train. Call this before allocating it.

    `remedy` names the setting that shrinks it, as in "Lower the setting 'components'". `modes` is
    how many are penalised, all by default, and `besides` is the bytes that the loss needs.
    """
    weights = math.prod(int(size) for size in shape)
    copies = COPIES + COPIES_A_MODE * (len(shape) if modes is None else modes)
    what = f"A tensor of {' x '.join(f'{size:,}' for size in shape)} has {weights:,} weights."
    check_room(4 * weights * copies + besides, f"{what} Training it", remedy)
