"""Agglomerative clustering of weighted points by Ward's criterion.

Merging A and B costs N_A N_B / (N_A + N_B) |e_A - e_B|^2, with N a weight and e a mean. Two sets
that are each other's nearest stay so whatever else merges, so a round merges all such pairs. The
sizes differ from round to round, so it runs on the host. SciPy's Ward takes no weights.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.arrays.softmax import row_blocks

WINDOW = 4096


class Dendrogram(NamedTuple):
    """The points in a row, in which every cluster is a stretch.

    Attributes:
        heights: For each gap, the cost of the merge that closed it. Cutting a stretch at its
            highest gap undoes its last merge.
    """

    order: Int[np.ndarray, " points"]
    heights: Float[np.ndarray, " points-1"]


def agglomerate(
    points: Float[np.ndarray, "points dimensions"],
    weights: Float[np.ndarray, " points"],
    window: int = WINDOW,
) -> Dendrogram:
    """Exact for up to `window` points. Beyond that, the lighter wait until merges make room."""
    means = points.astype(np.float32)
    weights = weights.astype(np.float32)
    count = len(points)
    # A set is a linked list, named by its first point.
    following = np.full(count, -1)
    last = np.arange(count)
    gaps, tops = np.zeros(count), np.zeros(count)
    sets = np.argsort(-weights, kind="stable")
    while len(sets) > 1:
        near, far, costs = _mutual_pairs(means[sets[:window]], weights[sets[:window]])
        a = sets[near]
        b = sets[far]
        sets = np.delete(sets, far)
        weights[a] += weights[b]
        means[a] += (means[b] - means[a]) * (weights[b] / weights[a])[:, None]
        tops[a] = np.maximum(costs, np.nextafter(np.maximum(tops[a], tops[b]), np.inf))
        following[last[a]] = b
        gaps[last[a]] = tops[a]
        last[a] = last[b]
    order = [sets[0]]
    while len(order) < count:
        order.append(following[order[-1]])
    return Dendrogram(np.array(order), gaps[order[:-1]])


def cut(
    points: Float[np.ndarray, "points dimensions"],
    weights: Float[np.ndarray, " points"],
    count: int,
    within: Int[np.ndarray, " points"] | None = None,
) -> Int[np.ndarray, " points"]:
    """Each point's cluster out of `count`, numbered in the order of their first points.

    `within` numbers groups from 0. Points of different groups are merged only once no others are
    left.

    >>> cut(np.array([[0.0], [2.0], [9.0]]), np.array([100, 100, 1]), 2).tolist()
    [0, 1, 1]
    """
    within = np.zeros(len(points), int) if within is None else within
    groups = [np.flatnonzero(within == group) for group in range(within.max() + 1)]
    if count < len(groups):
        means = np.array([np.average(points[own], axis=0, weights=weights[own]) for own in groups])
        return cut(means, np.bincount(within, weights), count)[within]
    trees = [agglomerate(points[own], weights[own]) for own in groups]
    order = np.concatenate([own[tree.order] for own, tree in zip(groups, trees, strict=True)])
    gap_before = np.concatenate([np.append(np.inf, tree.heights) for tree in trees])
    starts = np.sort(np.argsort(-gap_before, kind="stable")[:count])
    firsts = np.empty_like(order)
    firsts[order] = np.minimum.reduceat(order, starts).repeat(np.diff(starts, append=len(order)))
    return np.unique(firsts, return_inverse=True)[1]


def _mutual_pairs(
    means: Float[np.ndarray, "sets dimensions"], weights: Float[np.ndarray, " sets"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sets that are each other's nearest, and what merging them costs. Never none."""
    every = np.arange(len(means))
    squares = np.sum(means**2, axis=1)
    nearest = np.empty_like(every)
    least = np.empty(len(every))
    for block in row_blocks(len(every), 16 * len(every)):
        costs = (-2 * means[block]) @ means.T
        costs += squares
        costs += squares[block, None]
        costs /= 1 / weights[block, None] + 1 / weights
        costs[np.arange(len(costs)), every[block]] = np.inf
        nearest[block] = costs.argmin(axis=1)
        least[block] = costs.min(axis=1)
    near = np.flatnonzero((nearest[nearest] == every) & (every < nearest))
    near = near if len(near) else least.argmin(axis=0)[None]  # Rounding can hide the best pair.
    return near, nearest[near], least[near]
