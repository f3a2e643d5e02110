"""What all n-gram smoothers share: handing the mass that a context frees to the order below.

A smoother says only what share of its context each seen n-gram keeps. Below the unigrams stands
the uniform distribution over every word but `<s>`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.core.backoff import BackoffModel
from jlrlm.core.ngrams import NgramIndex
from jlrlm.text.vocabulary import BOS, Vocabulary


class Level(NamedTuple):
    """The estimate at one depth."""

    kept: Float[np.ndarray, " ngrams"]
    gamma: Float[np.ndarray, " contexts"]  # The weight of the order below.
    probs: Float[np.ndarray, " ngrams"]


def context_sums(index: NgramIndex, depth: int, values: np.ndarray) -> Float[np.ndarray, " ngrams"]:
    """For each n-gram, the sum of `values` over all that share its context."""
    contexts = index.contexts(depth)
    return np.bincount(contexts, values)[contexts]


def smooth(
    index: NgramIndex, shares: Sequence[np.ndarray], *, interpolate: bool = True
) -> tuple[Level, ...]:
    """Give the freed mass to all words or, without `interpolate`, to the unseen ones alone."""
    uniform = np.full(index.vocabulary_size, 1 / (index.vocabulary_size - 1))
    uniform[BOS] = 0
    levels: list[Level] = []
    for depth, kept in enumerate(shares):
        contexts = index.contexts(depth)
        size = index.num_contexts(depth)
        lower = levels[-1].probs[index.suffixes[depth]] if depth else uniform
        gamma: np.ndarray = 1.0 - np.bincount(contexts, kept, size)
        if not interpolate:
            unseen = 1 - np.bincount(contexts, lower * (kept > 0), size)
            has_room = unseen > 1e-9  # A context that has seen every word must interpolate.
            gamma = gamma / np.where(has_room, unseen, 1)
            lower = lower * ~((kept > 0) & has_room[contexts])
        levels.append(Level(kept, gamma, kept + gamma[contexts] * lower))
    return tuple(levels)


def to_table(vocabulary: Vocabulary, index: NgramIndex, levels: Sequence[Level]) -> BackoffModel:
    with np.errstate(divide="ignore"):  # `<s>` has probability zero.
        listed = tuple(np.log(level.probs.astype(np.float32)) for level in levels)
    backoffs = tuple(np.log(level.gamma.astype(np.float32)) for level in levels[1:])
    return BackoffModel(vocabulary, index, listed, backoffs)
