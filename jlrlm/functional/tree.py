"""The log-linear model on suffix tries as pure functions. See docs/research/functional.md.

The parameters are read from the model's back-off table, with a weight for each of its n-grams.
No logits are formed: one sweep over the weights normalises every history.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrlm.api.language_model import LanguageModel
from jlrlm.core.backoff import BackoffModel
from jlrlm.errors import SettingError
from jlrlm.functional import _bridge
from jlrlm.models.tree import steps
from jlrlm.models.tree.fit import WordTries, reweighted
from jlrlm.models.tree.likelihood import Batch, Layout, Params, log_probs, loss
from jlrlm.models.tree.steps import Problem, finish, step
from jlrlm.optim.apg import ApgState
from jlrlm.text.records import Reader, Text

__all__ = [
    "Batch",
    "Params",
    "Problem",
    "batches",
    "finish",
    "init",
    "log_probs",
    "loss",
    "params",
    "penalty",
    "problem",
    "start",
    "step",
    "untrained",
    "with_params",
]


def untrained(text: Text, **options: Any) -> LanguageModel:
    """The unigram that `jlrlm.train` starts from, with a weight of zero for each longer n-gram."""
    return _bridge.untrained("tree", text, options)


def problem(
    lm: LanguageModel,
    text: Text,
    *,
    format: str | None = None,
    text_column: str | None = None,
    encoding: str | None = None,
) -> Problem:
    """The counts of the text that `untrained` made `lm` from, with the penalty of its settings."""
    table, tries = _parts(lm)
    task, settings = _bridge.task_of(lm, text, Reader(format, text_column, encoding))
    if not all(map(np.array_equal, table.index.keys, task.counts.index.keys)):
        raise SettingError(
            "The model's n-grams are not the text's. `train` drops those whose weight is zero, so "
            "make the model with `untrained`, from this same text."
        )
    return Problem.of(task, settings, tries)


def start(params: Params, problem: Problem) -> ApgState:
    """The solver's state at these parameters."""
    _bridge.check_shapes(params, Params(problem.unseen))
    return steps.start(params, problem)


def penalty(params: Params, problem: Problem) -> Float[Array, ""]:
    """What training adds to the summed loss: the norm that the setting `penalty` names."""
    _bridge.check_shapes(params, Params(problem.unseen))
    return steps.penalty(params, problem)


def params(lm: LanguageModel) -> Params:
    """The model's weights. Those of single words are their log probabilities."""
    table, tries = _parts(lm)
    return Params(jnp.asarray(tries.scores(table), jnp.float32))


def init(key: Array, lm: LanguageModel) -> Params:
    """Small random weights, under which every word is about as likely as any other."""
    return _bridge.small_random(key, params(lm))


def with_params(lm: LanguageModel, params: Params) -> LanguageModel:
    """A model like `lm` with these weights. It is a back-off table, and exports without loss."""
    table, tries = _parts(lm)
    (weights,) = _bridge.checked(params, Params._make([np.zeros(tries.tries.parents.shape)]))
    return _bridge.with_model(lm, reweighted(table, tries, weights))


def batches(
    lm: LanguageModel,
    text: Text,
    batch_size: int = 512,
    *,
    seed: int | None = None,
    format: str | None = None,
    text_column: str | None = None,
    encoding: str | None = None,
) -> Iterator[Batch]:
    """The tokens that `lm.evaluate(text)` scores, in order or shuffled by `seed`.

    A call on a batch costs a sweep over all the weights whatever its size, so large ones pay.
    """
    table, tries = _parts(lm)
    layout = Layout.of(tries.tries)
    reader = Reader(format, text_column, encoding)

    def batch(tokens: _bridge.Tokens) -> Batch:
        windows = tokens.histories.last(table.window, len(table.vocabulary))
        longest = (rows.astype(np.uint32) for rows in tries.longest(windows, tokens.targets))
        targets, mask, contexts, ngrams = jax.device_put((tokens.targets, tokens.mask, *longest))
        return Batch(targets, mask, contexts, ngrams, layout)

    return map(batch, _bridge.token_batches(lm, text, batch_size, seed=seed, reader=reader))


def _parts(lm: LanguageModel) -> tuple[BackoffModel, WordTries]:
    table = _bridge.model_of(lm, BackoffModel, "tree")
    if lm.family != "tree":
        raise SettingError(
            f"jlrlm.functional.tree takes a model trained with model='tree', "
            f"but this one is {lm.family!r}."
        )
    return table, WordTries.of_table(table)
