"""From named features to a sparse matrix, with a row for each token. Free of JAX."""

import math
import numbers
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count, repeat
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jlrlm.errors import InputError
from jlrlm.tagging.features import Extractor, Features

Sentences = Sequence[Sequence[str]]
Design: TypeAlias = sparse.csr_array  # [tokens, columns]


@dataclass(frozen=True)
class FeatureIndex:
    """The column of each feature.

    Features that had the same value on every training token share a column, to which each of the
    k adds 1/sqrt(k) of its value. That is a rotation, so ridge and nuclear norms keep their
    optimum, and so does l1 if the column's weight is multiplied by sqrt(k).
    """

    columns: Mapping[str, int]
    shares: Float[np.ndarray, " columns"]

    @classmethod
    def learn(
        cls, extractor: Extractor, sentences: Sentences, min_count: int = 1
    ) -> tuple["FeatureIndex", Design]:
        """The index of the features on at least `min_count` tokens, and the text under it."""
        ids: dict[str, int] = defaultdict(count().__next__)
        parts = _extract(extractor, sentences, lambda names: map(ids.__getitem__, names))
        if odd := [name for name in ids if not isinstance(name, str)]:
            raise _malformed(odd[0])
        unmerged = _matrix(*parts, width=len(ids)).tocsc()
        kept = np.flatnonzero(np.diff(unmerged.indptr) >= min_count)
        if not len(kept):
            raise InputError(
                "No feature is left to learn from. Lower the setting 'min_count', or check that "
                "the feature function yields some."
            )
        # Equal columns have equal random projections, and others almost surely do not.
        probes = np.random.default_rng(0).random((unmerged.shape[0], 2))
        marks = np.ascontiguousarray(unmerged.T @ probes)[kept].view(np.complex128).ravel()
        _, firsts, groups, sizes = np.unique_all(marks)
        # Columns in order of first use keep the rows of a weight table near their neighbours.
        order = np.argsort(firsts)
        firsts = firsts[order]
        groups = np.argsort(order)[groups]
        roots = np.sqrt(sizes[order])
        names = np.array(list(ids), object)[kept]
        index = cls(dict(zip(names, groups.tolist(), strict=True)), 1 / roots)
        return index, _scaled(unmerged[:, kept[firsts]].tocsr(), roots)

    def design(self, extractor: Extractor, sentences: Sentences) -> Design:
        """The features of a text, without those that the index lacks."""
        columns, values, bounds = _extract(
            extractor, sentences, lambda names: map(self.columns.get, names, repeat(-1))
        )
        values[columns < 0] = 0
        known = _matrix(np.maximum(columns, 0), values, bounds, width=len(self.shares))
        return _scaled(known, self.shares)

    def restricted(self, keep: Bool[np.ndarray, " columns"]) -> "FeatureIndex":
        renumbered = np.where(keep, np.cumsum(keep) - 1, -1).tolist()
        columns = {name: new for name, old in self.columns.items() if (new := renumbered[old]) >= 0}
        return FeatureIndex(columns, self.shares[keep])


def pair_counts(design: Design, labels: Int[np.ndarray, " tokens"]) -> sparse.coo_array:
    """On how many tokens each column and each label occur together."""
    present = sparse.csr_array((np.ones(design.nnz), design.indices, design.indptr), design.shape)
    one_hot = sparse.csr_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)))
    return (present.T @ one_hot).tocsr().tocoo()


def most_informative(
    pairs: sparse.coo_array, labels: Int[np.ndarray, " tokens"], most: int
) -> Int[np.ndarray, " chosen"]:
    """The columns of most information gain: count times KL(p(label | column), p(label))."""
    prior = np.bincount(labels) / len(labels)
    expected = pairs.sum(axis=1)[pairs.row] * prior[pairs.col]
    gains = np.bincount(pairs.row, pairs.data * np.log(pairs.data / expected))
    best = np.argsort(-gains, kind="stable")[:most]
    return np.sort(best[gains[best] > 1e-6])


def _extract(
    extractor: Extractor, sentences: Sentences, number: Callable[[Iterable[str]], Iterable[int]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parts of a compressed-row matrix: columns, values and each token's bounds."""
    columns = array("i")
    bounds = array("q", [0])
    valued = array("d")
    places = array("q")  # Of the values that were given; all others are one.
    for tokens in sentences:
        if not isinstance(by_token := extractor(tokens), Iterable):
            raise _malformed(by_token)
        by_token = list(by_token)
        if len(by_token) != len(tokens):
            raise InputError(
                f"The feature function gave {len(by_token)} items for the {len(tokens)} tokens of "
                f"{' '.join(tokens)!r:.60}. Give one list or dictionary for each token."
            )
        for features in by_token:
            if type(features) is not list:
                named = dict(_named(features))
                places.extend(range(len(columns), len(columns) + len(named)))
                valued.extend(named.values())
                features = named
            columns.extend(number(features))
            bounds.append(len(columns))
    values = np.ones(len(columns), np.float32)
    values[np.asarray(places)] = valued
    return np.asarray(columns), values, np.asarray(bounds)


def _named(features: Features) -> Iterator[tuple[str, float]]:
    """In a dictionary a number is the feature's value, and a string is part of its name."""
    if isinstance(features, str) or not isinstance(features, Iterable):
        raise _malformed(features)
    pairs = features.items() if isinstance(features, Mapping) else zip(features, repeat(1.0))
    for name, value in pairs:
        if isinstance(value, str):
            yield f"{name}={value}", 1.0
        elif isinstance(value, numbers.Real | np.bool_) and math.isfinite(value):
            yield name, float(value)
        else:
            raise _malformed({name: value})


def _malformed(item: object) -> InputError:
    return InputError(
        f"The feature function gave {item!r:.60}. Give each token a list of strings, or a "
        f"dictionary from strings to strings or finite numbers."
    )


def _matrix(columns: np.ndarray, values: np.ndarray, bounds: np.ndarray, width: int) -> Design:
    matrix = sparse.csr_array((values, columns, bounds), (len(bounds) - 1, width))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix


def _scaled(design: Design, factors: Float[np.ndarray, " columns"]) -> Design:
    design.data *= factors.astype(np.float32)[design.indices]
    return design
