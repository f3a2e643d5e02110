"""One stream of records from whatever a user gives as text: files, tables or Python objects.

A toolkit may keep its text among ids or annotations, which must not be learned as words.
"""

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, count, repeat
from typing import Any, NamedTuple

from jlrlm.errors import InputError, SettingError, notice, suggest
from jlrlm.text import page_xml, tables
from jlrlm.text.cells import match_column
from jlrlm.text.files import COMPRESSED_SUFFIXES, PathLike
from jlrlm.text.lines import BOM, LONGEST_LINE, Lines, too_long
from jlrlm.text.tables import Row, reject_row
from jlrlm.text.tokenizer import SPACE

Text = PathLike | Iterable[PathLike | Sequence[str] | Mapping[str, Any]]

FORMATS = ("text", "tsv", "csv", "jsonl", "conllu", "kaldi", "trn", "xml")
DEFAULT_COLUMN = "text"
_CONLLU_SUFFIXES = (".conllu", ".conllup")
CONLLU_COLUMNS = ("id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc")
NOT_A_WORD = re.compile(r"\d+[-.]\d+")  # CoNLL-U's id of a multiword token or of an empty node.
_CONLLU_ROW = re.compile(  # An id, and a head in the seventh of at least ten columns.
    r"\d+([-.]\d+)?((\t[^\t]*){5}\t(\d+|_)(\t[^\t]*){3}|( +\S+){5} +(\d+|_)( +\S+){3} *$)"
)
_FEWEST_TO_JUDGE = 3  # Lines.
_NOT_SENTENCES = {  # By how the file begins.
    r"(?s:.*\n)?\\data\\\s+ngram\s+1\s*=": "an ARPA model",
    r"(?i:<!doctype html|<html|<\?xml)": "HTML or XML",
    r"WEBVTT|\d+\n\d[\d:,.]+ --> ": "subtitles",
    r'File type = "ooTextFile': "a Praat TextGrid",
    r"#!MLF!#": "an HTK label file",
    r"(#.*\n)*+VERSION=\d": "an HTK lattice",
    r"(;;.*\n)*+(\S+ +\w+ +(\S+ +)?\d+\.\d+ +\d+\.\d+ .*\n){2}": "time-marked text (CTM or STM)",
    r"-DOCSTART-": "tagged text",
}
_FILE_SUFFIXES = (".txt", ".trn", ".xml", *tables.SUFFIXES, *_CONLLU_SUFFIXES, *COMPRESSED_SUFFIXES)


class Record(NamedTuple):
    """One sentence, with where it came from and, in a table, its whole row.

    `is_last_ready` marks one after which a pipe has nothing more yet, so it is answered at once.
    """

    text: str | Sequence[str]
    source: str
    line: int
    row: Mapping[str, Any] | None = None
    is_last_ready: bool = False

    @property
    def place(self) -> str:
        return f"{self.source}, line {self.line}"


