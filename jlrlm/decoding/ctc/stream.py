"""Decoding one utterance as its frames arrive."""

import math
from typing import Any

from jlrlm.decoding.ctc.frames import REACH, Frames
from jlrlm.decoding.ctc.lattice import best_arcs, in_order
from jlrlm.decoding.ctc.transcriber import Transcriber
from jlrlm.decoding.ctc.transcripts import Transcript, check_list_length
from jlrlm.text.alphabet import LOOSE_BYTES

FRAMES_CHECKED = 100  # So many frames show whether the blank's column is the right one.


class Stream:
    """One utterance, decoded as its frames arrive. The result is that of decoding it whole.

    In a pause, the last few frames wait until it is known whether a letter is heard soon after.
    A stream can be copied and pickled.
    """

    def __init__(self, transcriber: Transcriber) -> None:
        self._transcriber = transcriber
        self._search = transcriber.scoring.search(transcriber.weights)
        self._beam = self._search.start(1)
        self._chunks: list[Frames] = []
        self._waiting = Frames.concatenate([])  # Its `length` counts all frames so far.
        self._last_heard = -math.inf

    def feed(self, posteriors: Any) -> None:
        """Take the next [frames, labels]."""
        chunk = self._search.chunk("The chunk", posteriors, self._waiting.length)
        if self._waiting.length < FRAMES_CHECKED <= self._waiting.length + chunk.length:
            self._search.check_blank("The stream", Frames.concatenate([*self._chunks, chunk]))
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
        words.append(LOOSE_BYTES.sub("", self._beam.prefixes.partials[0]))
        return self._transcriber.scoring.match.join(filter(None, words))

    def finish(self, nbest: int = 1) -> Transcript:
        """The transcript, if the utterance ends here. More may still be fed afterwards."""
        check_list_length(nbest)
        frames = Frames.concatenate(self._chunks)
        self._search.check_blank("The stream", frames)
        rest = self._search.tried(self._waiting, self._last_heard)
        (lattice,) = self._search.finish(self._search.advance(self._beam, [rest]))
        return self._transcriber.transcript(frames, lattice, nbest)

    def __getstate__(self) -> tuple[object, dict[str, Any]]:
        """The lattice comes first, oldest node first, so that pickling never recurses deeply."""
        return in_order(self._beam.prefixes.nodes), vars(self) | {"_chunks": self._chunks.copy()}

    def __setstate__(self, state: tuple[object, dict[str, Any]]) -> None:
        vars(self).update(state[1])
