"""An acoustic model's labels: from its alphabet, or from its SentencePiece model."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jlrlm.errors import InputError
from jlrlm.text import pieces
from jlrlm.text.alphabet_files import read_alphabet
from jlrlm.text.files import PathLike, display_name, reading
from jlrlm.text.reading import tokenizer_for
from jlrlm.text.tokenizer import Tokenizer

_PIECE_MODEL = re.compile(rb"\n.\n.{2,40}\x15", re.DOTALL)  # A first piece, then its score's tag.


class AcousticLabels(NamedTuple):
    ids: dict[str, int]
    piece_model: bytes | None = None


def read_labels(source: PathLike | Iterable[str]) -> AcousticLabels:
    """From a list of labels, a file that `read_alphabet` reads, or a SentencePiece file."""
    if not isinstance(source, str | os.PathLike) or not _is_piece_model(source):
        return AcousticLabels(read_alphabet(source))
    with reading(source) as (_, stream):
        model = pieces.checked(stream.read(), display_name(source))
    known = pieces.processor(model)
    return AcousticLabels({known.id_to_piece(n): n for n in range(len(known))}, model)


def read_tokens(tokens: PathLike) -> tuple[Tokenizer, dict[str, int] | None]:
    """How to split text for an ARPA file: "words", "chars", or by a file, whose labels come too."""
    if os.fspath(tokens) in ("words", "chars") or not os.path.exists(tokens):  # noqa: PTH110
        return tokenizer_for(tokens), None
    ids, piece_model = read_labels(tokens)
    if piece_model:
        return Tokenizer("pieces", pieces=piece_model), ids
    if any(len(label) > 1 and label[0] not in "<[" for label in ids):
        raise InputError(
            f"{display_name(tokens)} is not a SentencePiece model, nor an alphabet of characters. "
            f"For subwords, give the tokenizer's .model file; a .nemo archive holds one."
        )
    return Tokenizer("chars"), ids


def _is_piece_model(path: PathLike) -> bool:
    if Path(path).suffix == ".model" or not Path(path).is_file():  # A pipe can be read only once.
        return Path(path).suffix == ".model"
    with reading(path) as (head, _):
        return bool(_PIECE_MODEL.match(head))
