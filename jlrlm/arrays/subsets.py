"""Drawing a fixed number of distinct items, each with its own inclusion probability."""

import numpy as np
from jaxtyping import Float


def inclusion_probs(weights: Float[np.ndarray, " items"], size: int) -> Float[np.ndarray, " items"]:
    """Probabilities that sum to `size`, in proportion to `weights` but capped at one.

    >>> inclusion_probs(np.array([8.0, 1.0, 1.0, 0.0]), 2)
    array([1. , 0.5, 0.5, 0. ])
    """
    if size >= np.count_nonzero(weights):
        return (weights > 0).astype(float)
    descending = np.sort(weights)[::-1]
    # With the i heaviest items capped, the others share the size - i places that are left.
    scales = (size - np.arange(size)) / np.cumsum(descending[::-1])[::-1][:size]
    return np.minimum(weights * scales[np.argmax(descending[:size] * scales <= 1)], 1)
