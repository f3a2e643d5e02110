"""Splitting a line into cells, and changing one cell while every other character stays."""

import importlib.util
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from jlrlm.formats.lines import LONGEST_LINE

SPACES = " "  # As a delimiter: any run of spaces and tabs.
DELIMITERS = "\t,;|"
_NAMES = {"\t": "tabs", SPACES: "spaces", ",": "commas", ";": "semicolons", "|": "bars"}
_SPREADSHEET_QUOTED = re.compile(r'"[^"]*+(?:""[^"]*+)++"')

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
        mark, quoted = re.escape(self.delimiter), r'(?:"(?:[^"]|"")*+")?' * self.quoted
        cells = re.finditer(rf"(?:^|(?<={mark})) *({quoted}[^{mark}]*)(?:{mark}|$)", line)
        return [(cell.start(1), cell.start(1) + len(cell[1].rstrip(" "))) for cell in cells]
