"""Weighing the trained parts against Kneser-Ney, on held-out text.

Training cannot tell how far its own weights will carry over to new text. So the final score is
Kneser-Ney's plus a weighted sum of a few *terms*: the low-rank part, the learned sparse weights,
Kneser-Ney's own weights, and marks of rare words and n-grams. Every such blend is again a sparse
plus low rank model, and zero weights give Kneser-Ney exactly.

The weights are a convex fit: each held-out word is to be picked out from among words that
Kneser-Ney draws after the same history. The cost does not depend on the vocabulary.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.backoff import BackoffModel
from jlrlm.core.kneser_ney import KneserNey
from jlrlm.core.perplexity import token_log_probs
from jlrlm.models.slr.features import FeatureMap
from jlrlm.models.slr.layout import Layout, hidden
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.phrases import Phrases
from jlrlm.optim.choice import fit_choices
from jlrlm.text import held_out
from jlrlm.text.corpus import Corpus, Histories
from jlrlm.text.vocabulary import BOS, NOTHING, UNK

TOKENS = 10_000
RIVALS = 48
RIDGE = 10.0
FACTOR_TRUST = 0.7  # The weight of a factor's sparse part, where held-out text is silent on it.
LEAST_GAIN = 3.0  # Nats that a blend must be expected to save on held-out text, to be believed.
FEWEST_CHECKED, MOST_CHECKED = 30, 1_000  # Tokens.


@dataclass(frozen=True, eq=False)
class SparseTerms:
    """Five terms for each pair: its learned weight, a hint from counts, three marks of rarity."""

    trained: SlrModel
    layout: Layout
    hints: Float[np.ndarray, " pairs"]
    counts: Int[np.ndarray, " pairs"]

    def _of(self, pairs: Int[np.ndarray, " n"] | slice) -> Float[np.ndarray, "n 5"]:
        learned, counts = self.trained.parameters.sparse[pairs], self.counts[pairs]
        terms = [learned, self.hints[pairs], counts == 1, counts == 2, counts > 0]
        return np.stack(terms, axis=1, dtype=np.float32)

    @property
    def prior(self) -> Float[np.ndarray, " groups*5"]:
        prior = np.zeros((self.layout.ngram_groups + 2 * len(self.trained.scopes.factors), 5))
        prior[self.layout.ngram_groups :, 0] = FACTOR_TRUST
        return prior.ravel()

    def options(
        self, contexts: Int[np.ndarray, "tokens slots"], words: Int[np.ndarray, "tokens options"]
    ) -> Float[np.ndarray, "tokens options terms"]:
        terms = np.zeros((*words.shape, len(self.prior) // 5, 5), np.float32)
        for slot in contexts.T:
            pairs = self.trained.pairs.find(slot[:, None], words)
            tokens, options = np.nonzero(pairs >= 0)
            pairs = pairs[tokens, options]
            terms[tokens, options, self.layout.groups[pairs]] += self._of(pairs)
        return terms.reshape(*words.shape, len(self.prior))

    def blended(self, weights: np.ndarray) -> Float[np.ndarray, " pairs"]:
        return np.einsum(
            "pt,pt->p", self._of(slice(None)), weights.reshape(-1, 5)[self.layout.groups]
        )


def phrase_hints(phrases: Phrases, general: BackoffModel) -> Float[np.ndarray, " entries"]:
    histories = Histories.of(phrases.previous[:, None])
    return phrases.log_ratios(np.exp(general.truncated(2).log_probs(histories, phrases.words)))


def with_rivals(
    baseline: KneserNey,
    histories: Histories,
    words: Int[np.ndarray, " tokens"],
    rng: np.random.Generator,
) -> Int[np.ndarray, "tokens options"]:
    """Each word, and then others that Kneser-Ney draws after its history."""
    index = baseline.counts.index
    contexts = index.find_contexts(histories.last(index.order - 1, index.vocabulary_size))
    return np.column_stack([words, baseline.draw(contexts, RIVALS, rng)])


def low_rank_scores(
    model: SlrModel, vectors: np.ndarray, words: Int[np.ndarray, "tokens options"]
) -> Float[np.ndarray, "tokens options"]:
    return np.column_stack(
        [np.einsum("br,br->b", vectors, model.parameters.word[w]) for w in words.T]
    )


def fair_tokens(
    dev: Corpus, baseline: KneserNey, rng: np.random.Generator
) -> Int[np.ndarray, " tokens"]:
    """The held-out tokens that training could have prepared for, shuffled."""
    is_fair = (dev.targets != UNK) | (baseline.counts.counts[0][UNK] > 0)
    return rng.permutation(np.flatnonzero(is_fair))


@dataclass(frozen=True, eq=False)
class Terms:
    """The parts of a trained model and of Kneser-Ney, in the order of the blend's weights."""

    trained: SlrModel
    baseline: KneserNey
    layout: Layout

    @cached_property
    def of_words(self) -> Float[np.ndarray, "words terms"]:
        counts, unigram = self.baseline.counts.counts[0], self.baseline.levels[0].probs
        log_unigram = np.log(np.where(unigram > 0, unigram, 1))
        learned = self.trained.parameters.bias - log_unigram.astype(np.float32)
        learned[BOS] = 0
        terms = np.column_stack([learned, log_unigram, counts == 0, counts == 1, counts == 2])
        terms -= unigram @ terms
        if counts[UNK] == 0:  # It keeps Kneser-Ney's share, so that perplexities stay comparable.
            terms[UNK] = 0
        return terms.astype(np.float32)

    @cached_property
    def of_pairs(self) -> SparseTerms:
        phrases, start = self.trained.phrases, self.layout.model.parameters.sparse
        hints = np.append(
            start[: len(start) - len(phrases.words)], phrase_hints(phrases, self._table)
        )
        levels = (*self.baseline.counts.adjusted[1:], phrases.counts)
        counts = np.concatenate([np.minimum(level, 3).astype(np.int8) for level in levels])
        return SparseTerms(self.trained, self.layout, hints, counts)

    @cached_property
    def _table(self) -> BackoffModel:
        return self.baseline.to_backoff(self.trained.vocabulary)

    def choose(self, corpus: Corpus, dev: Corpus, rng: np.random.Generator) -> tuple[float, ...]:
        """The blend's weights; none unless `dev` shows that they improve on Kneser-Ney."""
        at = fair_tokens(dev, self.baseline, rng)
        histories = dev.histories(self.trained.window, at[:TOKENS])
        histories.values[hidden(histories.values, rng)] = NOTHING
        words = with_rivals(self.baseline, histories, dev.targets[at[:TOKENS]], rng)
        vectors, contexts = self.trained.read(histories)
        low_rank, of_words = low_rank_scores(self.trained, vectors, words), self.of_words[words]
        options = np.dstack([low_rank, of_words, self.of_pairs.options(contexts, words)])
        prior = np.append(np.zeros(1 + of_words.shape[2]), self.of_pairs.prior)
        fit = fit_choices(options, RIDGE, prior=prior)
        if fit.gain - fit.optimism < LEAST_GAIN:
            return ()
        blend, is_repeat = tuple(fit.weights.tolist()), held_out.is_repeat(dev, corpus)[at]
        # The draws could miss a word that the blend wildly overrates, so check exactly too. Text
        # that mostly repeats the training text rewards rote learning: its new part must agree.
        checks = [at, at[~is_repeat]] if is_repeat.mean() > held_out.MOST_REPEATS else [at]
        model = self.blended(blend)
        return blend if all(self._is_no_worse(model, dev, tokens) for tokens in checks) else ()

    def _is_no_worse(self, model: SlrModel, dev: Corpus, at: Int[np.ndarray, " tokens"]) -> bool:
        if len(at) < FEWEST_CHECKED:
            return False
        at = at[:MOST_CHECKED]
        gains = token_log_probs(model, dev, at) - token_log_probs(self._table, dev, at)
        return bool(gains.mean() > -2 * gains.std() / np.sqrt(len(at)))

    def blended(self, blend: tuple[float, ...]) -> SlrModel:
        start = self.layout.model.parameters
        if not blend:
            return replace(self.trained, features=FeatureMap(), parameters=start).without_zeros()
        (low_rank,), of_words, of_pairs = np.split(
            np.array(blend, np.float32), [1, 1 + self.of_words.shape[1]]
        )
        parameters = self.trained.parameters._replace(
            word=low_rank * self.trained.parameters.word,
            # With AVX-512, OpenBLAS may warn of a NaN that is not there, given five columns.
            bias=start.bias + np.einsum("wt,t->w", self.of_words, of_words),
            sparse=start.sparse + self.of_pairs.blended(of_pairs),
        )
        return replace(self.trained, parameters=parameters).without_zeros()
