"""The cache's parameters, and a base model under them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.arrays.softmax import row_blocks
from jlrlm.core.backoff import BackoffModel
from jlrlm.core.checks import Arrays, floats
from jlrlm.core.model import Model, scopes_of
from jlrlm.core.model_file import State
from jlrlm.errors import notice
from jlrlm.models.cache.signals import (
    LONGEST_MATCH,
    SIGNALS,
    TOPIC_SCALES,
    Recent,
    Signal,
    cached_signals,
    topic_vectors,
)
from jlrlm.models.cache.words import TRAITS, WordTable
from jlrlm.models.open_vocabulary import OpenVocabulary
from jlrlm.text.corpus import Corpus, Histories
from jlrlm.text.documents import MEMORY, Contexts, Document, extended
from jlrlm.text.scopes import Scopes
from jlrlm.text.vocabulary import UNK, Vocabulary

# A cached word's base log probability is raised to at least this. A long new name has a far lower
# one, which says nothing about its second use.
LOG_FLOOR = -18.0
HIGHEST_SCORE = 60.0  # Its exponential, summed over a vocabulary, fits in a float32.
NARROWEST_BLOCK = 1 << 15  # Blocks are sized as if for this many words, so have at most 64 rows.
HISTORIES_AT_ONCE = 1 << 11


class Cache(NamedTuple):
    """boost(w) is the sum over s and t of `weights[s, t]` * signal s of w * trait t of w."""

    weights: Float[np.ndarray, "signals traits"]
    words: WordTable

    def describe(self) -> dict[str, int]:
        return {
            "tokens": MEMORY,
            "weights": int(np.count_nonzero(self.weights)),
            "topics": self.words.vectors.shape[1],
        }

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"weights": self.weights, **self.words._asdict()}

    @classmethod
    def from_arrays(cls, arrays: Arrays, words: int) -> "Cache":
        weights = floats(arrays, "weights", SIGNALS, len(TRAITS))
        return cls(weights, WordTable.from_arrays(arrays, words))


@dataclass(frozen=True, eq=False)
class Block:
    """Some predictions, and the words whose scores the cache may change.

    Attributes:
        words: Ascending ids: all words with a topic vector, then any others in the documents.
        cached: The places in `words` of those in the documents.
    """

    cache: Cache
    words: Int[np.ndarray, " words"]
    cached: Int[np.ndarray, " cached"]
    traits: Float[np.ndarray, "words traits"]
    log_base: Float[np.ndarray, "batch words"]
    recent: Recent

    @cached_property
    def cosines(self) -> list[Float[np.ndarray, "batch words"]]:
        """The signals that every word has: how near it lies to the document's topic."""
        table = self.cache.words
        topical = len(table.vectors)
        idf = np.where(self.cached < topical, table.idf.take(self.cached, mode="clip"), 0)
        weighted = table.vectors.take(self.cached, axis=0, mode="clip") * idf[:, None]
        topics = np.concatenate(topic_vectors(self.recent, weighted))
        cosines = np.zeros((len(topics), len(self.words)), np.float32)
        np.matmul(topics, table.vectors.T, out=cosines[:, :topical])
        return np.split(cosines, len(TOPIC_SCALES))

    @cached_property
    def _floored(self) -> Signal:
        own = self.log_base.take(self.cached, axis=1)
        is_raised = self.recent.is_cached & self.traits[self.cached].any(axis=1)[None, :]
        return np.where(is_raised, own.clip(min=LOG_FLOOR), own)

    @cached_property
    def signals(self) -> list[Signal]:
        """The other signals, for the `cached` words."""
        unigram = self.cache.words.unigram.take(self.words[self.cached], mode="clip")
        cosines = [cosine.take(self.cached, axis=1) for cosine in self.cosines]
        log_base = self._floored.clip(min=LOG_FLOOR)
        return list(cached_signals(self.recent, log_base, unigram, cosines))

    @cached_property
    def scores(self) -> Float[np.ndarray, "batch words"]:
        """ln p_base + boost."""
        of_topics, of_cached = np.split(self.cache.weights, [len(self.cosines)])
        scores = self.log_base.copy()
        own = self._floored.copy()
        for signal, weights in zip(
            self.signals, of_cached @ self.traits[self.cached].T, strict=True
        ):
            own += signal * weights[None, :]
        scores[:, self.cached] = own
        for cosine, weights in zip(self.cosines, of_topics @ self.traits.T, strict=True):
            scores += cosine * weights[None, :]
        return np.minimum(scores, HIGHEST_SCORE, out=scores)

    @cached_property
    def gains(self) -> Float[np.ndarray, "batch words"]:
        """What the boosts add to each word's mass."""
        return np.exp(self.scores) - np.exp(self.log_base)

    @property
    def log_normalisers(self) -> Float[np.ndarray, " batch"]:
        """The base sums to one, and the words outside the block keep their mass."""
        return np.log1p(self.gains.sum(axis=1))


