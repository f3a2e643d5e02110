"""Audio files to samples, through libsndfile: WAV, NIST SPHERE, FLAC and others."""

import io
import re

import numpy as np
from jaxtyping import Float

from jlrlm.errors import InputError, import_extra
from jlrlm.formats.files import PathLike, display_name, reading

SUFFIXES = (".wav", ".sph", ".nist", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff")
UNKNOWN_LENGTH = 0x7FFF0000  # A program that writes to a pipe declares at least this many bytes.


def read_audio(path: PathLike) -> tuple[Float[np.ndarray, "samples channels"], int]:
    """The samples, from -1 to 1, and how many there are a second. Content tells the format."""
    soundfile, name = import_extra("soundfile", "audio"), display_name(path)
    with reading(path) as (head, stream):
        content = io.BytesIO(stream.read())
    if head.startswith(b"NIST_1A") and b"embedded-shorten" in head:
        raise InputError(f"{name} is SPHERE compressed with shorten. Unpack it with sph2pipe.")
    try:
        with soundfile.SoundFile(content) as sound:
            samples = sound.read(dtype="float32", always_2d=True)
            missing = _missing(head, sound.extra_info, len(samples), sound.frames)
            rate = sound.samplerate
    except soundfile.LibsndfileError as error:
        raise InputError(
            f"{name} cannot be read as audio ({error.error_string.rstrip('.')}). If it was cut "
            f"short, copy it again; otherwise convert it to WAV."
        ) from None
    if missing:
        raise InputError(
            f"{name} is cut short: it ends at {len(samples) / rate:.2f} s, without "
            f"{missing:.0%} of the audio that its header declares. Copy it again."
        )
    return samples, rate


def _missing(head: bytes, log: str, found: int, declared: int) -> float:
    """The share of the audio that is not there. libsndfile only logs that, or says nothing."""
    if sizes := re.search(r"^ *(?:data|SSND) *: (\d+) \(should be (\d+)\)", log, re.MULTILINE):
        declared, found = int(sizes[1]), int(sizes[2])
    elif count := re.match(rb"NIST_1A.*?sample_count -i (\d+)", head, re.DOTALL):
        declared = int(count[1])
    return 1 - found / declared if found < declared < UNKNOWN_LENGTH else 0
