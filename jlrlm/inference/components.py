"""What each component of a low rank language model stands for (Hutchinson, 2013, table 3.3)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.model import Model
from jlrlm.errors import SettingError, check_whole
from jlrlm.models.lrlm.model import LrlmModel


class Component(NamedTuple):
    """A product of one distribution over words for each position of an n-gram."""

    weight: float
    ngrams: list[tuple[str, ...]]  # The likeliest, in order.
    probabilities: list[float]  # Of each, within the component.


def components(model: Model, count: int | None, top: int) -> list[Component]:
    """The `count` heaviest components, each with its `top` n-grams."""
    check_whole("The number of components", 1 if count is None else count, 1)
    check_whole("The number of n-grams", top, 1, 1000)
    if not isinstance(model, LrlmModel):
        raise SettingError("Only an lrlm model has such components. Train one with --model lrlm.")
    heaviest = []
    for number, weight in enumerate(model.weights[:count].tolist()):
        ngrams, probs = likeliest(model.factors[:, :, number], top)
        spelled = [tuple(model.vocabulary[word] for word in ngram) for ngram in ngrams.tolist()]
        heaviest.append(Component(weight, spelled, probs.tolist()))
    return heaviest


def likeliest(
    factors: Float[np.ndarray, "order vocabulary"], top: int
) -> tuple[Int[np.ndarray, "top order"], Float[np.ndarray, " top"]]:
    """The largest entries of an outer product. Each extends one of the largest so far.

    Examples:
        >>> likeliest(np.array([[0.25, 0.75], [0.5, 0.0]]), 3)
        (array([[1, 0],
               [0, 0]]), array([0.375, 0.125]))
    """
    ngrams, probs = np.empty((1, 0), int), np.ones(1)
    for factor in factors:
        words = np.argsort(-factor, kind="stable")[: min(top, np.count_nonzero(factor))]
        products = np.outer(probs, factor[words])
        rows, columns = np.divmod(np.argsort(-products.ravel(), kind="stable")[:top], len(words))
        ngrams, probs = np.column_stack([ngrams[rows], words[columns]]), products[rows, columns]
    return ngrams, probs
