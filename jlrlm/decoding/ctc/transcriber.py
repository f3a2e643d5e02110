"""From a search's lattice to a transcript, with a cache as a second pass."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import starmap
from typing import Any

import numpy as np
from jaxtyping import Float

from jlrlm.core.model import Contextual
from jlrlm.decoding.ctc.confidence import Calibration
from jlrlm.decoding.ctc.frames import Frames
from jlrlm.decoding.ctc.lattice import Lattice
from jlrlm.decoding.ctc.scoring import Scoring
from jlrlm.decoding.ctc.transcripts import Hypothesis, Transcript, Word
from jlrlm.decoding.ctc.weights import Weights
from jlrlm.decoding.text_scorer import TextScorer
from jlrlm.errors import notice

HYPOTHESES = 20  # That a cache reorders.


@dataclass(frozen=True, eq=False)
class SecondPass:
    """A cache as a second pass over a search's best few hypotheses.

    The search itself uses the base model. Its hypotheses can then merge, and the utterances of a
    recording can share a batch although each depends on the transcripts of the earlier ones.
    """

    base: TextScorer
    cached: Contextual

    def gains(self, texts: Sequence[str]) -> Float[np.ndarray, " texts"]:
        """What the cache adds to the log probability of each text. None of them sees another."""
        return replace(self.base, model=self.cached).sentences(texts) - self.base.sentences(texts)

    def after(self, text: str) -> "SecondPass":
        return replace(self, cached=self.cached.after([self.base.tokenizer.split(text)]))


@dataclass(frozen=True, eq=False)
class Transcriber:
    scoring: Scoring
    weights: Weights
    calibration: Calibration
    cache: SecondPass | None
    _noticed: set[int] = field(default_factory=set)  # Labels.

    def transcripts(
        self, utterances: Iterable[tuple[str, Any]], nbest: int
    ) -> Iterator[Transcript]:
        """From each utterance's place and posteriors."""
        search = self.scoring.search(self.weights)
        lattices = search.lattices(starmap(search.frames, utterances))
        return (self.transcript(frames, lattice, nbest) for frames, lattice in lattices)

    def transcript(self, frames: Frames, lattice: Lattice, nbest: int) -> Transcript:
        match = self.scoring.match
        listed = max(nbest, HYPOTHESES) if self.cache else nbest
        paths, scores = zip(*lattice.arcs(listed), strict=True)
        texts = [match.join(arc.word for arc in path) for path in paths]
        totals = np.stack(scores) @ [1, *self.scoring.factors(self.weights)]
        order = np.arange(len(texts))
        if self.cache:
            totals += self.weights.weight * self.cache.gains(texts)
            order = np.argsort(-totals, kind="stable")[:nbest]
        ranked = tuple(Hypothesis(texts[n], float(scores[n][0]), float(totals[n])) for n in order)
        best = paths[order[0]]
        features = self.scoring.word_features(frames, lattice, best)
        confidences = self.calibration.confidences(features).tolist()
        words = tuple(
            Word(arc.word, arc.start, arc.end, confidence)
            for arc, confidence in zip(best, confidences, strict=True)
        )
        greedy = match.join(frames.greedy_words(match.written))
        self._notice_unexplained(frames)
        return Transcript(ranked[0].text, words, ranked, greedy)

    def _notice_unexplained(self, frames: Frames) -> None:
        alphabet = self.scoring.match.written
        labels = frames.greedy[(frames.greedy >= 0) & alphabet.is_unexplained[frames.greedy]]
        for label in set(labels.tolist()) - self._noticed:
            self._noticed.add(label)
            notice(
                f"The recogniser wrote {alphabet.names[label]!r}, which stands for no letters and "
                f"is left out. If it should write something, put that in its place in the alphabet."
            )
