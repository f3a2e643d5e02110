"""What each label of a CTC recogniser stands for: letters, the gap between words, or nothing."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral

import numpy as np
from jaxtyping import Bool

from jlrlm.errors import InputError, SettingError

BLANKS = ("<pad>", "[pad]", "<blank>", "<blk>", "<ctc>", "<b>", "<eps>", "")
WORD_START = "\u2581"  # SentencePiece begins a word with this, and WordPiece continues one with ##.
WORD_INSIDE = "##"
GAPS = ("<space>", " ", "<sp>", "<spc>", "|", WORD_START)
SPECIAL = re.compile(r"<.+>|\[.+\]|\u2047")  # The last is SentencePiece's sign for <unk>.


@dataclass(frozen=True)
class Alphabet:
    """The meaning of each column of a recogniser's output.

    A label that neither starts a word nor has letters is a blank. So are `<unk>`, `<s>` and their
    like, since they write nothing and part repeated letters just as the blank does.

    Attributes:
        letters: What each label writes.
        starts_word: Whether it ends the word before it. The gap does, and writes nothing.
        has_gaps: If not, as in Chinese, every label is a word of its own.
        is_blank_guessed: Whether no label names the blank, so that it was taken to come last.
        spare: How many more blank columns there may be at the end, for a tokenizer's added tokens.

    >>> alphabet = Alphabet.of(["<pad>", "|", "A", "B"])
    >>> alphabet.letters, alphabet.starts_word
    (('', '', 'A', 'B'), (False, True, False, False))
    """

    letters: tuple[str, ...]
    starts_word: tuple[bool, ...]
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
        given, labels = labels, _with_blank(list(labels), blank)
        if gap is not None and (not gap or gap not in labels):
            raise SettingError(
                f"The gap is {gap!r}, which is no label. Give one of the alphabet's."
            )
        if gap is None and not any(re.match(f"{WORD_START}|{WORD_INSIDE}.", x) for x in labels):
            gap = gap_among(labels)
        letters = ["" if label == gap or SPECIAL.fullmatch(label) else label for label in labels]
        if gap is None and any(re.match(f"{WORD_INSIDE}.", own) for own in letters):
            starts = [bool(own) and not own.startswith(WORD_INSIDE) for own in letters]
            letters = [own.removeprefix(WORD_INSIDE) for own in letters]
        else:
            starts = [own == gap or own.startswith((WORD_START, " ")) for own in labels]
            letters = ["".join(own.lstrip(WORD_START).split()) for own in letters]
        if not any(letters):
            raise InputError("The alphabet has no letters. Give the recogniser's list of labels.")
        has_gaps = any(starts)
        starts = starts if has_gaps else list(map(bool, letters))
        is_guessed, spare = blank is None and len(labels) > len(given), len({*added} - {*given})
        return cls(tuple(letters), tuple(starts), has_gaps, is_guessed, spare)

    def check_shape(self, frames: int, columns: int) -> None:
        size = len(self.letters)
        if columns in (size, size + self.spare):
            return
        if frames in (size, size + self.spare):
            raise InputError(
                f"Its shape is {(frames, columns)} and the alphabet has {size} labels, so it seems "
                f"transposed. Give [frames, labels]."
            )
        if self.is_blank_guessed and columns == size - 1:
            raise InputError(
                f"It has {columns} columns, and none of the alphabet's {columns} labels has a "
                f"usual name for the blank. Give its label or column with --blank."
            )
        extra = " If the blank has no label, add --blank first or last." * (columns == size + 1)
        raise InputError(
            f"It has {columns} columns, but the alphabet has {size} labels, counting the blank. "
            f"Give the alphabet of the recogniser that made it, with any added tokens.{extra}"
        )

    @property
    def characters(self) -> str:
        return "".join(sorted(set("".join(self.letters))))

    @property
    def is_blank(self) -> list[bool]:
        return [not any(label) for label in zip(self.letters, self.starts_word, strict=True)]

    @cached_property
    def has_letters(self) -> Bool[np.ndarray, " labels"]:
        return np.array([bool(letters) for letters in self.letters])

    def recased(self, recase: Callable[[str], str]) -> "Alphabet":
        return replace(self, letters=tuple(map(recase, self.letters)))

    def words(self, labels: Iterable[int]) -> list[str]:
        """What a sequence of labels writes."""
        return "".join(" " * self.starts_word[n] + self.letters[n] for n in labels).split()


def gap_among(labels: Collection[str]) -> str | None:
    """The label that has a usual name for the gap between words."""
    return next((label for name in GAPS for label in labels if label.lower() == name), None)


def _with_blank(labels: list[str], blank: int | str | None) -> list[str]:
    """A label for each column, with the empty string for a blank that has no usual name."""
    if blank is None:
        # NeMo leaves the blank out of its labels, and puts it last.
        return labels if any(label.lower() in BLANKS for label in labels) else [*labels, ""]
    if blank == "first":
        return ["", *labels]
    if blank in ("last", len(labels)):
        return [*labels, ""]
    column = labels.index(blank) if blank in labels else blank
    if not (isinstance(column, Integral) and -len(labels) <= int(column) < len(labels)):
        raise SettingError(
            f"The blank is {blank!r}. Give one of the labels, or its column from 0; or 'first' or "
            f"'last' for a column that has no label."
        )
    labels[int(column)] = ""
    return labels
