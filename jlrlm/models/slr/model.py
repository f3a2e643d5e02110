"""The model: score(w, h) = b[w] + W[w] . sum_f x_f(h) U[f] + sum_k S[c_k(h), w], and its softmax.

Large jobs are normalised by a jitted function. Small ones stay in NumPy, which spares them JAX's
start-up, and so does all scoring in a forked worker, where JAX would hang.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jlrlm.arrays.softmax import logsumexp
from jlrlm.core.ngrams import NgramCounts
from jlrlm.formats.model_file import State, nest, unnest
from jlrlm.models.slr.features import FeatureMap, View
from jlrlm.models.slr.pairs import Pairs
from jlrlm.models.slr.phrases import Phrases
from jlrlm.runtime import forks
from jlrlm.text.corpus import Histories
from jlrlm.text.morphology import Lexicon
from jlrlm.text.scopes import Scopes
from jlrlm.text.vocabulary import Vocabulary

T = TypeVar("T")

JIT_FROM_SCORES = 1 << 27  # Histories times words.
BLOCK_HISTORIES = 256
BLOCK_SCORES = 1 << 24


class Params(NamedTuple, Generic[T]):
    """One thing for each of the model's tables: its values, say, or its rows in a batch."""

    history: T  # U, [features, rank].
    word: T  # W, [words, rank]. The low-rank matrix L = W U^T is never formed.
    bias: T  # b, [words].
    sparse: T  # S, [pairs].
    correction: T  # P and Q, [values, 2, correction rank, rank]: a value adds W Q^T P U^T to L.
    core: T  # G, [1, k, k, rank]: joins the rows of U in the first two slots. Often k is 0.


class Block(NamedTuple):
    """All that the scores of some histories depend on, beside W."""

    bias: Float[np.ndarray, " words"]  # With the sparse weights that all of them share.
    vectors: Float[np.ndarray, "batch rank"]
    cells: Int[np.ndarray, " cells"]  # Places in a flat [batch, words] that have a sparse weight.
    weights: Float[np.ndarray, " cells"]


