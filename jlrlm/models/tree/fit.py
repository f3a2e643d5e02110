"""Fitting the model, which is exactly a back-off table, and reading its weights back from one.

A feature (h, v) has the probability exp s(h, v) / Z(h). Any other word scores after h as it does
after h-, so h's back-off weight is Z(h-) / Z(h).
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jlrlm.core.backoff import BackoffModel
from jlrlm.core.ngrams import NgramCounts, NgramIndex, Rows
from jlrlm.errors import SettingError
from jlrlm.models.task import Fit, Task
from jlrlm.models.tree.likelihood import Layout, Odds, odds
from jlrlm.models.tree.settings import TreeSettings
from jlrlm.models.tree.training import Solution, train
from jlrlm.models.tree.tries import Tries
from jlrlm.runtime import mesh
from jlrlm.runtime.compilation import quick_jit
from jlrlm.text.vocabulary import NOTHING, Vocabulary


@dataclass(frozen=True, eq=False)
class WordTries:
    """A trie for each word under one softmax, with a feature for each n-gram that has a count."""

    index: NgramIndex
    tries: Tries

    @classmethod
    def of(cls, counts: NgramCounts) -> "WordTries":
        size = counts.index.vocabulary_size
        words = sparse.eye_array(size, dtype=int, format="csr")
        return cls(counts.index, Tries.of(counts, words, np.zeros(size, int)))

    @classmethod
    def of_table(cls, table: BackoffModel) -> "WordTries":
        """The tries of a table. Every n-gram is a feature but `<s>`, whose probability is zero."""
        is_possible = (np.isfinite(level).astype(int) for level in table.listed)
        return cls.of(NgramCounts(table.index, tuple(is_possible)))

    @cached_property
    def levels(self) -> list[tuple[slice, Rows]]:
        """By depth, the features, and the row of each among the n-grams."""
        histories = self.tries.histories
        words = self.tries.outcomes
        spans = enumerate(self.tries.by_depth(self.index.order))
        return [(at, self.index.find(depth, histories[at], words[at])) for depth, at in spans]

    def by_ngram(self, values: np.ndarray, otherwise: float) -> list[np.ndarray]:
        """A value for each feature, rearranged by depth and row."""
        tables = [np.full(size, otherwise, values.dtype) for size in self.index.sizes]
        for table, (at, rows) in zip(tables, self.levels, strict=True):
            table[rows] = values[at]
        return tables

    def to_table(
        self,
        vocabulary: Vocabulary,
        log_odds: Float[np.ndarray, " features"],
        log_normalisers: Float[np.ndarray, " contexts"],
    ) -> BackoffModel:
        """The table for each s(h, v) and ln Z(h). A word with no feature has probability zero."""
        tries = self.tries
        log_probs = log_odds - log_normalisers[tries.contexts]
        log_backoffs = log_normalisers[tries.context_parents] - log_normalisers
        backoffs = tuple(np.zeros(size, np.float32) for size in self.index.sizes[:-1])
        for level, (at, _) in zip(backoffs, self.levels[1:], strict=True):
            level[tries.histories[at]] = log_backoffs[tries.contexts[at]]
        listed = self.by_ngram(log_probs.astype(np.float32), -np.inf)
        return BackoffModel(vocabulary, self.index, tuple(listed), backoffs)

    def scores(self, table: BackoffModel) -> Float[np.ndarray, " features"]:
        """Undo `to_table`: a feature's score is how far it lifts its word above backing off."""
        log_probs, log_backoffs = np.zeros((2, len(self.tries.parents)))
        for depth, (at, rows) in enumerate(self.levels):
            log_probs[at] = table.listed[depth][rows]
            log_backoffs[at] = table.backoffs[depth - 1][self.tries.histories[at]] if depth else 0
        return log_probs - log_backoffs - np.append(log_probs, 0)[self.tries.parents]

    def longest(
        self, windows: Int[np.ndarray, "batch window"], words: Int[np.ndarray, " batch"]
    ) -> tuple[Rows, Rows]:
        """For each word after its history, the deepest feature and the deepest context."""
        features, contexts = np.zeros((2, len(words)), np.intp)
        for depth, histories in enumerate(self.index.find_contexts(windows)):
            of_ngrams, of_histories = self._numbers[depth]
            # Deeper ones have higher numbers.
            features = np.maximum(features, of_ngrams[self.index.find(depth, histories, words)])
            contexts = np.maximum(contexts, of_histories[histories])
        return features, contexts

    @cached_property
    def _numbers(self) -> list[tuple[Rows, Rows]]:
        """By depth, each n-gram's feature and each history's context. Row -1 has none."""
        numbers = []
        for depth, (at, rows) in enumerate(self.levels):
            features = np.full(self.index.sizes[depth] + 1, NOTHING)
            contexts = np.full(self.index.num_contexts(depth) + 1, NOTHING)
            features[rows] = np.arange(at.start, at.stop)
            contexts[self.tries.histories[at]] = self.tries.contexts[at]
            numbers.append((features, contexts))
        return numbers


