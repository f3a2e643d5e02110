"""Keeping a search to known and listed words."""

from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Bool

from jlrlm.text.alphabet import Alphabet

MOST_REMEMBERED = 1 << 24  # Pairs of a partial word and a label.


class KnownWords:
    """Says which labels may follow a partial word.

    Args:
        words: As the model reads them.
        read: From the recogniser's letters to that form.
    """

    def __init__(
        self, words: Iterable[str], alphabet: Alphabet, read: Callable[[str], str]
    ) -> None:
        self._words = {"", *words}
        self._prefixes = {word[:end] for word in self._words for end in range(len(word) + 1)}
        self._alphabet, self._read = alphabet, read
        self._allowed: dict[tuple[str, bool], np.ndarray] = {}

    def is_word(self, letters: str) -> bool:
        return self._read(letters) in self._words

    def allowed(self, partial: str, has_ended: bool) -> Bool[np.ndarray, " labels"]:
        """`has_ended` says that the partial word's last label marks the end of a word."""
        if (partial, has_ended) not in self._allowed:
            if len(self._allowed) * len(self._alphabet.letters) > MOST_REMEMBERED:
                self._allowed.clear()
            self._allowed[partial, has_ended] = self._labels_after(partial, has_ended)
        return self._allowed[partial, has_ended]

    def _labels_after(self, partial: str, has_ended: bool) -> Bool[np.ndarray, " labels"]:
        alphabet = self._alphabet
        if has_ended:
            return self.allowed("", False)
        goes_on = np.array(
            [
                self._read(alphabet.spelling(partial + letters))
                in (self._words if ends_word else self._prefixes)
                for letters, ends_word in zip(alphabet.letters, alphabet.ends_word, strict=True)
            ]
        )
        if not partial:
            return goes_on
        begins_next = self.allowed("", False) & self.is_word(partial)
        return np.where(alphabet.starts_word, begins_next, goes_on)
