"""The model: a map from histories to points, and a predictor of words from points."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.ngrams import NgramIndex
from jlrlm.formats.checks import floats, number
from jlrlm.formats.model_file import State
from jlrlm.models.counted import CountedModel, Windows, Words
from jlrlm.models.gaussian.predictors import Points, Pool, WordMixtures, predictor_from_arrays
from jlrlm.models.padded import pad_starts
from jlrlm.text.corpus import Histories


def with_length(vectors: Float[Any, "n size"], length: float) -> Float[Any, "n size"]:
    """Each row scaled to `length`, unless it is zero. It takes NumPy's arrays or JAX's."""
    squares = (vectors * vectors).sum(axis=1, keepdims=True)
    return vectors * (length / (squares + (squares == 0)) ** 0.5)


class HistoryMap(NamedTuple):
    """The SVD and LDA maps, multiplied out. The mean of the training histories is the origin."""

    tables: Float[Any, "window vocabulary dimensions"]
    length: float  # Of every point; zero leaves them as they are.

    def points(self, windows: Windows) -> Points:
        return self.padded_points(pad_starts(windows))

    def padded_points(self, windows: Int[Any, "batch window"]) -> Float[Any, "batch dimensions"]:
        """For histories that went through `pad_starts`. It takes NumPy's arrays or JAX's."""
        xp = self.tables.__array_namespace__()
        points = xp.zeros((len(windows), self.tables.shape[2]), self.tables.dtype)
        for table, words in zip(self.tables, windows.T, strict=True):
            points += table[words] * (words >= 0)[:, None]
        return with_length(points, self.length) if self.length else points


@dataclass(frozen=True, eq=False)
class GaussianModel(CountedModel):
    """Section 3.4 of Tsiakas (2012)."""

    history_map: HistoryMap
    predictor: WordMixtures | Pool

    def seen_log_probs(self, windows: Windows, words: Words) -> Float[np.ndarray, " batch"]:
        distinct, which = Histories.of(windows).distinct()
        return self.predictor.log_probs(self.history_map.points(distinct.words), which, words)

    def seen_next_log_probs(self, windows: Windows) -> Float[np.ndarray, "batch vocabulary"]:
        return self.predictor.next_log_probs(self.history_map.points(windows), len(self.vocabulary))

    def describe(self) -> dict[str, int | list[int]]:
        gaussians, dimensions = self.predictor.gaussians.means.shape
        return {"ngrams": self.counts.index.sizes, "dimensions": dimensions, "gaussians": gaussians}

    def _pack(self) -> State:
        header = {"length": self.history_map.length, "beta": self.predictor.beta}
        return State(header, {"map": self.history_map.tables} | self.predictor.to_arrays())

    @staticmethod
    def _unpack(state: State, index: NgramIndex) -> tuple[Any, ...]:
        (header, arrays), words = state, index.vocabulary_size
        tables = floats(arrays, "map", index.order - 1, words, None)
        predictor = predictor_from_arrays(arrays, number(header, "beta"), words, tables.shape[2])
        return HistoryMap(tables, number(header, "length")), predictor
