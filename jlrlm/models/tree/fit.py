"""Fitting the model, which is exactly a back-off table."""

import jax
import numpy as np
from jaxtyping import Bool, Float

from jlrlm.core.backoff import BackoffModel
from jlrlm.core.ngrams import NgramIndex
from jlrlm.errors import SettingError
from jlrlm.models.task import Fit, Task
from jlrlm.models.tree.likelihood import Layout, Odds, odds
from jlrlm.models.tree.settings import TreeSettings
from jlrlm.models.tree.table import WordTries
from jlrlm.models.tree.training import Solution, train
from jlrlm.runtime import precision
from jlrlm.runtime.compilation import quick_jit


def fit(task: Task, settings: TreeSettings) -> Fit:
    settings, words = settings.resolved(len(task.corpus)), WordTries.of(task.counts)
    solution = train(words.tries, settings, task.progress)
    return Fit(_to_table(task, words, solution), settings, solution.remark)


def reweighted(
    table: BackoffModel, words: WordTries, scores: Float[np.ndarray, " features"]
) -> BackoffModel:
    """The n-grams of `table` under other scores, which may have either sign."""
    with precision.float64():
        sweep = quick_jit(_paths_and_odds, len(scores))
        log_odds, (_, _, normalisers) = jax.device_get(sweep(scores, Layout.of(words.tries)))
    if not np.all(np.isfinite(normalisers) & (normalisers > 0)):
        raise SettingError(
            f"params.weights reach {np.abs(scores).max():.3g} in size, at which the normalisers "
            f"cannot be computed. If training diverged, lower its learning rate."
        )
    return words.to_table(table.vocabulary, log_odds, np.log(normalisers))


def _paths_and_odds(scores: jax.Array, layout: Layout) -> tuple[jax.Array, Odds]:
    return layout.features.path_sums(scores), odds(scores, layout)


def _to_table(task: Task, words: WordTries, solution: Solution) -> BackoffModel:
    """Words that were never seen join the softmax, with Kneser-Ney's unigram probability."""
    unigram, is_unseen = task.kneser_ney.levels[0].probs, task.counts.counts[0] == 0
    unseen = unigram[is_unseen].sum()
    normalisers = solution.normalisers + solution.normalisers[0] * unseen / (1 - unseen)
    whole = words.to_table(task.corpus.vocabulary, np.log(solution.odds), np.log(normalisers))
    with np.errstate(divide="ignore"):  # `<s>` has probability zero.
        whole.listed[0][is_unseen] = np.log(unigram[is_unseen])
    return whole.select(_needed(whole.index, words.by_ngram(solution.scores > 0, False)))


def _needed(
    index: NgramIndex, is_live: list[Bool[np.ndarray, " ngrams"]]
) -> list[Bool[np.ndarray, " ngrams"]]:
    """The words, and the n-grams that have a weight or are part of one that has.

    Backing off gives the others their probability exactly.
    """
    keep = [np.ones(index.vocabulary_size, bool), *(level.copy() for level in is_live[1:])]
    for depth in range(index.order - 1, 1, -1):
        for parts in (index.contexts(depth), index.suffixes[depth]):
            keep[depth - 1][parts[keep[depth]]] = True
    return keep
