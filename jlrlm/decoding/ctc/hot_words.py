"""A bonus for each time that a transcript holds one of a user's words or phrases."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jlrlm.decoding.ctc.fusion import Gains, Keys, Labels, Partials, Strings

MOST_REMEMBERED = 1 << 17  # Pairs of a state and a word's letters.


class HotWordState(NamedTuple):
    """Attributes:
    before: The state before the partial word.
    gained: What the partial word has been given so far.
    """

    before: Int[np.ndarray, " batch"]
    gained: Gains


class HotWordFusion:
    """Matches all phrases at once (Aho and Corasick, 1975), making arcs as they are needed.

    A state is the longest end of the text that begins a phrase. It is lent its share of the
    phrase's bonus, so that the phrase stays in the beam; a match that fails pays that back.
    The loan is never so large that it drives the other hypotheses out of the beam.
    """

    def __init__(self, bonuses: Mapping[str, float], gap: str, largest_loan: float) -> None:
        """`gap` stands between words, and only whole words match."""
        self._gap = gap
        self._bonuses = {f"{gap}{gap.join(text.split())}{gap}": x for text, x in bonuses.items()}
        self._loans = dict.fromkeys(("", gap), 0.0)
        for phrase, bonus in self._bonuses.items():
            for length in range(len(gap) + 1, len(phrase)):
                loan = min(bonus, largest_loan) * (length - len(gap)) / (len(phrase) - len(gap))
                self._loans[phrase[:length]] = max(self._loans.get(phrase[:length], 0.0), loan)
        self._texts = list(self._loans)
        self._ids = {text: state for state, text in enumerate(self._texts)}
        self._arcs: dict[tuple[int, str], tuple[int, float]] = {}

    def start(self, count: int) -> HotWordState:
        return HotWordState(np.full(count, self._ids[self._gap]), np.zeros(count))

    def add_label(
        self, state: HotWordState, labels: Labels, partials: Partials
    ) -> tuple[HotWordState, Gains]:
        _, gained = self._read(state, partials.each)
        return state._replace(gained=gained), gained - state.gained

    def end_word(self, state: HotWordState, words: Strings) -> tuple[HotWordState, Gains]:
        after, gained = self._read(state, words + self._gap)
        return HotWordState(after, 0 * gained), gained - state.gained

    def end_sentence(self, state: HotWordState) -> Gains:
        return -np.array([self._loans[self._texts[before]] for before in state.before.tolist()])

    def key(self, state: HotWordState) -> Keys:
        return state.before

    def _read(self, state: HotWordState, texts: Strings) -> tuple[Keys, Gains]:
        """The state after each text, and what the text gains."""
        if len(self._arcs) > MOST_REMEMBERED:
            self._arcs.clear()
        keys = zip(state.before.tolist(), texts, strict=True)
        targets, gains = zip(*(self._arcs.get(key) or self._arc(*key) for key in keys), strict=True)
        return np.array(targets), np.array(gains)

    def _arc(self, source: int, letters: str) -> tuple[int, float]:
        known = len(letters) - 1 if (source, letters[:-1]) in self._arcs else 0
        state, gain = self._arcs.get((source, letters[:known]), (source, 0.0))
        text = self._texts[state]
        gain -= self._loans[text]
        for letter in letters[max(known, 0) :]:
            ends = [text[start:] + letter for start in range(len(text) + 1)]
            gain += sum(self._bonuses.get(end, 0.0) for end in ends)
            text = next((end for end in ends if end in self._loans), "")
        self._arcs[source, letters] = self._ids[text], gain + self._loans[text]
        return self._arcs[source, letters]
