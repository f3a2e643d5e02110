"""Finding units that are written as several tokens (Hutchinson, 2013, section 4.6)."""

from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise, zip_longest

import numpy as np

from jlrlm.core.counting import count_ngrams
from jlrlm.core.ngrams import NgramCounts
from jlrlm.core.perplexity import perplexity, tally, token_log_probs
from jlrlm.models import limits
from jlrlm.models.settings import Settings
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Task
from jlrlm.text.corpus import Corpus, Histories, Sentences
from jlrlm.text.vocabulary import MARKS, UNK, Vocabulary, VocabularyRule

JOINER = "_"
METHODS = ("sparse", "product", "frequency")
COMBINATIONS = ("vote", "zipper")
# Calibration would add Kneser-Ney's weights to the exceptions that S holds.
SPARSE_SETTINGS = {"calibrate": False}
Pair = tuple[str, str]
Ranking = dict[Pair, float]  # Best first. Only the order and the ties of the scores matter.


@dataclass(frozen=True)
class Search:
    """How each round ranks the pairs of tokens. The fields are the arguments of `multiwords`."""

    top: int
    methods: tuple[str, ...]
    combine: str
    min_count: int

    def run(
        self, sentences: Sentences, rounds: int, model: SlrModel | None, lists: Sequence[Ranking]
    ) -> tuple[Ranking, ...]:
        """The pairs of each round. The given model and lists serve the first round only."""
        found = [self._round(sentences, model, lists)]
        for _ in range(rounds - 1):
            sentences = resegment_all(sentences, found[-1:])
            found.append(self._round(sentences, None, ()))
        return tuple(found)

    def _round(
        self, sentences: Sentences, model: SlrModel | None, lists: Sequence[Ranking]
    ) -> Ranking:
        corpus = Corpus.collect([sentences])
        counted = corpus.vocabulary, count_ngrams(corpus, 2), self.min_count
        by_method = {"product": by_product(*counted), "frequency": by_frequency(*counted)}
        if "sparse" in self.methods:
            by_method["sparse"] = by_sparse_weight(model or _bigram_model(corpus), self.min_count)
        rankings = [*(by_method[method] for method in self.methods), *lists]
        best = rankings[0]
        if len(rankings) > 1:
            offers = [list(islice(ranking, 2 * self.top)) for ranking in rankings]
            best = vote(offers, by_method["product"]) if self.combine == "vote" else zipper(offers)
        return dict(islice(best.items(), self.top))


def _bigram_model(corpus: Corpus) -> SlrModel:
    from jlrlm.models.slr.fit import fit  # Imports JAX.

    settings = SlrSettings().updated(SPARSE_SETTINGS)
    limits.check_memory(settings, corpus, 2)
    model = fit(Task(corpus.restricted(VocabularyRule()), 2), settings).model
    assert isinstance(model, SlrModel)
    return model


def _ranked(
    vocabulary: Vocabulary, counts: NgramCounts, scores: np.ndarray, min_count: int
) -> Ranking:
    """The bigrams with a positive score; among equals, the commoner first."""
    pairs, seen = counts.index.spell_all()[1], counts.counts[1]
    at = np.flatnonzero((pairs >= len(MARKS)).all(axis=1) & (scores > 0) & (seen >= min_count))
    at = at[np.lexsort([-seen[at], -scores[at]])]
    return {
        (vocabulary[a], vocabulary[b]): s
        for (a, b), s in zip(pairs[at].tolist(), scores[at].tolist(), strict=True)
    }


def by_frequency(vocabulary: Vocabulary, counts: NgramCounts, min_count: int) -> Ranking:
    return _ranked(vocabulary, counts, counts.counts[1], min_count)


def by_product(vocabulary: Vocabulary, counts: NgramCounts, min_count: int) -> Ranking:
    """The bigram product, p(a, b) / sqrt(p(a) p(b))."""
    singles = np.maximum(counts.counts[0], 1)[counts.index.spell_all()[1]]
    return _ranked(vocabulary, counts, counts.counts[1] / np.sqrt(singles.prod(axis=1)), min_count)


