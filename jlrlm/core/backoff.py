"""The back-off table: what an ARPA file holds, and what every n-gram smoother produces."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jlrlm.core.checks import logs
from jlrlm.core.model_file import State
from jlrlm.core.ngrams import NgramIndex, Rows, named_by_depth, positions
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import Vocabulary


class Entries(NamedTuple):
    """N-grams of one length, spelled out, with natural logarithms."""

    ngrams: Int[np.ndarray, "entries length"]
    log_probs: Float[np.ndarray, " entries"]
    backoffs: Float[np.ndarray, " entries"]


@dataclass(frozen=True, eq=False)
class BackoffModel:
    """p(w|h) is listed, or else it is h's back-off weight times p(w|h without its first word).

    Attributes:
        listed: By depth, the log probability of each n-gram of `index`.
        backoffs: By depth, the log back-off weight of each n-gram below the top order.
    """

    vocabulary: Vocabulary
    index: NgramIndex
    listed: tuple[Float[np.ndarray, " ngrams"], ...]
    backoffs: tuple[Float[np.ndarray, " ngrams"], ...]

    reads_spellings = False

    @property
    def order(self) -> int:
        return self.index.order

    @property
    def window(self) -> int:
        return self.order - 1

    def log_probs(
        self, histories: Histories, words: Int[np.ndarray, " batch"]
    ) -> Float[np.ndarray, " batch"]:
        contexts = self.index.find_contexts(histories.last(self.window, len(self.vocabulary)))
        log_probs = self.listed[0][words].astype(np.float64)
        for depth in range(1, self.order):
            seen = (contexts[depth] >= 0).nonzero()[0]
            log_probs[seen] += self.backoffs[depth - 1][contexts[depth][seen]]
            rows = self.index.find(depth, contexts[depth], words)
            found = (rows >= 0).nonzero()[0]
            log_probs[found] = self.listed[depth][rows[found]]
        return log_probs

    def next_log_probs(self, histories: Histories) -> Float[np.ndarray, "batch vocabulary"]:
        return self.shortlist_scores(histories, np.arange(len(self.vocabulary)))

    def shortlist_scores(
        self, histories: Histories, words: Int[np.ndarray, " shortlist"]
    ) -> Float[np.ndarray, "batch shortlist"]:
        size = len(self.vocabulary)
        columns = positions(words, len(self.vocabulary))
        # Row `which[i]` serves history i. Histories that end alike share their rows so far.
        log_probs = self.listed[0][None, words]
        which = np.zeros(len(histories.words), np.intp)
        contexts = self.index.find_contexts(histories.last(self.window, size))
        for depth in range(1, self.order):
            pairs = (contexts[depth] + 1) * len(log_probs) + which
            _, first, inverse = np.unique(pairs, return_index=True, return_inverse=True)
            log_probs = log_probs[which[first]]
            own = contexts[depth][first]
            which = inverse
            backoffs = np.zeros(len(own), log_probs.dtype)
            backoffs[own >= 0] = self.backoffs[depth - 1][own[own >= 0]]
            log_probs += backoffs[:, None]
            owners, rows = self.index.successors(depth, own)
            places = columns[self.index.keys[depth][rows] - own[owners] * size]
            asked = places >= 0
            log_probs[owners[asked], places[asked]] = self.listed[depth][rows[asked]]
        return log_probs[which]

    def truncated(self, order: int) -> "BackoffModel":
        index = NgramIndex(self.index.keys[:order])
        return BackoffModel(self.vocabulary, index, self.listed[:order], self.backoffs[: order - 1])

    def select(self, keep: Sequence[Bool[np.ndarray, " ngrams"]]) -> "BackoffModel":
        """The marked entries. Every word must be marked, and so must each entry's context."""
        listed = tuple(level[own] for level, own in zip(self.listed, keep, strict=True))
        backoffs = tuple(level[own] for level, own in zip(self.backoffs, keep, strict=False))
        return BackoffModel(self.vocabulary, self.index.select(keep), listed, backoffs)

    @classmethod
    def from_entries(
        cls, vocabulary: Vocabulary, levels: Sequence[Entries], *, with_suffixes: bool = False
    ) -> tuple["BackoffModel", list[Rows]]:
        """A table from entries in any order, and the row of each entry.

        A context or suffix that has to be added takes the value that backing off gives it, so that
        no probability changes.
        """
        ngrams = [level.ngrams for level in levels]
        index, rows = NgramIndex.holding(len(vocabulary), ngrams, with_suffixes=with_suffixes)
        listed = tuple(np.full(size, np.nan, np.float32) for size in index.sizes)
        backoffs = tuple(np.zeros(size, np.float32) for size in index.sizes)
        table = cls(vocabulary, index, listed, backoffs[:-1])
        for depth, level in enumerate(levels):
            listed[depth][rows[depth]] = level.log_probs
            backoffs[depth][rows[depth]] = level.backoffs
            if depth and len(added := np.flatnonzero(np.isnan(listed[depth]))):
                spelled = index.spell(depth, added)
                lower = table.truncated(depth).log_probs(
                    Histories.of(spelled[:, :-1]), spelled[:, -1]
                )
                listed[depth][added] = lower + backoffs[depth - 1][index.contexts(depth)[added]]
        return table, rows

    def entries(self) -> list[Entries]:
        backoffs = (*self.backoffs, np.zeros_like(self.listed[-1]))
        return list(map(Entries, self.index.spell_all(), self.listed, backoffs))

    def describe(self) -> dict[str, int | list[int]]:
        return {"ngrams": self.index.sizes}

    def to_state(self) -> State:
        levels = named_by_depth("listed", self.listed) | named_by_depth("backoffs", self.backoffs)
        return State({}, self.index.to_arrays() | levels)

    @classmethod
    def from_state(cls, state: State, vocabulary: Vocabulary) -> "BackoffModel":
        index = NgramIndex.from_arrays(state.arrays, len(vocabulary))
        listed, backoffs = (
            tuple(logs(state.arrays, f"{name}.{depth}", size) for depth, size in enumerate(sizes))
            for name, sizes in (("listed", index.sizes), ("backoffs", index.sizes[:-1]))
        )
        return cls(vocabulary, index, listed, backoffs)
