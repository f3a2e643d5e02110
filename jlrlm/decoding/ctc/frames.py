"""A recogniser's output for one utterance, checked and cut down to the labels worth trying."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.arrays.softmax import logsumexp, row_blocks
from jlrlm.errors import InputError
from jlrlm.text.alphabet import Alphabet

LEAST_LOG_PROB = -1e4  # Stands for minus infinity, so that some path always goes on.
ROUNDING = 0.1  # Rows of probabilities may miss one by this much, as when saved in 8 bits.
# A letter is tried only within this many frames of one that greedy decoding writes. CTC recognisers
# have two to five frames a letter, so this leaves room for several dropped letters in a row.
REACH = 8
PADDING = (0, -100)  # What PyTorch and Hugging Face fill the ends of a batch's rows with.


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
    ) -> "Frames":
        """A frame keeps its best labels, within `margin` nats. Its number counts from `first`."""
        are_probs, blocks = _are_probabilities(posteriors), []
        is_blank = np.array(alphabet.is_blank + [True] * alphabet.spare)[: posteriors.shape[1]]
        for rows in row_blocks(*posteriors.shape):
            log_probs = _log_probs(posteriors[rows], are_probs, first + rows.start)
            blocks.append(_block(log_probs, is_blank, margin, most_labels, first + rows.start))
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

    def greedy_words(self, alphabet: Alphabet) -> list[str]:
        """Of the likeliest label in each frame, without repeats and blanks."""
        is_new = np.diff(self.greedy, prepend=-1) != 0
        return alphabet.words(self.greedy[is_new & (self.greedy >= 0)].tolist())


def as_matrix(given: Any, alphabet: Alphabet) -> Float[np.ndarray, "frames labels"]:
    """An array of NumPy, JAX or PyTorch as [frames, labels], without any padding at its end."""
    if hasattr(given, "detach"):  # PyTorch's may need a gradient, or lie on a GPU.
        given = given.detach().cpu().float()
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError("The rows differ in length. Give an array of [frames, labels].") from None
    if not np.can_cast(array.dtype, float):
        raise InputError(
            f"It holds {array.dtype.name}, not numbers. Give [frames, labels] of floats."
        )
    if array.ndim == 3 and 1 in array.shape[:2]:  # A batch of one, on either axis.
        array = array[0] if len(array) == 1 else array[:, 0]
    if not array.size and array.ndim <= 2 and not len(array):
        return np.zeros((0, len(alphabet.letters)))
    if array.ndim != 2:
        raise InputError(f"Its shape is {array.shape}. Give one utterance, as [frames, labels].")
    alphabet.check_shape(*array.shape)
    length = len(array)
    while length and any((array[length - 1] == x).all() for x in PADDING):
        length -= 1
    return array[:length]


def _are_probabilities(posteriors: Float[np.ndarray, "frames labels"]) -> bool:
    """Anything else is logits, of which log probabilities are a special case."""
    if not posteriors.size or posteriors.min() < 0:
        return False
    return bool((np.abs(posteriors.sum(axis=1, dtype=np.float32) - 1) < ROUNDING).all())


def _log_probs(
    rows: Float[np.ndarray, "frames labels"], are_probs: bool, first: int
) -> Float[np.ndarray, "frames labels"]:
    with np.errstate(divide="ignore"):
        logits = np.log(rows.astype(float)) if are_probs else rows.astype(float)
    if len(bad := np.flatnonzero(~np.isfinite(peaks := logits.max(axis=1)))):
        what = "NaN" if np.isnan(peaks[bad[0]]) else "infinity"
        raise InputError(
            f"Frame {first + bad[0]} holds {what}. The recogniser may have overflowed in half "
            f"precision: run it again in float32."
        )
    return np.maximum(logits - logsumexp(logits.copy())[:, None], LEAST_LOG_PROB)


def _block(
    log_probs: Float[np.ndarray, "frames labels"],
    is_blank: np.ndarray,
    margin: float,
    most_labels: int,
    first: int,
) -> Frames:
    greedy = log_probs.argmax(axis=1)
    peaks, blanks = log_probs.max(axis=1), np.logaddexp.reduce(log_probs[:, is_blank], axis=1)
    log_probs[:, is_blank] = -np.inf
    is_tried = log_probs > (peaks - margin)[:, None]
    crowded = np.flatnonzero(is_tried.sum(axis=1) > most_labels)
    is_tried[crowded[:, None], np.argsort(-log_probs[crowded], axis=1)[:, most_labels:]] = False
    sizes = is_tried.sum(axis=1)
    steps = np.flatnonzero((sizes > 0) | np.append(True, sizes[:-1] > 0))
    return Frames(
        first + steps,
        np.add.reduceat(blanks, steps),
        np.add.reduceat(peaks, steps),
        np.where(is_blank[greedy], -1, greedy)[steps],
        np.append(0, np.cumsum(sizes[steps])),
        is_tried.nonzero()[1],
        log_probs[is_tried],
        len(log_probs),
    )
