"""Records to corpora, a chunk at a time, with the checks that training text must pass."""

import os
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jlrlm.errors import InputError, notice
from jlrlm.formats.files import PathLike, display_name
from jlrlm.formats.lines import read_lines
from jlrlm.formats.records import Record
from jlrlm.text.corpus import Corpus
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import BOS, EOS, MARKS

CHUNK_TOKENS = 1 << 16
LONGEST_TOKEN = 1_000


class Chunk(NamedTuple):
    records: list[Record]
    sentences: list[list[str]]


def chunks(records: Iterable[Record], tokenizer: Tokenizer, *, blanks: bool) -> Iterator[Chunk]:
    """Tokenised records in pieces of bounded size, with or without those that hold no token."""
    chunk, size = Chunk([], []), 0
    for record in records:
        tokens = tokenizer.split(record.text)
        if tokens or blanks:
            chunk.records.append(record)
            chunk.sentences.append(tokens)
            size += len(tokens) + 1
        if size >= CHUNK_TOKENS:
            yield chunk
            chunk, size = Chunk([], []), 0
    if size:
        yield chunk


def name_of(text: object) -> str:
    """What to call a text in a message."""
    if isinstance(text, str | os.PathLike):
        return display_name(text)
    if isinstance(text, list | tuple) and text and all(isinstance(x, os.PathLike) for x in text):
        return ", ".join(map(display_name, text))
    return "The input"


def no_text(text: object) -> InputError:
    return InputError(f"{name_of(text)} holds no text. Give at least one line with a word on it.")


def read_corpus(records: Iterable[Record], tokenizer: Tokenizer) -> Corpus:
    """All of a text to train or tune on, with every word in its vocabulary."""
    corpus = Corpus.collect(map(_checked, chunks(records, tokenizer, blanks=False)))
    if not tokenizer.nfc:
        _notice_mixed_forms(corpus)
    return corpus


def _checked(chunk: Chunk) -> list[list[str]]:
    for record, tokens in zip(*chunk, strict=True):
        could_be_long = len(record.text) > LONGEST_TOKEN or not isinstance(record.text, str)
        if could_be_long and (length := max(map(len, tokens))) > LONGEST_TOKEN:
            raise InputError(
                f"{record.place}: a token of {length:,} characters; the limit is "
                f"{LONGEST_TOKEN:,}. Remove it or, for text without spaces, use --tokens chars."
            )
    return chunk.sentences


def _notice_mixed_forms(corpus: Corpus) -> None:
    for word in corpus.vocabulary:
        if not unicodedata.is_normalized("NFC", word):
            composed = unicodedata.normalize("NFC", word)
            if composed in corpus.vocabulary:
                notice(
                    f"The text mixes Unicode forms: {composed!r} is spelled both composed and "
                    f"decomposed, and counts as two words. Use --nfc to join them."
                )
                return


def read_word_list(
    words: PathLike | Iterable[str], tokenizer: Tokenizer, encoding: str | None
) -> tuple[str, ...]:
    """The first word of each line, so that a lexicon or a list of counts serves as well."""
    lines = read_lines(words, encoding) if isinstance(words, str | os.PathLike) else words
    firsts = (fields[0] for line in lines if (fields := tokenizer.normalise(line).split()))
    listed = tuple(word for word in firsts if word not in (MARKS[BOS], MARKS[EOS]))
    if not listed:
        raise InputError(f"{name_of(words)} holds no words. Give a list with one word a line.")
    return listed
