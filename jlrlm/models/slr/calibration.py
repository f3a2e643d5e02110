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

from jlrlm.core.kneser_ney import KneserNey
from jlrlm.core.perplexity import token_log_probs
from jlrlm.models.slr.features import FeatureMap
from jlrlm.models.slr.model import SlrModel, Tables
from jlrlm.optim.choice import fit_choices
from jlrlm.text import held_out
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import BOS, UNK

TOKENS = 10_000
RIVALS = 48
RIDGE = 10.0
GROUPS = 8  # Sparse templates from this one on share their weights.
LEAST_GAIN = 3.0  # Nats that a blend must be expected to save on held-out text, to be believed.
FEWEST_CHECKED, MOST_CHECKED = 30, 1_000  # Tokens.
MOST_REPEATS = 0.5


@dataclass(frozen=True, eq=False)
class Terms:
    """The parts of a trained model and of Kneser-Ney, in the order of the blend's weights."""

    trained: SlrModel
    baseline: KneserNey
    start: Tables[np.ndarray]  # Kneser-Ney in the model's form.
    templates: Int[np.ndarray, " pairs"]  # The template that each pair belongs to.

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

    def of_pairs(self, pairs: Int[np.ndarray, " n"] | slice) -> Float[np.ndarray, "n terms"]:
        learned, adjusted = self.trained.parameters.sparse[pairs], self._adjusted[pairs]
        terms = [learned, self.start.sparse[pairs], adjusted == 1, adjusted == 2, adjusted > 0]
        return np.stack(terms, axis=1, dtype=np.float32)

    @cached_property
    def _adjusted(self) -> Int[np.ndarray, " pairs"]:
        levels = (
            np.minimum(level, 3).astype(np.int8) for level in self.baseline.counts.adjusted[1:]
        )
        return np.concatenate([np.empty(0, np.int8), *levels])

    @property
    def _pair_shape(self) -> tuple[int, int]:
        return min(len(self.trained.contexts.templates), GROUPS), self.of_pairs(slice(0)).shape[1]

    def choose(self, corpus: Corpus, dev: Corpus, rng: np.random.Generator) -> tuple[float, ...]:
        """The blend's weights; none unless `dev` shows that they improve on Kneser-Ney."""
        is_fair = (dev.targets != UNK) | (self.baseline.counts.counts[0][UNK] > 0)
        at = rng.permutation(np.flatnonzero(is_fair))
        fit = fit_choices(self._options(dev, at[:TOKENS], rng), RIDGE)
        if fit.gain - fit.optimism < LEAST_GAIN:
            return ()
        blend, is_repeat = tuple(fit.weights.tolist()), held_out.is_repeat(dev, corpus)[at]
        # The draws could miss a word that the blend wildly overrates, so check exactly too. Text
        # that mostly repeats the training text rewards rote learning: its new part must agree.
        checks = [at, at[~is_repeat]] if is_repeat.mean() > MOST_REPEATS else [at]
        model = self.blended(blend)
        return blend if all(self._is_no_worse(model, dev, tokens) for tokens in checks) else ()

    def _is_no_worse(self, model: SlrModel, dev: Corpus, at: Int[np.ndarray, " tokens"]) -> bool:
        if len(at) < FEWEST_CHECKED:
            return False
        at, baseline = at[:MOST_CHECKED], self.baseline.to_backoff(dev.vocabulary)
        gains = token_log_probs(model, dev, at) - token_log_probs(baseline, dev, at)
        return bool(gains.mean() > -2 * gains.std() / np.sqrt(len(at)))

    def _options(
        self, dev: Corpus, at: Int[np.ndarray, " tokens"], rng: np.random.Generator
    ) -> Float[np.ndarray, "tokens options terms"]:
        """The terms of each held-out word, and then of its rivals."""
        model = self.trained
        view = model.view(dev.histories(model.window, at))
        words = np.column_stack([dev.targets[at], self.baseline.draw(view.contexts, RIVALS, rng)])
        vectors = model.history_vectors(model.features.rows(view))
        low_rank = [np.einsum("br,br->b", vectors, model.parameters.word[w]) for w in words.T]
        sparse = np.zeros((*words.shape, *self._pair_shape), np.float32)
        for template, contexts in enumerate(model.contexts.rows(view).T):
            pairs = model.pairs.find(contexts[:, None], words)
            sparse[pairs >= 0, min(template, GROUPS - 1)] += self.of_pairs(pairs[pairs >= 0])
        sparse = sparse.reshape(*words.shape, np.prod(self._pair_shape))
        return np.dstack([np.column_stack(low_rank), self.of_words[words], sparse])

    def blended(self, blend: tuple[float, ...]) -> SlrModel:
        if not blend:
            return without_zeros(
                replace(self.trained, features=FeatureMap((), ()), parameters=self.start)
            )
        (low_rank,), of_words, of_pairs = np.split(
            np.array(blend, np.float32), [1, 1 + self.of_words.shape[1]]
        )
        by_pair = of_pairs.reshape(self._pair_shape)[np.minimum(self.templates, GROUPS - 1)]
        parameters = Tables(
            history=self.trained.parameters.history,
            word=low_rank * self.trained.parameters.word,
            bias=self.start.bias + self.of_words @ of_words,
            sparse=self.start.sparse + np.einsum("pt,pt->p", self.of_pairs(slice(None)), by_pair),
        )
        return without_zeros(replace(self.trained, parameters=parameters))


def without_zeros(model: SlrModel) -> SlrModel:
    keep = model.parameters.sparse != 0
    parameters = model.parameters._replace(sparse=model.parameters.sparse[keep])
    return replace(model, pairs=model.pairs.select(keep), parameters=parameters)
