"""From records to a `Corpus`, in one pass.

Records come in batches. Each batch is split into tokens once, and its factor values, weights and
documents are noted as it goes by. `read_corpus` keeps a whole text, to train or tune on. An
`Encoder` passes on one batch at a time, to be scored.
"""

import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import compress, groupby, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jlrlm.errors import InputError, suggest
from jlrlm.text.cells import match_column
from jlrlm.text.corpus import Collector, Corpus, Sentences
from jlrlm.text.documents import Document, extended
from jlrlm.text.factors import Columns, Labeller
from jlrlm.text.fields import Fields
from jlrlm.text.files import name_of
from jlrlm.text.records import Record
from jlrlm.text.spellings import invisible_in, notice_dropped
from jlrlm.text.tables import cell
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.unspelled import split_keeping_unspelled
from jlrlm.text.vocabulary import Vocabulary

BYTES_A_TOKEN = 12  # To hold a text and count it.
CHUNK_CHARACTERS = 1 << 18
LONGEST_TOKEN = 1_000
DOCUMENT_RULES = FILES, PARAGRAPHS, LINES = "files", "paragraphs", "lines"


def read_corpus(
    records: Iterable[Record],
    tokenizer: Tokenizer,
    columns: Columns | Labeller,
    documents: str | None = None,
    *,
    source: object,
    memory: float,
) -> Corpus:
    """All of a text, with every word in its vocabulary. Records without a token are left out.

    Args:
        columns: Takes factor values and weights from the rows.
        documents: The rule that marks documents, if a cache is to read the text.
        source: The text as the user gave it, to name in a message.
        memory: The bytes that the text may take.
    """
    collector = Collector()
    marker = None if documents is None else Documents(documents)
    numbers: list[int] = []
    dropped: dict[str, None] = {}
    for batch in _batches(records):
        if BYTES_A_TOKEN * collector.tokens > memory:
            raise InputError(
                f"{batch[0].place}: the {collector.tokens:,} tokens before this fill the memory "
                f"limit of {memory / 1e9:.2g} GB. Give less text, or set JLRLM_MEMORY_GB to "
                f"another limit."
            )
        has_text = collector.add(_split(batch, tokenizer))
        kept = list(compress(batch, has_text.tolist()))
        columns.add(kept)
        if tokenizer.visible_only:
            texts = (r.text if isinstance(r.text, str) else " ".join(r.text) for r in batch)
            dropped |= dict.fromkeys(invisible_in(" ".join(texts)))
        if marker:
            numbers += map(marker.number, kept)
    if not collector.tokens:
        raise no_text(source)
    corpus = replace(collector.corpus(), documents=np.array(numbers) if marker else None)
    notice_dropped(dropped)
    return columns.attach(corpus).by_document()


class Chunk(NamedTuple):
    """A batch of records at each stage of its way."""

    records: list[Record]
    sentences: list[list[str]]
    corpus: Corpus


@dataclass(frozen=True)
class Encoder:
    """Reads text as a trained model does.

    Attributes:
        documents: The rule for its cache, if it has one.
        keeps_unspelled: Whether a word that its alphabet cannot spell stays an unknown word of
            its own, to be paid for, instead of becoming `<unk>` or nothing.
    """

    tokenizer: Tokenizer
    vocabulary: Vocabulary
    labeller: Labeller
    documents: str | None = None
    keeps_unspelled: bool = False

    def chunks(self, records: Iterable[Record], *, blanks: bool) -> Iterator[Chunk]:
        """The text in pieces of bounded size, with or without the records that hold no token."""
        marker = None if self.documents is None else Documents(self.documents)
        split = split_keeping_unspelled if self.keeps_unspelled else Tokenizer.split
        for batch in _batches(records):
            sentences = [split(self.tokenizer, record.text) for record in batch]
            if not blanks:
                batch = list(compress(batch, sentences))
                sentences = list(filter(None, sentences))
            if not batch:
                continue
            for part, numbers in (
                marker.parts(batch, sentences) if marker else [(slice(None), None)]
            ):
                corpus = Corpus.encode(sentences[part], self.vocabulary)
                if marker and numbers is not None:
                    corpus = marker.marked(corpus, numbers, sentences[part])
                self.labeller.add(batch[part])
                yield Chunk(batch[part], sentences[part], self.labeller.attach(corpus))


