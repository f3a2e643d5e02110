"""The `.jlm` file: a NumPy archive with a JSON header. See docs/model-file.md."""

import io
import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np

from jlrlm.core import quantisation
from jlrlm.core.checks import MisfitError
from jlrlm.errors import InputError, JlrlmError
from jlrlm.text.files import PathLike, display_name, reading, writing
from jlrlm.version import __version__

FORMAT_VERSION = 3  # What is written. Every earlier format is read.
_HEADER = "jlrlm"  # The first member, so that the file's first bytes say what it is.
_ZIP_MAGIC = b"PK\x03\x04"
# What a file may hold, and what to do with it. Any other family is a language model's.
LANGUAGE = "language"
_KINDS = {
    LANGUAGE: ("a language model", "Use it with 'jlrlm eval' and its like, or as --lm"),
    "tagger": ("a tagger", "Use it with 'jlrlm tagger'"),
    "acoustic": ("an acoustic model", "Use it with 'jlrlm acoustic'"),
    "checkpoint": ("a checkpoint", "Repeat the training command to finish the model"),
}


class State(NamedTuple):
    """All that a file holds: JSON values, and named arrays."""

    header: Mapping[str, Any]
    arrays: Mapping[str, np.ndarray]


def nest(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Put arrays in a folder of their own."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def unnest(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Undo `nest`."""
    folder = f"{prefix}/"
    return {key.removeprefix(folder): arrays[key] for key in arrays if key.startswith(folder)}


def pack_json(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value, ensure_ascii=False).encode(), np.uint8)


def unpack_json(array: np.ndarray) -> Any:
    return json.loads(array.tobytes())


def write_model(
    path: PathLike, state: State, restore: Callable[[State], object] | None = None
) -> None:
    """Save atomically. The same state gives the same bytes: members carry no date.

    Args:
        restore: What loading makes of the state. Nothing is written if it fails.
    """
    if restore:
        _check_loads(path, state, restore)
    arrays, quantised = dict[str, np.ndarray](), []
    for name, array in state.arrays.items():
        if encoded := quantisation.encode(array):
            quantised.append(name)
        arrays |= nest(name, encoded) if encoded else {name: array}
    stamp = {"format": FORMAT_VERSION, "written_by": __version__, "arrays": list(arrays)}
    header = pack_json({**stamp, "quantised": quantised, **state.header})
    with writing(path) as stream, zipfile.ZipFile(stream, "w", compresslevel=1) as archive:
        for name, array in {_HEADER: header, **arrays}.items():
            # Floats hardly deflate, so a file that is mostly floats is not worth the time.
            deflates = quantised and array.dtype.kind != "f"
            archive.compression = zipfile.ZIP_DEFLATED if deflates else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _check_loads(path: PathLike, state: State, restore: Callable[[State], object]) -> None:
    try:
        restore(State(unpack_json(pack_json(state.header)), state.arrays))
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{path} was not written, since it could not be loaded again: {error}. If you changed "
            f"the model, mend that part of it; otherwise train it anew."
        ) from error


def is_model_file(head: bytes) -> bool:
    return head.startswith(_ZIP_MAGIC)


@contextmanager
def opening(path: PathLike, kind: str) -> Iterator[State]:
    """The state in a file of that kind. A failure to make sense of it is reported as damage."""
    name = display_name(path)
    with reading(path) as (head, stream):
        if not is_model_file(head):
            raise InputError(
                f"{name} is not {_KINDS[kind][0]}. Check the order of the arguments: the model "
                f"comes first."
            )
        state = read_model(head, stream, name, kind)
    with reporting_damage(name):
        yield state


def read_model(head: bytes, stream: IO[bytes], name: str, kind: str = LANGUAGE) -> State:
    """Load what `reading` opened, whole, checking every member against its checksum."""
    content = io.BytesIO(stream.read())
    with reporting_damage(name), zipfile.ZipFile(content) as archive:
        if _HEADER.encode() not in head and f"{_HEADER}.npy" not in archive.namelist():
            raise InputError(f"{name} is a zip archive, but not a model made by 'jlrlm train'.")
        header = unpack_json(_read_array(archive, _HEADER))
        if header["format"] > FORMAT_VERSION:
            raise InputError(
                f"{name} has format {header['format']}, from jlrlm {header['written_by']}; this "
                f"is jlrlm {__version__}, which reads up to format {FORMAT_VERSION}. Upgrade jlrlm."
            )
        if (found := header["family"] if header["family"] in _KINDS else LANGUAGE) != kind:
            what, advice = _KINDS[found]
            raise InputError(f"{name} is {what}, not {_KINDS[kind][0]}. {advice}.")
        arrays = {key: _read_array(archive, key) for key in header["arrays"]}
        for table in header.get("quantised", ()):
            parts = {key: arrays.pop(f"{table}/{key}") for key in unnest(table, arrays)}
            arrays[table] = quantisation.decode(parts)
        return State(header, arrays)


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Turn the many ways in which broken content fails into one message."""
    try:
        yield
    except (JlrlmError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, MisfitError | KeyError):
            problem = f": it lacks {error!s:.80}" if isinstance(error, KeyError) else f": {error}"
        else:
            problem = f" or cut short ({error!s:.80})"
        raise InputError(f"{name} is damaged{problem}. Copy it again, or train it anew.") from error


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Reading the member whole checks it before NumPy trusts the shape that it declares.
    member: IO[bytes] = io.BytesIO(archive.read(f"{name}.npy"))
    return np.lib.format.read_array(member, allow_pickle=False)
