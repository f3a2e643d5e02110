"""Counting a corpus's n-grams, in little more memory than the counts themselves take."""

import numpy as np

from jlrlm.core.ngrams import NgramCounts, NgramIndex, blocks, distinct
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import BOS, EOS

GROUP_TOKENS, MOST_GROUPS = 1 << 20, 64
SAMPLED_TOKENS = 1 << 20
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def count_ngrams(corpus: Corpus, order: int) -> NgramCounts:
    """Count the n-grams of every order up to `order`, with one `<s>` before each sentence.

    N-grams are sorted by their first word, so those that start with a run of words are a run of
    every table. They are counted one such group at a time, and nothing is merged.
    """
    size = len(corpus.vocabulary)
    stream = np.insert(corpus.targets, corpus.bounds[:-1], BOS)
    unigrams = np.zeros(size, int)
    np.add.at(unigrams, stream, 1)
    groups = (np.cumsum(unigrams) // max(GROUP_TOKENS, len(stream) // MOST_GROUPS)).astype(np.uint8)
    unigrams[BOS] = 0
    group_at = groups[stream]
    keys, counts = (
        [[first], *([] for _ in range(1, order))] for first in (np.arange(size), unigrams)
    )
    for group in np.unique(groups):
        at = np.flatnonzero(group_at == group)
        # Rows are counted from the group's first, which keeps the keys small enough to sort fast.
        words = stream[at]
        first = int(np.searchsorted(groups, group))
        rows = words.astype(np.int64) - first
        for depth in range(1, order):
            goes_on = words != EOS
            words = stream[at := at[goes_on] + 1]
            packed = rows[goes_on] * size + words
            if depth < order - 1:
                level, rows = distinct(packed)
                repeats = np.bincount(rows)
            else:  # Nothing continues the top order, and the inverse is most of the cost.
                level, repeats = np.unique(packed, return_counts=True)
            level += first * size
            first = sum(map(len, keys[depth]))
            keys[depth].append(level)
            counts[depth].append(repeats)
    return NgramCounts(NgramIndex(tuple(map(_joined, keys))), tuple(map(_joined, counts)))


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    whole = np.concatenate(parts)
    parts.clear()
    return whole


def estimate_ngrams(corpus: Corpus, order: int) -> int:
    """About how many n-grams of all orders there are, from those whose hash falls in a sample."""
    share = min(SAMPLED_TOKENS / len(corpus), 1.0)
    samples: list[list[np.ndarray]] = [[] for _ in range(1, order)]
    for part in blocks(len(corpus)):
        at = np.arange(*part.indices(len(corpus)))
        hashes = corpus.targets[part].astype(np.uint64)
        for sample, words in zip(
            samples, corpus.histories(order - 1, at).words.T[::-1], strict=True
        ):
            hashes = ((hashes ^ hashes >> 31) * _MIXER + words.astype(np.uint64)) * _MIXER
            sample.append(hashes[(hashes >> 32 <= share * 2**32) & (words >= 0)])
    found = sum(len(np.unique(np.concatenate(s), return_counts=True)[0]) for s in samples)
    return len(corpus.vocabulary) + round(found / share)
