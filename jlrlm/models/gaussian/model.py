"""The model: a map from a history to a point y, and a predictor of words from y. NumPy only.

There are two predictors, `WordMixtures` and `Pool`, and both use Bayes' rule. Each is given the
distinct points, and for tokens also `which` of them each follows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.arrays.softmax import logsumexp, row_blocks, softmax
from jlrlm.core import checks
from jlrlm.core.checks import floats, number
from jlrlm.core.model_file import State, nest, unnest
from jlrlm.core.ngrams import NgramIndex, Rows, expand, search
from jlrlm.models.counted import CountedModel, Windows, Words, pad_starts
from jlrlm.models.gaussian.gaussians import Gaussians
from jlrlm.text.corpus import Histories

Points = Float[np.ndarray, "points dimensions"]

LEAST_BACKOFF = 1e-12  # Rounding may take the sum of what a Gaussian keeps to one.


@dataclass(frozen=True, eq=False)
class WordMixtures:
    """p(w|y) is proportional to P(w) sum_k c_wk N(y; w, k)^beta.

    Attributes:
        gaussians: Grouped by word, with P(w) c_wk for weights.
    """

    gaussians: Gaussians
    beta: float

    @cached_property
    def _natural(self) -> Float[np.ndarray, "components features"]:
        return self.gaussians.natural(self.beta)

    def log_probs(self, points: Points, which: Rows, words: Words) -> Float[np.ndarray, " batch"]:
        features = self.gaussians.features(points)
        natural = self._natural
        groups = self.gaussians.groups
        starts, stops = np.searchsorted(groups, [words, words + 1])
        log_probs = np.full(len(words), -np.inf)
        order = np.argsort(which)
        order = order[stops[order] > starts[order]]
        for block in row_blocks(len(points), len(natural) // 4):
            scores = features[block] @ natural.T
            at = order[slice(*np.searchsorted(which[order], [block.start, block.stop]))]
            rows = which[at] - block.start
            owners, own = expand(starts[at], stops[at])
            joint = _logsumexp_runs(scores[None, rows[owners], own], owners)[0]
            log_probs[at] = joint - logsumexp(scores)[rows]
        return log_probs

    def next_log_probs(self, points: Points, words: int) -> Float[np.ndarray, "points words"]:
        features = self.gaussians.features(points)
        groups = self.gaussians.groups
        log_probs = np.full((len(points), words), -np.inf, np.float32)
        seen = np.unique(groups)
        for block in row_blocks(len(points), len(groups)):
            joint = _logsumexp_runs(features[block] @ self._natural.T, groups)
            joint -= joint.max(axis=1, keepdims=True)
            log_probs[block, seen] = joint - logsumexp(joint.copy())[:, None]
        return log_probs

    def to_arrays(self) -> dict[str, np.ndarray]:
        return nest("gaussians", self.gaussians._asdict())


def _logsumexp_runs(scores: Float[np.ndarray, "rows n"], labels: Rows) -> np.ndarray:
    """The logsumexp over each run of columns with equal labels."""
    is_first = np.diff(labels, prepend=-1) > 0
    firsts = np.flatnonzero(is_first)
    peaks = np.maximum.reduceat(scores, firsts, axis=1)
    shifted = np.maximum(scores - peaks[:, np.cumsum(is_first) - 1], -80)
    return peaks + np.log(np.add.reduceat(np.exp(shifted), firsts, axis=1))


class Emissions(NamedTuple):
    """P(w|j) is a kept part, which is sparse, plus all that j has left times the base."""

    keys: Int[np.ndarray, " entries"]  # j * words + w, ascending.
    kept: Float[np.ndarray, " entries"]
    base: Float[np.ndarray, " words"]


def nearest(
    gaussians: Gaussians, beta: float, neighbors: int, points: Points
) -> tuple[Int[np.ndarray, "points neighbors"], Float[np.ndarray, "points neighbors"]]:
    """The likeliest Gaussians for each point, and p(j|y) among them."""
    natural = gaussians.natural(beta)
    count = min(neighbors, len(gaussians.groups))
    near = np.empty((len(points), count), np.int32)
    scores = np.empty((len(points), count), np.float32)
    for block in row_blocks(len(points), 4 * len(natural)):
        costs = gaussians.features(points[block]) @ -natural.T
        near[block] = np.argpartition(costs, count - 1, axis=1)[:, :count]
        scores[block] = -np.take_along_axis(costs, near[block], axis=1)
    return near, softmax(scores)


@dataclass(frozen=True, eq=False)
class Pool:
    """All words share the Gaussians, so p(w|y) = sum_j p(j|y) P(w|j) with no sum over words."""

    gaussians: Gaussians
    beta: float
    neighbors: int
    emissions: Emissions

    @cached_property
    def backoff(self) -> Float[np.ndarray, " pool"]:
        keys, kept, base = self.emissions
        taken = np.bincount(keys // len(base), kept, len(self.gaussians.groups))
        return np.maximum(1 - taken, LEAST_BACKOFF)

    def log_probs(self, points: Points, which: Rows, words: Words) -> Float[np.ndarray, " batch"]:
        keys, kept, base = self.emissions
        near, posteriors = (
            x[which] for x in nearest(self.gaussians, self.beta, self.neighbors, points)
        )
        emitted = self.backoff[near] * base[words, None]
        found = search(keys, (near.astype(np.int64) * len(base) + words[:, None]).ravel())
        emitted.flat[np.flatnonzero(found >= 0)] += kept[found[found >= 0]]
        return np.log((posteriors * emitted).sum(axis=1))

    def next_log_probs(self, points: Points, words: int) -> Float[np.ndarray, "points words"]:
        keys, kept, base = self.emissions
        near, posteriors = nearest(self.gaussians, self.beta, self.neighbors, points)
        probs = np.outer((posteriors * self.backoff[near]).sum(axis=1), base)
        for gaussians, shares in zip(near.T.astype(np.int64), posteriors.T, strict=True):
            owners, at = expand(
                *np.searchsorted(keys, [gaussians * words, (gaussians + 1) * words])
            )
            probs[owners, keys[at] % words] += shares[owners] * kept[at]
        return np.log(probs, out=probs)

    def to_arrays(self) -> dict[str, np.ndarray]:
        own = {"neighbors": np.array(self.neighbors)} | nest("emissions", self.emissions._asdict())
        return nest("gaussians", self.gaussians._asdict()) | own


def predictor_from_arrays(
    arrays: checks.Arrays, beta: float, words: int, dimensions: int
) -> WordMixtures | Pool:
    gaussians = Gaussians.from_arrays(unnest("gaussians", arrays), words, dimensions)
    if not unnest("emissions", arrays):
        return WordMixtures(gaussians, beta)
    keys = checks.keys(arrays, "emissions/keys", len(gaussians.groups) * words)
    kept = checks.probs(arrays, "emissions/kept", len(keys))
    emissions = Emissions(keys, kept, checks.probs(arrays, "emissions/base", words))
    return Pool(
        gaussians, beta, int(checks.ints(arrays, "neighbors", least=1, dtype=np.int32)), emissions
    )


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
        """The points of histories that went through `pad_starts`, in NumPy or in JAX."""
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
        header, arrays = state
        words = index.vocabulary_size
        tables = floats(arrays, "map", index.order - 1, words, None)
        predictor = predictor_from_arrays(arrays, number(header, "beta"), words, tables.shape[2])
        return HistoryMap(tables, number(header, "length")), predictor
