"""The fast trainer against the obvious one: `jlrlm.functional.slr`'s full softmax, and optax.

Both train the same tables under the same penalties, from the same kind of start, and neither
result is calibrated. Times cover all of training, compilation included.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jlrlm
from experiments.ablation import PLAIN, UNCALIBRATED
from experiments.bench import Bench, Row, cpu_seconds
from experiments.corpora import Dataset
from jlrlm.functional import slr
from jlrlm.models.slr import fast
from jlrlm.models.slr.layout import lay_out
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Task
from jlrlm.text.corpus import Corpus
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import VocabularyRule

BATCH = 512


def train_fast(data: Dataset, epochs: int) -> jlrlm.LanguageModel:
    settings = PLAIN | UNCALIBRATED | {"epochs": epochs}
    return jlrlm.train(data.path("train"), dev=[next(data.lines("dev"))], settings=settings)


def train_plainly(data: Dataset, epochs: int) -> jlrlm.LanguageModel:
    """Only the start and the penalties' counts come from the fast trainer's internals."""
    corpus = Corpus.collect([[line.split() for line in data.lines("train")]])
    task, settings = (
        Task(corpus.restricted(VocabularyRule()), 3),
        SlrSettings().resolved(len(corpus)),
    )
    layout = lay_out(task, settings)
    start = layout.model.trained(fast.start(task, settings, layout).params)
    lm, features = jlrlm.LanguageModel("slr", start, Tokenizer()), layout.examples.features
    history_ridge, word_ridge = (
        (settings.nuclear or 0) * (counts[:, None] / fast.TYPICAL_COUNT) ** fast.COUNT_WEIGHTING
        for counts in (np.bincount(features[features >= 0]), task.counts.counts[0])
    )
    sparse_ridge = (settings.ridge or 0) * fast.RIDGE_GROWTH**layout.groups

    def objective(params: slr.Params[jax.Array], batch: slr.Batch) -> jax.Array:
        ridges = (
            (history_ridge, params.history),
            (word_ridge, params.word),
            (sparse_ridge, params.sparse),
        )
        penalty = sum(jnp.sum(ridge * table**2) / 2 for ridge, table in ridges)
        penalty += (settings.l1 or 0) * params.sparse.sum()
        return BATCH * (slr.loss(params, batch) + penalty / len(corpus))

    steps = epochs * len(corpus) // BATCH
    optimiser = optax.adagrad(optax.linear_schedule(settings.rate, 0, steps), 0.01)

    @jax.jit
    def step(params: slr.Params[jax.Array], state: Any, batch: slr.Batch) -> Any:
        updates, state = optimiser.update(jax.grad(objective)(params, batch), state)
        params = optax.apply_updates(params, updates)
        return params._replace(sparse=jnp.maximum(params.sparse, 0)), state

    state = optimiser.init(params := slr.params(lm))
    for epoch in range(epochs):
        for batch in slr.batches(lm, data.path("train"), BATCH, seed=epoch):
            params, state = step(params, state, batch)
    return slr.with_params(lm, params)


def race(bench: Bench) -> Iterator[Row]:
    """CPU time to a dev perplexity on `ami-100k`: the fast trainer against a full softmax."""
    data = bench.dataset("ami-100k")
    trainers = [("fast", train_fast, (1, 2, 3)), ("full softmax", train_plainly, (1, 2, 3))]
    for name, trainer, lengths in bench.chosen(trainers):
        for epochs in lengths:
            jax.clear_caches()
            seconds, lm = cpu_seconds(partial(trainer, data, epochs))
            perplexity = round(lm.evaluate(data.path("dev")).perplexity_known, 2)
            row = {"trainer": name, "epochs": epochs, "CPU s": round(seconds, 1)}
            yield row | {"dev perplexity": perplexity}
