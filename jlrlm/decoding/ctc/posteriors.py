"""A recogniser's outputs for many utterances, and what was said in them, from files or Python."""

import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from jlrlm.decoding.ctc import layout
from jlrlm.decoding.ctc.kaldi_matrices import MatrixArchive, is_archive
from jlrlm.decoding.references import read_references
from jlrlm.errors import InputError, check_whole
from jlrlm.text.files import STANDARD_STREAM, PathLike, reading

SUFFIXES = (".npy", ".npz", ".ark")
UTTERANCES_A_SHARE, BYTES_A_SHARE = 256, 1 << 26
IN_MEMORY = "The posteriors"
_PICKLE = (
    "holds a pickle, which could run code and is never opened. Save plain arrays instead, as "
    "with numpy.savez(path, **{name: array}); for a tensor, tensor.numpy()."
)


class PosteriorFiles:
    """The utterances in files and folders. They are listed at once, and read one at a time.

    A `.npy` file is one utterance, named as the file is, and a `.npz` file has one for each key.
    A padded batch, [utterances, frames, labels], is numbered: `name-0`, `name-1`. A `.npz` file may
    hold one batch, and its lengths too. Kaldi's archives name their matrices.

    Attributes:
        places: For each utterance's name, its file.
    """

    def __init__(self, paths: PathLike | Sequence[PathLike]) -> None:
        paths = [paths] if isinstance(paths, str | os.PathLike) else paths
        self._files = [file for path in paths for file in _files(Path(path))]
        self.places: dict[str, str] = {}
        for file in self._files:
            with _opened(file) as arrays:
                names = list(arrays)
            if not names:
                raise InputError(f"{file} holds no arrays. Give one for each utterance.")
            for name in names:
                if name in self.places:
                    raise InputError(
                        f"{file}: utterance {name!r} is also in {self.places[name]}. Give each a "
                        f"name of its own."
                    )
                self.places[name] = str(file)

    def __iter__(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each utterance's place, for messages, and its array."""
        for file in self._files:
            with _opened(file) as arrays:
                yield from ((f"{file}, utterance {name!r}", arrays[name]) for name in arrays)


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = [f for f in sorted(path.iterdir()) if f.suffix.lower() in SUFFIXES and f.name[0] != "."]
    if not found:
        raise InputError(f"{path} holds no .npy, .npz or .ark files. Name a folder that does.")
    return found


@contextmanager
def _opened(file: Path) -> Iterator[Mapping[str, np.ndarray]]:
    if str(file) == STANDARD_STREAM or (os.path.exists(file) and not file.is_file()):  # noqa: PTH110
        raise InputError(f"{file} is no ordinary file. Save the posteriors in one, and name that.")
    with reading(file) as (head, _):
        pass
    if head.startswith(b"\x80") or b"data.pkl" in head[:200]:
        raise InputError(f"{file} {_PICKLE}")
    with file.open("rb") as stream:
        magic = stream.read(len(np.lib.format.MAGIC_PREFIX))
    is_numpy = magic.startswith((np.lib.format.MAGIC_PREFIX, b"PK"))
    if not (is_numpy or is_archive(head)):
        raise InputError(
            f"{file} is not a .npy or .npz file, nor a Kaldi archive. Give the recogniser's "
            f"output, saved by NumPy."
        )
    try:
        if not is_numpy:
            yield MatrixArchive(file)
        elif magic.startswith(b"PK"):
            with file.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                yield _unbatched(archive, file)
        else:
            yield _unbatched({file.stem: np.load(file, mmap_mode="r")}, file)
    except InputError:
        raise
    except (ValueError, OSError, EOFError, TokenError, zipfile.BadZipFile, zlib.error) as error:
        if "object" in str(error).lower():
            raise InputError(f"{file} {_PICKLE}") from None
        raise InputError(
            f"{file} is damaged or cut short ({error!s:.80}). Copy it again."
        ) from None


def _unbatched(arrays: Mapping[str, np.ndarray], file: Path) -> Mapping[str, np.ndarray]:
    """The utterances of a file that holds one padded batch, perhaps with its lengths."""
    if not 0 < len(arrays) <= 2:
        return arrays
    loaded = dict(arrays)
    batch, *others = sorted(loaded.values(), key=lambda array: -array.ndim)
    if batch.ndim != 3 or (others[0].ndim != 1 if others else 1 in batch.shape[:2]):
        return loaded
    names = [f"{file.stem}-{number}" for number in range(len(batch))]
    return dict(zip(names, _unpadded(batch, others[0] if others else None, str(file)), strict=True))


def _unpadded(arrays: Any, lengths: Iterable[Any] | None, place: str) -> list[Any]:
    """Each array of a batch or a list, cut to its length if there are `lengths`."""
    if lengths is None:
        if getattr(arrays, "ndim", None) == 3:
            layout.check_batch(layout.as_array(arrays), place)
        return list(arrays)
    arrays, lengths = list(arrays), lengths if isinstance(lengths, Sized) else list(lengths)
    if len(lengths) != len(arrays):
        raise InputError(
            f"{place}: there are {len(arrays):,} utterances and {len(lengths):,} lengths. Give one "
            f"for each, and a batch as [utterances, frames, labels]."
        )
    counts = layout.frame_counts(lengths, map(len, arrays))
    for number, (array, count) in enumerate(zip(arrays, counts, strict=True)):
        check_whole(f"{place}: the length of utterance {number}", count, 0, len(array))
    return [array[:count] for array, count in zip(arrays, counts, strict=True)]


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

    @classmethod
    def of(cls, given: Posteriors, lengths: Iterable[Any] | None = None) -> "Utterances":
        """Utterances with no names are numbered from 0."""
        if getattr(given, "ndim", None) == 2:
            raise InputError("That is one utterance, [frames, labels]. Put it in a list.")
        items: Any = [given] if isinstance(given, str | os.PathLike) else given
        items = items if isinstance(items, Mapping) or hasattr(items, "ndim") else list(items)
        if isinstance(items, list) and items and isinstance(items[0], str | os.PathLike):
            files = PosteriorFiles(items)
            if lengths is None:
                return cls(files.places, files)
            items = {name: array for name, (_, array) in zip(files.places, files, strict=True)}
        if not isinstance(items, Mapping):
            items = dict(enumerate(_unpadded(items, lengths, IN_MEMORY)))
        elif lengths is not None:
            items = dict(zip(items, _unpadded(items.values(), lengths, IN_MEMORY), strict=True))
        arrays = ((f"Utterance {name!r}", items[name]) for name in items)
        return cls(dict.fromkeys(map(str, items), IN_MEMORY), arrays)

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        return iter(self.arrays)

    def shares(self, jobs: int) -> Iterator[list[tuple[str, Any]]]:
        """The utterances in lists, long enough to search together, and as many for each job."""
        rounds = -(-len(self.places) // (jobs * UTTERANCES_A_SHARE))
        most = -(-len(self.places) // max(jobs * rounds, 1))
        share, size = [], 0
        for place, given in self:
            share.append((place, array := layout.as_array(given)))
            size += array.nbytes
            if len(share) >= most or size >= BYTES_A_SHARE:
                yield share
                share, size = [], 0
        if share:
            yield share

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
