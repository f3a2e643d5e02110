"""Decoding recordings' saved posteriors. A long one is cut at its pauses, as if into sentences."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from jlrlm.decoding.ctc.transcripts import Transcript
from jlrlm.decoding.speech.chunks import LogProbs, runs
from jlrlm.decoding.speech.transcripts import TimedTranscript, TimedWord
from jlrlm.errors import InputError
from jlrlm.text.alphabet import Alphabet

LONG_SECONDS = 20.0  # A shorter recording is one sentence.
PAUSE_SECONDS = 0.6
RECORDING = r"^(.*)/\d+$"  # Finds the recording in a passage's name.


class Passages(Mapping[str, LogProbs]):
    """The posteriors of each passage, which are read only when they are asked for."""

    def __init__(self, files: Mapping[str, Path], alphabet: Alphabet, frame_seconds: float) -> None:
        self._files = files
        self._frame_seconds = frame_seconds
        self._bounds = {
            name: _bounds(_mapped(file), alphabet, frame_seconds) for name, file in files.items()
        }

    def __getitem__(self, passage: str) -> LogProbs:
        name, _, number = passage.rpartition("/")
        start, stop = self._bounds[name][int(number)]
        return np.array(_mapped(self._files[name])[start:stop])

    def __iter__(self) -> Iterator[str]:
        return (f"{name}/{n}" for name, own in self._bounds.items() for n in range(len(own)))

    def __len__(self) -> int:
        return sum(map(len, self._bounds.values()))

    def whole(self, transcripts: Sequence[Transcript]) -> list[Transcript]:
        """Each recording's transcript, from those of all the passages."""
        remaining = iter(transcripts)
        return [
            _joined(list(islice(remaining, len(bounds))), [start for start, _ in bounds])
            for bounds in self._bounds.values()
        ]

    def timed(self, transcripts: Sequence[Transcript]) -> list[TimedTranscript]:
        """The recordings' whole transcripts, with seconds in place of frames."""
        timed = []
        for name, own in zip(self._files, transcripts, strict=True):
            words = tuple(
                TimedWord(w.text, self._seconds(w.start), self._seconds(w.end), w.confidence)
                for w in own.words
            )
            timed.append(TimedTranscript(name, own.text, words, own.greedy))
        return timed

    def _seconds(self, frame: int) -> float:
        return round(frame * self._frame_seconds, 3)


def _mapped(file: Path) -> LogProbs:
    try:
        return np.load(file, mmap_mode="r")
    except (ValueError, EOFError):
        raise InputError(f"{file} is damaged. Delete it, and it will be made again.") from None


def _bounds(log_probs: LogProbs, alphabet: Alphabet, frame_seconds: float) -> list[tuple[int, int]]:
    """The frames of each passage. A cut lies in a pause, and never within a word."""
    if len(log_probs) * frame_seconds <= LONG_SECONDS:
        return [(0, len(log_probs))]
    greedy = np.asarray(log_probs.argmax(axis=1))
    starts_word = np.array(alphabet.starts_word)[greedy]
    cuts = [
        (start + stop) // 2
        for start, stop in runs(~alphabet.has_letters[greedy])
        if start > 0 and stop < len(greedy)
        if (stop - start) * frame_seconds >= PAUSE_SECONDS and starts_word[start : stop + 1].any()
    ]
    return list(pairwise([0, *cuts, len(greedy)]))


def _joined(parts: Sequence[Transcript], starts: Sequence[int]) -> Transcript:
    if len(parts) == 1:
        return parts[0]
    words = tuple(
        word._replace(start=start + word.start, end=start + word.end)
        for part, start in zip(parts, starts, strict=True)
        for word in part.words
    )
    is_unspaced = any(len(part.words) > 1 and " " not in part.text for part in parts)
    joiner = "" if is_unspaced else " "
    text = joiner.join(part.text for part in parts if part.text)
    greedy = joiner.join(part.greedy for part in parts if part.greedy)
    best = (
        parts[0]
        .nbest[0]
        ._replace(
            text=text,
            score=sum(part.nbest[0].score for part in parts),
            total=sum(part.nbest[0].total for part in parts),
        )
    )
    return replace(parts[0], text=text, words=words, nbest=(best,), greedy=greedy)
