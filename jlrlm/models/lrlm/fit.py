"""Fitting the low rank language model: run EM, join the starts, and correct what is left.

EM runs from several starts at once, and each keeps the iteration that suits held-out text best.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jlrlm.arrays.nonzeros import Factors, Nonzeros
from jlrlm.models.counted import DevSet, Padded, pad_starts
from jlrlm.models.lrlm import tensor_em
from jlrlm.models.lrlm.model import Corrections, LrlmModel
from jlrlm.models.lrlm.settings import LrlmSettings
from jlrlm.models.task import Fit, Task
from jlrlm.optim.convergence import Iterate, converge
from jlrlm.runtime import forks

DEV_TOKENS = 50_000  # The most on which iterations and thresholds are compared.
LIGHTEST = 1e-9  # A component with less weight is empty.
THRESHOLDS = (1.0, 0.6, 0.8, 1.3, 1.7, 2.5, 4.0)  # The first serves without held-out text.


def fit(task: Task, settings: LrlmSettings) -> Fit:
    forks.require_jax()
    settings = settings.resolved(len(task.corpus))
    dev_set = DevSet.of(task, DEV_TOKENS)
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
    words = len(task.corpus.vocabulary)
    rank = min(settings.rank, len(padded.counts))
    positions = padded.ngrams.T
    width = rank * len(stops)
    weights = padded.counts if settings.base == "tokens" else None
    totals = (np.bincount(position, weights, words) for position in positions)
    tensor = tensor_em.SmoothedTensor(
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

    chunk_size = tensor.counts.values.shape[1] if settings.leave_one_out else None
    rngs = np.random.default_rng(task.seed).spawn(len(stops))
    starts = _stacked(
        [tensor_em.init(positions, padded.counts, (words, rank), r, chunk_size) for r in rngs],
        stops,
    )
    iterates = _iterates(starts, tensor, held_out, settings.patience)
    starts = converge(iterates, 0, max(stops), task.progress).state

    kept = np.argsort(np.asarray(starts.loss), kind="stable")
    kept = kept[:1] if settings.combine == "best" else kept
    weights, factors = jax.device_get(_estimate_each(starts.best, tensor))
    # The mean of several mixtures is one mixture with all of their components.
    weights = weights[kept].ravel()
    factors = np.concatenate(np.stack(factors, 1)[kept], axis=-1)
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > LIGHTEST)]
    factors = factors.take(order, axis=-1)
    factors /= factors.sum(axis=1, keepdims=True, dtype=np.float64)
    model = LrlmModel.of(task, weights[order] / weights[order].sum(), factors)
    return model, tuple(np.asarray(starts.stop)[kept].tolist())


_estimate_each = jax.jit(jax.vmap(tensor_em.estimate, in_axes=(0, None)))


class Restarts(NamedTuple):
    """EM's state and its best iteration so far. Every array has a leading axis of starts."""

    state: tensor_em.State
    best: Factors
    loss: Float[Array, ""]  # Of `best`.
    stop: Int[Array, ""]  # The iteration of `best`; without held-out text, it is given.


def _stacked(states: Sequence[tensor_em.State], stops: Sequence[int]) -> Restarts:
    state = jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)
    losses = jnp.full(len(states), jnp.inf, jnp.float32)
    return Restarts(
        state, jax.tree.map(jnp.copy, state.expected), losses, jnp.array(stops, jnp.int32)
    )


def _advance(
    start: Restarts,
    tensor: tensor_em.SmoothedTensor,
    held_out: Nonzeros | None,
    iteration: ArrayLike,
) -> tuple[Restarts, Array]:
    state, mass = tensor_em.step(start.state, tensor)
    loss = start.loss
    is_best = start.stop == iteration
    if held_out is not None:
        loss = tensor_em.conditional_loss(state.expected, tensor, held_out)
        is_best = loss < start.loss
    kept = jax.tree.map(
        lambda new, old: jnp.where(is_best, new, old), (state.expected, loss, iteration), start[1:]
    )
    return Restarts(state, *kept), mass


_advance_each = jax.jit(jax.vmap(_advance, in_axes=(0, None, None, None)), donate_argnums=0)


def _iterates(
    starts: Restarts, tensor: tensor_em.SmoothedTensor, held_out: Nonzeros | None, patience: int
) -> Iterator[Iterate[Restarts]]:
    """Stop after `patience` iterations in which no start gains. Each error counts down to that."""
    yield Iterate(starts)
    for iteration in count(1):
        starts, masses = _advance_each(starts, tensor, held_out, np.int32(iteration))
        left = patience - (iteration - np.asarray(starts.stop).max())
        yield Iterate(starts, iteration, float(left) if np.isfinite(masses).all() else math.nan)
