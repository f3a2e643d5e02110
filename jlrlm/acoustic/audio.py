"""Audio files to samples, through libsndfile: WAV, NIST SPHERE, FLAC and others."""

import io
import math
import re

import numpy as np
from jaxtyping import Float

from jlrlm.errors import InputError, import_extra
from jlrlm.text.files import PathLike, display_name, reading

SUFFIXES = (".wav", ".sph", ".nist", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff")
UNKNOWN_LENGTH = 0x7FFF0000  # A program that writes to a pipe declares at least this many bytes.
SLACK = 0.01  # Seconds that may be missing: some programs count their header as audio.
BLOCK = 1 << 16


def read_audio(path: PathLike) -> tuple[Float[np.ndarray, "samples channels"], int]:
    """The samples, from -1 to 1, and how many there are a second. Content tells the format."""
    soundfile = import_extra("soundfile", "audio")
    name = display_name(path)
    with reading(path) as (head, stream):
        content = _Memory(stream.read())
    if head.startswith(b"NIST_1A") and b"embedded-shorten" in head:
        raise InputError(f"{name} is SPHERE compressed with shorten. Unpack it with sph2pipe.")
    try:
        with soundfile.SoundFile(content) as sound:
            blocks: list[np.ndarray] = []  # The header's length cannot be trusted to allocate by.
            while not blocks or len(blocks[-1]) == BLOCK:
                blocks.append(sound.read(BLOCK, "float32", always_2d=True))
            samples = np.concatenate(blocks)
            rate = sound.samplerate
            declared = _declared(head, sound.extra_info, sound.frames)
    except soundfile.LibsndfileError as error:
        raise InputError(
            f"{name} cannot be read as audio ({error.error_string.rstrip('.')}). If it was cut "
            f"short, copy it again; otherwise convert it to WAV."
        ) from None
    if declared > len(samples) + SLACK * rate:
        raise InputError(
            f"{name} is cut short: it ends at {len(samples) / rate:.2f} s, before the end that "
            f"its header declares. Copy it again."
        )
    return samples, rate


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


class _Memory(io.BytesIO):
    """A broken header can make libsndfile seek before the start, where it cannot catch an error."""

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        return super().seek(max(offset, 0) if whence == io.SEEK_SET else offset, whence)
