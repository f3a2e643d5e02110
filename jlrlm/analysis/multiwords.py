"""`multiwords`: units that are written as several tokens (Hutchinson, 2013, section 4.6)."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise, zip_longest
from typing import Any

import numpy as np

from jlrlm.api.language_model import LanguageModel
from jlrlm.core.counting import count_ngrams
from jlrlm.core.ngrams import HIGHEST_ORDER, NgramCounts
from jlrlm.core.perplexity import perplexity, tally, token_log_probs
from jlrlm.errors import LARGEST_COUNT, InputError, SettingError, check_whole, notice, suggest
from jlrlm.models import limits
from jlrlm.models.settings import Settings
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Task
from jlrlm.text.cells import tsv_cells
from jlrlm.text.corpus import Corpus, Histories, Sentences
from jlrlm.text.files import PathLike, display_name
from jlrlm.text.lines import read_lines
from jlrlm.text.reading import no_text
from jlrlm.text.records import Reader, Text
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import MARKS, UNK, Vocabulary, VocabularyRule

JOINER = "_"
METHODS = ("sparse", "product", "frequency")
COMBINATIONS = ("vote", "zipper")
MOST_ROUNDS = 1000
WORDS = Tokenizer(nfc=True)
# Calibration would add Kneser-Ney's weights to the exceptions that S holds.
SPARSE_SETTINGS = {"calibrate": False}
Pair = tuple[str, str]
Ranking = dict[Pair, float]  # Best first. Only the order and the ties of the scores matter.


@dataclass(frozen=True)
class Multiwords:
    """For each round, the pairs that it joins and their scores, best first."""

    rounds: tuple[Ranking, ...]

    @property
    def units(self) -> list[str]:
        """Each unit, with `_` between its parts."""
        return [JOINER.join(pair) for ranking in self.rounds for pair in ranking]

    def resegment(self, text: Text, **reading: Any) -> list[list[str]]:
        """The tokens of each sentence, with the units joined. Blank lines stay."""
        return resegment_all(_sentences(text, **reading), self.rounds)

    def precision(self, dictionary: PathLike, encoding: str | None = None) -> list[float]:
        """For each length of `units`, the share that a file of one unit a line holds."""
        entries = {JOINER.join(WORDS.split(line)) for line in read_lines(dictionary, encoding)}
        hits = np.cumsum([unit in entries for unit in self.units])
        return (hits / np.arange(1, len(hits) + 1)).tolist()

    def correlation(self, other: "Multiwords") -> float:
        """Spearman's, between the lists of the first rounds."""
        return spearman(self.rounds[0], other.rounds[0])

    def perplexity(self, text: Text, test: Text, order: int = 2, **reading: Any) -> float:
        """Of Kneser-Ney on the resegmented texts, for each original token that training knows.

        Every unit and training token is in the vocabulary, so all lists skip the same tokens.
        """
        check_whole("The order", order, 1, HIGHEST_ORDER)
        texts = sentences_of(text, **reading), sentences_of(test, **reading)
        return _token_perplexity(self.rounds, *texts, order)


