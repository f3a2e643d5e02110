"""Weighing the trained parts against Kneser-Ney, on held-out text.

Training cannot tell how far its own weights will carry over to new text. So the final score is
Kneser-Ney's plus a weighted sum of a few *terms*: the low-rank part, the learned sparse weights,
Kneser-Ney's own weights, and marks of rare words and n-grams. Every such blend is again a sparse
plus low rank model, and zero weights give Kneser-Ney exactly.

The weights are a convex fit: each held-out word is to be picked out from among words that
Kneser-Ney draws after the same history. The cost does not depend on the vocabulary.

A blend gives every n-gram a weight. Those that matter least are then set to zero, and the blend is
fitted again, so that the others make up for them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jlrlm.arrays.softmax import logsumexp
from jlrlm.core.backoff import BackoffModel
from jlrlm.core.kneser_ney import KneserNey
from jlrlm.core.ngrams import blocks
from jlrlm.core.perplexity import token_log_probs
from jlrlm.models.slr.features import FeatureMap
from jlrlm.models.slr.layout import Layout, hidden
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.phrases import Phrases
from jlrlm.models.task import Task
from jlrlm.optim.choice import ChoiceFit, fit_choices
from jlrlm.text.corpus import Corpus, Histories
from jlrlm.text.vocabulary import BOS, NOTHING, UNK

# Each held-out word, then its negatives. The last term is an offset: its weight is always 1.
Options = Float[np.ndarray, "tokens options _terms"]

TOKENS = 10_000
BISECTIONS = 5
NEGATIVES = 48
RIDGE = 10.0
FACTOR_TRUST = 0.7  # The weight of a factor's sparse part, where held-out text is silent on it.
LEAST_GAIN = 3.0  # Nats that a blend must be expected to save on held-out text, to be believed.
FEWEST_CHECKED, MOST_CHECKED = 30, 1_000  # Tokens.
UNKNOWN_HISTORIES = 2_000
UNKNOWN_RIDGE = 1.0
TOLERATED_SHORTFALL = 0.5  # Nats by which `<unk>` may be less likely than under Kneser-Ney.
SPARSITY_TRIED = (1.0, 0.8, 0.5)  # Times the setting, until the zeros cost little enough:
MOST_SPARSITY_COST = 0.0035  # nats for each held-out token.
DISCOUNT = 0.75  # An n-gram is expected in new text this much less often than in training.


class Blend(NamedTuple):
    """What held-out text decided. With no weights, the model is Kneser-Ney.

    Attributes:
        sparsity: The share of the n-grams whose weight is zero.
        dense_weights: The blend without zeros, which says which n-grams those are.
    """

    weights: tuple[float, ...] = ()
    sparsity: float = 0.0
    dense_weights: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class SparseTerms:
    """Five terms for each pair: its learned weight, a hint from counts, three marks of rarity.

    Attributes:
        kept: The pairs that have terms, if not all do.
    """

    trained: SlrModel
    layout: Layout
    hints: Float[np.ndarray, " pairs"]
    counts: Int[np.ndarray, " pairs"]
    kept: Bool[np.ndarray, " pairs"] | None = None

    def _of(self, pairs: Int[np.ndarray, " n"] | slice) -> Float[np.ndarray, "n 5"]:
        learned = self.trained.parameters.sparse[pairs]
        counts = self.counts[pairs]
        terms = [learned, self.hints[pairs], counts == 1, counts == 2, counts > 0]
        stacked = np.stack(terms, axis=1, dtype=np.float32)
        return stacked if self.kept is None else stacked * self.kept[pairs, None]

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
        by_group = weights.reshape(-1, 5)
        groups = self.layout.groups
        parts = (
            np.einsum("pt,pt->p", self._of(b), by_group[groups[b]]) for b in blocks(len(groups))
        )
        return np.concatenate([weights[:0], *parts])


def phrase_hints(phrases: Phrases, general: BackoffModel) -> Float[np.ndarray, " entries"]:
    histories = Histories.of(phrases.previous[:, None])
    return phrases.log_ratios(np.exp(general.truncated(2).log_probs(histories, phrases.words)))


def with_negatives(
    baseline: KneserNey,
    histories: Histories,
    words: Int[np.ndarray, " tokens"],
    rng: np.random.Generator,
) -> Int[np.ndarray, "tokens options"]:
    """Each word, and then others that Kneser-Ney draws after its history."""
    index = baseline.counts.index
    contexts = index.find_contexts(histories.last(index.order - 1, index.vocabulary_size))
    return np.column_stack([words, baseline.draw(contexts, NEGATIVES, rng)])


def low_rank_scores(
    model: SlrModel, vectors: np.ndarray, words: Int[np.ndarray, "tokens options"]
) -> Float[np.ndarray, "tokens options"]:
    return np.column_stack(
        [np.einsum("br,br->b", vectors, model.parameters.word[w]) for w in words.T]
    )


def known_tokens(
    dev: Corpus, baseline: KneserNey, rng: np.random.Generator
) -> Int[np.ndarray, " tokens"]:
    """The held-out tokens, shuffled, without unknown words unless training had those too."""
    is_known = (dev.targets != UNK) | (baseline.counts.counts[0][UNK] > 0)
    return rng.permutation(np.flatnonzero(is_known))


def _gain(options: Options, weights: Float[np.ndarray, " terms"]) -> float:
    """The weights' gain in nats over Kneser-Ney, under which all options are equally likely."""
    scores = np.einsum("tof,f->to", options, np.append(weights, 1).astype(np.float32))
    scores = scores - scores[:, :1]
    return float(np.sum(np.log(options.shape[1]) - logsumexp(scores), dtype=float))


