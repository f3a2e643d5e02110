"""How much each term of a hypothesis's score counts, and fitting that to references."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# How sharply a list's best hypothesis is chosen; infinity would count the errors themselves.
# Starting flat keeps the fit out of local minima.
SHARPNESS = (0.25, 0.75, 2.0)
PRIOR = np.array([8.0, 0.2, 0.25, 0.2, 2.0])  # Errors that each weight must save to move by 1.
LEAST_WEIGHT = 0.01
MOST_ROUNDS = 4
SETTLED = np.array([0.05, 0.5, 0.25, 1.0, 0.1])  # Smaller moves hardly change the lists.
BONUS_A_WEIGHT = 0.6  # The surprisal bonus that suits a weight of 1.


class Weights(NamedTuple):
    """A hypothesis scores ln p_ctc, plus `weight` times ln p(text), plus the other four terms.

    A penalty is added, so a positive one is a bonus.

    Attributes:
        word_penalty: For each word.
        letter_penalty: For each letter.
        spelling_penalty: For each word that is in neither the vocabulary nor a word list.
        surprisal_bonus: For each nat of the letters' surprisal, which is -ln of their frequency in
            the model's text, and 2 for a word's end. The model charges for every letter, and most
            for rare ones, so the search would rather drop a doubtful letter. This makes up for it.
    """

    weight: float = 0.0
    word_penalty: float = 0.0
    letter_penalty: float = 0.0
    spelling_penalty: float = 0.0
    surprisal_bonus: float = 0.0

    def overridden(self, given: Mapping[str, float]) -> "Weights":
        """With a user's weights in place of these, and a bonus that suits them.

        >>> CAUTIOUS.overridden({"weight": 0.5}).surprisal_bonus
        0.3
        >>> CAUTIOUS.overridden({"weight": 0.5, "letter_penalty": 1.5}).surprisal_bonus
        0.0
        """
        bonus = self.surprisal_bonus
        if "weight" in given:
            bonus = round(BONUS_A_WEIGHT * given["weight"], 6)
        if "letter_penalty" in given or {"weight", "word_penalty"} <= given.keys():
            bonus = 0.0  # The user has made up for the model's charge in another way.
        return self._replace(**{"surprisal_bonus": bonus, **given})


# On dev sets, this much does no harm even with a strong recogniser and text of the wrong kind.
CAUTIOUS = Weights(0.12, surprisal_bonus=0.085)
# Near the best for weak recognisers and text of the right kind. Fitting to references starts here.
USUAL = Weights(0.75, surprisal_bonus=0.45)


class Choice(NamedTuple):
    """One of an utterance's hypotheses.

    Attributes:
        fixed: The part of its score that has no weight.
        features: What each of the weights multiplies.
    """

    fixed: float
    features: tuple[float, ...]
    errors: int = 0


def fit_weights(
    search: Callable[[Weights], Iterable[dict[str, Choice]]], start: Weights
) -> Weights:
    """Alternate between searching and fitting the weights on all lists so far (Och, 2003)."""
    weights, pools = start, list(search(start))
    for turn in range(1, MOST_ROUNDS + 1):
        before, weights = weights, _least_risk(pools, start)
        if turn == MOST_ROUNDS or (np.abs(np.subtract(weights, before)) < SETTLED).all():
            break
        pools = [pool | new for pool, new in zip(pools, search(weights), strict=True)]
    return weights


def _least_risk(pools: Sequence[dict[str, Choice]], prior: Weights) -> Weights:
    """The weights with the fewest expected errors, which unlike the errors themselves are smooth
    (Smith and Eisner, 2006). A small dev set cannot pull them far from the prior."""
    from scipy.optimize import minimize  # Slow to import.

    sizes = [len(pool) for pool in pools]
    owners, starts = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
    columns = zip(*(choice for pool in pools for choice in pool.values()), strict=True)
    fixed, features, errors = map(np.array, columns)

    def risk(
        weights: Float[np.ndarray, " weights"], sharpness: float
    ) -> tuple[float, Float[np.ndarray, " weights"]]:
        scores = sharpness * (fixed + features @ weights)
        probs = np.exp(scores - np.logaddexp.reduceat(scores, starts)[owners])
        expected, moved = np.add.reduceat(probs * errors, starts), weights - prior
        gradient = sharpness * (probs * (errors - expected[owners])) @ features
        return expected.sum() + PRIOR @ moved**2, gradient + 2 * PRIOR * moved

    best, bounds = np.array(prior), [(LEAST_WEIGHT, None), *[(None, None)] * 4]
    for sharpness in SHARPNESS:
        best = minimize(risk, best, (sharpness,), "L-BFGS-B", jac=True, bounds=bounds).x
    return Weights(*(best.round(2) + 0.0).tolist())
