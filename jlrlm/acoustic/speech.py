"""Reading recordings and their alignments one at a time, and checking that they agree."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.acoustic.folders import Files, find_audio, with_alignments
from jlrlm.acoustic.phones import PhoneTable, folding
from jlrlm.errors import InputError, notice
from jlrlm.formats import alignments, audio
from jlrlm.formats.alignments import Segment
from jlrlm.formats.files import PathLike
from jlrlm.models.task import Progress, silent

LOWEST_RATE = 4000
OVERHANG = 0.02  # Seconds by which an aligner's last frame may pass the end of the audio.


class Utterance(NamedTuple):
    """Audio in memory.

    Attributes:
        samples: Floats from -1 to 1, or int16 or int32; with several channels, a column each.
        phones: For training and evaluation, (start, end, phone) with times in seconds.
    """

    name: str
    samples: np.ndarray
    rate: int
    phones: Sequence[tuple[float, float, str] | Segment] = ()


Speech = PathLike | Utterance | Iterable[PathLike | Utterance]


class Recording(NamedTuple):
    """An utterance that has been checked, with one channel and folded phones."""

    name: str
    source: str  # For messages.
    samples: Float[np.ndarray, " samples"]
    rate: int
    segments: list[Segment]


@dataclass(frozen=True)
class SpeechReader:
    """Reads files, folders of them, and utterances in memory.

    Attributes:
        folder: Where the alignments are, if not beside their audio.
    """

    fold: Mapping[str, str] = field(default_factory=dict)
    folder: PathLike | None = None
    encoding: str | None = None
    progress: Progress = silent

    def read(self, speech: Speech, *, aligned: bool = True) -> Iterator[Recording]:
        given = [speech] if isinstance(speech, str | os.PathLike | Utterance) else list(speech)
        if not given:
            raise InputError("There is no speech. Give audio files, or folders of them.")
        if odd := [item for item in given if not isinstance(item, str | os.PathLike | Utterance)]:
            raise InputError(
                f"Speech cannot be read from a {type(odd[0]).__name__}. Give paths, or "
                f"acoustic.Utterance(name, samples, rate)."
            )
        files = find_audio([Path(item) for item in given if not isinstance(item, Utterance)])
        items: list[Files | Utterance] = [item for item in given if isinstance(item, Utterance)]
        items += with_alignments(files, self.folder, self.encoding) if aligned and files else files
        for item in self.progress(items, desc="Reading", total=len(items)):
            if isinstance(item, Utterance):
                yield self._checked(item if aligned else item._replace(phones=()), item.name)
            else:
                yield self._checked(self._opened(item), str(item.audio))

    def _opened(self, files: Files) -> Utterance:
        samples, rate = audio.read_audio(files.audio)
        phones = files.segments
        if files.alignment and phones is None:
            phones = alignments.read_alignment(files.alignment, rate, self.encoding)
        return Utterance(files.name, samples, rate, phones or ())

    def _checked(self, utterance: Utterance, source: str) -> Recording:
        samples, rate = _mono(utterance.samples, source), int(utterance.rate)
        if rate < LOWEST_RATE:
            raise InputError(f"{source} is at {rate} Hz. Speech needs at least {LOWEST_RATE} Hz.")
        segments = alignments.in_order(
            [
                Segment(*phone) if len(phone) > 3 else Segment(*phone, f"{source}, phone {number}")
                for number, phone in enumerate(utterance.phones, 1)
            ]
        )
        _check_extent(segments, len(samples) / rate, source)
        return Recording(utterance.name, source, samples, rate, _folded(segments, self.fold))


def transcripts(
    speech: Speech,
    *,
    fold: PhoneTable | None = None,
    alignments: PathLike | None = None,
    encoding: str | None = None,
) -> Iterator[list[str]]:
    """The phones of each utterance: the text on which to train a phone model for decoding."""
    recordings = SpeechReader(folding(fold, encoding), alignments, encoding).read(speech)
    return ([segment.phone for segment in recording.segments] for recording in recordings)


def _mono(given: np.ndarray, source: str) -> Float[np.ndarray, " samples"]:
    samples = np.asarray(given)
    if samples.dtype in (np.int16, np.int32):
        samples = samples / (np.iinfo(samples.dtype).max + 1.0)
    if samples.ndim == 2 and not 0 < len(samples) < samples.shape[1]:
        samples = samples.mean(axis=1)
    if samples.ndim != 1 or samples.dtype.kind != "f":
        raise InputError(
            f"{source}: the samples are {samples.dtype}, of shape {samples.shape}. Give floats, "
            f"int16 or int32, with a row for each moment."
        )
    if not np.isfinite(samples).all():
        raise InputError(f"{source} has samples that are not numbers. Export the audio again.")
    return samples.astype(np.float32)


def _check_extent(segments: list[Segment], seconds: float, source: str) -> None:
    for segment in segments:
        if segment.end > seconds + OVERHANG:
            raise InputError(
                f"{segment.place}: {segment.phone!r} ends at {segment.end:.2f} s, but {source} "
                f"ends at {seconds:.2f} s. Check the unit of the times, and that the audio was "
                f"not cut or resampled after it was aligned."
            )
    if segments and segments[-1].end < seconds / 2:
        notice(
            f"{segments[-1].place}: the phones end at {segments[-1].end:.3g} s of {seconds:.3g}. "
            f"Whole numbers are read as samples in .phn, and as 100 ns in .lab."
        )


def _folded(segments: list[Segment], fold: Mapping[str, str]) -> list[Segment]:
    """Rename or drop phones, and join a phone to the same one just before it."""
    kept: list[Segment] = []
    for segment in segments:
        phone = fold.get(segment.phone, segment.phone)
        if kept and kept[-1].phone == phone and segment.start < kept[-1].end + alignments.ROUNDING:
            kept[-1] = kept[-1]._replace(end=segment.end)
        elif phone:
            kept.append(segment._replace(phone=phone))
    return kept
