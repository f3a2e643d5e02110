"""What each label of a CTC recogniser writes: letters, bytes, a word's start or end, or nothing."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jlrlm.errors import InputError, SettingError
from jlrlm.text.unicode_forms import can_combine, in_form_of

BLANKS = ("<pad>", "[pad]", "<blank>", "<blk>", "<ctc>", "<b>", "<eps>", "")
WORD_START = "\u2581"  # SentencePiece's space.
GAPS = ("<space>", " ", "<sp>", "<spc>", "|", WORD_START)
# Labels that write nothing. The last is SentencePiece's sign for <unk>.
SPECIAL = re.compile(r"<.+>|\[.+\]|\{.+\}|\+\+.+\+\+|__.+__|\u2047")
# Those of them that stand for nothing either, so that no text is lost with them.
_SILENT = re.compile(
    r"\W*(/?s|[bes]os|sos/eos|cls|sep|mask|sil|silence|unused\d*|\w*noise)\W*|", re.I
)
_BYTE = re.compile(r"<0x([0-9A-F]{2})>")
# As Python's surrogateescape holds them: the bytes of a character that is not yet complete.
LOOSE_BYTES = re.compile("[\udc80-\udcff]+")
_INNER_BYTE = re.compile("[\udc80-\udcbf]")
UNKNOWN_CHARACTER = "\ufffd"


class Label(NamedTuple):
    """What one label writes, and whether a word starts before it or ends after it."""

    letters: str = ""
    starts_word: bool = False
    ends_word: bool = False


@dataclass(frozen=True)
class Alphabet:
    """The meaning of each column of a recogniser's output.

    A label that neither starts a word nor has letters is a blank. So are `<unk>`, `<s>` and their
    like, since they write nothing and part repeated letters just as the blank does.

    Attributes:
        names: Each label as the recogniser calls it. A blank that the user chose has no name.
        letters: What each label writes.
        starts_word: Whether it ends the word before it. The gap does, and writes nothing.
        ends_word: Whether the next label starts a new word.
        has_gaps: If not, as in Chinese, every character is a word of its own.
        is_blank_guessed: Whether no label names the blank, so that it was taken to come last.
        spare: How many more blank columns there may be at the end, for a tokenizer's added tokens.

    >>> alphabet = Alphabet.of(["<pad>", "|", "A", "B"])
    >>> alphabet.letters, alphabet.starts_word
    (('', '', 'A', 'B'), (False, True, False, False))
    >>> Alphabet.of(["<blk>", "sa@@", "il", "caf@@", "<0xC3>", "<0xA9>"]).words([1, 2, 3, 4, 5])
    ['sail', 'caf\u00e9']
    """

    names: tuple[str, ...]
    letters: tuple[str, ...]
    starts_word: tuple[bool, ...]
    ends_word: tuple[bool, ...]
    has_gaps: bool
    is_blank_guessed: bool
    spare: int

    @classmethod
    def of(
        cls,
        labels: Sequence[str],
        blank: int | str | None = None,
        gap: str | None = None,
        added: Sequence[str] = (),
    ) -> "Alphabet":
        """See `jlrlm.Decoder` for `blank` and `gap`."""
        listed = list(labels)
        if gap == "last" and gap not in labels:
            listed, gap = [*listed, GAPS[0]], GAPS[0]
        names = _with_blank(listed.copy(), blank)
        if gap is not None and (not gap or gap not in names):
            raise SettingError(
                f"The gap is {gap!r}, which is no label. Give one of the alphabet's, or 'last' for "
                f"a last column that has no label."
            )
        letters, starts, ends = zip(*_meanings(names, gap), strict=True)
        if not any(letters):
            raise InputError("The alphabet has no letters. Give the recogniser's list of labels.")
        # In Chinese with some subwords, only the Latin words have ends.
        is_wide = [unicodedata.east_asian_width(text[0]) == "W" for text in letters if text]
        has_gaps = any(starts) or (any(ends) and 2 * sum(is_wide) <= len(is_wide))
        if not (any(starts) or any(ends)):
            starts = tuple(bool(text) and not _INNER_BYTE.match(text) for text in letters)
        is_guessed = blank is None and len(names) > len(listed)
        spare = len({*added} - {*labels})
        return cls(tuple(names), letters, starts, ends, has_gaps, is_guessed, spare)

    @cached_property
    def characters(self) -> str:
        """Those that its labels hold whole."""
        return "".join(sorted(set(LOOSE_BYTES.sub("", "".join(self.letters)))))

    @cached_property
    def has_bytes(self) -> bool:
        """If so, it can write characters that are not among its `characters`."""
        return any(map(LOOSE_BYTES.search, self.letters))

    @cached_property
    def combines(self) -> bool:
        """Whether the letters of several labels can be one character, as e and an accent are."""
        return self.has_bytes or any(map(can_combine, self.characters))

    @cached_property
    def has_letters(self) -> Bool[np.ndarray, " labels"]:
        return np.array([bool(letters) for letters in self.letters])

    @cached_property
    def is_blank(self) -> Bool[np.ndarray, " labels"]:
        return ~self.has_letters & ~np.array(self.starts_word)

    @cached_property
    def is_unexplained(self) -> Bool[np.ndarray, " labels"]:
        """Whether a label writes nothing although it may stand for some text, as `<unk>` does."""
        is_silent = [name.lower() in BLANKS or bool(_SILENT.fullmatch(name)) for name in self.names]
        return self.is_blank & ~np.array(is_silent)

    def recased(self, recase: Callable[[str], str]) -> "Alphabet":
        return replace(self, letters=tuple(map(recase, self.letters)))

    def spelling(self, letters: str) -> str:
        """The one way to write some labels' letters, among those that Unicode holds equivalent."""
        return in_form_of(self.characters, _decoded(letters) if self.has_bytes else letters)

    def words(self, labels: Iterable[int]) -> list[str]:
        """What a sequence of labels writes."""
        parts = (
            " " * self.starts_word[n] + self.letters[n] + " " * self.ends_word[n] for n in labels
        )
        return [finished(self.spelling(word)) for word in "".join(parts).split()]


