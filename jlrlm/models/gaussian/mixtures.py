"""Fitting a Gaussian mixture to each group of points, from a direct start or by splitting."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jlrlm.models.gaussian import gaussians
from jlrlm.models.gaussian.em import Sample, Tiles, expected_sums
from jlrlm.models.gaussian.gaussians import Gaussians
from jlrlm.models.gaussian.settings import GaussianSettings
from jlrlm.models.task import Task

TOKENS_FOR_EACH = 20  # A mixture gets one component for this many tokens.


def fit_mixtures(
    task: Task,
    settings: GaussianSettings,
    points: Float[np.ndarray, "points dimensions"],
    sample: Sample,
    clusters: Int[np.ndarray, " groups"] | None,
) -> Gaussians:
    """Components of groups in one cluster share their variances; with None, each has its own."""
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
    tiles, iterations = (
        Tiles.of(sample, max(sizes.max(), features.shape[1])),
        settings.iterations or 1,
    )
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
    """Equal weights, and means at points drawn by weight without replacement."""
    arrivals = rng.standard_exponential(len(sample.weights)) / sample.weights
    drawn = gaussians.places_in_groups(sample.groups, arrivals) < sizes[sample.groups]
    groups, means = sample.groups[drawn], points[sample.rows[drawn]]
    return Gaussians(groups, -np.log(sizes[groups]), means, means[:0], np.zeros_like(groups))