def fit(task: Task, settings: TreeSettings) -> Fit:
    settings = settings.resolved(len(task.corpus))
    words = WordTries.of(task.counts)
    solution = train(words.tries, settings, task.progress)
    return Fit(_to_table(task, words, solution), settings, solution.remark)


def untrained(task: Task, settings: TreeSettings) -> Fit:
    """The unigram that training starts from, in a table with every n-gram of the text."""
    words = WordTries.of(task.counts)
    tries = words.tries
    seen = task.counts.counts[0][tries.outcomes].astype(float)
    normalisers = np.full(len(tries.context_parents), float(len(task.corpus)))
    return Fit(_whole_table(task, words, seen, normalisers), settings)


def reweighted(
    table: BackoffModel, words: WordTries, scores: Float[np.ndarray, " features"]
) -> BackoffModel:
    """The n-grams of `table` under other scores, which may have either sign."""
    with mesh.float64():
        sweep = quick_jit(_paths_and_odds, len(scores))
        log_odds, (_, _, normalisers) = jax.device_get(sweep(scores, Layout.of(words.tries)))
    if not np.all(np.isfinite(normalisers) & (normalisers > 0)):
        raise SettingError(
            f"params.weights reach {np.abs(scores).max():.3g} in size, at which the normalisers "
            f"cannot be computed. If training diverged, lower its learning rate."
        )
    return words.to_table(table.vocabulary, log_odds, np.log(normalisers))


def _paths_and_odds(scores: jax.Array, layout: Layout) -> tuple[jax.Array, Odds]:
    return layout.features.path_sums(scores), odds(scores, layout)


def _to_table(task: Task, words: WordTries, solution: Solution) -> BackoffModel:
    whole = _whole_table(task, words, solution.odds, solution.normalisers)
    return whole.select(_needed(whole.index, words.by_ngram(solution.scores > 0, False)))


def _whole_table(
    task: Task,
    words: WordTries,
    feature_odds: Float[np.ndarray, " features"],
    normalisers: Float[np.ndarray, " contexts"],
) -> BackoffModel:
    """A table of all the features. Words never seen get Kneser-Ney's unigram probability."""
    unigram = task.kneser_ney.levels[0].probs
    is_unseen = task.counts.counts[0] == 0
    unseen = unigram[is_unseen].sum()
    normalisers = normalisers + normalisers[0] * unseen / (1 - unseen)
    whole = words.to_table(task.corpus.vocabulary, np.log(feature_odds), np.log(normalisers))
    with np.errstate(divide="ignore"):  # `<s>` has probability zero.
        whole.listed[0][is_unseen] = np.log(unigram[is_unseen])
    return whole


def _needed(
    index: NgramIndex, is_live: list[Bool[np.ndarray, " ngrams"]]
) -> list[Bool[np.ndarray, " ngrams"]]:
    """The words, and the n-grams that have a weight or are part of one that has.

    Backing off gives the others their probability exactly.
    """
    keep = [np.ones(index.vocabulary_size, bool), *(level.copy() for level in is_live[1:])]
    for depth in range(index.order - 1, 1, -1):
        for parts in (index.contexts(depth), index.suffixes[depth]):
            keep[depth - 1][parts[keep[depth]]] = True
    return keep
