"""Made-up speech: each phone is two tones in noise, pulled towards the tones of the one before."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from jlrlm.acoustic import Utterance

RATE = 8000
TONES = {"aa": (700, 1200), "iy": (300, 2300), "uw": (350, 800), "s": (2800, 3400)}


def babble(count: int, seed: int) -> Iterator[Utterance]:
    rng = np.random.default_rng(seed)
    for number in range(count):
        names = ["h#"]
        while len(names) < 11:
            names.append(str(rng.choice([phone for phone in TONES if phone != names[-1]])))
        pieces, phones, start, before = [], [], 0, np.zeros(2)
        for name in [*names, "h#"]:
            size, tones = int(rng.integers(600, 1100)), np.array(TONES.get(name, (0, 0)))
            pitches = (tones + 0.05 * before) * (name in TONES)
            waves = np.sin(2 * np.pi * np.outer(pitches, np.arange(size)) / RATE)
            pieces.append(0.2 * waves.sum(axis=0) + 0.02 * rng.normal(size=size))
            phones.append((start / RATE, (start + size) / RATE, name))
            start, before = start + size, tones
        yield Utterance(f"u{number}", np.concatenate(pieces), RATE, phones)


def write_speech(folder: Path | str, count: int, seed: int, prefix: str = "") -> Path:
    """WAV files, each with a `.phn` beside it."""
    (folder := Path(folder)).mkdir(parents=True, exist_ok=True)
    for name, samples, rate, phones in babble(count, seed):
        soundfile.write(folder / f"{prefix}{name}.wav", samples, rate)
        lines = (f"{round(a * rate)} {round(b * rate)} {phone}\n" for a, b, phone, *_ in phones)
        (folder / f"{prefix}{name}.phn").write_text("".join(lines))
    return folder
