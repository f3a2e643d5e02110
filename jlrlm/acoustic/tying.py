"""Clustering points of unequal weight, to tie states and to group phones."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int


def ward(
    points: Float[np.ndarray, "points width"],
    weights: Float[np.ndarray, " points"],
    count: int,
    within: Int[np.ndarray, " points"] | None = None,
) -> Int[np.ndarray, " points"]:
    """Each point's cluster, by merging the pair that least raises the weighted squared error.

    `within` numbers groups from 0. Points of different groups are merged only once no others are
    left. SciPy's Ward takes no weights, and would give a state of three frames its own cluster.

    >>> ward(np.array([[0.0], [2.0], [9.0]]), np.array([100, 100, 1]), 2).tolist()
    [0, 1, 1]
    """
    within = np.zeros(len(points), int) if within is None else within
    groups = [np.flatnonzero(within == group) for group in range(within.max() + 1)]
    if count < len(groups):
        means = np.array([np.average(points[own], axis=0, weights=weights[own]) for own in groups])
        return ward(means, np.bincount(within, weights), count)[within]
    # Within a group each merge costs at least as much as the last, so sorting interleaves them.
    merges = [
        (cost, own[a], own[b])
        for own in groups
        for cost, a, b in _merges(points[own], weights[own])
    ]
    clusters = np.arange(len(points))
    for _, a, b in sorted(merges)[: max(len(points) - count, 0)]:
        clusters[clusters == clusters[b]] = clusters[a]
    return np.unique(clusters, return_inverse=True)[1]


def _merges(
    points: Float[np.ndarray, "points width"], weights: Float[np.ndarray, " points"]
) -> Iterator[tuple[float, int, int]]:
    """The cost of each merge and a point from either side, until one cluster is left."""
    sizes, products = weights.astype(float), points.astype(float) @ points.T
    distances = products.diagonal()[:, None] + products.diagonal() - 2 * products
    costs = distances / (1 / sizes[:, None] + 1 / sizes)
    np.fill_diagonal(costs, np.inf)
    for _ in range(len(points) - 1):
        a, b = divmod(int(costs.argmin()), len(points))
        yield costs[a, b], a, b
        # The update of Lance and Williams, under which retired rows stay infinite.
        merged = (sizes[a] + sizes) * costs[a] + (sizes[b] + sizes) * costs[b] - sizes * costs[a, b]
        costs[a] = costs[:, a] = merged / (sizes[a] + sizes[b] + sizes)
        costs[b] = costs[:, b] = np.inf
        sizes[a] += sizes[b]
