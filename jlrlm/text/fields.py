"""Splitting text at spaces and numbering its words, without a Python object for each token."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, UInt

WIDTH = 24  # Bytes of a field that are handled as three integers; longer fields are rare.
_SLOT_BITS = 22
_MASKS = (255 * np.tri(WIDTH + 1, WIDTH, -1, np.uint8)).view("<u8")  # Row n keeps n bytes.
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
        return Fields(self.data, self.starts.take(at), self.sizes.take(at))

    def strings(self) -> list[str]:
        spans = zip(self.starts.tolist(), (self.starts + self.sizes).tolist(), strict=True)
        return [self.data[start:stop].decode() for start, stop in spans]

    def line_starts(self) -> Int[np.ndarray, " lines+1"]:
        """Line `i` holds the fields from item `i` of these up to item `i + 1`."""
        ends = np.flatnonzero(np.frombuffer(self.data, np.uint8) == 10)
        return np.concatenate([[0], np.searchsorted(self.starts, ends), [len(self.starts)]])

    def packed(self) -> UInt[np.ndarray, "fields 3"]:
        """The first `WIDTH` bytes of each field, padded with zeros, as integers."""
        size = len(self.data) - WIDTH + 1
        windows: np.ndarray = np.ndarray(size, f"V{WIDTH}", self.data, strides=(1,))
        packed = windows[self.starts].view("<u8").reshape(-1, WIDTH // 8)
        packed &= _MASKS.take(self.sizes, axis=0, mode="clip")
        return packed

    def numbers(self) -> np.ndarray:
        """Each field as a float, or NaN if it is none."""
        try:
            if self.sizes.max(initial=0) <= WIDTH:
                return self.packed().view(f"S{WIDTH}").ravel().astype(float)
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
        mixed = packed @ _MIXERS
        slots = (((mixed ^ (mixed >> 29)) * _MIXERS[0]) >> (64 - _SLOT_BITS)).view(np.int64)
        ids = self._slots.take(slots)
        differs = packed != self._spellings.take(ids, axis=0)
        missed = np.flatnonzero(reduce(np.logical_or, differs.T, fields.sizes >= WIDTH))
        ids[missed] = list(map(self._id_of, fields.take(missed).strings()))

        new = missed[(fields.sizes[missed] < WIDTH) & (ids[missed] >= 0)]
        if (needed := ids.max(initial=0) + 1) > len(self._spellings):
            self._spellings = np.pad(self._spellings, ((0, needed), (0, 0)))
        self._spellings[ids[new]] = packed[new]
        self._slots[slots[new]] = ids[new]
        return ids
