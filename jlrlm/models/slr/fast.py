"""Running the fast trainer on a text: its penalties, its draws and its starting point."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jlrlm.models.slr import trainer
from jlrlm.models.slr.batches import Batches
from jlrlm.models.slr.layout import Layout
from jlrlm.models.slr.model import Tables
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Task
from jlrlm.optim import loop
from jlrlm.optim.subsets import inclusion_chances
from jlrlm.text.vocabulary import BOS

FIRST_SPREAD = 0.02
BIAS_RATE, SPARSE_RATE = 0.2, 0.5
RIDGE_GROWTH = 1.5  # For each further word of context.


def train(task: Task, settings: SlrSettings, layout: Layout) -> Tables[np.ndarray]:
    model, examples, templates = layout
    epochs, rate = settings.epochs or 0, settings.rate or 0.0
    word_counts = task.counts.counts[0]
    feature_counts = _occurrences(examples.features, model.features.size)
    pair_counts = _occurrences(examples.pairs, len(model.pairs))
    # Unseen words are drawn too: the others must know of the mass that they hold.
    popularity = np.maximum(word_counts, 1) ** 0.75
    popularity[BOS] = 0
    chances = inclusion_chances(popularity, settings.samples)
    draws = np.maximum(chances * len(task.corpus) / settings.batch_size, 1e-9)  # In an epoch.

    def nuclear(counts: np.ndarray) -> Float[np.ndarray, " rows"]:
        return settings.nuclear * (counts / 27) ** 0.25

    to_device = partial(jnp.asarray, dtype=jnp.float32)
    problem = trainer.Problem(
        rates=Tables(rate, rate, BIAS_RATE, SPARSE_RATE),
        history_ridge=to_device(nuclear(feature_counts) / feature_counts),
        word_ridge=to_device(nuclear(word_counts) / draws),
        sparse_l1=to_device(settings.l1 / pair_counts),
        sparse_ridge=to_device(settings.ridge * RIDGE_GROWTH**templates / pair_counts),
        is_seen=to_device(word_counts > 0),
    )
    rng = np.random.default_rng(task.seed)
    rank = min(settings.rank, len(word_counts), model.features.size)

    def random_rows(counts: np.ndarray) -> Float[np.ndarray, "rows rank"]:
        rows = rng.standard_normal((len(counts), rank), np.float32)
        rows *= FIRST_SPREAD * (counts > 0)[:, None]
        return rows

    _, _, bias, boosts = model.parameters
    state = trainer.init(
        Tables(random_rows(feature_counts), random_rows(word_counts), bias, settings.kappa * boosts)
    )
    batches = Batches(
        examples,
        model.features.scales,
        model.pairs,
        chances,
        settings.batch_size,
        epochs,
        task.seed,
    )
    stacks = task.progress(batches, desc="Training", total=len(batches))
    trained = Tables(*map(np.asarray, loop.run(trainer.step, state, problem, stacks).parameters))
    return trained._replace(sparse=np.maximum(trained.sparse, 0))


def _occurrences(rows: Int[np.ndarray, "tokens slots"], size: int) -> Int[np.ndarray, " rows"]:
    return np.bincount(rows[rows >= 0], minlength=size)
