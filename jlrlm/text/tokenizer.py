"""Splitting a sentence into tokens, and joining tokens back into text."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, cast

from jlrlm.text import pieces
from jlrlm.text.alphabet import UNKNOWN_CHARACTER
from jlrlm.text.alphabet_files import Labels, Listing
from jlrlm.text.casing import lower_turkish
from jlrlm.text.fields import Fields
from jlrlm.text.numbers import spell_numbers
from jlrlm.text.respelling import respell
from jlrlm.text.spellings import without_invisible
from jlrlm.text.vocabulary import BOS, EOS, MARKS, UNK

SPACE = "<space>"  # Longer than a character, so no character of the text can be taken for it.
UNITS = ("words", "chars")  # And "pieces", which need a SentencePiece model.
TURKISH = "turkish"  # Lower-casing in which I and the dotted capital I are different letters.
_OTHER_SPACES = [c for c in map(chr, range(0x3001)) if c.isspace() and c not in " \t\n"]


@dataclass(frozen=True)
class Tokenizer:
    """How a model reads text. It is saved with the model and applied to all that it scores.

    Any run of Unicode white space is one gap. Sentence marks around a line are dropped.

    >>> Tokenizer(lowercase=True).split("<s> Red  fox </s>")
    ['red', 'fox']
    >>> Tokenizer("chars").split("a <unk>")
    ['a', '<space>', '<unk>']
    """

    unit: str = "words"  # Or "chars", or "pieces".
    lowercase: bool | str = False  # Or `TURKISH`.
    nfc: bool = False
    pieces: bytes | None = field(default=None, repr=False)  # A SentencePiece model.
    alphabet: str | None = None  # A recogniser's characters, in which all text is then written.
    verbatim: bool = False  # Whether all that `alphabet` spells stays, as it does from format 3 on.
    numbers: str | None = None  # The language in which digits are written as words.
    visible_only: bool = False  # Whether soft hyphens, direction marks and their like are dropped.
    # The blank and the gap that `train` was given, and a checksum of the labels that they are for.
    blank: int | str | None = None
    gap: str | None = None
    labels_checksum: int | None = None

    def __str__(self) -> str:
        unit = f"{len(self.piece_ids)} pieces" if self.piece_ids else self.unit
        case = "lower-cased as Turkish" if self.lowercase == TURKISH else "lower-cased"
        rules = "" if self.verbatim else " without tags, lone dashes and quotes"
        alphabet = [f"in the alphabet {self.alphabet!r:.80}{rules}"] * bool(self.alphabet)
        unit += f", numbers as words of {self.numbers!r:.20}" * bool(self.numbers)
        return ", ".join([unit, *[case] * bool(self.lowercase), *["in NFC"] * self.nfc, *alphabet])

    def options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"unit": self.unit, "lowercase": self.lowercase, "nfc": self.nfc}
        if self.visible_only:
            options["visible_only"] = True
        if self.numbers:
            options["numbers"] = self.numbers
        if self.alphabet:
            options |= {"alphabet": self.alphabet, "verbatim": self.verbatim}
        if self.labels_checksum is not None:
            options |= {name: getattr(self, name) for name in ("blank", "gap", "labels_checksum")}
        return options

    def listing(self, source: Labels, blank: int | str | None, gap: str | None) -> Listing:
        """A recogniser's labels. If training had the same, its blank and gap are the defaults."""
        listing = Listing.read(source, blank, gap)
        if listing.checksum() != self.labels_checksum:
            return listing
        return Listing.read(replace(listing, blank=self.blank, gap=self.gap), blank, gap)

    @property
    def piece_ids(self) -> dict[str, int] | None:
        return pieces.piece_ids(self.pieces) if self.pieces else None

    def normalise(self, text: str) -> str:
        if self.visible_only:
            text = without_invisible(text)
        if self.numbers:
            text = spell_numbers(text, self.numbers)
        if self.lowercase == TURKISH:
            text = lower_turkish(text)
        elif self.lowercase:
            text = text.lower()
        if self.alphabet:
            return respell(text, self.alphabet, (*MARKS, SPACE), self.verbatim, self.unit)
        return unicodedata.normalize("NFC", text) if self.nfc else text

    def split(self, sentence: str | Sequence[str]) -> list[str]:
        """The tokens of a sentence. A list is taken as already split, and only normalised."""
        if (
            not isinstance(sentence, str)
            and (self.alphabet or self.numbers)
            and self.unit == "words"
        ):
            sentence = " ".join(sentence)  # Respelling may split a word, or drop it.
        if not isinstance(sentence, str):
            tokens = _unmarked([self._token(token) for token in sentence])
            if self.unit != "chars" or all(len(t) == 1 or t in (SPACE, *MARKS) for t in tokens):
                return tokens
            sentence = " ".join(sentence)  # Words, for a model of characters.
        words = _unmarked(self.normalise(sentence).split())
        if self.pieces:
            return _pieces(words, self.pieces)
        unknown = UNKNOWN_CHARACTER if self.verbatim else None
        return words if self.unit == "words" else _characters(words, unknown)

    def split_many(self, sentences: Sequence[str | Sequence[str]]) -> Fields | None:
        """The words of all sentences, each closed by `</s>`; None unless this fast way is right."""
        if self.unit != "words" or self.alphabet or set(map(type, sentences)) != {str}:
            return None
        text = self.normalise(f" {MARKS[EOS]} ".join([*cast(Sequence[str], sentences), ""]))
        if MARKS[BOS] in text or text.count(MARKS[EOS]) > len(sentences):
            return None
        for space in _OTHER_SPACES:
            text = text.replace(space, " ")
        return Fields.split(text)

    def split_opening(self, opening: str | Sequence[str]) -> list[str]:
        """The tokens of a sentence that goes on, where a final space is a character typed."""
        tokens = self.split(opening)
        typed_space = self.unit == "chars" and isinstance(opening, str) and opening[-1:].isspace()
        return [*tokens, SPACE] if tokens and typed_space else tokens

    def join(self, tokens: Iterable[str]) -> str:
        if self.pieces:
            return pieces.processor(self.pieces).decode_pieces(list(tokens))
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


def _characters(words: list[str], unknown: str | None) -> list[str]:
    tokens: list[str] = []
    for word in words:
        tokens += (SPACE, word) if word in MARKS else (SPACE, *word)
    return [MARKS[UNK] if token == unknown else token for token in tokens[1:]]


def _pieces(words: list[str], model: bytes) -> list[str]:
    tokens: list[str] = []
    for are_marks, group in groupby(words, MARKS.__contains__):
        run = list(group)
        tokens += run if are_marks else pieces.processor(model).encode(" ".join(run), out_type=str)
    return tokens
