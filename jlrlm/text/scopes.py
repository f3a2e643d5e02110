"""The values of a model's factors: topics, speakers, roles, or whatever else labels a text."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jlrlm.text.vocabulary import NOTHING


class Label(NamedTuple):
    factor: str
    value: str

    def __str__(self) -> str:
        return f"{self.factor}={self.value}"


@dataclass(frozen=True)
class Scopes:
    """Numbers the values of all factors together, as a vocabulary numbers words.

    >>> scopes = Scopes.of([("role", "judge"), ("case", "a"), ("case", "b")])
    >>> scopes.encode([[("case", "b"), ("role", "judge")], [("case", "new")]]).tolist()
    [[2, 0], [-1, -1]]
    """

    labels: tuple[Label, ...] = ()

    @classmethod
    def of(cls, labels: Iterable[Sequence[str]]) -> "Scopes":
        return cls(tuple(dict.fromkeys(Label(*label) for label in labels)))

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def ids(self) -> dict[Label, int]:
        return {label: number for number, label in enumerate(self.labels)}

    @cached_property
    def factors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(label.factor for label in self.labels))

    @cached_property
    def factor_ids(self) -> Int[np.ndarray, " values"]:
        return np.array([self.factors.index(label.factor) for label in self.labels], int)

    def encode(self, rows: Sequence[Iterable[Label]]) -> Int[np.ndarray, "rows active"]:
        """The scope matrix, as each row's list of values. Labels that are not known drop out."""
        lists = [[self.ids[label] for label in row if label in self.ids] for row in rows]
        width = max(map(len, lists), default=0)
        padded = [ids + [NOTHING] * (width - len(ids)) for ids in lists]
        return np.array(padded, np.int32).reshape(len(rows), width)

    def translate(
        self, values: Int[np.ndarray, "rows active"], into: "Scopes"
    ) -> Int[np.ndarray, "rows active"]:
        ids = [into.ids.get(label, NOTHING) for label in self.labels]
        return np.array([*ids, NOTHING], np.int32)[values]