def _fit(options: Options, prior: Float[np.ndarray, " terms"]) -> ChoiceFit:
    fit = fit_choices(options[..., :-1], RIDGE, prior=prior, offsets=options[..., -1])
    return fit._replace(gain=_gain(options, fit.weights))


def maximin_fit(
    new: Options, old: Options, share: float, prior: Float[np.ndarray, " terms"]
) -> ChoiceFit:
    """Maximise the lesser of two gains: with repeated sentences, and without them.

    The first gain is on text in which a `share` of the tokens are `old`, and the second is on `new`
    tokens alone. The answer is the best fit to some mixture of the two, which bisection finds.
    """
    fits = []
    low = 0.0
    high = share
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        olds, news = (
            round(len(new) * part / max(middle, 1 - middle)) for part in (middle, 1 - middle)
        )
        fit = _fit(np.concatenate([new[:news], old[:olds]]), prior)
        on_new, on_old = _gain(new, fit.weights), _gain(old, fit.weights)
        fits.append(fit._replace(gain=min(on_new, share * on_old + (1 - share) * on_new)))
        low, high = (middle, high) if on_old < on_new else (low, middle)
    return max(fits, key=lambda fit: fit.gain)


def with_unknown_share(model: SlrModel, task: Task) -> SlrModel:
    """The model with `<unk>` about as likely as under Kneser-Ney, if a blend has starved it.

    A blend is fitted on known words. It may raise all their scores after some history, which costs
    them nothing. The vector and bias of an unseen `<unk>` then follow, by ridge regression.
    """
    if task.counts.counts[0][UNK] > 0:
        return model
    at = np.random.default_rng(task.seed).permutation(len(task.corpus))[:UNKNOWN_HISTORIES]
    histories = task.corpus.histories(model.window, at)
    unknown = np.full(len(at), UNK)
    baseline = task.kneser_ney.to_backoff(model.vocabulary)
    shortfalls = baseline.log_probs(histories, unknown) - model.log_probs(histories, unknown)
    if shortfalls.clip(min=0).mean() < TOLERATED_SHORTFALL:
        return model
    vectors = model.read(histories)[0].astype(float)
    mean = vectors.mean(axis=0)
    centred = vectors - mean[None, :]
    gram = centred.T @ centred + UNKNOWN_RIDGE * np.eye(len(mean))
    slopes = np.linalg.solve(gram, centred.T @ shortfalls)
    word = model.parameters.word.copy()
    bias = model.parameters.bias.copy()
    word[UNK] += slopes
    bias[UNK] += shortfalls.mean() - mean @ slopes
    return replace(model, parameters=model.parameters._replace(word=word, bias=bias))


def _is_no_loss(gains: Float[np.ndarray, " tokens"]) -> bool:
    if len(gains) < FEWEST_CHECKED:
        return False
    return bool(gains.mean() > -2 * gains.std() / np.sqrt(len(gains)))


