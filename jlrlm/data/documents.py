"""Where one document of a text ends and the next begins."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from jlrlm.errors import InputError, suggest
from jlrlm.formats.records import Record
from jlrlm.formats.tables import cell, match_column
from jlrlm.text.corpus import Corpus
from jlrlm.text.documents import Document, extended
from jlrlm.text.tokenizer import Tokenizer

RULES = FILES, PARAGRAPHS, LINES = "files", "paragraphs", "lines"


@dataclass
class Documents:
    """Numbers the documents of one text as its records go by. Every file starts a new one.

    Attributes:
        rule: One of `RULES`, or a column. A row starts a document if its cell in that column is
            neither empty nor the same as the last one.
    """

    rule: str = FILES
    _number: int = field(default=0, init=False)
    _last: Record | None = field(default=None, init=False)
    _name: str = field(default="", init=False)
    _earlier: Document = field(default=(), init=False)

    def marked(
        self, corpus: Corpus, records: Sequence[Record], sentences: Sequence[Sequence[str]]
    ) -> Corpus:
        """The next chunk's corpus, with its documents and what came before of the first."""
        before = self._number
        numbers = np.array(list(map(self._next, records, map(bool, sentences))))
        earlier = self._earlier if numbers[0] == before else ()
        last = compress(sentences, numbers == self._number)
        self._earlier = extended(self._earlier if self._number == before else (), last)
        return replace(corpus, documents=numbers, earlier=earlier)

    def noting(
        self, records: Iterable[Record], tokenizer: Tokenizer, numbers: list[int]
    ) -> Iterator[Record]:
        """The records that hold a token. Each one's document is added to `numbers`."""
        for record in records:
            if tokenizer.split(record.text):
                numbers.append(self._next(record, has_text=True))
                yield record

    def _next(self, record: Record, has_text: bool) -> int:
        if has_text:
            self._number += self._is_first(record)
            self._last = record
        return self._number

    def _is_first(self, record: Record) -> bool:
        last = self._last
        if last is None or record.source != last.source or record.line < last.line:
            self._check_column(record)
            last, self._name = None, ""
        if self.rule not in RULES:
            name, value = self._name, cell(record.row, self.rule)
            self._name = name if value is None else str(value).strip() or name
            return last is None or self._name != name
        if last is None or self.rule == LINES:
            return True
        return self.rule == PARAGRAPHS and record.line > last.line + 1

    def _check_column(self, record: Record) -> None:
        columns = list(map(str, record.row or ()))
        if self.rule not in RULES and not match_column(self.rule, columns):
            raise InputError(
                f"{record.place}: there is no column {self.rule!r} to mark documents. "
                f"{suggest(self.rule, [*RULES, *columns])}"
            )
