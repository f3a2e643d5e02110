"""Growing the tree, and training a classifier at each of its nodes.

The classifiers are independent convex problems. Their tries form one forest, in which the outcomes
are the nodes, so one run of the solver trains them all.
"""

import numpy as np
from scipy import sparse

from jlrlm.core.ngrams import distinct
from jlrlm.models.classes.fit import bigram_matrix
from jlrlm.models.task import Fit, Task
from jlrlm.models.taxonomy import growing
from jlrlm.models.taxonomy.hierarchy import Hierarchy
from jlrlm.models.taxonomy.model import TaxonomyModel, Terms
from jlrlm.models.taxonomy.settings import TaxonomySettings
from jlrlm.models.tree.training import Solution, train
from jlrlm.models.tree.tries import Tries


def fit(task: Task, settings: TaxonomySettings) -> Fit:
    settings = settings.resolved(len(task.corpus))
    tree = grow(task, settings)
    tries = Tries.of(task.counts, _paths(tree, len(task.corpus.vocabulary)), tree.parents)
    shares = tree.totals(task.counts.counts[0]) / len(task.corpus)
    emphasis = shares[tree.parents[tries.outcomes]] ** settings.taper
    solution = train(tries, settings, task.progress, emphasis)
    terms = _terms(tree, tries, solution, task.order)
    return Fit(TaxonomyModel.of(task, tree, terms), settings, solution.remark)


def grow(task: Task, settings: TaxonomySettings) -> Hierarchy:
    """A tree over the words that the text has."""
    counts, rng = task.counts.counts[0], np.random.default_rng(task.seed)
    match settings.method:
        case "random":
            return growing.random(counts, settings.branching, rng)
        case "frequency":
            return growing.frequency(counts, settings.branching)
        case "huffman":
            return growing.huffman(counts, settings.branching)
    bigrams = bigram_matrix(task)
    sides = [bigrams.T, bigrams] if settings.neighbors == "both" else [bigrams.T]
    learn = growing.top_down if settings.method == "top-down" else growing.bottom_up
    return learn(counts, sparse.csr_array(sparse.hstack(sides)), settings.branching, rng)


def _paths(tree: Hierarchy, vocabulary_size: int) -> sparse.csr_array:
    """[words, nodes]: the nodes that are chosen on the way to each word."""
    words, nodes = map(np.concatenate, zip(*tree.climb(tree.leaves(vocabulary_size)), strict=True))
    ones = (nodes > 0).astype(int)  # Nothing chooses the root.
    return sparse.csr_array((ones, (words, nodes)), (vocabulary_size, len(tree)))


def _terms(tree: Hierarchy, tries: Tries, solution: Solution, order: int) -> tuple[Terms, ...]:
    """A feature's score goes to its outcome, and a context's rise in ln Z to its classifier."""
    log_normalisers = np.append(np.log(solution.normalisers), 0)  # The last is for parent -1.
    rises = log_normalisers[:-1] - log_normalisers[tries.context_parents]
    is_first = np.diff(tries.contexts, prepend=-1) > 0
    terms = []
    for at in tries.by_depth(order):
        rows, nodes, first = tries.histories[at] * len(tree), tries.outcomes[at], is_first[at]
        keys = np.concatenate([rows + nodes, (rows + tree.parents[nodes])[first]])
        values = np.concatenate([solution.scores[at], -rises[tries.contexts[at][first]]])
        keys, inverse = distinct(keys)
        values = np.bincount(inverse, values).astype(np.float32)
        terms.append(Terms(keys[values != 0], values[values != 0]))
    return tuple(terms)
