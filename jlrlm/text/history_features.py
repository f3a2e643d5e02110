"""A user's own feature of the history, in a form that a model file can hold without code."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real

from jlrlm.errors import SettingError, check_whole
from jlrlm.text.vocabulary import NOTHING, Vocabulary

LONGEST_WINDOW = 1024  # Words of history that a feature may read.
MOST_KEYS = 1 << 62


@dataclass(frozen=True)
class HistoryFeature:
    """The words at some places of the history, or their classes, taken together.

    Each combination that training sees gets a vector in the low-rank part of `slr`.

    Attributes:
        places: How far back each word is; 1 is the last. (1, 3) makes a skip-bigram.
        word_class: Gives the class of a word, or None to leave the feature out. It is called once
            for each word of the vocabulary, with `<unk>` and `<s>`. By default a word is its class.
        min_count: A combination that is seen less often gets no vector.
        scale: The feature's value, by which its vector is multiplied.

    Examples:
        >>> HistoryFeature((1, 2), word_class=len).classes(Vocabulary.of(["red", "fox", "runs"]))
        (0, 1, 2, 1, 1, 2)
    """

    places: Sequence[int]
    word_class: Callable[[str], Hashable] | None = None
    min_count: int = 3
    scale: float = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.places, Sequence) and self.places):
            raise SettingError(f"places is {self.places!r}. List at least one, as in (1, 3).")
        for place in self.places:
            check_whole("A place in the history", place, 1, LONGEST_WINDOW)
        check_whole("A feature's min_count", self.min_count, 1)
        if not (isinstance(self.scale, Real) and math.isfinite(self.scale)):
            raise SettingError(f"A feature's scale is {self.scale!r}; it must be a finite number.")

    @classmethod
    def listed(cls, features: Iterable["HistoryFeature"]) -> tuple["HistoryFeature", ...]:
        items = tuple(features) if isinstance(features, Iterable) else (features,)
        if not all(isinstance(feature, cls) for feature in items):
            raise SettingError(
                "history_features takes HistoryFeature objects. A function of the whole history "
                "could not be saved, since a model file holds no code."
            )
        return items

    def classes(self, vocabulary: Vocabulary) -> tuple[int, ...]:
        """The number of each word's class, or -1."""
        numbers: dict[Hashable, int] = {}
        names = map(self.word_class, vocabulary) if self.word_class else vocabulary
        ids = tuple(NOTHING if n is None else numbers.setdefault(n, len(numbers)) for n in names)
        if len(numbers) ** len(self.places) > MOST_KEYS:
            raise SettingError(
                f"{len(self.places)} places with {len(numbers):,} classes each make too many "
                f"combinations for a 64-bit key. Give fewer places, or a coarser word_class."
            )
        return ids
