"""What a report shows: each value's terms with their counts, and the sentences that hold them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jlrlm.analysis.keywords import Keyword
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.scopes import Label
from jlrlm.text.vocabulary import MARKS, NOTHING

MOST_PLOTTED, FEWEST_PLOTTED = 2_000, 50  # Words for one value: the commonest, there or elsewhere.
ALL_PLOTTED = 200_000  # Values share this many, so that the page stays small.
MOST_TOKENS = 2_000_000  # Of the sentences. A longer text is thinned evenly.


class Sentence(NamedTuple):
    labels: tuple[Label, ...]
    tokens: list[str]


class _Counts:
    """How often training saw an n-gram inside a value and outside it."""

    def __init__(self, model: SlrModel) -> None:
        self._model, phrases = model, model.phrases
        keys = self._key(phrases.previous.astype(np.int64), phrases.words)
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def _key(self, previous: Any, word: Any) -> Any:
        return (previous + 1) * len(self._model.vocabulary) + word

    def of_words(self, value: int) -> tuple[np.ndarray, np.ndarray]:
        """For each word of the vocabulary. The marks count for nothing."""
        values, previous, words, counts, _ = self._model.phrases
        totals, at = self._model.counts.counts[0], (values == value) & (previous == NOTHING)
        inside = np.bincount(words[at], counts[at], len(totals))
        is_word = np.arange(len(totals)) >= len(MARKS)
        return inside * is_word, (totals - inside).clip(min=0) * is_word

    def of(self, value: int, tokens: Sequence[str]) -> list[int]:
        """Values count only words and pairs, so a longer phrase gets its pairs' least counts."""
        model, found = self._model, []
        ids = [model.vocabulary.ids[token] for token in tokens]
        for previous, word in list(pairwise(ids)) or [(NOTHING, ids[0])]:
            key = self._key(previous, word)
            own = self._order[slice(*np.searchsorted(self._keys, [key, key + 1]))]
            inside = model.phrases.counts[own] @ (model.phrases.values[own] == value)
            ngram = [word] if previous == NOTHING else [previous, word]
            (row,) = model.counts.index.find_ngrams(np.array([ngram]))
            total = model.counts.counts[len(ngram) - 1][row] if row >= 0 else 0
            found.append((inside, max(total - inside, 0)))
        return np.min(found, axis=0).tolist()


def factors_of(
    model: SlrModel, keywords: Iterable[tuple[Keyword, Sequence[str]]]
) -> list[dict[str, Any]]:
    """Each factor's values, with words and keywords that are counted inside and outside each."""
    by_value = defaultdict(list)
    for keyword, tokens in keywords:
        by_value[Label(keyword.factor, keyword.value)].append((keyword.weight, list(tokens)))
    counts = _Counts(model)
    most = int(np.clip(ALL_PLOTTED // len(model.scopes), FEWEST_PLOTTED, MOST_PLOTTED))

    def value(label: Label, number: int) -> dict[str, Any]:
        inside, outside = counts.of_words(number)
        rates = inside / max(inside.sum(), 1) + outside / max(outside.sum(), 1)
        words = np.argsort(-rates, kind="stable")[: min(most, np.count_nonzero(rates))]
        return {
            "id": number,
            "name": label.value,
            "tokens": int(inside.sum()),
            "others": int(outside.sum()),
            "words": [[model.vocabulary[w], int(inside[w]), int(outside[w])] for w in words],
            "keywords": [  # The last item says whether the counts are only bounds.
                [" ".join(tokens), *counts.of(number, tokens), round(weight, 2), len(tokens) > 2]
                for weight, tokens in by_value[label]
            ],
        }

    numbered = model.scopes.ids.items()
    return [
        {"name": name, "values": [value(label, n) for label, n in numbered if label.factor == name]}
        for name in model.scopes.factors
    ]


def thinned(sentences: Iterable[Sentence]) -> tuple[list[Sentence], int]:
    """Every n-th sentence, for the least power of two n that keeps within the limit; and n."""
    kept, tokens, stride = list[Sentence](), 0, 1
    for number, sentence in enumerate(sentences):
        if number % stride == 0:
            kept.append(sentence)
            tokens += len(sentence.tokens)
        if tokens > MOST_TOKENS and len(kept) > 1:
            kept, stride = kept[::2], 2 * stride
            tokens = sum(len(own.tokens) for own in kept)
    return kept, stride
