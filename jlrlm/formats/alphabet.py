"""An acoustic model's labels, from the files that toolkits keep them in."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress

from jlrlm.errors import InputError
from jlrlm.formats.files import PathLike, display_name
from jlrlm.formats.lines import read_lines


def read_alphabet(source: PathLike | Iterable[str]) -> dict[str, int]:
    """Each label's id, from a list of labels or a file.

    A file holds a JSON list, a JSON object from label to id (`vocab.json`), or a label a line,
    perhaps followed by its id (`tokens.txt`).
    """
    if not isinstance(source, str | os.PathLike):
        return {label: number for number, label in enumerate(source)}
    lines = [line for line in read_lines(source) if line]
    labels = None
    with suppress(ValueError, RecursionError):
        labels = json.loads("\n".join(lines))
    if isinstance(labels, dict) and "labels" in labels:  # As pyctcdecode saves its own.
        labels = labels["labels"]
    if not isinstance(labels, dict | list):
        rows = [line.split() or [" "] for line in lines]
        if all(len(row) == 2 and row[1].isdecimal() for row in rows if row != [" "]):
            labels = {row[0]: int(row[1]) for row in rows if row != [" "]}
        else:
            labels = [row[0] for row in rows]
    if isinstance(labels, list) and all(isinstance(label, str) for label in labels):
        labels = read_alphabet(labels)
    if not (
        labels
        and isinstance(labels, dict)
        and all(isinstance(n, int) and n >= 0 for n in labels.values())
    ):
        raise InputError(
            f"{display_name(source)} is not an alphabet. Give a label a line, a JSON list of "
            f"labels, or a JSON object from each label to its id."
        )
    return labels
