"""A word lattice, whichever toolkit wrote it, and the checks that make a file's graph into one."""

import math
from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from jlrlm.errors import InputError

LARGEST_SCORE = 1e100  # Far beyond any log likelihood, and small enough that sums stay finite.


class Link(NamedTuple):
    source: int
    target: int
    word: str | None
    acoustic: float  # The natural log likelihood, with any pronunciation score.
    language: float  # What the recogniser's language model added to that, scaled as it was.
    log_posterior: float = math.nan  # Of taking this link from its source, if the file says.

    @property
    def first_pass(self) -> float:
        """The score by which the lattice itself ranks its paths."""
        is_unknown = math.isnan(self.log_posterior)
        return self.acoustic + self.language if is_unknown else self.log_posterior


_ROW = np.dtype(list(zip(Link._fields, ["i4", "i4", "i4", "f8", "f8", "f8"], strict=True)))


@dataclass(frozen=True, eq=False)
class Lattice:
    """An acyclic graph from node 0 to its last node. Links ascend by source; all lie on a path.

    It is held in arrays, which are small and go quickly to a worker process.

    Attributes:
        table: A row for each `Link`, whose word is a number in `labels`.
        levels: The length of the longest path to each node.
    """

    table: Shaped[np.ndarray, " links"]
    labels: tuple[str | None, ...]
    levels: Int[np.ndarray, " nodes"]

    @classmethod
    def of(cls, links: Iterable[Link], nodes: int) -> "Lattice":
        numbers: dict[str | None, int] = {}
        levels = [0] * nodes
        rows = []
        for source, target, word, *scores in links:
            levels[target] = max(levels[target], levels[source] + 1)
            rows.append((source, target, numbers.setdefault(word, len(numbers)), *scores))
        return cls(np.array(rows, _ROW), tuple(numbers), np.array(levels))

    @property
    def links(self) -> list[Link]:
        columns = {name: self.table[name].tolist() for name in Link._fields}
        columns["word"] = [self.labels[number] for number in columns["word"]]
        return list(map(Link, *columns.values()))

    @property
    def end(self) -> int:
        return len(self.levels) - 1

    @property
    def words(self) -> set[str]:
        return set(filter(None, self.labels))

    def without(self, fillers: Container[str | None]) -> "Lattice":
        """The same paths and scores, with no word on the links that held one of `fillers`."""
        return replace(self, labels=tuple(None if x in fillers else x for x in self.labels))


# A file numbers its nodes from 0 up, so a reader may join its first and last nodes to these.
START, END = -1, -2


def connect(placed: Iterable[tuple[str, Link]], place: str) -> Lattice:
    """The links on some path from START to END, renumbered in topological order.

    Args:
        placed: Each link, after the place in the file that a message about it should name.
        place: The place to name if there is no path.
    """
    leaving: dict[int, list[Link]] = defaultdict(list)
    places = {}
    for own_place, link in placed:
        if not max(abs(link.acoustic), abs(link.language)) < LARGEST_SCORE:
            raise InputError(f"{own_place}: this score is too large to be one. Mend that line.")
        leaving[link.source].append(link)
        places[link.source, link.target] = own_place
    order = _topological_order(leaving, places)
    reached = {START}
    for node in order:
        if node in reached:
            reached.update(link.target for link in leaving[node])
    if END not in reached:
        raise InputError(
            f"{place}: no path leads from the lattice's start to its end. "
            f"Write it again with a wider beam."
        )
    useful = {END}
    for node in reversed(order):
        if node in reached and any(link.target in useful for link in leaving[node]):
            useful.add(node)
    numbers = {node: number for number, node in enumerate(filter(useful.__contains__, order))}
    links = (
        Link(numbers[node], numbers[link.target], *link[2:])
        for node in numbers
        for link in leaving[node]
        if link.target in useful
    )
    return Lattice.of(links, len(numbers))


def _topological_order(
    leaving: Mapping[int, Collection[Link]], places: Mapping[tuple[int, int], str]
) -> list[int]:
    following = {node: [link.target for link in links] for node, links in leaving.items()}
    try:
        return list(TopologicalSorter(following).static_order())[::-1]
    except CycleError as error:
        target, source = error.args[1][:2]
        raise InputError(
            f"{places[source, target]}: this link closes a cycle, which a lattice may not have. "
            f"Remove it."
        ) from None


def parse_number(text: str, what: str, place: str) -> float:
    """A finite number, from a field of a lattice or an n-best list."""
    try:
        value = float(text.replace("\u2212", "-"))  # Spreadsheets may write a true minus sign.
    except ValueError:
        value = math.nan
    if not abs(value) < LARGEST_SCORE:
        raise InputError(f"{place}: {what} {text!r:.30}, which is not a number. Write it as -12.5.")
    return value


def parse_node(text: str, place: str) -> int:
    if not (text.isascii() and text.isdecimal() and len(text) < 19):
        raise InputError(f"{place}: {text!r:.30} is not a node's number. Mend that line.")
    return int(text)
