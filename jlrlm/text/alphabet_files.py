"""A recogniser's labels, from the files that toolkits keep them in."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any

from jlrlm.errors import InputError, suggest
from jlrlm.text import pieces
from jlrlm.text.alphabet import Alphabet
from jlrlm.text.files import PathLike, name_of, plain_suffix, reading
from jlrlm.text.lines import read_lines

Labels = PathLike | Iterable[str] | Mapping[str, int]

MOST_LABELS = 1_000_000
UNUSED = "<unused>"  # The label of an id that a file skips.
FAIRSEQ_FIRST = ("<s>", "<pad>", "</s>", "<unk>")  # Its dictionaries leave these out.
_NUMBERED = re.compile(r"[ \t]*(\S+| )[ \t]+([0-9]{1,12})\s*")
_PIECE_MODEL = re.compile(rb"\n.\n.{2,40}\x15", re.DOTALL)  # A first piece, then its score's tag.
_DISAMBIGUATION = re.compile(r"#[0-9]+")  # k2 lists these after the labels; they have no columns.


def read_alphabet(
    source: Labels, blank: int | str | None = None, gap: str | None = None
) -> Alphabet:
    """What each of a recogniser's labels writes. See `jlrlm.Decoder` for `blank` and `gap`."""
    return Alphabet.of(read_labels(source), blank, gap, _added_tokens(source))


def label_ids(source: Labels) -> dict[str, int]:
    return {label: number for number, label in enumerate(read_labels(source)) if label != UNUSED}


def read_labels(source: Labels) -> list[str]:
    """The labels by id, from a list, a mapping from label to id, or a file.

    A file holds either of those as JSON, a SentencePiece model, or a label a line, perhaps followed
    by its id. Where JSON holds several languages, as MMS's does, `vocab.json#eng` names one.
    """
    if not isinstance(source, str | os.PathLike):
        return _by_id(source if isinstance(source, Mapping) else list(source), "The alphabet")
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
    rows = [_NUMBERED.fullmatch(re.sub(r"^ (?=[0-9]+\s*$)", "  ", x)) for x in lines if x.strip()]
    if not (rows and all(rows)):
        return [(line.split() or [" "])[0] for line in lines]
    numbers = {row[1]: int(row[2]) for row in rows if row and not _DISAMBIGUATION.fullmatch(row[1])}
    counts = list(numbers.values())
    if counts and counts == sorted(counts, reverse=True) and counts != [*range(len(counts))][::-1]:
        return [*FAIRSEQ_FIRST, *numbers]  # Falling counts, not ids.
    return numbers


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
