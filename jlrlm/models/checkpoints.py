"""Saving long computations now and then, so that a run that is killed can go on.

A run is repeated from its start. Each long computation in it has a file, named by a hash of all
that its result depends on, and takes up from what it finds there. So a pilot model and the trials
of tuning need no bookkeeping, and a file left by another text or setting is never used.
"""

import hashlib
import logging
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jlrlm.core import model_file
from jlrlm.errors import InputError, SettingError, notice
from jlrlm.text.files import PathLike
from jlrlm.version import __version__

_log = logging.getLogger("jlrlm")


@dataclass(frozen=True)
class Checkpoints:
    """A folder of them; without one, nothing is kept.

    Attributes:
        writes: Of several processes that share the folder, only one may.
    """

    folder: Path | None = None
    seconds: float = 0
    writes: bool = True

    @classmethod
    def at(cls, folder: PathLike | None, seconds: float, *, writes: bool) -> "Checkpoints":
        """Make the folder now, so that one which cannot be written is refused before any work."""
        if not seconds >= 0:
            raise SettingError(f"Checkpoints cannot be {seconds} seconds apart. Give 0 or more.")
        if folder is None:
            return cls()
        with suppress(OSError):
            Path(folder).mkdir(parents=True, exist_ok=True)
        if not (Path(folder).is_dir() and os.access(folder, os.W_OK)):
            raise InputError(
                f"{folder} is no folder that may be written to. Name one for checkpoints."
            )
        return cls(Path(folder), seconds, writes)

    def of(self, *inputs: object) -> "Checkpoint":
        """The checkpoint of a computation. An input is an array, or has a `repr` that tells all."""
        if self.folder is None:
            return Checkpoint(self, None)
        digest = hashlib.sha256(__version__.encode())
        for item in inputs:
            if hasattr(item, "__array__"):
                digest.update((array := np.asarray(item)).ravel().view(np.uint8).data)
                item = array.shape, array.dtype
            digest.update(repr(item).encode())
        return Checkpoint(self, self.folder / f"{digest.hexdigest()[:20]}.checkpoint")


@dataclass
class Checkpoint:
    """The latest arrays of one computation."""

    owner: Checkpoints
    path: Path | None
    saved_at: float = field(default_factory=time.monotonic)

    def load(self) -> list[np.ndarray]:
        """What was last saved, or nothing."""
        if self.path is None or not self.path.exists():
            return []
        try:
            with model_file.opening(self.path, "checkpoint") as state:
                arrays = list(state.arrays.values())
        except InputError:
            notice(f"{self.path} cannot be read, so that part of the work starts again.")
            return []
        _log.info(f"Going on from {self.path}")
        return arrays

    def save(self, arrays: Iterable[ArrayLike], *, is_last: bool = False) -> None:
        """Save atomically, if it is time to or if the computation has ended. A failure is noted."""
        is_due = is_last or time.monotonic() - self.saved_at >= self.owner.seconds
        if self.path and self.owner.writes and is_due:
            named = {str(number): np.asarray(array) for number, array in enumerate(arrays)}
            try:
                model_file.write_model(self.path, model_file.State({"family": "checkpoint"}, named))
            except InputError as error:
                notice(f"Training goes on without this checkpoint. {error}")
            self.saved_at = time.monotonic()
