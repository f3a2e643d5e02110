"""How likely the next word is to be one that training never saw.

By Good (1953), new words are about as common as the words seen once. They also come in the same
places, so the odds of a new word after a history h are m(h) / (1 - r). Here m(h) is the
probability of the words seen once after h, and r is their share of the text.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float

from jlrlm.core import kneser_ney
from jlrlm.core.backoff import BackoffModel
from jlrlm.core.model import Counted, Model
from jlrlm.core.ngrams import NgramCounts, NgramIndex
from jlrlm.models.mixture import Mixture
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import MARKS, UNK

COUNTED_ORDER = 3  # Longer histories say no more about whether a word is new.
RARE_TYPES = 1 / 3  # In running text, at least this share of the vocabulary is seen only once.
STRAY_UNKNOWN = 0.2  # With more than this share of the rare words' mass, `<unk>` was learned.
HIGHEST_RATE = 0.5  # A text of a few lines has hardly any word twice.


class Novelty(Protocol):
    @property
    def unigram(self) -> Float[np.ndarray, " vocabulary"]:
        """The probability of each word after no history."""

    @property
    def rate(self) -> float:
        """r, the share of tokens that are expected to be new."""

    def odds(self, histories: Histories) -> Float[np.ndarray, " batch"]:
        """Of a new word after each history, against a word of the model's own."""


def novelty_of(model: Model) -> Novelty:
    if isinstance(model, Mixture):
        return MixedNovelty(model, [novelty_of(part.model) for part in model.components])
    if isinstance(model, Counted):
        return TableNovelty.of_counts(model)
    assert isinstance(model, BackoffModel)
    return TableNovelty.of_table(model)


@dataclass(frozen=True, eq=False)
class TableNovelty:
    """m(h) under a back-off table. It is summed once for every context, so it costs one look-up."""

    table: BackoffModel
    unigram: Float[np.ndarray, " vocabulary"]
    is_rare: Bool[np.ndarray, " vocabulary"]

    @classmethod
    def of_counts(cls, model: Counted) -> "TableNovelty":
        index, counts = model.counts.index, model.counts.counts
        short = NgramCounts(NgramIndex(index.keys[:COUNTED_ORDER]), counts[:COUNTED_ORDER])
        is_rare = counts[0] == 1
        is_rare[: len(MARKS)] = False
        table = kneser_ney.estimate(short).to_backoff(model.vocabulary)
        return cls(table, counts[0] / counts[0].sum(), is_rare)

    @classmethod
    def of_table(cls, table: BackoffModel) -> "TableNovelty":
        """A table keeps no counts, so its least likely words stand for those seen once."""
        unigram = np.exp(table.listed[0], dtype=float)
        is_rare = np.zeros(len(unigram), bool)
        if len(words := unigram[len(MARKS) :]):
            is_rare[len(MARKS) :] = words <= np.quantile(words, RARE_TYPES)
        has_learned_unknown = unigram[UNK] > STRAY_UNKNOWN * unigram[is_rare].sum()
        return cls(table, unigram, is_rare & ~has_learned_unknown)

    @cached_property
    def rate(self) -> float:
        return min(float(self.unigram[self.is_rare].sum()), HIGHEST_RATE)

    def odds(self, histories: Histories) -> Float[np.ndarray, " batch"]:
        table, gains = self.table, self._gains
        contexts = table.index.find_contexts(histories.last(table.window, len(table.vocabulary)))
        masses = gains[0][contexts[0]]
        for rows, backoffs, own in zip(contexts[1:], table.backoffs, gains[1:], strict=True):
            at = np.flatnonzero(rows >= 0)
            masses[at] = own[rows[at]] + np.exp(backoffs[rows[at]]) * masses[at]
        return masses.clip(0, 1) / (1 - self.rate)

    @cached_property
    def _gains(self) -> list[Float[np.ndarray, " contexts"]]:
        """By depth, what each context's listed rare words have beyond their back-off paths."""
        table, index = self.table, self.table.index
        gains = [np.exp(table.listed[0][self.is_rare], dtype=float).sum(keepdims=True)]
        for depth in range(1, table.order):
            rows = np.flatnonzero(self.is_rare[index.words(depth)])
            ngrams, contexts = index.spell(depth, rows), index.contexts(depth)[rows]
            shorter = table.truncated(depth).log_probs(Histories.of(ngrams[:, :-1]), ngrams[:, -1])
            paths = table.backoffs[depth - 1][contexts] + shorter
            listed = np.exp(table.listed[depth][rows])
            gains.append(np.bincount(contexts, listed - np.exp(paths), index.num_contexts(depth)))
        return gains


@dataclass(frozen=True, eq=False)
class MixedNovelty:
    """The weighted mean over a mixture's components."""

    mixture: Mixture
    parts: list[Novelty]

    @cached_property
    def unigram(self) -> Float[np.ndarray, " vocabulary"]:
        unigrams = [
            part.unigram[wide.own_ids] * np.exp(wide.log_shares)
            for part, wide in zip(self.parts, self.mixture.widened, strict=True)
        ]
        return np.dot(self.mixture.weights, unigrams)

    @property
    def rate(self) -> float:
        return float(np.dot(self.mixture.weights, [part.rate for part in self.parts]))

    def odds(self, histories: Histories) -> Float[np.ndarray, " batch"]:
        odds = [
            part.odds(wide.translate(histories))
            for part, wide in zip(self.parts, self.mixture.widened, strict=True)
        ]
        return np.dot(self.mixture.weights, odds)
