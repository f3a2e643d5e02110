"""Splitting a sentence into tokens, and joining tokens back into text."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from jlrlm.errors import SettingError, suggest
from jlrlm.text.vocabulary import BOS, EOS, MARKS

SPACE = "<space>"  # Longer than a character, so no character of the text can be taken for it.
UNITS = ("words", "chars")


@dataclass(frozen=True)
class Tokenizer:
    """How a model reads text. It is saved with the model and applied to all that it scores.

    Any run of Unicode white space is one gap. Sentence marks around a line are dropped.

    >>> Tokenizer(lowercase=True).split("<s> Red  fox </s>")
    ['red', 'fox']
    >>> Tokenizer("chars").split("a <unk>")
    ['a', '<space>', '<unk>']
    """

    unit: str = "words"
    lowercase: bool = False
    nfc: bool = False

    def __post_init__(self) -> None:
        if self.unit not in UNITS:
            raise SettingError(f"There are no {self.unit!r} tokens. {suggest(self.unit, UNITS)}")

    def normalise(self, text: str) -> str:
        if self.lowercase:
            text = text.lower()
        return unicodedata.normalize("NFC", text) if self.nfc else text

    def split(self, sentence: str | Sequence[str]) -> list[str]:
        """The tokens of a sentence. A list is taken as already split, and only normalised."""
        if not isinstance(sentence, str):
            return _unmarked([self._token(token) for token in sentence])
        words = _unmarked(self.normalise(sentence).split())
        return words if self.unit == "words" else _characters(words)

    def split_opening(self, opening: str | Sequence[str]) -> list[str]:
        """The tokens of a sentence that goes on, where a final space is a character typed."""
        tokens = self.split(opening)
        typed_space = self.unit == "chars" and isinstance(opening, str) and opening[-1:].isspace()
        return [*tokens, SPACE] if tokens and typed_space else tokens

    def join(self, tokens: Iterable[str]) -> str:
        if self.unit == "words":
            return " ".join(tokens)
        return "".join(" " if token == SPACE else token for token in tokens)

    def _token(self, token: str) -> str:
        """A token that the user split off. No token may be empty or hold white space."""
        return SPACE.join(self.normalise(token).split()) or SPACE


def _unmarked(words: list[str]) -> list[str]:
    if words and words[-1] == MARKS[EOS]:
        del words[-1]
    if words and words[0] == MARKS[BOS]:
        del words[0]
    return words


def _characters(words: list[str]) -> list[str]:
    tokens: list[str] = []
    for word in words:
        tokens += (SPACE, word) if word in MARKS else (SPACE, *word)
    return tokens[1:]
