"""The layout of a recogniser's output, checked against the numbers themselves.

That is their scale, their axes, which label each column has, and any padding.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jlrlm.errors import InputError
from jlrlm.text.alphabet import Alphabet

Matrix = Float[np.ndarray, "frames labels"]

ROUNDING = 0.1  # Rows of probabilities may miss their sum by this share, as when saved in 8 bits.
TOTALS = (100, 255)  # Of probabilities that are saved as percentages or as bytes.
LOG_UNITS = (1, -1, math.log(2), math.log(10), -math.log(10))  # In nats. Negative ones are costs.
LOG_ROUNDING = 0.02
ROWS_JUDGED = 64
FEWEST_FRAMES = 8  # An axis that is no longer than this is not time, if the other is.
# A real recogniser's blank wins more frames than any letter, and a letter never wins this share.
BLANK_SHARE = 0.35
FRAMES_TO_DOUBT_A_GUESS, FRAMES_TO_DOUBT_A_NAME = 6, 100


def as_array(given: Any) -> np.ndarray:
    """From an array of NumPy, JAX or PyTorch, or from lists."""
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
    return array


def as_matrix(given: Any) -> Matrix:
    """One utterance as [frames, labels], without any padding at its end."""
    array = as_array(given)
    if array.ndim == 3 and 1 in array.shape[:2]:  # A batch of one, on either axis.
        array = array[0] if len(array) == 1 else array[:, 0]
    if not array.size and array.ndim <= 2 and not len(array):
        return np.zeros((0, 0))
    if array.ndim != 2:
        raise InputError(f"Its shape is {array.shape}. Give one utterance, as [frames, labels].")
    length = len(array)
    while length and _is_padding(array[length - 1]):
        length -= 1
    return array[:length]


def frame_counts(lengths: Iterable[Any], frames: Iterable[int]) -> list[int]:
    """Each utterance's length, given in frames or, as SpeechBrain does, as a share of its array."""
    given: Any = lengths if hasattr(lengths, "tolist") else np.asarray(list(lengths))
    numbers = np.ravel(given.tolist())
    is_whole = numbers.dtype.kind in "iu"
    if len(numbers) and not is_whole and 0 < numbers.max() <= 1:
        return [round(share * count) for share, count in zip(numbers.tolist(), frames, strict=True)]
    if not (np.isfinite(numbers) & (numbers == numbers.round())).all():
        raise InputError("The lengths must be whole numbers of frames, or shares from 0 to 1.")
    return list(map(int, numbers))


def check_batch(batch: np.ndarray, place: str) -> None:
    """Refuse [frames, utterances, labels], which PyLaia and PyTorch's CTC loss use."""
    first, second, labels = batch.shape
    if 1 in (first, second) or not labels or not np.can_cast(batch.dtype, float):
        return
    is_padding = np.array([_is_padding(rows) for rows in batch])
    ends_first, ends_second = (
        (np.diff(is_padding.astype(np.int8), axis=axis) >= 0).all() for axis in (0, 1)
    )
    if ends_first != ends_second:  # Padding comes at the end of the time axis.
        is_time_first = ends_first
    else:  # A label often lasts for more than a frame.
        best = np.array([rows.argmax(axis=1) for rows in batch])
        is_letter = (best != np.bincount(best.ravel()).argmax()) & ~is_padding
        lasts_first = (is_letter[1:] & (best[1:] == best[:-1])).sum() / max(is_letter.sum(), 1)
        lasts_second = (is_letter[:, 1:] & (best[:, 1:] == best[:, :-1])).sum()
        lasts_second /= max(is_letter.sum(), 1)
        is_lasting = max(2 * lasts_second, 0.15) < lasts_first < 0.9
        is_time_first = first > second and (second <= FEWEST_FRAMES or is_lasting)
    if is_time_first:
        raise InputError(
            f"{place}: its shape is {batch.shape}, and its numbers suggest [frames, utterances, "
            f"labels]. Swap its first two axes, as with array.swapaxes(0, 1). If it does hold "
            f"{first:,} utterances, give each as an array of its own, or give their lengths."
        )


