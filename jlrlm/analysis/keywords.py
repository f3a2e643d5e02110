"""The words and phrases that set each factor value apart."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from jlrlm.analysis.rankings import scores_by
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.phrases import Phrases
from jlrlm.text.vocabulary import MARKS, NOTHING

LEAST_COUNT = 2
MOSTLY = 0.6  # The share of an n-gram's occurrences that lets a longer phrase stand for it.
LONGEST = 6

Ngram = tuple[int, ...]


class Keyword(NamedTuple):
    factor: str
    value: str
    ngram: str
    weight: float


def keywords(
    model: SlrModel, factor: str, method: str, top: int, stop: Collection[int] = ()
) -> Iterator[tuple[int, Ngram, float]]:
    """The best phrases of each of a factor's values: the value, the words and the weight.

    No phrase consists only of `stop` words.
    """
    in_factor = model.scopes.factor_ids[model.phrases.values] == model.scopes.factors.index(factor)
    at = np.flatnonzero(in_factor)
    at = at[np.argsort(model.phrases.values[at], kind="stable")]
    phrases = Phrases(*(column[at] for column in model.phrases))
    scores = scores_by(method, phrases, model)
    listed = [*stop, NOTHING]
    scores *= ~(np.isin(phrases.words, listed) & np.isin(phrases.previous, listed))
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
