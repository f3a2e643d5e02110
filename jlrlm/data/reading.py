"""Records to corpora, a chunk at a time, with the checks that training text must pass."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from jlrlm.data.alphabet_rules import rules_for
from jlrlm.data.documents import Documents
from jlrlm.data.spellings import notice_spellings
from jlrlm.errors import InputError, SettingError, suggest
from jlrlm.formats.alphabet import Labels
from jlrlm.formats.files import PathLike, name_of, reading
from jlrlm.formats.records import Record
from jlrlm.runtime.memory import memory_limit
from jlrlm.text import pieces
from jlrlm.text.corpus import Corpus
from jlrlm.text.fields import Fields
from jlrlm.text.tokenizer import TURKISH, Tokenizer
from jlrlm.text.vocabulary import MARKS

BYTES_A_TOKEN = 12  # To hold a text and count it.
CHUNK_CHARACTERS = 1 << 18
LONGEST_TOKEN = 1_000
UNITS = ("words", "chars")


class Chunk(NamedTuple):
    records: list[Record]
    sentences: list[list[str]]


def chunks(records: Iterable[Record], tokenizer: Tokenizer, *, blanks: bool) -> Iterator[Chunk]:
    """Tokenised records in pieces of bounded size, with or without those that hold no token."""
    for batch in _batches(records):
        sentences = [tokenizer.split(record.text) for record in batch]
        if not blanks:
            batch, sentences = list(compress(batch, sentences)), list(filter(None, sentences))
        if batch:
            yield Chunk(batch, sentences)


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


def tokenizer_for(
    tokens: int | PathLike,
    lowercase: bool | str = False,
    nfc: bool = False,
    sentences: Iterable[Record] | None = None,
    alphabet: Labels | None = None,
) -> Tokenizer:
    """From "words", "chars", a SentencePiece file, or a number of pieces to learn.

    Pieces and the rules for an `alphabet` are learned from `sentences`, which each reads once.
    """
    if isinstance(lowercase, str) and lowercase != TURKISH:
        raise SettingError(f"lowercase is {lowercase!r}; it must be True, False or {TURKISH!r}.")
    name = str(tokens)
    plain = Tokenizer(name if name in UNITS else "words", lowercase, nfc)
    if alphabet is not None:
        plain = rules_for(alphabet, plain, sentences or ())
    if name in UNITS:
        return plain
    if name.isdecimal() and sentences is not None:
        lines = (
            " ".join(w for w in plain.split(record.text) if w not in MARKS) for record in sentences
        )
        model = pieces.learn(filter(None, lines), int(name))
    elif os.path.exists(name):  # noqa: PTH110
        with reading(name) as (_, stream):
            model = pieces.checked(stream.read(), name)
    else:
        raise SettingError(
            f"There are no {name!r} tokens, and no such file. {suggest(name, UNITS)} Or give a "
            f"SentencePiece file or, in training, a number of pieces."
        )
    return replace(plain, unit="pieces", pieces=model)


def no_text(text: object) -> InputError:
    return InputError(f"{name_of(text)} holds no text. Give at least one line with a word on it.")


def read_corpus(
    records: Iterable[Record],
    tokenizer: Tokenizer,
    source: object,
    documents: Documents | None = None,
) -> Corpus:
    """All of a text to train or tune on, with every word in its vocabulary."""
    numbers: list[int] = []
    records = documents.noting(records, tokenizer, numbers) if documents else records
    corpus = Corpus.collect(_while_they_fit(records, tokenizer))
    if not len(corpus):
        raise no_text(source)
    notice_spellings(corpus.vocabulary, tokenizer)
    return replace(corpus, documents=np.array(numbers)) if documents else corpus


def _while_they_fit(
    records: Iterable[Record], tokenizer: Tokenizer
) -> Iterator[Fields | list[list[str]]]:
    tokens, limit = 0, memory_limit()
    for batch in _batches(records):
        if BYTES_A_TOKEN * tokens > limit:
            raise InputError(
                f"{batch[0].place}: the {tokens:,} tokens before this fill the memory limit of "
                f"{limit / 1e9:.2g} GB. Give less text, or set JLRLM_MEMORY_GB to another limit."
            )
        yield (chunk := _split(batch, tokenizer))
        tokens += len(chunk.sizes) if isinstance(chunk, Fields) else sum(map(len, chunk))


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
