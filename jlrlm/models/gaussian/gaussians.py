"""Many mixtures of diagonal Gaussians in one table: their densities, and splitting. Free of JAX.

A log density is linear in the features (1, y, y^2) of a point, and the sums of those features are
all that the M-step needs. With unit variances the squares are left out of both.
The densities take NumPy's arrays or JAX's.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.checks import SMALLEST, Arrays, floats, ints, logs, require

SPLIT_SPREAD = 0.2  # In standard deviations, as in HTK.


class Gaussians(NamedTuple):
    groups: Int[Any, " components"]  # The mixture that each belongs to; they ascend.
    log_weights: Float[Any, " components"]
    means: Float[Any, "components dimensions"]
    variances: Float[Any, "ties dimensions"]  # No rows if all variances are one.
    ties: Int[Any, " components"]  # Each one's row of `variances`.

    @property
    def has_variances(self) -> bool:
        return len(self.variances) > 0

    def features(self, points: Float[Any, "n dimensions"]) -> Float[Any, "n features"]:
        xp = points.__array_namespace__()
        squares = [points**2] if self.has_variances else []
        return xp.hstack([xp.ones((len(points), 1), points.dtype), points, *squares])

    def natural(self, beta: Any = 1.0) -> Float[Any, "components features"]:
        """The natural parameters.

        Times a point's features, they give log(weight * density ** beta), up to a common term.
        """
        xp: Any = self.means.__array_namespace__()
        precisions = 1 / self.variances[self.ties] if self.has_variances else xp.ones((1, 1), "f")
        constant = -0.5 * (self.means**2 * precisions - xp.log(precisions)).sum(axis=1)
        squares = [-0.5 * precisions] if self.has_variances else []
        others = (beta * term for term in (self.means * precisions, *squares))
        return xp.column_stack([self.log_weights + beta * constant, *others])

    def take(self, rows: Int[np.ndarray, " rows"]) -> "Gaussians":
        groups, log_weights, means, variances, ties = self
        return Gaussians(groups[rows], log_weights[rows], means[rows], variances, ties[rows])

    @classmethod
    def from_arrays(cls, arrays: Arrays, mixtures: int, dimensions: int) -> "Gaussians":
        groups = ints(arrays, "groups", None, below=mixtures)
        require(len(groups) and (np.diff(groups) >= 0).all(), "its Gaussians are out of order")
        variances = floats(arrays, "variances", None, dimensions, least=SMALLEST)
        return cls(
            groups,
            logs(arrays, "log_weights", len(groups)),
            floats(arrays, "means", len(groups), dimensions),
            variances,
            ints(arrays, "ties", len(groups), below=len(variances) or None),
        )


def split(gaussians: Gaussians, sizes: Int[np.ndarray, " groups"]) -> Gaussians:
    """Halve the heaviest components, each at most once, so that mixtures grow towards `sizes`."""
    groups = gaussians.groups
    lacking = sizes - np.bincount(groups, minlength=len(sizes))
    is_halved = places_in_groups(groups, -gaussians.log_weights) < lacking[groups]
    parents = np.repeat(np.arange(len(groups)), 1 + is_halved)
    sides = np.where(np.diff(parents, prepend=-1), 1, -1) * is_halved[parents]
    grown = gaussians.take(parents)
    deviations = np.sqrt(grown.variances[grown.ties]) if grown.has_variances else 1
    return grown._replace(
        log_weights=grown.log_weights - np.log(2) * is_halved[parents],
        means=grown.means + SPLIT_SPREAD * sides[:, None] * deviations,
    )


def places_in_groups(groups: Int[np.ndarray, " n"], keys: Float[np.ndarray, " n"]) -> np.ndarray:
    """Each item's place, from 0, among its group's items sorted by key. `groups` ascend.

    >>> places_in_groups(np.array([0, 0, 0, 4]), np.array([0.5, 0.9, 0.1, 0.7]))
    array([1, 2, 0, 0])
    """
    places = np.empty(len(groups), np.intp)
    places[np.lexsort([keys, groups])] = np.arange(len(groups)) - np.searchsorted(groups, groups)
    return places
