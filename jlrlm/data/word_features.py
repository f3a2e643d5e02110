"""From what a user names as features of words to functions that give them."""

import os
from collections.abc import Iterable
from typing import cast

from jlrlm.errors import SettingError, notice, suggest
from jlrlm.formats.files import PathLike
from jlrlm.formats.word_tables import read_features, read_vectors
from jlrlm.text import morphology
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
            sources.append(_from_table(source, vocabulary, tokenizer, encoding))
        else:
            advice = suggest(str(source), ["affixes", "morfessor"])
            raise SettingError(f"There are no features {str(source)!r}, and no such file. {advice}")
    if vectors is not None:
        points = read_vectors(vectors, vocabulary, tokenizer.normalise, encoding)
        sources.append(morphology.vector_clusters(points, seed))
    return tuple(sources)


def _from_table(
    path: PathLike, vocabulary: Vocabulary, tokenizer: Tokenizer, encoding: str | None
) -> FeaturesOf:
    table = read_features(path, tokenizer.normalise, encoding)
    if not any(word in vocabulary for word in table):
        notice(f"{path} has no word of the text, so it adds no features.")
    return lambda word: table.get(word, ())
