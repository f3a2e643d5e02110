"""Bytes to lines of text, whatever the encoding mark and the line ends."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from jlrlm.errors import InputError, SettingError
from jlrlm.formats.files import PathLike, display_name, reading

BLOCK_BYTES = 1 << 18
BOM = "\ufeff"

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
    rb"%PDF-": "a PDF document. Extract its text first",
    rb"PAR1\x15": "a Parquet table. Save it as JSON Lines, TSV or CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd. Pipe it through zstdcat and name the file '-'",
    rb"\x89PNG|\xff\xd8\xff|\x7fELF|\xd0\xcf\x11\xe0": "a binary file. Give plain text or a table",
}


def read_lines(path: PathLike, encoding: str | None = None) -> Iterator[str]:
    """The lines of a file, without their ends. Only LF, CRLF and CR end a line.

    A byte-order mark decides the encoding; without one it is `encoding`, by default UTF-8.
    """
    with reading(path) as (head, stream):
        for block in read_blocks(head, stream, display_name(path), encoding):
            yield from block.split("\n")


def read_blocks(
    head: bytes, stream: IO[bytes], name: str, encoding: str | None = None
) -> Iterator[str]:
    """Runs of whole lines, joined by LF, from what `reading` opened."""
    for magic, what in _NOT_TEXT.items():
        if re.match(magic, head, re.DOTALL):
            raise InputError(f"{name} is {what}.")
    pending: list[str] = []  # The pieces of a line that spans blocks.
    for block in _decode(stream, choose_encoding(head, encoding), name):
        whole, line_end, rest = block.replace(BOM, "").rpartition("\n")  # Joined files keep marks.
        if line_end:
            yield "".join([*pending, whole])
            pending = []
        pending.append(rest)
    if last := "".join(pending).removesuffix("\x1a"):  # DOS ends a file with Ctrl-Z.
        yield last


def choose_encoding(head: bytes, given: str | None) -> str:
    for mark, encoding in _MARKED_ENCODINGS:
        if head.startswith(mark):
            return encoding
    try:
        "".encode(given or "utf-8")
    except LookupError:
        raise SettingError(
            f"There is no encoding {given!r}. Common ones are utf-8, utf-16-le, cp1252 and latin-1."
        ) from None
    return given or "utf-8"


def _decode(stream: IO[bytes], encoding: str, name: str) -> Iterator[str]:
    """Blocks of text with LF for every line end."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    line, final = 1, False
    while not final:
        data = stream.read(BLOCK_BYTES)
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
        line += text.count("\n")
        yield text
