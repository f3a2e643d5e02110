"""The bridge for `lrlm`, `plre` and `gaussian`, which differ only in their `Likelihood`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jlrlm.api.language_model import LanguageModel
from jlrlm.formats.records import Reader, Text
from jlrlm.functional._bridge import checked, model_of, token_batches, with_model
from jlrlm.models import counted_likelihood
from jlrlm.models.counted import CountedModel
from jlrlm.models.counted_likelihood import Batch, Likelihood

Params = TypeVar("Params")

INIT_SCALE = 0.1  # Enough to tell components apart, and near the uniform distribution.


@dataclass(frozen=True)
class Family(Generic[Params]):
    name: str
    model_class: type[CountedModel]
    likelihood_of: Callable[[Any], Likelihood]

    def params(self, lm: LanguageModel) -> Params:
        """The model's parameters: a pytree of float32 arrays, which may take any finite values."""
        model, likelihood = self._parts(lm)
        return jax.tree.map(lambda x: jnp.array(x, jnp.float32), likelihood.params_of(model))

    def init(self, key: Array, lm: LanguageModel) -> Params:
        """Small random parameters, with the shapes of the model's."""
        flat, unravel = ravel_pytree(self.params(lm))
        return unravel(INIT_SCALE * jax.random.normal(key, flat.shape, flat.dtype))

    def batches(
        self,
        lm: LanguageModel,
        text: Text,
        batch_size: int = 512,
        *,
        seed: int | None = None,
        format: str | None = None,
        text_column: str | None = None,
        encoding: str | None = None,
    ) -> Iterator[Batch]:
        """The tokens that `lm.evaluate(text)` scores, in batches of one shape.

        They come in the text's order or, given a seed, shuffled.
        """
        parts, reader = self._parts(lm), Reader(format, text_column, encoding)
        tokens = token_batches(lm, text, batch_size, seed=seed, reader=reader)
        return counted_likelihood.batches(*parts, tokens)

    def with_params(self, lm: LanguageModel, params: Params) -> LanguageModel:
        """The model with these parameters. It scores, saves and exports like any other."""
        params = checked(params, self.params(lm))
        return with_model(lm, counted_likelihood.with_params(*self._parts(lm), params))

    def _parts(self, lm: LanguageModel) -> tuple[CountedModel, Likelihood]:
        model = model_of(lm, self.model_class, self.name)
        return model, self.likelihood_of(model)
