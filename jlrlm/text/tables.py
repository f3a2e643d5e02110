"""Rows from TSV, CSV and JSON Lines, as programs and spreadsheets really save them."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain, count, islice
from typing import Any

from jlrlm.errors import InputError, notice, suggest
from jlrlm.text.cells import Header, csv, find_header, match_column, possible_headers, unguarded
from jlrlm.text.lines import Lines

Row = tuple[int, dict[str, Any]]  # A line number, and the cells by column.

SUFFIXES = {".tsv": "tsv", ".tab": "tsv", ".csv": "csv"} | dict.fromkeys(
    (".jsonl", ".ndjson", ".json"), "jsonl"
)
_JSON_OBJECT = re.compile(r'\s*+(\[\s*+)?\{\s*+"[^"\n]*"\s*:')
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


def reject_row(name: str, line: int, fault: str, cure: str) -> None:
    """Refuse a row. If this returns, the caller is to skip it."""
    if (skipped := _skipped.get()) is None:
        raise InputError(f"{name}, line {line}: {fault}. {cure}, or give --skip-bad-rows.")
    if name not in skipped:
        notice(f"{name}, line {line}: {fault}. Skipping such rows.")
    skipped.setdefault(name, set()).add(line)


class DoubtfulRow(dict[str, str]):
    """A row in which some cells are missing or doubled. `cell` refuses to give those.

    Attributes:
        refusals: The message for each such column.
    """

    refusals: dict[str, str]


def cell(row: Mapping[str, Any] | None, column: str) -> Any:
    """The cell in a column, which is found as by `match_column`; None if there is none."""
    if not row:
        return None
    if column not in row:
        column = match_column(column, map(str, row)) or column
    if isinstance(row, DoubtfulRow) and column in row.refusals:
        raise InputError(row.refusals[column])
    return row.get(column)


def missing_column(place: str, wanted: str, columns: Iterable[str]) -> InputError:
    names = [column if len(column) <= 30 else f"{column[:27]}..." for column in columns]
    return InputError(
        f"{place}: there is no column {wanted!r}. {suggest(wanted, names[:20])} "
        f"Rename a column or, where the command has it, give --text-column."
    )


def table_format(lines: Lines, required: Sequence[str]) -> str | None:
    """Whether a file is "tsv", "csv", "jsonl" or no table: by its name, or else its first lines."""
    if lines.suffix in SUFFIXES:
        return SUFFIXES[lines.suffix]
    if _JSON_OBJECT.match("\n".join(lines.top)):
        return "jsonl"
    header = find_header(lines.top, "tsv", required)
    if header is None or header.is_prose or len(header.columns) < 2:
        return None
    if header.below and not (with_cells := sum(len(row) > 1 for row in header.below)):
        return None
    kind = "tsv" if header.dialect.delimiter == "\t" else "csv"
    if header.below and 2 * with_cells <= len(header.below):
        raise InputError(
            f"{lines.name}, line {header.line} looks like a table's header, but most lines below "
            f"it are not rows. Give --format {kind} or --format text."
        )
    return kind


def has_columns(lines: Lines, required: Sequence[str]) -> bool:
    """Whether a header, or the first JSON objects, name all of these."""
    if _JSON_OBJECT.match(top := "\n".join(lines.top)):
        return all(re.search(rf'"{column}"\s*:', top, re.IGNORECASE) for column in required)
    return find_header(lines.top, "tsv", required) is not None


def read_rows(lines: Lines, kind: str, required: Sequence[str]) -> Iterator[Row]:
    """The rows of a table in one of `table_format`'s formats. Each has the required columns."""
    if kind != "jsonl":
        yield from _read_delimited(lines, kind, required)
        return
    for line, row in _read_json_lines(iter(lines), lines.name):
        if (wanted := next((c for c in required if not match_column(c, row)), None)) is None:
            yield line, row
        elif _skipped.get() is not None:
            reject_row(lines.name, line, f"there is no column {wanted!r}", "Add it")
        else:
            raise missing_column(f"{lines.name}, line {line}", wanted, row)


