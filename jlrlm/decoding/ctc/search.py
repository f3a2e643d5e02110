"""CTC prefix beam search (Graves and Jaitly, 2014; Hannun et al., 2014).

The hypotheses of many utterances lie in one table and take their steps together. So a step is a
few operations on long arrays, and each model is asked once for all of them.
"""

import gc
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jlrlm.core.ngrams import Rows, expand
from jlrlm.decoding.ctc import layout
from jlrlm.decoding.ctc.frames import LEAST_LOG_PROB, Frames
from jlrlm.decoding.ctc.fusion import (
    MIXER,
    Fusion,
    Keys,
    Labels,
    Partials,
    Strings,
    concatenate,
    hashed,
    hashes,
    take,
)
from jlrlm.decoding.ctc.known_words import KnownWords
from jlrlm.decoding.ctc.lattice import Arc, Fork, Lattice
from jlrlm.errors import InputError
from jlrlm.text.alphabet import Alphabet, finished

LogProbs = Float[np.ndarray, " batch"]

# In a full beam, a label is not tried if it starts this many nats behind the weakest hypothesis's
# best label. On dev sets the models hardly ever made up for more.
SLACK = 2.0
# A label is tried if it is within this share of the beam's margin of its frame's best label, and
# among the best few. So a wider beam and a wider margin together turn all pruning off.
LABEL_MARGIN = 7 / 12
FEWEST_LABELS, HYPOTHESES_A_LABEL = 8, 4
HYPOTHESES_AT_ONCE, STEPS_AT_ONCE = 1 << 14, 1 << 17  # These bound a batch's memory.
# A strict search keeps at least this margin, and takes every label to be within half of it.
STRICT_MARGIN = 30.0
LARGE_BEAM = 256  # Hypotheses, from which it pays to share partial words and to sort packed keys.
_arcs = np.frompyfunc(Arc, 4, 1)


class Prefixes(NamedTuple):
    """Text so far: finished words, and a partial word that may be empty.

    Attributes:
        nodes: The last finished word, in the lattice.
        finished: A hash of the finished words.
        spelled: A hash of the partial word, which is 0 if that is empty.
        starts: The partial word's first frame.
        ends: The frame after its last.
        scores: Its words, the sums of its labels' amounts, and what each fusion gives it.
        states: Each fusion's own.
    """

    nodes: Shaped[np.ndarray, " batch"]
    finished: Keys
    partials: Strings
    spelled: Keys
    starts: Int[np.ndarray, " batch"]
    ends: Int[np.ndarray, " batch"]
    scores: Float[np.ndarray, "batch terms"]
    states: tuple[Any, ...]


