"""From what a user names as features of words, or as their vectors, to functions that give them."""

import os
from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from typing import cast

import numpy as np
from jaxtyping import Float

from jlrlm.errors import InputError, SettingError, notice, suggest
from jlrlm.text import morphology
from jlrlm.text.cells import Dialect, tsv_cells, unguarded
from jlrlm.text.files import PathLike, display_name
from jlrlm.text.lines import read_lines
from jlrlm.text.morphology import Affixes, FeaturesOf
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import MARKS, Vocabulary

Source = PathLike | FeaturesOf


def feature_sources(
    features: Source | Iterable[Source],
    vectors: PathLike | None,
    vocabulary: Vocabulary,
    tokenizer: Tokenizer,
    encoding: str | None,
    seed: int,
) -> tuple[FeaturesOf, ...]:
    sources: list[FeaturesOf] = []
    is_one = isinstance(features, str | os.PathLike) or callable(features)
    for source in cast(Iterable[Source], [features] if is_one else features or ()):
        if callable(source):
            sources.append(source)
        elif affixes := Affixes.parse(str(source)):
            sources.append(affixes)
        elif source == "morfessor":
            sources.append(morphology.morfessor_segments(vocabulary.words[len(MARKS) :], seed))
        elif os.path.exists(source):  # noqa: PTH110
            table = read_features(source, tokenizer.normalise, encoding)
            if not any(word in vocabulary for word in table):
                notice(f"{source} has no word of the text, so it adds no features.")
            sources.append(defaultdict(list, table).__getitem__)
        else:
            advice = suggest(str(source), ["affixes", "morfessor"])
            raise SettingError(f"There are no features {str(source)!r}, and no such file. {advice}")
    if vectors is not None:
        points = read_vectors(vectors, vocabulary, tokenizer.normalise, encoding)
        sources.append(morphology.vector_clusters(points, seed))
    return tuple(sources)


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
        if is_quoted := text.startswith('"') and '"\t"' in text:  # A program quoted every cell.
            text = "\t".join(Dialect("\t", quoted=True).split(text))
        word, *rest = text.split("\t", 1) if "\t" in text else text.split(maxsplit=1)
        if not (word.strip() and rest):
            fault = "has no features" if word.strip() else "has no word before its tab"
            raise InputError(
                f"{display_name(path)}, line {line}: {text.strip()!r:.40} {fault}. Write the "
                f"word, a tab, and its features with spaces between them."
            )
        word = unguarded(word) if is_quoted else tsv_cells(word.strip())[0]
        features.setdefault(normalise(word), []).extend(rest[0].split())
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
