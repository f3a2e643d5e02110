"""The cells of a line, and the one search for the line that names a table's columns."""

import importlib.util
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from jlrlm.text.lines import LONGEST_LINE

SPACES = " "  # As a delimiter: any run of spaces and tabs.
DELIMITERS = "\t,;|"
_NAMES = {"\t": "tabs", SPACES: "spaces", ",": "commas", ";": "semicolons", "|": "bars"}
_SPREADSHEET_QUOTED = re.compile(r'"[^"]*+(?:""[^"]*+)++"')
_FORMULA = re.compile(r"['\s]*+[=+\-@]")  # After any apostrophes that guard it already.
_NEGATIVE = re.compile(r"-(\d+(\.\d+)?(e[-+]\d+)?|inf)")  # A number is no formula.

# Our own instance of the csv module's parser, since its limit on a cell is module-wide.
_spec: Any = importlib.util.find_spec("_csv")
csv: Any = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(csv)
csv.field_size_limit(LONGEST_LINE)


class Dialect(NamedTuple):
    """Without `quoted`, a quote is a character, unless a spreadsheet has doubled it."""

    delimiter: str
    quoted: bool = False

    @property
    def name(self) -> str:
        return _NAMES[self.delimiter]

    def reader(self, lines: Iterable[str], *, strict: bool = True) -> Any:
        """A `csv.reader`, in which a quoted cell may span lines."""
        ended = (f"{line.rstrip(' ')}\n" for line in lines)
        return csv.reader(ended, delimiter=self.delimiter, skipinitialspace=True, strict=strict)

    def split(self, line: str) -> list[str]:
        """Every cell of one line. A quote that the line does not close is a character."""
        if self.delimiter == SPACES:
            return re.findall(r"[^ \t]+", line)
        if '"' not in line:
            return line.split(self.delimiter)
        if self.quoted and not (cells := next(self.reader([line], strict=False)))[-1].count("\n"):
            return cells
        return [
            cell[1:-1].replace('""', '"') if _SPREADSHEET_QUOTED.fullmatch(cell) else cell
            for cell in line.split(self.delimiter)
        ]

    def cells(self, line: str) -> list[str]:
        """As `split`, without padding, and without the empty cells at the end.

        >>> Dialect(",", quoted=True).cells('1, ",", PUNCT,,')
        ['1', ',', 'PUNCT']
        """
        # A lone ideographic or no-break space is a token in text that is tagged by the character.
        cells = [cell.strip() or cell.strip(" \t") for cell in self.split(line)]
        while cells and not cells[-1].strip():
            cells.pop()
        return cells

    def replaced(self, line: str, column: int, text: str) -> str:
        """The line with `text` in a column, which is added if the line is too short.

        >>> Dialect(SPACES).replaced(" dog   _   O", 1, "NOUN")
        ' dog   NOUN   O'
        """
        spans = self._spans(line)
        is_new = column >= len(spans)
        start, stop = spans[-1 if is_new else column]
        if self.quoted and (self.delimiter in text or '"' in text or line.startswith('"', start)):
            text = '"{}"'.format(text.replace('"', '""'))
        if is_new:
            gap = "\t" if self.delimiter == SPACES and len(spans) == 1 else self.delimiter
            return line[:stop] + gap * (column + 1 - len(spans)) + text + line[stop:]
        return line[:start] + text + line[stop:]

    def _spans(self, line: str) -> list[tuple[int, int]]:
        """Where each cell lies, without its padding. The csv module does not tell."""
        if self.delimiter == SPACES:
            return [match.span() for match in re.finditer(r"[^ \t]+", line)]
        mark = re.escape(self.delimiter)
        quoted = r'(?:"(?:[^"]|"")*+")?' * self.quoted
        cells = re.finditer(rf"(?:^|(?<={mark})) *({quoted}[^{mark}]*)(?:{mark}|$)", line)
        return [(cell.start(1), cell.start(1) + len(cell[1].rstrip(" "))) for cell in cells]


def guarded(cell: str) -> str:
    """A cell that a spreadsheet will not take for a formula. `unguarded` gives it back.

    >>> [guarded(cell) for cell in ("=1+1", "'=1+1", "'tis", "-1.5")]
    ["'=1+1", "''=1+1", "'tis", '-1.5']
    """
    return f"'{cell}" if _needs_guard(cell) else cell


def unguarded(cell: str) -> str:
    padding, apostrophe, rest = cell.partition("'")
    return padding + rest if apostrophe and not padding.strip() and _needs_guard(rest) else cell


