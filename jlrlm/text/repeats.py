"""Finding sentences that repeat earlier ones, exactly or nearly.

Near repeats are found by shingling (Broder, 1997). A shingle here is not a fixed number of tokens,
but the shortest run that is too unlikely to occur twice by chance. So one rule serves words and
characters, and "yeah" or "thank you" is never taken for a copy. The cost is that of one sort.
"""

import numpy as np
from jaxtyping import Int, UInt64

from jlrlm.text.vocabulary import EOS, NOTHING

# For each token of a repeat, where the earliest version of its sentence starts. For others, -1.
Sources = Int[np.ndarray, " tokens"]

LONGEST_PASSAGE = 100  # Tokens. A longer sentence is compared in pieces.
LEAST_OVERLAP = 0.4  # The share of its shingles that a copy has from one passage.
MOST_CHANCE = 1e-9  # Of a shingle under the unigram model. About four words, or eight letters.


def exact(ids: Int[np.ndarray, " tokens"]) -> Sources:
    """The sources of the sentences that equal an earlier one."""
    edges = _edges(ids, len(ids) + 1)
    hashes = np.add.reduceat(_pair_codes(np.roll(ids, 1)), edges[:-1])
    _, first, kind = np.unique(hashes, return_index=True, return_inverse=True)
    starts = edges[first[kind]]
    return np.repeat(np.where(starts < edges[:-1], starts, NOTHING), np.diff(edges))


def near(ids: Int[np.ndarray, " tokens"]) -> Sources:
    """The sources of the sentences that share much of their wording with an earlier one.

    A sentence that is too short to hold a shingle goes with the one before it.
    """
    edges = _edges(ids, LONGEST_PASSAGE)
    numbers = np.arange(len(edges) - 1)
    lengths = np.diff(edges)
    passages, hashes = _shingles(ids, edges)

    order = np.argsort(hashes)
    starts = np.flatnonzero(np.diff(hashes[order], prepend=~hashes[order[:1]]))
    later = passages[order]
    first = np.repeat(np.minimum.reduceat(later, starts), np.diff(starts, append=len(order)))
    pairs, shared = np.unique((later * len(numbers) + first)[first < later], return_counts=True)
    copies, sources = np.divmod(pairs, len(numbers))
    shingles = np.bincount(passages, minlength=len(numbers))
    is_near = shared >= LEAST_OVERLAP * shingles[copies]

    source = numbers.copy()
    np.minimum.at(source, copies[is_near], sources[is_near])
    while not np.array_equal(source, source[source]):
        source = source[source]
    leader = np.maximum.accumulate(np.where(shingles > 0, numbers, 0))
    return np.repeat(np.where(source[leader] < leader, edges[source[leader]], NOTHING), lengths)


def _shingles(
    ids: Int[np.ndarray, " tokens"], edges: Int[np.ndarray, " passages+1"]
) -> tuple[Int[np.ndarray, " shingles"], UInt64[np.ndarray, " shingles"]]:
    """The passage and the hash of the shingle at each token that starts one."""
    surprisal = np.append(0, np.cumsum(np.log(len(ids) / np.maximum(np.bincount(ids), 1))[ids]))
    stops = np.searchsorted(surprisal, surprisal[:-1] - np.log(MOST_CHANCE))
    passages = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    starts = np.flatnonzero(stops <= edges[passages + 1])
    sums = np.append(np.uint64(0), np.cumsum(_pair_codes(ids)))
    return passages[starts], sums[stops[starts] - 1] - sums[starts]


def _pair_codes(ids: Int[np.ndarray, " tokens"]) -> UInt64[np.ndarray, " tokens"]:
    """A random code for each token with its successor. A run's hash is their sum, modulo 2^64."""
    size = ids.max(initial=0) + 1
    left, right = np.random.default_rng(0).integers(2**64, size=(2, size), dtype=np.uint64)
    return left[ids] * right[np.roll(ids, -1)]


def _edges(ids: Int[np.ndarray, " tokens"], longest: int) -> Int[np.ndarray, " passages+1"]:
    """Where each sentence starts, and each further piece of a long one."""
    bounds = np.append(0, np.flatnonzero(ids == EOS) + 1)
    pieces = -(-np.diff(bounds) // longest)
    nth = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return np.append(np.repeat(bounds[:-1], pieces) + longest * nth, len(ids))
