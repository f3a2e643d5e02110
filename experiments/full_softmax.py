"""The fast trainer against the obvious one: a full softmax, `jax.grad` and optax.

Both train the same tables under the same penalties, from the same kind of start, and both results
are calibrated alike. Times cover training alone, compilation included.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.bench import Bench, Row, cpu_seconds
from jlrlm.arrays.rows import add_rows, take_rows
from jlrlm.models.comparison import compare
from jlrlm.models.slr import fast
from jlrlm.models.slr.fit import Trainer, fit
from jlrlm.models.slr.layout import Layout
from jlrlm.models.slr.model import Params
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Task
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import BOS, VocabularyRule

BATCH = 512


def train_plainly(task: Task, settings: SlrSettings, layout: Layout) -> Params[np.ndarray]:
    (model, examples, groups, *_), rng = layout, np.random.default_rng(task.seed)
    assert settings.nuclear
    assert settings.ridge
    l1 = settings.l1 or 0.0
    tokens, size = len(examples.targets), len(model.vocabulary)
    counts = np.bincount(examples.features[examples.features >= 0]), task.counts.counts[0]
    history_ridge, word_ridge = (settings.nuclear * (c[:, None] / 27) ** 0.25 for c in counts)
    sparse_ridge = settings.ridge * fast.RIDGE_GROWTH**groups

    def objective(
        tables: Params[jax.Array], features: Any, cells: Any, pairs: Any, targets: Any
    ) -> Any:
        vectors = jnp.einsum("s,bsr->br", examples.scales, take_rows(tables.history, features))
        scores = add_rows((vectors @ tables.word.T).ravel(), cells, take_rows(tables.sparse, pairs))
        scores = scores.reshape(BATCH, size) + tables.bias[None, :]
        penalty = jnp.sum(l1 * tables.sparse + sparse_ridge / 2 * tables.sparse**2)
        penalty += (
            jnp.sum(history_ridge * tables.history**2) + jnp.sum(word_ridge * tables.word**2)
        ) / 2
        losses = optax.softmax_cross_entropy_with_integer_labels(scores, targets)
        return losses.sum() + penalty * BATCH / tokens

    steps = (settings.epochs or 0) * (tokens // BATCH)
    optimiser = optax.adagrad(optax.linear_schedule(settings.rate, 0, steps), 0.01)

    @jax.jit
    def step(tables: Params[jax.Array], state: Any, *batch: Any) -> Any:
        updates, state = optimiser.update(jax.grad(objective)(tables, *batch), state)
        tables = optax.apply_updates(tables, updates)
        return tables._replace(sparse=jnp.maximum(tables.sparse, 0)), state

    history, word = (
        fast.FIRST_SPREAD * rng.standard_normal((len(c), settings.rank), np.float32) for c in counts
    )
    bias = np.where(np.arange(size) == BOS, np.float32(-1e4), model.parameters.bias)
    tables = Params(
        history, word, bias, settings.kappa * model.parameters.sparse, *model.parameters[4:]
    )
    state, capacity = optimiser.init(tables), 0
    for _ in range(settings.epochs or 0):
        for at in rng.permutation(tokens)[: tokens // BATCH * BATCH].reshape(-1, BATCH):
            lists = np.array(model.pairs.cells(examples.contexts[at]), np.int32)
            capacity = capacity if lists.shape[1] <= capacity else int(1.15 * lists.shape[1])
            lists = np.pad(lists, ((0, 0), (0, capacity - lists.shape[1])), constant_values=-1)
            tables, state = step(tables, state, examples.features[at], *lists, examples.targets[at])
    return Params(*map(np.array, tables))


def race(bench: Bench) -> Iterator[Row]:
    """CPU time to a dev perplexity on `ami-200k`: the fast trainer against a full softmax."""
    data = bench.dataset("ami-200k")
    train, dev = (
        Corpus.collect([[line.split() for line in data.lines(s)]]) for s in ("train", "dev")
    )
    train = train.restricted(VocabularyRule())
    task = Task(train, 3, dev.with_vocabulary(train.vocabulary))
    trainers: list[tuple[str, Trainer, tuple[int, ...]]] = [
        ("fast", fast.train, (1, 2, 3, 5)),
        ("full softmax", train_plainly, (1, 2, 4)),
    ]
    for name, trainer, lengths in bench.chosen(trainers):
        for epochs in lengths:
            yield {
                "trainer": name,
                "epochs": epochs,
                **_run(task, trainer, replace(SlrSettings(), epochs=epochs)),
            }


def _run(task: Task, trainer: Trainer, settings: SlrSettings) -> Row:
    row: Row = {}

    def timed(*arguments: Any) -> Params[np.ndarray]:
        jax.clear_caches()
        seconds, tables = cpu_seconds(lambda: trainer(*arguments))
        row["CPU s"] = round(seconds, 1)
        return tables

    comparison = compare(fit(task, settings, timed).model, task, set_aside=False)
    return row | {"dev perplexity": round(comparison.perplexities[0], 2)}