def _needs_guard(cell: str) -> bool:
    is_formula = _FORMULA.match(unicodedata.normalize("NFKC", cell))  # Full-width signs count.
    return bool(is_formula) and not _NEGATIVE.fullmatch(cell)


def tsv_cell(cell: str) -> str:
    """A cell without tabs or line ends, as spreadsheets, `csv` and `tsv_cells` all read it."""
    return '"{}"'.format(cell.replace('"', '""')) if cell.startswith('"') else guarded(cell)


def tsv_cells(line: str) -> list[str]:
    return list(map(unguarded, Dialect("\t").split(line)))


def match_column(wanted: str, columns: Iterable[str]) -> str | None:
    """The column of that name; failing that, one that differs only in case and spacing."""
    columns = list(columns)
    if wanted in columns:
        return wanted
    folded = wanted.strip().casefold()
    return next((column for column in columns if column.strip().casefold() == folded), None)


@dataclass(frozen=True)
class Header:
    """One of a file's `top` lines, taken for its header under one dialect. Lines count from 1."""

    top: Sequence[str]
    line: int
    dialect: Dialect
    columns: list[str]

    def matches(self, required: Sequence[str]) -> int:
        return sum(match_column(wanted, self.columns) is not None for wanted in required)

    def names(self, required: Sequence[str]) -> bool:
        """Whether it is the header of these columns. Below a title, the rows must be as wide."""
        if self.matches(required) < len(required) or not self.follows_titles:
            return False
        at = self.columns.index(match_column(required[0], self.columns) or "")
        rows = [row for row in self.below if [cell.strip() for cell in row] != self.columns]
        recurs = sum(row[at : at + 1] == [self.columns[at]] for row in rows)
        if recurs > max(len(rows) / 2, 1):  # It is a row of data, and "text" is a common value.
            return False
        is_first = not self._above or (len(self.columns) == 1 and self._is_set_off)
        return is_first or 2 * sum(len(row) >= len(self.columns) > 1 for row in rows) > len(rows)

    @cached_property
    def below(self) -> list[list[str]]:
        """The first rows that are not empty."""
        rest = self.top[self.line :]
        dialect = self.dialect
        rows = dialect.reader(rest, strict=False) if dialect.quoted else map(dialect.split, rest)
        return [row for row in rows if "".join(row).strip()]

    @property
    def is_prose(self) -> bool:
        return self._is_prose(self.top[self.line - 1])

    @property
    def follows_titles(self) -> bool:
        """A title is one cell, or prose. If a blank line sets it off, it may be a few cells."""
        width = self._width(self.top[self.line - 1])
        return all(
            self._width(title) == 1
            or (self._is_prose(title) and not self.is_prose)
            or (self._is_set_off and (self._width(title) < width or re.search(r"\d\d", title)))
            for title in self._above
        )

    @property
    def _above(self) -> list[str]:
        lines = self.top[: self.line - 1]
        return [text for text in lines if self._width(text) and not text.startswith(("# ", "sep="))]

    @property
    def _is_set_off(self) -> bool:
        return not self._width(self.top[self.line - 2])

    def _width(self, text: str) -> int:
        return len(self.dialect._replace(quoted=True).cells(text))

    def _is_prose(self, text: str) -> bool:
        """Whether a space follows each of its commas, or whatever else the delimiter is."""
        return self.dialect.delimiter != "\t" and not re.search(
            f"[{self.dialect.delimiter}][^ ]", text
        )


def possible_headers(top: Sequence[str], kind: str) -> Iterator[Header]:
    """Each line that is not blank under each delimiter, starting with that of "tsv" or "csv"."""
    for delimiter in sorted(DELIMITERS, key=("\t" if kind == "tsv" else ",").__ne__):
        for line, text in enumerate(top, 1):
            columns = [cell.strip() for cell in Dialect(delimiter, quoted=True).split(text)]
            # TSV has no quoting, unless a program has quoted the header too.
            is_quoted = all(cell.startswith('"') for cell in text.split(delimiter))
            dialect = Dialect(delimiter, is_quoted or (kind, delimiter) != ("tsv", "\t"))
            if any(columns):
                yield Header(top, line, dialect, columns)


def find_header(top: Sequence[str], kind: str, required: Sequence[str]) -> Header | None:
    """The line that names the required columns, if there is one."""
    # A title may be just a column's name, and prose may hold one between commas.
    return min(
        (header for header in possible_headers(top, kind) if header.names(required)),
        key=lambda header: 1 if len(header.columns) == 1 else 2 * header.is_prose,
        default=None,
    )
