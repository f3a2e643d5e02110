"""EM for many Gaussian mixtures at once, and for the words that the Gaussians of a pool emit.

Each mixture's points are cut into tiles of one size, so that the work is batched matrix products
whether there is one mixture of thousands of components or thousands of mixtures of a few.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.nonzeros import Nonzeros, chunk_size, in_chunks
from jlrlm.arrays.segments import TINY
from jlrlm.models.gaussian import gaussians
from jlrlm.models.gaussian.gaussians import Gaussians
from jlrlm.models.gaussian.model import Points
from jlrlm.models.gaussian.settings import GaussianSettings
from jlrlm.models.task import Task

SMALLEST_TILE, LARGEST_TILE = 8, 512
TOKENS_FOR_EACH = 20  # A mixture gets one component for this many tokens.
DISCOUNT = 0.5  # Taken off each expected count, for the base.
EMISSION_ITERATIONS = 5
EMPTY = 1e-6  # A component with less mass has lost its points.

# For each group, the variances that its components share. With None, each has its own.
Clusters = Int[np.ndarray, " groups"] | None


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


class Problem(NamedTuple):
    """The points of every mixture, and how the Gaussians are regularised."""

    points: Float[Array, "points dimensions"]
    tiles: Tiles
    members: Int[Array, "groups slots"]  # Each mixture's components, and then one past the last.
    prior: Float[Array, ""]  # Each mean is shrunk as if it also held so many points at the origin.
    floor: Float[Array, " dimensions"]  # Of the variances.

    @classmethod
    def of(
        cls, settings: GaussianSettings, points: Points, sample: Sample, like: Gaussians
    ) -> "Problem":
        sizes = np.bincount(like.groups)
        slots = np.arange(sizes.max())
        starts = np.cumsum(sizes) - sizes
        members = np.where(slots < sizes[:, None], starts[:, None] + slots, len(like.groups))
        floor = np.maximum(settings.floor, settings.relative_floor * _spread(points, sample))
        tiles = Tiles.of(sample, max(sizes.max(), like.features(points[:1]).shape[1]))
        arrays = members.astype(np.int32), np.float32(settings.prior or 0), floor.astype("f")
        return cls(jnp.asarray(points), tiles, *jax.device_put(arrays))


def step(
    state: Gaussians, problem: Problem, number: int | Int[Any, ""]
) -> tuple[Gaussians, Float[Array, ""]]:
    """One step of EM, and the points' negative log density under their mixtures before it."""
    sums, loss = _expected_sums(state, problem)
    return _estimate(state, sums, problem), loss


def _expected_sums(
    state: Gaussians, problem: Problem
) -> tuple[Float[Array, "components features"], Float[Array, ""]]:
    """Each component's sum of the features, weighted by its responsibilities; and the loss."""
    natural = state.natural()
    features = state.features(problem.points)
    # What `natural` leaves out of each log density.
    squares = problem.points**2 * (not state.has_variances)
    common = -(squares + math.log(2 * math.pi)).sum(axis=1) / 2

    def visit(sums: Array, chunk: Tiles) -> tuple[Array, Array]:
        members = problem.members[chunk.groups]
        points = features[chunk.rows]
        tables = natural.at[members].get(mode="clip")
        scores = jnp.einsum("tpf,tsf->tps", points, tables, precision="highest")
        scores = jnp.where((members < len(natural))[:, None, :], scores, -1e30)
        peaks = scores.max(axis=2)
        terms = jnp.exp(scores - peaks[:, :, None])
        densities = terms.sum(axis=2)
        amounts = terms * (chunk.weights / densities)[:, :, None]
        totals = jnp.einsum("tps,tpf->tsf", amounts, points, precision="highest")
        log_densities = peaks + jnp.log(densities) + common[chunk.rows]
        loss = -jnp.sum(jnp.where(chunk.weights > 0, chunk.weights * log_densities, 0))
        return sums.at[members].add(totals, mode="drop"), loss

    sums, losses = jax.lax.scan(visit, jnp.zeros_like(natural), problem.tiles)
    return sums, losses.sum()


def _estimate(
    like: Gaussians, sums: Float[Array, "components features"], problem: Problem
) -> Gaussians:
    """The M-step."""
    masses, firsts, squares = jnp.split(sums, [1, 1 + like.means.shape[1]], axis=1)
    means = firsts / jnp.maximum(masses + problem.prior, EMPTY)
    variances = like.variances
    if like.has_variances:
        scatters = squares - means * (2 * firsts - masses * means)
        pooled = jax.ops.segment_sum(jnp.hstack([masses, scatters]), like.ties, len(variances))
        variances = pooled[:, 1:] / jnp.maximum(pooled[:, :1], EMPTY)
        variances = jnp.maximum(variances, problem.floor[None, :])
    masses = jnp.maximum(masses[:, 0], EMPTY**2)
    totals = jax.ops.segment_sum(masses, like.groups, len(problem.members))
    log_weights = jnp.log(masses / totals[like.groups])
    return like._replace(log_weights=log_weights, means=means, variances=variances)


_step = jax.jit(step)


def first_mixtures(
    task: Task, settings: GaussianSettings, points: Points, sample: Sample, clusters: Clusters
) -> Gaussians:
    """A mixture for each group of points, before EM. For a start by splitting, of one Gaussian."""
    sizes = _sizes(settings, sample).clip(0, None if settings.start == "direct" else 1)
    mixtures = _start(points, sample, sizes, np.random.default_rng(task.seed))
    if settings.variances != "unit":
        rows = 1 if clusters is None else clusters.max() + 1
        spread = _spread(points, sample) * max(settings.relative_floor, 1)
        mixtures = mixtures._replace(
            variances=np.tile(np.maximum(spread, settings.floor), (rows, 1))
        )
    return _tied(mixtures, clusters)


