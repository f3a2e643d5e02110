"""Bytes to lines of text, whatever the encoding mark and the line ends."""

import codecs
import io
import re
import sys
from collections.abc import Callable, Iterator
from itertools import chain
from typing import IO, cast

from jlrlm.errors import InputError, SettingError
from jlrlm.text.files import PathLike, display_name, is_stream, plain_suffix, reading

BLOCK_BYTES = 1 << 18
BOM = "\ufeff"
TOP_LINES = 30  # These tell a format. Titles and notes may stand above a table's header.
LONGEST_LINE = 10_000_000  # Characters: about 20 novels.
LONGEST_ARRAY = 50 * LONGEST_LINE  # A JSON array of rows is usually written as one line.

_MARKED_ENCODINGS = (  # UTF-32's little-endian mark begins with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    rb"PK\x03\x04.{26}jlrlm": "a jlrlm model, not text. Check the order of the arguments",
    rb"PK\x03\x04": "a zip archive or an office document. Unpack it, or save it as text or CSV",
    rb"mmap lm http": "a KenLM binary model. Use the ARPA file or the text that it was built from",
    rb"RIFF.{4}WAVE|fLaC[\0\x80]|OggS\0|ID3[\x02-\x04]\0": (
        "a recording. Check the order of the arguments"
    ),
    rb"\x93NUMPY": "a NumPy array. Check the order of the arguments",
    rb"%PDF-": "a PDF document. Extract its text first",
    rb"PAR1\x15": "a Parquet table. Save it as JSON Lines, TSV or CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd. Pipe it through zstdcat and name the file '-'",
    rb"\x89PNG|\xff\xd8\xff|\x7fELF|\xd0\xcf\x11\xe0": "a binary file. Give plain text or a table",
}


class Lines:
    """A file's lines, to be iterated once, of which the `top` ones can be looked at first.

    With `live`, a pipe's lines are given as they arrive, and `top` holds only those that have.
    `is_drained` then says that the next line with any text on it may have to be waited for.
    """

    def __init__(self, path: PathLike, encoding: str | None = None, *, live: bool = False) -> None:
        self.name = display_name(path)
        self.suffix = plain_suffix(path)
        self.is_live = live and is_stream(path)
        self.is_drained = False
        blocks = _file_blocks(path, encoding, self.is_live)
        first = []
        self.top: list[str] = []
        for block in blocks:
            first.append(block)
            self.top = [*self.top, *block.split("\n", TOP_LINES)][:TOP_LINES]
            if self.is_live or len(self.top) == TOP_LINES:
                break
        self._blocks = chain(first, blocks)

    def __iter__(self) -> Iterator[str]:
        if not self.is_live:
            return chain.from_iterable(block.split("\n") for block in self._blocks)
        return chain.from_iterable(map(self._marking_ends, self._blocks))

    def _marking_ends(self, block: str) -> Iterator[str]:
        ends = (block.rstrip().count("\n"), block.count("\n"))
        for at, line in enumerate(block.split("\n")):
            self.is_drained = at in ends
            yield line
        if sys.stdout:
            sys.stdout.flush()  # As input() does: the writer may be waiting for the answers.


def read_lines(path: PathLike, encoding: str | None = None) -> Iterator[str]:
    """The lines of a file, without their ends. Only LF, CRLF and CR end a line.

    A byte-order mark decides the encoding; without one it is `encoding`, by default UTF-8.
    """
    for block in _file_blocks(path, encoding, live=False):
        yield from block.split("\n")


def _file_blocks(path: PathLike, encoding: str | None, live: bool) -> Iterator[str]:
    with reading(path) as (head, stream):
        yield from read_blocks(head, stream, display_name(path), encoding, live=live)


def read_blocks(
    head: bytes, stream: IO[bytes], name: str, encoding: str | None = None, *, live: bool = False
) -> Iterator[str]:
    """Runs of whole lines, joined by LF, from what `reading` opened."""
    for magic, what in _NOT_TEXT.items():
        if re.match(magic, head, re.DOTALL):
            raise InputError(f"{name} is {what}.")
    limit = LONGEST_ARRAY if re.match(rb'\W{0,5}\[\s*\{\s*"', head) else LONGEST_LINE
    read = cast(io.BufferedReader, stream).read1 if live else stream.read
    pending, length = list[str](), 0  # The pieces of a line that spans blocks.
    for line, block in _decode(read, choose_encoding(head, encoding), name):
        whole, line_end, rest = block.replace(BOM, "").rpartition("\n")  # Joined files keep marks.
        if (length := length + len(block.partition("\n")[0])) > limit:
            raise too_long(f"{name}, line {line}", limit)
        if line_end:
            yield "".join([*pending, whole])
            pending, length = [], len(rest)
        pending.append(rest)
    if last := "".join(pending).removesuffix("\x1a"):  # DOS ends a file with Ctrl-Z.
        yield last


def too_long(place: str, limit: int = LONGEST_LINE) -> InputError:
    return InputError(
        f"{place} is longer than the limit of {limit:,} characters. Break it into sentences or "
        f"paragraphs, one a line."
    )


def choose_encoding(head: bytes, named: str | None) -> str:
    for mark, encoding in _MARKED_ENCODINGS:
        if head.startswith(mark):
            return encoding
    try:
        "".encode(named or "utf-8")
    except LookupError:
        raise SettingError(
            f"There is no encoding {named!r}. Common ones are utf-8, utf-16-le, cp1252 and latin-1."
        ) from None
    return named or "utf-8"


def _decode(read: Callable[[int], bytes], encoding: str, name: str) -> Iterator[tuple[int, str]]:
    """Blocks of text with LF for every line end, each with the number of its first line."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    line = 1
    final = False
    while not final:
        data = read(BLOCK_BYTES)
        final = not data
        try:
            text = line_ends.decode(decoder.decode(data, final), final)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(encoding, "replace")
            line += line_ends.decode(before, True).count("\n")
            raise InputError(
                f"{name}, line {line}: byte 0x{error.object[error.start]:02X} is not "
                f"{encoding.upper()} text. If this is a text file, name its encoding, "
                f"as in --encoding cp1252."
            ) from None
        except UnicodeError:  # Plain "utf-16" cannot tell the byte order without a mark.
            raise InputError(
                f"{name} has no byte-order mark. Give --encoding {encoding}-le or {encoding}-be."
            ) from None
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise InputError(
                f"{name}, line {line}: a NUL byte, so this is a binary file and not text. "
                f"If it is UTF-16 without a byte-order mark, give --encoding utf-16-le."
            )
        yield line, text
        line += text.count("\n")
