"""A trained CRF: its weights, inference, embeddings, and its arrays in the model file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.sparse import coo_array, csr_array

from jlrlm.core import checks
from jlrlm.core.model_file import State, pack_json, unpack_json
from jlrlm.errors import SettingError, suggest
from jlrlm.optim import unfoldings
from jlrlm.tagging import batches, likelihood
from jlrlm.tagging.chain import BOUNDARY
from jlrlm.tagging.design import Design, FeatureIndex
from jlrlm.tagging.likelihood import Params, Support, Weights

SPACES = ("labels", "previous", "features")  # Of embeddings.
SLOTS = 8  # Rounding to this many lets one compilation serve most short texts.
FEW_TOKENS = 200  # NumPy tags up to this many sooner than a call to the device returns.
NEGLIGIBLE = 1e-4  # A direction of L that is weaker than this share of the strongest is rounding.

Lengths = Int[np.ndarray, " sentences"]


class LowRank(NamedTuple):
    left: Float[np.ndarray, "columns rank"]
    right: Float[np.ndarray, "labels rank"]

    def dense(self) -> Float[np.ndarray, "columns labels"]:
        return self.left @ self.right.T


@dataclass(frozen=True, eq=False)
class Crf:
    """Equations 6.4 and 6.7 of Hutchinson (2013), added up. A part that it lacks is None.

    Along an axis of labels, place 0 is the boundary and place i is `labels[i - 1]`.

    Attributes:
        transitions: A_1, from the previous label to the next.
        sparse: The sparse part S of A_2.
        low_rank: Its low rank part L.
        tensor: Its features are a constant and then the columns in `chosen`.
    """

    labels: tuple[str, ...]
    index: FeatureIndex
    transitions: Float[np.ndarray, "labels labels"]
    sparse: csr_array | None = None
    low_rank: LowRank | None = None
    tensor: Float[np.ndarray, "features *history labels"] | None = None
    chosen: Int[np.ndarray, " chosen"] | None = None

    @classmethod
    def of(
        cls,
        labels: tuple[str, ...],
        index: FeatureIndex,
        params: Params,
        support: Support,
        chosen: Int[np.ndarray, " chosen"] | None,
    ) -> "Crf":
        """From parameters on the host. L is kept as its factors."""
        sparse = low_rank = None
        if params.sparse is not None:
            sparse = coo_array((params.sparse, support.pairs), support.shape).tocsr()
        if params.low_rank is not None:
            left, values, right = np.linalg.svd(params.low_rank, full_matrices=False)
            is_kept = values > NEGLIGIBLE * values[0]
            low_rank = LowRank((left * values)[:, is_kept], right[is_kept].T)
        return cls(labels, index, params.transitions, sparse, low_rank, params.tensor, chosen)

    def params(self) -> Params:
        sparse = None if self.sparse is None else self.sparse.data
        low_rank = self.low_rank.dense() if self.low_rank else None
        return Params(self.transitions, sparse, low_rank, self.tensor)

    def support(self) -> Support:
        pairs = () if self.sparse is None else self.sparse.tocoo().coords
        return Support(pairs, (len(self.index.shares), len(self.transitions)))

    @property
    def order(self) -> int:
        return 1 if self.tensor is None else self.tensor.ndim - 2

    def emissions(self) -> Float[np.ndarray, "columns labels"]:
        """A_2, as a dense matrix."""
        total = np.zeros((len(self.index.shares), len(self.transitions)), self.transitions.dtype)
        if self.sparse is not None:
            self.sparse.toarray(out=total)
        if self.low_rank:
            total += self.low_rank.dense()
        return total

    def best_labels(self, design: Design, lengths: Lengths) -> Int[np.ndarray, " tokens"]:
        """Each sentence's likeliest labels, as places in `labels`."""
        if self.tensor is None and design.shape[0] <= FEW_TOKENS:
            sentences = np.split(design @ self._emissions, np.cumsum(lengths[:-1]))
            return np.concatenate([_viterbi(scores, self.transitions) for scores in sentences]) - 1
        return self._by_token(likelihood.best_labels, design, lengths) - 1

    def marginals(self, design: Design, lengths: Lengths) -> Float[np.ndarray, "tokens labels"]:
        return self._by_token(likelihood.marginals, design, lengths)[:, 1:]

    def lane_each(
        self, design: Design, labels: Int[np.ndarray, " tokens"], lengths: Lengths, lanes: int
    ) -> batches.Lanes:
        """One batch of so many `lanes`, with a sentence in each of the first."""
        places = batches.lane_each(lengths, self.order, lanes)
        return _batch(batches.stack(places, labels, *self._designs(design), SLOTS), 0)

    @property
    def _has_emissions(self) -> bool:
        return self.sparse is not None or self.low_rank is not None

    @cached_property
    def _emissions(self) -> Float[np.ndarray, "columns labels"]:
        return self.emissions()

    @cached_property
    def _weights(self) -> Weights:
        emissions = self.emissions() if self._has_emissions else None
        return likelihood.tabulate(self.transitions, emissions, self.tensor)

    def _designs(self, design: Design) -> tuple[Design | None, Design | None]:
        """The features of the matrix, and those of the tensor."""
        interacting = None if self.chosen is None else design[:, self.chosen]
        return design if self._has_emissions else None, interacting

    def _by_token(
        self, infer: Callable[[Weights, batches.Lanes], Array], design: Design, lengths: Lengths
    ) -> np.ndarray:
        designs = self._designs(design)
        inside = np.ones(design.shape[0], int)
        tokens, results = [], []
        for places in batches.buckets(lengths, self.order, self._weights.transitions[0].size):
            stack = batches.stack(places, inside, *designs, SLOTS)
            for number, lanes in enumerate(places):
                tokens.append(lanes[lanes >= 0])
                results.append(np.asarray(infer(self._weights, _batch(stack, number)))[lanes >= 0])
        return np.concatenate(results)[np.argsort(np.concatenate(tokens))]

    def pruned(self) -> "Crf":
        """The same model without the entries of S that are zero, or features with no weight."""
        if (sparse := self.sparse) is not None:
            sparse = sparse.copy()
            sparse.eliminate_zeros()
        if self.low_rank:
            return replace(self, sparse=sparse)
        keep = np.zeros(len(self.index.shares), bool)
        keep[0] = True  # A table needs a row for spare slots to point at.
        if self.chosen is not None:
            keep[self.chosen] = True
        if sparse is not None:
            keep[sparse.nonzero()[0]] = True
        return replace(
            self,
            index=self.index.restricted(keep),
            sparse=None if sparse is None else sparse[keep],
            chosen=None if self.chosen is None else np.cumsum(keep)[self.chosen] - 1,
        )

    def sizes(self) -> dict[str, Any]:
        sizes: dict[str, Any] = {"labels": len(self.labels), "features": len(self.index.columns)}
        if self.sparse is not None:
            sizes["nonzeros"] = int(np.count_nonzero(self.sparse.data))
        if self.low_rank:
            sizes["rank"] = self.low_rank.right.shape[1]
        if self.tensor is not None:
            sizes["tensor"] = list(self.tensor.shape)
            sizes["n_rank"] = list(unfoldings.n_rank(jax.device_put(self.tensor)))
        return sizes

    def to_state(self) -> State:
        arrays = {
            "features": pack_json(list(self.index.columns)),
            "columns": np.fromiter(self.index.columns.values(), np.int32),
            "shares": self.index.shares,
            "transitions": self.transitions,
        }
        if (sparse := self.sparse) is not None:
            arrays |= {"bounds": sparse.indptr, "labels": sparse.indices, "weights": sparse.data}
        if self.low_rank:
            arrays |= self.low_rank._asdict()
        if self.tensor is not None and self.chosen is not None:
            arrays |= {"tensor": self.tensor, "chosen": self.chosen}
        return State({"labels": self.labels}, arrays)

    @classmethod
    def from_state(cls, state: State) -> "Crf":
        header, arrays = state
        labels = checks.names(header["labels"], "labels")
        size = len(labels) + 1
        shares = checks.floats(arrays, "shares", None)
        names = checks.names(unpack_json(arrays["features"]), "features")
        columns = checks.ints(arrays, "columns", len(names), below=len(shares)).tolist()
        index = FeatureIndex(dict(zip(names, columns, strict=True)), shares)
        crf = cls(labels, index, checks.floats(arrays, "transitions", size, size))
        if arrays.keys() & {"weights", "labels", "bounds"}:
            weights = checks.floats(arrays, "weights", None)
            places = checks.ints(arrays, "labels", len(weights), below=size, dtype=np.int32)
            bounds = checks.ints(arrays, "bounds", len(shares) + 1, dtype=np.int32)
            checks.require(bounds[-1] == len(weights), "its sparse weights are miscounted")
            (sparse := csr_array((weights, places, bounds), (len(shares), size))).check_format()
            crf = replace(crf, sparse=sparse)
        if arrays.keys() & set(LowRank._fields):
            left = checks.floats(arrays, "left", len(shares), None)
            right = checks.floats(arrays, "right", size, left.shape[1])
            crf = replace(crf, low_rank=LowRank(left, right))
        if arrays.keys() & {"tensor", "chosen"}:
            chosen = checks.ints(arrays, "chosen", None, below=len(shares))
            order = min(max(arrays["tensor"].ndim - 2, 1), 2)
            shape = len(chosen) + 1, *[size + 1] * order, size
            crf = replace(crf, tensor=checks.floats(arrays, "tensor", *shape), chosen=chosen)
        return crf


def _batch(stack: batches.Lanes, number: int) -> batches.Lanes:
    return jax.tree.map(lambda leaf: leaf[number], stack)


def _viterbi(
    emissions: Float[np.ndarray, "tokens labels"], transitions: Float[np.ndarray, "labels labels"]
) -> Int[np.ndarray, " tokens"]:
    """The best first-order path through one sentence, from the boundary and back to it.

    This is for a few tokens, where a call to the device would cost more than the search.
    """
    into = transitions[1:, 1:].T  # Label 0, the boundary, is left out.
    best = emissions[:, 1:].copy()
    best[0] += transitions[BOUNDARY, 1:]
    for before, now in pairwise(best):
        now += (into + before).max(axis=1)
    path = []
    onward = transitions[1:, BOUNDARY]
    for scores in best[::-1]:
        path.append(label := (scores + onward).argmax())
        onward = into[label]
    return np.array(path[::-1]) + 1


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
        weights = model.tensor
        columns = np.append(-1, model.chosen)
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
    kept = {name: column for name, column in model.index.columns.items() if column in rows}
    shares = model.index.shares[list(kept.values()), None].astype(vectors.dtype)
    return Embeddings(tuple(kept), shares * vectors[[rows[column] for column in kept.values()]])
