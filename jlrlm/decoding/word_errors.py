"""Word errors, the fewest that a lattice allows, and how sure a difference in them is."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from jlrlm.formats.lattice import Lattice

RESAMPLES = 2000


class ErrorRates(NamedTuple):
    """Word error rates, in per cent.

    Attributes:
        oracle: Of the hypotheses that are closest to the references.
        gain_interval: Holds `before - after` with 95% confidence, by a bootstrap over utterances.
    """

    before: float
    after: float
    oracle: float
    gain_interval: tuple[float, float]
    words: int
    utterances: int


def word_errors(hypothesis: str, reference: str) -> int:
    return Levenshtein.distance(hypothesis.split(), reference.split())


def oracle_errors(lattice: Lattice, reference: str, normalise: Callable[[str], str]) -> int:
    """The edit distance of the closest path: one row of the usual table at each node."""
    words = np.array(reference.split(), object)
    steps = np.arange(len(words) + 1)
    rows = {0: steps}
    for link in lattice.links:
        row = rows[link.source]
        if link.word:
            matched = np.append(row[0] + 1, row[:-1] + (words != normalise(link.word)))
            row = np.minimum.accumulate(np.minimum(row + 1, matched) - steps) + steps
        rows[link.target] = np.minimum(rows.get(link.target, row), row)
    return int(rows[lattice.end][-1])


def error_rates(
    before: Sequence[int], after: Sequence[int], oracle: Sequence[int], lengths: Sequence[int]
) -> ErrorRates:
    rng, saved, sizes = np.random.default_rng(0), np.subtract(before, after), np.array(lengths)
    samples = (rng.integers(len(sizes), size=len(sizes)) for _ in range(RESAMPLES))
    gains = [100 * saved[sample].sum() / max(sizes[sample].sum(), 1) for sample in samples]
    low, high = np.percentile(gains, [2.5, 97.5]).tolist()
    first, second, least = (
        100 * sum(errors) / max(sum(lengths), 1) for errors in (before, after, oracle)
    )
    return ErrorRates(first, second, least, (low, high), sum(lengths), len(lengths))
