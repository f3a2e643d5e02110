"""Tables with a row for each utterance or hypothesis, in TSV, CSV or JSON."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from jlrlm.formats import tables
from jlrlm.formats.files import PathLike, display_name, plain_suffix
from jlrlm.formats.lines import read_lines

JSON = re.compile(r'(\[\s*)?\{\s*"')


def peek(path: PathLike, encoding: str | None) -> tuple[str, Iterator[str]]:
    """How a file opens, past blank lines and comments; and all of its lines."""
    lines = read_lines(path, encoding)
    top = list(islice(lines, tables.HEADER_WITHIN))
    while top and not _says_something(top[-1]) and (more := next(lines, None)) is not None:
        top.append(more)
    return "\n".join(filter(_says_something, map(str.strip, top))), chain(top, lines)


def _says_something(line: str) -> bool:
    return line.strip() == "#!MLF!#" or line.strip()[:1] not in ("", "#")


def read_rows(
    opening: str, lines: Iterator[str], path: PathLike, required: Sequence[str]
) -> Iterator[tuple[str, dict[str, str]]]:
    """Each row's place, and as text its `required` cells and any `rank`."""
    name = display_name(path)
    if JSON.match(opening):
        rows = tables.read_json_lines(lines, name)
    else:
        kind = "csv" if plain_suffix(path) == ".csv" else "tsv"
        rows = tables.read_delimited(lines, name, kind, required)
    for line, row in rows:
        place, cells = f"{name}, line {line}", {}
        for wanted in (*required, "rank"):
            if (column := tables.match_column(wanted, row)) is not None:
                cells[wanted] = _as_text(row[column])
            elif wanted in required:
                raise tables.missing_column(place, wanted, row)
        yield place, cells


def _as_text(cell: Any) -> str:
    """A JSON value as a table would hold it. Half of a surrogate pair could not be written."""
    parts = cell if isinstance(cell, list) else [] if cell is None else [cell]
    return " ".join(map(str, parts)).strip().encode(errors="backslashreplace").decode()
