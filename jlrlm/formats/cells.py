"""Reading the cells of one line, and changing one of them while every other character stays."""

import re
from typing import NamedTuple

SPACES = " "  # As a delimiter: any run of spaces and tabs.
_QUOTED = r'"(?:[^"]|"")*"'
_SPREADSHEET_QUOTED = re.compile(r'"[^"]*(""[^"]*)+"')
_NAMES = {"\t": "tabs", SPACES: "spaces", ",": "commas", ";": "semicolons", "|": "bars"}


class Dialect(NamedTuple):
    """Without `quoted`, a quote is a token like any other, unless a spreadsheet has doubled it."""

    delimiter: str
    quoted: bool = False

    @property
    def name(self) -> str:
        return _NAMES[self.delimiter]

    def cells(self, line: str) -> list[str]:
        """Without their padding and quotes, and without the empty ones at the end.

        >>> Dialect(",", quoted=True).cells('1, ",", PUNCT,,')
        ['1', ',', 'PUNCT']
        """
        if '"' in line or self.delimiter == SPACES:
            cells = [self._unquoted(line[start:stop]) for start, stop in self._spans(line)]
        else:
            cells = list(map(_unpadded, line.split(self.delimiter)))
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
        if self.delimiter == SPACES:
            return [match.span() for match in re.finditer(r"[^ \t]+", line)]
        mark = re.escape(self.delimiter)
        cell = f"{_QUOTED}|[^{mark}]*?" if self.quoted else f"[^{mark}]*?"
        pattern = rf"(?:^|(?<={mark})) *({cell}) *(?:{mark}|$)"
        return [match.span(1) for match in re.finditer(pattern, line)]

    def _unquoted(self, cell: str) -> str:
        is_quoted = re.fullmatch(_QUOTED if self.quoted else _SPREADSHEET_QUOTED, cell)
        return _unpadded(cell[1:-1].replace('""', '"') if is_quoted else cell)


def _unpadded(cell: str) -> str:
    """A lone ideographic or no-break space is a token in text that is tagged by the character."""
    return cell.strip() or cell.strip(" \t")
