"""`neighbors`, `vectors` and `plot`: looking at the two parts of an `slr` model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.analysis import plots
from jlrlm.analysis.embeddings import SPACES, Spaces, bigram_weights, nearest
from jlrlm.api.language_model import LanguageModel
from jlrlm.errors import SettingError, check_whole, notice, suggest
from jlrlm.formats.files import PathLike
from jlrlm.formats.word_tables import write_vectors
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.vocabulary import MARKS

PLOTS = ("spectrum", "weights", "convergence")
PLOTTED_WORDS = 200


class Neighbor(NamedTuple):
    word: str
    similarity: float  # A cosine.


def neighbors(
    lm: LanguageModel,
    words: str | Sequence[str],
    top: int = 10,
    *,
    minus: Sequence[str] = (),
    space: str = "history",
    min_count: int = 3,
) -> list[Neighbor]:
    """The words nearest to a word or, for an analogy, to the sum of `words` less that of `minus`.

    Args:
        space: "history" compares words by what follows them, and "prediction" by what precedes.
        min_count: Words seen less often are not listed, since their vectors are mostly noise.
    """
    check_whole("The number of neighbors", top, 1)
    points, ids = vectors(lm, space=space), lm.vocabulary.ids
    plus, less = (
        [lm.tokenizer.normalise(w) for w in ([x] if isinstance(x, str) else x)]
        for x in (words, minus)
    )
    counts = _slr(lm).counts.counts[0]
    for word in (*plus, *less):
        if word not in ids:
            raise SettingError(f"The model does not know {word!r}. Ask about a word of its text.")
        if word not in MARKS and counts[ids[word]] < min_count:
            notice(f"The count of {word!r} is only {counts[ids[word]]}, so its vector says little.")
    allowed = counts >= min_count
    found = nearest(points, [ids[w] for w in plus], [ids[w] for w in less], allowed, top)
    if not found:
        notice(f"No other word was seen {min_count} times or more. Lower the minimum count.")
    return [Neighbor(lm.vocabulary[word], cosine) for word, cosine in found]


def vectors(
    lm: LanguageModel, path: PathLike | None = None, *, space: str = "history"
) -> Float[np.ndarray, "words rank"]:
    """A vector for each word of the vocabulary; with `path`, also written as word2vec's text."""
    if space not in SPACES:
        raise SettingError(f"There is no space {space!r}. {suggest(space, SPACES)}")
    points = getattr(_spaces(lm), space)
    if path is not None:
        write_vectors(path, lm.vocabulary, points)
    return points


def plot(lm: LanguageModel, kind: str, path: PathLike) -> None:
    """Draw L's singular values ("spectrum"), S beside L ("weights"), or "convergence"."""
    match kind:
        case "spectrum":
            plots.plot_spectrum(_spaces(lm).values, path)
        case "weights":
            plots.plot_weights(*bigram_weights(_slr(lm), PLOTTED_WORDS), path)
        case "convergence" if _slr(lm).trace:
            plots.plot_convergence(_slr(lm).trace, path)
        case "convergence":
            raise SettingError(
                "Only the exact solvers record that. Train with --set solver=factored."
            )
        case _:
            raise SettingError(f"There is no plot {kind!r}. {suggest(kind, PLOTS)}")


def _slr(lm: LanguageModel) -> SlrModel:
    if not isinstance(lm.model, SlrModel):
        raise SettingError(
            f"This needs an slr model, and was given {lm.family}. Train with --model slr."
        )
    return lm.model


def _spaces(lm: LanguageModel) -> Spaces:
    if not _slr(lm).parameters.word.size:
        raise SettingError(
            "This model has no low-rank part. Train on more text, at order 2 or more, "
            "with a rank above 0 or a lower 'nuclear'."
        )
    return Spaces.of(_slr(lm))
