"""The fast trainer against the obvious one: `jlrlm.functional.slr`'s full softmax, and optax.

Both train the same tables under the same penalties, from the same kind of start, and neither
result is calibrated. Times cover all of training, compilation included.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax

import jlrlm
from experiments.ablation import PLAIN, UNCALIBRATED
from experiments.bench import Bench, Row, cpu_seconds
from experiments.corpora import Dataset
from jlrlm.functional import slr

BATCH = 512


def train_fast(data: Dataset, epochs: int) -> jlrlm.LanguageModel:
    settings = PLAIN | UNCALIBRATED | {"epochs": epochs}
    return jlrlm.train(data.path("train"), dev=[next(data.lines("dev"))], settings=settings)


def train_plainly(data: Dataset, epochs: int) -> jlrlm.LanguageModel:
    """The fast trainer's start and penalties, under a full softmax and dense updates."""
    lm = slr.untrained(data.path("train"), settings=PLAIN)
    problem = slr.problem(lm, data.path("train"))
    assert lm.summary is not None
    tokens = lm.summary.words + lm.summary.sentences

    def objective(params: slr.Params[jax.Array], batch: slr.Batch) -> jax.Array:
        return BATCH * (slr.loss(params, batch) + slr.penalty(params, problem) / tokens)

    steps = epochs * tokens // BATCH
    optimiser = optax.adagrad(optax.linear_schedule(lm.summary.settings["rate"], 0, steps), 0.01)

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
