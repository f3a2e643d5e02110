"""Fitting a Gaussian mixture model: map the histories, fit the Gaussians, and temper them."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int
from scipy.optimize import minimize_scalar

from jlrlm.models.classes.fit import cluster_words
from jlrlm.models.counted import DevSet, Padded
from jlrlm.models.gaussian.em import Sample, fit_emissions, fit_mixtures
from jlrlm.models.gaussian.mapping import learn_map
from jlrlm.models.gaussian.model import GaussianModel, Points, Pool, WordMixtures, nearest
from jlrlm.models.gaussian.settings import GaussianSettings
from jlrlm.models.task import Fit, Task
from jlrlm.runtime import forks

DEV_TOKENS = 2_000  # They choose one number, and each may cost a sum over all Gaussians.
WIDEST_FACTOR = 8.0  # Calibration multiplies or divides beta by at most this.
CLUSTERING_PASSES = 2


def fit(task: Task, settings: GaussianSettings) -> Fit:
    forks.require_jax()
    settings = settings.resolved(len(task.corpus))
    padded = Padded.of(task.counts)
    history_map = learn_map(task, settings, padded)
    windows, words = padded.ngrams[:, :-1], padded.ngrams[:, -1]
    is_new = np.concatenate([[True], np.diff(windows, axis=0).any(axis=1)])
    order = np.argsort(words, kind="stable")
    by_word = Sample(words[order], (np.cumsum(is_new) - 1)[order], padded.counts[order])
    fit_predictor = _fit_pool if settings.mixture == "pool" else _fit_words
    predictor = fit_predictor(task, settings, history_map.points(windows[is_new]), by_word)

    def model(sharpness: float) -> GaussianModel:
        return GaussianModel.of(
            task, history_map, replace(predictor, beta=predictor.beta * sharpness)
        )

    if settings.calibrate and (dev_set := DevSet.of(task, DEV_TOKENS)):
        best = minimize_scalar(
            lambda power: dev_set.loss(model(WIDEST_FACTOR**power)),
            bounds=(-1, 1),
            options={"xatol": 0.03},
        )
        settings = replace(settings, sharpness=float(WIDEST_FACTOR**best.x))
    return Fit(model(settings.sharpness), settings)


def _fit_words(
    task: Task, settings: GaussianSettings, points: Points, by_word: Sample
) -> WordMixtures:
    gaussians = fit_mixtures(task, settings, points, by_word, _clusters(task, settings))
    priors = task.counts.counts[0][gaussians.groups] / len(task.corpus)
    log_weights = (gaussians.log_weights + np.log(priors)).astype(np.float32)
    return WordMixtures(gaussians._replace(log_weights=log_weights), settings.beta or 0.0)


def _fit_pool(task: Task, settings: GaussianSettings, points: Points, by_word: Sample) -> Pool:
    rows = np.arange(len(points))
    beta = settings.beta or 0.0
    everything = Sample(np.zeros_like(rows), rows, np.bincount(by_word.rows, by_word.weights))
    clusters = None if settings.variances == "component" else np.zeros(1, int)
    gaussians = fit_mixtures(task, settings, points, everything, clusters)
    shape = len(task.corpus.vocabulary), len(gaussians.groups)
    emissions = fit_emissions(by_word, *nearest(gaussians, beta, settings.neighbors, points), shape)
    return Pool(gaussians, beta, settings.neighbors, emissions)


def _clusters(task: Task, settings: GaussianSettings) -> Int[np.ndarray, " vocabulary"] | None:
    """For each word, the variances that its Gaussians share."""
    words = np.arange(len(task.corpus.vocabulary))
    match settings.variances:
        case "component":
            return None
        case "word":
            return words
        case "cluster":
            return cluster_words(task, settings.clusters, CLUSTERING_PASSES)
    return np.zeros_like(words)