@dataclass(frozen=True)
class Reader:
    """How to find the text in a file.

    Attributes:
        format: One of `FORMATS`; by default the file's name or first lines tell.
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
            return self._items(text, live=False)
        return chain.from_iterable(map(self._file, text))  # type: ignore[arg-type]

    def sentences(self, text: Text) -> Iterator[Record]:
        """Read text to score. Only a `Path` is a file here, and a string that names one is refused.

        A pipe's lines are passed on as they arrive, so that each can be answered.
        """
        if name := _file_among_sentences(text):
            raise InputError(
                f"{name!r} could be a sentence or a file. For the file, give Path({name!r}); for "
                f"the sentence, give iter([{name!r}])."
            )
        return self._items([text] if isinstance(text, str | os.PathLike) else text, live=True)

    def _items(self, items: Iterable[Any], *, live: bool) -> Iterator[Record]:
        if hasattr(items, "columns"):  # Iterating over a data frame gives its column names.
            items = items.to_dicts() if hasattr(items, "to_dicts") else items.to_dict("records")  # type: ignore[attr-defined]
        if not isinstance(items, Iterable) or isinstance(items, bytes | Mapping):
            raise InputError(
                f"Text cannot be read from a {type(items).__name__}. Give a path, or an "
                f"iterable of sentences, token lists or rows."
            )
        for line, item in enumerate(items, 1):
            if isinstance(item, os.PathLike):
                yield from self._file(item, live)
            elif isinstance(item, Mapping):
                yield self._from_row(item, "the input", line)
            else:
                yield Record(_sentence(item, f"the input, line {line}"), "the input", line)

    def _file(self, path: PathLike, live: bool = False) -> Iterator[Record]:
        lines = Lines(path, self.encoding, live=live)
        kind = self.format or self._format_of(lines)
        if kind == "text":
            if self.text_column:
                notice(f"{lines.name} is read as plain text, so --text-column does not apply.")
            records: Iterator[Record] = map(Record, lines, repeat(lines.name), count(1))
        else:
            read = {"conllu": _read_conllu, "kaldi": _read_kaldi, "trn": _read_trn}.get(kind)
            read = page_xml.read_rows if kind == "xml" else read
            rows = read(lines) if read else tables.read_rows(lines, kind, [self.column])
            records = (self._from_row(row, lines.name, line) for line, row in rows)
        if lines.is_live:
            return (r._replace(is_last_ready=True) if lines.is_drained else r for r in records)
        return records

    def _format_of(self, lines: Lines) -> str:
        if page_xml.is_page_xml(lines):
            return "xml"
        if lines.suffix == ".trn":  # It is also a name for any training text.
            if any(map(_ends_in_id, lines.top)):
                return "trn"
        elif lines.suffix in _CONLLU_SUFFIXES or is_conllu(lines.top):
            return "conllu"
        if kind := tables.table_format(lines, [self.column]):
            return kind
        if self.text_column and lines.suffix != ".txt":
            return "tsv" if any("\t" in line for line in lines.top) else "csv"
        _check_plain(lines)
        return "text"

    def _from_row(self, row: Mapping[str, Any], source: str, line: int) -> Record:
        place = f"{source}, line {line}"
        column = self.column if self.column in row else match_column(self.column, map(str, row))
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
    strings = [item for item in text if isinstance(item, str)]
    if all(map(_is_file_name, strings)):
        return True
    if any(len(item.split()) != 1 for item in strings) or not any(map(_is_named_file, strings)):
        return False
    if word := next((item for item in strings if _is_bare(item)), None):
        raise InputError(
            f"The list has both a file's name and the word {word!r}. For files, give Path objects; "
            f"for sentences, give iter() of the list."
        )
    return True  # One name among real files is misspelt.


def _file_among_sentences(text: object) -> str | None:
    """A string in text to score that `Reader.records` would take for a file."""
    if isinstance(text, str):
        return text if _is_file_name(text) or os.path.isfile(text) else None  # noqa: PTH113
    if not isinstance(text, list | tuple):
        return None
    strings = [item for item in text if not isinstance(item, os.PathLike)]
    if all(isinstance(item, str) and _is_file_name(item) for item in strings):
        return next(filter(_is_named_file, strings), None)
    return None


def _is_file_name(item: str) -> bool:
    looks_like_one = item.lower().endswith(_FILE_SUFFIXES) and len(item.split()) == 1
    return looks_like_one or _is_named_file(item)


def _is_named_file(item: str) -> bool:
    return not _is_bare(item) and os.path.isfile(item)  # noqa: PTH113 - Path raises on a long name.


def _is_bare(item: str) -> bool:
    """Whether it has neither a folder nor a suffix, and so is a sentence whatever files exist."""
    return not re.search(r"[/\\]|\.\w+$", item)


def _sentence(item: Any, place: str) -> str | list[str]:
    try:
        if isinstance(item, Mapping):
            raise TypeError
        sentence = item.replace(BOM, "").replace("\0", " ") if isinstance(item, str) else list(item)
        (whole := sentence if isinstance(sentence, str) else "".join(sentence)).encode()
    except TypeError:
        raise InputError(
            f"{place}: {item!r:.40} is not a sentence. Give a string, or a list of strings."
        ) from None
    except UnicodeEncodeError:
        raise InputError(
            f"{place}: the text holds half of a surrogate pair, which is no character. "
            f"Remove it, or decode the original again with the right encoding."
        ) from None
    if len(whole) > LONGEST_LINE:
        raise too_long(place)
    return sentence


def is_conllu(top: list[str]) -> bool:
    first = next((line for line in top if line.strip() and line[0] != "#"), "")
    return bool(_CONLLU_ROW.match(first)) or "".join(top[:1]).startswith("# global.columns")


def _check_plain(lines: Lines) -> None:
    """Refuse a file that does not seem to be a sentence a line."""
    top = "\n".join(lines.top).lstrip() + "\n"
    kinds = [what for start, what in _NOT_SENTENCES.items() if re.match(start, top)]
    if kinds or lines.suffix in (".conll", ".iob", ".bio"):
        raise InputError(
            f"{lines.name} is {[*kinds, 'tagged text'][0]}, not a sentence a line. Check the order "
            f"of the arguments, or extract its text. To read it as it is, give --format text."
        )
    filled = [line for line in lines.top if line.strip()]
    if len(filled) < _FEWEST_TO_JUDGE:
        return
    firsts = {word for line in filled if re.search(r"[\d_]", word := line.split(None, 1)[0])}
    if len(firsts) == len(filled):
        fault, cure = "starts with what looks like an id", "give --format kaldi"
    elif all(map(_ends_in_id, filled)):
        fault, cure = "ends with what looks like an id", "give --format trn"
    elif all("\t" in line.strip() for line in filled):
        fault, cure = "has columns", "name them in a header and give --text-column"
    else:
        return
    raise InputError(
        f"Each line of {lines.name} {fault}. To read only the text, {cure}; to read whole lines, "
        f"give --format text."
    )


def conllu_columns(first_line: str) -> tuple[str, ...]:
    """The names of the columns. CoNLL-U Plus declares them on its first line."""
    before, _, names = first_line.partition("# global.columns =")
    return tuple(names.lower().split()) if names.strip() and not before else CONLLU_COLUMNS


def _read_conllu(lines: Lines) -> Iterator[Row]:
    """Each sentence's word forms. Its comments, such as `sent_id` and `newdoc id`, are columns."""
    names = conllu_columns("".join(lines.top[:1]))
    row: dict[str, str] = {}
    words: list[str] = []
    start = 0
    form = names.index("form") if "form" in names else 0
    for number, line in enumerate(chain(lines, [""]), 1):
        cells = line.split("\t") if "\t" in line else line.split()
        is_comment = line.startswith("#") and (form > 0 or "\t" not in line)
        if words and (is_comment or not line.strip() or (names[0], cells[0]) == ("id", "1")):
            yield start, row | {"text": " ".join(words)}
            row = {key: row[key] for key in row if key == "newdoc id"}
            words = []
        if is_comment and "=" in line:
            key, value = map(str.strip, line[1:].split("=", 1))
            row[key] = value
        elif is_comment or not line.strip() or (form and NOT_A_WORD.fullmatch(cells[0])):
            continue
        elif len(cells) > form:
            start = start if words else number
            words.append(cells[form])
        else:
            reject_row(lines.name, number, "there is no word form", "Mend the line")


