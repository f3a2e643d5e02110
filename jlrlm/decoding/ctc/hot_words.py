"""A bonus for each time that a transcript holds one of a user's words or phrases."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Int

from jlrlm.decoding.ctc.fusion import Gains, Keys, Labels, Strings

States = Int[np.ndarray, " batch"]


class HotWordFusion:
    """Matches all phrases at once (Aho and Corasick, 1975), making arcs as they are needed.

    A state is the longest end of the text that begins a phrase. It is lent its share of the
    phrase's bonus, so that the phrase stays in the beam; a match that fails pays that back.
    """

    def __init__(self, bonuses: Mapping[str, float], letters: Sequence[str], gap: str) -> None:
        """`gap` stands between words, and only whole words match."""
        self._bonuses = {f"{gap}{gap.join(own.split())}{gap}": x for own, x in bonuses.items()}
        self._loans = dict.fromkeys(("", gap), 0.0)
        for phrase, bonus in self._bonuses.items():
            for length in range(len(gap) + 1, len(phrase)):
                loan = bonus * (length - len(gap)) / (len(phrase) - len(gap))
                self._loans[phrase[:length]] = max(self._loans.get(phrase[:length], 0.0), loan)
        self._texts, self._inputs = list(self._loans), (*letters, gap)
        self._ids = {text: state for state, text in enumerate(self._texts)}
        self._arcs: dict[int, tuple[int, float]] = {}

    def start(self, count: int) -> States:
        return np.full(count, self._ids[self._inputs[-1]])

    def add_label(self, state: States, labels: Labels, partials: Strings) -> tuple[States, Gains]:
        keys, which = np.unique(state * len(self._inputs) + labels, return_inverse=True)
        targets, gains = zip(
            *(self._arcs.get(k) or self._arc(k) for k in keys.tolist()), strict=True
        )
        return np.array(targets)[which], np.array(gains)[which]

    def end_word(self, state: States, words: Strings) -> tuple[States, Gains]:
        return self.add_label(state, np.full(len(state), len(self._inputs) - 1), words)

    def end_sentence(self, state: States) -> Gains:
        return -np.array([self._loans[self._texts[own]] for own in state.tolist()])

    def key(self, state: States) -> Keys:
        return state

    def _arc(self, key: int) -> tuple[int, float]:
        source, label = divmod(key, len(self._inputs))
        text = self._texts[source]
        gain = -self._loans[text]
        for letter in self._inputs[label]:
            ends = [text[start:] + letter for start in range(len(text) + 1)]
            gain += sum(self._bonuses.get(end, 0.0) for end in ends)
            text = next((end for end in ends if end in self._loans), "")
        self._arcs[key] = self._ids[text], gain + self._loans[text]
        return self._arcs[key]
