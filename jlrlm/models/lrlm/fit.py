"""Fitting the low rank language model: run EM, join the starts, and correct what is left.

EM runs from several starts at once, and each keeps the iteration that suits held-out text best.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.nonzeros import Factors, Nonzeros
from jlrlm.arrays.segments import safe_log
from jlrlm.errors import SettingError
from jlrlm.models.counted import DevSet, Padded, pad_starts
from jlrlm.models.lrlm import tensor_em
from jlrlm.models.lrlm.likelihood import Params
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
    width = min(settings.rank, len(padded.counts)) * len(stops)
    tensor = problem(task, settings, padded, width)
    held_out = None
    if dev_set:
        ngrams = np.column_stack([pad_starts(dev_set.windows), dev_set.words])
        distinct, counts = np.unique(ngrams, axis=0, return_counts=True)
        held_out = Nonzeros.of(distinct.T, counts, width)

    assignments = [_assignment(task, settings, padded, number) for number in range(len(stops))]
    firsts = _first_params(task, settings, padded, assignments)
    starts = _start_each(firsts, np.stack(assignments), np.array(stops, np.int32), tensor)
    del firsts, assignments
    iterates = _iterates(starts, tensor, held_out, settings.patience)
    starts = converge(iterates, 0, max(stops), task.progress).state

    kept = np.argsort(np.asarray(starts.loss), kind="stable")
    kept = kept[:1] if settings.combine == "best" else kept
    best = jax.device_get(_finish_each(tensor_em.State(starts.best, None), tensor))
    model = _mean(task, jax.tree.map(lambda leaf: leaf[kept], best), tensor)
    return model, tuple(np.asarray(starts.stop)[kept].tolist())


def untrained(task: Task, settings: LrlmSettings) -> Fit:
    """The model that EM starts from."""
    if settings.sparse or settings.restarts > 1:
        raise SettingError(
            "Restarts and sparse corrections are not steps of EM. Leave out 'restarts' and "
            "'sparse'; for several starts, give several seeds."
        )
    padded = Padded.of(task.counts)
    first = _first_params(task, settings, padded, [_assignment(task, settings, padded, 0)])
    return Fit(_mean(task, first, problem(task, settings, padded, 1)), settings)


def problem(task: Task, settings: LrlmSettings, padded: Padded, width: int) -> tensor_em.Problem:
    """The text's tensor, in chunks that suit `width` components."""
    return tensor_em.Problem(
        Nonzeros.of(padded.ngrams.T, padded.counts, width),
        tuple(map(jax.device_put, _bases(task, settings, padded))),
        np.float32(settings.alpha or 0),
        jnp.asarray(_assignment(task, settings, padded, 0)) if settings.leave_one_out else None,
        settings.beta or 1.0,
    )


def _bases(task: Task, settings: LrlmSettings, padded: Padded) -> Float[np.ndarray, "order words"]:
    weights = padded.counts if settings.base == "tokens" else None
    words = len(task.corpus.vocabulary)
    totals = np.stack([np.bincount(position, weights, words) for position in padded.ngrams.T])
    return (totals / totals.sum(axis=1, keepdims=True)).astype(np.float32)


def _assignment(
    task: Task, settings: LrlmSettings, padded: Padded, restart: int
) -> Int[np.ndarray, "2 tokens"]:
    """Each token's n-gram, and a random component. Those are numbered from the heaviest down."""
    rng = np.random.default_rng(task.seed).spawn(restart + 1)[restart]
    owners = np.repeat(np.arange(len(padded.counts)), padded.counts)
    components = rng.integers(min(settings.rank, len(padded.counts)), size=len(owners))
    numbers = np.argsort(np.argsort(-np.bincount(components), kind="stable"))
    return np.stack([owners, numbers[components]]).astype(np.int32)


def _first_params(
    task: Task, settings: LrlmSettings, padded: Padded, assignments: list[np.ndarray]
) -> Params:
    """The smoothed counts of each assignment, as logits along a leading axis."""
    bases = _bases(task, settings, padded)
    shape = len(assignments), *bases.shape, min(settings.rank, len(padded.counts))
    counts = np.zeros(shape, np.float32)
    for tables, (owners, components) in zip(counts, assignments, strict=True):
        for table, words in zip(tables, padded.ngrams.T, strict=True):
            np.add.at(table, (words[owners], components), np.float32(1))
    masses = counts[:, -1].sum(axis=1)
    counts += np.float32(settings.alpha or 0) * bases[:, :, None]
    weights = safe_log(masses / masses.sum(axis=1, keepdims=True))
    return Params._make([weights, safe_log(counts), masses[:, :0]])


def _mean(task: Task, stacked: Params, tensor: tensor_em.Problem) -> LrlmModel:
    """The mean of several mixtures, which is one mixture with all of their components."""
    weights = np.exp(stacked.weights).ravel()
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > LIGHTEST)]
    factors = np.exp(np.concatenate(stacked.factors, axis=-1).take(order, axis=-1))
    factors *= np.stack(tensor.bases)[:, :, None] > 0
    factors /= factors.sum(axis=1, keepdims=True, dtype=np.float64)
    return LrlmModel.of(task, weights[order] / weights[order].sum(), factors)


class Restarts(NamedTuple):
    """EM's state and its best iteration so far. Every array has a leading axis of starts."""

    state: tensor_em.State
    best: Factors
    loss: Float[Array, ""]  # Of `best`.
    stop: Int[Array, ""]  # The iteration of `best`; without held-out text, it is given.


def _start(
    params: Params,
    assignment: Int[Array, "2 tokens"],
    stop: Int[Array, ""],
    tensor: tensor_em.Problem,
) -> Restarts:
    if tensor.assignment is not None:
        tensor = replace(tensor, assignment=assignment)
    state = tensor_em.start(params, tensor)
    return Restarts(state, state.expected, jnp.float32(jnp.inf), stop)


def _advance(
    start: Restarts,
    tensor: tensor_em.Problem,
    held_out: Nonzeros | None,
    iteration: Int[Array, ""],
) -> tuple[Restarts, Array]:
    state, _ = tensor_em.step(start.state, tensor, iteration - 1)
    loss = start.loss
    is_best = start.stop == iteration
    if held_out is not None:
        loss = tensor_em.conditional_loss(state.expected, tensor, held_out)
        is_best = loss < start.loss
    kept = jax.tree.map(
        lambda new, old: jnp.where(is_best, new, old), (state.expected, loss, iteration), start[1:]
    )
    return Restarts(state, *kept), state.expected[-1].sum()


_start_each = jax.jit(jax.vmap(_start, in_axes=(0, 0, 0, None)))
_finish_each = jax.jit(jax.vmap(tensor_em.finish, in_axes=(0, None)))
_advance_each = jax.jit(jax.vmap(_advance, in_axes=(0, None, None, None)), donate_argnums=0)


def _iterates(
    starts: Restarts, tensor: tensor_em.Problem, held_out: Nonzeros | None, patience: int
) -> Iterator[Iterate[Restarts]]:
    """Stop after `patience` iterations in which no start gains. Each error counts down to that."""
    yield Iterate(starts)
    for iteration in count(1):
        starts, masses = _advance_each(starts, tensor, held_out, np.int32(iteration))
        left = patience - (iteration - np.asarray(starts.stop).max())
        yield Iterate(starts, iteration, float(left) if np.isfinite(masses).all() else math.nan)
