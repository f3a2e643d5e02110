"""Viterbi in NumPy, for a few tokens. A call to the device would cost more than the search."""

from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from jlrlm.tagging.chain import BOUNDARY


def viterbi(
    emissions: Float[np.ndarray, "tokens labels"], transitions: Float[np.ndarray, "labels labels"]
) -> Int[np.ndarray, " tokens"]:
    """The best first-order path through one sentence, from the boundary and back to it."""
    into = transitions[1:, 1:].T  # Label 0, the boundary, is left out.
    best = emissions[:, 1:].copy()
    best[0] += transitions[BOUNDARY, 1:]
    for before, now in pairwise(best):
        now += (into + before).max(axis=1)
    path, onward = [], transitions[1:, BOUNDARY]
    for scores in best[::-1]:
        path.append(label := (scores + onward).argmax())
        onward = into[label]
    return np.array(path[::-1]) + 1
