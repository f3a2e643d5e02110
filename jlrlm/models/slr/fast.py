"""Running the fast trainer on a text: its penalties, its draws and its starting point."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jlrlm.arrays.subsets import inclusion_probs
from jlrlm.core.ngrams import Rows
from jlrlm.models.slr import trainer
from jlrlm.models.slr.batches import Batches
from jlrlm.models.slr.layout import Layout
from jlrlm.models.slr.model import Params
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Task
from jlrlm.optim import loop
from jlrlm.runtime.mesh import DataMesh
from jlrlm.text.vocabulary import BOS, NOTHING

FIRST_SPREAD = 0.02
BIAS_RATE, SPARSE_RATE = 0.2, 0.5
RIDGE_GROWTH = 1.5  # For each further word of context.
CORRECTION_SHARE, CORRECTION_PENALTY = 0.3, 3.0  # Relative to the low-rank part's rate and penalty.
CORE_SHARE = 0.3


def train(task: Task, settings: SlrSettings, layout: Layout) -> Params[np.ndarray]:
    """Train every table, from small random factors and a share of Kneser-Ney's weights."""
    model, rng = layout.model, np.random.default_rng(task.seed)
    word_counts, rate = task.counts.counts[0], settings.rate or 0.0
    rank = min(settings.rank, len(word_counts), model.features.size)

    def random_rows(is_used: np.ndarray) -> np.ndarray:
        rows = rng.standard_normal((*is_used.shape, rank), np.float32)
        rows *= FIRST_SPREAD * is_used[..., None]
        return rows

    # A dimension of a correction that starts at zero stays there, so ranks can differ by factor.
    ranks = settings.by_factor("factor_rank", model.scopes.factors)
    own_ranks = np.repeat(np.array(ranks, int)[model.scopes.factor_ids], 2).reshape(-1, 2, 1)
    joint = min(settings.tensor, rank)
    start = Params(
        history=random_rows(np.ones(model.features.size, bool)),
        word=random_rows(_with_features(word_counts, layout) > 0),
        bias=model.parameters.bias,
        sparse=settings.kappa * model.parameters.sparse,
        correction=random_rows(np.arange(max(ranks, default=0)) < own_ranks),
        core=np.zeros((1, joint, joint, rank), np.float32),
    )
    rates = Params(rate, rate, BIAS_RATE, SPARSE_RATE, CORRECTION_SHARE * rate, CORE_SHARE * rate)
    trained = descend(trainer.init(start), rates, task, settings, layout, word_counts)
    word, of_features = np.split(trained.word, [len(word_counts)])
    for slot in layout.word_features.T:  # Fold each word's features into its own row.
        word = word + of_features[slot] * (slot >= 0)[:, None]
    return trained._replace(word=word)


def descend(
    state: trainer.TrainState,
    rates: Params[float],
    task: Task,
    settings: SlrSettings,
    layout: Layout,
    word_counts: Int[np.ndarray, " words"],
    offsets: Callable[[Rows, Rows], np.ndarray] | None = None,
) -> Params[np.ndarray]:
    """Run the trainer over the layout's text, drawing words by `word_counts`."""
    model, examples, groups, ngram_groups, word_features = layout
    # Unseen words are drawn too: the others must know of the mass that they hold.
    popularity = np.maximum(word_counts, 1) ** 0.75
    popularity[BOS] = 0
    chances = inclusion_probs(popularity, settings.samples)
    mesh = DataMesh.current()
    steps = len(task.corpus) / settings.batch_size * mesh.size  # In an epoch, by all devices.
    draws = np.maximum(chances * steps, 1e-9)
    feature_counts = _occurrences(examples.features, model.features.size)
    pair_counts = _occurrences(examples.pairs, len(model.pairs))
    value_counts = _occurrences(examples.values, len(model.scopes))

    def nuclear(counts: np.ndarray) -> Float[np.ndarray, " rows"]:
        return (settings.nuclear or 0) * (counts / 27) ** 0.25

    def by_pair(for_ngrams: np.ndarray, name: str) -> Float[np.ndarray, " pairs"]:
        for_factors = np.repeat(settings.by_factor(name, model.scopes.factors), 2)
        return np.append(for_ngrams, for_factors)[groups] / pair_counts

    single: Callable[..., Any] = partial(np.asarray, dtype=np.float32)
    problem = trainer.Problem(
        rates=rates,
        history_ridge=single(nuclear(feature_counts) / feature_counts),
        word_ridge=single(
            nuclear(_with_features(word_counts, layout)) / _with_features(draws, layout)
        ),
        sparse_l1=single(by_pair(np.full(ngram_groups, settings.l1), "factor_l1")),
        sparse_ridge=single(
            by_pair((settings.ridge or 0) * RIDGE_GROWTH ** np.arange(ngram_groups), "factor_ridge")
        ),
        correction_ridge=single(CORRECTION_PENALTY * nuclear(value_counts) / value_counts),
        core_ridge=single(settings.tensor_penalty / len(task.corpus)),
        is_seen=single(word_counts > 0),
        mesh=mesh,
    )
    spellings = np.where(word_features >= 0, word_features + len(word_counts), NOTHING)
    epochs = settings.epochs or 0
    batches = Batches(
        examples, model.pairs, chances, spellings, settings.batch_size, epochs, task.seed, mesh
    )
    trained = _run(state, problem, replace(batches, offsets=offsets), task)
    return trained._replace(sparse=np.maximum(trained.sparse, 0))


def _run(
    state: trainer.TrainState, problem: trainer.Problem, batches: Batches, task: Task
) -> Params[np.ndarray]:
    """Go through the batches, or those that are left after the task's checkpoint."""
    mesh, total, inputs = problem.mesh, len(batches), (state, problem, batches.examples)
    schedule = batches.chances, batches.spellings, batches.batch_size, batches.epochs, batches.seed
    checkpoint = task.checkpoints.of(*jax.tree.leaves(inputs), *schedule, mesh.size)
    if saved := checkpoint.load():
        batches = replace(batches, first=int(saved[0]))
        state = jax.tree.unflatten(jax.tree.structure(state), map(jnp.array, saved[1:]))
    mesh.agree(inputs, schedule, batches.first)

    def watch(done: int, state: trainer.TrainState) -> None:
        checkpoint.save([batches.first + done, *jax.tree.leaves(state)])

    stacks = task.progress(batches, desc="Training", total=len(batches))
    state = loop.run(trainer.step, *mesh.replicated((state, problem)), stacks, watch)
    checkpoint.save([total, *jax.tree.leaves(state)], is_last=True)
    return Params(*map(np.asarray, state.parameters))


def _with_features(by_word: np.ndarray, layout: Layout) -> np.ndarray:
    """A number for each word, and then for each feature the sum over the words that have it."""
    words, slots = np.nonzero(layout.word_features >= 0)
    return np.append(
        by_word, np.maximum(np.bincount(layout.word_features[words, slots], by_word[words]), 1e-9)
    )


def _occurrences(rows: Int[np.ndarray, "tokens slots"], size: int) -> Int[np.ndarray, " rows"]:
    return np.maximum(np.bincount(rows[rows >= 0], minlength=size), 1)
