"""Decoding many utterances, or one as its frames arrive, and tuning the weights."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jlrlm.decoding.ctc.errors import character_errors
from jlrlm.decoding.ctc.frames import Frames, as_matrix
from jlrlm.decoding.ctc.lattice import Lattice, best_arcs
from jlrlm.decoding.ctc.scoring import Scoring
from jlrlm.decoding.ctc.search import Search
from jlrlm.decoding.ctc.second_pass import SecondPass
from jlrlm.decoding.ctc.transcripts import Transcript
from jlrlm.decoding.ctc.weights import Choice, Weights, fit_weights
from jlrlm.decoding.word_errors import scored_form, word_errors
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

    def lattices(self, utterances: Iterable[Frames]) -> Iterator[tuple[Frames, Lattice]]:
        """In order, from a search for each batch."""
        for number, batch in enumerate(self._batches(utterances)):
            if not number and self.scoring.match.written.is_blank_guessed:
                _notice_rare_blank(batch)
            search = self.search()
            yield from zip(
                batch, search.finish(search.advance(search.start(len(batch)), batch)), strict=True
            )

    def transcript(self, frames: Frames, lattice: Lattice, nbest: int) -> Transcript:
        match, weights = self.scoring.match, [*self.weights[:3], 1.0][: len(lattice.scores) - 1]
        greedy = frames.greedy_words(match.written)
        return Transcript.of(lattice, weights, greedy, match.joiner, nbest, self.cache)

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
        return self.scoring.match.recase(scored_form(text, self.scoring.tokenizer))

    def fitted(
        self, utterances: Sequence[Frames], references: Sequence[str], progress: Progress
    ) -> Weights:
        """The weights that make the fewest word errors or, without gaps, character errors."""
        joiner, references = self.scoring.match.joiner, list(map(self.scored_form, references))
        count = word_errors if joiner else character_errors

        def search(weights: Weights) -> list[dict[str, Choice]]:
            lattices = replace(self, weights=weights).lattices(utterances)
            shown = progress(lattices, desc="Fitting the weights", total=len(utterances))
            return [
                {
                    (text := joiner.join(words)): self.scoring.choice(
                        words, scores, weights, count(self.scored_form(text), reference)
                    )
                    for words, scores in lattice.paths(TUNING_LIST)
                }
                for (_, lattice), reference in zip(shown, references, strict=True)
            ]

        return fit_weights(search, self.weights)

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
    """One utterance, decoded as its frames arrive. The result is that of decoding it whole."""

    def __init__(self, searcher: Searcher) -> None:
        self._searcher, self._search = searcher, searcher.search()
        self._beam, self._chunks, self._length = self._search.start(1), list[Frames](), 0

    def feed(self, posteriors: Any) -> None:
        """Take the next [frames, labels]."""
        frames = self._searcher.frames("The chunk", posteriors, self._length)
        self._beam = self._search.advance(self._beam, [frames])
        self._chunks.append(frames)
        self._length += frames.length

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
        (lattice,) = self._search.finish(self._beam)
        return self._searcher.transcript(Frames.concatenate(self._chunks), lattice, nbest)


def _notice_rare_blank(batch: list[Frames]) -> None:
    greedy = np.concatenate([frames.greedy for frames in batch])
    if len(greedy) >= 100 and np.mean(greedy < 0) < RARE_BLANK:
        notice(
            "The alphabet names no blank, so the last column was taken for it, yet that is hardly "
            "ever the likeliest. If the blank comes before the labels, add --blank first."
        )
