"""Scoring one text under each value of a factor, as one jitted call mapped over the values."""

import jax
import numpy as np
from jaxtyping import Float, Int

from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.softmax import DeviceSoftmax, Softmax
from jlrlm.text.corpus import Histories

_under_each = jax.jit(jax.vmap(Softmax.log_normalisers, in_axes=(None, 0, 0)))


def log_probs_under(
    model: SlrModel,
    histories: Histories,
    words: Int[np.ndarray, " batch"],
    values: Int[np.ndarray, " values"],
) -> Float[np.ndarray, "values batch"]:
    """Each word's log probability with one of `values` active, beside the history's own."""
    devices = DeviceSoftmax.of(model.pairs, model.parameters)
    size = devices.block_size(len(values))
    log_probs = np.empty((len(values), len(words)))
    for start in range(0, len(words), size):
        at = np.minimum(np.arange(start, start + size), len(words) - 1)  # A fixed shape.
        every = histories.take(np.tile(at, len(values)))
        every = every._replace(values=np.column_stack([every.values, values.repeat(size)]))
        read = model.read(every)
        scores = model.scores_of(*read, np.tile(words[at], len(values)))
        by_value = tuple(np.stack(np.split(array, len(values))) for array in read)
        normalisers = _under_each(devices.softmax, *devices.mesh.replicated(by_value))
        log_probs[:, at] = scores.reshape(len(values), size) - np.asarray(normalisers)
    return log_probs
