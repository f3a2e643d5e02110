"""Interpolated modified Kneser-Ney (Chen and Goodman, 1998), estimated as KenLM does.

With a the adjusted count and D its discount, each n-gram keeps a - D, its context frees the sum
of the discounts, and p(w|h) = (kept + freed * p(w|h shortened)) / total. Below the unigrams stands
the uniform distribution over every word but `<s>`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.backoff import BackoffModel
from jlrlm.core.ngrams import NgramCounts, NgramIndex, Rows
from jlrlm.core.smoothing import Level, context_sums, smooth, to_table
from jlrlm.text.vocabulary import NOTHING, Vocabulary

FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)


@dataclass(frozen=True, eq=False)
class KneserNey:
    counts: NgramCounts
    levels: tuple[Level, ...]

    def to_backoff(self, vocabulary: Vocabulary) -> BackoffModel:
        return to_table(vocabulary, self.counts.index, self.levels)

    def log_boosts(self, depth: int) -> Float[np.ndarray, " ngrams"]:
        """The model in exponential form: ln[p(w|h) / (gamma(h) p(w|h shortened))], never negative.

        p(w|h) is proportional to the unigram times the exponent of each matching n-gram's boost.
        """
        level = self.levels[depth]
        return -np.log1p(-level.kept / level.probs)

    def draw(
        self, contexts: list[Rows], draws: int, rng: np.random.Generator
    ) -> Int[np.ndarray, "histories draws"]:
        """Independent next words after each history, at a cost free of the vocabulary's size.

        At each depth, longest first, a draw lands in a successor's kept share or falls through.
        """
        index = self.counts.index
        words = np.full((len(contexts[0]), draws), NOTHING)
        for depth, edges in reversed(list(enumerate(self._edges))):
            starts, stops = index.ranges(depth, contexts[depth])
            points = edges[starts, None] + rng.random(words.shape) * (1 if depth else edges[-1])
            landed = (words == NOTHING) & (points < edges[stops, None])
            rows = np.searchsorted(edges, points[landed], "right") - 1
            words[landed] = index.keys[depth][rows] % index.vocabulary_size
        return words

    @cached_property
    def _edges(self) -> list[Float[np.ndarray, " ngrams+1"]]:
        """By depth, the shares laid end to end."""
        shares = [self.levels[0].probs, *(level.kept for level in self.levels[1:])]
        return [np.concatenate([[0], np.cumsum(own)]) for own in shares]


def estimate_discounts(counts: Int[np.ndarray, " ngrams"]) -> tuple[float, ...] | None:
    """D1, D2 and D3+ from how many n-grams have each small count; None if they are unusable."""
    n = np.bincount(np.minimum(counts, 5), minlength=5).tolist()
    if not (n[1] and n[2] and n[3]):
        return None
    y = n[1] / (n[1] + 2 * n[2])
    discounts = tuple(k - (k + 1) * y * n[k + 1] / n[k] for k in (1, 2, 3))
    # A discount of zero could leave a context nothing for the words that it has not seen.
    return discounts if min(discounts) > 0 else None


def discounted(
    index: NgramIndex, depth: int, counts: Int[np.ndarray, " ngrams"], discounts: Sequence[float]
) -> Float[np.ndarray, " ngrams"]:
    """Each n-gram's share of its context after its count is lowered; the last discount repeats."""
    lowered = counts - np.array([0, *discounts])[np.minimum(counts, len(discounts))]
    return lowered / context_sums(index, depth, counts)


def estimate(counts: NgramCounts) -> KneserNey:
    shares = [
        discounted(
            counts.index, depth, adjusted, estimate_discounts(adjusted) or FALLBACK_DISCOUNTS
        )
        for depth, adjusted in enumerate(counts.adjusted)
    ]
    return KneserNey(counts, smooth(counts.index, shares))
