"""Decoding many utterances, or one as its frames arrive, and tuning the weights."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jlrlm.decoding.ctc import self_tuning
from jlrlm.decoding.ctc.confidence import (
    TEMPERED,
    Calibration,
    Features,
    right_words,
    word_features,
)
from jlrlm.decoding.ctc.frames import REACH, Frames, as_matrix
from jlrlm.decoding.ctc.lattice import Arc, Lattice, best_arcs
from jlrlm.decoding.ctc.scoring import Scoring
from jlrlm.decoding.ctc.search import Search
from jlrlm.decoding.ctc.transcripts import HYPOTHESES, Hypothesis, SecondPass, Transcript, Word
from jlrlm.decoding.ctc.weights import CAUTIOUS, USUAL, Choice, Weights, fit_weights
from jlrlm.decoding.word_errors import character_errors, scored_form, word_errors
from jlrlm.errors import InputError, check_whole, notice
from jlrlm.models.task import Progress

# A label is tried if it is within this share of the beam's margin of its frame's best label, and
# among the best few. So a wider beam and a wider margin together turn all pruning off.
LABEL_MARGIN = 7 / 12
FEWEST_LABELS, HYPOTHESES_A_LABEL = 8, 4
HYPOTHESES_AT_ONCE, STEPS_AT_ONCE = 1 << 14, 1 << 17  # These bound a batch's memory.
TUNING_LIST, LONGEST_LIST = 50, 10_000
RARE_BLANK = 0.02  # A share of the steps. Real recognisers give the blank a quarter or more.


@dataclass(frozen=True, eq=False)
class Searcher:
    """What `jlrlm.Decoder` does, for utterances that have been read.

    Attributes:
        width: The most hypotheses that an utterance keeps.
        margin: How many nats a hypothesis may fall behind the best.
        cache: Reorders the best few hypotheses, given the document so far.
    """

    scoring: Scoring
    weights: Weights
    width: int
    margin: float
    cache: SecondPass | None = None
    calibration: Calibration = TEMPERED

    def frames(self, place: str, posteriors: Any, first: int = 0) -> Frames:
        """Check an array of any kind. `place` names it in a refusal."""
        alphabet, most = self.scoring.match.written, self.width // HYPOTHESES_A_LABEL
        try:
            matrix, margin = as_matrix(posteriors, alphabet), LABEL_MARGIN * self.margin
            return Frames.of(matrix, alphabet, margin, max(most, FEWEST_LABELS), first)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    def search(self) -> Search:
        return self.scoring.search(self.weights, self.width, self.margin)

    def tried(self, frames: Frames, heard_before: float = -math.inf) -> Frames:
        """The steps as they are searched. An infinite margin turns all pruning off."""
        if math.isinf(self.margin):
            return frames
        return frames.without_silence(self.scoring.match.written, heard_before)

    def lattices(self, utterances: Iterable[Frames]) -> Iterator[tuple[Frames, Lattice]]:
        """In order, from a search for each batch."""
        for number, batch in enumerate(self._batches(utterances)):
            if not number and self.scoring.match.written.is_blank_guessed:
                _notice_rare_blank(batch)
            search = self.search()
            beam = search.advance(search.start(len(batch)), list(map(self.tried, batch)))
            yield from zip(batch, search.finish(beam), strict=True)

    def transcript(self, frames: Frames, lattice: Lattice, nbest: int) -> Transcript:
        match, listed = self.scoring.match, max(nbest, HYPOTHESES) if self.cache else nbest
        paths, scores = zip(*lattice.arcs(listed), strict=True)
        texts = [match.joiner.join(arc.word for arc in path) for path in paths]
        totals = np.stack(scores) @ [1, *self.scoring.factors(self.weights)]
        order = np.arange(len(texts))
        if self.cache:
            totals += self.weights.weight * self.cache.gains(texts)
            order = np.argsort(-totals, kind="stable")[:nbest]
        ranked = tuple(Hypothesis(texts[n], float(scores[n][0]), float(totals[n])) for n in order)
        best = paths[order[0]]
        confidences = self.calibration.confidences(self._features(frames, lattice, best)).tolist()
        words = tuple(
            Word(arc.word, arc.start, arc.end, confidence)
            for arc, confidence in zip(best, confidences, strict=True)
        )
        greedy = match.joiner.join(frames.greedy_words(match.written))
        return Transcript(ranked[0].text, words, ranked, greedy)

    def along(
        self, found: Iterable[tuple[Frames, Lattice]], recordings: Sequence[str], nbest: int
    ) -> Iterator[Transcript]:
        """Transcripts under a cache that holds the earlier ones of the same recording."""
        assert self.cache
        caches = dict.fromkeys(recordings, self.cache)
        for (frames, lattice), name in zip(found, recordings, strict=True):
            yield (own := replace(self, cache=caches[name]).transcript(frames, lattice, nbest))
            caches[name] = caches[name].after(own.text)

    def scored_form(self, text: str) -> str:
        """A text as errors are counted in it: normalised, and in the model's letter case."""
        match = self.scoring.match
        return match.recase(scored_form(text, self.scoring.tokenizer, match.characters))

    def self_tuned(self, utterances: Iterable[Frames]) -> Weights:
        """Weights from a sample of the utterances, or cautious ones if there is too little."""
        passages = self_tuning.sample(utterances, self.scoring.match.written)
        alone = replace(self, scoring=replace(self.scoring, hot_words={}), weights=Weights())
        lists = [
            [
                alone.scoring.choice(words, scores, alone.weights)
                for words, scores in lattice.paths(self_tuning.LIST_LENGTH)
            ]
            for _, lattice in alone.lattices(passages)
        ]
        evidence = self_tuning.Evidence.of(passages, lists)
        return evidence.weights() if evidence else CAUTIOUS

    def fitted(
        self, utterances: Sequence[Frames], references: Sequence[str], progress: Progress
    ) -> "Searcher":
        """With the weights that make the fewest errors, and confidences that match those errors.

        The errors are of words or, in a script without gaps, of characters.
        """
        joiner, references = self.scoring.match.joiner, list(map(self.scored_form, references))
        count = word_errors if joiner else character_errors
        judged: list[tuple[Features, np.ndarray]] = []  # The best paths of the latest search.

        def search(weights: Weights) -> Iterator[dict[str, Choice]]:
            judged.clear()
            lattices = replace(self, weights=weights).lattices(utterances)
            progress_bar = progress(lattices, desc="Fitting the weights", total=len(utterances))
            for (frames, lattice), reference in zip(progress_bar, references, strict=True):
                best = best_arcs(lattice.end)
                written = [self.scored_form(arc.word) for arc in best]
                is_right = right_words(written, reference.split() if joiner else list(reference))
                judged.append((self._features(frames, lattice, best), is_right))
                choices = {}
                for words, scores in lattice.paths(TUNING_LIST):
                    text = joiner.join(words)
                    errors = count(self.scored_form(text), reference)
                    choices[text] = self.scoring.choice(words, scores, weights)._replace(
                        errors=errors
                    )
                yield choices

        weights = fit_weights(search, USUAL)
        calibration = TEMPERED.fitted(*map(np.concatenate, zip(*judged, strict=True)))
        return replace(self, weights=weights, calibration=calibration)

    def _features(self, frames: Frames, lattice: Lattice, path: list[Arc]) -> Features:
        is_spelled = [self.scoring.is_spelled(arc.word) for arc in path]
        return word_features(path, lattice.word_posteriors(path), is_spelled, frames)

    def _batches(self, utterances: Iterable[Frames]) -> Iterator[list[Frames]]:
        batch, steps = [], 0
        for frames in utterances:
            batch.append(frames)
            steps += len(frames.times)
            if len(batch) * self.width >= HYPOTHESES_AT_ONCE or steps >= STEPS_AT_ONCE:
                yield batch
                batch, steps = [], 0
        if batch:
            yield batch


