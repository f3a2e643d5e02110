"""A trained model: its tables, the look-ups that feed `equations`, and its file.

Scoring runs on NumPy, which spares small jobs JAX's start-up and serves forked workers, where JAX
would hang. Large jobs hand the sum over the vocabulary to `softmax`, which runs on the devices.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from jlrlm.arrays.softmax import logsumexp, row_blocks
from jlrlm.core import checks, quantisation
from jlrlm.core.model_file import State, nest, unnest
from jlrlm.core.ngrams import NgramCounts
from jlrlm.models.slr import equations
from jlrlm.models.slr.equations import Params
from jlrlm.models.slr.features import FeatureMap, Values, View
from jlrlm.models.slr.pairs import Pairs
from jlrlm.models.slr.phrases import Phrases
from jlrlm.runtime import accelerator, forks
from jlrlm.text.corpus import Histories
from jlrlm.text.morphology import Affixes, Lexicon
from jlrlm.text.scopes import Scopes
from jlrlm.text.vocabulary import BOS, NOTHING, Vocabulary

if TYPE_CHECKING:
    from jlrlm.models.slr.softmax import DeviceSoftmax

JIT_FROM_SCORES = 1 << 27  # Histories times words, from which compiling pays even on a CPU.
HISTORIES_READ = 128  # At a time, so that their rows of U stay in the cache.
# U is most of a file and the least sensitive table, so it gives up a bit, which deflating saves.
HISTORY_BITS = 7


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

    @property
    def reads_spellings(self) -> bool:
        return bool(self.lexicon.names)

    def view(self, histories: Histories) -> View:
        return View(histories, self.counts.index, self.lexicon)

    def read(
        self, histories: Histories
    ) -> tuple[Float[np.ndarray, "batch rank"], Int[np.ndarray, "batch slots"]]:
        """Each history's vector, and its rows of S."""
        view = self.view(histories)
        params = self.parameters
        features = self.features.rows(view)
        scales = self.features.scales(view)
        vectors = np.empty((len(features), params.history.shape[1]), np.float32)
        for start in range(0, len(features), HISTORIES_READ):
            block = slice(start, start + HISTORIES_READ)
            rows = _take(params.history, features[block])
            corrections = _take(params.correction, histories.values[block])
            vectors[block] = equations.history_vectors(rows, scales, params.core, corrections)
        return vectors, self.contexts.rows(view)

    def scores_of(
        self, vectors: np.ndarray, contexts: np.ndarray, words: Int[np.ndarray, " batch"]
    ) -> Float[np.ndarray, " batch"]:
        """The score of one word after each history that was `read`."""
        params = self.parameters
        sparse = _take(params.sparse, self.pairs.find(contexts, words[:, None])).astype(float)
        return equations.target_scores(vectors, params.word[words], sparse, params.bias[words])

    def scores_among(
        self, vectors: np.ndarray, contexts: np.ndarray, words: Int[np.ndarray, " shortlist"]
    ) -> Float[np.ndarray, "batch shortlist"]:
        """The scores of the same few words after each history that was `read`."""
        params = self.parameters
        sparse = self.pairs.sums(params.sparse, contexts, words)
        return equations.scores(vectors, params.word[words], sparse, params.bias[words])

    def log_probs(
        self, histories: Histories, words: Int[np.ndarray, " batch"]
    ) -> Float[np.ndarray, " batch"]:
        distinct, which = histories.distinct()
        vectors, contexts = self.read(distinct)
        scores = self.scores_of(vectors[which], contexts[which], words)
        return np.minimum(scores - self._log_normalisers(vectors, contexts)[which], 0)

    def next_log_probs(self, histories: Histories) -> Float[np.ndarray, "batch vocabulary"]:
        vectors, contexts = self.read(histories)
        if accelerator.pays(len(vectors) * len(self.vocabulary)):
            return self._on_devices().next_log_probs(vectors, contexts)
        log_probs = np.empty((len(vectors), len(self.vocabulary)), np.float32)
        for rows, scores in self._blocks(vectors, contexts):
            log_probs[rows] = scores - logsumexp(scores.copy())[:, None]
        return log_probs

    def shortlist_scores(
        self, histories: Histories, words: Int[np.ndarray, " shortlist"]
    ) -> Float[np.ndarray, "batch shortlist"]:
        vectors, contexts = self.read(histories)
        if accelerator.pays(len(vectors) * len(words)):
            return self._on_devices().shortlist_scores(vectors, contexts, words)
        return self.scores_among(vectors, contexts, words)

    def shortened(self, length: int) -> "SlrModel":
        return replace(
            self, features=self.features.shortened(length), contexts=self.contexts.shortened(length)
        )

    def trained(self, parameters: Params[np.ndarray]) -> "SlrModel":
        """This model with a trainer's tables, whose last sparse weights are the phrases'."""
        parameters = _single(parameters)
        weights = parameters.sparse[len(self.pairs) - len(self.phrases.words) :]
        return replace(self, parameters=parameters, phrases=self.phrases._replace(weights=weights))

    def with_parameters(self, parameters: Params[np.ndarray]) -> "SlrModel":
        """The model with other tables of the same shapes.

        Keywords are read from the phrases' weights, so those follow S if it changed for them.
        """
        phrases = self.phrases
        pairs = self.pairs.find(self.phrase_contexts(), phrases.words)
        old = _take(self.parameters.sparse, pairs)
        new = _take(parameters.sparse, pairs)
        if not np.array_equal(old, new):
            phrases = phrases._replace(weights=new.astype(np.float32))
        bias = np.where(np.arange(len(parameters.bias)) == BOS, -np.inf, parameters.bias)
        parameters = _single(parameters._replace(bias=bias))
        return replace(self, parameters=parameters, phrases=phrases, trace=())

    def phrase_contexts(self) -> Int[np.ndarray, " entries"]:
        """Each phrase's row of S."""
        values, previous, words, *_ = self.phrases
        view = self.view(Histories(previous[:, None], (), values[:, None]))
        contexts = np.full(len(words), NOTHING)
        for template, table in zip(self.contexts.templates, self.contexts.tables, strict=True):
            if isinstance(template, Values):
                is_covered = (previous >= 0) == bool(template.length)
                contexts[is_covered] = FeatureMap((template,), (table,)).rows(view)[is_covered, 0]
        return contexts

    def without_zeros(self) -> "SlrModel":
        keep = self.parameters.sparse != 0
        parameters = self.parameters._replace(sparse=self.parameters.sparse[keep])
        return replace(self, pairs=self.pairs.select(keep), parameters=parameters)

    def rounded(self) -> "SlrModel":
        """The model with its large tables rounded, so that a saved entry takes a byte or less."""
        history, word, _, sparse, correction, _ = self.parameters
        parameters = self.parameters._replace(
            history=quantisation.rounded(history, HISTORY_BITS),
            word=quantisation.rounded(word),
            sparse=quantisation.rounded(sparse),
            correction=quantisation.rounded(correction),
        )
        return replace(self, parameters=parameters)

    def _blocks(
        self, vectors: np.ndarray, contexts: np.ndarray
    ) -> Iterator[tuple[slice, Float[np.ndarray, "block vocabulary"]]]:
        """The scores of every word, for a few histories at a time.

        Distinct histories are sorted, so those of a frequent context fill whole blocks. Its weights
        are then added once, to the bias, which makes scoring with factors three times as fast.
        """
        params = self.parameters
        for rows in row_blocks(len(vectors), len(params.bias)):
            is_shared = (contexts[rows] == contexts[rows.start]).all(axis=0)
            (shared,) = self.pairs.sums(params.sparse, contexts[rows.start, is_shared][None, :])
            sparse = self.pairs.sums(params.sparse, contexts[rows, ~is_shared])
            yield rows, equations.scores(vectors[rows], params.word, sparse, params.bias + shared)

    def _log_normalisers(self, vectors: np.ndarray, contexts: np.ndarray) -> np.ndarray:
        size = len(vectors) * len(self.vocabulary)
        if (size >= JIT_FROM_SCORES and forks.jax_is_usable()) or accelerator.pays(size):
            return self._on_devices().log_normalisers(vectors, contexts)
        blocks = self._blocks(vectors, contexts)
        return np.concatenate([[], *(logsumexp(scores) for _, scores in blocks)])

    def _on_devices(self) -> "DeviceSoftmax":
        from jlrlm.models.slr.softmax import DeviceSoftmax  # Imports JAX.

        return DeviceSoftmax.of(self.pairs, self.parameters)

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
        features = self.features.to_state()
        contexts = self.contexts.to_state()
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
            | nest("pairs", self.pairs.to_arrays(self.contexts.ngram_pairs(self.counts.index)))
            | {"lexicon": self.lexicon.table}
            | nest("phrases", self.phrases._asdict())
            | nest("parameters", self.parameters._asdict()),
        )

    @classmethod
    def from_state(cls, state: State, vocabulary: Vocabulary) -> "SlrModel":
        header, arrays = state
        words = len(vocabulary)
        counts = NgramCounts.from_arrays(unnest("counts", arrays), words)
        features, contexts = (
            FeatureMap.from_state(State(header[name], unnest(name, arrays)), counts.index)
            for name in ("features", "contexts")
        )
        ngrams = contexts.ngram_pairs(counts.index)
        pairs = Pairs.from_arrays(unnest("pairs", arrays), ngrams, (contexts.size, words))
        scopes = Scopes.of(checks.typed(header["values"], list[list[str]], "values"))
        names = checks.names(header["lexicon"]["names"], "features of words")
        table = checks.ints(
            arrays, "lexicon", words, None, least=NOTHING, below=len(names), dtype=np.int32
        )
        affixes = checks.typed(header["lexicon"]["affixes"], Affixes | None, "affixes")
        sizes = features.size, words, len(pairs), len(scopes)
        return cls(
            vocabulary,
            counts,
            features,
            contexts,
            pairs,
            _restored(unnest("parameters", arrays), *sizes),
            scopes,
            Phrases.from_arrays(unnest("phrases", arrays), len(scopes), words),
            Lexicon(names, table, affixes),
            checks.typed(header["trace"], tuple[dict[str, float], ...], "trace"),
        )


