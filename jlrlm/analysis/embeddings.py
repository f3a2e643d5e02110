"""`neighbors`, `vectors` and `plot`: looking at the two parts of an `slr` model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.analysis import plots
from jlrlm.api.language_model import LanguageModel
from jlrlm.errors import SettingError, check_whole, notice, suggest
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.corpus import Histories
from jlrlm.text.files import PathLike, writing_text
from jlrlm.text.vocabulary import MARKS, NOTHING

SPACES = ("history", "prediction")
PLOTS = ("spectrum", "weights", "convergence")
PLOTTED_WORDS = 200


class Neighbor(NamedTuple):
    word: str
    similarity: float  # A cosine.


class Spaces(NamedTuple):
    """The bigram part of L, as its singular vectors scaled by the roots of its singular values.

    The trainer's factors are fixed only up to a change of basis, which would change angles.
    """

    history: Float[np.ndarray, "words rank"]
    prediction: Float[np.ndarray, "words rank"]
    values: Float[np.ndarray, " rank"]

    @classmethod
    def of(cls, model: SlrModel) -> "Spaces":
        vectors, _ = _read_bigrams(model, np.arange(len(model.vocabulary)))
        (left, upper), (right, lower) = np.linalg.qr(vectors), np.linalg.qr(model.parameters.word)
        inner_left, values, inner_right = np.linalg.svd(upper @ lower.T, full_matrices=False)
        return cls(left @ inner_left * values**0.5, right @ inner_right.T * values**0.5, values)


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
    points = vectors(lm, space=space)
    ids = lm.vocabulary.ids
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
    closest = nearest(points, [ids[w] for w in plus], [ids[w] for w in less], allowed, top)
    if not closest:
        notice(f"No other word was seen {min_count} times or more. Lower the minimum count.")
    return [Neighbor(lm.vocabulary[word], cosine) for word, cosine in closest]


def vectors(
    lm: LanguageModel, path: PathLike | None = None, *, space: str = "history"
) -> Float[np.ndarray, "words rank"]:
    """A vector for each word of the vocabulary; with `path`, also written as word2vec's text."""
    if space not in SPACES:
        raise SettingError(f"There is no space {space!r}. {suggest(space, SPACES)}")
    points = getattr(_spaces(lm), space)
    if path is not None:
        with writing_text(path) as stream:
            stream.write("{} {}\n".format(*points.shape).encode())
            for word, vector in zip(lm.vocabulary, points.tolist(), strict=True):
                stream.write(f"{word} {' '.join(f'{x:.6g}' for x in vector)}\n".encode())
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


def _read_bigrams(model: SlrModel, words: Int[np.ndarray, " words"]) -> tuple[np.ndarray, ...]:
    """`model.read` after each word, less what an empty history has too: a constant is no bigram."""
    vectors, contexts = model.read(Histories.of(np.append(words, NOTHING)[:, None]))
    return vectors[:-1] - vectors[-1], np.where(contexts[-1] >= 0, NOTHING, contexts[:-1])


def bigram_weights(model: SlrModel, size: int) -> tuple[np.ndarray, np.ndarray]:
    """S and L between the `size` commonest words, a row for each last word."""
    words = np.arange(len(MARKS), min(len(MARKS) + size, len(model.vocabulary)))
    vectors, contexts = _read_bigrams(model, words)
    low_rank = vectors @ model.parameters.word[words].T
    return model.scores_among(0 * vectors, contexts, words) - model.parameters.bias[words], low_rank


def nearest(
    points: Float[np.ndarray, "words rank"],
    plus: list[int],
    minus: list[int],
    allowed: np.ndarray,
    top: int,
) -> list[tuple[int, float]]:
    """The other allowed words with the highest cosine to a sum of unit vectors."""
    units = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-12)
    query = units[plus].sum(axis=0) - units[minus].sum(axis=0)
    if (length := np.linalg.norm(query)) < 1e-5:
        raise SettingError("The words' vectors add up to nothing. Ask about other words.")
    cosines = units @ query / length
    words = np.setdiff1d(np.flatnonzero(allowed), [*plus, *minus, *range(len(MARKS))])
    return [
        (int(w), float(cosines[w])) for w in words[np.argsort(-cosines[words], kind="stable")[:top]]
    ]