@dataclass(frozen=True, eq=False)
class Terms:
    """The parts of a trained model and of Kneser-Ney, in the order of the blend's weights.

    Attributes:
        stays_sparse: Whether a pair that training set to zero loses Kneser-Ney's weight too.
        sparsity: If not, the largest share of the n-grams that a blend may set to zero.
    """

    trained: SlrModel
    baseline: KneserNey
    layout: Layout
    stays_sparse: bool = False
    sparsity: float = 0.0

    @cached_property
    def of_words(self) -> Float[np.ndarray, "words terms"]:
        counts = self.baseline.counts.counts[0]
        unigram = self.baseline.levels[0].probs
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
        phrases = self.trained.phrases
        start = self.layout.model.parameters.sparse
        hints = np.append(
            start[: len(start) - len(phrases.words)], phrase_hints(phrases, self._table)
        )
        levels = (*self.baseline.counts.adjusted[1:], phrases.counts)
        counts = np.concatenate([np.minimum(level, 3).astype(np.int8) for level in levels])
        kept = self.trained.parameters.sparse != 0 if self.stays_sparse else None
        return SparseTerms(self.trained, self.layout, hints, counts, kept)

    def _sparse(
        self, of_pairs: SparseTerms, weights: tuple[float, ...]
    ) -> Float[np.ndarray, " pairs"]:
        """S under a blend's weights."""
        by_term = np.array(weights[1 + self.of_words.shape[1] :], np.float32)
        sparse = self.layout.model.parameters.sparse + of_pairs.blended(by_term)
        return sparse if of_pairs.kept is None else sparse * of_pairs.kept

    def _pruned(self, blend: Blend) -> SparseTerms:
        """The terms without the n-grams that the blend sets to zero. Factors keep their pairs.

        Zeroing a weight s costs about s - 1 + exp(-s) nats each time that its n-gram occurs.
        """
        if not blend.sparsity:
            return self.of_pairs
        counts = np.concatenate(self.baseline.counts.counts[1:], dtype=np.float32)
        sparse = self._sparse(self.of_pairs, blend.dense_weights)
        of_ngrams = sparse[: len(counts)]
        costs = (counts - np.float32(DISCOUNT)) * (of_ngrams + np.expm1(-of_ngrams))
        zeros = min(math.ceil(blend.sparsity * len(costs)), len(costs))
        kept = np.ones(len(sparse), bool)
        kept[: len(costs)] = costs > np.partition(costs, zeros - 1)[zeros - 1]
        return replace(self.of_pairs, kept=kept)

    @cached_property
    def _table(self) -> BackoffModel:
        return self.baseline.to_backoff(self.trained.vocabulary)

    def choose(self, task: Task) -> Blend:
        """The blend. It has no weights unless the task's dev text shows a gain over Kneser-Ney.

        Where training sentences may recur in use, the blend must gain whether or not they do.
        """
        dev = task.dev
        share = task.recurrence
        rng = np.random.default_rng(task.seed)
        assert dev is not None
        new = known_tokens(dev, self.baseline, rng)[:TOKENS]
        of_new = self._options(dev, new, rng)
        prior = np.append(np.zeros(1 + self.of_words.shape[1]), self.of_pairs.prior)
        old = task.recurring(len(new) if share else 0, rng)
        of_old = self._options(task.corpus, old, rng) if share else None

        def fitted(of_pairs: SparseTerms) -> ChoiceFit:
            if of_old:
                return maximin_fit(of_new(of_pairs), of_old(of_pairs), share, prior)
            return _fit(of_new(of_pairs), prior)

        dense = fitted(self.of_pairs)
        if dense.gain - dense.optimism < LEAST_GAIN:
            return Blend()
        blend = Blend(tuple(dense.weights.tolist()))
        may_prune = self.sparsity and not self.stays_sparse and sum(task.counts.index.sizes[1:])
        for part in SPARSITY_TRIED if may_prune else ():
            trial = Blend((), part * self.sparsity, blend.weights)
            fit = fitted(self._pruned(trial))
            is_cheap = dense.gain - fit.gain < MOST_SPARSITY_COST * len(new)
            if is_cheap and fit.gain - fit.optimism >= LEAST_GAIN:
                blend = trial._replace(weights=tuple(fit.weights.tolist()))
                break
        # The draws could miss a word that the blend wildly overrates, so check exactly too.
        model = self.blended(blend)
        gains = [self._gains(model, dev, new[:MOST_CHECKED])]
        if share:
            recurring = self._gains(model, task.corpus, old[:MOST_CHECKED])
            gains.append(share * recurring + (1 - share) * gains[0])
        return blend if all(map(_is_no_loss, gains)) else Blend()

    def _options(
        self, text: Corpus, at: Int[np.ndarray, " tokens"], rng: np.random.Generator
    ) -> Callable[[SparseTerms], Options]:
        """Draw the tokens' negatives once, for any choice of the pairs to keep."""
        histories = text.histories(self.trained.window, at)
        histories.values[hidden(histories.values, rng)] = NOTHING
        words = with_negatives(self.baseline, histories, text.targets[at], rng)
        vectors, contexts = self.trained.read(histories)
        low_rank = low_rank_scores(self.trained, vectors, words)
        start = self.layout.model.parameters.sparse

        def options(of_pairs: SparseTerms) -> Options:
            offsets = np.zeros_like(low_rank)
            if of_pairs.kept is not None:
                dropped = np.append(start * ~of_pairs.kept, np.float32(0))
                for slot in contexts.T:
                    offsets -= dropped[self.trained.pairs.find(slot[:, None], words)]
            sparse = of_pairs.options(contexts, words)
            return np.dstack([low_rank, self.of_words[words], sparse, offsets])

        return options

    def _gains(
        self, model: SlrModel, text: Corpus, at: Int[np.ndarray, " tokens"]
    ) -> Float[np.ndarray, " tokens"]:
        return token_log_probs(model, text, at) - token_log_probs(self._table, text, at)

    def blended(self, blend: Blend) -> SlrModel:
        start = self.layout.model.parameters
        if not blend.weights:
            return replace(self.trained, features=FeatureMap(), parameters=start).without_zeros()
        (low_rank,), of_words, _ = np.split(
            np.array(blend.weights, np.float32), [1, 1 + self.of_words.shape[1]]
        )
        parameters = self.trained.parameters._replace(
            word=low_rank * self.trained.parameters.word,
            # With AVX-512, OpenBLAS may warn of a NaN that is not there, given five columns.
            bias=start.bias + np.einsum("wt,t->w", self.of_words, of_words),
            sparse=self._sparse(self._pruned(blend), blend.weights),
        )
        return replace(self.trained, parameters=parameters).without_zeros()
