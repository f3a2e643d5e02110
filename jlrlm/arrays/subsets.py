"""Drawing a fixed number of distinct items, each with a chance of its own."""

from collections.abc import Iterator
from itertools import count

import numpy as np
from jaxtyping import Float, Int

_GOLDEN = (5**0.5 - 1) / 2


def inclusion_probs(weights: Float[np.ndarray, " items"], size: int) -> Float[np.ndarray, " items"]:
    """Chances that sum to `size`, in proportion to `weights` but capped at one.

    >>> inclusion_probs(np.array([8.0, 1.0, 1.0, 0.0]), 2)
    array([1. , 0.5, 0.5, 0. ])
    """
    if size >= np.count_nonzero(weights):
        return (weights > 0).astype(float)
    descending = np.sort(weights)[::-1]
    # With the i heaviest items capped, the others share the size - i places that are left.
    scales = (size - np.arange(size)) / np.cumsum(descending[::-1])[::-1][:size]
    return np.minimum(weights * scales[np.argmax(descending[:size] * scales <= 1)], 1)


def systematic_draws(
    chances: Float[np.ndarray, " items"], rng: np.random.Generator
) -> Iterator[Int[np.ndarray, " size"]]:
    """Endless subsets, each holding item i with chance `chances[i]`.

    The chances are laid end to end, and a comb with unit spacing picks from them. The comb moves
    by the golden ratio, so an item's draws are spread evenly in time instead of bunching.
    """
    order = rng.permutation(np.flatnonzero(chances))
    edges = np.cumsum(chances[order])[:-1]
    comb, start = np.arange(round(chances.sum())), rng.random()
    for turn in count():
        yield order[np.searchsorted(edges, comb + (start + turn * _GOLDEN) % 1, "right")]
