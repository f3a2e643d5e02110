"""Clustering points of unequal weight, to tie states and to group phones."""

import numpy as np
from jaxtyping import Float, Int


def ward(
    points: Float[np.ndarray, "points width"],
    weights: Float[np.ndarray, " points"],
    count: int,
    within: Int[np.ndarray, " points"] | None = None,
) -> Int[np.ndarray, " points"]:
    """Each point's cluster, by merging the pair that least raises the weighted squared error.

    Only points with the same value of `within` are merged, while any such remain. SciPy's Ward
    takes no weights, and would give a state of three frames a cluster of its own.

    >>> ward(np.array([[0.0], [2.0], [9.0]]), np.array([100, 100, 1]), 2).tolist()
    [0, 1, 1]
    """
    sizes, clusters = weights.astype(float), np.arange(len(points))
    products = points.astype(float) @ points.T
    distances = products.diagonal()[:, None] + products.diagonal() - 2 * products
    costs = distances / (1 / sizes[:, None] + 1 / sizes)
    np.fill_diagonal(costs, np.inf)
    apart = (
        np.zeros(costs.shape) if within is None else np.where(within[:, None] == within, 0, np.inf)
    )
    for _ in range(len(points) - count):
        allowed = costs + apart
        best = allowed.argmin() if allowed.min() < np.inf else costs.argmin()
        a, b = np.unravel_index(best, costs.shape)
        # The update of Lance and Williams, under which retired rows stay infinite.
        merged = (sizes[a] + sizes) * costs[a] + (sizes[b] + sizes) * costs[b] - sizes * costs[a, b]
        costs[a] = costs[:, a] = merged / (sizes[a] + sizes[b] + sizes)
        costs[b] = costs[:, b] = np.inf
        sizes[a] += sizes[b]
        clusters[clusters == b] = a
    return np.unique(clusters, return_inverse=True)[1]
