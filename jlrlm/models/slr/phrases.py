"""The words and word pairs of each factor value, with their counts and sparse weights."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.checks import Arrays, floats, ints
from jlrlm.core.ngrams import distinct
from jlrlm.text.vocabulary import EOS, NOTHING

_PRIOR_COUNT = 0.3


class Phrases(NamedTuple):
    """An entry for each pair of the value templates, in their order.

    The weights are the trainer's, before calibration: a text may show keywords even where they do
    not help to predict held-out text.
    """

    values: Int[np.ndarray, " entries"]
    previous: Int[np.ndarray, " entries"]  # -1 for a single word.
    words: Int[np.ndarray, " entries"]
    counts: Int[np.ndarray, " entries"]
    weights: Float[np.ndarray, " entries"]

    @classmethod
    def empty(cls) -> "Phrases":
        none = np.empty(0, np.int32)
        return cls(none, none, none, none, np.empty(0, np.float32))

    @classmethod
    def from_arrays(cls, arrays: Arrays, values: int, words: int) -> "Phrases":
        size = len(weights := floats(arrays, "weights", None))
        return cls(
            ints(arrays, "values", size, below=values, dtype=np.int32),
            ints(arrays, "previous", size, least=NOTHING, below=words, dtype=np.int32),
            ints(arrays, "words", size, below=words, dtype=np.int32),
            ints(arrays, "counts", size, dtype=np.int32),
            weights,
        )

    def sentences(self, values: int) -> Float[np.ndarray, " values"]:
        """How many training sentences had each value."""
        is_end = (self.words == EOS) & (self.previous == NOTHING)
        return np.bincount(self.values, self.counts * is_end, values).astype(float)

    def joined(self, other: "Phrases") -> "Phrases":
        return Phrases(*map(np.concatenate, zip(self, other, strict=True)))

    def log_ratios(
        self, general_probs: Float[np.ndarray, " entries"]
    ) -> Float[np.ndarray, " entries"]:
        """How far each count lies above what `general_probs` expects in the same context."""
        _, contexts = distinct(self.values.astype(np.int64) << 32 | (self.previous - NOTHING))
        expected = general_probs * np.bincount(contexts, self.counts)[contexts]
        return np.log((self.counts + _PRIOR_COUNT) / (expected + _PRIOR_COUNT)).astype(np.float32)
