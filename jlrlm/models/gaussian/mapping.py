"""Learning where histories lie: word vectors by SVD, then linear discriminants of histories.

Both maps are linear, so a history's point is a sum of one row for each of its words, and the
scatter matrices come from sparse tables of pairs of words. No history is spelled out as a vector.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jlrlm.arrays.projections import discriminants, left_singular_vectors
from jlrlm.core.counting import count_ngrams
from jlrlm.models.classes.fit import bigram_matrix
from jlrlm.models.counted import Padded
from jlrlm.models.gaussian.model import HistoryMap, with_length
from jlrlm.models.gaussian.settings import GaussianSettings
from jlrlm.models.task import Task


def learn_map(task: Task, settings: GaussianSettings, padded: Padded) -> HistoryMap:
    matrix = cooccurrences(task, settings.matrix or "", settings.columns or 1)
    vectors = left_singular_vectors(
        matrix, settings.word_dimensions, np.random.default_rng(task.seed)
    )
    vectors[np.diff(matrix.indptr) == 0] = 0  # Or rounding errors would be scaled up.
    if settings.normalise:
        vectors = with_length(vectors, 1)
    between, total, means = scatters(vectors, padded)
    projection = discriminants(between, total, settings.dimensions)
    if not settings.normalise:
        projection = projection / np.linalg.norm(projection, axis=0)
    blocks = projection.reshape(*means.shape, projection.shape[1])
    tables = vectors @ blocks - means[:, None, :] @ blocks
    # An unseen word tells nothing, so it adds nothing to the mean point, the origin.
    tables[:, np.bincount(padded.ngrams.ravel(), minlength=len(vectors)) == 0] = 0
    length = np.sqrt(projection.shape[1]) if settings.normalise else 0
    return HistoryMap(tables.astype(np.float32), float(length))


def cooccurrences(task: Task, kind: str, columns: int) -> sparse.csr_array:
    """A row for each word. All but "successors" are the matrices of Tsiakas (2012, section 4.4)."""
    if kind == "trigrams":
        counts = task.counts if task.order > 2 else count_ngrams(task.corpus, 3)
        index = counts.index
        places = (index.words(2), index.contexts(2))
        matrix = sparse.csr_array((counts.counts[2], places), shape=index.sizes[:2])
    else:
        matrix = bigram_matrix(task) if kind == "successors" else bigram_matrix(task).T.tocsr()
    totals = matrix.sum(axis=0)
    if kind == "probabilities":
        return matrix.multiply(1 / np.maximum(totals, 1)).tocsr()
    if kind in ("frequent", "trigrams"):
        matrix = matrix[:, np.argsort(-totals, kind="stable")[:columns]]
    return matrix.astype(float).log1p()


def scatters(
    vectors: Float[np.ndarray, "words size"], padded: Padded
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "window size"]]:
    """The between-word covariance, total covariance and mean of histories' joined vectors."""
    *history, predicted = padded.ngrams.T
    words, size = vectors.shape
    shares = padded.counts / padded.counts.sum()

    def sums_by(labels: np.ndarray, position: np.ndarray) -> Float[np.ndarray, "words size"]:
        return sparse.csr_array((shares, (labels, position)), shape=(words, words)) @ vectors

    total = np.empty((len(history), size, len(history), size))
    for p, q in zip(*np.triu_indices(len(history)), strict=True):
        total[p, :, q] = vectors.T @ sums_by(history[p], history[q])
        total[q, :, p] = total[p, :, q].T
    by_word = np.hstack([np.empty((words, 0)), *(sums_by(predicted, p) for p in history)])
    priors = np.bincount(predicted, shares, words)
    mean = by_word.sum(axis=0)
    scaled = by_word[priors > 0] / np.sqrt(priors[priors > 0, None])
    centre = np.outer(mean, mean)
    between = scaled.T @ scaled - centre
    total = total.reshape(centre.shape) - centre
    return between, total, mean.reshape(len(history), size)
