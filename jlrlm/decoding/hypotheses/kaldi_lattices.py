"""Kaldi's archives of lattices, in the text form that `lattice-copy ark:IN ark,t:OUT` writes.

Each lattice is a line with its utterance's name, OpenFst's lines for arcs and final states, and a
blank line. A weight is a graph cost and an acoustic cost, both negated natural logs.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

from jlrlm.decoding.hypotheses.lattice import (
    END,
    START,
    Lattice,
    Link,
    connect,
    parse_node,
    parse_number,
)
from jlrlm.errors import InputError


def read_kaldi_lattices(
    lines: Iterable[str], name: str, is_known: Callable[[str], bool]
) -> Iterator[tuple[str, str, Lattice]]:
    """The place, the utterance's name and the lattice of each entry."""
    numbered = ((f"{name}, line {number}", line.split()) for number, line in enumerate(lines, 1))
    for is_entry, entry in groupby(numbered, lambda item: bool(item[1])):
        if not is_entry:
            continue
        (place, key), *rest = entry
        if len(key) != 1:
            raise InputError(f"{place}: expected an utterance's name alone. Mend that line.")
        links = [
            (own_place, _link(fields, own_place))
            for own_place, fields in rest
            if not _is_impossible(fields)
        ]
        first = (
            parse_node(rest[0][1][0], place) if rest else END
        )  # A failed decoding leaves no states.
        lattice = connect([(place, Link(START, first, None, 0, 0)), *links], place)
        if all(map(str.isdecimal, lattice.words)) and not all(map(is_known, lattice.words)):
            is_compact = not any(len(fields) > 3 and "," not in fields[3] for _, fields in rest)
            raise InputError(
                f"{place}: the lattice has numbers in place of words. Pipe it through Kaldi's "
                f"utils/int2sym.pl -f {3 if is_compact else 4} words.txt."
            )
        yield place, key[0], lattice


def _is_impossible(fields: list[str]) -> bool:
    """OpenFst gives an infinite cost to a state that is neither final nor has any arc."""
    return len(fields) > 1 and "Infinity" in fields[-1].split(",")[:2] and "," in fields[-1]


def _link(fields: list[str], place: str) -> Link:
    """An arc, with a transition id before its word unless it is compact; or a final state."""
    has_weight = len(fields) in (2, 5) or (len(fields) == 4 and fields[3].count(",") in (1, 2))
    *fields, weight = fields if has_weight else [*fields, "0,0"]
    if len(fields) > 4 or "," not in weight:
        raise InputError(
            f"{place}: expected an arc such as '0 1 word 1.5,20.5,3_3', or a final state. "
            f"Mend that line."
        )
    graph, acoustic = (parse_number(cost, "a cost is", place) for cost in weight.split(",")[:2])
    target, word = (parse_node(fields[1], place), fields[-1]) if fields[1:] else (END, None)
    word = None if word == "<eps>" else word
    return Link(parse_node(fields[0], place), target, word, -acoustic, -graph)
