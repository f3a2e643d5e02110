"""From records to a `Corpus`, in one pass.

Records come in batches. Each batch is split into tokens once, and its factor values, weights and
documents are noted as it goes by. `read_corpus` keeps a whole text, to train or tune on. An
`Encoder` passes on one batch at a time, to be scored.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from jlrlm.errors import InputError, suggest
from jlrlm.text.cells import match_column
from jlrlm.text.corpus import Collector, Corpus, Sentences
from jlrlm.text.documents import Document, extended
from jlrlm.text.factors import Columns, Labeller
from jlrlm.text.fields import Fields
from jlrlm.text.files import name_of
from jlrlm.text.records import Record
from jlrlm.text.spellings import notice_spellings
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
        if marker:
            numbers += map(marker.number, kept)
    if not collector.tokens:
        raise no_text(source)
    corpus = replace(collector.corpus(), documents=np.array(numbers) if marker else None)
    notice_spellings(corpus.vocabulary, tokenizer)
    return columns.attach(corpus)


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
            if batch:
                corpus = Corpus.encode(sentences, self.vocabulary)
                corpus = marker.marked(corpus, batch, sentences) if marker else corpus
                self.labeller.add(batch)
                yield Chunk(batch, sentences, self.labeller.attach(corpus))


class Documents:
    """Numbers the documents of one text as its records go by. Every file starts a new one.

    The rule is one of `DOCUMENT_RULES`, or a column. A row starts a document if its cell in that
    column is neither empty nor the same as the last one.
    """

    def __init__(self, rule: str) -> None:
        self._rule = rule
        self._number = 0
        self._name = ""  # The last cell in the column.
        self._last: Record | None = None
        self._earlier: Document = ()

    def number(self, record: Record) -> int:
        """The document of the next record that holds a token. The first is 1."""
        self._number += self._is_first(record)
        self._last = record
        return self._number

    def marked(self, corpus: Corpus, records: list[Record], sentences: Sentences) -> Corpus:
        """The next chunk's corpus, with its documents and the earlier tokens of the first."""
        before = self._number
        pairs = zip(records, sentences, strict=True)
        numbers = np.array([self.number(r) if tokens else self._number for r, tokens in pairs])
        earlier = self._earlier if numbers[0] == before else ()
        newest = compress(sentences, numbers == self._number)
        self._earlier = extended(self._earlier if self._number == before else (), newest)
        return replace(corpus, documents=numbers, earlier=earlier)

    def _is_first(self, record: Record) -> bool:
        last = self._last
        if last is None or record.source != last.source or record.line < last.line:
            self._check_column(record)
            self._name = self._name_in(record)
            return True
        if self._rule in DOCUMENT_RULES:
            return self._rule == LINES or (self._rule == PARAGRAPHS and record.line > last.line + 1)
        before = self._name
        self._name = self._name_in(record) or before
        return self._name != before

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
