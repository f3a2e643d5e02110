"""The terms of a hypothesis's score: from a model of any tokens, a word list and hot words."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.automaton import Automaton, automaton_of
from jlrlm.core.model import Model, reads_spellings
from jlrlm.decoding.ctc.confidence import Features, word_features
from jlrlm.decoding.ctc.frames import Frames
from jlrlm.decoding.ctc.fusion import Fusion, token_rows
from jlrlm.decoding.ctc.hot_words import HotWordFusion
from jlrlm.decoding.ctc.known_words import KnownWords
from jlrlm.decoding.ctc.lattice import Arc, Lattice, Scores
from jlrlm.decoding.ctc.matching import Match
from jlrlm.decoding.ctc.search import STRICT_MARGIN, Search
from jlrlm.decoding.ctc.tokens import LetterFusion, ListedFusion, PieceFusion
from jlrlm.decoding.ctc.weights import Weights
from jlrlm.decoding.ctc.words import Lexicon, WordFusion, listed_probs
from jlrlm.decoding.fitting import LEAST_WEIGHT, Choice
from jlrlm.decoding.word_errors import scored_form
from jlrlm.errors import SettingError, notice
from jlrlm.models.mixture import Mixture
from jlrlm.models.open_vocabulary import OpenVocabulary
from jlrlm.models.slr.estimated import EstimatedSlr
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.alphabet import Alphabet
from jlrlm.text.tokenizer import SPACE, Tokenizer
from jlrlm.text.unicode_forms import in_form_of
from jlrlm.text.vocabulary import MARKS, NOTHING, UNK

WORD_END_SURPRISAL = 2.0  # In nats: about one character in seven is a gap.
LISTED_BONUS = 3.0  # In nats. In a script without gaps, a listed word is a run of the model's.
NEW_WORDS = 0.1  # A model of characters or subwords is taken to meet new words this often.
LARGEST_LOAN = 5 / 12  # Of the beam's margin: what a hot word may be lent before it is whole.
# Spelling penalties below which the search must widen, and below which no word is spelled at all.
SEVERE_PENALTY, PROHIBITIVE_PENALTY = -6.0, -50.0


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
        known_only: Whether only known and listed words are written.
    """

    model: OpenVocabulary
    tokenizer: Tokenizer
    values: Int[np.ndarray, "1 active"]
    match: Match
    width: int
    margin: float
    known_only: bool
    words: Mapping[str, float] = field(default_factory=dict)
    hot_words: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        model: Model,
        tokenizer: Tokenizer,
        values: Int[np.ndarray, "1 active"],
        alphabet: Alphabet,
        width: int,
        margin: float,
        known_only: bool,
    ) -> "Scoring":
        opened = OpenVocabulary.of(_estimated(model))
        match = Match.of(alphabet, model.vocabulary, opened.novelty.unigram, tokenizer)
        match.notice_unspellable(model.vocabulary, tokenizer)
        return cls(opened, tokenizer, values, match, width, margin, known_only)

    def with_words(self, entries: Mapping[str, float]) -> "Scoring":
        """With a word list, in the model's spelling. A phrase lists each of its words."""
        texts, lost = self._respelled(entries)
        if lost:
            notice(
                f"Leaving out {len(lost):,} of the listed words, such as {lost[0]!r}, which the "
                f"alphabet cannot spell."
            )
        words = Counter[str]()
        for text, frequency in texts:
            words.update(dict.fromkeys(text.split(), frequency))
        return replace(self, words=dict(+words))

    def with_hot_words(self, entries: Mapping[str, float]) -> "Scoring":
        """With more hot words, in the model's spelling."""
        texts, lost = self._respelled(entries)
        if lost:
            raise SettingError(
                f"The alphabet cannot spell the hot word {lost[0]!r}. Write it as the "
                f"recogniser would, with these characters: {self.match.characters:.100}"
            )
        return replace(self, hot_words={**self.hot_words, **dict(texts)}) if texts else self

    def search(self, weights: Weights) -> Search:
        match = self.match
        lengths = np.array([len(letters) for letters in match.scored.letters], float)
        fusions: list[Fusion[Any]] = [self._model_fusion(weights)]
        fusions += filter(None, [self._hot_word_fusion])
        amounts = np.column_stack([lengths, match.surprisals])
        read = None if match.written == match.scored and match.is_by_label else match.read
        search = Search(
            match.written, amounts, fusions, self.factors(weights), self.width, self.margin, read
        )
        penalty = weights.spelling_penalty if self.tokenizer.unit == "words" else 0
        if self.known_only or penalty <= PROHIBITIVE_PENALTY:
            margin = max(self.margin, STRICT_MARGIN)
            return replace(search, margin=margin, is_strict=True, known=self._known_words)
        if penalty < SEVERE_PENALTY:
            return replace(search, margin=max(self.margin - penalty, STRICT_MARGIN), is_strict=True)
        return search

    def factors(self, weights: Weights) -> Float[np.ndarray, " terms"]:
        """What each term of a search is multiplied by."""
        of_word = weights.word_penalty + WORD_END_SURPRISAL * weights.surprisal_bonus
        hot = [1.0] if self._hot_word_fusion else []
        return np.array(
            [of_word, weights.letter_penalty, weights.surprisal_bonus, weights.weight, *hot]
        )

    def choice(self, words: Iterable[str], scores: Scores, weights: Weights) -> Choice:
        """A path of a search under `weights`, in the form that they are fitted on."""
        acoustic, num_words, num_letters, surprisal, log_prob, *bonus = scores.tolist()
        spelled = sum(map(self.is_spelled, words))
        log_prob -= _unweighted_spelling_penalty(weights) * spelled
        surprisal += WORD_END_SURPRISAL * num_words
        return Choice(acoustic + sum(bonus), (log_prob, num_words, num_letters, spelled, surprisal))

    def scored_form(self, text: str) -> str:
        """A text as errors are counted in it: normalised, and in the model's letter case."""
        characters = self.match.characters
        return in_form_of(
            characters, self.match.recase(scored_form(text, self.tokenizer, characters))
        )

    def word_features(self, frames: Frames, lattice: Lattice, path: list[Arc]) -> Features:
        """What the confidences of a path's words are made from."""
        is_spelled = [self.is_spelled(arc.word) for arc in path]
        return word_features(path, lattice.word_posteriors(path), is_spelled, frames)

    def is_spelled(self, word: str) -> bool:
        """Whether a model of words has this one in neither its vocabulary nor a list."""
        if self.tokenizer.unit != "words" or not (word := self.match.read(word)):
            return False
        return word not in self.model.vocabulary and word not in self._lexicon.listed

    def _respelled(self, entries: Mapping[str, float]) -> tuple[list[tuple[str, float]], list[str]]:
        """The entries that the alphabet spells, as the model reads them; and the others."""
        spelled, lost = [], []
        for entry, number in entries.items():
            text = " ".join(self.match.read(self.tokenizer.normalise(entry)).split())
            if text and MARKS[UNK] not in text and self.match.spells(text):
                spelled.append((text, number))
            else:
                lost.append(entry)
        return spelled, lost

    def _model_fusion(self, weights: Weights) -> Fusion[Any]:
        vocabulary, match = self.model.vocabulary, self.match
        if self.tokenizer.unit == "words":
            penalty = _unweighted_spelling_penalty(weights)
            reads = reads_spellings(self.model.model)
            return WordFusion(
                self.model, self.values, self._lexicon, penalty, reads, match.is_by_label
            )
        is_of_letters = self.tokenizer.unit == "chars"
        gap = vocabulary.ids.get(SPACE, UNK) if match.joiner and is_of_letters else NOTHING
        fusion: Fusion[Any] = PieceFusion(self._automaton, vocabulary, self.tokenizer, gap)
        if is_of_letters and match.is_by_label:
            fusion = LetterFusion(
                self._automaton, token_rows(match.scored.letters, vocabulary), gap
            )
        return ListedFusion(fusion, self._listed) if self.words and match.joiner else fusion

    @property
    def _wanted(self) -> list[str]:
        """The words of the hot words that have a bonus."""
        return [word for text, x in self.hot_words.items() if x > 0 for word in text.split()]

    @cached_property
    def _known_words(self) -> KnownWords:
        words = [*self.words, *self._wanted]
        if self.tokenizer.unit == "words":
            words += self.model.vocabulary.words[len(MARKS) :]
        elif not (words and self.match.joiner):
            raise SettingError(
                f"A model of {self.tokenizer.unit} knows no words. For --known-only, list them "
                f"with --words, or train a model of words. The script must have gaps between them."
            )
        return KnownWords(words, self.match.written, self.match.read)

    @cached_property
    def _listed(self) -> dict[str, float]:
        return {word: NEW_WORDS * prob for word, prob in listed_probs(self.words).items()}

    @cached_property
    def _lexicon(self) -> Lexicon:
        new = [word for word in self._wanted if word not in self.model.vocabulary]
        words = dict.fromkeys(new, float(np.mean([*self.words.values()] or [1]))) | dict(self.words)
        return Lexicon.of(self.model, self.match.scored.letters, words)

    @cached_property
    def _automaton(self) -> Automaton:
        return automaton_of(self.model.model, self.values)

    @cached_property
    def _hot_word_fusion(self) -> HotWordFusion | None:
        match = self.match
        bonuses = {} if match.joiner else dict.fromkeys(self.words, LISTED_BONUS)
        if not (bonuses := bonuses | dict(self.hot_words)):
            return None
        return HotWordFusion(bonuses, match.joiner, LARGEST_LOAN * self.margin)


def _unweighted_spelling_penalty(weights: Weights) -> float:
    """The spelling penalty steers the look-ahead too, so it is part of the model's term."""
    return weights.spelling_penalty / max(weights.weight, LEAST_WEIGHT)


def _estimated(model: Model) -> Model:
    if isinstance(model, Mixture):
        parts = tuple(part._replace(model=_estimated(part.model)) for part in model.components)
        return replace(model, components=parts)
    return EstimatedSlr.of(model) if isinstance(model, SlrModel) else model
