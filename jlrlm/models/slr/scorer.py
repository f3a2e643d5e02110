"""The model as a pure JAX function of word ids. Here the device looks up the features too."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.compressed import Compressed, find_context, levels_of
from jlrlm.arrays.rows import take_rows
from jlrlm.models.slr.equations import history_vectors
from jlrlm.models.slr.features import Context, FeatureMap, Places
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.softmax import Softmax
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import NOTHING

Words = Int[Array, "batch window"]


class Combinations(NamedTuple):
    """The table of a `Places` template as a trie, since its keys do not fit in 32 bits."""

    classes: Int[Array, " vocabulary+1"]
    places: Int[Array, " places"]
    levels: list[Compressed]
    rows: Int[Array, " keys+1"]

    @classmethod
    def of(cls, kind: Places, table: np.ndarray, words: int) -> "Combinations":
        keys, rows = table
        levels = []
        nodes = np.zeros(len(keys), int)
        count = 1
        for size, digits in zip(
            kind.key_shape, np.unravel_index(keys, kind.key_shape), strict=True
        ):
            edges, nodes = np.unique(nodes * size + digits, return_inverse=True)
            levels.append(Compressed.of(edges, (count, size), None))
            count = len(edges)
        ids = Histories.of(np.append(np.arange(words), NOTHING)[:, None]).last(1, len(kind.classes))
        classes, places, rows = (
            jnp.asarray(own, jnp.int32)
            for own in (kind.class_table[ids[:, 0]], kind.places, np.append(rows, NOTHING))
        )
        return cls(classes, places, levels, rows)

    def __call__(self, words: Words) -> Int[Array, " batch"]:
        nodes = jnp.zeros(len(words), jnp.int32)
        for level, own in zip(self.levels, self.classes[words[:, -self.places]].T, strict=True):
            nodes = level.find(nodes, own)
        return self.rows[nodes]


class Slots(NamedTuple):
    """A `FeatureMap` under fixed factor values.

    A slot then follows from one word, from a context, or from a combination of places.
    """

    by_word: Int[Array, "vocabulary+1 slots"]  # The last line is for no word.
    lags: Int[Array, " slots"]  # How far back each slot's word is.
    by_context: dict[int, Int[Array, " contexts+1"]]  # By the context's length.
    combinations: list[Combinations]
    scales: Float[Array, " all_slots"]

    @classmethod
    def of(cls, features: FeatureMap, model: SlrModel, values: np.ndarray) -> "Slots":
        both = list(zip(features.templates, features.tables, strict=True))
        of_words = [(kind, table) for kind, table in both if not isinstance(kind, Context | Places)]
        of_places = [(kind, table) for kind, table in both if isinstance(kind, Places)]
        of_contexts = sorted(
            (kind.length, kind.scales[0], np.append(table, NOTHING).astype("i4"))
            for kind, table in both
            if isinstance(kind, Context)
        )
        simple = FeatureMap(tuple(kind for kind, _ in of_words), tuple(t for _, t in of_words))
        words = np.append(np.arange(len(model.vocabulary)), NOTHING)[:, None]
        every = np.broadcast_to(words, (len(words), max(simple.window, 1)))
        view = model.view(Histories(every, (), values.repeat(len(words), axis=0)))
        lags = np.array([lag for kind in simple.templates for lag in kind.slot_lags(view)], "i4")
        later = [x for _, x, _ in of_contexts] + [kind.scales[0] for kind, _ in of_places]
        scales = np.append(simple.scales(view), later).astype("f4")
        combinations = [Combinations.of(*own, len(model.vocabulary)) for own in of_places]
        by_context = {length: table for length, _, table in of_contexts}
        return cls(*jax.device_put((simple.rows(view), lags, by_context, combinations, scales)))

    def __call__(self, levels: list[Compressed], words: Words) -> Int[Array, "batch slots"]:
        of_words = self.by_word[words[:, -1 - self.lags], jnp.arange(len(self.lags))[None, :]]
        of_contexts = (
            self.by_context[n][find_context(levels, words, n)] for n in sorted(self.by_context)
        )
        return jnp.column_stack(
            [of_words, *of_contexts, *(own(words) for own in self.combinations)]
        )


class SlrScorer(NamedTuple):
    levels: list[Compressed]
    features: Slots
    contexts: Slots
    history: Float[Array, "features rank"]
    core: Float[Array, "k k _"]
    corrections: Float[Array, "active 2 _ _"]  # Of the fixed values.
    softmax: Softmax

    @classmethod
    def of(cls, model: SlrModel, values: Int[np.ndarray, "1 active"]) -> "SlrScorer":
        params = model.parameters
        return cls(
            levels_of(
                model.counts.index.keys,
                model.counts.index.vocabulary_size,
                (None,) * (model.order - 2),
            ),
            Slots.of(model.features, model, values),
            Slots.of(model.contexts, model, values),
            jnp.asarray(params.history),
            jnp.asarray(params.core),
            take_rows(params.correction, values[0]),
            jax.device_put(Softmax.of(model.pairs, params)),
        )

    def __call__(self, words: Words) -> Float[Array, "batch vocabulary"]:
        rows = take_rows(self.history, self.features(self.levels, words))
        corrections = jnp.broadcast_to(self.corrections, (len(words), *self.corrections.shape))
        vectors = history_vectors(rows, self.features.scales, self.core, corrections)
        return self.softmax.next_log_probs(vectors, self.contexts(self.levels, words))
