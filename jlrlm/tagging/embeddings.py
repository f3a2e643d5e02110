"""Vectors for labels and features, from the singular vectors of a CRF's weights."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jlrlm.errors import SettingError, suggest
from jlrlm.optim import unfoldings
from jlrlm.tagging.model import Crf

SPACES = ("labels", "previous", "features")


class Embeddings(NamedTuple):
    names: tuple[str, ...]
    vectors: Float[np.ndarray, "names size"]  # The strongest direction first.


def embed(model: Crf, space: str) -> Embeddings:
    """The rows of an unfolding of the weights, in the basis of its singular vectors.

    The weights are the tensor if there is one; otherwise A_1 for previous labels, and for the other
    spaces L or, without L, S. The size is the unfolding's rank.
    """
    if space not in SPACES:
        raise SettingError(f"There is no space {space!r}. {suggest(space, SPACES)}")
    columns = np.arange(len(model.index.shares))
    if model.tensor is not None and model.chosen is not None:
        weights, columns = model.tensor, np.append(-1, model.chosen)
    elif space == "previous":
        weights = model.transitions
    else:
        weights = model.low_rank.dense() if model.low_rank else model.emissions()
    mode = {"features": 0, "previous": weights.ndim - 2, "labels": weights.ndim - 1}[space]
    tensor = jax.device_put(weights)
    ranks = unfoldings.n_rank(tensor)
    basis = np.asarray(unfoldings.tucker(tensor, ranks).factors[mode])
    vectors = basis * np.asarray(unfoldings.singular_values(tensor, mode))[: ranks[mode]]
    if space != "features":
        return Embeddings(model.labels, vectors[1 : len(model.labels) + 1])
    rows = {column: row for row, column in enumerate(columns.tolist())}
    found = {name: column for name, column in model.index.columns.items() if column in rows}
    shares = model.index.shares[list(found.values()), None].astype(vectors.dtype)
    return Embeddings(tuple(found), shares * vectors[[rows[column] for column in found.values()]])
