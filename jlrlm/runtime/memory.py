"""How much memory there is, and refusing a job that would not fit in it. Free of JAX."""

import ctypes
import math
import os
import platform
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

from jlrlm.errors import JlrlmError, SettingError

COPIES = 10  # Of a block in a step of CMLE: iterates, the gradient, and a threshold in float64.
COPIES_A_MODE = 3  # More for each penalised mode: its old and new dual, and its threshold.
OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")  # Linux's control groups.


def memory_limit() -> float:
    """The bytes available: as the user set, or else as the machine, container or job has."""
    if given := os.environ.get("JLRLM_MEMORY_GB"):
        with suppress(ValueError):
            if float(given) > 0:
                return float(given) * 1e9
        raise SettingError(f"JLRLM_MEMORY_GB is {given!r}; it must be a number above 0.")
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _group_limits():
        with suppress(ValueError, OSError):  # A group without a limit says "max".
            limits.append(int(path.read_text()))
    return min(limits)


def _group_limits() -> Iterator[Path]:
    """The limit files of this process's groups and of all above them, as under SLURM or systemd."""
    lines = ["0::/", "0:memory:/"]  # A container sees its own group as the root.
    with suppress(OSError):
        lines += OWN_GROUPS.read_text().splitlines()
    for _, controllers, name in (line.split(":", 2) for line in lines):
        group = PurePosixPath(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # Version 2 has one hierarchy, and version 1 one a controller.
                yield GROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield GROUPS / "memory" / folder / "memory.limit_in_bytes"


def release_freed() -> None:
    """Hand freed memory back to the system, between stages whose arrays differ in size.

    glibc keeps freed blocks of up to 32 MB for reuse, so the next stage would add to them.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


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
