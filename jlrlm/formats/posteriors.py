"""A recogniser's outputs in NumPy's files: one array of [frames, labels] for each utterance."""

import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError

import numpy as np

from jlrlm.errors import InputError
from jlrlm.formats.files import STANDARD_STREAM, PathLike, reading

SUFFIXES = (".npy", ".npz")
_PICKLE = (
    "holds a pickle, which could run code and is never opened. Save plain arrays instead, as "
    "with numpy.savez(path, **{name: array}); for a tensor, tensor.numpy()."
)


class PosteriorFiles:
    """The utterances in files and folders. They are listed at once, and read one at a time.

    A `.npy` file is one utterance, named as the file is, and a `.npz` file has one for each key.
    A padded batch, [utterances, frames, labels], in a `.npy` file is numbered: `name-0`, `name-1`.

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
        raise InputError(f"{path} holds no .npy or .npz files. Name a folder that does.")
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
    if not magic.startswith((np.lib.format.MAGIC_PREFIX, b"PK")):
        raise InputError(
            f"{file} is not a .npy or .npz file. Give the recogniser's output, saved by NumPy."
        )
    try:
        if magic.startswith(b"PK"):
            with file.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                yield archive
        elif (array := np.load(file, mmap_mode="r")).ndim == 3 and 1 not in array.shape[:2]:
            yield {f"{file.stem}-{number}": own for number, own in enumerate(array)}
        else:
            yield {file.stem: array}
    except (ValueError, OSError, EOFError, TokenError, zipfile.BadZipFile, zlib.error) as error:
        if "object" in str(error).lower():
            raise InputError(f"{file} {_PICKLE}") from None
        raise InputError(
            f"{file} is damaged or cut short ({error!s:.80}). Copy it again."
        ) from None
