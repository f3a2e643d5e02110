"""Finding recordings and their alignments, reading them one at a time, and checking they agree."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.acoustic import alignments
from jlrlm.acoustic.alignments import Segment
from jlrlm.acoustic.phones import PhoneTable, folding
from jlrlm.errors import InputError, notice
from jlrlm.models.task import Progress, silent
from jlrlm.text import audio
from jlrlm.text.files import PathLike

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


class Files(NamedTuple):
    name: str
    audio: Path
    alignment: Path | None = None
    segments: list[Segment] | None = None  # Its part of a CTM, which may serve many.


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
        sources = [speech] if isinstance(speech, str | os.PathLike | Utterance) else list(speech)
        if not sources:
            raise InputError("There is no speech. Give audio files, or folders of them.")
        if odd := [item for item in sources if not isinstance(item, str | os.PathLike | Utterance)]:
            raise InputError(
                f"Speech cannot be read from a {type(odd[0]).__name__}. Give paths, or "
                f"acoustic.Utterance(name, samples, rate)."
            )
        files = _find_audio([Path(item) for item in sources if not isinstance(item, Utterance)])
        items: list[Files | Utterance] = [item for item in sources if isinstance(item, Utterance)]
        items += _with_alignments(files, self.folder, self.encoding) if aligned and files else files
        for item in self.progress(items, desc="Reading", total=len(items)):
            if isinstance(item, Utterance):
                yield self._checked(item if aligned else item._replace(phones=()), item.name)
            else:
                yield from (self._checked(side, str(item.audio)) for side in self._opened(item))

    def _opened(self, files: Files) -> Iterator[Utterance]:
        """The file's utterance or, if a CTM aligns several of its channels, one for each."""
        samples, rate = audio.read_audio(files.audio)
        phones = files.segments
        if files.alignment and phones is None:
            seconds = len(samples) / rate
            phones = alignments.read_alignment(files.alignment, rate, self.encoding, seconds)
        channels = alignments.by_channel(phones or ())
        if not channels:
            yield Utterance(files.name, samples, rate)
        for channel, segments in channels.items():
            name = f"{files.name}-{channel}" if len(channels) > 1 else files.name
            yield Utterance(name, _channel_of(samples, files, channel, channels), rate, segments)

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


def _channel_of(
    samples: Float[np.ndarray, "samples channels"],
    files: Files,
    channel: str,
    channels: Mapping[str, list[Segment]],
) -> np.ndarray:
    """The samples that one channel of an alignment is about."""
    column = alignments.channel_column(channel, channels)
    count = samples.shape[1]
    if len(channels) == 1 and (column is None or count == 1):
        return samples
    if column is None or column >= count or len(channels) > count:
        raise InputError(
            f"{channels[channel][0].place}: the CTM aligns channels {', '.join(channels)}, and "
            f"{files.audio} has {count}. Name them A and B, and give audio with both, or a file "
            f"for each, as in {files.audio.stem}-A{files.audio.suffix}."
        )
    return samples[:, column]


def _mono(signal: np.ndarray, source: str) -> Float[np.ndarray, " samples"]:
    samples = np.asarray(signal)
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


def _find_audio(paths: list[Path]) -> list[Files]:
    """Each file once, named by its path below the folder that holds them all."""
    files: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: there is no such file or folder. Check its name.")
        if path.suffix.lower() in alignments.SUFFIXES and path.is_file():
            raise InputError(f"{path} is an alignment. Name its audio file, or their folder.")
        inside = [path]
        if path.is_dir():
            inside = [file for file in _walk(path) if file.suffix.lower() in audio.SUFFIXES]
        if not inside:
            raise InputError(f"{path} holds no audio. Give files in {', '.join(audio.SUFFIXES)}.")
        files |= {Path(os.path.normpath(file.absolute())): file for file in inside}
    root = os.path.commonpath([file.parent for file in files]) if files else ""
    named: dict[str, Files] = {}
    for whole, file in files.items():
        name = "_".join(whole.relative_to(root).with_suffix("").as_posix().split())
        if name in named:
            raise InputError(f"{named[name].audio} and {file} are both {name!r}. Leave one out.")
        named[name] = Files(name, file)
    return list(named.values())


