"""A back-off table's next-word distributions, as a pure JAX function of word ids."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.compressed import Compressed, find_context, levels_of
from jlrlm.arrays.rows import take_rows
from jlrlm.core.backoff import BackoffModel


class BackoffScorer(NamedTuple):
    unigram: Float[Array, " vocabulary"]
    levels: list[Compressed]
    backoffs: tuple[Float[Array, " contexts"], ...]

    @classmethod
    def of(cls, model: BackoffModel) -> "BackoffScorer":
        unigram, backoffs = jax.device_put((model.listed[0], model.backoffs))
        return cls(unigram, levels_of(model.index, model.listed[1:]), backoffs)

    def __call__(self, words: Int[Array, "batch window"]) -> Float[Array, "batch vocabulary"]:
        contexts = [find_context(self.levels, words, n) for n in range(1, len(self.levels) + 1)]
        # What is listed at one depth pays the back-off weights of all the longer contexts.
        paid = [jnp.zeros(len(words), self.unigram.dtype)]
        for backoffs, rows in zip(self.backoffs[::-1], contexts[::-1], strict=True):
            paid.insert(0, paid[0] + take_rows(backoffs, rows))
        scores = self.unigram[None, :] + paid[0][:, None]
        for level, rows, own in zip(self.levels, contexts, paid[1:], strict=True):
            scores = level.write(scores, rows[:, None], own)
        return scores
