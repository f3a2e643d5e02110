"""The back-off table: what an ARPA file holds, and what every n-gram smoother produces."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.ngrams import NgramIndex, by_depth, named_by_depth
from jlrlm.formats.model_file import State
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import Vocabulary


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
            seen = np.flatnonzero(contexts[depth] >= 0)
            log_probs[seen] += self.backoffs[depth - 1][contexts[depth][seen]]
            rows = self.index.find(depth, contexts[depth], words)
            found = np.flatnonzero(rows >= 0)
            log_probs[found] = self.listed[depth][rows[found]]
        return log_probs

    def next_log_probs(self, histories: Histories) -> Float[np.ndarray, "batch vocabulary"]:
        contexts = self.index.find_contexts(histories.last(self.window, len(self.vocabulary)))
        log_probs = np.tile(self.listed[0], (len(histories.words), 1))
        for depth in range(1, self.order):
            seen = np.flatnonzero(contexts[depth] >= 0)
            log_probs[seen] += self.backoffs[depth - 1][contexts[depth][seen], None]
            owners, rows = self.index.successors(depth, contexts[depth])
            words = self.index.keys[depth][rows] % len(self.vocabulary)
            log_probs[owners, words] = self.listed[depth][rows]
        return log_probs

    def describe(self) -> dict[str, int | list[int]]:
        return {"ngrams": self.index.sizes}

    def to_state(self) -> State:
        levels = named_by_depth("listed", self.listed) | named_by_depth("backoffs", self.backoffs)
        return State({}, self.index.to_arrays() | levels)

    @classmethod
    def from_state(cls, state: State, vocabulary: Vocabulary) -> "BackoffModel":
        arrays = state.arrays
        index = NgramIndex.from_arrays(arrays)
        return cls(vocabulary, index, by_depth(arrays, "listed"), by_depth(arrays, "backoffs"))
