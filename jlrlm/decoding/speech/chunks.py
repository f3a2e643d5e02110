"""Cutting a long recording into chunks, and joining a CTC recogniser's outputs for them."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float

from jlrlm.decoding.speech.audio_files import Samples

LogProbs = Float[np.ndarray, "_frames labels"]


def chunks(
    blocks: Iterable[Samples], size: int, step: Callable[[Samples], int]
) -> Iterator[Samples]:
    """Runs of `size` samples, and a shorter last one. `step` of each is where the next begins.

    >>> [chunk.tolist() for chunk in chunks([np.arange(6.0)], 4, lambda _: 3)]
    [[0.0, 1.0, 2.0, 3.0], [3.0, 4.0, 5.0]]
    """
    pending: Samples = np.zeros(0, np.float32)
    for block in blocks:
        pending = np.concatenate([pending, block])
        while len(pending) >= size:
            yield pending[:size]
            pending = pending[step(pending[:size]) :]
    yield pending


def joined(outputs: Iterable[LogProbs], step: int, blank: int) -> LogProbs:
    """One recording's frames, from those of overlapping chunks that begin `step` frames apart.

    Two chunks may put the same letter a frame or two apart, so a cut at a fixed place could lose
    it or write it twice. They meet instead where both have been blank for longest.
    """
    parts: list[LogProbs] = []
    start = 0
    previous = None
    for output in outputs:
        if previous is not None:
            shared = min(len(previous) - step, len(output))
            cut = _seam(previous[step : step + shared], output[:shared], blank)
            parts.append(previous[start : step + cut])
            start = cut
        previous = output
    assert previous is not None
    return np.concatenate([*parts, previous[start:]])


def _seam(earlier: LogProbs, later: LogProbs, blank: int) -> int:
    """A frame in the middle half of an overlap, where each chunk has heard some context."""
    margin = len(earlier) // 4
    labels = np.stack([earlier, later])[:, margin : len(earlier) - margin].argmax(axis=2)
    for is_safe in ((labels == blank).all(axis=0), labels[0] == labels[1]):
        if safe := runs(is_safe):
            start, stop = max(safe, key=lambda run: run[1] - run[0])
            return margin + (start + stop) // 2
    return len(earlier) // 2


def runs(flags: Bool[np.ndarray, " frames"]) -> list[tuple[int, int]]:
    """Where each run of true values starts and stops.

    >>> runs(np.array([True, False, True, True]))
    [(0, 1), (2, 4)]
    """
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(pairwise(edges))[::2]