def _take(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`table[rows]`, with zeros for row -1."""
    if not table.size:
        return np.zeros((*rows.shape, *table.shape[1:]), table.dtype)
    taken = table.take(rows, axis=0)
    taken[rows < 0] = 0
    return taken


def _restored(
    arrays: dict[str, np.ndarray], features: int, words: int, pairs: int, values: int
) -> Params[np.ndarray]:
    # In format 1, the tables may be float64, and the core has a first axis of length one.
    if arrays["core"].ndim == 4:
        (arrays["core"],) = arrays["core"]
    word = checks.floats(arrays, "word", words, None)
    rank = word.shape[1]
    joined = len(arrays["core"])
    corrected = rank if arrays["correction"].size else None
    checks.require(joined <= rank, "its tensor term is wider than its rank")
    parameters = Params(
        checks.floats(arrays, "history", features, rank),
        word,
        checks.logs(arrays, "bias", words),
        checks.floats(arrays, "sparse", pairs),
        checks.floats(arrays, "correction", values, 2, None, corrected),
        checks.floats(arrays, "core", joined, joined, rank if joined else None),
    )
    return _single(parameters)


def _single(parameters: Params[np.ndarray]) -> Params[np.ndarray]:
    """The parameters in float32, whatever precision JAX trained them in."""
    # An unpickled array has a dtype object of its own, which takes `np.add.at` off its fast path.
    return Params(*(np.asarray(table, np.float32).view(np.float32) for table in parameters))
