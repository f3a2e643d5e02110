"""Rows from TSV, CSV and JSON Lines, as programs and spreadsheets really save them."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

from jlrlm.errors import InputError, notice, suggest
from jlrlm.formats import bad_rows
from jlrlm.formats.cells import DELIMITERS, Dialect, csv
from jlrlm.formats.lines import Lines

Row = tuple[int, dict[str, Any]]  # A line number, and the cells by column.

SUFFIXES = {".tsv": "tsv", ".tab": "tsv", ".csv": "csv"} | dict.fromkeys(
    (".jsonl", ".ndjson", ".json"), "jsonl"
)
_JSON_OBJECT = re.compile(r'\s*+(\[\s*+)?\{\s*+"[^"\n]*"\s*:')


class _Header(NamedTuple):
    """A line that could be the header, if cells are split in this dialect."""

    line: int
    dialect: Dialect
    columns: list[str]
    is_prose: bool  # Whether a space follows each of its commas.
    is_first: bool  # Whether only blank lines and comments are above it.
    below: list[list[str]]  # The first rows.

    def matches(self, required: Sequence[str]) -> int:
        return sum(match_column(wanted, self.columns) is not None for wanted in required)


def match_column(wanted: str, columns: Iterable[str]) -> str | None:
    """The column of that name; failing that, one that differs only in case and spacing."""
    columns = list(columns)
    if wanted in columns:
        return wanted
    folded = wanted.strip().casefold()
    return next((column for column in columns if column.strip().casefold() == folded), None)


def cell(row: Mapping[str, Any] | None, column: str) -> Any:
    """The cell in a column, which is found as by `match_column`; None if there is none."""
    if not row or column in row:
        return row[column] if row else None
    return row.get(match_column(column, map(str, row)) or column)


def missing_column(place: str, wanted: str, columns: Iterable[str]) -> InputError:
    shown = [column if len(column) <= 30 else f"{column[:27]}..." for column in columns]
    return InputError(
        f"{place}: there is no column {wanted!r}. {suggest(wanted, shown[:20])} "
        f"Rename a column or, where the command has it, give --text-column."
    )


def table_format(lines: Lines, required: Sequence[str]) -> str | None:
    """Whether a file is "tsv", "csv", "jsonl" or no table: by its name, or else its first lines."""
    if lines.suffix in SUFFIXES:
        return SUFFIXES[lines.suffix]
    if _JSON_OBJECT.match("\n".join(lines.top)):
        return "jsonl"
    header = _best(_candidates(lines.top, "tsv"), required)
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


def read_rows(lines: Lines, kind: str, required: Sequence[str]) -> Iterator[Row]:
    """The rows of a table in one of `table_format`'s formats. Each has the required columns."""
    if kind != "jsonl":
        yield from _read_delimited(lines, kind, required)
        return
    for line, row in _read_json_lines(iter(lines), lines.name):
        if (wanted := next((c for c in required if not match_column(c, row)), None)) is None:
            yield line, row
        elif bad_rows.are_skipped():
            bad_rows.reject(lines.name, line, f"there is no column {wanted!r}", "Add it")
        else:
            raise missing_column(f"{lines.name}, line {line}", wanted, row)


def _read_delimited(lines: Lines, kind: str, required: Sequence[str]) -> Iterator[Row]:
    """The rows below the header. Every cell is a string.

    Empty rows are skipped, and so is a repeat of the header, which joining files leaves behind.
    """
    name, top = lines.name, lines.top
    if not any(line.strip() for line in top):
        return
    header = _find_header(top, name, kind, required)
    columns, width = header.columns, len(header.columns)
    # Where the last column may be empty, a stray delimiter pushes only an empty cell off the end.
    may_trail = not any(len(row) == width and not row[-1].strip() for row in header.below)
    has_noticed = False
    for line, cells in _split_rows(islice(lines, header.line, None), header, name):
        stripped = [cell.strip() for cell in cells]
        if not any(stripped) or (width > 1 and stripped == columns):
            continue
        is_long = len(cells) > width and (any(stripped[width:]) or (stripped[-2] and not may_trail))
        is_short = len(cells) < width and any(columns[len(cells) :])
        if is_long or (is_short and bad_rows.are_skipped()):
            verb = "Quote or remove" if header.dialect.quoted else "Remove"
            cure = f"{verb} the {header.dialect.delimiter!r} inside the cell that holds one"
            bad_rows.reject(name, line, f"{len(cells)} cells, but the header has {width}", cure)
            continue
        if is_short and not has_noticed:
            has_noticed = True
            notice(
                f"{name}, line {line}: fewer cells than the header, so the last are taken as "
                f"empty. To leave such rows out, give --skip-bad-rows."
            )
        cells += [""] * (width - len(cells))
        yield line, {column: cells[at] for at, column in enumerate(columns) if column}


