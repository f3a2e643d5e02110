"""Normalising rows of scores on the host.

SciPy's functions take three times as long, and a quarter of a second to import.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

SCORES_AT_ONCE = 1 << 21


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    """Cut a [rows, width] job into pieces that fit in the cache."""
    size = max(SCORES_AT_ONCE // max(width, 1), 16)
    return (slice(start, start + size) for start in range(0, rows, size))


def exponentiate(
    scores: Float[np.ndarray, "rows width"],
) -> tuple[Float[np.ndarray, "rows 1"], Float[np.ndarray, "rows 1"]]:
    """Overwrite `scores` with exp(scores - peak), and return each row's peak and new sum."""
    peaks = scores.max(axis=1, keepdims=True)
    scores -= peaks
    # Subnormal results are slow to make, and far too small to change a sum of at least one.
    np.exp(np.maximum(scores, -80, out=scores), out=scores)
    return peaks, scores.sum(axis=1, keepdims=True)


def softmax(scores: Float[np.ndarray, "rows width"]) -> Float[np.ndarray, "rows width"]:
    """The softmax of each row. It overwrites `scores`."""
    scores /= exponentiate(scores)[1]
    return scores


def logsumexp(scores: Float[np.ndarray, "rows width"]) -> Float[np.ndarray, " rows"]:
    """The log of the sum of each row's exponentials. It overwrites `scores`."""
    peaks, sums = exponentiate(scores)
    return (peaks + np.log(sums))[:, 0]
