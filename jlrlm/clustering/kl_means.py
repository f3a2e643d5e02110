"""Splitting rows of counts into parts whose pooled distributions explain them best.

This is k-means under the Kullback-Leibler divergence, each row weighing as much as its total. The
sizes differ from call to call, so it runs on the host.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

ROUNDS = 30
MOVING = 0.5  # The share of rows that may move in a round; all at once would swap to and fro.
PRIOR = 0.5  # Counts that smooth each centroid, for each column that the rows use.

Labels = Int[np.ndarray, " rows"]


def split(counts: sparse.csr_array, parts: int, most: float, rng: np.random.Generator) -> Labels:
    """The part of each row. No row may be empty, and no part will be.

    No row moves into a part that would then hold more than the share `most` of all counts. A row
    is judged against its own part with itself left out, or a rare one would never leave.
    """
    used, columns = np.unique(counts.indices, return_inverse=True)
    values = counts.data.astype(float)
    every = np.arange(counts.shape[0])
    counts = sparse.csr_array((values, columns, counts.indptr), (len(every), len(used)))
    rows = np.repeat(every, np.diff(counts.indptr))
    totals = counts.sum(axis=1)
    prior = np.bincount(columns, values) * (PRIOR * len(used) / totals.sum())

    heaviest = np.argsort(-totals, kind="stable")
    labels = np.empty(len(every), np.intp)
    labels[heaviest] = every % parts
    for _ in range(ROUNDS):
        cells = columns * parts + labels[rows]
        pooled = np.bincount(cells, values, len(used) * parts).reshape(-1, parts) + prior[:, None]
        sizes = pooled.sum(axis=0)
        fits = counts @ np.log(pooled / sizes)
        others = np.maximum(pooled.ravel()[cells] - values, prior[columns])
        own = np.bincount(rows, values * np.log(others)) - totals * np.log(sizes[labels] - totals)
        fits[every, labels] = own
        room = most * totals.sum() - np.bincount(labels, totals)
        fits[totals[:, None] > room] = -np.inf
        gains = fits.max(axis=1) - own
        # The heaviest row of each part stays, so that none is emptied.
        gains[heaviest[np.unique(labels[heaviest], return_index=True)[1]]] = 0
        if not (gains > 0).any():
            break
        movers = np.flatnonzero((gains > 0) & (rng.random(len(every)) < MOVING))
        movers = movers[np.argsort(-gains[movers] / totals[movers], kind="stable")]
        wanted = fits[movers].argmax(axis=1)
        admitted = _queued(wanted, totals[movers]) <= room[wanted]
        labels[movers[admitted]] = wanted[admitted]
    return labels


def _queued(queues: Labels, sizes: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """For each row, the sum of its own size and those before it in its queue.

    >>> _queued(np.array([1, 0, 1]), np.array([2.0, 5.0, 1.0])).tolist()
    [2.0, 5.0, 3.0]
    """
    order = np.argsort(queues, kind="stable")
    lengths = np.bincount(queues, sizes)
    sums = np.empty(len(queues))
    sums[order] = np.cumsum(sizes[order])
    return sums - (np.cumsum(lengths) - lengths)[queues]
