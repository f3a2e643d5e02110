"""Splitting text at spaces and numbering its words, without a Python object for each token."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

WIDTH = 24  # Bytes of a field that are handled as three integers; longer fields are rare.
_SLOT_BITS = 22
_MASKS = np.array([(1 << 8 * size) - 1 for size in range(9)], np.uint64)
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)


class Fields(NamedTuple):
    """Stretches of UTF-8 text, which holds no NUL."""

    data: bytes
    starts: Int[np.ndarray, " fields"]
    sizes: Int[np.ndarray, " fields"]

    @classmethod
    def split(cls, text: str) -> "Fields":
        """At ASCII space, tab and LF, and nowhere else."""
        data = f" {text}{' ' * WIDTH}".encode()
        codes = np.frombuffer(data, np.uint8)
        gaps = np.flatnonzero((codes == 32) | (codes - np.uint8(9) < 2))
        sizes = np.diff(gaps) - 1
        filled = np.flatnonzero(sizes)
        return cls(data, gaps[filled] + 1, sizes[filled])

    def take(self, at: Int[np.ndarray, " chosen"]) -> "Fields":
        return Fields(self.data, self.starts[at], self.sizes[at])

    def strings(self) -> list[str]:
        spans = zip(self.starts.tolist(), (self.starts + self.sizes).tolist(), strict=True)
        return [self.data[start:stop].decode() for start, stop in spans]

    def lines(self) -> Int[np.ndarray, " fields"]:
        """How many line ends come before each field."""
        ends = np.flatnonzero(np.frombuffer(self.data, np.uint8) == 10)
        return np.cumsum(
            np.bincount(np.searchsorted(self.starts, ends), minlength=len(self.starts) + 1)
        )[:-1]

    def packed(self) -> list[np.ndarray]:
        """The first `WIDTH` bytes of each field, padded with zeros, as integers."""
        windows: np.ndarray = np.ndarray(len(self.data) - 7, "<u8", self.data, strides=(1,))
        return [
            windows[self.starts + at] & _MASKS.take(self.sizes - at, mode="clip")
            for at in range(0, WIDTH, 8)
        ]

    def numbers(self) -> np.ndarray:
        """Each field as a float, or NaN if it is none."""
        try:
            if self.sizes.max(initial=0) <= WIDTH:
                return np.column_stack(self.packed()).view(f"S{WIDTH}").ravel().astype(float)
        except ValueError:
            pass
        return np.array([_number(field) for field in self.strings()], float)


def _number(field: str) -> float:
    try:
        return float(field)
    except ValueError:
        return np.nan


class Numbering:
    """Applies a function from words to ids to many fields, through a cache that NumPy can probe.

    A slot holds an id, and a hit is confirmed against that id's bytes, so the result is exact.
    """

    def __init__(self, id_of: Callable[[str], int]) -> None:
        self._id_of = id_of
        self._slots = np.zeros(1 << _SLOT_BITS, np.int32)
        self._spellings = np.zeros((1024, WIDTH // 8), np.uint64)

    def __call__(self, fields: Fields) -> Int[np.ndarray, " fields"]:
        packed = fields.packed()
        mixed = sum(
            (part * mixer for part, mixer in zip(packed, _MIXERS, strict=True)), np.uint64(0)
        )
        slots = (((mixed ^ (mixed >> 29)) * _MIXERS[0]) >> (64 - _SLOT_BITS)).astype(np.intp)
        ids = self._slots[slots]
        is_miss = fields.sizes >= WIDTH
        for part, known in zip(packed, self._spellings.take(ids, axis=0).T, strict=True):
            is_miss |= part != known
        missed = np.flatnonzero(is_miss)
        ids[missed] = list(map(self._id_of, fields.take(missed).strings()))

        new = missed[(fields.sizes[missed] < WIDTH) & (ids[missed] >= 0)]
        if (needed := ids.max(initial=0) + 1) > len(self._spellings):
            self._spellings = np.pad(self._spellings, ((0, needed), (0, 0)))
        self._spellings[ids[new]] = np.column_stack([part[new] for part in packed])
        self._slots[slots[new]] = ids[new]
        return ids
