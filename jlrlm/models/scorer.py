"""Next-word distributions as a pure JAX function, for decoders that run inside `jit`."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jlrlm.arrays.compressed import Compressed, find_context, levels_of
from jlrlm.arrays.rows import take_rows
from jlrlm.core.backoff import BackoffModel
from jlrlm.core.model import Model
from jlrlm.errors import SettingError
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.scorer import SlrScorer
from jlrlm.text.vocabulary import BOS, EOS, NOTHING, UNK

Words = Int[Array, "batch window"]


class BackoffScorer(NamedTuple):
    """A back-off table on the device."""

    unigram: Float[Array, " vocabulary"]
    levels: list[Compressed]
    backoffs: tuple[Float[Array, " contexts"], ...]

    @classmethod
    def of(cls, model: BackoffModel) -> "BackoffScorer":
        unigram, backoffs = jax.device_put((model.listed[0], model.backoffs))
        return cls(unigram, levels_of(model.index.keys, len(unigram), model.listed[1:]), backoffs)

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scorer:
    """A model as a tree of arrays. Pass it to a jitted function as an argument, and call it there.

    Attributes:
        window: The words of history that it reads.
    """

    _distribution: BackoffScorer | SlrScorer
    window: int = field(metadata={"static": True})
    vocabulary_size: int = field(metadata={"static": True})

    @classmethod
    def of(cls, model: Model, values: Int[np.ndarray, "1 active"]) -> "Scorer":
        sizes = max(model.window, 1), len(model.vocabulary)
        if isinstance(model, BackoffModel):
            return cls(BackoffScorer.of(model), *sizes)
        if isinstance(model, SlrModel):
            return cls(SlrScorer.of(model, values), *sizes)
        raise SettingError(
            "Only slr and back-off models score inside jit. Export this one, and load that file."
        )

    def __call__(self, histories: ArrayLike) -> Float[Array, "... vocabulary"]:
        """The natural log probability of every word after each history.

        A history is word ids along the last axis, newest last, of any length. -1 pads it on the
        left, and an id past the vocabulary is an unknown word, with no affixes.
        """
        given = jnp.atleast_1d(jnp.asarray(histories, jnp.int32))
        words = given.reshape(int(np.prod(given.shape[:-1])), given.shape[-1])[:, -self.window :]
        words = jnp.pad(words, ((0, 0), (self.window - words.shape[1], 0)), constant_values=NOTHING)
        words = jnp.where(words < self.vocabulary_size, jnp.maximum(words, NOTHING), UNK)
        return self._distribution(words).reshape(*given.shape[:-1], self.vocabulary_size)

    def start(self, batch: int) -> Words:
        """Histories at the start of a sentence."""
        return jnp.full((batch, self.window), NOTHING, jnp.int32).at[:, -1].set(BOS)

    def advance(self, histories: Words, words: Int[Array, " batch"]) -> Words:
        """The histories one word later. After `</s>`, a new sentence starts."""
        later = jnp.column_stack([histories[:, 1:], words.astype(histories.dtype)])
        return jnp.where((words == EOS)[:, None], self.start(len(words)), later)