def multiwords(
    text: Text,
    top: int = 500,
    *,
    methods: Sequence[str] = ("sparse", "product"),
    lists: PathLike | Sequence[PathLike] = (),
    combine: str = "vote",
    rounds: int = 1,
    min_count: int = 2,
    model: LanguageModel | None = None,
    **reading: Any,
) -> Multiwords:
    """Find the pairs of tokens that are most like units. Other options say how to read files.

    Args:
        top: The most pairs in a round. Each list offers twice as many to a combination.
        methods: Any of "sparse" (a model's sparse weights), "product" and "frequency".
        lists: Files of pairs from elsewhere, a pair a line and best first.
        combine: How several rankings become one: "vote" or "zipper".
        rounds: Each further round works on the resegmented text, and so finds longer units.
        model: An `slr` model of the text, for the first round. By default a bigram is trained.
    """
    check_whole("The number of multiwords", top, 1, LARGEST_COUNT // 2)
    check_whole("The number of rounds", rounds, 1, MOST_ROUNDS)
    check_whole("The minimum count", min_count, 0)
    methods = [methods] if isinstance(methods, str) else methods
    lists = [lists] if isinstance(lists, str | os.PathLike) else lists
    for name, known in (*((method, METHODS) for method in methods), (combine, COMBINATIONS)):
        if name not in known:
            raise SettingError(f"There is no method {name!r}. {suggest(name, known)}")
    if not (methods or lists):
        raise SettingError("Nothing ranks the pairs. Give a method or a list.")
    ranker = model.model if model else None
    if model and not (
        isinstance(ranker, SlrModel) and model.order > 1 and model.tokenizer.unit == "words"
    ):
        raise SettingError(
            "That model cannot rank pairs. Give an slr model of words, of order 2 or more, or none."
        )
    outside = [_read_pairs(path, reading.get("encoding")) for path in lists]
    assert ranker is None or isinstance(ranker, SlrModel)
    sentences = sentences_of(text, **reading)
    rankings: list[Ranking] = []
    for _ in range(rounds):
        sentences = resegment_all(sentences, rankings[-1:])
        corpus = Corpus.collect([sentences])
        counted = corpus.vocabulary, count_ngrams(corpus, 2), min_count
        by_method = {"product": by_product(*counted), "frequency": by_frequency(*counted)}
        if "sparse" in methods:
            by_method["sparse"] = by_sparse_weight(ranker or _bigram_model(corpus), min_count)
        best, *others = [*(by_method[method] for method in methods), *outside]
        if others:
            offers = [list(islice(ranking, 2 * top)) for ranking in (best, *others)]
            best = vote(offers, by_method["product"]) if combine == "vote" else zipper(offers)
        rankings.append(dict(islice(best.items(), top)))
        ranker, outside = None, []  # The user's model and lists know only the original tokens.
    if not any(rankings):
        notice(f"No pair was found among those seen {min_count} times or more.")
    return Multiwords(tuple(rankings))


def _sentences(text: Text, **reading: Any) -> list[list[str]]:
    return [WORDS.split(record.text) for record in Reader(**reading).records(text)]


def sentences_of(text: Text, **reading: Any) -> list[list[str]]:
    """The tokens of each line of a text, which must have some."""
    if not any(sentences := _sentences(text, **reading)):
        raise no_text(text)
    return sentences


def _read_pairs(path: PathLike, encoding: str | None) -> Ranking:
    pairs = []
    for line, text in enumerate(read_lines(path, encoding), 1):
        text = WORDS.normalise("\t".join(tsv_cells(text)))
        tokens = text.split()
        pair, _, score = text.rstrip().rpartition("\t")
        # A score may follow a tab, but in "year<tab>1990" the number is the second token.
        if len(pair.replace(JOINER, " ").split()) > 1 and re.fullmatch(r"[-+.0-9e]+", score):
            del tokens[-1]
        match tokens[0].split(JOINER) if len(tokens) == 1 else tokens:
            case [first, second]:
                pairs.append((first, second))
            case [_, *_]:
                raise InputError(
                    f"{display_name(path)}, line {line}: expected two tokens, "
                    f"as in 'new york'. Mend that line."
                )
    return in_order(pairs)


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
    pairs = counts.index.spell_all()[1]
    seen = counts.counts[1]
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
    varying = (slot for slot in contexts.T if (slot != slot[0]).any())  # A constant is no bigram.
    each = (weights[model.pairs.find(slot, second)] for slot in varying)
    scores = sum(each, np.zeros(len(first)))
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
    joins = sorted((places[pair], at) for at, pair in enumerate(pairwise(tokens)) if pair in places)
    starts: set[int] = set()
    for _, at in joins:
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


def _token_perplexity(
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


def spearman(first: Ranking, second: Ranking) -> float:
    """Equation 4.10, over the pairs of either list. Those that one lacks tie for its last place."""
    from scipy.stats import spearmanr

    pairs = list(first | second)
    scores = ([ranking.get(pair, -np.inf) for pair in pairs] for ranking in (first, second))
    return float(spearmanr(*scores).statistic)
