"""Running a network over many recordings, and keeping its outputs in a folder.

The folder holds `vocab.json` and a `.npy` file for each recording, as `decode` reads them, or else
Whisper's lists. A stamp beside each says what it was made from, so that it is never used stale.
"""

import hashlib
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jlrlm.decoding.speech.audio_files import Samples, declared_seconds, is_pipe, mono_blocks
from jlrlm.decoding.speech.networks import CtcNetwork, Watch
from jlrlm.decoding.speech.transcripts import TimedWord
from jlrlm.decoding.speech.whisper import Entry, Segment, WhisperNetwork
from jlrlm.errors import InputError, notice
from jlrlm.models.task import Progress
from jlrlm.text.files import PathLike, writing


@dataclass(frozen=True)
class Listener:
    """Attributes:
    identity: Tells this recogniser from any other, and from itself after more training.
    failures: For each file that could not be read so far, the reason.
    """

    network: CtcNetwork | WhisperNetwork
    identity: str
    progress: Progress
    failures: dict[str, str] = field(default_factory=dict)

    def hear(self, files: Mapping[str, Path], folder: Path) -> dict[str, Path]:
        """The file with the network's output, for each recording that can be read."""
        suffix = ".npy" if isinstance(self.network, CtcNetwork) else ".nbest.json"
        outputs = {name: folder / f"{file.stem}{suffix}" for name, file in files.items()}
        self._prepare(folder, outputs.values())
        stamps = {name: self._stamp(file) for name, file in files.items()}
        due = [name for name in files if not _is_current(outputs[name], stamps[name])]
        steps = (declared_seconds(files[name]) / self.network.step_seconds for name in due)
        total = sum(max(math.floor(count), 1) for count in steps)
        ticks = iter(self.progress(range(total), desc="Listening", total=total))

        def watch(chunks: Iterable[Samples]) -> Iterator[Samples]:
            for chunk in chunks:
                next(ticks, None)
                yield chunk

        for name in due:
            if (heard := self._heard(files[name], watch)) is None:
                del outputs[name]
            else:
                _save(outputs[name], heard, stamps[name])
        for _ in ticks:  # The total was an estimate.
            pass
        if not outputs:
            raise InputError(self.failures[str(next(iter(files.values())))])
        return outputs

    def _heard(self, file: Path, watch: Watch) -> np.ndarray | list[Segment] | None:
        blocks = mono_blocks(file, self.network.rate)
        try:
            if isinstance(self.network, WhisperNetwork):
                return self.network.segments(blocks, watch)
            if np.isnan(posteriors := self.network.posteriors(blocks, watch)).any():
                raise InputError(f"{file} makes the recogniser overflow. Lower its volume.")
        except InputError as error:
            self.failures[str(file)] = str(error)
            return None
        return posteriors

    def notice_failures(self) -> None:
        for reason in self.failures.values():
            notice(f"Left out: {reason}")

    def _prepare(self, folder: Path, outputs: Iterable[Path]) -> None:
        """Make the folder, and refuse one in which somebody else's files would be replaced."""
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{folder} cannot be made a folder ({error.strerror}). Name another."
            ) from None
        foreign = [own for own in outputs if own.exists() and not _stamp_file(own).exists()]
        if isinstance(self.network, CtcNetwork):
            alphabet = folder / "vocab.json"
            labels = json.dumps(self.network.labels, ensure_ascii=False).encode()
            if alphabet.exists() and alphabet.read_bytes() != labels:
                foreign.append(alphabet)
            elif not foreign:
                _write(alphabet, labels)
        if foreign:
            raise InputError(
                f"{foreign[0]} is from another program or recogniser, and is not replaced. Name "
                f"a new folder for the posteriors."
            )

    def _stamp(self, file: Path) -> bytes:
        """Empty for what cannot be read twice, or at all."""
        if not is_pipe(file):
            with suppress(OSError), file.open("rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").hexdigest()
                return f"{self.identity}\n{digest}\n".encode()
        return b""


def identity_of(recogniser: PathLike, language: str | None) -> str:
    """A folder is known by the sizes and times of its files too."""
    folder = Path(recogniser)
    files = sorted(filter(Path.is_file, folder.iterdir())) if folder.is_dir() else []
    versions = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    return json.dumps([os.fspath(recogniser), language, versions])


def read_segments(path: Path) -> list[Segment]:
    try:
        return [
            Segment(language, [_entry(*entry) for entry in entries])
            for language, entries in json.loads(path.read_bytes())
        ]
    except (ValueError, TypeError):
        raise InputError(f"{path} is damaged. Delete it, and it will be made again.") from None


def _entry(words: list[list[Any]], score: float, length: int) -> Entry:
    return Entry(tuple(map(TimedWord._make, words)), score, length)


def _stamp_file(output: Path) -> Path:
    return output.with_name(f"{output.name}.stamp")


def _is_current(output: Path, stamp: bytes) -> bool:
    return bool(stamp) and output.exists() and _stamp_file(output).read_bytes() == stamp


def _save(output: Path, heard: Any, stamp: bytes) -> None:
    _write(_stamp_file(output), b"")  # If the run ends here, the output is ours but not current.
    with writing(output) as stream:
        if isinstance(heard, np.ndarray):
            np.save(stream, heard)
        else:
            stream.write(json.dumps(heard, ensure_ascii=False).encode())
    _write(_stamp_file(output), stamp)


def _write(path: Path, content: bytes) -> None:
    with writing(path) as stream:
        stream.write(content)