def _read_delimited(lines: Lines, kind: str, required: Sequence[str]) -> Iterator[Row]:
    """The rows below the header. Every cell is a string.

    Empty rows are skipped, and so is a repeat of the header, which joining files leaves behind.
    A cell that a short row lacks, or that differs from its namesake, is refused if it is read.
    """
    name = lines.name
    top = lines.top
    if not any(line.strip() for line in top):
        return
    header = _checked_header(top, name, kind, required)
    columns = header.columns
    width = len(header.columns)
    # Where the last column may be empty, a stray delimiter pushes only an empty cell off the end.
    may_trail = not any(len(row) == width and not row[-1].strip() for row in header.below)
    keys = _keys(columns)
    twins = [(key, column) for key, column in zip(keys, columns, strict=True) if key != column]
    for line, cells in _split_rows(islice(lines, header.line, None), header, name):
        stripped = [cell.strip() for cell in cells]
        if not any(stripped) or (width > 1 and stripped == columns):
            continue
        is_long = len(cells) > width and (any(stripped[width:]) or (stripped[-2] and not may_trail))
        is_short = len(cells) < width and any(columns[len(cells) :])
        if is_long or (is_short and _skipped.get() is not None):
            verb = "Quote or remove" if header.dialect.quoted else "Remove"
            cure = f"{verb} the {header.dialect.delimiter!r} inside the cell that holds one"
            reject_row(name, line, f"{len(cells)} cells, but the header has {width}", cure)
            continue
        refusals = {
            key: f"{name}, line {line}: the row ends before the column {key!r}. Add the missing "
            f"cells, even if they are empty, or give --skip-bad-rows."
            for key in keys[len(cells) :]
        }
        cells += [""] * (width - len(cells))
        row = {key: unguarded(cells[at]) for at, key in enumerate(keys) if key}
        for key, column in twins:
            if row[key] != row[column]:
                refusals[column] = _doubled(name, header, column)
        if refusals:
            row = DoubtfulRow(row)
            row.refusals = refusals
            for column in required:
                cell(row, column)
        yield line, row


def _keys(columns: list[str]) -> list[str]:
    """A name for each column. A repeated one gets a number, as in pandas.

    >>> _keys(["note", "text", "note", "", ""])
    ['note', 'text', 'note.1', '', '']
    """
    keys: dict[str, None] = {}
    for column in filter(None, columns):
        numbered = (key for n in count(1) if (key := f"{column}.{n}") not in columns)
        keys[next(key for key in chain([column], numbered) if key not in keys)] = None
    remaining = iter(keys)
    return [column and next(remaining) for column in columns]


def _doubled(name: str, header: Header, column: str) -> str:
    return f"{name}, line {header.line}: two columns are called {column!r}. Rename one of them."


def _checked_header(top: list[str], name: str, kind: str, required: Sequence[str]) -> Header:
    if header := find_header(top, kind, required):
        for column, uses in Counter(header.columns).items():
            if uses > 1 and match_column(column, required):
                raise InputError(_doubled(name, header, column))
        return header
    # Which line was meant as the header? The first with some of the columns, or with several.
    meant = max(
        (header for header in possible_headers(top, kind) if header.follows_titles),
        key=lambda h: (h.matches(required), min(sum(map(bool, h.columns)), 2), -h.line),
    )
    for wanted in required:
        if not match_column(wanted, meant.columns):
            raise missing_column(f"{name}, line {meant.line}", wanted, filter(None, meant.columns))
    raise InputError(
        f"{name}, line {meant.line} holds {required[0]!r}, but looks like a row and not a header. "
        f"Name the columns on the first line."
    )


def _split_rows(lines: Iterator[str], header: Header, name: str) -> Iterator[tuple[int, list[str]]]:
    line = header.line + 1
    dialect = header.dialect
    if len(header.columns) == 1:  # A lone column is often saved with its commas unquoted.
        dialect = dialect._replace(delimiter="\x1f")
    if not dialect.quoted:
        yield from enumerate(map(dialect.split, lines), line)
        return
    taken: list[str] = []  # The lines of the row that is being read.
    reader = dialect.reader(taken.append(text) or text for text in lines)  # type: ignore[func-returns-value]
    while True:
        try:
            if (cells := next(reader, None)) is None:
                return
            yield line, cells
        except csv.Error:
            fault = "a quoted cell is not closed where it should be"
            reject_row(name, line, fault, 'Inside a quoted cell, write each " twice')
            yield from enumerate(map(dialect.split, taken[1:]), line + 1)
        line += len(taken)
        taken.clear()


def _read_json_lines(lines: Iterator[str], name: str) -> Iterator[Row]:
    """The objects of a JSON Lines file, or of a file that holds one JSON array."""
    numbered = ((line, text) for line, text in enumerate(lines, 1) if text.strip())
    for position, (line, text) in enumerate(numbered):
        is_array = position == 0 and text.lstrip().startswith("[")
        try:
            value = json.loads("\n".join([text, *lines]) if is_array else text, strict=False)
        except (ValueError, RecursionError) as error:
            fault = f"this is not JSON ({getattr(error, 'msg', error)})"
            cure = "Put one whole object on each line, read plain lines with --format text"
            reject_row(name, line + getattr(error, "lineno", 1) - 1, fault, cure)
            continue
        for row in value if is_array else [value]:
            if isinstance(row, dict):
                yield line, row
            else:
                reject_row(name, line, "expected an object", 'Write it as {"text": "a cat"}')