class Stream:
    """One utterance, decoded as its frames arrive. The result is that of decoding it whole.

    In a pause, the last few frames wait until it is known whether a letter is heard soon after.
    """

    def __init__(self, searcher: Searcher) -> None:
        self._searcher, self._search = searcher, searcher.search()
        self._beam = self._search.start(1)
        self._chunks: list[Frames] = []
        self._waiting = Frames.concatenate([])  # Its `length` counts all frames so far.
        self._last_heard = -math.inf

    def feed(self, posteriors: Any) -> None:
        """Take the next [frames, labels]."""
        chunk = self._searcher.frames("The chunk", posteriors, self._waiting.length)
        self._chunks.append(chunk)
        frames = Frames.concatenate([self._waiting, chunk])
        tried = self._searcher.tried(frames, self._last_heard)
        self._last_heard = max(chunk.heard(self._search.alphabet), default=self._last_heard)
        settled = max(self._last_heard + REACH, frames.length - 1 - REACH)
        steps = int(frames.times.searchsorted(settled, "right"))
        self._beam = self._search.advance(self._beam, [tried.cut(0, steps)])
        self._waiting = frames.cut(steps, len(frames.times))

    @property
    def text(self) -> str:
        """The best text so far, with any word that is unfinished. It may still change."""
        words = [arc.word for arc in best_arcs(self._beam.prefixes.nodes[0])]
        return self._searcher.scoring.match.joiner.join(
            filter(None, [*words, self._beam.prefixes.partials[0]])
        )

    def finish(self, nbest: int = 1) -> Transcript:
        """The transcript, if the utterance ends here. More may still be fed afterwards."""
        check_whole("The length of the n-best list", nbest, 1, LONGEST_LIST)
        rest = self._searcher.tried(self._waiting, self._last_heard)
        (lattice,) = self._search.finish(self._search.advance(self._beam, [rest]))
        return self._searcher.transcript(Frames.concatenate(self._chunks), lattice, nbest)


def _notice_rare_blank(batch: list[Frames]) -> None:
    greedy = np.concatenate([frames.greedy for frames in batch])
    if len(greedy) >= 100 and np.mean(greedy < 0) < RARE_BLANK:
        notice(
            "The alphabet names no blank, so the last column was taken for it, yet that is hardly "
            "ever the likeliest. If the blank comes before the labels, add --blank first."
        )