def finished(word: str) -> str:
    """A word that has ended, in which no loose byte can become a character any more."""
    return LOOSE_BYTES.sub(UNKNOWN_CHARACTER, word)


def gap_among(labels: Collection[str]) -> str | None:
    """The label that has a usual name for the gap between words."""
    return next((label for name in GAPS for label in labels if label.lower() == name), None)


def _meanings(names: Sequence[str], gap: str | None) -> list[Label]:
    """Subwords show their words in one of several ways, which their marks tell apart."""
    if sum(name.startswith("\u0120") for name in names) > 1:
        names = [name if SPECIAL.fullmatch(name) else _from_byte_level(name) for name in names]
    subwords = [name for name in names if name != gap and not SPECIAL.fullmatch(name)]

    def any_has(mark: str) -> bool:
        return gap is None and any(re.search(mark, name) for name in subwords)

    continue_words, await_more = any_has("^##."), any_has(".@@$")
    if gap is None and not (continue_words or await_more or any_has(f"{WORD_START}|. | .")):
        gap = gap_among(names)

    def meaning(name: str) -> Label:
        if name == gap:
            return Label(starts_word=True)
        if byte := _BYTE.fullmatch(name):
            name = bytes.fromhex(byte[1]).decode(errors="surrogateescape")
        elif not name or (SPECIAL.fullmatch(name) and not name.endswith("</w>")):
            return Label()
        elif continue_words:
            return Label(name.removeprefix("##") or name, starts_word=not re.match("##.", name))
        elif await_more:
            return Label(name.removesuffix("@@") or name, ends_word=not re.search(".@@$", name))
        text = name.replace(WORD_START, " ").replace("</w>", " ")
        if len(words := text.split()) > 1:
            raise InputError(
                f"The label {name!r} writes {len(words)} words, and a label may write at most one. "
                f"Give the alphabet of a recogniser whose labels end at a word's end."
            )
        return Label("".join(words), text[0].isspace(), bool(words) and text[-1].isspace())

    return list(map(meaning, names))


def _from_byte_level(name: str) -> str:
    """GPT-2 shows each byte as a character. The 68 unprintable ones are U+0100 on, in order."""
    return _decoded(name.translate(_BYTE_LEVEL))


def _decoded(text: str) -> str:
    return text.encode(errors="surrogateescape").decode(errors="surrogateescape")


_BYTE_LEVEL = {
    shown: bytes([byte]).decode(errors="surrogateescape")
    for shown, byte in (
        *zip(range(161, 256), range(161, 256), strict=True),
        *enumerate([*range(33), *range(127, 161), 173], 256),
    )
}


def _with_blank(labels: list[str], blank: int | str | None) -> list[str]:
    """A label for each column, with the empty string for a blank that has no usual name."""
    if blank is None:
        # NeMo leaves the blank out of its labels, and puts it last.
        return labels if any(label.lower() in BLANKS for label in labels) else [*labels, ""]
    if blank == "first":
        return ["", *labels]
    if blank in ("last", len(labels)):
        return [*labels, ""]
    labels[blank_column(labels, blank)] = ""
    return labels


def blank_column(labels: Sequence[str], blank: int | str) -> int:
    """Of a blank that the user gave by its label or its column."""
    column = labels.index(blank) if blank in labels else blank
    if not (isinstance(column, Integral) and -len(labels) <= int(column) < len(labels)):
        raise SettingError(
            f"The blank is {blank!r}. Give one of the labels, or its column from 0; or 'first' or "
            f"'last' for a column that has no label."
        )
    return int(column)
