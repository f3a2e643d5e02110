"""The terms of a hypothesis's score: from a model of any tokens, a word list and hot words."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Int

from jlrlm.core.automaton import Automaton, automaton_of
from jlrlm.core.model import Model
from jlrlm.decoding.ctc.fusion import Count, Fusion, token_rows
from jlrlm.decoding.ctc.hot_words import HotWordFusion
from jlrlm.decoding.ctc.lattice import Scores
from jlrlm.decoding.ctc.matching import Match
from jlrlm.decoding.ctc.search import Search
from jlrlm.decoding.ctc.tokens import LetterFusion, PieceFusion
from jlrlm.decoding.ctc.weights import LEAST_WEIGHT, Choice, Weights
from jlrlm.decoding.ctc.words import Lexicon, WordFusion
from jlrlm.errors import SettingError, notice
from jlrlm.models.mixture import Mixture
from jlrlm.models.open_vocabulary import OpenVocabulary
from jlrlm.models.slr.estimated import EstimatedSlr
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.tokenizer import SPACE, Tokenizer
from jlrlm.text.vocabulary import NOTHING, UNK

LISTED_BONUS = 3.0  # In nats. A model of characters or subwords has no vocabulary to add a word to.


@dataclass(frozen=True, eq=False)
class Scoring:
    """All that searches share, whatever their weights.

    Attributes:
        values: The active factor values.
        words: A user's word list, with each word's relative frequency.
        hot_words: The bonus of each word or phrase, in nats.
    """

    model: Model
    tokenizer: Tokenizer
    values: Int[np.ndarray, "1 active"]
    match: Match
    words: Mapping[str, float]
    hot_words: Mapping[str, float]

    @classmethod
    def of(
        cls,
        model: Model,
        tokenizer: Tokenizer,
        values: Int[np.ndarray, "1 active"],
        match: Match,
        words: Mapping[str, float],
        hot_words: Mapping[str, float],
    ) -> "Scoring":
        """The lists are brought to the model's spelling, and checked against the alphabet."""
        known = {" ", *match.scored.characters}

        def respelled(entries: Mapping[str, float]) -> tuple[dict[str, float], list[str]]:
            texts = {
                own: " ".join(match.recase(tokenizer.normalise(own)).split()) for own in entries
            }
            lost = {own: None for own, text in texts.items() if not (text and set(text) <= known)}
            return {texts[own]: x for own, x in entries.items() if own not in lost}, list(lost)

        (words, lost_words), (hot_words, lost_hot) = respelled(words), respelled(hot_words)
        if lost_hot:
            raise SettingError(
                f"The alphabet cannot spell the hot word {lost_hot[0]!r}. Write it as the "
                f"recogniser would, with these characters: {match.scored.characters:.100}"
            )
        if lost_words:
            notice(
                f"Leaving out {len(lost_words):,} of the listed words, such as {lost_words[0]!r}, "
                f"which the alphabet cannot spell."
            )
        listed = {word: x for text, x in words.items() for word in text.split() if x > 0}
        return cls(_estimated(model), tokenizer, values, match, listed, hot_words)

    def search(self, weights: Weights, width: int, margin: float) -> Search:
        written, scored = self.match.written, self.match.scored
        lengths = np.array([len(letters) for letters in written.letters])
        fusions: list[Fusion[Any]] = [self._model_fusion(weights), Count(), Count(lengths)]
        fusions += [self._hot_word_fusion] if self._hot_word_fusion else []
        factors = np.array([*weights[:3], 1.0])[: len(fusions)]
        recase = None if written == scored else self.match.recase
        return Search(written, fusions, factors, width, margin, recase)

    def choice(self, words: Iterable[str], scores: Scores, weights: Weights, errors: int) -> Choice:
        """A path of a search under `weights`, in the form that they are fitted on."""
        acoustic, log_prob, num_words, num_letters, *bonus = scores.tolist()
        spelled = sum(map(self._is_spelled, words)) if self.tokenizer.unit == "words" else 0
        log_prob -= _in_nats_of_the_model(weights) * spelled
        return Choice(acoustic + sum(bonus), (log_prob, num_words, num_letters, spelled), errors)

    def _is_spelled(self, word: str) -> bool:
        word = self.match.recase(word)
        return word not in self.model.vocabulary and word not in self._lexicon.listed

    def _model_fusion(self, weights: Weights) -> Fusion[Any]:
        vocabulary = self.model.vocabulary
        if self.tokenizer.unit == "words":
            penalty, reads = _in_nats_of_the_model(weights), _reads_spellings(self.model)
            return WordFusion(self._open, self.values, self._lexicon, penalty, reads)
        if self.tokenizer.unit == "pieces":
            return PieceFusion(self._automaton, vocabulary, self.tokenizer.split)
        gap = vocabulary.ids.get(SPACE, UNK) if self.match.joiner else NOTHING
        return LetterFusion(self._automaton, token_rows(self.match.scored.letters, vocabulary), gap)

    @cached_property
    def _open(self) -> OpenVocabulary:
        return OpenVocabulary.of(self.model)

    @cached_property
    def _lexicon(self) -> Lexicon:
        hot = [word for text, x in self.hot_words.items() if x > 0 for word in text.split()]
        new = [word for word in hot if word not in self.model.vocabulary]
        words = dict.fromkeys(new, float(np.mean([*self.words.values()] or [1]))) | dict(self.words)
        return Lexicon.of(self._open, self.match.scored.letters, words)

    @cached_property
    def _automaton(self) -> Automaton:
        return automaton_of(self.model, self.values)

    @cached_property
    def _hot_word_fusion(self) -> HotWordFusion | None:
        listed = {} if self.tokenizer.unit == "words" else dict.fromkeys(self.words, LISTED_BONUS)
        if not (bonuses := listed | dict(self.hot_words)):
            return None
        return HotWordFusion(bonuses, self.match.scored.letters, self.match.joiner)


def _in_nats_of_the_model(weights: Weights) -> float:
    """The spelling penalty steers the look-ahead too, so it is part of the model's term."""
    return weights.spelling_penalty / max(weights.weight, LEAST_WEIGHT)


def _estimated(model: Model) -> Model:
    if isinstance(model, Mixture):
        parts = tuple(part._replace(model=_estimated(part.model)) for part in model.components)
        return replace(model, components=parts)
    return EstimatedSlr.of(model) if isinstance(model, SlrModel) else model


def _reads_spellings(model: Model) -> bool:
    if isinstance(model, Mixture):
        return any(_reads_spellings(part.model) for part in model.components)
    return isinstance(model, SlrModel) and bool(model.lexicon.names)
