"""Fitting the model, which is exactly a back-off table.

A feature (h, v) has the probability exp s(h, v) / Z(h). Any other word scores after h as it does
after h-, so h's back-off weight is Z(h-) / Z(h).
"""

import numpy as np
from jaxtyping import Bool
from scipy import sparse

from jlrlm.core.backoff import BackoffModel
from jlrlm.core.ngrams import NgramCounts, NgramIndex
from jlrlm.models.task import Fit, Task
from jlrlm.models.tree.settings import TreeSettings
from jlrlm.models.tree.training import Solution, train
from jlrlm.models.tree.tries import Tries


def fit(task: Task, settings: TreeSettings) -> Fit:
    settings, tries = settings.resolved(len(task.corpus)), word_tries(task.counts)
    solution = train(tries, settings, task.progress)
    return Fit(to_table(task, tries, solution), settings, solution.remark)


def word_tries(counts: NgramCounts) -> Tries:
    """A trie for each word that was seen, under one softmax."""
    size = counts.index.vocabulary_size
    return Tries.of(counts, sparse.eye_array(size, dtype=int, format="csr"), np.zeros(size, int))


def to_table(task: Task, tries: Tries, solution: Solution) -> BackoffModel:
    """Words that were never seen join the softmax, with Kneser-Ney's unigram probability."""
    index, unigram = task.counts.index, task.kneser_ney.levels[0].probs
    unseen = unigram[task.counts.counts[0] == 0].sum()
    log_normalisers = np.log(solution.normalisers + solution.normalisers[0] * unseen / (1 - unseen))
    log_probs = np.log(solution.odds) - log_normalisers[tries.contexts]
    log_backoffs = (log_normalisers[tries.context_parents] - log_normalisers)[tries.contexts]

    listed, backoffs = ([np.zeros(size, np.float32) for size in index.sizes] for _ in range(2))
    is_live = [np.zeros(size, bool) for size in index.sizes]
    with np.errstate(divide="ignore"):  # `<s>` has probability zero.
        listed[0][:] = np.log(unigram)
    for depth, at in enumerate(tries.by_depth(index.order)):
        rows = index.find(depth, tries.histories[at], tries.outcomes[at])
        listed[depth][rows], is_live[depth][rows] = log_probs[at], solution.scores[at] > 0
        if depth:
            backoffs[depth - 1][tries.histories[at]] = log_backoffs[at]
    keep = _needed(index, is_live)
    listed, backoffs = ([x[k] for x, k in zip(xs, keep, strict=True)] for xs in (listed, backoffs))
    return BackoffModel(task.corpus.vocabulary, index.select(keep), (*listed,), (*backoffs[:-1],))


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
