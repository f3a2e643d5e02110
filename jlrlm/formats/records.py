"""One stream of records from whatever a user gives as text: files, tables or Python objects."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, count, islice, repeat
from typing import Any, NamedTuple

from jlrlm.errors import InputError, SettingError, suggest
from jlrlm.formats import tables
from jlrlm.formats.files import COMPRESSED_SUFFIXES, PathLike, display_name, plain_suffix
from jlrlm.formats.lines import BOM, read_lines

Text = PathLike | Iterable[PathLike | Sequence[str] | Mapping[str, Any]]

FORMATS = ("text", "tsv", "csv", "jsonl")
DEFAULT_COLUMN = "text"
_SUFFIXES = {".tsv": "tsv", ".tab": "tsv", ".csv": "csv"} | dict.fromkeys(
    (".jsonl", ".ndjson", ".json"), "jsonl"
)
_FILE_SUFFIXES = (".txt", *_SUFFIXES, *COMPRESSED_SUFFIXES)


class Record(NamedTuple):
    """One sentence, with where it came from and, in a table, its whole row."""

    text: str | Sequence[str]
    source: str
    line: int
    row: Mapping[str, Any] | None = None

    @property
    def place(self) -> str:
        return f"{self.source}, line {self.line}"


@dataclass(frozen=True)
class Reader:
    """How to find the text in a file.

    Attributes:
        format: `text`, `tsv`, `csv` or `jsonl`; by default the file's name or first line tells.
        text_column: The column of a table that holds the text; by default `text`.
        encoding: The encoding of a file without a byte-order mark; by default UTF-8.
    """

    format: str | None = None
    text_column: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.format is not None and self.format not in FORMATS:
            raise SettingError(
                f"There is no format {self.format!r}. {suggest(self.format, FORMATS)}"
            )

    @property
    def column(self) -> str:
        return self.text_column or DEFAULT_COLUMN

    def records(self, text: Text) -> Iterator[Record]:
        """Read a path, several paths, or an iterable of sentences, token lists or rows."""
        if isinstance(text, str | os.PathLike):
            text = [text]
        elif not _names_files(text):
            return self.items(text)
        return chain.from_iterable(map(self._file, text))  # type: ignore[arg-type]

    def items(self, items: Iterable[Any]) -> Iterator[Record]:
        """Read Python objects. A string is always a sentence here, and a `Path` a file."""
        if hasattr(items, "columns"):  # Iterating over a data frame gives its column names.
            items = items.to_dicts() if hasattr(items, "to_dicts") else items.to_dict("records")  # type: ignore[attr-defined]
        if not isinstance(items, Iterable) or isinstance(items, bytes | Mapping):
            raise InputError(
                f"Text cannot be read from a {type(items).__name__}. Give a path, or an "
                f"iterable of sentences, token lists or rows."
            )
        for line, item in enumerate(items, 1):
            if isinstance(item, os.PathLike):
                yield from self._file(item)
            elif isinstance(item, Mapping):
                yield self._from_row(item, "the input", line)
            else:
                yield Record(_sentence(item, f"the input, line {line}"), "the input", line)

    def _file(self, path: PathLike) -> Iterator[Record]:
        name, lines = display_name(path), read_lines(path, self.encoding)
        top = list(islice(lines, tables.HEADER_WITHIN))
        lines = chain(top, lines)
        match self.format or self._guess_format(name, top):
            case "text":
                return map(Record, lines, repeat(name), count(1))
            case "jsonl":
                rows = tables.read_json_lines(lines, name)
            case kind:
                rows = tables.read_delimited(lines, name, kind, [self.column])
        return (self._from_row(row, name, line) for line, row in rows)

    def _guess_format(self, name: str, top: list[str]) -> str:
        suffix = plain_suffix(name)
        if suffix in _SUFFIXES:
            return _SUFFIXES[suffix]
        if re.search(r"^\\data\\\s+ngram\s+1\s*=", "\n".join(top), re.MULTILINE):
            raise InputError(f"{name} is an ARPA model, not text. Check the order of arguments.")
        first = next((line for line in top if line.strip()), "")
        with suppress(ValueError, RecursionError):
            if first.lstrip().startswith("{") and json.loads(first):
                return "jsonl"
        if any(
            "\t" in line and tables.match_column(self.column, line.split("\t")) for line in top[:5]
        ):
            return "tsv"
        # Prose has a space after its commas, and lines with none.
        if re.search(r"\S[,;]\S", first) and all(re.search("[,;]|^$", line) for line in top[:3]):
            cells = [cell.strip('"') for cell in re.split("[,;]", first)]
            if tables.match_column(self.column, cells):
                return "csv"
        if self.text_column and suffix != ".txt":
            return "tsv" if any("\t" in line for line in top) else "csv"
        return "text"

    def _from_row(self, row: Mapping[str, Any], source: str, line: int) -> Record:
        place = f"{source}, line {line}"
        column = (
            self.column if self.column in row else tables.match_column(self.column, map(str, row))
        )
        if column is None:
            raise tables.missing_column(place, self.column, map(str, row))
        cell = row[column]
        if cell is None or isinstance(cell, int | float):
            cell = "" if cell is None or cell != cell else json.dumps(cell)
        return Record(_sentence(cell, place), source, line, row)


def _names_files(text: object) -> bool:
    """Whether a list of strings is meant as file names, and not as sentences."""
    if not isinstance(text, list | tuple) or not text:
        return False
    if not all(isinstance(item, str | os.PathLike) for item in text):
        return False
    if all(isinstance(item, os.PathLike) or _is_file_name(item) for item in text):
        return True
    # One name among real files may be misspelt.
    is_bare = all(len(str(item).split()) == 1 for item in text)
    return is_bare and any("." in str(item) and os.path.isfile(item) for item in text)  # noqa: PTH113


def _is_file_name(item: str) -> bool:
    looks_like_one = item.lower().endswith(_FILE_SUFFIXES) and len(item.split()) == 1
    return looks_like_one or os.path.isfile(item)  # noqa: PTH113 - Path raises on a long name.


def _sentence(item: Any, place: str) -> str | list[str]:
    try:
        if isinstance(item, Mapping):
            raise TypeError
        sentence = item.replace(BOM, "").replace("\0", " ") if isinstance(item, str) else list(item)
        (sentence if isinstance(sentence, str) else "".join(sentence)).encode()
    except TypeError:
        raise InputError(
            f"{place}: {item!r:.40} is not a sentence. Give a string, or a list of strings."
        ) from None
    except UnicodeEncodeError:
        raise InputError(
            f"{place}: the text holds half of a surrogate pair, which is no character. "
            f"Remove it, or decode the original again with the right encoding."
        ) from None
    return sentence
