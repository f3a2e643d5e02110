"""The log-linear model on suffix tries as pure functions. See docs/research/functional.md.

The parameters are read from the model's back-off table, with a weight for each of its n-grams.
No logits are formed: one sweep over the weights normalises every history.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlrlm.api.language_model import LanguageModel
from jlrlm.core.backoff import BackoffModel
from jlrlm.errors import SettingError
from jlrlm.functional import _bridge
from jlrlm.models.tree.fit import WordTries, reweighted
from jlrlm.models.tree.likelihood import Batch, Layout, Params, log_probs, loss
from jlrlm.text.records import Reader, Text

__all__ = ["Batch", "Params", "batches", "init", "log_probs", "loss", "params", "with_params"]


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
