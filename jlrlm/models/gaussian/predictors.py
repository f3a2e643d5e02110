"""The two ways from a history's point y to the next word, both by Bayes' rule. NumPy only.

Each is given the distinct points, and for tokens also `which` of them each follows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.arrays.softmax import logsumexp, row_blocks, softmax
from jlrlm.core.ngrams import Rows, expand, search
from jlrlm.formats import checks
from jlrlm.formats.model_file import nest, unnest
from jlrlm.models.counted import Words
from jlrlm.models.gaussian.gaussians import Gaussians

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
        features, natural, groups = (
            self.gaussians.features(points),
            self._natural,
            self.gaussians.groups,
        )
        starts, stops = np.searchsorted(groups, [words, words + 1])
        log_probs, order = np.full(len(words), -np.inf), np.argsort(which)
        order = order[stops[order] > starts[order]]
        for block in row_blocks(len(points), len(natural) // 4):
            scores = features[block] @ natural.T
            at = order[slice(*np.searchsorted(which[order], [block.start, block.stop]))]
            rows, (owners, own) = which[at] - block.start, expand(starts[at], stops[at])
            joint = _logsumexp_runs(scores[None, rows[owners], own], owners)[0]
            log_probs[at] = joint - logsumexp(scores)[rows]
        return log_probs

    def next_log_probs(self, points: Points, words: int) -> Float[np.ndarray, "points words"]:
        features, groups = self.gaussians.features(points), self.gaussians.groups
        log_probs, seen = np.full((len(points), words), -np.inf, np.float32), np.unique(groups)
        for block in row_blocks(len(points), len(groups)):
            joint = _logsumexp_runs(features[block] @ self._natural.T, groups)
            joint -= joint.max(axis=1, keepdims=True)
            log_probs[block, seen] = joint - logsumexp(joint.copy())[:, None]
        return log_probs

    def to_arrays(self) -> dict[str, np.ndarray]:
        return nest("gaussians", self.gaussians.to_arrays())


def _logsumexp_runs(scores: Float[np.ndarray, "rows n"], labels: Rows) -> np.ndarray:
    """Over each run of columns with equal labels."""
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
    natural, count = gaussians.natural(beta), min(neighbors, len(gaussians.groups))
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
        return nest("gaussians", self.gaussians.to_arrays()) | own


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
