"""How much a language model counts beside the recogniser, and fitting that to references."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

LOG_ZERO = -1e9  # Stands for minus infinity, which a weight of zero would turn into NaN.
LARGEST_WEIGHT = 1e12  # Keeps every total finite.


class Weights(NamedTuple):
    """A hypothesis scores `score + weight * ln p(text) + word_penalty * words`."""

    weight: float
    word_penalty: float


class Candidate(NamedTuple):
    text: str
    score: float
    log_prob: float
    fillers: int = 0  # Labels in the text, such as [noise], that the word penalty does not count.

    @property
    def terms(self) -> tuple[float, float, int]:
        return self.score, max(self.log_prob, LOG_ZERO), len(self.text.split()) - self.fillers

    def total(self, weights: Weights) -> float:
        score, log_prob, words = self.terms
        return score + weights.weight * log_prob + weights.word_penalty * words


def fit_weights(lists: Sequence[Sequence[Candidate]], errors: Sequence[Sequence[int]]) -> Weights:
    """The point of a grid whose neighbourhood makes the fewest word errors.

    The grid is scaled by how much each term varies within a list, so it suits any recogniser.
    """
    terms = _padded([[candidate.terms for candidate in choices] for choices in lists])
    costs = _padded(errors)
    score_spread, lm_spread = (
        np.median(s[s > 0]) if s.any() else 1.0 for s in terms.std(axis=1).T[:2]
    )
    unit = score_spread / lm_spread
    weights = unit * np.append(0, np.geomspace(1 / 16, 64, 41))
    penalties = np.maximum(weights, unit)[:, None] * np.linspace(-6, 8, 29)[None, :]
    totals = np.array(
        [
            [_errors(terms, costs, Weights(weight, penalty)) for penalty in row]
            for weight, row in zip(weights, penalties, strict=True)
        ]
    )
    around = sliding_window_view(np.pad(totals, 1, mode="edge"), (3, 3)).mean(axis=(2, 3))
    smoothed = (totals + 2 * around) / 3
    # Among equals, the middle of the plateau is the safest.
    best = np.argwhere(smoothed <= smoothed.min() + 1e-9)
    row, column = best[np.abs(best - best.mean(axis=0)).sum(axis=1).argmin()]
    return Weights(float(f"{weights[row]:.3g}"), float(f"{penalties[row, column]:.3g}"))


def _padded(lists: Sequence[Sequence[object]]) -> np.ndarray:
    """Short lists repeat their members, which changes no choice."""
    longest = max(map(len, lists))
    return np.array([[items[at % len(items)] for at in range(longest)] for items in lists])


def _errors(
    terms: Float[np.ndarray, "lists choices 3"],
    costs: Int[np.ndarray, "lists choices"],
    weights: Weights,
) -> int:
    chosen = (terms.reshape(-1, 3) @ np.array([1, *weights])).reshape(costs.shape).argmax(axis=1)
    return int(costs[np.arange(len(costs)), chosen].sum())
