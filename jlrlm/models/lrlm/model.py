"""The model: P(x_1 ... x_n) = sum_r weight[r] prod_p F_p(x_p|r), conditioned on the history."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jlrlm.arrays.softmax import row_blocks, softmax
from jlrlm.core.ngrams import NgramIndex
from jlrlm.formats import checks
from jlrlm.formats.model_file import State, nest, unnest
from jlrlm.models.counted import CountedModel, Windows, Words
from jlrlm.models.lrlm.corrections import Corrections
from jlrlm.models.padded import pad_starts


@dataclass(frozen=True, eq=False)
class LrlmModel(CountedModel):
    """Equations 6 and 7 of Hutchinson et al. (2011).

    Attributes:
        weights: lambda, the prior of each component; all are positive, and they descend.
        factors: F_p, each component's distribution over the words at each position. A word that
            was never seen at a position has a row of zeros there.
    """

    weights: Float[np.ndarray, " rank"]
    factors: Float[np.ndarray, "order vocabulary rank"]
    corrections: Corrections | None = None

    @cached_property
    def _evidence(self) -> Float[np.ndarray, "window vocabulary+1 rank"]:
        """Log factors of the history. An unseen word tells nothing, nor does the last row, -1."""
        factors = np.pad(self.factors[:-1], [(0, 0), (0, 1), (0, 0)])
        return np.log(factors, out=factors, where=factors > 0)

    def posteriors(self, windows: Windows) -> Float[np.ndarray, "batch rank"]:
        """p(r|h)."""
        scores = np.tile(np.log(self.weights), (len(windows), 1))
        for table, words in zip(self._evidence, pad_starts(windows).T, strict=True):
            scores += table[words]
        return softmax(scores)

    def seen_log_probs(self, windows: Windows, words: Words) -> Float[np.ndarray, " batch"]:
        probs = np.empty(len(words))
        for at in row_blocks(len(words), 16 * len(self.weights)):
            outcomes = self.factors[-1][words[at]]
            probs[at] = np.einsum("br,br->b", self.posteriors(windows[at]), outcomes)
        if self.corrections:
            probs = self.corrections.correct(self.counts.index, windows, words, probs)
        return np.log(probs)

    def seen_next_log_probs(self, windows: Windows) -> Float[np.ndarray, "batch vocabulary"]:
        # Raised by a power of two, the products stay clear of the slow subnormal numbers.
        probs = (self.posteriors(windows) * 2.0**64) @ self.factors[-1].T * 2.0**-64
        if self.corrections:
            self.corrections.correct_all(self.counts.index, windows, probs)
        return np.log(probs, out=probs)

    def describe(self) -> dict[str, int | list[int]]:
        sparse = {"corrections": len(self.corrections)} if self.corrections else {}
        return {"ngrams": self.counts.index.sizes, "rank": len(self.weights), **sparse}

    def _pack(self) -> State:
        sparse = nest("corrections", self.corrections.to_arrays()) if self.corrections else {}
        return State({}, {"weights": self.weights, "factors": self.factors} | sparse)

    @staticmethod
    def _unpack(state: State, index: NgramIndex) -> tuple[Any, ...]:
        arrays, sparse = state.arrays, unnest("corrections", state.arrays)
        weights = checks.floats(arrays, "weights", None, least=checks.SMALLEST)
        factors = checks.probs(arrays, "factors", index.order, index.vocabulary_size, len(weights))
        return weights, factors, Corrections.from_arrays(sparse, index) if sparse else None
