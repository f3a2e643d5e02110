"""Undoing a decoder's spelling, so that its ARPA file scores text as any other model does."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jlrlm.core.arpa import UNKNOWN_SPELLINGS
from jlrlm.core.backoff import BackoffModel
from jlrlm.errors import InputError, notice
from jlrlm.export.fitting import renumbered
from jlrlm.export.spelling import NEMO_OFFSET, Labels
from jlrlm.text.alphabet import WORD_START, gap_among
from jlrlm.text.spellings import are_composed
from jlrlm.text.tokenizer import SPACE, Tokenizer
from jlrlm.text.vocabulary import MARKS, NOTHING, UNK, Vocabulary

LEAST_PIECE_SHARE = 0.1  # Of tokens that start a word, in a table that looks like one of subwords.


def tokenizer_of(vocabulary: Vocabulary, name: str) -> Tokenizer:
    """A table of single characters and `<space>` is of characters; any other, of words."""
    longer = {word for word in vocabulary if len(word) > 1}
    if longer == {*MARKS, SPACE}:
        return Tokenizer("chars")
    word_starts = sum(word.startswith(WORD_START) for word in vocabulary)
    if word_starts > LEAST_PIECE_SHARE * len(vocabulary):
        raise InputError(
            f"{name} lists subwords, and does not say how text is split into them. Give their "
            f"SentencePiece file with --arpa-tokens or, for text in pieces, --arpa-tokens words."
        )
    if longer == set(MARKS):
        notice(
            f"Reading {name} as a model of words. If it is of characters or subwords, add "
            f"--arpa-tokens; for a file of NeMo's, with the SentencePiece file or the alphabet."
        )
    return Tokenizer()


def composing(tokenizer: Tokenizer, vocabulary: Vocabulary) -> Tokenizer:
    """The tokenizer, made to compose text if the table's accented letters are all composed."""
    has_accents = any(not unicodedata.is_normalized("NFD", word) for word in vocabulary)
    return replace(tokenizer, nfc=has_accents and are_composed(vocabulary.words))


def respelled(table: BackoffModel, tokenizer: Tokenizer, labels: Labels | None) -> BackoffModel:
    """The table in the tokenizer's own tokens, given the acoustic model's `labels` if it has any.

    NeMo spells label i as the character i + 100. Its files are known by holding nothing else.
    """
    tokens = table.vocabulary.words[len(MARKS) :]
    by_character = {chr(NEMO_OFFSET + n): x for x, n in (labels or {}).items() if n < 1 << 16}
    if tokens and all(token in by_character for token in tokens):
        tokens = tuple(by_character[token] for token in tokens)
    if tokenizer.unit == "chars":
        space = gap_among(tokens)
        tokens = tuple(SPACE if token == space else token for token in tokens)
    return _with_tokens(table, tokens) if labels or tokenizer.unit == "chars" else table


def _with_tokens(table: BackoffModel, tokens: Sequence[str]) -> BackoffModel:
    """A tokenizer's own unknown label, which NeMo's files may list too, becomes `<unk>`."""
    is_plain = [token not in (*UNKNOWN_SPELLINGS, *MARKS) for token in tokens]
    vocabulary = Vocabulary.of(token for token, own in zip(tokens, is_plain, strict=True) if own)
    if all(is_plain):
        return replace(table, vocabulary=vocabulary)
    ids = np.array([*range(len(MARKS)), *(NOTHING,) * len(tokens)], np.int32)
    ids[len(MARKS) :][is_plain] = np.arange(len(MARKS), len(vocabulary))
    if twin := next((n for n, t in enumerate(tokens, len(MARKS)) if t in UNKNOWN_SPELLINGS), None):
        ids[UNK], ids[twin] = NOTHING, UNK
    return renumbered(table, ids, vocabulary)
