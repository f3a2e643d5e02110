"""Fitting the weights of a hypothesis's score to references, for CTC search and for rescoring.

The first weight is that of the language model, and the others are penalties.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# How sharply a list's best hypothesis is chosen; infinity would count the errors themselves.
# Starting flat keeps the fit out of local minima.
SHARPNESS = (0.25, 0.75, 2.0)
LEAST_WEIGHT = 0.01
MOST_ROUNDS = 4


class Choice(NamedTuple):
    """One of an utterance's hypotheses.

    Attributes:
        fixed: The part of its score that has no weight.
        features: What each of the weights multiplies.
    """

    fixed: float
    features: tuple[float, ...]
    errors: int = 0


Pool = dict[str, Choice]  # An utterance's hypotheses, by their text.


class Prior(NamedTuple):
    """What is expected of each weight.

    Attributes:
        means: Where the fit starts.
        strengths: The errors that a weight must save to move by 1. So a small dev set cannot pull
            it far.
        tolerances: Smaller moves hardly change what a search finds.
    """

    means: Sequence[float]
    strengths: Sequence[float]
    tolerances: Sequence[float]


def fit_weights(search: Callable[[list[float]], Iterable[Pool]], prior: Prior) -> list[float]:
    """Alternate between searching and fitting the weights on all lists so far (Och, 2003)."""
    weights = list(prior.means)
    pools = list(search(weights))
    for turn in range(1, MOST_ROUNDS + 1):
        before, weights = weights, _least_risk(pools, prior)
        if turn == MOST_ROUNDS or (np.abs(np.subtract(weights, before)) < prior.tolerances).all():
            break
        pools = [pool | new for pool, new in zip(pools, search(weights), strict=True)]
    return weights


def _least_risk(pools: Sequence[Pool], prior: Prior) -> list[float]:
    """The weights with the fewest expected errors, which unlike the errors themselves are smooth
    (Smith and Eisner, 2006)."""
    from scipy.optimize import minimize  # Slow to import.

    sizes = [len(pool) for pool in pools]
    owners, starts = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
    columns = zip(*(choice for pool in pools for choice in pool.values()), strict=True)
    fixed, features, errors = map(np.array, columns)
    strengths = np.array(prior.strengths)

    def risk(
        weights: Float[np.ndarray, " weights"], sharpness: float
    ) -> tuple[float, Float[np.ndarray, " weights"]]:
        scores = sharpness * (fixed + features @ weights)
        probs = np.exp(scores - np.logaddexp.reduceat(scores, starts)[owners])
        expected, moved = np.add.reduceat(probs * errors, starts), weights - prior.means
        gradient = sharpness * (probs * (errors - expected[owners])) @ features
        return expected.sum() + strengths @ moved**2, gradient + 2 * strengths * moved

    best = np.array(prior.means)
    bounds = [(LEAST_WEIGHT, None), *[(None, None)] * (len(best) - 1)]
    for sharpness in SHARPNESS:
        best = minimize(risk, best, (sharpness,), "L-BFGS-B", jac=True, bounds=bounds).x
    return (best.round(2) + 0.0).tolist()