class Beam(NamedTuple):
    """Hypotheses, by utterance and then from best to worst.

    Attributes:
        last: The newest label other than the blank, or -1.
        blank: The log probability of the prefix's alignments that end in a blank.
        nonblank: That of those that end in `last`.
    """

    utterances: Int[np.ndarray, " batch"]
    last: Labels
    blank: LogProbs
    nonblank: LogProbs
    prefixes: Prefixes


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A lattice has no cycles. Python's garbage collector would search it for them many times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@dataclass(frozen=True, eq=False)
class Search:
    """Finds the texts with the highest ln p_ctc plus a weighted sum of other terms.

    Attributes:
        amounts: What each label adds to some of the terms, such as its number of letters.
        weights: For the number of words, then for each amount, and then for each fusion.
        width: The most hypotheses that an utterance keeps.
        margin: How many nats a hypothesis may fall behind the best.
        read: From a word as it is written to what the fusions read, if those differ.
        is_strict: Whether the likeliest labels may be ruled out, as by a severe spelling penalty.
            Then any other label may have to take their place.
        known: If given, only these words are written.
    """

    alphabet: Alphabet
    amounts: Float[np.ndarray, "labels amounts"]
    fusions: Sequence[Fusion[Any]]
    weights: Float[np.ndarray, " terms"]
    width: int
    margin: float
    read: Callable[[str], str] | None = None
    is_strict: bool = False
    known: KnownWords | None = None

    def frames(self, place: str, posteriors: Any) -> Frames:
        """Check one utterance, and keep the labels worth trying. `place` names it in a refusal."""
        frames = self.chunk(place, posteriors, 0)
        self.check_blank(place, frames)
        return frames

    def chunk(self, place: str, posteriors: Any, first: int) -> Frames:
        """As `frames`, for a part of an utterance that begins at frame `first`."""
        margin = LABEL_MARGIN * self.margin
        floor = -STRICT_MARGIN / 2 if self.is_strict else LEAST_LOG_PROB
        try:
            matrix = layout.as_matrix(posteriors)
            return Frames.of(matrix, self.alphabet, margin, self._most_labels, first, floor)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    def check_blank(self, place: str, frames: Frames) -> None:
        layout.check_blank(frames.wins(self.alphabet), frames.length, self.alphabet, place)

    def tried(self, frames: Frames, heard_before: float = -math.inf) -> Frames:
        """The steps as they are searched. An infinite margin turns all pruning off."""
        if math.isinf(self.margin):
            return frames
        return frames.without_silence(self.alphabet, heard_before)

    def lattices(self, utterances: Iterable[Frames]) -> Iterator[tuple[Frames, Lattice]]:
        """Each utterance with its lattice, in order. They are searched a batch at a time."""
        for batch in self._batches(utterances):
            beam = self.advance(self.start(len(batch)), list(map(self.tried, batch)))
            yield from zip(batch, self.finish(beam), strict=True)

    def start(self, count: int) -> Beam:
        """An empty hypothesis for each of `count` utterances."""
        zeros = np.zeros(count, np.int64)
        prefixes = Prefixes(
            np.full(count, None),
            zeros,
            np.full(count, "", object),
            zeros,
            zeros,
            zeros,
            np.zeros((count, len(self.weights))),
            tuple(fusion.start(count) for fusion in self.fusions),
        )
        return Beam(np.arange(count), zeros - 1, np.zeros(count), np.full(count, -np.inf), prefixes)

    @_collector_paused()
    def advance(self, beam: Beam, utterances: Sequence[Frames]) -> Beam:
        """The beam after some more frames of each utterance."""
        frames = Frames.concatenate(utterances)
        lengths = np.array([len(own.times) for own in utterances])
        firsts, done = np.cumsum(lengths) - lengths, []
        for start, stop in pairwise([0, *sorted(set(lengths.tolist()))]):
            for step in range(start, stop):
                beam = self._step(beam, frames, firsts[beam.utterances] + step)
            is_done = lengths[beam.utterances] == stop
            done.append(take(beam, is_done.nonzero()[0]))
            beam = take(beam, (~is_done).nonzero()[0])
        beam = concatenate(done)
        return take(beam, np.argsort(beam.utterances, kind="stable"))

    def finish(self, beam: Beam) -> list[Lattice]:
        """End each utterance's last word and its sentence."""
        beam = self._with_known_words(beam, self.known) if self.known else beam
        is_open = beam.prefixes.partials.astype(bool)
        pool, rows = self._with_words_ended(beam.prefixes, np.arange(len(is_open)), is_open)
        prefixes = take(pool, rows)
        gains = [f.end_sentence(own) for f, own in zip(self.fusions, prefixes.states, strict=True)]
        prefixes.scores[:, -len(gains) :] += np.array(gains).T
        beam = beam._replace(prefixes=prefixes)
        beam, rows, totals = self._ranked(beam, hashed(prefixes.finished, beam.utterances))
        is_best = np.diff(beam.utterances[rows], prepend=-1) != 0
        winners = rows[is_best][np.cumsum(is_best) - 1]
        _add_forks(beam, totals, winners[~is_best], rows[~is_best])
        best = rows[is_best]
        return list(map(Lattice, prefixes.nodes[best], _all_scores(beam, best)))

    def _with_known_words(self, beam: Beam, known: KnownWords) -> Beam:
        """The hypotheses whose last word is whole. An utterance without any loses that word."""
        partials = beam.prefixes.partials
        is_whole = np.fromiter(map(known.is_word, partials), bool, len(partials))
        has_whole = np.bincount(beam.utterances, is_whole)[beam.utterances] > 0
        beam = beam._replace(
            prefixes=beam.prefixes._replace(partials=np.where(is_whole, partials, ""))
        )
        return take(beam, np.flatnonzero(is_whole | ~has_whole))

    def _batches(self, utterances: Iterable[Frames]) -> Iterator[list[Frames]]:
        batch, steps = [], 0
        share = FEWEST_LABELS / self._most_labels if self.is_strict else 1
        for frames in utterances:
            batch.append(frames)
            steps += len(frames.times)
            if (
                len(batch) * self.width >= share * HYPOTHESES_AT_ONCE
                or steps >= share * STEPS_AT_ONCE
            ):
                yield batch
                batch, steps = [], 0
        if batch:
            yield batch

    def _step(self, beam: Beam, frames: Frames, steps: Rows) -> Beam:
        """Each hypothesis stays as it is, by a blank or a repeat, and grows by each other label."""
        acoustic, times = np.logaddexp(beam.blank, beam.nonblank), frames.times[steps]
        parents, tries = expand(frames.starts[steps], frames.starts[steps + 1])
        labels, emitted = frames.labels[tries], frames.log_probs[tries]

        is_repeat = labels == beam.last[parents]
        blank, nonblank = acoustic + frames.blanks[steps], np.full(len(steps), -np.inf)
        nonblank[parents[is_repeat]] = beam.nonblank[parents[is_repeat]] + emitted[is_repeat]
        ends = np.where(nonblank > blank, times + 1, beam.prefixes.ends)
        staying = Beam(
            beam.utterances, beam.last, blank, nonblank, beam.prefixes._replace(ends=ends)
        )

        # The same label twice needs a blank between.
        reached = np.where(is_repeat, beam.blank[parents], acoustic[parents]) + emitted
        fused = beam.prefixes.scores @ self.weights
        floors = self._floors(beam.utterances, acoustic + fused) + frames.peaks[steps] - fused
        kept = (reached > floors[parents]).nonzero()[0]
        if self.known:
            rows = zip(beam.prefixes.partials, self._ends_word[beam.last].tolist(), strict=True)
            allowed = np.array([self.known.allowed(*row) for row in rows])
            kept = kept[allowed[parents[kept], labels[kept]]]
        if not len(kept):
            return self._pruned(staying)
        parents, labels = parents[kept], labels[kept]
        prefixes = self._extended(beam, parents, labels, times[parents])
        never = np.full(len(kept), -np.inf)
        growing = Beam(beam.utterances[parents], labels, never, reached[kept], prefixes)
        return self._pruned(concatenate([staying, growing]))

    def _floors(self, utterances: Rows, totals: LogProbs) -> LogProbs:
        """For each hypothesis, the total below which its utterance would keep nothing."""
        firsts, stops = utterances.searchsorted(utterances), utterances.searchsorted(utterances + 1)
        is_full = (stops - firsts >= self.width) & (not self.is_strict)
        weakest = np.where(is_full, totals[stops - 1] - SLACK, -np.inf)
        return np.maximum(totals[firsts] - self.margin, weakest)

    def _extended(self, beam: Beam, parents: Rows, labels: Labels, times: Rows) -> Prefixes:
        """Each parent followed by its label. A gap after a gap, or at the start, ends no word."""
        prefixes = beam.prefixes
        is_in_word = prefixes.spelled[parents] != 0
        ends_word = is_in_word & (self._starts_word[labels] | self._ends_word[beam.last[parents]])
        own = take(*self._with_words_ended(prefixes, parents, ends_word))
        partials = self._with_letters(own, labels)
        spelled = hashes(partials.distinct)[partials.which]
        read = partials._replace(distinct=self._read(partials.distinct))
        fusions = zip(self.fusions, own.states, strict=True)
        states, gains = zip(*(f.add_label(s, labels, read) for f, s in fusions), strict=True)
        if self.read:  # Marks that are not read begin no word.
            begins_word = read.each.astype(bool) & ~self._read(own.partials).astype(bool)
        else:
            begins_word = (spelled != 0) & (own.spelled == 0)
        scores = own.scores + np.column_stack([begins_word, self.amounts[labels], *gains])
        starts = np.where(own.spelled != 0, own.starts, times)
        return Prefixes(
            own.nodes, own.finished, partials.each, spelled, starts, times + 1, scores, states
        )

    def _with_letters(self, prefixes: Prefixes, labels: Labels) -> Partials:
        """Each partial word with its label's letters."""
        rows: Rows | slice = slice(None)
        which = rows
        if len(labels) >= LARGE_BEAM:
            order, firsts, groups = _grouped(hashed(prefixes.spelled, labels))
            rows, which = order[firsts], np.empty_like(order)
            which[order] = groups
        partials = prefixes.partials[rows] + self._letters[labels[rows]]
        if self.alphabet.combines:
            partials = np.frompyfunc(self.alphabet.spelling, 1, 1)(partials)
        return Partials(partials, which)

    def _with_words_ended(
        self, prefixes: Prefixes, rows: Rows, ends_word: np.ndarray
    ) -> tuple[Prefixes, Rows]:
        """The prefixes with more after them, and `rows` turned to those where a word ends."""
        if not ends_word.any():
            return prefixes, rows
        asked = rows[ends_word]  # In ascending order.
        is_first = np.append(True, asked[1:] != asked[:-1])
        ending, which = asked[is_first], is_first.cumsum() - 1
        own, rows = take(prefixes, ending), rows.copy()
        if self.alphabet.has_bytes:
            own = own._replace(partials=np.frompyfunc(finished, 1, 1)(own.partials))
        rows[ends_word] = len(prefixes.nodes) + which
        fusions, read = zip(self.fusions, own.states, strict=True), self._read(own.partials)
        states, gains = zip(*(f.end_word(s, read) for f, s in fusions), strict=True)
        scores = own.scores.copy()
        scores[:, -len(gains) :] += np.array(gains).T
        if self.read and len(unread := np.flatnonzero(read == "")):  # Words of marks alone.
            rows_kept = np.arange(len(ending))
            rows_kept[unread] += len(ending)
            states, scores = take(
                concatenate([(states, scores), (own.states, own.scores)]), rows_kept
            )
        ended = Prefixes(
            _arcs(own.nodes, own.partials, own.starts, own.ends),
            hashed(own.finished, own.spelled),
            np.full(len(ending), "", object),
            np.zeros(len(ending), np.int64),
            own.starts,
            own.ends,
            scores,
            states,
        )
        return concatenate([prefixes, ended]), rows

    def _pruned(self, beam: Beam) -> Beam:
        """The best hypotheses of each utterance.

        Where there are too many, those with the same future are first recombined: only the best
        goes on, and the others stay in the lattice. A beam that is wide enough is therefore exact.
        """
        prefixes = beam.prefixes
        present = hashed(prefixes.spelled, beam.last, beam.utterances)
        beam, rows, totals = self._ranked(beam, hashed(present, prefixes.finished))
        utterances = beam.utterances[rows]
        is_crowded = np.bincount(utterances)[utterances] > self.width
        if not is_crowded.any():
            return take(beam, rows)
        keys = (f.key(state) for f, state in zip(self.fusions, prefixes.states, strict=True))
        futures = np.where(is_crowded, hashed(present, *keys)[rows], rows)
        order, firsts, groups = _grouped(futures)
        places, winners = np.arange(len(rows)), np.empty(len(rows), np.intp)
        winners[order] = np.minimum.reduceat(order, firsts)[groups]
        is_kept = winners == places
        ranks = np.cumsum(is_kept) - 1
        is_kept &= ranks - ranks[utterances.searchsorted(utterances)] < self.width
        losers = (is_kept[winners] & ~is_kept).nonzero()[0]
        _add_forks(beam, totals, rows[winners[losers]], rows[losers])
        return take(beam, rows[is_kept])

    def _ranked(self, beam: Beam, keys: Keys) -> tuple[Beam, Rows, LogProbs]:
        """Add up the alignments of hypotheses with equal keys, in the likeliest one's row.

        Also gives the rows that are within the margin, in a beam's order, and each row's total.
        """
        acoustic = np.logaddexp(beam.blank, beam.nonblank)
        order, firsts, groups = _grouped(keys)
        is_likeliest = acoustic[order] == np.maximum.reduceat(acoustic[order], firsts)[groups]
        rows = np.minimum.reduceat(np.where(is_likeliest, order, len(order)), firsts)
        blank, nonblank = beam.blank.copy(), beam.nonblank.copy()
        for log_probs in (blank, nonblank, acoustic):
            log_probs[rows] = np.logaddexp.reduceat(log_probs[order], firsts)
        totals = acoustic + beam.prefixes.scores @ self.weights
        best = np.full(beam.utterances.max() + 1, -np.inf)
        np.maximum.at(best, beam.utterances[rows], totals[rows])
        rows.sort()  # Ties then fall the same way whatever the hashes are.
        behind = best[beam.utterances[rows]] - totals[rows]
        rows, behind = rows[behind <= self.margin], behind[behind <= self.margin]
        rows = rows[np.argsort(beam.utterances[rows] + behind / (behind + 1), kind="stable")]
        return beam._replace(blank=blank, nonblank=nonblank), rows, totals

    def _read(self, words: Strings) -> Strings:
        return words if self.read is None else np.frompyfunc(self.read, 1, 1)(words)

    @cached_property
    def _letters(self) -> Shaped[np.ndarray, " labels"]:
        return np.array(self.alphabet.letters, object)

    @property
    def _most_labels(self) -> int:
        """That a frame tries."""
        if self.is_strict:
            return len(self.alphabet.letters)
        return max(self.width // HYPOTHESES_A_LABEL, FEWEST_LABELS)

    @cached_property
    def _ends_word(self) -> np.ndarray:
        """With a last entry for -1, which is no label."""
        return np.array([*self.alphabet.ends_word, False])

    @cached_property
    def _starts_word(self) -> np.ndarray:
        return np.array(self.alphabet.starts_word)


def _grouped(keys: Keys) -> tuple[Rows, Rows, Rows]:
    """An order that puts equal keys together, where each group starts in it, and each's group."""
    if len(keys) < LARGE_BEAM:
        order = keys.argsort()
    else:  # Sorting is several times faster than `argsort`, so a hash's low bits carry its row.
        low_bits = (1 << len(keys).bit_length()) - 1
        order = np.sort(keys * MIXER & ~low_bits | np.arange(len(keys))) & low_bits
    ascending, is_first = keys[order], np.ones(len(keys), bool)
    is_first[1:] = ascending[1:] != ascending[:-1]
    return order, is_first.nonzero()[0], is_first.cumsum() - 1


def _all_scores(beam: Beam, rows: Rows) -> Float[np.ndarray, "rows terms"]:
    acoustic = np.logaddexp(beam.blank[rows], beam.nonblank[rows])
    return np.column_stack([acoustic, beam.prefixes.scores[rows]])


def _add_forks(beam: Beam, totals: LogProbs, winners: Rows, losers: Rows) -> None:
    """Keep each loser's words in the lattice, as another way to reach its winner."""
    nodes, margins = beam.prefixes.nodes, (totals[winners] - totals[losers]).tolist()
    shortfalls = _all_scores(beam, winners) - _all_scores(beam, losers)
    for winner, *other in zip(winners.tolist(), nodes[losers], margins, shortfalls, strict=True):
        nodes[winner] = Fork(nodes[winner], *other)
