"""EM for many Gaussian mixtures at once, and for the words that the Gaussians of a pool emit.

Each mixture's points are cut into tiles of one size, so that the work is batched matrix products
whether there is one mixture of thousands of components or thousands of mixtures of a few.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.nonzeros import Nonzeros, chunk_size, in_chunks
from jlrlm.arrays.segments import TINY
from jlrlm.models.gaussian import gaussians
from jlrlm.models.gaussian.gaussians import Gaussians
from jlrlm.models.gaussian.model import Emissions
from jlrlm.models.gaussian.settings import GaussianSettings
from jlrlm.models.task import Task
from jlrlm.optim import loop

SMALLEST_TILE, LARGEST_TILE = 8, 512
TOKENS_FOR_EACH = 20  # A mixture gets one component for this many tokens.
DISCOUNT = 0.5  # Taken off each expected count, for the base.
EMISSION_ITERATIONS = 5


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
        """Cut a sample into tiles. The E-step holds about `width` numbers for each point."""
        lengths = np.bincount(sample.groups)
        typical = lengths[lengths > 0].mean() / 2
        size = int(np.clip(2 ** int(np.log2(typical)), SMALLEST_TILE, LARGEST_TILE))
        tiles = -(-lengths // size)
        gaps = tiles * size - lengths
        places = np.arange(len(sample.groups)) + (np.cumsum(gaps) - gaps)[sample.groups]
        rows, weights = np.zeros((tiles.sum(), size), np.int32), np.zeros((tiles.sum(), size), "f")
        rows.flat[places] = sample.rows
        weights.flat[places] = sample.weights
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
        own = members[chunk.groups]
        points = features[chunk.rows]
        tables = natural.at[own].get(mode="clip")
        scores = jnp.einsum("tpf,tsf->tps", points, tables, precision="highest")
        shares = jax.nn.softmax(jnp.where((own < len(natural))[:, None, :], scores, -1e30))
        amounts = shares * chunk.weights[:, :, None]
        totals = jnp.einsum("tps,tpf->tsf", amounts, points, precision="highest")
        return sums.at[own].add(totals, mode="drop"), None

    return jax.lax.scan(visit, jnp.zeros_like(natural), tiles)[0]


def fit_mixtures(
    task: Task,
    settings: GaussianSettings,
    points: Float[np.ndarray, "points dimensions"],
    sample: Sample,
    clusters: Int[np.ndarray, " groups"] | None,
) -> Gaussians:
    """Fit a mixture to each group of points, from a direct start or by splitting.

    Components of groups in one cluster share their variances; with None, each has its own.
    """
    tokens, distinct = np.bincount(sample.groups, sample.weights), np.bincount(sample.groups)
    sizes = np.clip(tokens // TOKENS_FOR_EACH, 1, settings.components).astype(int).clip(0, distinct)
    shares = np.bincount(sample.rows, sample.weights, len(points)) / tokens.sum()
    spread = np.maximum(shares @ points**2 - (shares @ points) ** 2, 0)
    floor = np.maximum(settings.floor, settings.relative_floor * spread)

    def tied(mixtures: Gaussians) -> Gaussians:
        ties = np.arange(len(mixtures.groups)) if clusters is None else clusters[mixtures.groups]
        if clusters is None and mixtures.has_variances:
            mixtures = mixtures._replace(variances=mixtures.variances[mixtures.ties])
        return mixtures._replace(ties=ties)

    first_sizes = sizes if settings.start == "direct" else sizes.clip(0, 1)
    mixtures = _start(points, sample, first_sizes, np.random.default_rng(task.seed))
    if settings.variances != "unit":
        rows = 1 if clusters is None else clusters.max() + 1
        mixtures = mixtures._replace(variances=np.tile(np.maximum(spread, floor), (rows, 1)))
    mixtures = tied(mixtures)

    features = jnp.asarray(mixtures.features(points))
    tiles = Tiles.of(sample, max(sizes.max(), features.shape[1]))
    iterations = settings.iterations or 1
    while True:
        desc = f"Fitting {len(mixtures.groups):,} Gaussians"
        for _ in task.progress(range(iterations), desc=desc, total=iterations):
            sums = expected_sums(mixtures, features, tiles)
            mixtures = gaussians.estimate(mixtures, sums, settings.prior or 0, floor)
        if len(mixtures.groups) == sizes.sum():
            return mixtures.take(np.flatnonzero(sums[:, 0] > gaussians.EMPTY))
        mixtures = tied(gaussians.split(mixtures, sizes))


def _start(
    points: Float[np.ndarray, "points dimensions"],
    sample: Sample,
    sizes: Int[np.ndarray, " groups"],
    rng: np.random.Generator,
) -> Gaussians:
    """The first Gaussians: equal weights, and means at distinct points drawn by weight."""
    arrivals = rng.standard_exponential(len(sample.weights)) / sample.weights
    drawn = gaussians.places_in_groups(sample.groups, arrivals) < sizes[sample.groups]
    groups = sample.groups[drawn]
    means = points[sample.rows[drawn]]
    return Gaussians(groups, -np.log(sizes[groups]), means, means[:0], np.zeros_like(groups))


class TokensNearPool(NamedTuple):
    """The training tokens, and the Gaussians that lie nearest to each history."""

    tokens: Nonzeros  # [words, histories].
    near: Int[Array, "histories neighbors"]
    posteriors: Float[Array, "histories neighbors"]  # p(j|y) of those.
    base: Float[Array, " words"]


class EmissionTable(NamedTuple):
    """P(w|j) = kept[w, j] + backoff[j] * base[w]."""

    kept: Float[Array, "words pool"]
    backoff: Float[Array, " pool"]

    def probs(
        self, base: Float[Array, " words"], words: Int[Array, " n"], near: Int[Array, "n neighbors"]
    ) -> Float[Array, "n neighbors"]:
        """The probability of each word under each of its Gaussians."""
        return self.kept[words[:, None], near] + self.backoff[near] * base[words][:, None]


def _emission_step(
    state: EmissionTable, text: TokensNearPool, _: object
) -> tuple[EmissionTable, Float[Array, ""]]:
    def visit(counts: Array, chunk: Nonzeros) -> tuple[Array, None]:
        (words, histories), repeats = chunk
        near = text.near[histories]
        joint = text.posteriors[histories] * state.probs(text.base, words, near)
        scales = repeats[:, None] / jnp.maximum(joint.sum(axis=1, keepdims=True), TINY)
        return counts.at[words[:, None], near].add(joint * scales), None

    counts = jax.lax.scan(visit, jnp.zeros_like(state.kept), text.tokens)[0]
    kept = jnp.maximum(counts - DISCOUNT, 0)
    totals = 1 + counts.sum(axis=0)
    return EmissionTable(kept / totals[None, :], 1 - kept.sum(axis=0) / totals), totals.sum()


def fit_emissions(
    by_word: Sample,
    near: Int[np.ndarray, "histories neighbors"],
    posteriors: Float[np.ndarray, "histories neighbors"],
    shape: tuple[int, int],
) -> Emissions:
    """P(w|j), the words that each Gaussian of a pool emits, by EM with absolute discounting.

    `shape` is the number of words and of Gaussians. The base counts distinct n-grams.
    """
    words, pool = shape
    base = np.bincount(by_word.groups, minlength=words) / len(by_word.groups)
    tokens = Nonzeros.of((by_word.groups, by_word.rows), by_word.weights, near.shape[1])
    text = TokensNearPool(tokens, *jax.device_put((near, posteriors.astype("f"), base.astype("f"))))
    start = EmissionTable(jnp.asarray(np.zeros(shape, "f")), jnp.asarray(np.ones(pool, "f")))
    kept = np.asarray(
        loop.run(_emission_step, start, [(text, np.arange(EMISSION_ITERATIONS))]).kept
    )
    emitted, gaussians = np.nonzero(kept)
    order = np.argsort(gaussians, kind="stable")
    return Emissions((gaussians * words + emitted)[order], kept[emitted, gaussians][order], base)
