"""Sentences as one array of word ids, and the histories that a model reads from it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, count, repeat
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jlrlm.text.fields import Fields, Numbering
from jlrlm.text.scopes import Scopes
from jlrlm.text.vocabulary import BOS, EOS, MARKS, NOTHING, UNK, Vocabulary, VocabularyRule

Sentences = Sequence[Sequence[str]]


class Histories(NamedTuple):
    """What a model may condition on, for a batch of predictions.

    Attributes:
        words: The preceding words, newest last, padded on the left with -1. A sentence starts
            with one `<s>`. Ids past the vocabulary index `novel`.
        novel: Spellings of the unknown words.
        values: Active factor values, padded with -1.
    """

    words: Int[np.ndarray, "batch window"]
    novel: tuple[str, ...]
    values: Int[np.ndarray, "batch active"]

    @classmethod
    def of(cls, words: Int[np.ndarray, "batch window"], novel: tuple[str, ...] = ()) -> "Histories":
        """Histories with no factor values."""
        return cls(words, novel, np.empty((len(words), 0), np.int32))

    def take(self, rows: Int[np.ndarray, " rows"] | slice) -> "Histories":
        return Histories(self.words[rows], self.novel, self.values[rows])

    def followed_by(self, words: Int[np.ndarray, " batch"]) -> "Histories":
        return self._replace(words=np.column_stack([self.words, words])[:, 1:])

    def last(self, width: int, vocabulary_size: int) -> Int[np.ndarray, "batch width"]:
        """The newest `width` words, with `<unk>` for each novel one."""
        words = self.words[:, max(self.words.shape[1] - width, 0) :]
        words = np.where(words < vocabulary_size, words, UNK)
        if missing := width - words.shape[1]:
            return np.pad(words, ((0, 0), (missing, 0)), constant_values=NOTHING)
        return words

    def distinct(self) -> tuple["Histories", Int[np.ndarray, " batch"]]:
        """Each history once, and where each of the batch is found among them."""
        table = np.column_stack([np.zeros(len(self.words), np.int32), self.words, self.values])
        order = np.lexsort(table.T)
        is_first = np.ones(len(table), bool)
        is_first[1:] = np.diff(table[order], axis=0).any(axis=1)
        inverse = np.empty(len(table), np.intp)
        inverse[order] = np.cumsum(is_first) - 1
        return self.take(order[is_first]), inverse


@dataclass(frozen=True, eq=False)
class Corpus:
    """The tokens to predict: each sentence's words, then `</s>`.

    >>> corpus = Corpus.encode([["red", "owl"], []], Vocabulary.of(["red"]))
    >>> corpus.ids, corpus.novel, corpus.targets
    (array([3, 4, 2, 2], dtype=int32), ('owl',), array([3, 0, 2, 2], dtype=int32))
    >>> corpus.histories(2).words.tolist()
    [[-1, 1], [1, 3], [3, 4], [-1, 1]]
    """

    ids: Int[np.ndarray, " tokens"]  # Ids past the vocabulary index `novel`.
    vocabulary: Vocabulary
    novel: tuple[str, ...] = ()
    scopes: Scopes = field(default_factory=Scopes)
    values: Int[np.ndarray, "sentences active"] | None = None  # Numbered by `scopes`.
    weights: Float[np.ndarray, " sentences"] | None = None  # Of each sentence, in training.
    # Neighbours with one number are running text. Without numbers, each sentence stands alone.
    documents: Int[np.ndarray, " sentences"] | None = None
    earlier: tuple[str, ...] = ()  # The end of the first document's tokens in earlier chunks.

    @classmethod
    def collect(cls, chunks: Iterable[Sentences | Fields]) -> "Corpus":
        """All the chunks of a text, as a `Collector` joins them."""
        collector = Collector()
        for chunk in chunks:
            collector.add(chunk)
        return collector.corpus()

    @classmethod
    def encode(cls, sentences: Sentences, vocabulary: Vocabulary) -> "Corpus":
        """Encode sentences with a given vocabulary."""
        ids, novel = _look_up(list(chain.from_iterable(sentences)), vocabulary)
        return cls(_close(ids, sentences), vocabulary, novel)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def targets(self) -> Int[np.ndarray, " tokens"]:
        """The ids, with `<unk>` for each novel word."""
        return np.where(self.ids < len(self.vocabulary), self.ids, UNK) if self.novel else self.ids

    @cached_property
    def bounds(self) -> Int[np.ndarray, " sentences+1"]:
        """Sentence `i` is `ids[bounds[i]:bounds[i + 1]]`."""
        return np.concatenate([[0], np.flatnonzero(self.ids == EOS) + 1])

    @property
    def num_sentences(self) -> int:
        return len(self.bounds) - 1

    def histories(
        self, window: int, at: Int[np.ndarray, " batch"] | None = None, *, bos: bool = True
    ) -> Histories:
        """The `window` words before each token, or before the tokens numbered `at`."""
        at = np.arange(len(self)) if at is None else at
        words = np.empty((window, len(at)), np.int32)
        inside = np.ones(len(at), bool)
        for back in range(1, window + 1):
            word = self.ids.take(at - back, mode="wrap")  # Before the first token lies a `</s>`.
            words[-back] = np.where(word == EOS, BOS if bos else NOTHING, word)
            words[-back, ~inside] = NOTHING
            inside &= word != EOS
        if self.values is None:
            return Histories.of(words.T, self.novel)
        return Histories(words.T, self.novel, self.values[self.sentence_of(at)])

    def sentence_of(self, at: Int[np.ndarray, " batch"]) -> Int[np.ndarray, " batch"]:
        return np.searchsorted(self.bounds, at, "right") - 1

    def with_scopes(self, scopes: Scopes) -> "Corpus":
        """The same text, with its values numbered by `scopes` and any others dropped."""
        values = None if self.values is None else self.scopes.translate(self.values, scopes)
        return replace(self, scopes=scopes, values=values)

    def with_vocabulary(self, vocabulary: Vocabulary) -> "Corpus":
        """The same text, encoded with another vocabulary."""
        renumbered, novel = _look_up((*self.vocabulary, *self.novel), vocabulary)
        return replace(self, ids=renumbered[self.ids], vocabulary=vocabulary, novel=novel)

    def restricted(self, rule: VocabularyRule) -> "Corpus":
        """The same text, encoded with the vocabulary that `rule` chooses from it."""
        words = (*self.vocabulary, *self.novel)
        return self.with_vocabulary(rule.choose(words, np.bincount(self.ids, minlength=len(words))))

    def select(self, keep: Bool[np.ndarray, " tokens"]) -> "Corpus":
        """The marked tokens. A sentence that is cut short is closed with `</s>`."""
        is_cut = keep & (self.ids != EOS) & ~np.roll(keep, -1)
        ids = np.insert(self.ids[keep], np.flatnonzero(is_cut[keep]) + 1, EOS)
        sentences = self.sentence_of(np.flatnonzero(is_cut | (keep & (self.ids == EOS))))
        values, weights, documents = (
            x if x is None else x[sentences] for x in (self.values, self.weights, self.documents)
        )
        return replace(self, ids=ids, values=values, weights=weights, documents=documents)

    def by_document(self) -> "Corpus":
        """The same sentences, with those of each document together and in their order."""
        if self.documents is None or (np.diff(self.documents) >= 0).all():
            return self
        order = np.argsort(self.documents, kind="stable")
        ids = self.ids[np.argsort(self.documents.repeat(np.diff(self.bounds)), kind="stable")]
        values, weights, documents = (
            x if x is None else x[order] for x in (self.values, self.weights, self.documents)
        )
        return replace(self, ids=ids, values=values, weights=weights, documents=documents)


class Collector:
    """Numbers a text a chunk at a time: it keeps every word, once, and no empty sentence."""

    def __init__(self) -> None:
        self.tokens = 0
        self._ids = defaultdict(count(len(MARKS)).__next__, Vocabulary.of([]).ids)
        self._numbering = Numbering(self._ids.__getitem__)
        self._parts = [np.empty(0, np.int32)]

    def add(self, chunk: Sentences | Fields) -> Bool[np.ndarray, " sentences"]:
        """Take token lists, or fields with `</s>` after each sentence. Returns which were kept."""
        if isinstance(chunk, Fields):
            ids = self._numbering(chunk)
        else:
            words = chain.from_iterable(chunk)
            ids = _close(np.fromiter(map(self._ids.__getitem__, words), np.int32), chunk)
        is_end = ids == EOS
        is_empty = is_end & np.roll(is_end, 1)
        self._parts.append(ids[~is_empty])
        self.tokens += len(self._parts[-1])
        return ~is_empty[is_end]

    def corpus(self) -> Corpus:
        return Corpus(np.concatenate(self._parts), Vocabulary(tuple(self._ids)))


def _look_up(words: Sequence[str], vocabulary: Vocabulary) -> tuple[np.ndarray, tuple[str, ...]]:
    """Ids that go on past the vocabulary's end for the words that it lacks, and those words."""
    ids = np.fromiter(map(vocabulary.ids.get, words, repeat(NOTHING)), np.int32, len(words))
    novel: dict[str, int] = defaultdict(count(len(vocabulary)).__next__)
    missing = np.flatnonzero(ids == NOTHING)
    ids[missing] = [novel[words[position]] for position in missing.tolist()]
    return ids, tuple(novel)


def _close(ids: Int[np.ndarray, " words"], sentences: Sentences) -> Int[np.ndarray, " tokens"]:
    """End each sentence with `</s>`. Inside a sentence, a mark is just an unknown word."""
    ends = np.cumsum(np.fromiter(map(len, sentences), np.intp, len(sentences)))
    return np.insert(np.where((ids == BOS) | (ids == EOS), UNK, ids), ends, EOS)
