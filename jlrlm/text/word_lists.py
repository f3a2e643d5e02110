"""The words to keep, from a plain list, a pronunciation lexicon or a recogniser's labels."""

import os
import re
from collections.abc import Iterable

from jlrlm.errors import InputError
from jlrlm.text.alphabet import GAPS
from jlrlm.text.alphabet_files import label_ids
from jlrlm.text.files import PathLike, name_of, plain_suffix
from jlrlm.text.lines import read_lines
from jlrlm.text.tokenizer import SPACE, Tokenizer

_NOT_A_WORD = re.compile(r"</?s>|<eps>|#[0-9]+|<UNK>")  # As in Kaldi's words.txt.
COMMENT = re.compile(r";;|## ")  # As in Sphinx's dictionaries.
_VARIANT = re.compile(r"(.+)\(\d+\)")  # A second pronunciation: read(2).


def read_word_list(
    words: PathLike | Iterable[str], tokenizer: Tokenizer, encoding: str | None
) -> tuple[str, ...]:
    """The first word of each line, so that a lexicon or a list of counts serves as well."""
    if not isinstance(words, str | os.PathLike):
        lines = list(words)
    elif plain_suffix(words) == ".json":
        lines = list(label_ids(words))
    else:
        lines = [line for line in read_lines(words, encoding) if not COMMENT.match(line)]
    rows = [fields for line in lines if (fields := line.split())]
    firsts = {fields[0] for fields in rows}

    def word_of(fields: list[str]) -> str:
        variant = _VARIANT.fullmatch(fields[0])
        return variant[1] if variant and (fields[1:] or variant[1] in firsts) else fields[0]

    listed = [tokenizer.normalise(w) for w in map(word_of, rows) if not _NOT_A_WORD.fullmatch(w)]
    if not listed:
        raise InputError(f"{name_of(words)} holds no words. Give a list with one word a line.")
    return tuple(_with_gap(listed, lines) if tokenizer.unit == "chars" else listed)


def _with_gap(labels: list[str], lines: list[str]) -> list[str]:
    """A model of characters always keeps the gap between words, however a list writes it."""
    if " " in lines:
        return [*labels, SPACE]
    ids = [line.strip() for line in lines if re.fullmatch(r" [ \t]\d+\s*", line)]
    if ids and any(re.fullmatch(r"\S+\s+\d+\s*", line) for line in lines):  # The space's own id.
        labels.remove(ids[0])
        return [*labels, SPACE]
    return [*(label for label in labels if label.lower() not in GAPS), SPACE]
