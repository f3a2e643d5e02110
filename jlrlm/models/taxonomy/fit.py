"""Growing the tree, and training a classifier at each of its nodes.

Of five ways to arrange the words, two are learned from the words' neighbours. All but Huffman's
differ only in how they divide a set of words into parts.

The classifiers are independent convex problems. Their tries form one forest, in which the outcomes
are the nodes, so one run of the solver trains them all.
"""

import heapq
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.linalg import svds

from jlrlm.clustering import kl_means, ward
from jlrlm.core.ngrams import Rows, distinct, positions
from jlrlm.models.classes.fit import bigram_matrix
from jlrlm.models.task import Fit, Task
from jlrlm.models.taxonomy.model import Hierarchy, TaxonomyModel, Terms
from jlrlm.models.taxonomy.settings import TaxonomySettings
from jlrlm.models.tree.training import Solution, train
from jlrlm.models.tree.tries import Tries

Divide = Callable[[Rows, int], list[Rows]]
Counts = Int[np.ndarray, " vocabulary"]

OVERSIZE = 4  # A part that is learned top-down may have this many times an even share of tokens,
LARGEST = 0.75  # but no more than this share.
DIMENSIONS = 64
JITTER = 0.01  # Parts words with equal neighbours, which would otherwise merge a pair a round.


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
    counts = task.counts.counts[0]
    rng = np.random.default_rng(task.seed)
    match settings.method:
        case "random":
            return random_tree(counts, settings.branching, rng)
        case "frequency":
            return frequency_tree(counts, settings.branching)
        case "huffman":
            return huffman_tree(counts, settings.branching)
    bigrams = bigram_matrix(task)
    sides = [bigrams.T, bigrams] if settings.neighbors == "both" else [bigrams.T]
    learn = top_down_tree if settings.method == "top-down" else bottom_up_tree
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
        rows = tries.histories[at] * len(tree)
        nodes = tries.outcomes[at]
        first = is_first[at]
        keys = np.concatenate([rows + nodes, (rows + tree.parents[nodes])[first]])
        values = np.concatenate([solution.scores[at], -rises[tries.contexts[at][first]]])
        keys, inverse = distinct(keys)
        values = np.bincount(inverse, values).astype(np.float32)
        terms.append(Terms(keys[values != 0], values[values != 0]))
    return tuple(terms)


def random_tree(counts: Counts, branching: int, rng: np.random.Generator) -> Hierarchy:
    """A tree of shuffled words, whose parts have equally many words."""
    return _divided(rng.permutation(np.flatnonzero(counts)), branching, np.array_split)


def frequency_tree(counts: Counts, branching: int) -> Hierarchy:
    """A tree whose parts have about equally many tokens, filled from the commonest word down."""

    def divide(words: Rows, parts: int) -> list[Rows]:
        sums = np.cumsum(counts[words])
        cuts = [0]
        for left in range(parts, 1, -1):
            used = sums[cuts[-1] - 1] if cuts[-1] else 0
            cut = int(np.searchsorted(sums, used + (sums[-1] - used) / left)) + 1
            cuts.append(min(cut, len(words) - left + 1))
        return np.split(words, cuts[1:])

    return _divided(_commonest(counts), branching, divide)


def huffman_tree(counts: Counts, branching: int) -> Hierarchy:
    """The tree with the fewest steps a token."""
    heap: list[tuple[int, int, Any]] = [
        (int(counts[word]), word, word) for word in np.flatnonzero(counts).tolist()
    ]
    heapq.heapify(heap)
    size = (len(heap) - 2) % (branching - 1) + 2  # Only the first merge may be short.
    while len(heap) > 1:
        totals, names, parts = zip(*(heapq.heappop(heap) for _ in range(size)), strict=True)
        heapq.heappush(heap, (sum(totals), min(names), parts[::-1]))
        size = branching
    return Hierarchy.unfold(heap[0][2], lambda part: part)


def top_down_tree(
    counts: Counts, neighbors: sparse.csr_array, branching: int, rng: np.random.Generator
) -> Hierarchy:
    """Split each set so that pooling the rows of `neighbors` loses the least likelihood."""

    def divide(words: Rows, parts: int) -> list[Rows]:
        labels = kl_means.split(neighbors[words], parts, min(OVERSIZE / parts, LARGEST), rng)
        return [words[labels == part] for part in range(parts)]

    return _divided(_commonest(counts), branching, divide)


def bottom_up_tree(
    counts: Counts, neighbors: sparse.csr_array, branching: int, rng: np.random.Generator
) -> Hierarchy:
    """Merge the nearest sets until one is left, then contract the merges into wide nodes."""
    seen = np.flatnonzero(counts)
    order, heights = ward.agglomerate(_embed(neighbors[seen], rng), counts[seen])
    places = positions(seen[order], len(counts))

    def divide(words: Rows, parts: int) -> list[Rows]:
        gaps = heights[places[words[:-1]]]
        return np.split(words, np.sort(np.argsort(-gaps, kind="stable")[: parts - 1]) + 1)

    return _divided(seen[order], branching, divide)


def _divided(words: Rows, branching: int, divide: Divide) -> Hierarchy:
    """Divide until a set has at most `branching` words, into no more parts than that takes."""

    def open_up(words: Rows) -> int | list[Rows]:
        if len(words) == 1:
            return int(words[0])
        if len(words) <= branching:
            return list(words[:, None])
        return divide(words, min(branching, -(-len(words) // branching)))

    return Hierarchy.unfold(words, open_up)


def _commonest(counts: Counts) -> Rows:
    return np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]


def _embed(
    neighbors: sparse.csr_array, rng: np.random.Generator
) -> Float[np.ndarray, "words dimensions"]:
    """The square root of each word's distribution, in the directions that hold most tokens."""
    roots = neighbors.astype(np.float32).sqrt()
    if min(roots.shape) > DIMENSIONS + 1:
        left, values, _ = svds(roots, DIMENSIONS, v0=rng.normal(size=min(roots.shape)))
        points = left * values
    else:
        points = roots.toarray()
    points /= np.sqrt(neighbors.sum(axis=1))[:, None]
    return points + rng.normal(scale=JITTER / DIMENSIONS**0.5, size=points.shape)
