"""A recogniser's outputs for many utterances, and what was said in them, from files or Python."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jlrlm.errors import InputError, check_whole
from jlrlm.formats.files import PathLike
from jlrlm.formats.posteriors import PosteriorFiles
from jlrlm.formats.references import read_references

Posteriors = PathLike | Iterable[Any] | Mapping[str, Any]
References = PathLike | Iterable[str] | Mapping[str, str]


@dataclass(frozen=True)
class Utterances:
    """Attributes:
    places: For each utterance's name, where it came from.
    arrays: Each utterance's place and its posteriors.
    """

    places: Mapping[str, str]
    arrays: Iterable[tuple[str, Any]]
    lengths: Sequence[int] | None

    @classmethod
    def of(cls, given: Posteriors, lengths: Iterable[Any] | None = None) -> "Utterances":
        """Utterances with no names are numbered from 0."""
        if getattr(given, "ndim", None) == 2:
            raise InputError("That is one utterance, [frames, labels]. Put it in a list.")
        items: Any = [given] if isinstance(given, str | os.PathLike) else given
        items = items if isinstance(items, Mapping) else list(items)
        counts = None if lengths is None else list(map(int, lengths))
        if isinstance(items, list) and items and isinstance(items[0], str | os.PathLike):
            files = PosteriorFiles(items)
            utterances = cls(files.places, files, counts)
        else:
            named = items if isinstance(items, Mapping) else dict(enumerate(items))
            arrays = ((f"Utterance {name!r}", named[name]) for name in named)
            utterances = cls(dict.fromkeys(map(str, named), "The posteriors"), arrays, counts)
        if counts is not None and len(counts) != len(utterances.places):
            raise InputError(
                f"There are {len(utterances.places):,} utterances and {len(counts):,} lengths. "
                f"Give one for each."
            )
        return utterances

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        for number, (place, array) in enumerate(self.arrays):
            if self.lengths is not None:
                check_whole(f"{place}: the length", self.lengths[number], 0, len(array))
            yield place, array if self.lengths is None else array[: self.lengths[number]]

    def references(self, given: References, encoding: str | None) -> list[str]:
        """What was said in each utterance, in their order."""
        if isinstance(given, str | os.PathLike):
            return read_references(given, self.places, encoding, self.places)
        if isinstance(given, Mapping):
            named = {str(name): text for name, text in given.items()}
            if missing := [name for name in self.places if name not in named]:
                raise InputError(f"Utterance {missing[0]!r} has no reference. Give one for each.")
            given = [named[name] for name in self.places]
        texts = list(given)
        if (
            len(texts) != len(self.places)
            or not texts
            or not all(isinstance(t, str) for t in texts)
        ):
            raise InputError(
                f"There are {len(self.places):,} utterances and {len(texts):,} references. Give a "
                f"string for each utterance."
            )
        return texts
