"""Rows from TSV, CSV and JSON Lines, as programs and spreadsheets really save them."""

import csv
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from jlrlm.errors import InputError, notice, suggest

Row = tuple[int, dict[str, Any]]  # A line number, and the cells by column.

HEADER_WITHIN = 30  # Lines of title and notes that may stand above a header.
DELIMITERS = {"tsv": "\t,;", "csv": ",;\t|"}  # The expected one first.
_SPREADSHEET_QUOTES = re.compile(r'"[^"]*(""[^"]*)+"')
_LONGEST_CELL = 2**31 - 1


class _Header(NamedTuple):
    line: int
    delimiter: str
    quoted: bool
    columns: list[str]


def match_column(wanted: str, columns: Iterable[str]) -> str | None:
    """The column of that name; failing that, one that differs only in case and spacing."""
    columns = list(columns)
    if wanted in columns:
        return wanted
    folded = wanted.strip().casefold()
    return next((column for column in columns if column.strip().casefold() == folded), None)


def missing_column(place: str, wanted: str, columns: Iterable[str]) -> InputError:
    shown = [column if len(column) <= 30 else f"{column[:27]}..." for column in columns]
    return InputError(
        f"{place}: there is no column {wanted!r}. {suggest(wanted, shown[:20])} "
        f"Rename a column or, where the command has it, give --text-column."
    )


def read_delimited(
    lines: Iterator[str], name: str, kind: str, required: Sequence[str]
) -> Iterator[Row]:
    """The rows below the header that holds the `required` columns. Every cell is a string.

    TSV has no quoting, but for two marks that only a program leaves: a quoted header, and a quoted
    cell whose inner quotes are all doubled. Empty rows are skipped, and so is a repeat of the
    header, which joining files leaves behind.
    """
    top = list(islice(lines, HEADER_WITHIN))
    if not any(line.strip() for line in top):
        return
    header = _find_header(top, name, kind, required)
    columns, width = header.columns, len(header.columns)
    has_noticed = False
    if twice := [column for column, count in Counter(filter(None, columns)).items() if count > 1]:
        notice(f"{name} has two columns called {twice[0]!r}; only the last is read.")
    for line, cells in _split_rows(chain(top[header.line :], lines), header, name):
        if width == 1:  # A lone column is often saved with its commas unquoted.
            cells = [header.delimiter.join(cells)]
        stripped = [cell.strip() for cell in cells]
        if any(stripped[width:]):
            raise InputError(
                f"{name}, line {line}: {len(cells)} cells, but the header has {width}. "
                f"{'Quote or remove' if header.quoted else 'Remove'} the {header.delimiter!r} "
                f"inside the cell that holds one."
            )
        if any(stripped) and (width == 1 or stripped != columns):
            if len(cells) < width and not has_noticed:
                has_noticed = True
                notice(
                    f"{name}, line {line}: fewer cells than the header, so the last are taken as "
                    f"empty. If a cell holds a line break, save the table as CSV."
                )
            cells += [""] * (width - len(cells))
            yield line, {column: cells[at] for at, column in enumerate(columns) if column}


def _find_header(top: list[str], name: str, kind: str, required: Sequence[str]) -> _Header:
    candidates = []
    for line, text in enumerate(top, 1):
        for delimiter in DELIMITERS[kind]:
            is_tsv = kind == "tsv" and delimiter == "\t"
            quoted = not is_tsv or all(re.fullmatch('".*"', c) for c in text.split(delimiter))
            cells = next(_reader([text], delimiter, strict=False)) if quoted else text.split("\t")
            candidates.append(_Header(line, delimiter, quoted, [cell.strip() for cell in cells]))
    # A title may be just a column's name, and a row of data may hold one; a header has no number.
    named = [h for h in candidates if h.line == 1 or not any(map(str.isdecimal, h.columns[:1]))]
    for header in sorted(named, key=lambda header: sum(map(bool, header.columns)) < 2):
        if all(match_column(wanted, header.columns) for wanted in required):
            for wanted in required:
                if header.columns.count(wanted) > 1:
                    raise InputError(
                        f"{name}, line {header.line}: two columns are called {wanted!r}. "
                        f"Rename one of them."
                    )
            return header
    # Which line was meant as the header? The first with some of the columns, or with several.
    header = max(
        named,
        key=lambda header: (
            sum(match_column(wanted, header.columns) is not None for wanted in required),
            min(sum(map(bool, header.columns)), 2),
        ),
    )
    wanted = next(wanted for wanted in required if not match_column(wanted, header.columns))
    raise missing_column(f"{name}, line {header.line}", wanted, filter(None, header.columns))


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    ended = (f"{line.rstrip(' ')}\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _split_rows(
    lines: Iterable[str], header: _Header, name: str
) -> Iterator[tuple[int, list[str]]]:
    line = header.line + 1
    if not header.quoted:
        yield from enumerate(map(_split_tabs, lines), line)
        return
    reader = _reader(lines, header.delimiter, strict=True)
    try:
        for cells in reader:
            yield line, cells
            line = header.line + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name}, line {line}: a quoted cell is not closed where it should be. "
            f'Inside a quoted cell, write each " twice.'
        ) from None


def _split_tabs(text: str) -> list[str]:
    cells = text.split("\t")
    if '""' not in text:
        return cells
    return [c[1:-1].replace('""', '"') if _SPREADSHEET_QUOTES.fullmatch(c) else c for c in cells]


def read_json_lines(lines: Iterator[str], name: str) -> Iterator[Row]:
    """The objects of a JSON Lines file, or of a file that holds one JSON array."""
    numbered = ((line, text) for line, text in enumerate(lines, 1) if text.strip())
    for count, (line, text) in enumerate(numbered):
        if count == 0 and text.lstrip().startswith("["):
            rows = _parse_json("\n".join([text, *lines]), name, line)
        else:
            rows = [_parse_json(text, name, line)]
        for row in rows:
            if not isinstance(row, dict):
                raise InputError(
                    f'{name}, line {line}: expected an object such as {{"text": "a sentence"}}.'
                )
            yield line, row


def _parse_json(text: str, name: str, line: int) -> Any:
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        line += getattr(error, "lineno", 1) - 1
        raise InputError(
            f"{name}, line {line}: this is not JSON ({getattr(error, 'msg', error)}). "
            f"Put one whole object on each line, or read plain lines with --format text."
        ) from None
