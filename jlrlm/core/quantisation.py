"""Tables of floats as 8-bit codes, with a scale for each block.

A block is a row of a matrix, or 64 entries of a vector. Its scale is a power of two, so a rounded
table is exact in float32, and its codes can be found again from its values alone. That keeps the
two steps apart: training calls `rounded`, which loses precision, and saving calls `encode`, which
never does.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.checks import Arrays, ints, require, shaped

BITS = 8
VECTOR_BLOCK = 64
SMALLEST_TABLE = 1 << 16  # Entries. Rounding a smaller table would save under 200 kB.
ENTRIES_AT_ONCE = 1 << 18
EXPONENTS = -120, 120  # Between these, a code times its scale is a normal float32.
EXACT = -128  # In place of an exponent, for a block that is stored as float32.

Blocks = Float[np.ndarray, "blocks width"]


def rounded(table: np.ndarray, bits: int = BITS) -> np.ndarray:
    """Each entry as a signed integer of `bits` bits, times its block's scale."""
    if not _is_large(table):
        return table
    blocks = _blocks(table)
    result = np.empty_like(blocks)
    for part in _parts(blocks):
        result[part] = _values(*_codes(blocks[part], bits))
    return _unblocked(result, table.shape)


def encode(table: np.ndarray) -> dict[str, np.ndarray] | None:
    """Arrays from which `decode` gives the very same table, or None if it was not rounded.

    Blocks that have changed since it was rounded, or were added, are kept as they are.
    """
    if not _is_large(table):
        return None
    blocks = _blocks(table)
    codes, exponents = np.empty(blocks.shape, np.int8), np.empty(len(blocks), np.int8)
    for part in _parts(blocks):
        rounded, scales = _codes(blocks[part], BITS)
        is_rounded = (_values(rounded, scales) == blocks[part]).all(axis=1)
        if part.start == 0 and is_rounded.mean() < 0.5:
            return None
        codes[part] = rounded * is_rounded[:, None]
        exponents[part] = np.where(is_rounded, scales, EXACT)
    exact = blocks[exponents == EXACT]
    return {"codes": _unblocked(codes, table.shape), "exponents": exponents, "exact": exact}


def decode(arrays: Arrays) -> np.ndarray:
    shape = arrays["codes"].shape
    require(arrays["codes"].dtype == np.int8, "the codes of a table are not single bytes")
    codes = _blocks(arrays["codes"])
    exponents = ints(arrays, "exponents", len(codes), least=EXACT, below=EXPONENTS[1] + 1)
    blocks, is_exact = _values(codes, exponents.clip(*EXPONENTS)), exponents == EXACT
    blocks[is_exact] = shaped(arrays, "exact", int(is_exact.sum()), codes.shape[1])
    return _unblocked(blocks, shape)


def _is_large(table: np.ndarray) -> bool:
    return table.dtype == np.float32 and table.size >= SMALLEST_TABLE


def _codes(
    blocks: Blocks, bits: int
) -> tuple[Int[np.ndarray, "blocks width"], Int[np.ndarray, " blocks"]]:
    """The nearest codes, and the exponent of each block's scale."""
    most = 2 ** (bits - 1) - 1
    with np.errstate(invalid="ignore"):  # An entry that is not finite gets an arbitrary code.
        exponents = (np.frexp(np.abs(blocks).max(axis=1))[1] - (bits - 1)).clip(*EXPONENTS)
        codes = np.rint(blocks * _scales(-exponents)).clip(-most, most).astype(np.int8)
    return codes, exponents


def _values(codes: Int[np.ndarray, "blocks width"], exponents: np.ndarray) -> Blocks:
    return codes * _scales(exponents)


def _scales(exponents: Int[np.ndarray, " blocks"]) -> Float[np.ndarray, "blocks 1"]:
    return np.ldexp(np.float32(1), exponents.astype(np.int32))[:, None]


def _blocks(table: np.ndarray) -> np.ndarray:
    if table.ndim > 1:
        return table.reshape(-1, table.shape[-1])
    return np.pad(table, (0, -len(table) % VECTOR_BLOCK)).reshape(-1, VECTOR_BLOCK)


def _unblocked(blocks: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return blocks.reshape(-1)[: np.prod(shape)].reshape(shape)


def _parts(blocks: Blocks) -> Iterator[slice]:
    """A few blocks at a time, so that temporary arrays stay small."""
    step = 1 + ENTRIES_AT_ONCE // blocks.shape[1]
    return (slice(start, start + step) for start in range(0, len(blocks), step))
