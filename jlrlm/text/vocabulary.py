"""The words that a model knows, and the rules that choose them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np
from jaxtyping import Int

from jlrlm.errors import SettingError

MARKS = ("<unk>", "<s>", "</s>")
UNK, BOS, EOS = range(len(MARKS))
NOTHING = -1  # Pads a history, and stands for any row that a table lacks.


@dataclass(frozen=True)
class Vocabulary:
    """Words by id. `<unk>`, `<s>` and `</s>` come first; `<s>` is never predicted.

    >>> vocabulary = Vocabulary.of(["red", "fox"])
    >>> vocabulary.ids["fox"], vocabulary[0], len(vocabulary)
    (4, '<unk>', 5)
    """

    words: tuple[str, ...]

    @classmethod
    def of(cls, words: Iterable[str]) -> "Vocabulary":
        """The three marks, then each of `words` once, in the order given."""
        return cls(tuple(dict.fromkeys((*MARKS, *words))))

    @cached_property
    def ids(self) -> dict[str, int]:
        return dict(zip(self.words, range(len(self.words)), strict=True))

    def __len__(self) -> int:
        return len(self.words)

    def __iter__(self) -> Iterator[str]:
        return iter(self.words)

    def __getitem__(self, word_id: int) -> str:
        return self.words[word_id]

    def __contains__(self, word: object) -> bool:
        return word in self.ids

    def __repr__(self) -> str:
        return f"<Vocabulary of {len(self):,} words>"


@dataclass(frozen=True)
class VocabularyRule:
    """Which words of a corpus to keep; the others become `<unk>`.

    Attributes:
        size: Keep at most this many words, the three marks aside.
        min_count: Keep the words seen at least this often.
        word_list: Keep only these words. Unless `min_count` is set, unseen ones are kept too.
    """

    size: int | None = None
    min_count: int | None = None
    word_list: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        for name, value in (("vocabulary size", self.size), ("minimum count", self.min_count)):
            if value is not None and not (isinstance(value, Integral) and value >= 1):
                raise SettingError(f"The {name} is {value!r}; it must be a number, at least 1.")

    def choose(self, words: Sequence[str], counts: Int[np.ndarray, " words"]) -> Vocabulary:
        """The commonest words first, and ties in code point order."""
        if self.word_list is not None:
            seen = dict(zip(words, counts.tolist(), strict=True))
            words = tuple(dict.fromkeys(self.word_list))
            counts = np.array([seen.get(word, 0) for word in words], int)
        least = self.min_count or int(self.word_list is None)
        by_spelling = np.array(sorted(range(len(words)), key=words.__getitem__), int)
        ranked = by_spelling[np.argsort(-counts[by_spelling], kind="stable")]
        kept = [
            words[at] for at in ranked[counts[ranked] >= least].tolist() if words[at] not in MARKS
        ]
        if not kept:
            raise SettingError(
                f"No word of the text is left in the vocabulary (minimum count {least}). "
                f"Lower the minimum count, or give more text."
            )
        return Vocabulary((*MARKS, *kept[: self.size]))
