"""A recogniser's labels, from the files that toolkits keep them in."""

import ast
import json
import os
import re
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

from jlrlm.errors import InputError, suggest
from jlrlm.text import pieces
from jlrlm.text.alphabet import SPECIAL, Alphabet, blank_column, gap_among
from jlrlm.text.files import STANDARD_STREAM, PathLike, name_of, plain_suffix, reading, status
from jlrlm.text.lines import read_lines
from jlrlm.text.recognisers import load_tokenizer

Labels = Any  # A path, a list of labels, a mapping from label to id, a tokenizer or a `Listing`.

MOST_LABELS = 1_000_000
UNUSED = "<unused>"  # The label of an id that a file skips.
FAIRSEQ_FIRST = ("<s>", "<pad>", "</s>", "<unk>")  # Its dictionaries leave these out.
_NUMBERED = re.compile(r"[ \t]*(\S+| )[ \t]+([0-9]{1,12})\s*")
_PIECE_MODEL = re.compile(rb"\n.\n.{2,40}\x15", re.DOTALL)  # A first piece, then its score's tag.
_SPEECHBRAIN = re.compile(r"(['\"]).*\1 => [0-9]+")
_RECOGNISER = re.compile(r"\w[\w.-]*/[\w.-]+")  # As in facebook/wav2vec2-base-960h.
_RECOGNISER_FILES = ("config.json", "tokenizer_config.json")
_FILE_SUFFIX = re.compile(r"\.[a-z]{3,}")  # Not the end of whisper-tiny.en or parakeet-ctc-0.6b.
_DISAMBIGUATION = re.compile(r"#[0-9]+")  # k2 lists these after the labels; they have no columns.


@dataclass(frozen=True)
class Listing:
    """A recogniser's labels as they were given. See `jlrlm.Decoder` for `blank` and `gap`.

    Attributes:
        added: A tokenizer's added tokens, for which the network may have columns.
    """

    labels: tuple[str, ...]
    blank: int | str | None = None
    gap: str | None = None
    added: tuple[str, ...] = ()

    @classmethod
    def read(
        cls, source: Labels, blank: int | str | None = None, gap: str | None = None
    ) -> "Listing":
        """A tokenizer of transformers names its own blank and gap."""
        if isinstance(source, Listing):
            return replace(
                source, blank=source.blank if blank is None else blank, gap=gap or source.gap
            )
        source = _tokenizer_in(source) or source
        labels = tuple(read_labels(source))
        if blank is None and getattr(source, "pad_token", None) in labels:
            blank = source.pad_token
        if gap is None and getattr(source, "word_delimiter_token", None) in labels:
            gap = source.word_delimiter_token
        return cls(labels, blank, gap, tuple(_added_tokens(source)))

    def alphabet(self) -> Alphabet:
        return Alphabet.of(self.labels, self.blank, self.gap, self.added)

    def checksum(self) -> int:
        """Tells these labels from another recogniser's."""
        return zlib.crc32(json.dumps(self.labels).encode())

    def agrees_with(self, other: "Listing") -> bool:
        """Whether both have the same letters in the same columns. Special labels may differ."""
        return self._letter_ids() == other._letter_ids()

    def gap_label(self) -> str | None:
        """The label between words. One that has only a column is a space."""
        if self.gap is None:
            return gap_among(self.ids())
        return self.gap if self.gap in self.labels else " "

    def ids(self) -> dict[str, int]:
        """Each label's id, without a blank that has been named."""
        ids = label_ids(self.labels)
        if self.blank not in (None, "first", "last", len(self.labels)):
            ids.pop(self.labels[blank_column(self.labels, self.blank or 0)], None)
        return ids

    def _letter_ids(self) -> dict[str, int]:
        return {label: n for label, n in self.ids().items() if not SPECIAL.fullmatch(label)}


def label_ids(source: Labels) -> dict[str, int]:
    """Each label's id."""
    return {label: number for number, label in enumerate(read_labels(source)) if label != UNUSED}


def read_labels(source: Labels) -> list[str]:
    """The labels by id, from a list, a mapping from label to id, a tokenizer, or a file.

    A file holds either of those as JSON, a SentencePiece model, or a label a line, perhaps followed
    by its id. Where JSON holds several languages, as MMS's does, `vocab.json#eng` names one.
    """
    if not isinstance(source, str | os.PathLike):
        given: Any = source.get_vocab() if hasattr(source, "get_vocab") else source
        is_list = isinstance(given, Iterable) and not isinstance(given, Mapping)
        return _by_id(list(given) if is_list else given, "The alphabet")
    path, language = _split(source)
    if piece_model := read_piece_model(path):
        processor = pieces.processor(piece_model)
        return list(map(processor.id_to_piece, range(len(processor))))
    lines, labels = [line for line in read_lines(path) if line], None
    with suppress(ValueError, RecursionError):
        labels = json.loads("\n".join(lines))
    if isinstance(labels, dict):
        labels = _inner(labels, language, name_of(path))
    elif not isinstance(labels, list) and plain_suffix(path) != ".json":
        labels = _from_lines(lines)
    return _by_id(labels, name_of(path))


