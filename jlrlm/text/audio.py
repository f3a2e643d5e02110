"""Audio files to samples, through libsndfile: WAV, NIST SPHERE, FLAC and others."""

import io
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.errors import InputError, import_extra
from jlrlm.text.files import STANDARD_STREAM, PathLike, display_name, reading

SUFFIXES = (".wav", ".sph", ".nist", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff")
UNKNOWN_LENGTH = 0x7FFF0000  # A program that writes to a pipe declares at least this many bytes.
SLACK = 0.01  # Seconds that may be missing: some programs count their header as audio.
BLOCK = 1 << 16


class Sound(NamedTuple):
    """An open audio file.

    Attributes:
        rate: Samples a second.
        seconds: The length that its header declares, which may be wrong.
        blocks: Its samples, from -1 to 1. A file that is cut short is refused after the last.
    """

    rate: int
    seconds: float
    blocks: Iterator[Float[np.ndarray, "samples channels"]]


def read_audio(path: PathLike) -> tuple[Float[np.ndarray, "samples channels"], int]:
    """The samples, from -1 to 1, and how many there are a second. Content tells the format."""
    with opened_audio(path) as sound:
        return np.concatenate(list(sound.blocks)), sound.rate


@contextmanager
def opened_audio(path: PathLike) -> Iterator[Sound]:
    """Read a block at a time. Only a pipe or a compressed file is held in memory."""
    soundfile = import_extra("soundfile", "audio")
    name = display_name(path)
    with reading(path) as (head, stream), _seekable(path, head, stream) as content:
        if head.startswith(b"NIST_1A") and b"embedded-shorten" in head:
            raise InputError(f"{name} is SPHERE compressed with shorten. Unpack it with sph2pipe.")
        try:
            with soundfile.SoundFile(_Bounded(content)) as sound:
                seconds = sound.frames * (sound.frames < UNKNOWN_LENGTH) / sound.samplerate
                yield Sound(sound.samplerate, seconds, _blocks(sound, head, name))
        except soundfile.LibsndfileError as error:
            raise InputError(
                f"{name} cannot be read as audio ({error.error_string.rstrip('.')}). If it was "
                f"cut short, copy it again; otherwise convert it to WAV."
            ) from None


@contextmanager
def _seekable(path: PathLike, head: bytes, stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """The file itself if it is what `stream` reads, or else a copy of the stream."""
    if os.fspath(path) != STANDARD_STREAM and Path(path).is_file():
        with Path(path).open("rb") as file:
            if file.read(len(head)) == head:
                file.seek(0)
                yield file
                return
    yield io.BytesIO(stream.read())


def _blocks(sound: Any, head: bytes, name: str) -> Iterator[Float[np.ndarray, "samples channels"]]:
    """To the real end, since the header's length cannot be trusted."""
    samples = 0
    while True:
        block = sound.read(BLOCK, "float32", always_2d=True)
        samples += len(block)
        yield block
        if len(block) < BLOCK:
            break
    if _declared(head, sound.extra_info, sound.frames) > samples + SLACK * sound.samplerate:
        raise InputError(
            f"{name} is cut short: it ends at {samples / sound.samplerate:.2f} s, before the end "
            f"that its header declares. Copy it again."
        )


def _declared(head: bytes, log: str, frames: int) -> float:
    """How many samples the header promises. libsndfile lowers `frames` to what is there."""
    if "lacks an end-of-stream bit" in log and "Junk after the last page" in log:
        return math.inf  # Ogg declares no length, but this breaks off before its last page.
    if sizes := re.search(r"^ *(?:data|SSND) *: (\d+) \(should be (\d+)\)", log, re.MULTILINE):
        promised, present = int(sizes[1]), int(sizes[2])
        if promised >= UNKNOWN_LENGTH:
            return 0
        return frames * promised / present if frames else promised
    count = re.match(rb"NIST_1A.*?sample_count -i (\d+)", head, re.DOTALL) or re.search(
        rb"does not match value from 'ds64' chunk of (\d+)", log.encode()
    )
    return int(count[1]) if count else frames * (frames < UNKNOWN_LENGTH)


class _Bounded:
    """A broken header can make libsndfile seek outside a file, where it cannot catch an error."""

    def __init__(self, file: IO[bytes]) -> None:
        self.read = file.read
        self.tell = file.tell
        self._file = file

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        with suppress(OSError, ValueError, OverflowError):
            self._file.seek(offset, whence)
        return self.tell()
