"""Fitting the low rank language model: run EM, join the starts, and correct what is left."""

from dataclasses import replace

import jax
import numpy as np

from jlrlm.arrays.nonzeros import Nonzeros
from jlrlm.models.dev_set import DevSet
from jlrlm.models.lrlm import restarts, tensor_em
from jlrlm.models.lrlm.corrections import Corrections
from jlrlm.models.lrlm.model import LrlmModel
from jlrlm.models.lrlm.settings import LrlmSettings
from jlrlm.models.padded import Padded, pad_starts
from jlrlm.models.task import Fit, Task
from jlrlm.optim.convergence import converge
from jlrlm.runtime import forks

DEV_TOKENS = 50_000  # The most on which iterations and thresholds are compared.
LIGHTEST = 1e-9  # A component with less weight is empty.
THRESHOLDS = (1.0, 0.6, 0.8, 1.3, 1.7, 2.5, 4.0)  # The first serves without held-out text.


def fit(task: Task, settings: LrlmSettings) -> Fit:
    forks.require_jax()
    settings, dev_set = settings.resolved(len(task.corpus)), DevSet.of(task, DEV_TOKENS)
    padded = Padded.of(task.counts)
    model, stops = _factor(task, settings, padded, dev_set)
    if not settings.sparse:
        return Fit(model, settings, carried=stops)
    low_rank = np.exp(model.seen_log_probs(padded.ngrams[:, :-1], padded.ngrams[:, -1]))
    corrected = {
        threshold: replace(model, corrections=Corrections.of(task.counts, low_rank, threshold))
        for threshold in ([settings.threshold] if settings.threshold else THRESHOLDS)
    }
    best = min(
        corrected, key=lambda threshold: dev_set.loss(corrected[threshold]) if dev_set else 0
    )
    return Fit(corrected[best], replace(settings, threshold=best), carried=stops)


def _factor(
    task: Task, settings: LrlmSettings, padded: Padded, dev_set: DevSet | None
) -> tuple[LrlmModel, tuple[int, ...]]:
    """The low-rank model, and the iteration at which each of its starts stopped."""
    stops = (settings.iterations,) * settings.restarts
    if not dev_set:
        stops = task.carried or stops
    words, rank = len(task.corpus.vocabulary), min(settings.rank, len(padded.counts))
    positions, width = padded.ngrams.T, rank * len(stops)
    weights = padded.counts if settings.base == "tokens" else None
    totals = (np.bincount(position, weights, words) for position in positions)
    problem = tensor_em.Problem(
        Nonzeros.of(positions, padded.counts, width),
        tuple(jax.device_put((total / total.sum()).astype(np.float32)) for total in totals),
        np.float32(settings.alpha or 0),
        settings.beta or 1.0,
    )
    held_out = None
    if dev_set:
        ngrams = np.column_stack([pad_starts(dev_set.windows), dev_set.words])
        distinct, counts = np.unique(ngrams, axis=0, return_counts=True)
        held_out = Nonzeros.of(distinct.T, counts, width)

    chunk_size = problem.tensor.values.shape[1] if settings.leave_one_out else None
    rngs = np.random.default_rng(task.seed).spawn(len(stops))
    starts = restarts.init(
        [tensor_em.init(positions, padded.counts, (words, rank), r, chunk_size) for r in rngs],
        stops,
    )
    iterates = restarts.iterate(starts, problem, held_out, settings.patience)
    starts = converge(iterates, 0, max(stops), task.progress).state

    kept = np.argsort(np.asarray(starts.loss), kind="stable")
    kept = kept[:1] if settings.combine == "best" else kept
    weights, factors = jax.device_get(_estimate_each(starts.best, problem))
    # The mean of several mixtures is one mixture with all of their components.
    weights, factors = weights[kept].ravel(), np.concatenate(np.stack(factors, 1)[kept], axis=-1)
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > LIGHTEST)]
    factors = factors.take(order, axis=-1)
    factors /= factors.sum(axis=1, keepdims=True, dtype=np.float64)
    model = LrlmModel.of(task, weights[order] / weights[order].sum(), factors)
    return model, tuple(np.asarray(starts.stop)[kept].tolist())


_estimate_each = jax.jit(jax.vmap(tensor_em.estimate, in_axes=(0, None)))