class Documents:
    """Numbers the documents of one text as its records go by. Every file starts a new one.

    The rule is one of `DOCUMENT_RULES`, or a column. A file's rows with the same cell in that
    column are one document, wherever they stand. A row with an empty cell goes with the one above.
    """

    def __init__(self, rule: str) -> None:
        self._rule = rule
        self._count = 0
        self._number = 0  # Of the last record.
        self._last: Record | None = None
        self._named: dict[str, int] = {}  # The documents of this file, by their cell.
        self._earlier: dict[int, Document] = {}  # The ends of those that may go on.

    def number(self, record: Record) -> int:
        """The document of the next record that holds a token. They count from 1 as they appear."""
        last, self._last = self._last, record
        if last is None or record.source != last.source or record.line < last.line:
            self._check_column(record)
            self._named = {}
            is_first = True
        else:
            is_gap = record.line > last.line + 1
            is_first = self._rule == LINES or (self._rule == PARAGRAPHS and is_gap)
        name = "" if self._rule in DOCUMENT_RULES else self._name_in(record)
        if name in self._named:
            self._number = self._named[name]
        elif name or is_first:
            self._number = self._count = self._count + 1
            self._named |= {name: self._number} if name else {}
        return self._number

    def parts(
        self, records: list[Record], sentences: Sentences
    ) -> Iterator[tuple[slice, Int[np.ndarray, " _"]]]:
        """A batch, cut wherever an earlier document resumes, with each part's documents."""
        newest = self._count
        pairs = zip(records, sentences, strict=True)
        numbers = np.array([self.number(r) if tokens else self._number for r, tokens in pairs])
        highest = np.maximum.accumulate(numbers.clip(min=newest))
        resumes = (numbers[1:] != numbers[:-1]) & (numbers[1:] <= highest[:-1])
        for start, stop in pairwise([0, *(np.flatnonzero(resumes) + 1).tolist(), len(numbers)]):
            yield slice(start, stop), numbers[start:stop]
        if not self._named:
            self._earlier = {self._number: self._earlier.get(self._number, ())}

    def marked(
        self, corpus: Corpus, numbers: Int[np.ndarray, " sentences"], sentences: Sentences
    ) -> Corpus:
        """A part's corpus, with its documents and the earlier tokens of the first."""
        earlier = self._earlier.get(int(numbers[0]), ())
        for number, rows in groupby(range(len(numbers)), numbers.tolist().__getitem__):
            if self._rule not in DOCUMENT_RULES or number == self._number:
                shared = (list(map(sys.intern, map(str, sentences[row]))) for row in rows)
                self._earlier[number] = extended(self._earlier.get(number, ()), shared)
        return replace(corpus, documents=numbers, earlier=earlier)

    def _name_in(self, record: Record) -> str:
        name = cell(record.row, self._rule)
        return "" if name is None else str(name).strip()

    def _check_column(self, record: Record) -> None:
        columns = list(map(str, record.row or ()))
        if self._rule not in DOCUMENT_RULES and not match_column(self._rule, columns):
            raise InputError(
                f"{record.place}: there is no column {self._rule!r} to mark documents. "
                f"{suggest(self._rule, [*DOCUMENT_RULES, *columns])}"
            )


def no_text(text: object) -> InputError:
    return InputError(f"{name_of(text)} holds no text. Give at least one line with a word on it.")


def _batches(records: Iterable[Record]) -> Iterator[list[Record]]:
    batch, size = [], 0
    for record in records:
        batch.append(record)
        size += len(record.text) + 4
        if size >= CHUNK_CHARACTERS or record.is_last_ready:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _split(batch: list[Record], tokenizer: Tokenizer) -> Fields | list[list[str]]:
    fields = tokenizer.split_many([record.text for record in batch])
    if fields is not None and fields.sizes.max() <= LONGEST_TOKEN:
        return fields
    sentences = [tokenizer.split(record.text) for record in batch]
    for record, tokens in zip(batch, sentences, strict=True):
        if (length := max(map(len, tokens), default=0)) > LONGEST_TOKEN:
            raise InputError(
                f"{record.place}: a token of {length:,} characters; the limit is "
                f"{LONGEST_TOKEN:,}. Remove it or, for text without spaces, use --tokens chars."
            )
    return sentences