def to_logits(posteriors: Matrix) -> Callable[[Matrix], Matrix]:
    """The function that brings rows of these posteriors to natural logs, up to a constant."""
    rows = posteriors[:: len(posteriors) // ROWS_JUDGED + 1].astype(float)
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.exp(np.multiply.outer(LOG_UNITS, rows)).sum(axis=2)
        misses = np.abs(sums - 1).mean(axis=1)
    unit = LOG_UNITS[int(np.argmin(misses))] if min(misses) < LOG_ROUNDING else 1
    if unit == 1 and posteriors.min() >= 0:
        sums = rows.sum(axis=1)
        is_scaled = any((np.abs(sums / total - 1) < ROUNDING).all() for total in TOTALS)
        if is_scaled or posteriors.max() <= 1 + ROUNDING:  # Some labels may have been cut off.
            return lambda rows: np.log(rows.astype(float))
    return lambda rows: unit * rows.astype(float)


def by_label(posteriors: Matrix, alphabet: Alphabet) -> Callable[[Matrix], Matrix]:
    """The function that gives logits one column for each of the alphabet's labels."""
    frames, columns = posteriors.shape
    size = len(alphabet.letters)
    gaps = np.flatnonzero(np.array(alphabet.starts_word) & ~alphabet.has_letters)
    blanks = np.flatnonzero(alphabet.is_blank & ~alphabet.is_unexplained)
    if columns == size:
        return lambda logits: logits
    if alphabet.is_blank_guessed:
        # PaddleOCR's blank is first and its space last, and neither is listed.
        targets = [size - 1, *range(size - 1), *gaps[:1]]
    elif columns < size:  # Many networks have no columns for a tokenizer's added tokens.
        is_added = alphabet.is_blank[columns:].all() and blanks[0] < columns
        targets = [*range(columns)] if is_added else []
    else:  # Others do. NeMo's blank comes last even if a subword is called <pad>.
        extra = columns - size if columns - size in (1, alphabet.spare, alphabet.spare + 1) else 0
        targets = [*range(size), *[blanks[0]] * extra]
    if len(targets) != columns:
        raise _misfit(frames, columns, alphabet)

    def rearranged(logits: Matrix) -> Matrix:
        result = np.full((len(logits), size), -np.inf)
        result[:, targets[:size]] = logits[:, :size]
        for column, target in enumerate(targets[size:], size):
            result[:, target] = np.logaddexp(result[:, target], logits[:, column])
        return result

    return rearranged


def check_blank(
    wins: Int[np.ndarray, " labels"], frames: int, alphabet: Alphabet, place: str
) -> None:
    """Refuse posteriors in which another label acts as the blank.

    Args:
        wins: For each label but the blanks, the frames in which it is the likeliest.
    """
    rival = int(wins.argmax())
    blank_wins = frames - wins.sum()
    if alphabet.is_blank_guessed and not rival:
        least, most_blanks = FRAMES_TO_DOUBT_A_GUESS, wins[rival] / 2
    else:  # Some recognisers write the gap all through a pause.
        least, most_blanks = FRAMES_TO_DOUBT_A_NAME, wins[rival] / 2 * alphabet.has_letters[rival]
    if frames >= least and wins[rival] >= BLANK_SHARE * frames and blank_wins < most_blanks:
        share = wins[rival] / frames
        cure = f"--blank {rival}" if rival else "--blank first or, if that label is it, --blank 0"
        raise InputError(
            f"{place}: {alphabet.names[rival]!r} is the likeliest label in {share:.0%} of the "
            f"frames, so column {rival} seems to be the blank. Give {cure}; or give the alphabet "
            f"of the recogniser that made the posteriors."
        )


def _is_padding(rows: np.ndarray) -> Any:
    """Padding favours no label, whether it is 0, -100, or either of those after a softmax."""
    return (rows == rows[..., :1]).all(axis=-1)


def _misfit(frames: int, columns: int, alphabet: Alphabet) -> InputError:
    size = len(alphabet.letters)
    if frames in (size, size + alphabet.spare):
        return InputError(
            f"Its shape is {(frames, columns)} and the alphabet has {size} labels, so it seems "
            f"transposed. Give [frames, labels]."
        )
    if alphabet.is_blank_guessed and columns == size - 1:
        return InputError(
            f"It has {columns} columns, and none of the alphabet's {columns} labels has a "
            f"usual name for the blank. Give its label or column with --blank."
        )
    cure = "Give the alphabet of the recogniser that made it, with any added tokens."
    if columns == size + 1 and "" in alphabet.names:
        cure += " If it is PaddleOCR's, add --blank first --gap last."
    return InputError(
        f"It has {columns} columns, but the alphabet has {size} labels, counting the blank. {cure}"
    )
