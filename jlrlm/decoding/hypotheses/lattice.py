"""A word lattice, whichever toolkit wrote it, and the checks that make a file's graph into one."""

import math
from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

from jlrlm.errors import InputError

LARGEST_SCORE = 1e100  # Far beyond any log likelihood, and small enough that sums stay finite.


class Link(NamedTuple):
    source: int
    target: int
    word: str | None
    acoustic: float  # The natural log likelihood, with any pronunciation score.
    language: float  # What the recogniser's language model added to that, scaled as it was.
    log_posterior: float | None = None  # Of taking this link from its source, if the file says.

    @property
    def first_pass(self) -> float:
        """The score by which the lattice itself ranks its paths."""
        return self.acoustic + self.language if self.log_posterior is None else self.log_posterior


class Lattice(NamedTuple):
    """An acyclic graph from node 0 to its last node. Links ascend by source; all lie on a path."""

    links: list[Link]

    @property
    def end(self) -> int:
        return self.links[-1].target

    @property
    def words(self) -> set[str]:
        return {link.word for link in self.links if link.word}

    def without(self, fillers: Container[str | None]) -> "Lattice":
        """The same paths and scores, with no word on the links that held one of `fillers`."""
        return Lattice([x._replace(word=None) if x.word in fillers else x for x in self.links])

    def __reduce__(self) -> tuple[Any, ...]:
        """Columns go to a worker process several times faster than a named tuple for each link."""
        return _from_columns, tuple(zip(*self.links, strict=True))


def _from_columns(*columns: Iterable[Any]) -> Lattice:
    return Lattice(list(map(Link, *columns)))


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
    return Lattice(
        [
            Link(numbers[node], numbers[link.target], *link[2:])
            for node in numbers
            for link in leaving[node]
            if link.target in useful
        ]
    )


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
