"""The E-step of many Gaussian mixtures at once.

Each mixture's points are cut into tiles of one size, so that the work is batched matrix products
whether there is one mixture of thousands of components or thousands of mixtures of a few.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.nonzeros import chunk_size, in_chunks
from jlrlm.models.gaussian.gaussians import Gaussians

SMALLEST_TILE, LARGEST_TILE = 8, 512


class Sample(NamedTuple):
    """Weighted points, each belonging to one mixture."""

    groups: Int[np.ndarray, " n"]  # They ascend.
    rows: Int[np.ndarray, " n"]  # In a table of distinct points.
    weights: Float[np.ndarray, " n"]


class Tiles(NamedTuple):
    """A sample, with weight zero wherever a tile or a chunk is not full."""

    groups: Int[Array, "chunks tiles"]
    rows: Int[Array, "chunks tiles size"]
    weights: Float[Array, "chunks tiles size"]

    @classmethod
    def of(cls, sample: Sample, width: int) -> "Tiles":
        """`width` is about how many numbers the E-step holds for each point."""
        lengths = np.bincount(sample.groups)
        typical = lengths[lengths > 0].mean() / 2
        size = int(np.clip(2 ** int(np.log2(typical)), SMALLEST_TILE, LARGEST_TILE))
        tiles = -(-lengths // size)
        gaps = tiles * size - lengths
        places = np.arange(len(sample.groups)) + (np.cumsum(gaps) - gaps)[sample.groups]
        rows, weights = np.zeros((tiles.sum(), size), np.int32), np.zeros((tiles.sum(), size), "f")
        rows.flat[places], weights.flat[places] = sample.rows, sample.weights
        groups = np.repeat(np.arange(len(tiles), dtype=np.int32), tiles)
        at_once = chunk_size(len(groups), size * width)
        return cls(*(in_chunks(part, at_once) for part in (groups, rows, weights)))


def expected_sums(
    gaussians: Gaussians, features: Float[Array, "points features"], tiles: Tiles
) -> Float[np.ndarray, "components features"]:
    """Each component's sum of the features, weighted by its responsibility for each point."""
    sizes = np.bincount(gaussians.groups).astype(np.int32)
    starts = np.cumsum(sizes, dtype=np.int32) - sizes
    slots = np.arange(sizes.max(), dtype=np.int32)
    members = np.where(slots < sizes[:, None], starts[:, None] + slots, len(gaussians.groups))
    natural = gaussians.natural().astype(np.float32)
    return np.asarray(_expected_sums(natural, members, features, tiles))


@jax.jit
def _expected_sums(
    natural: Float[Array, "components features"],
    members: Int[Array, "groups slots"],  # Past the last component where a slot is spare.
    features: Float[Array, "points features"],
    tiles: Tiles,
) -> Float[Array, "components features"]:
    def visit(sums: Array, chunk: Tiles) -> tuple[Array, None]:
        own, points = members[chunk.groups], features[chunk.rows]
        tables = natural.at[own].get(mode="clip")
        scores = jnp.einsum("tpf,tsf->tps", points, tables, precision="highest")
        shares = jax.nn.softmax(jnp.where((own < len(natural))[:, None, :], scores, -1e30))
        amounts = shares * chunk.weights[:, :, None]
        totals = jnp.einsum("tps,tpf->tsf", amounts, points, precision="highest")
        return sums.at[own].add(totals, mode="drop"), None

    return jax.lax.scan(visit, jnp.zeros_like(natural), tiles)[0]
