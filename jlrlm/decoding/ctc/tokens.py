"""Scoring prefixes with a model of characters or of subwords."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jlrlm.core.automaton import Automaton, States, read_rows
from jlrlm.decoding.ctc.fusion import (
    Fusion,
    Gains,
    Keys,
    Labels,
    Partials,
    Strings,
    finite,
    hashed,
    token_rows,
)
from jlrlm.decoding.ctc.words import logs_of
from jlrlm.text import pieces
from jlrlm.text.tokenizer import SPACE, Tokenizer
from jlrlm.text.vocabulary import EOS, NOTHING, Vocabulary

LONGEST_SPLIT = 32  # In letters. Only a script without spaces has longer words.


class TokenState(NamedTuple):
    """The model's state with and without some last tokens, which may yet be taken back.

    Attributes:
        tentative: The log probability of those tokens.
    """

    settled: States
    latest: States
    tentative: Float[np.ndarray, " batch"]


@dataclass(frozen=True, eq=False)
class LetterFusion:
    """ln p(characters). A gap is tentative, since the one after the last word is no character.

    Attributes:
        letters: Each label's tokens.
        gap: The token between words, or -1 for none.
    """

    automaton: Automaton
    letters: Int[np.ndarray, "labels longest"]
    gap: int

    def start(self, count: int) -> TokenState:
        return _settled(self.automaton.start(count))

    def add_label(
        self, state: TokenState, labels: Labels, partials: Partials
    ) -> tuple[TokenState, Gains]:
        latest, log_probs = read_rows(self.automaton, state.latest, self.letters[labels])
        is_gap = self.letters[labels, 0] < 0
        settled = np.where(is_gap[:, None], state.settled, latest)
        return TokenState(settled, latest, state.tentative * is_gap), finite(log_probs)

    def end_word(self, state: TokenState, words: Strings) -> tuple[TokenState, Gains]:
        gaps = np.full((len(words), 1), self.gap)
        latest, log_probs = read_rows(self.automaton, state.settled, gaps)
        return TokenState(state.settled, latest, finite(log_probs)), finite(log_probs)

    def end_sentence(self, state: TokenState) -> Gains:
        return _end_sentence(self.automaton, state)

    def key(self, state: TokenState) -> Keys:
        return hashed(*state.settled.T)


class PieceState(NamedTuple):
    """Attributes:
    done: How many letters of the partial word are settled.
    follows_word: Whether any word has ended.
    """

    tokens: TokenState
    done: Int[np.ndarray, " batch"]
    follows_word: Bool[np.ndarray, " batch"]


@dataclass(frozen=True, eq=False)
class PieceFusion:
    """ln p(subwords). A partial word is split anew after each label, as the model splits words.

    So the model's subwords need not be the recogniser's. This serves a model of characters too, if
    labels combine into them. A very long word is split `LONGEST_SPLIT` letters at a time.

    Attributes:
        gap: The token between words, or -1 for none.
    """

    automaton: Automaton
    vocabulary: Vocabulary
    tokenizer: Tokenizer
    gap: int

    def start(self, count: int) -> PieceState:
        zeros = np.zeros(count, int)
        return PieceState(_settled(self.automaton.start(count)), zeros, zeros > 0)

    def add_label(
        self, state: PieceState, labels: Labels, partials: Partials
    ) -> tuple[PieceState, Gains]:
        settled, done = state.tokens.settled.copy(), state.done.copy()
        gains = -state.tokens.tentative
        words = partials.each
        lengths = np.fromiter(map(len, words), int, len(words))
        while len(long := np.flatnonzero(lengths - done > LONGEST_SPLIT)):
            rows = self._tokens(words[long], done[long], state.follows_word[long])
            settled[long], log_probs = read_rows(self.automaton, settled[long], rows)
            gains[long] += finite(log_probs)
            done[long] += LONGEST_SPLIT
        rows = self._tokens(words, done, state.follows_word)
        latest, log_probs = read_rows(self.automaton, settled, rows)
        tokens = TokenState(settled, latest, finite(log_probs))
        return PieceState(tokens, done, state.follows_word), gains + tokens.tentative

    def end_word(self, state: PieceState, words: Strings) -> tuple[PieceState, Gains]:
        zeros = np.zeros(len(words), int)
        return PieceState(_settled(state.tokens.latest), zeros, zeros == 0), np.zeros(len(words))

    def end_sentence(self, state: PieceState) -> Gains:
        return _end_sentence(self.automaton, state.tokens)

    def key(self, state: PieceState) -> Keys:
        return hashed(*state.tokens.settled.T)

    def _tokens(
        self, partials: Strings, done: Int[np.ndarray, " batch"], follows_word: np.ndarray
    ) -> Int[np.ndarray, "batch longest"]:
        """Those of the next letters that are not settled."""
        distinct: dict[tuple[str, bool, bool], int] = {}
        parts = (
            (partial[start : start + LONGEST_SPLIT], start > 0, follows)
            for partial, start, follows in zip(partials, done.tolist(), follows_word, strict=True)
        )
        which = [distinct.setdefault(part, len(distinct)) for part in parts]
        return token_rows(list(starmap(self._split, distinct)), self.vocabulary)[which]

    def _split(self, letters: str, is_inside: bool, follows_word: bool) -> list[str]:
        if is_inside and self.tokenizer.pieces:
            return pieces.inside_word(letters, self.tokenizer.pieces)
        has_gap = letters and follows_word and not is_inside and self.gap != NOTHING
        return [SPACE] * bool(has_gap) + self.tokenizer.split(letters)


class ListedState(NamedTuple):
    """Attributes:
    spelled: What the model has given the partial word.
    """

    inner: Any
    spelled: Gains


@dataclass(frozen=True, eq=False)
class ListedFusion:
    """A model of characters or subwords, mixed word by word with a list.

    A word that the model spells easily gains next to nothing, so a list never favours short words.

    Attributes:
        listed: The probability that the list gives each of its words.
    """

    model: Fusion[Any]
    listed: Mapping[str, float]

    def start(self, count: int) -> ListedState:
        return ListedState(self.model.start(count), np.zeros(count))

    def add_label(
        self, state: ListedState, labels: Labels, partials: Partials
    ) -> tuple[ListedState, Gains]:
        inner, gains = self.model.add_label(state.inner, labels, partials)
        return ListedState(inner, state.spelled + gains), gains

    def end_word(self, state: ListedState, words: Strings) -> tuple[ListedState, Gains]:
        inner, gains = self.model.end_word(state.inner, words)
        of_list = logs_of(self.listed.get, words) - state.spelled
        return ListedState(inner, np.zeros(len(words))), np.logaddexp(gains, of_list)

    def end_sentence(self, state: ListedState) -> Gains:
        return self.model.end_sentence(state.inner)

    def key(self, state: ListedState) -> Keys:
        return self.model.key(state.inner)


def _end_sentence(automaton: Automaton, state: TokenState) -> Gains:
    _, log_probs = automaton.advance(state.settled, np.full(len(state.settled), EOS))
    return finite(log_probs) - state.tentative


def _settled(states: States) -> TokenState:
    return TokenState(states, states, np.zeros(len(states)))
