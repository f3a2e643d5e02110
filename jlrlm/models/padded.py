"""N-grams of one length, for models that read a sentence as starting with `order - 1` marks."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jlrlm.core.ngrams import NgramCounts, Rows
from jlrlm.models.counted import Windows
from jlrlm.text.vocabulary import BOS, NOTHING


class Padded(NamedTuple):
    """The distinct n-grams that end at the tokens of a text."""

    ngrams: Int[np.ndarray, "ngrams order"]
    counts: Int[np.ndarray, " ngrams"]

    @classmethod
    def of(cls, counts: NgramCounts) -> "Padded":
        """N-grams that share a history stand side by side."""
        index, ngrams, repeats = counts.index, [], []
        for depth, rows in enumerate(longest_rows(counts)):
            padding = [(0, 0), (index.order - 1 - depth, 0)]
            ngrams.append(np.pad(index.spell(depth, rows), padding, constant_values=BOS))
            repeats.append(counts.counts[depth][rows])
        return cls(np.concatenate(ngrams), np.concatenate(repeats))


def longest_rows(counts: NgramCounts) -> list[Rows]:
    """By depth, the n-grams that no word comes before: the top order's, and sentence starts."""
    index, rows = counts.index, []
    is_start = np.arange(index.vocabulary_size) == BOS
    for depth, level in enumerate(counts.counts):
        is_start = is_start[index.contexts(depth)] if depth else is_start
        rows.append(np.flatnonzero((level > 0) & (is_start | (depth == index.order - 1))))
    return rows


def pad_starts(windows: Windows) -> Windows:
    """Repeat `<s>` to the left. A history that is only cut short keeps its -1s.

    >>> pad_starts(np.array([[-1, 1, 7], [-1, 5, 7]])).tolist()
    [[1, 1, 7], [-1, 5, 7]]
    """
    is_start = (windows == BOS).any(axis=1, keepdims=True)
    return np.where(is_start & (windows == NOTHING), BOS, windows)
