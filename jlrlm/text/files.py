"""Opening files: reading through any compression, and writing all or nothing."""

import bz2
import gzip
import io
import lzma
import os
import re
import secrets
import shutil
import signal
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from threading import current_thread, main_thread
from typing import IO, Any

from jlrlm.errors import InputError

PathLike = str | os.PathLike[str]
STANDARD_STREAM = "-"
HEAD_BYTES = 4096
MOST_LINKS = 40  # Symbolic links that are followed, as in Linux.
_ENDING_SIGNALS = [
    s for s in signal.Signals if s.name in ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
]
_POINTERS = {  # What a repository holds in place of a large file that was not fetched.
    rb"version https://\S+/spec/v1\s+(ext-|oid )": "a Git LFS pointer. Run: git lfs pull",
    rb"\S*/annex/objects/\S+\s*\Z": "a git-annex pointer. Run: git annex get",
}

_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_COMPRESSORS: dict[str, Any] = {
    ".gz": lambda stream: gzip.GzipFile("", "wb", compresslevel=4, fileobj=stream, mtime=0),
    ".bz2": partial(bz2.open, mode="wb"),
    ".xz": partial(lzma.open, mode="wb", preset=2),
}
COMPRESSED_SUFFIXES = tuple(_COMPRESSORS)
# Told of each file before it is opened, so that a command can refuse it.
on_reading: ContextVar[Callable[[PathLike], object]] = ContextVar("on_reading", default=os.fspath)


def display_name(path: PathLike) -> str:
    return "standard input" if os.fspath(path) == STANDARD_STREAM else os.fspath(path)


def name_of(text: object) -> str:
    """What to call a text in a message."""
    if isinstance(text, str | os.PathLike):
        return display_name(text)
    if isinstance(text, list | tuple) and text and all(isinstance(x, os.PathLike) for x in text):
        return ", ".join(map(display_name, text))
    return "The input"


@contextmanager
def reading(path: PathLike) -> Iterator[tuple[bytes, IO[bytes]]]:
    """Open a file or `-`, decompressed if its content says so: its first bytes, and all of it."""
    name = display_name(path)
    on_reading.get()(path)
    try:
        with ExitStack() as stack:
            if os.fspath(path) == STANDARD_STREAM:
                head, stream = _peek(sys.stdin.buffer)
            else:
                head, stream = _peek(stack.enter_context(Path(path).open("rb")))
            for magic, decompress in _DECOMPRESSORS.items():
                if re.match(magic, head):
                    head, stream = _peek(stack.enter_context(decompress(stream)))
            for magic, what in _POINTERS.items():
                if re.match(magic, head):
                    raise InputError(f"{name} is not the file itself, but {what}")
            yield head, stream
    except FileNotFoundError:
        raise InputError(f"{name}: there is no such file. Check its name and folder.") from None
    except IsADirectoryError:
        raise InputError(f"{name} is a folder. Name the files inside it instead.") from None
    except PermissionError:
        raise InputError(f"{name} may not be read. Check its permissions.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"{name} cannot be read to its end ({error}). If it was cut short, copy it again."
        ) from None


def _peek(stream: Any) -> tuple[bytes, IO[bytes]]:
    """The first bytes, and the whole stream. It waits only for a line: a pipe may wait for us."""
    head = b""
    while b"\n" not in head and (more := stream.read1(HEAD_BYTES - len(head))):
        head += more
    return head, io.BufferedReader(_Rewound(head, stream))


class _Rewound(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, rest: io.BufferedIOBase) -> None:
        self.head = io.BytesIO(head)
        self.rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.head.read(len(buffer)) or self.rest.read1(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def plain_suffix(path: PathLike) -> str:
    """The suffix of a name in lower case, looking past that of any compression."""
    name = Path(os.fspath(path).lower())
    return (name.with_suffix("") if name.suffix in COMPRESSED_SUFFIXES else name).suffix


def status(path: PathLike) -> os.stat_result | None:
    """The status of a file or of standard input; None if there is no such file."""
    with suppress(OSError, ValueError):
        return os.stat(sys.stdin.fileno() if os.fspath(path) == STANDARD_STREAM else path)  # noqa: PTH116
    return None


def is_stream(path: PathLike) -> bool:
    """Whether it is a pipe, a terminal or a device, and so cannot be read twice or replaced."""
    info = status(path)
    return info is not None and not (stat.S_ISREG(info.st_mode) or stat.S_ISDIR(info.st_mode))


def descriptor(path: PathLike) -> int | None:
    """The number of the open file that a name such as /dev/stdout or /dev/fd/3 stands for."""
    link = Path(path)
    for _ in range(MOST_LINKS):
        if link.name.isdecimal() and os.path.realpath(link.parent) == os.path.realpath("/dev/fd"):
            return int(link.name)
        if not link.is_symlink():
            break
        link = link.parent / link.readlink()
    return None


@contextmanager
def writing(path: PathLike) -> Iterator[IO[bytes]]:
    """Write beside `path`, and replace it only once everything is on the disk.

    A stream, such as /dev/stdout or a named pipe, is not replaced: the finished file is sent to it.
    """
    if _is_output_stream(path):
        with tempfile.TemporaryFile() as whole:
            yield whole
            whole.seek(0)
            number = descriptor(path)
            with open(path if number is None else os.dup(number), "wb") as stream:  # noqa: PTH123
                shutil.copyfileobj(whole, stream)
        return
    with _draft(path) as (draft, target):
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


@contextmanager
def writing_text(path: PathLike) -> Iterator[IO[bytes]]:
    """As `writing`, but compressed if the name's suffix says so, or to standard output for `-`."""
    if os.fspath(path) == STANDARD_STREAM:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    compress = _COMPRESSORS.get(Path(path).suffix.lower(), nullcontext)
    with writing(path) as stream, compress(stream) as packed:
        yield packed


def check_writable(path: PathLike) -> None:
    """Refuse now, before long work, an output that `writing` could not create."""
    if os.fspath(path) != STANDARD_STREAM and not _is_output_stream(path):
        with _draft(path):
            pass


def _is_output_stream(path: PathLike) -> bool:
    with suppress(OSError):
        return descriptor(path) is not None or is_stream(Path(path).absolute())
    return False


@contextmanager
def _draft(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """A new empty file that is gone afterwards, and the file that `path` leads to."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise InputError(f"{path} is not a file that may be replaced. Name another output.")
        with _removed(target.with_name(f".jlrlm-{secrets.token_hex(6)}.part")) as draft:
            draft.touch(exist_ok=False)
            yield draft, target
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror or error}). Nothing was changed; "
            f"name a folder that exists, may be written to and has room."
        ) from None


@contextmanager
def _removed(draft: Path) -> Iterator[Path]:
    """Remove a file after the block, or before a signal takes its usual course within it."""

    def on_signal(number: int, _: object) -> None:
        with suppress(OSError):  # Windows does not remove an open file.
            draft.unlink()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    with ExitStack() as stack:
        for number in _ENDING_SIGNALS:
            if signal.getsignal(number) == signal.SIG_DFL and current_thread() is main_thread():
                stack.callback(signal.signal, number, signal.signal(number, on_signal))
        stack.callback(draft.unlink, missing_ok=True)
        yield draft
