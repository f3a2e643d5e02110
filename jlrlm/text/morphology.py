"""Features of words: affixes, Morfessor's segments, a user's table or function, word vectors."""

import random
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jlrlm.errors import SettingError, import_extra
from jlrlm.text.vocabulary import MARKS, NOTHING, Vocabulary

FeaturesOf = Callable[[str], Iterable[str]]
STEM = "stem:"  # A feature whose name starts so is the word's stem.
MOST_FEATURES = 8  # For one word; beyond that, its commonest are kept.
CLUSTERS = (16, 64, 256)


@dataclass(frozen=True)
class Affixes:
    """The last letters of a word and, as its stem, the first.

    >>> Affixes()("babandan")
    ['suffix:an', 'suffix:dan', 'stem:baba']
    """

    suffixes: Sequence[int] = (2, 3)
    prefixes: Sequence[int] = (4,)

    def __call__(self, word: str) -> list[str]:
        ends = [f"suffix:{word[-size:]}" for size in self.suffixes if len(word) > size]
        return ends + [f"{STEM}{word[:size]}" for size in self.prefixes if len(word) >= size]

    @classmethod
    def parse(cls, name: str) -> "Affixes | None":
        """From "affixes", or lengths as in "affixes:-2,-3,4", where suffixes are negative."""
        if not (match := re.fullmatch(r"affixes(:-?[1-9](,-?[1-9])*)?", name)):
            return None
        sizes = [int(size) for size in match[1][1:].split(",")] if match[1] else []
        return cls([-n for n in sizes if n < 0], [n for n in sizes if n > 0]) if sizes else cls()

    @classmethod
    def among(cls, sources: Sequence[FeaturesOf]) -> "Affixes | None":
        """All the lengths of those sources that are affixes, each once."""
        if not (affixes := [source for source in sources if isinstance(source, cls)]):
            return None
        return cls(
            list(dict.fromkeys(size for source in affixes for size in source.suffixes)),
            list(dict.fromkeys(size for source in affixes for size in source.prefixes)),
        )


def morfessor_segments(words: Sequence[str], seed: int) -> FeaturesOf:
    """Learn a segmentation of the distinct words. The longest part is taken for the stem."""
    morfessor = import_extra("morfessor", "morphology")
    model = morfessor.BaselineModel()
    state = random.getstate()
    had_bar = morfessor.utils.show_progress_bar
    try:  # It draws from the global generator, and prints.
        random.seed(seed)
        morfessor.utils.show_progress_bar = False
        model.load_data([(1, word) for word in words], init_rand_split=0.5)
        model.train_batch(max_epochs=3)
    finally:
        random.setstate(state)
        morfessor.utils.show_progress_bar = had_bar

    def segments(word: str) -> list[str]:
        parts = model.segment(word)
        stem = parts.index(max(parts, key=len))
        kinds = ["prefix:"] * stem + [STEM] + ["suffix:"] * (len(parts) - stem - 1)
        return [kind + part for kind, part in zip(kinds, parts, strict=True)]

    return segments


def vector_clusters(vectors: Mapping[str, Float[np.ndarray, " size"]], seed: int) -> FeaturesOf:
    """A word's cluster among the vectors, by k-means at three degrees of fineness."""
    from scipy.cluster.vq import vq

    points = np.array(list(vectors.values()))
    rng = np.random.default_rng(seed)
    points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-12)
    features: dict[str, list[str]] = {word: [] for word in vectors}
    for size in {min(size, max(len(points) // 4, 1)) for size in CLUSTERS}:
        centres = points[rng.choice(len(points), size, replace=False)]
        for _ in range(10):  # Spherical, which SciPy's k-means is not.
            labels, _ = vq(points, centres)
            np.add.at(centres, labels, points)
            centres /= np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1e-12)
        for names, label in zip(features.values(), labels, strict=True):
            names.append(f"cluster:{label}/{size}")
    return lambda word: features.get(word, ())


@dataclass(frozen=True, eq=False)
class Lexicon:
    """The features of every word of a vocabulary, kept so that scoring needs no function."""

    names: tuple[str, ...]
    table: Int[np.ndarray, "words slots"]
    affixes: Affixes | None = None  # To find the features of unknown words too.

    @classmethod
    def of(
        cls,
        sources: Sequence[FeaturesOf],
        vocabulary: Vocabulary,
        counts: Sequence[int],
        types: int,
        tokens: int,
    ) -> "Lexicon":
        """Keep the features that at least `types` distinct words have, in `tokens` tokens."""
        lists = (
            [[] if word in MARKS else _features(sources, word) for word in vocabulary]
            if sources
            else []
        )
        by_type, by_token = Counter[str](), Counter[str]()
        for features, count in zip(lists, counts, strict=False):
            by_type.update(features)
            by_token.update(dict.fromkeys(features, count))
        names = tuple(
            name for name, n in by_token.most_common() if n >= tokens and by_type[name] >= types
        )
        ids = {name: number for number, name in enumerate(names)}
        rows = [sorted(ids[name] for name in features if name in ids) for features in lists]
        table = _padded(
            rows or [[]] * len(vocabulary), min(max(map(len, rows), default=0), MOST_FEATURES)
        )
        return cls(names, table, Affixes.among(sources))

    @cached_property
    def _ids(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.names)}

    @cached_property
    def is_stem(self) -> np.ndarray:
        """Whether each feature is a stem, with a last False for -1."""
        return np.array([*(name.startswith(STEM) for name in self.names), False])

    def look_up(
        self, words: Int[np.ndarray, "..."], novel: Sequence[str]
    ) -> Int[np.ndarray, "... slots"]:
        """Ids past the vocabulary index `novel`, and -1 has no features."""
        names = (self.affixes(word) if self.affixes else [] for word in novel)
        rows = [
            sorted(self._ids[name] for name in features if name in self._ids) for features in names
        ]
        return np.vstack([self.table, _padded([*rows, []], self.table.shape[1])])[words]

    def widened(self, words: Sequence[str]) -> "Lexicon":
        return Lexicon(
            self.names, self.look_up(np.arange(len(self.table) + len(words)), words), self.affixes
        )

    def header(self) -> dict[str, Any]:
        return {"names": self.names, "affixes": self.affixes and vars(self.affixes)}


def _features(sources: Sequence[FeaturesOf], word: str) -> list[str]:
    names: list[str] = []
    for source in sources:
        if not isinstance(features := source(word), Iterable) or isinstance(features, str):
            raise SettingError(
                f"The features of {word!r} are {features!r:.40}. Return a list of names."
            )
        names += map(str, features)
    return list(dict.fromkeys(names))


def _padded(rows: Sequence[list[int]], width: int) -> Int[np.ndarray, "rows width"]:
    return np.array([(row + [NOTHING] * width)[:width] for row in rows], np.int32).reshape(
        len(rows), width
    )
