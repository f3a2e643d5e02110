"""Decoding one utterance as its frames arrive."""

import math
from collections.abc import Callable
from typing import Any

from jlrlm.decoding.ctc.frames import REACH, Frames
from jlrlm.decoding.ctc.lattice import Lattice, best_arcs
from jlrlm.decoding.ctc.search import Search
from jlrlm.decoding.ctc.transcripts import Transcript, check_list_length


class Stream:
    """One utterance, decoded as its frames arrive. The result is that of decoding it whole.

    In a pause, the last few frames wait until it is known whether a letter is heard soon after.
    """

    def __init__(
        self, search: Search, joiner: str, transcript: Callable[[Frames, Lattice, int], Transcript]
    ) -> None:
        self._search, self._joiner, self._transcript = search, joiner, transcript
        self._beam = self._search.start(1)
        self._chunks: list[Frames] = []
        self._waiting = Frames.concatenate([])  # Its `length` counts all frames so far.
        self._last_heard = -math.inf

    def feed(self, posteriors: Any) -> None:
        """Take the next [frames, labels]."""
        chunk = self._search.frames("The chunk", posteriors, self._waiting.length)
        self._chunks.append(chunk)
        frames = Frames.concatenate([self._waiting, chunk])
        tried = self._search.tried(frames, self._last_heard)
        self._last_heard = max(chunk.heard(self._search.alphabet), default=self._last_heard)
        settled = max(self._last_heard + REACH, frames.length - 1 - REACH)
        steps = int(frames.times.searchsorted(settled, "right"))
        self._beam = self._search.advance(self._beam, [tried.cut(0, steps)])
        self._waiting = frames.cut(steps, len(frames.times))

    @property
    def text(self) -> str:
        """The best text so far, with any word that is unfinished. It may still change."""
        words = [arc.word for arc in best_arcs(self._beam.prefixes.nodes[0])]
        return self._joiner.join(filter(None, [*words, self._beam.prefixes.partials[0]]))

    def finish(self, nbest: int = 1) -> Transcript:
        """The transcript, if the utterance ends here. More may still be fed afterwards."""
        check_list_length(nbest)
        rest = self._search.tried(self._waiting, self._last_heard)
        (lattice,) = self._search.finish(self._search.advance(self._beam, [rest]))
        return self._transcript(Frames.concatenate(self._chunks), lattice, nbest)
