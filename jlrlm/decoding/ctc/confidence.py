"""How likely each word of a transcript is to be right.

A word's posterior in the lattice is far too high: the recogniser is too sure of itself, and the
right word may be in no hypothesis at all. So it is one feature of a logistic regression.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from rapidfuzz.distance import Levenshtein

from jlrlm.decoding.ctc.frames import Frames
from jlrlm.decoding.ctc.lattice import Arc

Features = Float[np.ndarray, "words features"]

SUREST = 1e-4  # A posterior that is nearer than this to 0 or 1 says no more.
LEAST_DOUBT = 0.01  # In nats.
PRIOR = 2.0  # Holds the fit to a small dev set near the default.


class Calibration(NamedTuple):
    """What each feature adds to the log odds that a word is right.

    Attributes:
        posterior: For the log odds of its posterior.
        doubt: For the log of the recogniser's doubt, the sum of -ln p(likeliest label) over the
            word's frames.
        utterance_doubt: For the log of the mean of that over the utterance's words.
        spelled: For being in neither the vocabulary nor a word list.
        length: For the log of its number of letters.
    """

    bias: float = 0.0
    posterior: float = 0.0
    doubt: float = 0.0
    utterance_doubt: float = 0.0
    spelled: float = 0.0
    length: float = 0.0

    def confidences(self, features: Features) -> Float[np.ndarray, " words"]:
        return np.exp(-np.logaddexp(0, -features @ self))

    def fitted(self, features: Features, is_right: Bool[np.ndarray, " words"]) -> "Calibration":
        """The likeliest calibration under a Gaussian prior around this one."""
        from scipy.optimize import minimize  # Slow to import.

        def loss(factors: np.ndarray) -> tuple[float, np.ndarray]:
            log_odds, moved = features @ factors, factors - self
            misses = Calibration(*factors).confidences(features) - is_right
            value = np.logaddexp(0, log_odds).sum() - log_odds @ is_right
            return value + PRIOR * moved @ moved / 2, misses @ features + PRIOR * moved

        return Calibration(*minimize(loss, self, method="L-BFGS-B", jac=True).x.tolist())


# Fitted to nine dev sets together. For any one recogniser it only ranks words.
TEMPERED = Calibration(-0.68, 0.36, -0.38, -0.22, -0.49, 0.59)


def word_features(
    path: Sequence[Arc], posteriors: Sequence[float], is_spelled: Sequence[bool], frames: Frames
) -> Features:
    """A row for each word of a path, in the order of `Calibration`'s fields."""
    if not path:
        return np.empty((0, len(Calibration._fields)))
    sure = np.clip(posteriors, SUREST, 1 - SUREST)
    doubt_before = np.append(0, -np.cumsum(frames.peaks * (np.diff(frames.starts) > 0)))
    spans = frames.times.searchsorted([(arc.start, arc.end) for arc in path])
    doubts = np.diff(doubt_before[spans], axis=1)[:, 0] + LEAST_DOUBT
    columns = (
        1.0,
        np.log(sure / (1 - sure)),
        np.log(doubts),
        np.log(doubts.mean()),
        is_spelled,
        np.log([len(arc.word) for arc in path]),
    )
    return np.column_stack(np.broadcast_arrays(*columns))


def right_words(words: Sequence[str], reference: Sequence[str]) -> Bool[np.ndarray, " words"]:
    """Which words are matched in an alignment with the fewest errors.

    >>> right_words("a red box ran".split(), "the red fox ran off".split())
    array([False,  True, False,  True])
    """
    is_right = np.zeros(len(words), bool)
    for start, _, size in Levenshtein.opcodes(words, reference).as_matching_blocks():
        is_right[start : start + size] = True
    return is_right
