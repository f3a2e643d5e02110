"""Scoring a word at a time, in log10, for callers who cannot gather a batch."""

from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Int

from jlrlm.core.backoff import BackoffModel
from jlrlm.core.model import Model
from jlrlm.core.perplexity import LN_10
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import BOS, NOTHING

History = tuple[int, ...]  # Only the scorer that made one can read it.
Step = tuple[float, int, History]  # A word's score, its n-gram's length, and the history after it.

START_LOG10 = -99.0  # The score of a `<s>` within a text, as ARPA files list it.
REMEMBERED_STEPS = 1 << 16


def incremental_scorer(
    model: Model, values: Int[np.ndarray, "1 active"]
) -> "TableScorer | AnyScorer":
    return TableScorer(model) if isinstance(model, BackoffModel) else AnyScorer(model, values)


class TableScorer:
    """Bisection in a back-off table, since a call to NumPy costs more than a look-up.

    A history holds the rows of its last word, its last two words and so on, or -1 for those that
    are not listed. As in KenLM, it ends at the longest that can change a later word's score.
    """

    def __init__(self, table: BackoffModel) -> None:
        index = table.index
        self._unigrams = table.listed[0].tolist()
        self._unigrams[BOS] = START_LOG10 * LN_10
        # Bisection is fastest in a list. Its entries share these, so each takes only a pointer.
        word_ids = np.arange(index.vocabulary_size).astype(object)
        self._levels = []  # For each length of context.
        self._matters = []  # Whether a context has successors, or a back-off weight.
        for depth in range(1, table.order):
            sizes = np.bincount(index.contexts(depth), minlength=index.num_contexts(depth))
            starts = np.append(0, sizes.cumsum())
            backoffs = table.backoffs[depth - 1]
            words = word_ids[index.words(depth)].tolist()
            self._levels.append((_view(starts), words, _view(table.listed[depth]), _view(backoffs)))
            self._matters.append(_view((sizes > 0) | (backoffs != 0)))
        self.start = self.step((), BOS)[2]

    def step(self, history: History, word: int) -> Step:
        log_prob = self._unigrams[word]
        length = 1
        rows = [word]
        for (starts, words, listed, backoffs), context in zip(self._levels, history, strict=False):
            row = NOTHING
            if context != NOTHING:
                stop = starts[context + 1]
                place = bisect_left(words, word, starts[context], stop)
                if place < stop and words[place] == word:
                    row = place
                    log_prob = listed[row]
                    length = len(rows) + 1
                else:
                    log_prob += backoffs[context]
            rows.append(row)
        del rows[len(self._levels) :]
        while rows and (rows[-1] == NOTHING or not self._matters[len(rows) - 1][rows[-1]]):
            rows.pop()
        return log_prob / LN_10, length, tuple(rows)

    def each(self, history: History, words: Sequence[int]) -> list[tuple[float, int]]:
        scores = []
        for word in words:
            log_prob, length, history = self.step(history, word)
            scores.append((log_prob, length))
        return scores

    def total(self, history: History, words: Sequence[int]) -> float:
        """The sum of `each`. It goes through the sentence once for each order, which is faster."""
        if history not in ((), self.start):
            return sum(log_prob for log_prob, _ in self.each(history, words))
        unigrams = self._unigrams
        log_probs = [unigrams[word] for word in words]
        # The places that have a listed context of the present length, each with that context's row.
        contexts = list(enumerate([*history, *words[:-1]], not history)) if words else []
        last = len(words) - 1
        for starts, successors, listed, backoffs in self._levels:
            longer = []
            for at, context in contexts:
                word = words[at]
                stop = starts[context + 1]
                row = bisect_left(successors, word, starts[context], stop)
                if row < stop and successors[row] == word:
                    log_probs[at] = listed[row]
                    if at < last:
                        longer.append((at + 1, row))
                else:
                    log_probs[at] += backoffs[context]
            contexts = longer
        return sum(log_probs) / LN_10


class AnyScorer:
    """Any model, through its batches. A history holds the words that the model can still read."""

    def __init__(self, model: Model, values: Int[np.ndarray, "1 active"]) -> None:
        self._model = model
        self._values = values
        self.start = self._kept((BOS,))
        self.step = lru_cache(REMEMBERED_STEPS)(self._step)  # A search asks the same many times.

    def _step(self, history: History, word: int) -> Step:
        return *self.each(history, [word])[0], self._kept((*history, word))

    def each(self, history: History, words: Sequence[int]) -> list[tuple[float, int]]:
        if not words:
            return []
        window = self._model.window
        padded = np.array([*[NOTHING] * (window - len(history)), *history, *words], np.int32)
        windows = np.lib.stride_tricks.sliding_window_view(padded, window + 1)
        histories = Histories(windows[:, :-1].copy(), (), self._values.repeat(len(words), axis=0))
        log_probs = self._model.log_probs(histories, windows[:, -1].copy()) / LN_10
        log_probs[np.equal(words, BOS)] = START_LOG10
        lengths = (min(len(history) + n + 1, self._model.order) for n in range(len(words)))
        return list(zip(log_probs.tolist(), lengths, strict=True))

    def total(self, history: History, words: Sequence[int]) -> float:
        return sum((log_prob for log_prob, _ in self.each(history, words)), 0.0)

    def _kept(self, words: History) -> History:
        return words[max(len(words) - self._model.window, 0) :]


def _view(array: np.ndarray) -> Any:
    """Its items as Python's own numbers, without a copy."""
    return np.ascontiguousarray(array).data
