"""Scoring prefixes with a model of characters or of subwords."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.automaton import Automaton, States, read_rows
from jlrlm.decoding.ctc.fusion import Gains, Keys, Labels, Strings, finite, hashed, token_rows
from jlrlm.text.vocabulary import EOS, Vocabulary


class TokenState(NamedTuple):
    """The model's state with and without some last tokens, which may yet be taken back.

    Attributes:
        tentative: The log probability of those tokens.
    """

    settled: States
    latest: States
    tentative: Float[np.ndarray, " batch"]


@dataclass(frozen=True, eq=False)
class _TokenFusion:
    automaton: Automaton

    def start(self, count: int) -> TokenState:
        return _settled(self.automaton.start(count))

    def end_sentence(self, state: TokenState) -> Gains:
        _, log_probs = self.automaton.advance(state.settled, np.full(len(state.settled), EOS))
        return finite(log_probs) - state.tentative

    def key(self, state: TokenState) -> Keys:
        return hashed(*state.settled.T)


@dataclass(frozen=True, eq=False)
class LetterFusion(_TokenFusion):
    """ln p(characters). A gap is tentative, since the one after the last word is no character.

    Attributes:
        letters: Each label's tokens.
        gap: The token between words, or -1 for none.
    """

    letters: Int[np.ndarray, "labels longest"]
    gap: int

    def add_label(
        self, state: TokenState, labels: Labels, partials: Strings
    ) -> tuple[TokenState, Gains]:
        latest, log_probs = read_rows(self.automaton, state.latest, self.letters[labels])
        is_gap = self.letters[labels, 0] < 0
        settled = np.where(is_gap[:, None], state.settled, latest)
        return TokenState(settled, latest, state.tentative * is_gap), finite(log_probs)

    def end_word(self, state: TokenState, words: Strings) -> tuple[TokenState, Gains]:
        gaps = np.full((len(words), 1), self.gap)
        latest, log_probs = read_rows(self.automaton, state.settled, gaps)
        return TokenState(state.settled, latest, finite(log_probs)), finite(log_probs)


@dataclass(frozen=True, eq=False)
class PieceFusion(_TokenFusion):
    """ln p(subwords). A partial word is split anew after each label, as the model splits words.

    So the model's subwords need not be the recogniser's.
    """

    vocabulary: Vocabulary
    split: Callable[[str], list[str]]

    def add_label(
        self, state: TokenState, labels: Labels, partials: Strings
    ) -> tuple[TokenState, Gains]:
        distinct: dict[str, int] = {}
        which = [distinct.setdefault(partial, len(distinct)) for partial in partials]
        pieces = token_rows(list(map(self.split, distinct)), self.vocabulary)[which]
        latest, log_probs = read_rows(self.automaton, state.settled, pieces)
        later = TokenState(state.settled, latest, finite(log_probs))
        return later, later.tentative - state.tentative

    def end_word(self, state: TokenState, words: Strings) -> tuple[TokenState, Gains]:
        return _settled(state.latest), np.zeros(len(words))


def _settled(states: States) -> TokenState:
    return TokenState(states, states, np.zeros(len(states)))