def fit_mixtures(
    task: Task, settings: GaussianSettings, points: Points, sample: Sample, clusters: Clusters
) -> Gaussians:
    """Fit a mixture to each group of points, from a direct start or by splitting."""
    mixtures = first_mixtures(task, settings, points, sample, clusters)
    sizes = _sizes(settings, sample)
    iterations = settings.iterations or 1
    while True:
        problem = Problem.of(settings, points, sample, mixtures)
        desc = f"Fitting {len(mixtures.groups):,} Gaussians"
        for number in task.progress(range(iterations), desc=desc, total=iterations):
            mixtures = jax.device_get(_step(mixtures, problem, number)[0])
        if len(mixtures.groups) == sizes.sum():
            tokens = np.bincount(sample.groups, sample.weights)[mixtures.groups]
            return mixtures.take(np.flatnonzero(np.exp(mixtures.log_weights) * tokens > EMPTY))
        mixtures = _tied(gaussians.split(mixtures, sizes), clusters)


def _sizes(settings: GaussianSettings, sample: Sample) -> Int[np.ndarray, " groups"]:
    tokens = np.bincount(sample.groups, sample.weights)
    sizes = np.clip(tokens // TOKENS_FOR_EACH, 1, settings.components).astype(int)
    return sizes.clip(0, np.bincount(sample.groups))


def _spread(points: Points, sample: Sample) -> Float[np.ndarray, " dimensions"]:
    shares = np.bincount(sample.rows, sample.weights, len(points)) / sample.weights.sum()
    return np.maximum(shares @ points**2 - (shares @ points) ** 2, 0)


def _tied(mixtures: Gaussians, clusters: Clusters) -> Gaussians:
    """The mixtures in float32, with each component's row of the variances."""
    groups, log_weights, means, variances, ties = mixtures
    if clusters is None and mixtures.has_variances:
        variances = variances[ties]
    ties = np.arange(len(groups)) if clusters is None else clusters[groups]
    log_weights, means, variances = (x.astype(np.float32) for x in (log_weights, means, variances))
    return Gaussians(groups, log_weights, means, variances, ties)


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


class WordsAtPoints(NamedTuple):
    """The training tokens, from which a pool's Gaussians learn the words that they emit."""

    tokens: Nonzeros  # [words, points].
    base: Float[Array, " words"]  # It counts distinct n-grams.

    @classmethod
    def of(cls, by_word: Sample, words: int, neighbors: int) -> "WordsAtPoints":
        base = np.bincount(by_word.groups, minlength=words) / len(by_word.groups)
        tokens = Nonzeros.of((by_word.groups, by_word.rows), by_word.weights, neighbors)
        return cls(tokens, jnp.asarray(base, jnp.float32))


class EmissionTable(NamedTuple):
    """P(w|j) = kept[w, j] + backoff[j] * base[w]."""

    kept: Float[Array, "words pool"]
    backoff: Float[Array, " pool"]

    def probs(
        self, base: Float[Array, " words"], words: Int[Array, " n"], near: Int[Array, "n neighbors"]
    ) -> Float[Array, "n neighbors"]:
        """The probability of each word under each of its Gaussians."""
        return self.kept[words[:, None], near] + self.backoff[near] * base[words][:, None]


def emissions(
    pool: Gaussians,
    beta: Any,
    points: Float[Array, "points dimensions"],
    text: WordsAtPoints,
    neighbors: int,
) -> EmissionTable:
    """P(w|j), by EM with absolute discounting. A point is shared by its likeliest Gaussians."""
    natural = pool.natural(beta)

    def nearest(features: Array) -> tuple[Array, Array]:
        return jax.lax.top_k(jnp.matmul(natural, features, precision="highest"), neighbors)

    at_once = chunk_size(len(points), len(natural) // 4 + 1)
    scores, near = jax.lax.map(nearest, pool.features(points), batch_size=at_once)
    return emission_table(text, near, jax.nn.softmax(scores), len(natural))


def emission_table(
    text: WordsAtPoints,
    near: Int[Array, "points neighbors"],
    posteriors: Float[Array, "points neighbors"],
    pool: int,
) -> EmissionTable:
    """`emissions`, given each point's Gaussians and p(j|y) among them."""

    def advance(_: Array, table: EmissionTable) -> EmissionTable:
        def visit(counts: Array, chunk: Nonzeros) -> tuple[Array, None]:
            (words, points), repeats = chunk
            joint = posteriors[points] * table.probs(text.base, words, near[points])
            scales = repeats[:, None] / jnp.maximum(joint.sum(axis=1, keepdims=True), TINY)
            return counts.at[words[:, None], near[points]].add(joint * scales), None

        counts = jax.lax.scan(visit, jnp.zeros_like(table.kept), text.tokens)[0]
        kept = jnp.maximum(counts - DISCOUNT, 0)
        totals = 1 + counts.sum(axis=0)
        return EmissionTable(kept / totals[None, :], 1 - kept.sum(axis=0) / totals)

    nothing = jnp.zeros((len(text.base), pool), posteriors.dtype)
    first = EmissionTable(nothing, jnp.ones(pool, posteriors.dtype))
    return jax.lax.fori_loop(0, EMISSION_ITERATIONS, advance, first)
