"""Scoring prefixes with a model of words whose vocabulary is open."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.automaton import (
    Automaton,
    BackoffAutomaton,
    States,
    WindowAutomaton,
    read_rows,
    remembering,
)
from jlrlm.decoding.ctc.fusion import (
    Gains,
    Keys,
    Labels,
    Partials,
    Strings,
    finite,
    hashed,
    token_rows,
)
from jlrlm.models.open_vocabulary import LEAST_ODDS, OpenVocabulary
from jlrlm.models.speller import Speller
from jlrlm.models.word_forms import WordForms, prefix_masses
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import EOS, MARKS, UNK

LISTED_SHARE = 0.3  # Of the probability of a new word, what a user's word list gets.
LISTED_WORD = 0.002  # The most that a listed word gets on average: about as much as a rare word.
CACHED_PREFIXES = 1 << 17


def listed_probs(words: Mapping[str, float]) -> dict[str, float]:
    """From a list's relative frequencies to each word's probability, given that a word is new."""
    total, share = sum(words.values()), min(LISTED_SHARE, LISTED_WORD * len(words))
    return {word: share * weight / total for word, weight in words.items()}


@dataclass(frozen=True, eq=False)
class _WithNewForms:
    """The mass of a prefix, with that of the unseen forms that begin so."""

    masses: Mapping[str, float]
    forms: WordForms
    _sums: dict[str, float] = field(default_factory=dict)

    def __call__(self, prefix: str, default: float) -> float:
        if (mass := self._sums.get(prefix)) is None:
            if len(self._sums) >= CACHED_PREFIXES:
                self._sums.clear()
            mass = self.masses.get(prefix, default) + self.forms.lookahead(prefix)
            self._sums[prefix] = mass
        return mass


@dataclass(frozen=True, eq=False)
class Lexicon:
    """The words that the search expects: the model's, a user's list, and any spelling.

    Attributes:
        listed: For each word of the list, its probability given that a word is new.
        unlisted: What they leave, as a factor on the probabilities of the speller's table.
        mass: Of a prefix, the unigram probability of the known and listed words that have it.
        spelled: The unigram probability that a word is spelled out.
        spelling: The model of new words' letters, and `speller` the same as an automaton.
        letters: Each label's, as tokens of the speller.
    """

    listed: Mapping[str, float]
    unlisted: float
    mass: Callable[[str, float], float]
    spelled: float
    spelling: Speller
    speller: Automaton
    letters: Int[np.ndarray, "labels longest"]

    @classmethod
    def of(
        cls, model: OpenVocabulary, letters: Sequence[str], words: Mapping[str, float]
    ) -> "Lexicon":
        unigram, rate = model.novelty.unigram, model.novelty.rate
        new = rate + (1 - rate) * float(unigram[UNK]) + LEAST_ODDS
        listed = listed_probs(words)
        known = zip(model.vocabulary, ((1 - rate) * unigram).tolist(), strict=True)
        new_listed = ((word, new * prob) for word, prob in listed.items())
        masses = prefix_masses([*list(known)[len(MARKS) :], *new_listed])
        mass = _WithNewForms(masses, model.forms) if model.forms else masses.get
        speller = Speller.of([*model.vocabulary, *listed]) if listed else model.speller
        table, unlisted = speller.table, (1 - sum(listed.values())) / np.exp(speller.log_not_empty)
        automaton, tokens = (
            remembering(BackoffAutomaton.of(table)),
            token_rows(letters, table.vocabulary),
        )
        return cls(listed, unlisted, mass, new * unlisted, speller, automaton, tokens)


class WordState(NamedTuple):
    """Attributes:
    histories: The last few words. An id past the vocabulary is one of `WordFusion.novel`.
    keys: A hash of the history's n-gram.
    spellings: The speller's log probability of the partial word, and `letters` its state.
    lookaheads: What the partial word has been given so far.
    """

    histories: States
    keys: Keys
    letters: States
    spellings: Float[np.ndarray, " batch"]
    lookaheads: Float[np.ndarray, " batch"]


@dataclass(frozen=True, eq=False)
class WordFusion:
    """ln p(words). The model is asked only when a word ends.

    Until then a partial word is scored by the unigram probability of all words that begin so.

    Attributes:
        values: The active factor values.
        spelling_penalty: Added for each word that is neither known nor listed.
        reads_spellings: Whether the model predicts from the letters of an unknown word.
        is_by_label: Whether the sum over a word's labels is its spelling's exact score.
    """

    model: OpenVocabulary
    values: Int[np.ndarray, "1 active"]
    lexicon: Lexicon
    spelling_penalty: float
    reads_spellings: bool
    is_by_label: bool
    _novel: list[str] = field(default_factory=list)
    _novel_ids: dict[str, int] = field(default_factory=dict)

    def start(self, count: int) -> WordState:
        """A new search begins, so the unknown words of the last one are forgotten."""
        self._novel.clear()
        self._novel_ids.clear()
        return self._between_words(WindowAutomaton(self.model, self.values).start(count))

    def add_label(
        self, state: WordState, labels: Labels, partials: Partials
    ) -> tuple[WordState, Gains]:
        lexicon = self.lexicon
        letters, gains = read_rows(lexicon.speller, state.letters, lexicon.letters[labels])
        spellings = state.spellings + gains
        spelled = spellings + (np.log(lexicon.spelled) + self.spelling_penalty)
        known = logs_of(lexicon.mass, partials.distinct)[partials.which]
        lookaheads = np.logaddexp(known, spelled)
        lookaheads[spellings == 0] = 0  # After a gap there is no partial word.
        later = WordState(state.histories, state.keys, letters, spellings, lookaheads)
        return later, lookaheads - state.lookaheads

    def end_word(self, state: WordState, words: Strings) -> tuple[WordState, Gains]:
        lexicon, count = self.lexicon, len(words)
        ids = np.fromiter(map(self.model.vocabulary.ids.get, words, repeat(UNK)), np.intp, count)
        is_stranger = ids < len(MARKS)
        ids[is_stranger] = UNK
        if self.reads_spellings or self.model.forms:
            ids[is_stranger] = list(map(self._novel_id, words[is_stranger]))
        known, new = self._terms(state, ids)
        spelled = state.spellings + lexicon.speller.advance(state.letters, np.full(count, EOS))[1]
        if not self.is_by_label:
            spelled = lexicon.spelling.log_probs(words.tolist()) + lexicon.spelling.log_not_empty
        spelled += np.log(lexicon.unlisted)
        if lexicon.listed:
            listed = logs_of(lexicon.listed.get, words)
            spelled = np.logaddexp(listed, spelled)
            is_stranger &= np.isinf(listed)
        log_probs = finite(np.logaddexp(known, new + spelled)) + self.spelling_penalty * is_stranger
        later = self._between_words(np.column_stack([state.histories[:, 1:], ids]))
        return later, log_probs - state.lookaheads

    def end_sentence(self, state: WordState) -> Gains:
        return finite(self._terms(state, np.full(len(state.keys), EOS))[0])

    def key(self, state: WordState) -> Keys:
        return state.keys

    def _between_words(self, histories: States) -> WordState:
        """What a model reads beyond its n-gram, a bag or a spelling, is left out of the key."""
        count = len(histories)
        ngrams = Histories.of(histories).last(self.model.order - 1, len(self.model.vocabulary))
        keys, zeros = hashed(np.zeros(count, int), *ngrams.T), np.zeros(count)
        return WordState(histories, keys, self.lexicon.speller.start(count), zeros, zeros)

    def _novel_id(self, word: str) -> int:
        if word not in self._novel_ids:
            self._novel_ids[word] = len(self.model.vocabulary) + len(self._novel)
            self._novel.append(word)
        return self._novel_ids[word]

    def _terms(self, state: WordState, ids: Int[np.ndarray, " batch"]) -> tuple[Gains, Gains]:
        """`OpenVocabulary.terms`, with the novel words of this batch renumbered from zero."""
        values = self.values.repeat(len(ids), axis=0)
        if not self._novel:
            return self.model.terms(Histories(state.histories, (), values), ids)
        ngrams, size = np.column_stack([state.histories, ids]), len(self.model.vocabulary)
        used, which = np.unique(ngrams[ngrams >= size] - size, return_inverse=True)
        ngrams[ngrams >= size] = size + which
        novel = tuple(self._novel[number] for number in used.tolist())
        return self.model.terms(Histories(ngrams[:, :-1], novel, values), ngrams[:, -1])


def logs_of(probability: Callable[[str, float], float], strings: Strings) -> Gains:
    with np.errstate(divide="ignore"):
        return np.log(np.fromiter(map(probability, strings, repeat(0.0)), float, len(strings)))