def by_sparse_weight(model: SlrModel, min_count: int) -> Ranking:
    first, second = model.counts.index.spell_all()[1].T
    contexts = model.contexts.rows(model.view(Histories.of(first[:, None])))
    weights = np.append(model.parameters.sparse, 0)
    own = (slot for slot in contexts.T if (slot != slot[0]).any())  # A constant is no bigram.
    scores = sum((weights[model.pairs.find(slot, second)] for slot in own), np.zeros(len(first)))
    return _ranked(model.vocabulary, model.counts, scores, min_count)


def vote(lists: Sequence[Sequence[Pair]], products: Mapping[Pair, float]) -> Ranking:
    """By how many of the lists hold a pair, and then by its bigram product."""
    votes = Counter(pair for pairs in lists for pair in pairs)
    scores = {pair: count + products.get(pair, 0) / 2 for pair, count in votes.items()}
    return dict(sorted(scores.items(), key=lambda item: -item[1]))


def zipper(lists: Sequence[Sequence[Pair]]) -> Ranking:
    """The first of each list, then the second of each, and so on."""
    return in_order([pair for row in zip_longest(*lists) for pair in row if pair])


def in_order(pairs: Sequence[Pair]) -> Ranking:
    return {pair: 1 / place for place, pair in enumerate(dict.fromkeys(pairs), 1)}


def resegment(tokens: Sequence[str], places: Mapping[Pair, int]) -> list[str]:
    """Join the listed pairs. Where two overlap, the one with the earlier place wins."""
    found = sorted((places[pair], at) for at, pair in enumerate(pairwise(tokens)) if pair in places)
    starts: set[int] = set()
    for _, at in found:
        if not starts & {at - 1, at + 1}:
            starts.add(at)
    return [
        JOINER.join(tokens[at : at + 1 + (at in starts)])
        for at in range(len(tokens))
        if at - 1 not in starts
    ]


def resegment_all(sentences: Sentences, rounds: Sequence[Ranking]) -> list[list[str]]:
    """Join the pairs of each round in turn."""
    joined = [list(tokens) for tokens in sentences]
    for places in map(_places, rounds):
        joined = [resegment(tokens, places) for tokens in joined]
    return joined


def _places(ranking: Ranking) -> dict[Pair, int]:
    """The marks stand for no token of the text, so no unit holds one."""
    return {pair: place for place, pair in enumerate(ranking) if set(pair).isdisjoint(MARKS)}


def token_perplexity(
    rounds: Sequence[Ranking], train: Sentences, test: Sentences, order: int
) -> float:
    """Kneser-Ney's perplexity on the resegmented texts, per original token that training knows."""
    known = {*MARKS, *chain.from_iterable(train)}
    # An unknown token joins no unit, which would hide its known neighbour from the score.
    test = [[token if token in known else MARKS[UNK] for token in tokens] for tokens in test]
    for ranking in rounds:
        known |= {JOINER.join(pair) for pair in _places(ranking) if known.issuperset(pair)}
    rule = VocabularyRule(None, None, tuple(sorted(known - set(MARKS))))
    corpus = Corpus.collect([resegment_all(train, rounds)]).restricted(rule)
    limits.check_memory(Settings(), corpus, order)
    model = Task(corpus, order).kneser_ney.to_backoff(corpus.vocabulary)
    joined = resegment_all(test, rounds)
    held_out = Corpus.collect([joined]).with_vocabulary(corpus.vocabulary)
    result = tally(held_out.targets, token_log_probs(model, held_out))
    joins = sum(map(len, test)) - sum(map(len, joined))
    return perplexity(result.log10_probability_known, result.tokens - result.unknown + joins)


def precision(units: Sequence[str], dictionary: Container[str]) -> list[float]:
    """For each length of the list, the share of its units that the dictionary has."""
    return (
        np.cumsum([unit in dictionary for unit in units]) / np.arange(1, len(units) + 1)
    ).tolist()


def spearman(first: Ranking, second: Ranking) -> float:
    """Equation 4.10, over the pairs of either list. Those that one lacks tie for its last place."""
    from scipy.stats import spearmanr

    pairs = list(first | second)
    return float(
        spearmanr(*([ranking.get(pair, -np.inf) for pair in pairs] for ranking in (first, second)))[
            0
        ]
    )