def _with_alignments(
    files: list[Files], folder: PathLike | None, encoding: str | None = None
) -> list[Files]:
    """The files that have an alignment of the same name, beside them or anywhere below `folder`.

    In a CTM, which `folder` may also be, each recording has a name of its own.
    """

    def key(parent: Path, name: str) -> tuple[Path | None, str]:
        return parent if folder is None else None, name.casefold()

    namesakes: dict[object, list[tuple[Path, list[Segment] | None]]] = defaultdict(list)
    sides = namesakes.copy()  # A channel of a recording may be a file of its own, as talk-A.wav.
    for path in _alignment_files(files, folder):
        if path.suffix.lower() in alignments.ONE_RECORDING:
            namesakes[key(path.parent, path.stem)].append((path, None))
            continue
        for name, segments in (recordings := alignments.read_ctm(path, encoding)).items():
            for alias in {name, path.stem} if len(recordings) == 1 else {name}:
                namesakes[key(path.parent, alias)].append((path, segments))
            for channel, own in alignments.by_channel(segments).items():
                for mark in "-_":
                    sides[key(path.parent, f"{name}{mark}{channel}")].append((path, own))
    paired: dict[tuple[Path, int], Files] = {}
    lacking = []
    for file in files:
        # Kaldi's recipes join the speaker's folder to the file's name.
        names = [file.audio.stem, *(f"{file.audio.parent.name}{m}{file.audio.stem}" for m in "_-")]
        found = (named[key(file.audio.parent, n)] for named in (namesakes, sides) for n in names)
        candidates = next(filter(None, found), [])
        if not candidates:
            lacking.append(file.audio)
            continue
        best, chosen = min(candidates, key=lambda pair: _distance(pair[0], file.audio))
        if other := paired.get((best, id(chosen))):
            raise InputError(
                f"{best} is the nearest alignment to both {other.audio} and {file.audio}. "
                f"Give each its own, or leave one of them out."
            )
        paired[best, id(chosen)] = file._replace(alignment=best, segments=chosen)
    if not paired:
        raise InputError(
            f"{lacking[0]} has no alignment. Put a .phn, .TextGrid, .lab or .ctm file of the same "
            f"name beside it, or give --alignments their folder, or a CTM that names it."
        )
    if lacking:
        notice(f"Left out for want of an alignment: {len(lacking):,}, such as {lacking[0]}.")
    return list(paired.values())


def _alignment_files(files: list[Files], folder: PathLike | None) -> list[Path]:
    if folder is None:
        paths = sorted(
            path for parent in {f.audio.parent for f in files} for path in parent.iterdir()
        )
    elif Path(folder).is_dir():
        paths = _walk(Path(folder))
    elif Path(folder).suffix.lower() in alignments.ONE_RECORDING:
        raise InputError(f"{folder} is no folder. Name the one that has the alignments, or a CTM.")
    else:
        return [Path(folder)]
    return [path for path in paths if path.suffix.lower() in alignments.SUFFIXES]


def _walk(folder: Path) -> list[Path]:
    """Every file below, through links, but for hidden ones such as macOS leaves."""
    files = []
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        is_new = (real := os.path.realpath(parent)) not in seen
        seen.add(real)
        folders[:] = sorted(name for name in folders if is_new and not name.startswith("."))
        files += [Path(parent, name) for name in sorted(names) if is_new and name[0] != "."]
    return files


def _distance(alignment: Path, sound: Path) -> tuple[int, int]:
    """A sort key, least for the alignment whose folders are named most like the audio's."""
    pairs = zip(*(path.absolute().parent.parts[::-1] for path in (alignment, sound)), strict=False)
    shared = [*(ours == theirs for ours, theirs in pairs), False].index(False)
    return -shared, [*alignments.SUFFIXES, alignment.suffix.lower()].index(alignment.suffix.lower())
