"""The terms of a hypothesis's score: from a model of any tokens, a word list and hot words."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.automaton import Automaton, automaton_of
from jlrlm.core.model import Model
from jlrlm.decoding.ctc.confidence import Features, word_features
from jlrlm.decoding.ctc.frames import Frames
from jlrlm.decoding.ctc.fusion import Count, Fusion, token_rows
from jlrlm.decoding.ctc.hot_words import HotWordFusion
from jlrlm.decoding.ctc.lattice import Arc, Lattice, Scores
from jlrlm.decoding.ctc.matching import Match
from jlrlm.decoding.ctc.search import Search
from jlrlm.decoding.ctc.tokens import LetterFusion, PieceFusion
from jlrlm.decoding.ctc.weights import Weights
from jlrlm.decoding.ctc.words import Lexicon, WordFusion
from jlrlm.decoding.fitting import LEAST_WEIGHT, Choice
from jlrlm.decoding.word_errors import scored_form
from jlrlm.errors import SettingError, notice
from jlrlm.models.mixture import Mixture
from jlrlm.models.open_vocabulary import OpenVocabulary
from jlrlm.models.slr.estimated import EstimatedSlr
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.alphabet import Alphabet
from jlrlm.text.tokenizer import SPACE, Tokenizer
from jlrlm.text.vocabulary import NOTHING, UNK

WORD_END_SURPRISAL = 2.0  # In nats: about one character in seven is a gap.
LISTED_BONUS = 3.0  # In nats. A model of characters or subwords has no vocabulary to add a word to.


@dataclass(frozen=True, eq=False)
class Scoring:
    """All that searches share, whatever their weights.

    Attributes:
        model: The language model, under an open vocabulary.
        values: The active factor values.
        words: A user's word list, with each word's relative frequency.
        hot_words: The bonus of each word or phrase, in nats.
        width: The most hypotheses that an utterance keeps.
        margin: How many nats a hypothesis may fall behind the best.
    """

    model: OpenVocabulary
    tokenizer: Tokenizer
    values: Int[np.ndarray, "1 active"]
    match: Match
    words: Mapping[str, float]
    hot_words: Mapping[str, float]
    width: int
    margin: float

    @classmethod
    def of(
        cls,
        model: Model,
        tokenizer: Tokenizer,
        values: Int[np.ndarray, "1 active"],
        alphabet: Alphabet,
        words: Mapping[str, float],
        hot_words: Mapping[str, float],
        width: int,
        margin: float,
    ) -> "Scoring":
        """The lists are brought to the model's spelling, and checked against the alphabet."""
        opened = OpenVocabulary.of(_estimated(model))
        match = Match.of(alphabet, model.vocabulary, opened.novelty.unigram, tokenizer)
        match.notice_unspellable(model.vocabulary, tokenizer)
        known = {" ", *match.scored.characters}

        def respelled(entries: Mapping[str, float]) -> tuple[dict[str, float], list[str]]:
            texts = {own: " ".join(match.read(tokenizer.normalise(own)).split()) for own in entries}
            lost = {own: None for own, text in texts.items() if not (text and set(text) <= known)}
            return {texts[own]: x for own, x in entries.items() if own not in lost}, list(lost)

        (words, lost_words), (hot_words, lost_hot) = respelled(words), respelled(hot_words)
        if lost_hot:
            raise SettingError(
                f"The alphabet cannot spell the hot word {lost_hot[0]!r}. Write it as the "
                f"recogniser would, with these characters: {match.characters:.100}"
            )
        if lost_words:
            notice(
                f"Leaving out {len(lost_words):,} of the listed words, such as {lost_words[0]!r}, "
                f"which the alphabet cannot spell."
            )
        listed = {word: x for text, x in words.items() for word in text.split() if x > 0}
        return cls(opened, tokenizer, values, match, listed, hot_words, width, margin)

    def search(self, weights: Weights) -> Search:
        match = self.match
        lengths = np.array([len(letters) for letters in match.scored.letters], float)
        fusions: list[Fusion[Any]] = [self._model_fusion(weights), Count(), Count(lengths)]
        fusions += [Count(match.surprisals), *filter(None, [self._hot_word_fusion])]
        read = None if match.written == match.scored else match.read
        return Search(match.written, fusions, self.factors(weights), self.width, self.margin, read)

    def factors(self, weights: Weights) -> Float[np.ndarray, " fusions"]:
        """What each fusion's score is multiplied by."""
        of_word = weights.word_penalty + WORD_END_SURPRISAL * weights.surprisal_bonus
        hot = [1.0] if self._hot_word_fusion else []
        return np.array(
            [weights.weight, of_word, weights.letter_penalty, weights.surprisal_bonus, *hot]
        )

    def choice(self, words: Iterable[str], scores: Scores, weights: Weights) -> Choice:
        """A path of a search under `weights`, in the form that they are fitted on."""
        acoustic, log_prob, num_words, num_letters, surprisal, *bonus = scores.tolist()
        spelled = sum(map(self.is_spelled, words))
        log_prob -= _unweighted_spelling_penalty(weights) * spelled
        surprisal += WORD_END_SURPRISAL * num_words
        return Choice(acoustic + sum(bonus), (log_prob, num_words, num_letters, spelled, surprisal))

    def scored_form(self, text: str) -> str:
        """A text as errors are counted in it: normalised, and in the model's letter case."""
        return self.match.recase(scored_form(text, self.tokenizer, self.match.characters))

    def word_features(self, frames: Frames, lattice: Lattice, path: list[Arc]) -> Features:
        """What the confidences of a path's words are made from."""
        is_spelled = [self.is_spelled(arc.word) for arc in path]
        return word_features(path, lattice.word_posteriors(path), is_spelled, frames)

    def is_spelled(self, word: str) -> bool:
        """Whether a model of words has this one in neither its vocabulary nor a list."""
        if self.tokenizer.unit != "words" or not (word := self.match.read(word)):
            return False
        return word not in self.model.vocabulary and word not in self._lexicon.listed

    def _model_fusion(self, weights: Weights) -> Fusion[Any]:
        vocabulary = self.model.vocabulary
        if self.tokenizer.unit == "words":
            penalty, reads = (
                _unweighted_spelling_penalty(weights),
                _reads_spellings(self.model.model),
            )
            return WordFusion(self.model, self.values, self._lexicon, penalty, reads)
        if self.tokenizer.unit == "pieces":
            return PieceFusion(self._automaton, vocabulary, self.tokenizer.split)
        gap = vocabulary.ids.get(SPACE, UNK) if self.match.joiner else NOTHING
        return LetterFusion(self._automaton, token_rows(self.match.scored.letters, vocabulary), gap)

    @cached_property
    def _lexicon(self) -> Lexicon:
        hot = [word for text, x in self.hot_words.items() if x > 0 for word in text.split()]
        new = [word for word in hot if word not in self.model.vocabulary]
        words = dict.fromkeys(new, float(np.mean([*self.words.values()] or [1]))) | dict(self.words)
        return Lexicon.of(self.model, self.match.scored.letters, words)

    @cached_property
    def _automaton(self) -> Automaton:
        return automaton_of(self.model.model, self.values)

    @cached_property
    def _hot_word_fusion(self) -> HotWordFusion | None:
        listed = {} if self.tokenizer.unit == "words" else dict.fromkeys(self.words, LISTED_BONUS)
        if not (bonuses := listed | dict(self.hot_words)):
            return None
        return HotWordFusion(bonuses, self.match.scored.letters, self.match.joiner)


def _unweighted_spelling_penalty(weights: Weights) -> float:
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
