"""What files of hypotheses and of references share: how they open, and their rows as a table."""

from collections.abc import Iterator, Sequence
from typing import Any

from jlrlm.text import tables
from jlrlm.text.lines import Lines

MLF_HEADER = "#!MLF!#"


def opening_of(lines: Lines) -> str:
    """A file's first lines, without blank ones and comments."""
    stripped = map(str.strip, lines.top)
    return "\n".join(line for line in stripped if line[:1] not in ("", "#") or line == MLF_HEADER)


def text_rows(
    lines: Lines, kind: str, required: Sequence[str]
) -> Iterator[tuple[str, dict[str, str]]]:
    """Each row's place, and as text its `required` cells and any `rank`."""
    for line, row in tables.read_rows(lines, kind, required):
        cells = {column: _as_text(tables.cell(row, column)) for column in (*required, "rank")}
        yield f"{lines.name}, line {line}", cells


def _as_text(cell: Any) -> str:
    """A JSON value as a table would hold it. Half of a surrogate pair could not be written."""
    parts = cell if isinstance(cell, list) else [] if cell is None else [cell]
    return " ".join(map(str, parts)).strip().encode(errors="backslashreplace").decode()