def _read_kaldi(lines: Lines) -> Iterator[Row]:
    """An utterance's id, and then its words."""
    words_of = kaldi_words(lines)
    for number, line in enumerate(lines, 1):
        if fields := line.split():
            yield number, {"utterance": fields[0], "text": words_of(fields[1:])}


def kaldi_words(lines: Lines) -> Callable[[list[str]], str]:
    """From the fields after an id to text. PyLaia's are letters, with `<space>` between words."""
    fields = {field for line in lines.top for field in line.split()[1:]}
    if SPACE in fields and all(len(field) == 1 or field[0] == "<" for field in fields):
        return lambda letters: " ".join("".join(letters).replace(SPACE, " ").split())
    return " ".join


def _read_trn(lines: Lines) -> Iterator[Row]:
    """An utterance's words, and then its id in brackets, as sclite and Sphinx have it."""
    for number, line in enumerate(lines, 1):
        if _ends_in_id(line):
            text, _, utterance = line.rstrip()[:-1].rpartition("(")
            yield number, {"utterance": utterance, "text": text.rstrip()}
        elif line.strip():
            reject_row(lines.name, number, "there is no id at its end", "Add one in brackets")


def _ends_in_id(line: str) -> bool:
    return bool(re.search(r"(^|\s)\([^\s()]+\)\s*$", line))
