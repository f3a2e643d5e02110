"""`keywords`: the words and phrases that set each factor value apart."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from jlrlm.analysis.rankings import DEFAULT_METHOD, METHODS, scores_by
from jlrlm.api.language_model import LanguageModel
from jlrlm.errors import SettingError, check_whole, suggest
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.phrases import Phrases
from jlrlm.text.factors import check_factor
from jlrlm.text.files import PathLike
from jlrlm.text.vocabulary import MARKS, NOTHING
from jlrlm.text.word_lists import read_word_list

LEAST_COUNT = 2
MOSTLY = 0.6  # The share of an n-gram's occurrences that lets a longer phrase stand for it.
LONGEST = 6

Ngram = tuple[int, ...]
StopWords = PathLike | Iterable[str] | None


class Keyword(NamedTuple):
    factor: str
    value: str
    ngram: str
    weight: float


def keywords(
    lm: LanguageModel,
    top: int = 20,
    *,
    method: str = DEFAULT_METHOD,
    factor: str | None = None,
    stop_words: StopWords = None,
    encoding: str | None = None,
) -> list[Keyword]:
    """The phrases that set each value apart, best first, as (factor, value, ngram, weight).

    Args:
        top: The most for each value.
        method: "weighted" ranks by the model's weights and the counts together; "sparse" by its
            sparse weights alone; "tfidf", "mi" and "logodds" by counts alone.
        factor: List only this factor's values.
        stop_words: A list, or a file with one on each line. No keyword is made of these alone.
        encoding: Of that file, if it is not UTF-8.
    """
    ranked = spelled_keywords(lm, top, method, factor, stop_words, encoding)
    return [keyword for keyword, _ in ranked]


def spelled_keywords(
    lm: LanguageModel,
    top: int,
    method: str,
    factor: str | None,
    stop_words: StopWords,
    encoding: str | None,
) -> Iterator[tuple[Keyword, list[str]]]:
    """Each keyword with its tokens."""
    listed = read_word_list(stop_words, lm.tokenizer, encoding) if stop_words else ()
    stop = [lm.vocabulary.ids[word] for word in listed if word in lm.vocabulary]
    check_whole("The number of keywords", top, 1)
    if method not in METHODS:
        raise SettingError(f"There is no method {method!r}. {suggest(method, METHODS)}")
    model = factored_model(lm)
    if factor is not None:
        check_factor(factor, list(lm.factors))
    for name in lm.factors if factor is None else [factor]:
        for value, words, weight in _best_phrases(model, name, method, top, stop):
            tokens = [lm.vocabulary[word] for word in words]
            yield Keyword(*model.scopes.labels[value], lm.tokenizer.join(tokens), weight), tokens


def factored_model(lm: LanguageModel) -> SlrModel:
    if not (isinstance(lm.model, SlrModel) and lm.factors):
        raise SettingError(
            "Keywords need an slr model with factors. Train with --factors, or adapt."
        )
    return lm.model


def _best_phrases(
    model: SlrModel, factor: str, method: str, top: int, stop: Collection[int]
) -> Iterator[tuple[int, Ngram, float]]:
    """For each of a factor's values: the value, and the words and weight of each best phrase."""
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
    for rows in np.split(usable, np.flatnonzero(np.diff(phrases.values[usable])) + 1):
        pairs = zip(phrases.previous[rows].tolist(), phrases.words[rows].tolist(), strict=True)
        ngrams = [pair[pair[0] == NOTHING :] for pair in pairs]
        merger = _Merger(model, dict(zip(ngrams, phrases.counts[rows].tolist(), strict=True)))
        # Among equal scores the pair comes first, since it says more.
        ranked = np.lexsort([-phrases.previous[rows], -scores[rows]])[
            : np.count_nonzero(scores[rows] > 0)
        ]
        merged = merger.merge(
            [(ngrams[i], float(scores[rows[i]])) for i in ranked[: 10 * top + 100]]
        )
        yield from ((int(phrases.values[rows[0]]), *phrase) for phrase in islice(merged, top))


class _Merger:
    """Joins overlapping n-grams of one value, where its counts show that they occur together."""

    def __init__(self, model: SlrModel, counts: dict[Ngram, int]) -> None:
        self.model = model
        self.counts = counts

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