def _tokenizer_in(source: Labels) -> Any:
    """That of a processor, or of a recogniser that is given by its name or its folder."""
    if not isinstance(source, str | os.PathLike):
        return getattr(source, "tokenizer", None)
    if os.fspath(source) == STANDARD_STREAM:
        return None
    name, language = Path(source).as_posix(), None
    if "#" in name and not status(name):
        name, _, language = name.rpartition("#")
    path = Path(name)
    if any(status(path / file) for file in _RECOGNISER_FILES):
        return load_tokenizer(name, language or None)
    if status(source) or _FILE_SUFFIX.fullmatch(plain_suffix(path)):
        return None  # Reading it as a file says what is wrong.
    missing = f"{os.fspath(source)}: there is no such file or folder."
    # A mistyped path within a folder that exists is not looked up on the network.
    if not _RECOGNISER.fullmatch(name) or status(path.parent):
        raise InputError(
            f"{missing} Give a file of labels, or a recogniser's folder or full name, such as "
            f"facebook/wav2vec2-base-960h."
        )
    try:
        return load_tokenizer(name, language or None)
    except InputError as error:
        raise InputError(f"{missing} {error}") from None


def read_piece_model(source: Labels) -> bytes | None:
    """The SentencePiece model in a file, if it holds one. A pipe is judged by its name alone."""
    if not isinstance(source, str | os.PathLike):
        return None
    is_named = plain_suffix(source) == ".model"
    if not (is_named or Path(source).is_file()):
        return None
    with reading(source) as (head, stream):
        if is_named or _PIECE_MODEL.match(head):
            return pieces.checked(stream.read(), name_of(source))
    return None


def _added_tokens(source: Labels) -> list[str]:
    """Those that Hugging Face keeps beside a `vocab.json`. Many models have columns for them."""
    if not isinstance(source, str | os.PathLike):
        return []
    added = Path(_split(source)[0]).parent / "added_tokens.json"
    with suppress(InputError):
        return list(label_ids(added))
    return []


def _split(source: PathLike) -> tuple[PathLike, str | None]:
    path, mark, language = os.fspath(source).rpartition(".json#")
    return (f"{path}.json", language) if mark else (source, None)


def _inner(found: dict[str, Any], language: str | None, name: str) -> Any:
    if isinstance(found.get("labels"), list):  # As pyctcdecode saves its own.
        return found["labels"]
    languages = [key for key, own in found.items() if isinstance(own, dict)]
    if language is None and (not languages or len(languages) < len(found)):
        return found
    if language in languages or (language is None and len(languages) == 1):
        return found[language or languages[0]]
    if not languages:
        raise InputError(f"{name} holds only one alphabet. Leave out '#{language}'.")
    raise InputError(
        f"{name} holds the alphabets of {len(languages):,} languages. Name which one, as in "
        f"{name}#{languages[0]}. {suggest(language or '', languages)}"
    )


def _from_lines(lines: list[str]) -> list[str] | dict[str, int]:
    """A line of white space, or one that begins with a space before its id, is the space."""
    stripped = list(filter(None, map(str.strip, lines)))
    if stripped and _SPEECHBRAIN.fullmatch(stripped[0]):
        return _from_speechbrain(stripped)
    if len(lines) == 1:  # All on one line, with spaces between them or without.
        return list(lines[0]) if lines[0].count(" ") <= 1 else lines[0].split()
    rows = [_NUMBERED.fullmatch(re.sub(r"^ (?=[0-9]+\s*$)", "  ", x)) for x in lines if x.strip()]
    if not (rows and all(rows)):
        return [(line.split() or [" "])[0] for line in lines]
    numbers = {row[1]: int(row[2]) for row in rows if row and not _DISAMBIGUATION.fullmatch(row[1])}
    counts = list(numbers.values())
    is_falling = counts == sorted(counts, reverse=True) and counts != [*range(len(counts))][::-1]
    could_be_ids = len(set(counts)) == len(counts) and max(counts, default=0) < 2 * len(counts) + 8
    return numbers if could_be_ids and not is_falling else [*FAIRSEQ_FIRST, *numbers]


def _from_speechbrain(lines: list[str]) -> dict[str, int]:
    """Lines such as `'d' => 2`. Settings follow a rule of equals signs, the blank among them."""
    rule = next((at for at, line in enumerate(lines) if not line.strip("=")), len(lines))
    with suppress(ValueError, SyntaxError, TypeError):
        pairs = [list(map(ast.literal_eval, x.rsplit(" => ", 1))) for x in lines if x.strip("=")]
        labels, settings = dict(pairs[:rule]), dict(pairs[rule:])
        return {"" if x == settings.get("blank_label") else x: n for x, n in labels.items()}
    return {}


def _by_id(labels: Any, name: str) -> list[str]:
    if isinstance(labels, Mapping):
        ids = list(labels.values())
        if all(isinstance(number, Integral) and 0 <= int(number) < MOST_LABELS for number in ids):
            by_id = dict(zip(reversed(ids), reversed(list(labels)), strict=True))
            labels = [by_id.get(number, UNUSED) for number in range(max(ids, default=-1) + 1)]
    if not (labels and isinstance(labels, list) and all(isinstance(x, str) for x in labels)):
        raise InputError(
            f"{name} is not an alphabet. Give a label a line, a JSON list of labels, or a JSON "
            f"object from each label to its id, which is below {MOST_LABELS:,}."
        )
    return labels