def _candidates(top: list[str], kind: str) -> Iterator[_Header]:
    """Each line that has only titles above it, under each delimiter, the expected one first."""
    for delimiter in sorted(DELIMITERS, key=("\t" if kind == "tsv" else ",").__ne__):
        rows = [Dialect(delimiter, quoted=True).split(text) for text in top]
        widths = [len(Dialect(delimiter, quoted=True).cells(text)) for text in top]
        is_prose = [delimiter != "\t" and not re.search(f"[{delimiter}][^ ]", t) for t in top]
        above: list[int] = []
        for at in filter(widths.__getitem__, range(len(top))):
            # A title is one cell or prose. If a blank line sets it off, it may be a few cells.
            if all(
                widths[x] == 1
                or (is_prose[x] and not is_prose[at])
                or (not widths[at - 1] and (widths[x] < widths[at] or re.search(r"\d\d", top[x])))
                for x in above
            ):
                # TSV has no quoting, unless a program has quoted the header too.
                cells = top[at].split(delimiter)
                quoted = (kind, delimiter) != ("tsv", "\t") or all(c[:1] == '"' for c in cells)
                dialect, columns = Dialect(delimiter, quoted), [cell.strip() for cell in rows[at]]
                rest = top[at + 1 :]
                below = dialect.reader(rest, strict=False) if quoted else map(dialect.split, rest)
                filled = [row for row in below if "".join(row).strip()]
                is_first = not above or (len(columns) == 1 and not widths[at - 1])
                yield _Header(at + 1, dialect, columns, is_prose[at], is_first, filled)
            if not top[at].startswith(("# ", "sep=")):
                above.append(at)


def _best(candidates: Iterable[_Header], required: Sequence[str]) -> _Header | None:
    """The header names the columns. Below a title, the rows must also be as wide as it is."""

    def is_header(header: _Header) -> bool:
        if header.matches(required) < len(required):
            return False
        at = header.columns.index(match_column(required[0], header.columns) or "")
        rows = [row for row in header.below if [cell.strip() for cell in row] != header.columns]
        recurs = sum(row[at : at + 1] == [header.columns[at]] for row in rows)
        if recurs > max(len(rows) / 2, 1):  # It is a row of data, and "text" is a common value.
            return False
        as_wide = sum(len(row) >= len(header.columns) > 1 for row in rows)
        return header.is_first or 2 * as_wide > len(rows)

    # A title may be just a column's name, and prose may hold one between commas.
    return min(
        filter(is_header, candidates),
        key=lambda header: 1 if len(header.columns) == 1 else 2 * header.is_prose,
        default=None,
    )


def _find_header(top: list[str], name: str, kind: str, required: Sequence[str]) -> _Header:
    candidates = list(_candidates(top, kind))
    if header := _best(candidates, required):
        counts = Counter(filter(None, header.columns))
        for column in (column for column, count in counts.items() if count > 1):
            fault = f"{name}, line {header.line}: two columns are called {column!r}"
            if match_column(column, required):
                raise InputError(f"{fault}. Rename one of them.")
            notice(f"{fault}; only the last is read.")
        return header
    # Which line was meant as the header? The first with some of the columns, or with several.
    meant = max(
        candidates,
        key=lambda h: (h.matches(required), min(sum(map(bool, h.columns)), 2), -h.line),
    )
    for wanted in required:
        if not match_column(wanted, meant.columns):
            raise missing_column(f"{name}, line {meant.line}", wanted, filter(None, meant.columns))
    raise InputError(
        f"{name}, line {meant.line} holds {required[0]!r}, but looks like a row and not a header. "
        f"Name the columns on the first line."
    )


def _split_rows(
    lines: Iterator[str], header: _Header, name: str
) -> Iterator[tuple[int, list[str]]]:
    line, dialect = header.line + 1, header.dialect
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
            bad_rows.reject(name, line, fault, 'Inside a quoted cell, write each " twice')
            yield from enumerate(map(dialect.split, taken[1:]), line + 1)
        line += len(taken)
        taken.clear()


def _read_json_lines(lines: Iterator[str], name: str) -> Iterator[Row]:
    """The objects of a JSON Lines file, or of a file that holds one JSON array."""
    numbered = ((line, text) for line, text in enumerate(lines, 1) if text.strip())
    for count, (line, text) in enumerate(numbered):
        is_array = count == 0 and text.lstrip().startswith("[")
        try:
            value = json.loads("\n".join([text, *lines]) if is_array else text, strict=False)
        except (ValueError, RecursionError) as error:
            fault = f"this is not JSON ({getattr(error, 'msg', error)})"
            cure = "Put one whole object on each line, read plain lines with --format text"
            bad_rows.reject(name, line + getattr(error, "lineno", 1) - 1, fault, cure)
            continue
        for row in value if is_array else [value]:
            if isinstance(row, dict):
                yield line, row
            else:
                bad_rows.reject(name, line, "expected an object", 'Write it as {"text": "a cat"}')
