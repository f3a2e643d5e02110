"""A named matrix for each utterance, as a NumPy archive or a Kaldi archive."""

import os
import struct
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jlrlm.errors import InputError, SettingError
from jlrlm.text.files import STANDARD_STREAM, PathLike, plain_suffix, writing, writing_text

Named = tuple[str, Float[np.ndarray, "frames columns"]]


def write_matrices(path: PathLike, matrices: Iterable[Named]) -> None:
    """Write them one at a time, all or nothing, to a `.npz` or an `.ark`; `-` is an `.ark`."""
    if Path(path).suffix.lower() == ".npz":
        with writing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
            for name, matrix in _distinct(matrices):
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, matrix, allow_pickle=False)
    elif plain_suffix(path) == ".ark" or os.fspath(path) == STANDARD_STREAM:
        with writing_text(path) as stream:
            # White space would end a key in Kaldi.
            for name, matrix in _distinct(("_".join(n.split()), m) for n, m in matrices):
                rows, columns = matrix.shape if matrix.size else (0, 0)  # As Kaldi requires.
                stream.write(f"{name} \0BFM ".encode() + struct.pack("<bibi", 4, rows, 4, columns))
                stream.write(matrix.astype("<f4").tobytes())
    else:
        raise SettingError(f"{path} names no format. End it in .npz for NumPy, or .ark for Kaldi.")


def _distinct(matrices: Iterable[Named]) -> Iterator[Named]:
    seen = {""}
    for name, matrix in matrices:
        if name in seen:
            raise InputError(f"The name {name!r} is empty or taken. Give each utterance its own.")
        seen.add(name)
        yield name, matrix
