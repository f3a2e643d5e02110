"""Finding units that are written as several tokens (Hutchinson, 2013, section 4.6)."""

from collections import Counter
from collections.abc import Container, Mapping, Sequence
from itertools import pairwise, zip_longest

import numpy as np

from jlrlm.core.ngrams import NgramCounts
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import MARKS, Vocabulary

JOINER = "_"
Pair = tuple[str, str]
Ranking = dict[Pair, float]  # Best first. Only the order and the ties of the scores matter.


def _ranked(
    vocabulary: Vocabulary, counts: NgramCounts, scores: np.ndarray, min_count: int
) -> Ranking:
    """The bigrams with a positive score; among equals, the commoner first."""
    pairs, seen = counts.index.spell_all()[1], counts.counts[1]
    at = np.flatnonzero((pairs >= len(MARKS)).all(axis=1) & (scores > 0) & (seen >= min_count))
    at = at[np.lexsort([-seen[at], -scores[at]])]
    return {
        (vocabulary[a], vocabulary[b]): s
        for (a, b), s in zip(pairs[at].tolist(), scores[at].tolist(), strict=True)
    }


def by_frequency(vocabulary: Vocabulary, counts: NgramCounts, min_count: int) -> Ranking:
    return _ranked(vocabulary, counts, counts.counts[1], min_count)


def by_product(vocabulary: Vocabulary, counts: NgramCounts, min_count: int) -> Ranking:
    """The bigram product, p(a, b) / sqrt(p(a) p(b))."""
    singles = np.maximum(counts.counts[0], 1)[counts.index.spell_all()[1]]
    return _ranked(vocabulary, counts, counts.counts[1] / np.sqrt(singles.prod(axis=1)), min_count)


def by_sparse_weight(model: SlrModel, min_count: int) -> Ranking:
    first, second = model.counts.index.spell_all()[1].T
    contexts = model.contexts.rows(model.view(Histories.of(first[:, None])))
    weights = np.append(model.parameters.sparse, 0)
    own = (slot for slot in contexts.T if (slot != slot[0]).any())  # A constant is no bigram.
    scores = sum((weights[model.pairs.find(slot, second)] for slot in own), np.zeros(len(first)))
    return _ranked(model.vocabulary, model.counts, scores, min_count)


def vote(lists: Sequence[Sequence[Pair]], products: Mapping[Pair, float]) -> Ranking:
    """By how many of the lists hold a pair, and then by its bigram product."""
    votes = Counter(pair for pairs in lists for pair in pairs)
    scores = {pair: count + products.get(pair, 0) / 2 for pair, count in votes.items()}
    return dict(sorted(scores.items(), key=lambda item: -item[1]))


def zipper(lists: Sequence[Sequence[Pair]]) -> Ranking:
    """The first of each list, then the second of each, and so on."""
    return in_order([pair for row in zip_longest(*lists) for pair in row if pair])


def in_order(pairs: Sequence[Pair]) -> Ranking:
    return {pair: 1 / place for place, pair in enumerate(dict.fromkeys(pairs), 1)}


def resegment(tokens: Sequence[str], places: Mapping[Pair, int]) -> list[str]:
    """Join the listed pairs. Where two overlap, the one with the earlier place wins."""
    found = sorted((places[pair], at) for at, pair in enumerate(pairwise(tokens)) if pair in places)
    starts: set[int] = set()
    for _, at in found:
        if not starts & {at - 1, at + 1}:
            starts.add(at)
    return [
        JOINER.join(tokens[at : at + 1 + (at in starts)])
        for at in range(len(tokens))
        if at - 1 not in starts
    ]


def precision(units: Sequence[str], dictionary: Container[str]) -> list[float]:
    """For each length of the list, the share of its units that the dictionary has."""
    return (
        np.cumsum([unit in dictionary for unit in units]) / np.arange(1, len(units) + 1)
    ).tolist()


def spearman(first: Ranking, second: Ranking) -> float:
    """Equation 4.10, over the pairs of either list. Those that one lacks tie for its last place."""
    from scipy.stats import spearmanr

    pairs = list(first | second)
    return float(
        spearmanr(*([ranking.get(pair, -np.inf) for pair in pairs] for ranking in (first, second)))[
            0
        ]
    )
