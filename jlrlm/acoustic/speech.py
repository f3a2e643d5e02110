"""Finding recordings and their alignments, and reading them one at a time."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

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
        samples: Floats from -1 to 1, or signed integers; with several channels, a column each.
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


class _Files(NamedTuple):
    name: str
    audio: Path
    alignment: Path | None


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
        files = _find_audio([Path(item) for item in given if not isinstance(item, Utterance)])
        items: list[_Files | Utterance] = [item for item in given if isinstance(item, Utterance)]
        items += self._with_alignments(files) if aligned and files else files
        for item in self.progress(items, desc="Reading", total=len(items)):
            if isinstance(item, Utterance):
                yield self._checked(item if aligned else item._replace(phones=()), item.name)
                continue
            samples, rate = audio.read_audio(item.audio)
            phones = item.alignment and alignments.read_alignment(
                item.alignment, rate, self.encoding
            )
            yield self._checked(Utterance(item.name, samples, rate, phones or ()), str(item.audio))

    def _with_alignments(self, files: list[_Files]) -> list[_Files]:
        if self.folder is None:
            folders = {file.audio.parent for file in files}
            candidates: Iterable[Path] = (path for folder in folders for path in folder.iterdir())
        elif Path(self.folder).is_dir():
            candidates = _walk(Path(self.folder))
        else:
            raise InputError(f"{self.folder} is no folder. Name the one that has the alignments.")
        by_stem = defaultdict(list)
        for path in candidates:
            if path.suffix.lower() in alignments.SUFFIXES:
                by_stem[path.parent if self.folder is None else None, _stem(path)].append(path)
        paired, taken = [], dict[Path, Path]()
        for file in files:
            options = by_stem[file.audio.parent if self.folder is None else None, _stem(file.audio)]
            best = min(options, key=lambda path: _distance(path, file.audio), default=None)
            if best and taken.setdefault(best, file.audio) != file.audio:
                raise InputError(
                    f"{best} is the nearest alignment to both {taken[best]} and {file.audio}. "
                    f"Give each its own, or leave one of them out."
                )
            paired.append(file._replace(alignment=best))
        lacking = [file.audio for file in paired if not file.alignment]
        if len(lacking) == len(files):
            raise InputError(
                f"{lacking[0]} has no alignment. Put a .phn, .TextGrid or .lab file of the same "
                f"name beside it, or name their folder with --alignments."
            )
        if lacking:
            notice(f"Left out for want of an alignment: {len(lacking):,}, such as {lacking[0]}.")
        return [file for file in paired if file.alignment]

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


def _find_audio(paths: list[Path]) -> list[_Files]:
    """Each file once, named by its path below the folder that holds them all."""
    found: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: there is no such file or folder. Check its name.")
        inside = [path]
        if path.is_dir():
            inside = [file for file in _walk(path) if file.suffix.lower() in audio.SUFFIXES]
        if not inside:
            raise InputError(f"{path} holds no audio. Give files in {', '.join(audio.SUFFIXES)}.")
        found |= {Path(os.path.abspath(file)): file for file in inside}  # noqa: PTH100
    root = os.path.commonpath([file.parent for file in found]) if found else ""
    named: dict[str, _Files] = {}
    for whole, file in found.items():
        name = "_".join(whole.relative_to(root).with_suffix("").as_posix().split())
        if name in named:
            raise InputError(f"{named[name].audio} and {file} are both {name!r}. Leave one out.")
        named[name] = _Files(name, file, None)
    return list(named.values())


def _walk(folder: Path) -> list[Path]:
    """Every file below, through links, but for hidden ones such as macOS leaves."""
    found, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        is_new = (real := os.path.realpath(parent)) not in seen
        seen.add(real)
        folders[:] = sorted(name for name in folders if is_new and not name.startswith("."))
        found += [Path(parent, name) for name in sorted(names) if is_new and name[0] != "."]
    return found


def _stem(path: Path) -> str:
    return path.stem.casefold()


def _distance(alignment: Path, sound: Path) -> tuple[int, int]:
    """Least for the alignment whose folders are named most like the audio's."""
    pairs = zip(*(path.absolute().parent.parts[::-1] for path in (alignment, sound)), strict=False)
    shared = [*(ours == theirs for ours, theirs in pairs), False].index(False)
    return -shared, alignments.SUFFIXES.index(alignment.suffix.lower())


def _mono(given: np.ndarray, source: str) -> Float[np.ndarray, " samples"]:
    samples = np.asarray(given)
    if samples.dtype.kind == "i":
        samples = samples / (np.iinfo(samples.dtype).max + 1.0)
    if samples.ndim == 2 and not 0 < len(samples) < samples.shape[1]:
        samples = samples.mean(axis=1)
    if samples.ndim != 1 or samples.dtype.kind != "f":
        raise InputError(
            f"{source}: the samples are {samples.dtype}, of shape {samples.shape}. Give floats or "
            f"signed integers, with a row for each moment."
        )
    if not np.isfinite(samples).all():
        raise InputError(f"{source} has samples that are not numbers. Export the audio again.")
    return samples.astype(np.float32)


def _check_extent(segments: list[Segment], seconds: float, source: str) -> None:
    for segment in segments:
        if segment.end > seconds + OVERHANG:
            raise InputError(
                f"{segment.place}: {segment.phone!r} ends at {segment.end:.2f} s, but {source} "
                f"ends at {seconds:.2f} s. Check that the two belong together, and that the audio "
                f"was not cut or resampled after it was aligned."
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