@dataclass(frozen=True, eq=False)
class SlrModel:
    """Equation 4.6 of Hutchinson (2013) or, with factors, equation 5.2.

    Attributes:
        counts: The training text's n-grams, which the templates look contexts up in.
        features: From a history to rows of U.
        contexts: From a history to rows of S.
    """

    vocabulary: Vocabulary
    counts: NgramCounts
    features: FeatureMap
    contexts: FeatureMap
    pairs: Pairs
    parameters: Params[np.ndarray]
    scopes: Scopes
    phrases: Phrases
    lexicon: Lexicon
    trace: tuple[Mapping[str, float], ...] = ()  # An exact solver's certificate after each round.

    @property
    def order(self) -> int:
        return self.counts.index.order

    @property
    def window(self) -> int:
        return max(self.features.window, self.contexts.window)

    def view(self, histories: Histories) -> View:
        return View(histories, self.counts.index, self.lexicon)

    def read(
        self, histories: Histories
    ) -> tuple[Float[np.ndarray, "batch rank"], Int[np.ndarray, "batch slots"]]:
        """Each history's vector, and its rows of S."""
        view, table = self.view(histories), self.parameters.history
        vectors = np.zeros((len(histories.words), table.shape[1]), np.float32)
        features, (core,) = self.features.rows(view), self.parameters.core
        for rows, scale in zip(features.T, self.features.scales(view), strict=True):
            vectors[rows >= 0] += scale * table[rows[rows >= 0]]
        if core.size:
            at = np.flatnonzero((features[:, :2] >= 0).all(axis=1))
            last, before = table[features[at, :2].T, : len(core)]
            vectors[at] += np.tensordot(last[:, :, None] * before[:, None, :], core)
        corrected = vectors.copy()
        for values in histories.values.T if self.parameters.correction.size else ():
            at = np.flatnonzero(values >= 0)
            down, up = self.parameters.correction[values[at]].swapaxes(0, 1)
            corrected[at] += np.einsum("bk,bkr->br", np.einsum("bkr,br->bk", down, vectors[at]), up)
        return corrected, self.contexts.rows(view)

    def scores_of(
        self, vectors: np.ndarray, contexts: np.ndarray, words: Int[np.ndarray, " batch"]
    ) -> Float[np.ndarray, " batch"]:
        """The score of one word after each history that was `read`."""
        scores = np.einsum("br,br->b", vectors, self.parameters.word[words]).astype(float)
        for slot in contexts.T:
            pairs = self.pairs.find(slot, words)
            scores[pairs >= 0] += self.parameters.sparse[pairs[pairs >= 0]]
        return scores + self.parameters.bias[words]

    def scores_among(
        self, vectors: np.ndarray, contexts: np.ndarray, words: Int[np.ndarray, " shortlist"]
    ) -> Float[np.ndarray, "batch shortlist"]:
        """The scores of the same few words after each history that was `read`."""
        scores = vectors @ self.parameters.word[words].T
        scores += self.parameters.bias[words]
        cells, pairs = self.pairs.cells_among(contexts, words)
        np.add.at(scores.reshape(-1), cells, self.parameters.sparse[pairs])
        return scores

    def log_probs(
        self, histories: Histories, words: Int[np.ndarray, " batch"]
    ) -> Float[np.ndarray, " batch"]:
        distinct, which = histories.distinct()
        vectors, contexts = self.read(distinct)
        scores = self.scores_of(vectors[which], contexts[which], words)
        return np.minimum(scores - self._log_normalisers(vectors, contexts)[which], 0)

    def next_log_probs(self, histories: Histories) -> Float[np.ndarray, "batch vocabulary"]:
        log_probs = np.empty((len(histories.words), len(self.vocabulary)), np.float32)
        for rows, block in self._blocks(*self.read(histories)):
            scores = self._scores(block)
            log_probs[rows] = scores - logsumexp(scores.copy())[:, None]
        return log_probs

    def shortlist_scores(
        self, histories: Histories, words: Int[np.ndarray, " shortlist"]
    ) -> Float[np.ndarray, "batch shortlist"]:
        return self.scores_among(*self.read(histories), words)

    def shortened(self, length: int) -> "SlrModel":
        return replace(
            self, features=self.features.shortened(length), contexts=self.contexts.shortened(length)
        )

    def trained(self, parameters: Params[np.ndarray]) -> "SlrModel":
        """A fresh layout with a trainer's tables, whose last sparse weights are the phrases'."""
        weights = parameters.sparse[len(self.pairs) - len(self.phrases.words) :]
        return replace(self, parameters=parameters, phrases=self.phrases._replace(weights=weights))

    def without_zeros(self) -> "SlrModel":
        keep = self.parameters.sparse != 0
        parameters = self.parameters._replace(sparse=self.parameters.sparse[keep])
        return replace(self, pairs=self.pairs.select(keep), parameters=parameters)

    def _blocks(self, vectors: np.ndarray, contexts: np.ndarray) -> Iterator[tuple[slice, Block]]:
        bias, sparse = self.parameters.bias, self.parameters.sparse
        size = min(BLOCK_HISTORIES, max(BLOCK_SCORES // len(self.vocabulary), 1))
        for start in range(0, len(vectors), size):
            rows = slice(start, start + size)
            # Distinct histories are sorted, so those of a busy context fill whole blocks.
            is_shared = (contexts[rows] == contexts[start]).all(axis=0)
            words, pairs = self.pairs.cells(contexts[start, is_shared][None, :])
            shared = bias + np.bincount(words, sparse[pairs], len(bias)).astype(np.float32)
            cells, pairs = self.pairs.cells(contexts[rows, ~is_shared])
            yield rows, Block(shared, vectors[rows], cells, sparse[pairs])

    def _scores(self, block: Block) -> Float[np.ndarray, "batch vocabulary"]:
        scores = block.vectors @ self.parameters.word.T
        scores += block.bias
        np.add.at(scores.reshape(-1), block.cells, block.weights)
        return scores

    def _log_normalisers(self, vectors: np.ndarray, contexts: np.ndarray) -> np.ndarray:
        blocks = (block for _, block in self._blocks(vectors, contexts))
        if len(vectors) * len(self.vocabulary) >= JIT_FROM_SCORES and forks.jax_is_usable():
            from jlrlm.models.slr.normaliser import log_normalisers

            return log_normalisers(self.parameters.word, blocks)
        return np.concatenate([[], *(logsumexp(self._scores(block)) for block in blocks)])

    def describe(self) -> dict[str, object]:
        return {
            "ngrams": self.counts.index.sizes,
            "rank": self.parameters.word.shape[1],
            "tensor_rank": self.parameters.core.shape[1],
            "history_features": self.features.size,
            "sparse_weights": len(self.pairs),
            "factors": dict(Counter(label.factor for label in self.scopes.labels)),
            "word_features": len(self.lexicon.names),
            "certificate": dict(self.trace[-1]) if self.trace else {},
        }

    def to_state(self) -> State:
        features, contexts = self.features.to_state(), self.contexts.to_state()
        return State(
            {
                "features": features.header,
                "contexts": contexts.header,
                "values": self.scopes.labels,
                "lexicon": self.lexicon.header(),
                "trace": self.trace,
            },
            nest("counts", self.counts.to_arrays())
            | nest("features", features.arrays)
            | nest("contexts", contexts.arrays)
            | nest("pairs", self.pairs.to_arrays())
            | {"lexicon": self.lexicon.table}
            | nest("phrases", self.phrases._asdict())
            | nest("parameters", self.parameters._asdict()),
        )

    @classmethod
    def from_state(cls, state: State, vocabulary: Vocabulary) -> "SlrModel":
        header, arrays = state
        return cls(
            vocabulary,
            NgramCounts.from_arrays(unnest("counts", arrays)),
            FeatureMap.from_state(State(header["features"], unnest("features", arrays))),
            FeatureMap.from_state(State(header["contexts"], unnest("contexts", arrays))),
            Pairs.from_arrays(unnest("pairs", arrays), len(vocabulary)),
            # Unpickled arrays have a dtype of their own, which takes `np.add.at` off its fast path.
            Params(**{k: v.view(np.float32) for k, v in unnest("parameters", arrays).items()}),
            Scopes.of(header["values"]),
            Phrases(**unnest("phrases", arrays)),
            Lexicon.restore(header["lexicon"], arrays["lexicon"]),
            tuple(header["trace"]),
        )
