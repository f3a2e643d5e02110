"""Five ways to arrange the words in a tree: two learned from their neighbours, and three not.

All but Huffman's differ only in how they divide a set of words into parts.
"""

import heapq
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.linalg import svds

from jlrlm.clustering import kl_means, ward
from jlrlm.core.ngrams import Rows, positions
from jlrlm.models.taxonomy.hierarchy import Hierarchy

Divide = Callable[[Rows, int], list[Rows]]
Counts = Int[np.ndarray, " vocabulary"]

OVERSIZE = 4  # A part that is learned top-down may have this many times an even share of tokens,
LARGEST = 0.75  # but no more than this share.
DIMENSIONS = 64
JITTER = 0.01  # Parts words with equal neighbours, which would otherwise merge a pair a round.


def random(counts: Counts, branching: int, rng: np.random.Generator) -> Hierarchy:
    """Parts with equally many words."""
    return _grow(rng.permutation(np.flatnonzero(counts)), branching, np.array_split)


def frequency(counts: Counts, branching: int) -> Hierarchy:
    """Parts with about equally many tokens, filled from the commonest word down."""

    def divide(words: Rows, parts: int) -> list[Rows]:
        sums, cuts = np.cumsum(counts[words]), [0]
        for left in range(parts, 1, -1):
            used = sums[cuts[-1] - 1] if cuts[-1] else 0
            cut = int(np.searchsorted(sums, used + (sums[-1] - used) / left)) + 1
            cuts.append(min(cut, len(words) - left + 1))
        return np.split(words, cuts[1:])

    return _grow(_commonest(counts), branching, divide)


def huffman(counts: Counts, branching: int) -> Hierarchy:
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


def top_down(
    counts: Counts, neighbors: sparse.csr_array, branching: int, rng: np.random.Generator
) -> Hierarchy:
    """Split each set so that pooling the rows of `neighbors` loses the least likelihood."""

    def divide(words: Rows, parts: int) -> list[Rows]:
        labels = kl_means.split(neighbors[words], parts, min(OVERSIZE / parts, LARGEST), rng)
        return [words[labels == part] for part in range(parts)]

    return _grow(_commonest(counts), branching, divide)


def bottom_up(
    counts: Counts, neighbors: sparse.csr_array, branching: int, rng: np.random.Generator
) -> Hierarchy:
    """Merge the nearest sets until one is left, then contract the merges into wide nodes."""
    seen = np.flatnonzero(counts)
    order, heights = ward.agglomerate(_embed(neighbors[seen], rng), counts[seen])
    places = positions(seen[order], len(counts))

    def divide(words: Rows, parts: int) -> list[Rows]:
        gaps = heights[places[words[:-1]]]
        return np.split(words, np.sort(np.argsort(-gaps, kind="stable")[: parts - 1]) + 1)

    return _grow(seen[order], branching, divide)


def _grow(words: Rows, branching: int, divide: Divide) -> Hierarchy:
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
