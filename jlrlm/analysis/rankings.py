"""Ways to score how far a word or a pair of words sets a factor value apart."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.core.ngrams import blocks, distinct, search
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.phrases import Phrases
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import MARKS, NOTHING

BOUND = 0.3  # Two words are a unit if the pair is this share of the occurrences of each.
PRIOR_TOKENS = 500
PRIOR_COUNT = 3  # Added to a count and to its expectation, so that a rare n-gram's ratio is near 1.

Scores = Float[np.ndarray, " entries"]


def sparse(phrases: Phrases) -> Scores:
    """The log odds that the value's sparse weights add to an n-gram.

    A pair has its own weight, and the weight of each of its words in proportion to how much of
    that word it accounts for. A pair that adds nothing to one of its words is no phrase.
    """
    keys = phrases.values.astype(np.int64) << 32 | phrases.words
    singles = np.flatnonzero(phrases.previous == NOTHING)
    singles = singles[np.argsort(keys[singles])]
    pairs = np.flatnonzero(phrases.previous >= len(MARKS))
    shares, parts = [], []
    for words in (phrases.previous[pairs], phrases.words[pairs]):
        single = singles[
            search(keys[singles], phrases.values[pairs].astype(np.int64) << 32 | words)
        ]
        shares.append(phrases.counts[pairs] / phrases.counts[single])
        parts.append(phrases.weights[single] * shares[-1])
    scores = phrases.weights.astype(float)
    is_unit = (np.minimum(*shares) >= BOUND) | (
        np.minimum(*parts) + scores[pairs] > np.maximum(*parts) / 4
    )
    scores[pairs] = (scores[pairs] + sum(parts)) * is_unit
    return scores


def weighted(phrases: Phrases, model: SlrModel) -> Scores:
    """The model's weight, times the log ratio of the count to its expectation, times ln(count).

    The weight, sparse and low rank together, says that the value explains an n-gram better than
    its context or another factor does. The ratio says that it is distinctive, and the count that
    it is not an accident.
    """
    is_single = phrases.previous == NOTHING
    counts = model.counts.counts
    overall = counts[0][phrases.words].astype(float)
    if not is_single.all():
        pairs = np.column_stack([phrases.previous, phrases.words])[~is_single]
        overall[~is_single] = np.append(counts[1], 0)[model.counts.index.find_ngrams(pairs)]
    tokens = np.bincount(phrases.values, phrases.counts * is_single, len(model.scopes))
    expected = overall * tokens[phrases.values] / counts[0].sum()
    ratios = np.log((phrases.counts + PRIOR_COUNT) / (expected + PRIOR_COUNT))
    weights = sparse(phrases) + is_single * _low_rank(phrases, model, tokens)
    return weights.clip(min=0) * ratios.clip(min=0) * np.log(phrases.counts.clip(min=1))


def _low_rank(phrases: Phrases, model: SlrModel, tokens: Float[np.ndarray, " values"]) -> Scores:
    """What each value's vector adds to a word's score, beyond the mean value and the mean word."""
    values = np.append(np.arange(len(tokens)), NOTHING)
    unigram = model.counts.counts[0]
    vectors, _ = model.read(Histories(np.full((len(values), 1), NOTHING), (), values[:, None]))
    vectors = vectors[:-1] - vectors[-1]
    words = model.parameters.word
    vectors -= tokens @ vectors / max(unigram.sum(), tokens.sum())
    words = words - (unigram @ words / unigram.sum()).astype(words.dtype)
    parts = (
        np.einsum("er,er->e", vectors[phrases.values[at]], words[phrases.words[at]])
        for at in blocks(len(phrases.words))
    )
    return np.concatenate([[], *parts])


class _Table(NamedTuple):
    """How often each n-gram, and any of its length, falls inside and outside its value."""

    inside: Scores
    outside: Scores
    all_inside: Scores
    all_outside: Scores
    values_with_it: Scores

    @classmethod
    def of(cls, phrases: Phrases) -> "_Table":
        _, ngrams = distinct((phrases.previous.astype(np.int64) + 1) << 32 | phrases.words)
        is_pair = (phrases.previous >= 0).astype(int)
        inside = phrases.counts.astype(float)
        everywhere, in_value, in_all = (
            np.bincount(groups, inside)[groups]
            for groups in (ngrams, 2 * phrases.values + is_pair, is_pair)
        )
        return cls(
            inside,
            everywhere - inside,
            in_value,
            in_all - in_value,
            np.bincount(ngrams)[ngrams].astype(float),
        )


def tf_idf(phrases: Phrases) -> Scores:
    """With each value of the factor as one document."""
    table = _Table.of(phrases)
    return table.inside * np.log(len(distinct(phrases.values)[0]) / table.values_with_it)


def mutual_information(phrases: Phrases) -> Scores:
    """Between being the n-gram and being in the value, in thousandths of a nat; 0 if under-used."""
    inside, outside, all_inside, all_outside, _ = _Table.of(phrases)
    cells = np.array([[inside, outside], [all_inside - inside, all_outside - outside]])
    joint = cells / cells.sum(axis=(0, 1))
    independent = joint.sum(axis=0, keepdims=True) * joint.sum(axis=1, keepdims=True)
    ratios = np.divide(joint, independent, out=np.ones_like(joint), where=joint > 0)
    return 1000 * (joint * np.log(ratios)).sum(axis=(0, 1)) * (ratios[0, 0] > 1)


def log_odds(phrases: Phrases) -> Scores:
    """The z-score of the log odds ratio, under a Dirichlet prior shaped as the whole text."""
    inside, outside, all_inside, all_outside, _ = _Table.of(phrases)
    prior = PRIOR_TOKENS * (inside + outside) / (all_inside + all_outside + 1)
    ours, theirs = (
        np.log((count + prior) / (total + PRIOR_TOKENS - count - prior))
        for count, total in ((inside, all_inside), (outside, all_outside))
    )
    return (ours - theirs) / np.sqrt(1 / (inside + prior) + 1 / (outside + prior))


_RANKINGS: dict[str, Callable[[Phrases], Scores]] = {
    "sparse": sparse,
    "tfidf": tf_idf,
    "mi": mutual_information,
    "logodds": log_odds,
}
DEFAULT_METHOD = "weighted"
METHODS = (DEFAULT_METHOD, *_RANKINGS)


def scores_by(method: str, phrases: Phrases, model: SlrModel) -> Scores:
    """For the phrases of one factor."""
    return weighted(phrases, model) if method == DEFAULT_METHOD else _RANKINGS[method](phrases)
