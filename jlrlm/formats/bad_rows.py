"""What happens to a malformed row of a table: it is refused or, on request, skipped and counted."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from jlrlm.errors import InputError, notice

_skipped: ContextVar[dict[str, set[int]] | None] = ContextVar("skipped", default=None)


@contextmanager
def skipping_bad_rows() -> Iterator[dict[str, set[int]]]:
    """Skip, instead of refusing, the malformed rows of every table that is read in this block.

    It gives the numbers of the skipped lines by file, and logs how many there were at its end.
    """
    token = _skipped.set(skipped := dict[str, set[int]]())
    try:
        yield skipped
    finally:
        _skipped.reset(token)
        for name, lines in skipped.items():
            notice(f"Skipped {len(lines):,} bad row{'s' * (len(lines) > 1)} of {name}.")


def are_skipped() -> bool:
    return _skipped.get() is not None


def reject(name: str, line: int, fault: str, cure: str) -> None:
    """Refuse a row. If this returns, the caller is to skip it."""
    if (skipped := _skipped.get()) is None:
        raise InputError(f"{name}, line {line}: {fault}. {cure}, or give --skip-bad-rows.")
    if name not in skipped:
        notice(f"{name}, line {line}: {fault}. Skipping such rows.")
    skipped.setdefault(name, set()).add(line)
