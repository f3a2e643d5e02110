"""Files with a word at the start of each line: its features, or its vector."""

from collections.abc import Callable, Container, Iterable

import numpy as np
from jaxtyping import Float

from jlrlm.errors import InputError
from jlrlm.formats.files import PathLike, display_name, writing_text
from jlrlm.formats.lines import read_lines


def read_features(
    path: PathLike, normalise: Callable[[str], str], encoding: str | None
) -> dict[str, list[str]]:
    """A word and then its features, parted by tabs or spaces. A word may have several lines.

    Where a line has a tab, its word is all that precedes it, so "new york" is not taken for "new".
    """
    features: dict[str, list[str]] = {}
    for line, text in enumerate(read_lines(path, encoding), 1):
        if not text.strip():
            continue
        word, *rest = text.split("\t", 1) if "\t" in text else text.split(maxsplit=1)
        if not (word.strip() and rest):
            fault = "has no features" if word.strip() else "has no word before its tab"
            raise InputError(
                f"{display_name(path)}, line {line}: {text.strip()!r:.40} {fault}. Write the "
                f"word, a tab, and its features with spaces between them."
            )
        features.setdefault(normalise(word.strip()), []).extend(rest[0].split())
    return features


def read_vectors(
    path: PathLike, wanted: Container[str], normalise: Callable[[str], str], encoding: str | None
) -> dict[str, Float[np.ndarray, " size"]]:
    """The vectors of the wanted words, from the text format of word2vec or of GloVe.

    Of spellings that are normalised alike, the first is kept, since the commonest come first.
    """
    vectors: dict[str, np.ndarray] = {}
    size = None
    for line, text in enumerate(read_lines(path, encoding), 1):
        word, _, rest = text.replace("\t", " ").partition(" ")
        is_header = line == 1 and word.isdecimal() and rest.strip().isdecimal()
        if is_header or (word := normalise(word)) not in wanted or word in vectors:
            continue
        try:
            vector = np.array(rest.split(), float)
        except ValueError:
            vector = np.array([np.nan])
        size = size or len(vector)
        if not size or len(vector) != size or not np.isfinite(vector).all():
            raise InputError(
                f"{display_name(path)}, line {line}: expected a word and then as many numbers as "
                f"on the other lines. Give vectors in word2vec's text format."
            )
        vectors[word] = vector
    if not vectors:
        raise InputError(
            f"{display_name(path)} has no word of the text. Check its format and case."
        )
    return vectors


def write_vectors(
    path: PathLike, words: Iterable[str], vectors: Float[np.ndarray, "words size"]
) -> None:
    """In word2vec's text format."""
    with writing_text(path) as stream:
        stream.write("{} {}\n".format(*vectors.shape).encode())
        for word, vector in zip(words, vectors.tolist(), strict=True):
            stream.write(f"{word} {' '.join(f'{x:.6g}' for x in vector)}\n".encode())
