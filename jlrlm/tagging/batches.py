"""Sentences as arrays of a few fixed shapes. Free of JAX.

A sentence goes to the bucket of the shortest lanes that hold it. There it lies end to end with
others, parted from them by boundary labels, so a lane is one chain and hardly any of it is padding.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.runtime.memory import check_room
from jlrlm.tagging.design import Design

SHORTEST_LANE = 256
SHORTEST_OWN_LANE = 16  # Of a sentence that has a lane to itself.
GROWTH = 4  # From one bucket's lanes to the next's.
SCORES_AT_ONCE = 1 << 18
CHAIN_COPIES = 6  # Of a lane's potentials, while its gradient is taken.

Places = Int[np.ndarray, "batches lanes length"]  # The token at each place, or -1 at a boundary.


class ActiveFeatures(NamedTuple):
    """The non-zero features at each place. A spare slot has the value zero."""

    columns: Int[Any, "*batches slots lanes length"]
    values: Float[Any, "*batches slots lanes length"]


class Lanes(NamedTuple):
    """Rows of equal length, each holding sentences end to end. Label 0 is the boundary."""

    labels: Int[Any, "*batches lanes length"]
    emitting: ActiveFeatures | None  # The features of the matrix.
    interacting: ActiveFeatures | None  # Those of the tensor.


def _lane_length(needed: int) -> int:
    length = SHORTEST_LANE
    while length < needed:
        length *= GROWTH
    return length


def buckets(lengths: Int[np.ndarray, " sentences"], order: int, scores: int) -> Iterator[Places]:
    """Lay out sentences, with `order` boundaries after each, for so many `scores` at each place."""
    starts = np.cumsum(lengths) - lengths
    sizes = np.array([_lane_length(length + order) for length in lengths.tolist()])
    check_room(
        4 * CHAIN_COPIES * int(sizes.max()) * scores,
        f"A sentence of {lengths.max():,} tokens, with {scores:,} scores at each,",
        "Split it, train with the setting 'order' at 1" if order > 1 else "Split it",
    )
    for size in np.unique(sizes).tolist():
        lanes = [np.full(size, -1)]
        used = 0
        for start, length in zip(starts[sizes == size], lengths[sizes == size], strict=True):
            if used + length + order > size:
                lanes.append(np.full(size, -1))
                used = 0
            lanes[-1][used : used + length] = np.arange(start, start + length)
            used += length + order
        # A power of two of lanes leaves few shapes to compile, whatever the text.
        most = max(SCORES_AT_ONCE // (size * scores), 1)
        width = 1 << (min(most, len(lanes)).bit_length() - 1)
        lanes += [np.full(size, -1)] * (-len(lanes) % width)
        yield np.reshape(lanes, (-1, width, size))


def lane_each(lengths: Int[np.ndarray, " sentences"], order: int, lanes: int) -> Places:
    """One batch with a lane for each sentence. Lengths are powers of two, so shapes are few."""
    longest = max(int(lengths.max()) + order, SHORTEST_OWN_LANE)
    lengths = np.pad(lengths, (0, lanes - len(lengths)))[:, None]
    offsets = np.arange(1 << (longest - 1).bit_length())
    return np.where(offsets < lengths, np.cumsum(lengths, axis=0) - lengths + offsets, -1)[None]


def stack(
    places: Places,
    labels: Int[np.ndarray, " tokens"],
    emitting: Design | None,
    interacting: Design | None,
    multiple: int = 1,
) -> Lanes:
    """One bucket's batches, along a leading axis, with slots rounded up to a `multiple`."""
    return Lanes(
        np.append(labels, 0).astype(np.int32)[places],
        None if emitting is None else _active(emitting, places, multiple),
        None if interacting is None else _with_constant(_active(interacting, places, multiple)),
    )


def _active(design: Design, places: Places, multiple: int) -> ActiveFeatures:
    starts = design.indptr[places]
    sizes = np.append(np.diff(design.indptr), 0)[places]
    slots = int(sizes.max())
    shape = (len(places), slots + -slots % multiple, *places.shape[1:])
    check_room(8 * math.prod(shape), f"Having {slots:,} features on one token", "Give it fewer")
    active = ActiveFeatures(np.zeros(shape, np.int32), np.zeros(shape, design.dtype))
    for slot in range(slots):
        is_used = sizes > slot
        entries = starts[is_used] + slot
        active.columns[:, slot][is_used] = design.indices[entries]
        active.values[:, slot][is_used] = design.data[entries]
    return active


def _with_constant(active: ActiveFeatures) -> ActiveFeatures:
    """Put first a feature that is one at every place, boundaries too."""
    before = [(0, 0), (1, 0), (0, 0), (0, 0)]
    return ActiveFeatures(
        np.pad(active.columns + 1, before), np.pad(active.values, before, constant_values=1)
    )
