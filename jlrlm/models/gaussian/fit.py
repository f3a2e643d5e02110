"""Fitting a Gaussian mixture model: map the histories, fit the Gaussians, and temper them."""

from dataclasses import replace

import jax
import numpy as np
from scipy.optimize import minimize_scalar

from jlrlm.errors import SettingError
from jlrlm.models.classes.fit import cluster_words
from jlrlm.models.counted import DevSet, Padded
from jlrlm.models.gaussian import em
from jlrlm.models.gaussian.em import Sample, WordsAtPoints
from jlrlm.models.gaussian.gaussians import Gaussians
from jlrlm.models.gaussian.mapping import learn_map
from jlrlm.models.gaussian.model import (
    Emissions,
    GaussianModel,
    HistoryMap,
    Points,
    Pool,
    WordMixtures,
)
from jlrlm.models.gaussian.settings import GaussianSettings
from jlrlm.models.task import Fit, Task
from jlrlm.runtime import forks

DEV_TOKENS = 2_000  # They choose one number, and each may cost a sum over all Gaussians.
WIDEST_FACTOR = 8.0  # Calibration multiplies or divides beta by at most this.
CLUSTERING_PASSES = 2


def fit(task: Task, settings: GaussianSettings) -> Fit:
    forks.require_jax()
    settings = settings.resolved(len(task.corpus))
    history_map = learn_map(task, settings, Padded.of(task.counts))
    points, by_word = samples(task, history_map)
    sample = mixture_sample(settings, by_word)
    gaussians = em.fit_mixtures(task, settings, points, sample, _clusters(task, settings))
    predictor: WordMixtures | Pool
    if settings.mixture == "pool":
        predictor = _fit_pool(task, settings, gaussians, points, by_word)
    else:
        predictor = _word_mixtures(task, settings, gaussians)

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


def untrained(task: Task, settings: GaussianSettings) -> Fit:
    """The model that EM starts from. A pool has room for every word in every Gaussian."""
    if settings.start == "split":
        raise SettingError(
            "Splitting changes the parameters' shapes between steps. Set start=direct."
        )
    history_map = learn_map(task, settings, Padded.of(task.counts))
    points, by_word = samples(task, history_map)
    sample = mixture_sample(settings, by_word)
    gaussians = em.first_mixtures(task, settings, points, sample, _clusters(task, settings))
    if settings.mixture == "words":
        return Fit(
            GaussianModel.of(task, history_map, _word_mixtures(task, settings, gaussians)), settings
        )
    base = np.asarray(WordsAtPoints.of(by_word, len(task.corpus.vocabulary), 1).base)
    keys = np.flatnonzero(np.tile(base, len(gaussians.groups)))
    emissions = Emissions(keys, np.zeros(len(keys), np.float32), base)
    pool = Pool(gaussians, settings.beta or 0.0, settings.neighbors, emissions)
    return Fit(GaussianModel.of(task, history_map, pool), settings)


def samples(task: Task, history_map: HistoryMap) -> tuple[Points, Sample]:
    """The points of the text's distinct histories, and those that each word follows."""
    padded = Padded.of(task.counts)
    windows, words = padded.ngrams[:, :-1], padded.ngrams[:, -1]
    is_new = np.concatenate([[True], np.diff(windows, axis=0).any(axis=1)])
    order = np.argsort(words, kind="stable")
    by_word = Sample(
        words[order], (np.cumsum(is_new) - 1)[order], padded.counts[order].astype(float)
    )
    return history_map.points(windows[is_new]), by_word


def mixture_sample(settings: GaussianSettings, by_word: Sample) -> Sample:
    """The points of each mixture. A pool is one mixture of them all."""
    if settings.mixture == "words":
        return by_word
    weights = np.bincount(by_word.rows, by_word.weights)
    rows = np.arange(len(weights))
    return Sample(np.zeros_like(rows), rows, weights)


def _word_mixtures(task: Task, settings: GaussianSettings, gaussians: Gaussians) -> WordMixtures:
    priors = task.counts.counts[0][gaussians.groups] / len(task.corpus)
    log_weights = (gaussians.log_weights + np.log(priors)).astype(np.float32)
    return WordMixtures(gaussians._replace(log_weights=log_weights), settings.beta or 0.0)


def _fit_pool(
    task: Task, settings: GaussianSettings, gaussians: Gaussians, points: Points, by_word: Sample
) -> Pool:
    beta = settings.beta or 0.0
    neighbors = min(settings.neighbors, len(gaussians.groups))
    text = WordsAtPoints.of(by_word, len(task.corpus.vocabulary), neighbors)
    kept = np.asarray(_emissions(gaussians, beta, points, text, neighbors).kept).T
    keys = np.flatnonzero(kept)
    emissions = Emissions(keys, kept.flat[keys], np.asarray(text.base))
    return Pool(gaussians, beta, settings.neighbors, emissions)


_emissions = jax.jit(em.emissions, static_argnames="neighbors")


def _clusters(task: Task, settings: GaussianSettings) -> em.Clusters:
    if settings.mixture == "pool":
        return None if settings.variances == "component" else np.zeros(1, int)
    words = np.arange(len(task.corpus.vocabulary))
    match settings.variances:
        case "component":
            return None
        case "word":
            return words
        case "cluster":
            return cluster_words(task, settings.clusters, CLUSTERING_PASSES)
    return np.zeros_like(words)
