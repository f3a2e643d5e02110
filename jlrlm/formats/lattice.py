"""Word lattices in HTK's Standard Lattice Format (SLF), with words on nodes or on links."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from jlrlm.errors import InputError

_FIELD = re.compile(r"""([^\s=]+)=("(?:\\.|[^"\\])*"(?=\s|$)|[^ \t]*)""")
_SHORT_NAMES = {
    "NODES": "N",
    "LINKS": "L",
    "WORD": "W",
    "START": "S",
    "END": "E",
    "UTTERANCE": "U",
    "acoustic": "a",
    "language": "l",
}
_NOT_A_WORD = re.compile(
    r"!(NULL|SENT_START|SENT_END|ENTER|EXIT)|</?s>|<(sil|SIL|eps)>|!?(sil|SIL)|\+\+.*\+\+|\[.*\]|"
)


class Link(NamedTuple):
    source: int
    target: int
    word: str | None
    acoustic: float  # Natural log likelihood.
    first_pass: float  # What the recogniser itself made of the link.


class Lattice(NamedTuple):
    """An acyclic graph from node 0 to its last node. Links ascend by source, and all are of use."""

    name: str
    links: list[Link]

    @property
    def end(self) -> int:
        return self.links[-1].target


class _Line(NamedTuple):
    place: str
    fields: dict[str, str]

    def number(self, key: str, default: float | None = None) -> float:
        text = self.fields.get(key, default)
        try:
            value = float(math.nan if text is None else text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            found = "is missing" if text is None else f"is {text!r:.30}, which is not a number"
            raise InputError(f"{self.place}: {key}= {found}. Mend that line.")
        return value


def is_lattice(top: Iterable[str]) -> bool:
    first = next((line for line in top if line.strip() and not line.lstrip().startswith("#")), "")
    return bool(re.match(r"\s*\w+=\S", first)) and not first.startswith("sep=")


def read_lattice(lines: Iterable[str], name: str, default_name: str) -> Lattice:
    header, nodes, links = _read_lines(lines, name)
    for key, things, what in (("N", nodes, "nodes"), ("L", links, "links")):
        if key in header and header[key].number(key) != len(things):
            raise InputError(
                f"{header[key].place}: the header declares {header[key].fields[key]} {what} but "
                f"the file holds {len(things):,}. If it was cut short, copy it again."
            )
    if not nodes:
        raise InputError(f"{name}, line 1: the lattice has no nodes. Write it again.")

    def setting(key: str, default: float) -> float:
        return header[key].number(key) if key in header else default

    if (base := setting("base", math.e)) <= 1:
        raise InputError(f"{header['base'].place}: scores must be logarithms, to a base above 1.")
    leaving: dict[float, list[_Line]] = defaultdict(list)
    for link in links:
        for key in "SE":
            if link.number(key) not in nodes:
                raise InputError(
                    f"{link.place}: there is no node {link.fields[key]}. Mend that line."
                )
        leaving[link.number("S")].append(link)
    order = _in_order(nodes, leaving)
    start, end = _terminals(header, order, leaving, nodes)

    reached = {start}
    for node in order:
        reached.update(link.number("E") for link in leaving[node] if node in reached)
    if end not in reached:
        raise InputError(
            f"{nodes[end].place}: no path leads from the start, node {start:g}, to the end, node "
            f"{end:g}. Write the lattice again with a wider beam."
        )
    useful = {end}
    for node in reversed(order):
        if node in reached and any(link.number("E") in useful for link in leaving[node]):
            useful.add(node)
    numbers = {node: number for number, node in enumerate(filter(useful.__contains__, order), 1)}

    # pocketsphinx leaves its language model out, and gives each link's posterior instead.
    by_posterior = all("p" in link.fields and "l" not in link.fields for link in links)
    result = [Link(0, 1, _word(nodes[start]), 0.0, 0.0)]
    for link in (link for node in numbers for link in leaving[node] if link.number("E") in useful):
        target = link.number("E")
        word = _word(link if "W" in link.fields else nodes[target])
        acoustic = math.log(base) * link.number("a", 0) * setting("acscale", 1)
        language = link.number("l", 0) * setting("lmscale", 1) + setting("wdpenalty", 0) * bool(
            word
        )
        own = (
            math.log(max(link.number("p"), 1e-300))
            if by_posterior
            else acoustic + math.log(base) * language
        )
        result.append(Link(numbers[link.number("S")], numbers[target], word, acoustic, own))
    return Lattice(header["U"].fields["U"] if "U" in header else default_name, result)


def _read_lines(
    lines: Iterable[str], name: str
) -> tuple[dict[str, _Line], dict[float, _Line], list[_Line]]:
    """The header's lines by field, the nodes by number, and the links."""
    header, nodes, links = dict[str, _Line](), dict[float, _Line](), []
    for number, text in enumerate(lines, 1):
        if not text.strip() or text.lstrip().startswith("#"):
            continue
        fields = {
            _SHORT_NAMES.get(key, key): _unquoted(value) for key, value in _FIELD.findall(text)
        }
        line = _Line(f"{name}, line {number}", fields)
        if _FIELD.sub("", text).strip():
            raise InputError(f"{line.place}: expected fields such as J=0 S=0 E=1. Mend that line.")
        if "SUBLAT" in fields or {"I", "L"} <= fields.keys():
            raise InputError(f"{line.place}: sub-lattices are not read. Expand them first.")
        if "J" in fields:
            links.append(line)
        elif "I" not in fields:
            header |= dict.fromkeys(fields, line)
        elif nodes.setdefault(line.number("I"), line) is not line:
            raise InputError(
                f"{line.place}: node {fields['I']} is defined twice. Keep one lattice to a file."
            )
    return header, nodes, links


def _unquoted(value: str) -> str:
    """Undo HTK's quotes and escapes, which spell a byte beyond ASCII in octal."""
    if len(value) > 1 and value[0] == value[-1] and value[0] in "\"'":
        value = value[1:-1]
    if "\\" not in value:
        return value
    escape = rb"\\([0-3][0-7]{2}|.)"
    raw = re.sub(
        escape, lambda m: bytes([int(m[1], 8)]) if len(m[1]) == 3 else m[1], value.encode()
    )
    return raw.decode(errors="replace")


def _word(line: _Line) -> str | None:
    word = line.fields.get("W", "")
    return None if _NOT_A_WORD.fullmatch(word) else re.sub(r"(?<=.)\(\d+\)$", "", word)


def _in_order(nodes: dict[float, _Line], leaving: dict[float, list[_Line]]) -> list[float]:
    following = {node: [link.number("E") for link in leaving[node]] for node in nodes}
    try:
        return list(TopologicalSorter(following).static_order())[::-1]
    except CycleError as error:
        target, source = error.args[1][:2]
        link = next(link for link in leaving[source] if link.number("E") == target)
        raise InputError(
            f"{link.place}: this link closes a cycle, which a lattice may not have. Remove it."
        ) from None


def _terminals(
    header: dict[str, _Line],
    order: list[float],
    leaving: dict[float, list[_Line]],
    nodes: dict[float, _Line],
) -> list[float]:
    """The start and the end: as the header names them, or the only nodes that can be."""
    entered = {link.number("E") for links in leaving.values() for link in links}
    terminals = []
    for key, open_ended in (
        ("start", [n for n in order if n not in entered]),
        ("end", [n for n in order if not leaving[n]]),
    ):
        if key in header and header[key].number(key) not in nodes:
            raise InputError(f"{header[key].place}: the {key} is not a node. Mend that line.")
        if key not in header and len(open_ended) > 1:
            raise InputError(
                f"{nodes[max(open_ended)].place}: {len(open_ended)} nodes could be the {key}, so "
                f"there is no path to rescore. Name one in the header, as {key}=NODE."
            )
        terminals.append(header[key].number(key) if key in header else open_ended[0])
    return terminals
