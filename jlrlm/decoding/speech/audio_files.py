"""Recordings: their names, and their samples as one channel at a recogniser's rate."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jlrlm.errors import InputError, import_extra
from jlrlm.text import audio
from jlrlm.text.files import STANDARD_STREAM, PathLike, display_name, is_stream, on_reading, status
from jlrlm.text.recognisers import EXTRA

Recordings = PathLike | Iterable[PathLike]
Samples = Float[np.ndarray, " _samples"]

# A folder stands for its files with these names. soundfile reads the first two groups. The last
# is listed so that such a file is reported, and not passed over.
SUFFIXES = (
    *audio.SUFFIXES,
    *(".aifc", ".au", ".caf", ".oga", ".rf64", ".snd", ".voc", ".w64"),
    *(".aac", ".amr", ".m4a", ".mp4", ".webm", ".wma"),
)


def named_files(recordings: Recordings) -> dict[str, Path]:
    """Each recording by its name, which is its file's without the suffix."""
    paths = [recordings] if isinstance(recordings, str | os.PathLike) else list(recordings)
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("Give the recordings as paths: of audio files, or of folders of them.")
    named: dict[str, Path] = {}
    for file in (file for path in paths for file in _files(Path(path))):
        name = os.fsencode(file.stem).decode(errors="backslashreplace")
        if name in named:
            raise InputError(
                f"{named[name]} and {file} would both be called {name!r}. Give each recording a "
                f"name of its own, or transcribe them separately."
            )
        if not is_pipe(file):
            on_reading.get()(file)  # A command refuses now a recording that is also its output.
        named[name] = file
    # Say so before a recogniser is downloaded.
    if not any(is_pipe(file) or status(file) for file in named.values()):
        raise InputError(f"{paths[0]}: there is no such file. Check its name and folder.")
    return named


def _files(path: Path) -> list[Path]:
    if not os.path.isdir(path):  # noqa: PTH112 - Path raises on a long name.
        return [path]
    files = [f for f in sorted(path.iterdir()) if f.suffix.lower() in SUFFIXES and f.name[0] != "."]
    if not files:
        raise InputError(f"{path} holds no audio files. Name a folder that does, or the files.")
    return files


def is_pipe(path: Path) -> bool:
    return str(path) == STANDARD_STREAM or is_stream(path)


def declared_seconds(path: Path) -> float:
    """The length in a recording's header, for a progress bar; 0 if it cannot be known yet."""
    if not is_pipe(path):
        with suppress(InputError), audio.opened_audio(path) as sound:
            return sound.seconds
    return 0.0


def mono_blocks(path: Path, rate: int) -> Iterator[Samples]:
    """The mean of a recording's channels, resampled to `rate`, a block at a time."""
    soxr = import_extra("soxr", EXTRA)
    with audio.opened_audio(path) as sound:
        resampler = soxr.ResampleStream(sound.rate, rate, 1)
        for block in sound.blocks:
            if not np.isfinite(block).all():
                raise InputError(
                    f"{display_name(path)} holds samples that are not numbers. Export it again."
                )
            yield resampler.resample_chunk(block.mean(axis=1))
        yield resampler.resample_chunk(np.zeros(0, np.float32), last=True)
