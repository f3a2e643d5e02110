"""A recogniser's output for one utterance, checked and cut down to the labels worth trying."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.arrays.softmax import logsumexp, row_blocks
from jlrlm.decoding.ctc import layout
from jlrlm.errors import InputError
from jlrlm.text.alphabet import Alphabet

LEAST_LOG_PROB = -1e4  # Stands for minus infinity, so that some path always goes on.
# A letter is tried only within this many frames of one that greedy decoding writes. CTC recognisers
# have two to five frames a letter, so this leaves room for several dropped letters in a row.
REACH = 8


class Frames(NamedTuple):
    """The steps of the search: one for each frame, but one for a whole run of blank frames.

    Attributes:
        times: The frame at which each step begins.
        peaks: The log probability of its likeliest label, which may be the blank.
        greedy: That label, or -1 for the blank.
        starts: Step i tries `labels[starts[i]:starts[i + 1]]`.
    """

    times: Int[np.ndarray, " steps"]
    blanks: Float[np.ndarray, " steps"]
    peaks: Float[np.ndarray, " steps"]
    greedy: Int[np.ndarray, " steps"]
    starts: Int[np.ndarray, " steps+1"]
    labels: Int[np.ndarray, " tries"]
    log_probs: Float[np.ndarray, " tries"]
    length: int  # In frames.

    @classmethod
    def of(
        cls,
        posteriors: Float[np.ndarray, "frames labels"],
        alphabet: Alphabet,
        margin: float,
        most_labels: int,
        first: int = 0,
        floor: float = LEAST_LOG_PROB,
    ) -> "Frames":
        """A frame keeps its best labels, within `margin` nats. Its number counts from `first`.

        Args:
            floor: The least log probability of any label, in a frame that the blank does not win.
        """
        blocks = []
        if len(posteriors):
            by_label = layout.by_label(posteriors, alphabet)
            to_logits = layout.to_logits(posteriors)
            for rows in row_blocks(*posteriors.shape):
                with np.errstate(divide="ignore", invalid="ignore"):
                    logits = by_label(to_logits(posteriors[rows]))
                log_probs = _log_probs(logits, first + rows.start)
                if floor > LEAST_LOG_PROB:
                    is_heard = ~alphabet.is_blank[log_probs.argmax(axis=1)]
                    log_probs[is_heard] = np.maximum(log_probs[is_heard], floor)
                blocks.append(_block(log_probs, alphabet, margin, most_labels, first + rows.start))
        return cls.concatenate(blocks)

    @classmethod
    def concatenate(cls, parts: Sequence["Frames"]) -> "Frames":
        none, nothing = np.zeros(0, np.intp), np.zeros(0)
        empty = cls(none, nothing, nothing, none, none, none, nothing, 0)
        *columns, lengths = zip(empty, *parts, strict=True)
        whole = cls._make([*map(np.concatenate, columns), sum(lengths)])
        sizes = np.concatenate([[0], *(np.diff(part.starts) for part in parts)])
        return whole._replace(starts=np.cumsum(sizes))

    def without_silence(self, alphabet: Alphabet, heard_before: float = -np.inf) -> "Frames":
        """The same steps, but trying no letter further than `REACH` from every frame that is heard.

        Args:
            heard_before: The last frame that was heard before these steps.
        """
        heard = np.concatenate([[heard_before], self.heard(alphabet), [np.inf]])
        later = heard.searchsorted(self.times)
        distances = np.minimum(self.times - heard[later - 1], heard[later] - self.times)
        is_tried = np.repeat(distances <= REACH, np.diff(self.starts))
        is_tried |= ~alphabet.has_letters[self.labels]
        starts = np.append(0, is_tried.cumsum())[self.starts]
        return self._replace(
            starts=starts, labels=self.labels[is_tried], log_probs=self.log_probs[is_tried]
        )

    def heard(self, alphabet: Alphabet) -> Int[np.ndarray, " heard"]:
        """The frames whose likeliest label writes a letter."""
        return self.times[(self.greedy >= 0) & alphabet.has_letters[self.greedy]]

    def cut(self, start: int, stop: int) -> "Frames":
        """Some of the steps. They keep their times, and `length` stays that of the whole."""
        steps, tries = slice(start, stop), slice(self.starts[start], self.starts[stop])
        return Frames(
            self.times[steps],
            self.blanks[steps],
            self.peaks[steps],
            self.greedy[steps],
            self.starts[start : stop + 1] - self.starts[start],
            self.labels[tries],
            self.log_probs[tries],
            self.length,
        )

    def wins(self, alphabet: Alphabet) -> Int[np.ndarray, " labels"]:
        """For each label but the silent blanks, the frames in which it is the likeliest."""
        return np.bincount(self.greedy[self.greedy >= 0], minlength=len(alphabet.letters))

    def greedy_words(self, alphabet: Alphabet) -> list[str]:
        """Of the likeliest label in each frame, without repeats and blanks."""
        is_new = np.diff(self.greedy, prepend=-1) != 0
        return alphabet.words(self.greedy[is_new & (self.greedy >= 0)].tolist())


def _log_probs(
    logits: Float[np.ndarray, "frames labels"], first: int
) -> Float[np.ndarray, "frames labels"]:
    if len(bad := np.flatnonzero(~np.isfinite(peaks := logits.max(axis=1)))):
        what = "NaN" if np.isnan(peaks[bad[0]]) else "infinity"
        raise InputError(
            f"Frame {first + bad[0]} holds {what}. The recogniser may have overflowed in half "
            f"precision: run it again in float32."
        )
    return np.maximum(logits - logsumexp(logits.copy())[:, None], LEAST_LOG_PROB)


def _block(
    log_probs: Float[np.ndarray, "frames labels"],
    alphabet: Alphabet,
    margin: float,
    most_labels: int,
    first: int,
) -> Frames:
    is_blank, greedy = alphabet.is_blank, log_probs.argmax(axis=1)
    greedy[(is_blank & ~alphabet.is_unexplained)[greedy]] = -1
    peaks, blanks = log_probs.max(axis=1), np.logaddexp.reduce(log_probs[:, is_blank], axis=1)
    log_probs[:, is_blank] = -np.inf
    is_tried = log_probs > (peaks - margin)[:, None]
    crowded = np.flatnonzero(is_tried.sum(axis=1) > most_labels)
    is_tried[crowded[:, None], np.argsort(-log_probs[crowded], axis=1)[:, most_labels:]] = False
    sizes = is_tried.sum(axis=1)
    is_own_step = (sizes > 0) | (greedy >= 0)
    steps = np.flatnonzero(is_own_step | np.append(True, is_own_step[:-1]))
    return Frames(
        first + steps,
        np.add.reduceat(blanks, steps),
        np.add.reduceat(peaks, steps),
        greedy[steps],
        np.append(0, np.cumsum(sizes[steps])),
        is_tried.nonzero()[1],
        log_probs[is_tried],
        len(log_probs),
    )
