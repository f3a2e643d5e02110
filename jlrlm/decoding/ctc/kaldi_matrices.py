"""Kaldi's archives of matrices, which PyLaia writes too.

Each entry is a name, a space and a matrix. A binary matrix is `\\0B`, its type, its two sizes and
its numbers. One in text is its rows between square brackets.
"""

import mmap
import re
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from jlrlm.errors import InputError

_ENTRY = re.compile(rb"\s*(\S+) +(?:\0B(\w+) |\[)")
_SIZES = struct.Struct("<xixi")  # Each follows a byte that gives its width.
_TYPES: dict[bytes, np.dtype] = {b"FM": np.dtype("<f4"), b"DM": np.dtype("<f8")}


def is_archive(head: bytes) -> bool:
    return bool(_ENTRY.match(head))


class MatrixArchive(Mapping[str, np.ndarray]):
    """The matrices by name. They are found at once, and read one at a time."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as stream:
            self._bytes = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        self._entries: dict[str, tuple[bytes | None, int, int]] = {}  # A type, a start and an end.
        end = 0
        while entry := _ENTRY.match(self._bytes, end):
            name, kind, start = entry[1].decode(), entry[2], entry.end()
            if name in self._entries:
                raise InputError(f"{path} has two matrices named {name!r}. Rename one.")
            if kind is None:
                end = self._bytes.find(b"]", start) + 1
            elif kind in _TYPES and start + _SIZES.size <= len(self._bytes):
                rows, columns = _SIZES.unpack_from(self._bytes, start)
                end = start + _SIZES.size + rows * columns * _TYPES[kind].itemsize
            elif kind not in _TYPES:
                raise InputError(
                    f"{path}: {name!r} is compressed, or is no matrix. Write it anew with Kaldi's "
                    f"copy-matrix."
                )
            if not start < end <= len(self._bytes):
                raise ValueError(f"in {name!r}")
            self._entries[name] = kind, start, end
        if re.compile(rb"\S").search(self._bytes, end):
            raise ValueError(f"at byte {end:,}")

    def __getitem__(self, name: str) -> np.ndarray:
        kind, start, end = self._entries[name]
        if kind is None:
            rows = (line.split() for line in self._bytes[start : end - 1].splitlines())
            return np.array([list(map(float, row)) for row in rows if row])
        numbers = np.frombuffer(self._bytes[start + _SIZES.size : end], _TYPES[kind])
        return numbers.reshape(_SIZES.unpack_from(self._bytes, start))

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)
