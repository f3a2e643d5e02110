"""The words and phrases that set each factor value apart."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.core.ngrams import distinct, search
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.phrases import Phrases
from jlrlm.text.vocabulary import MARKS, NOTHING

LEAST_COUNT = 2
MOSTLY = 0.6  # The share of an n-gram's occurrences that lets a longer phrase stand for it.
BOUND = 0.3  # Two words are a unit if the pair is this share of the occurrences of each.
LONGEST = 6
PRIOR_TOKENS = 500

Scores = Float[np.ndarray, " entries"]
Ngram = tuple[int, ...]


class Keyword(NamedTuple):
    factor: str
    value: str
    ngram: str
    weight: float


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
        own = singles[search(keys[singles], phrases.values[pairs].astype(np.int64) << 32 | words)]
        shares.append(phrases.counts[pairs] / phrases.counts[own])
        parts.append(phrases.weights[own] * shares[-1])
    scores = phrases.weights.astype(float)
    is_unit = (np.minimum(*shares) >= BOUND) | (
        np.minimum(*parts) + scores[pairs] > np.maximum(*parts) / 4
    )
    scores[pairs] = (scores[pairs] + sum(parts)) * is_unit
    return scores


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
        is_pair, inside = (phrases.previous >= 0).astype(int), phrases.counts.astype(float)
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


METHODS: dict[str, Callable[[Phrases], Scores]] = {
    "sparse": sparse,
    "tfidf": tf_idf,
    "mi": mutual_information,
    "logodds": log_odds,
}


def keywords(
    model: SlrModel, factor: str, method: str, top: int
) -> Iterator[tuple[int, Ngram, float]]:
    """The best phrases of each of a factor's values: the value, the words and the weight."""
    in_factor = model.scopes.factor_ids[model.phrases.values] == model.scopes.factors.index(factor)
    at = np.flatnonzero(in_factor)
    at = at[np.argsort(model.phrases.values[at], kind="stable")]
    phrases = Phrases(*(column[at] for column in model.phrases))
    scores = METHODS[method](phrases)
    has_mark = (phrases.words < len(MARKS)) | (
        (phrases.previous >= 0) & (phrases.previous < len(MARKS))
    )
    usable = np.flatnonzero((phrases.counts >= LEAST_COUNT) & ~has_mark)
    for own in np.split(usable, np.flatnonzero(np.diff(phrases.values[usable])) + 1):
        pairs = zip(phrases.previous[own].tolist(), phrases.words[own].tolist(), strict=True)
        ngrams = [pair[pair[0] == NOTHING :] for pair in pairs]
        merger = _Merger(model, dict(zip(ngrams, phrases.counts[own].tolist(), strict=True)))
        # Among equal scores the pair comes first, since it says more.
        ranked = np.lexsort([-phrases.previous[own], -scores[own]])[
            : np.count_nonzero(scores[own] > 0)
        ]
        merged = merger.merge(
            [(ngrams[i], float(scores[own[i]])) for i in ranked[: 10 * top + 100]]
        )
        yield from ((int(phrases.values[own[0]]), *phrase) for phrase in islice(merged, top))


class _Merger:
    """Joins overlapping n-grams of one value, where its counts show that they occur together."""

    def __init__(self, model: SlrModel, counts: dict[Ngram, int]) -> None:
        self.model, self.counts = model, counts

    def merge(self, ranked: list[tuple[Ngram, float]]) -> Iterator[tuple[Ngram, float]]:
        """Each n-gram in turn grows into a phrase, unless an earlier phrase stands for it."""
        before, after = defaultdict(list), defaultdict(list)
        for ngram, _ in ranked:
            if len(ngram) == 2:
                after[ngram[0]].append(ngram[1])
                before[ngram[1]].append(ngram[0])
        covered: dict[Ngram, float] = defaultdict(float)
        for phrase, score in ranked:
            if covered[phrase] >= MOSTLY * self.counts[phrase]:
                continue
            while len(phrase) < LONGEST:
                longer = [
                    (*phrase, w)
                    for w in after[phrase[-1]]
                    if self._goes_on((*phrase[-2:], w), phrase[-2:])
                ]
                longer += [
                    (w, *phrase)
                    for w in before[phrase[0]]
                    if self._goes_on((w, *phrase[:2]), phrase[:2])
                ]
                fresh = [grown for grown in longer if len(set(pairwise(grown))) == len(grown) - 1]
                if not fresh:
                    break
                phrase = fresh[0]
            parts: list[Ngram] = [*pairwise(phrase), *((word,) for word in phrase)]
            if any(covered[part] >= self.counts[part] for part in parts if len(part) == 2):
                continue
            for part in parts:
                covered[part] += min(self.counts.get(part, np.inf) for part in parts)
            yield phrase, score

    def _goes_on(self, longer: Ngram, shorter: Ngram) -> bool:
        """Whether `shorter` mostly occurs as part of `longer`, which has one more word."""
        if len(longer) == 2:
            return self.counts[longer] >= MOSTLY * self.counts.get(shorter, np.inf)
        first, second = self.counts[longer[:2]], self.counts[longer[1:]]
        if min(first, second) < MOSTLY * self.counts[shorter]:
            return False
        if self.model.order < 3:  # The pairs share their middle word, so they overlap this much.
            together = first + second - self.counts.get(longer[1:2], np.inf)
        else:
            (row,) = self.model.counts.index.find_ngrams(np.array([longer]))
            together = self.model.counts.counts[2][row] if row >= 0 else 0
        return bool(together >= MOSTLY * self.counts[shorter])