@dataclass(frozen=True, eq=False)
class Cached:
    """A model with its cache, after a document. It is `Contextual`.

    Attributes:
        sentence: How many words of a history the cache reads, if that is more than the base does.
            It takes them to follow the document directly. A search keeps this short, so that its
            hypotheses can merge.
    """

    base: Model
    cache: Cache
    document: Document = ()
    sentence: int = LONGEST_MATCH

    @property
    def vocabulary(self) -> Vocabulary:
        return self.base.vocabulary

    @property
    def order(self) -> int:
        return self.base.order

    @property
    def window(self) -> int:
        return max(self.base.window, min(self.sentence, MEMORY))

    @property
    def scopes(self) -> Scopes:
        return scopes_of(self.base)

    def after(self, sentences: Sequence[Sequence[str]]) -> "Cached":
        return replace(self, document=extended(self.document, sentences))

    def log_probs(
        self, histories: Histories, words: Int[np.ndarray, " batch"]
    ) -> Float[np.ndarray, " batch"]:
        distinct, which = histories.distinct()  # Rival hypotheses share many of their openings.
        return self.log_probs_in(self.contexts(distinct), distinct, words, which)

    def next_log_probs(self, histories: Histories) -> Float[np.ndarray, "batch vocabulary"]:
        blocks = self.distributions(self.contexts(histories), histories)
        size = len(self.vocabulary)
        return np.vstack([np.empty((0, size), np.float32), *(own[:, :size] for own, _ in blocks)])

    def text_log_probs(
        self, corpus: Corpus, at: Int[np.ndarray, " tokens"], *, bos: bool
    ) -> Float[np.ndarray, " tokens"]:
        contexts = None if corpus.documents is None else Contexts.of_corpus(self.document, corpus)
        log_probs = np.empty(len(at))
        for start in range(0, len(at), HISTORIES_AT_ONCE):
            part = at[rows := slice(start, start + HISTORIES_AT_ONCE)]
            if contexts is None:
                longest = int(np.max(part - corpus.bounds[corpus.sentence_of(part)]))
                window = replace(self, sentence=longest).window
                own = self.log_probs(corpus.histories(window, part, bos=bos), corpus.ids[part])
            else:
                histories = corpus.histories(self.base.window, part, bos=bos)
                own = self.log_probs_in(contexts.take(part), histories, corpus.ids[part])
            log_probs[rows] = own
        return log_probs

    def contexts(self, histories: Histories) -> Contexts:
        return Contexts.of_histories(self.document, histories, self.vocabulary)

    def log_probs_in(
        self,
        contexts: Contexts,
        histories: Histories,
        words: Int[np.ndarray, " asked"],
        which: Int[np.ndarray, " asked"] | None = None,
    ) -> Float[np.ndarray, " asked"]:
        """Word i follows context and history number `which[i]`, or else number i."""
        which = np.arange(len(words)) if which is None else which
        log_probs = np.empty(len(words))
        words = self._as_scored(words)
        for rows in self.row_blocks(len(histories.words)):
            asked = np.flatnonzero((rows.start <= which) & (which < rows.stop))
            block = self.block(contexts.take(rows), histories.take(rows), words[asked])
            cells = which[asked] - rows.start, np.searchsorted(block.words, words[asked])
            log_probs[asked] = self._normalised(block, block.scores.copy())[cells]
        return np.minimum(log_probs, 0)

    def distributions(
        self, contexts: Contexts, histories: Histories
    ) -> Iterator[tuple[Float[np.ndarray, "rows words"], Int[np.ndarray, " words"]]]:
        """A block of rows at a time: log probabilities, and the ids of their columns.

        The columns are the vocabulary and then, if that is open, the documents' unknown words.
        One of those has minus infinity in a row whose own document lacks it.
        """
        size = len(self.vocabulary)
        for rows in self.row_blocks(len(histories.words)):
            block = self.block(contexts.take(rows), histories.take(rows), np.arange(size))
            log_probs = self._normalised(block, block.scores.copy())
            log_probs[:, size:][~block.recent.is_cached[:, block.cached >= size]] = -np.inf
            yield log_probs, block.words

    def row_blocks(self, rows: int) -> Iterator[slice]:
        is_table = isinstance(self.base, BackoffModel)
        return row_blocks(rows, max(NARROWEST_BLOCK, 0 if is_table else len(self.vocabulary)))

    def block(
        self, contexts: Contexts, histories: Histories, asked: Int[np.ndarray, " asked"]
    ) -> Block:
        """The block for some predictions, with a column for each of the words `asked` too."""
        table = self.cache.words
        size = len(self.vocabulary)
        tokens = contexts.newest()
        # Indexed by id. The last place, which the padding's -1 finds, belongs to no word.
        is_listed = np.zeros(size + len(contexts.novel) + 1, bool)
        is_listed[scored := self._as_scored(tokens)] = True
        cached = np.flatnonzero(is_listed[:-1])
        columns = np.full(len(is_listed), len(cached))
        columns[cached] = np.arange(len(cached))
        is_listed[: len(table.vectors)] = is_listed[self._as_scored(asked)] = True
        words = np.flatnonzero(is_listed[:-1])
        width = histories.words.shape[1]
        histories = histories._replace(words=histories.words[:, width - self.base.window :])
        return Block(
            self.cache,
            words,
            np.searchsorted(words, cached),
            self._traits(words),
            self._log_base(histories, words, contexts.novel).astype(np.float32, copy=False),
            Recent(tokens, columns[scored], len(cached)),
        )

    def _as_scored(self, ids: Int[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
        return np.where(ids < len(self.vocabulary), ids, UNK)

    def _traits(self, words: Int[np.ndarray, " words"]) -> Float[np.ndarray, "words traits"]:
        return self.cache.words.traits.take(words, axis=0, mode="clip")

    def _log_base(
        self, histories: Histories, words: Int[np.ndarray, " words"], novel: tuple[str, ...]
    ) -> Float[np.ndarray, "batch words"]:
        if isinstance(self.base, BackoffModel):  # Its shortlist's scores are normalised.
            return self.base.shortlist_scores(histories, words)
        log_probs = self.base.next_log_probs(histories)
        return log_probs if len(words) == log_probs.shape[1] else log_probs.take(words, axis=1)

    def _normalised(
        self, block: Block, scores: Float[np.ndarray, "batch words"]
    ) -> Float[np.ndarray, "batch words"]:
        scores -= block.log_normalisers[:, None]
        return scores

    def describe(self) -> Mapping[str, object]:
        return self.base.describe()

    def to_state(self) -> State:
        return self.base.to_state()


@dataclass(frozen=True, eq=False)
class OpenCached(Cached):
    """A cache over an open vocabulary, which remembers unknown words by their spelling.

    It is a `Spelling` model. As in its base, `<unk>` stands for all unknown words together.
    """

    base: OpenVocabulary

    def spelling_log_probs(self, words: Sequence[str]) -> Float[np.ndarray, " words"]:
        return self.base.spelling_log_probs(words)

    def _as_scored(self, ids: Int[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
        return ids

    def _traits(self, words: Int[np.ndarray, " words"]) -> Float[np.ndarray, "words traits"]:
        traits = super()._traits(words)
        traits[UNK] = 0
        traits[words >= len(self.vocabulary)] = np.array(TRAITS) == "unknown"
        return traits

    def _log_base(
        self, histories: Histories, words: Int[np.ndarray, " words"], novel: tuple[str, ...]
    ) -> Float[np.ndarray, "batch words"]:
        size = len(self.vocabulary)
        spellings = [novel[word - size] for word in words[words >= size]]
        columns = np.append(words[words < size], size + np.arange(len(spellings)))
        return self.base.next_log_probs(histories, spellings).take(columns, axis=1)

    def _normalised(
        self, block: Block, scores: Float[np.ndarray, "batch words"]
    ) -> Float[np.ndarray, "batch words"]:
        gained = block.gains[:, block.words >= len(self.vocabulary)].sum(axis=1)
        scores[:, UNK] = np.log(np.exp(scores[:, UNK]) + gained)
        return super()._normalised(block, scores)


def notice_base_only(cache: Cache | None, opening: str) -> None:
    """Tell the user that the cache is not used here. `opening` is the message's first words."""
    if cache:
        notice(f"{opening} the base model, without its cache.")


def cached(base: Model, cache: Cache, document: Document = ()) -> Cached:
    if isinstance(base, OpenVocabulary):
        return OpenCached(base, cache, document)
    return Cached(base, cache, document)
