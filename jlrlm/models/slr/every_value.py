"""Scoring one text under each value of a factor, as one jitted call mapped over the values."""

import jax
import numpy as np
from jaxtyping import Float, Int

from jlrlm.models.slr.model import BLOCK_SCORES, SlrModel
from jlrlm.models.slr.normaliser import capacity_for, log_normaliser, pad
from jlrlm.text.corpus import Histories

_under_each = jax.jit(jax.vmap(log_normaliser, in_axes=(None, None, 0, 0, 0)))


def log_probs_under(
    model: SlrModel,
    histories: Histories,
    words: Int[np.ndarray, " batch"],
    values: Int[np.ndarray, " values"],
) -> Float[np.ndarray, "values batch"]:
    """Each word's log probability with one of `values` active, beside the history's own."""
    word, bias = jax.device_put((model.parameters.word, model.parameters.bias))
    size = int(np.clip(BLOCK_SCORES // (len(values) * len(model.vocabulary)), 1, 64))
    log_probs = np.empty((len(values), len(words)))
    for start in range(0, len(words), size):
        at = np.minimum(np.arange(start, start + size), len(words) - 1)  # A fixed shape.
        every = histories.take(np.tile(at, len(values)))
        every = every._replace(values=np.column_stack([every.values, values.repeat(size)]))
        vectors, contexts = model.read(every)
        scores = model.scores_of(vectors, contexts, np.tile(words[at], len(values)))
        lists = [model.pairs.cells(own) for own in np.split(contexts, len(values))]
        capacity = capacity_for(max(len(cells) for cells, _ in lists))
        cells = np.stack([pad(cells.astype(np.int32), capacity) for cells, _ in lists])
        weights = np.stack([pad(model.parameters.sparse[pairs], capacity) for _, pairs in lists])
        normalisers = _under_each(
            word, bias, np.stack(np.split(vectors, len(values))), cells, weights
        )
        log_probs[:, at] = scores.reshape(len(values), size) - np.asarray(normalisers)
    return log_probs
