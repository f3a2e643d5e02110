"""HTK's Standard Lattice Format, which SRILM and pocketsphinx write too.

Scores are combined as HTK's `HNet` does: each is brought to natural logs and scaled, and the word
penalty, which the base does not apply to, is added for every link that has a label.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.decoding.hypotheses.lattice import (
    END,
    START,
    Lattice,
    Link,
    connect,
    parse_node,
    parse_number,
)
from jlrlm.errors import InputError, notice
from jlrlm.text.fillers import EMPTY, SENTENCE_END, SENTENCE_START

_FIELD = re.compile(
    r"""\s*([^\s=]+)=(
        (?: "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\=])*' ) (?=\s|$)  # A value in quotes,
        | [^ \t]* (?: (?<=\\)[ ] [^ \t]* )*  # or one in which only escaped spaces occur.
    ) | .+  # The rest of a line that is not fields.""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"\\([0-3][0-7]{2}|.)")
_PRONUNCIATION_NUMBER = re.compile(r"(?<=.)\(\d+\)$")  # As in Sphinx's read(2).
_SHORT_NAMES = {
    "NODES": "N",
    "LINKS": "L",
    "WORD": "W",
    "START": "S",
    "END": "E",
    "UTTERANCE": "U",
    "acoustic": "a",
    "language": "l",
    "ngram": "n",
    "time": "t",
}
_LEAST_PROBABILITY = 1e-300  # Stands for 0, which writers round small probabilities to.
# pocketsphinx's defaults, `ascale` and `bestpathlw`. Its posteriors divide acoustic scores by the
# first, and its transcripts multiply language model scores by the second. With them, the language
# model that it leaves out of a lattice is recovered from the posteriors.
SPHINX_ACOUSTIC_SCALE, SPHINX_LM_SCALE = 20.0, 9.5


class _Line(NamedTuple):
    place: str
    fields: dict[str, str]

    def number(self, key: str) -> float:
        return parse_number(self.fields[key], f"{key}= is", self.place)

    def node(self, key: str) -> int:
        if key not in self.fields:
            raise InputError(f"{self.place}: {key}= is missing. Mend that line.")
        return parse_node(self.fields[key], self.place)


class _File(NamedTuple):
    header: dict[str, _Line]  # The line that holds each field.
    nodes: dict[int, _Line]
    links: list[_Line]
    ends: list[tuple[int, int]]  # Each link's source and target.

    def setting(self, key: str, default: float) -> float:
        return self.header[key].number(key) if key in self.header else default

    def holders(self, key: str) -> list[_Line | None]:
        """For each link, the line with its word or score: its own, or else its end node's."""
        of_nodes = {node: line for node, line in self.nodes.items() if key in line.fields}
        return [
            link if key in link.fields else of_nodes.get(target)
            for link, (_, target) in zip(self.links, self.ends, strict=True)
        ]

    def log_scores(self, key: str, absent: float = 0.0) -> Float[np.ndarray, " links"]:
        """Each link's score of one kind, as a natural log."""
        holders = self.holders(key)
        values = np.array([line.number(key) if line else np.nan for line in holders])
        if (base := self.setting("base", 1)) != 0:
            logs = values if base == 1 else values * math.log(base)  # To HTK, 1 means e.
        elif negative := next(compress(holders, values < 0), None):
            raise InputError(
                f"{negative.place}: {key}= is negative, but base=0 says that scores are not "
                f"logarithms. Mend the header."
            )
        else:
            logs = np.log(np.maximum(values, _LEAST_PROBABILITY))
        return np.where(np.isnan(values), absent, logs)


def read_slf(
    lines: Iterable[str], name: str, encoding: str | None, is_known: Callable[[str], bool]
) -> tuple[str | None, Lattice]:
    """The utterance's name, if the header gives it, and its lattice.

    Args:
        is_known: Whether the model has a word. Writers differ on quoting, so one that it has is
            taken as it stands.
    """
    file = _parse(lines, name)

    words: dict[str, str | None] = {}  # By label.

    def word(line: _Line | None) -> str | None:
        if line is None or "W" not in line.fields:
            return None
        if (label := line.fields["W"]) not in words:
            text = label
            if not is_known(label):
                text = _PRONUNCIATION_NUMBER.sub("", unescaped(label, encoding, line.place))
            words[label] = None if EMPTY.fullmatch(text := " ".join(text.split())) else text
        return words[label]

    labels = list(map(word, file.holders("W")))
    acoustic = file.setting("acscale", 1) * file.log_scores("a")
    acoustic += file.setting("prscale", 1) * file.log_scores("r")
    if (posteriors := _transition_log_probs(file)) is not None:
        language = SPHINX_LM_SCALE * (posteriors - acoustic / SPHINX_ACOUSTIC_SCALE)
    else:
        language = file.log_scores("l", absent=np.nan)
        language = np.where(np.isnan(language), file.log_scores("n"), language)
        language *= file.setting("lmscale", 1)
        language += file.setting("wdpenalty", 0) * np.array(labels, bool)
    columns = acoustic.tolist(), language.tolist()
    of_links = [np.nan] * len(labels) if posteriors is None else posteriors.tolist()
    links = [
        (line.place, Link(*ends, *rest))
        for line, ends, *rest in zip(file.links, file.ends, labels, *columns, of_links, strict=True)
    ]
    starts, ends = _terminals(file, "start"), _terminals(file, "end")
    links += [(name, Link(START, node, word(file.nodes[node]), 0, 0)) for node in starts]
    links += [(name, Link(node, END, None, 0, 0)) for node in ends]
    lattice = connect(links, file.nodes[ends[0]].place if ends else name)
    if (named := file.header.get("U")) is None:
        return None, lattice
    utterance = named.fields["U"]  # Often a path, whose backslashes on Windows escape nothing.
    is_path = re.search(r"\\[A-Za-z]", utterance)
    return utterance.strip("\"'") if is_path else unescaped(utterance, encoding, name), lattice


def _parse(lines: Iterable[str], name: str) -> _File:
    header: dict[str, _Line] = {}
    nodes: dict[int, _Line] = {}
    links = []
    for number, text in enumerate(map(str.strip, lines), 1):
        if not text or text.startswith("#"):
            continue
        fields = {_SHORT_NAMES.get(key, key): value for key, value in _FIELD.findall(text)}
        line = _Line(f"{name}, line {number}", fields)
        if "" in fields:
            raise InputError(f"{line.place}: expected fields such as J=0 S=0 E=1. Mend that line.")
        if "SUBLAT" in fields or ("I" in fields and "L" in fields):
            raise InputError(f"{line.place}: sub-lattices are not read. Expand them first.")
        if "J" in fields:
            links.append(line)
        elif "I" not in fields:
            header.update(dict.fromkeys(fields, line))
        elif nodes.setdefault(line.node("I"), line) is not line:
            raise InputError(
                f"{line.place}: node {line.node('I')} is defined twice. Keep one lattice to a file."
            )
    _check_header(header, len(nodes), len(links), name)

    def node_in(line: _Line, key: str) -> int:
        if (node := line.node(key)) not in nodes:
            raise InputError(f"{line.place}: there is no node {node}. Mend that line.")
        return node

    for key in ("start", "end"):
        if key in header:
            node_in(header[key], key)
    ends = [(node_in(line, "S"), node_in(line, "E")) for line in links]
    return _File(header, nodes, links, ends)


def _check_header(header: Mapping[str, _Line], nodes: int, links: int, name: str) -> None:
    for key, found, what in (("N", nodes, "nodes"), ("L", links, "links")):
        if key in header and header[key].number(key) != found:
            raise InputError(
                f"{header[key].place}: the header declares {header[key].fields[key]} {what} but "
                f"the file holds {found:,}. If it was cut short, copy it again."
            )
    if not nodes:
        raise InputError(f"{name}, line 1: the lattice has no nodes. Write it again.")
    if "base" in header and (base := header["base"].number("base")) < 1 and base != 0:
        raise InputError(
            f"{header['base'].place}: the base is {base:g}. It must be above 1, or 0 for scores "
            f"that are not logarithms."
        )


def unescaped(value: str, encoding: str | None, place: str) -> str:
    """Undo HTK's quotes and escapes. It spells each byte beyond ASCII in octal."""
    if len(value) > 1 and value[0] == value[-1] and value[0] in "\"'":
        value = value[1:-1]
    if "\\" not in value:
        return value
    if encoding is None or "a".encode(encoding) != b"a":  # HTK's strings are never UTF-16.
        encoding = "utf-8"
    try:
        return b"".join(
            bytes([int(part, 8)]) if at % 2 and len(part) == 3 else part.encode(encoding)
            for at, part in enumerate(_ESCAPE.split(value))
        ).decode(encoding)
    except UnicodeError:
        raise InputError(
            f"{place}: the escapes in {value:.40} are not {encoding.upper()} text. Name the "
            f"encoding of the recogniser's dictionary, as in --encoding latin-1."
        ) from None


def _transition_log_probs(file: _File) -> Float[np.ndarray, " links"] | None:
    """For a lattice with posteriors in place of language model scores, as pocketsphinx writes.

    A link's posterior counts every path through it. Divided by the posterior of its source, it is
    the probability of taking the link from there, and these multiply to a path's probability.
    """
    if not (file.links and all("p" in link.fields for link in file.links)):
        return None
    posteriors = np.array([link.number("p") for link in file.links])
    if file.log_scores("l").any() or posteriors.min() < 0:
        return None
    _, sources = np.unique([source for source, _ in file.ends], return_inverse=True)
    at_source = np.bincount(sources, posteriors)[sources]
    return np.log(np.maximum(posteriors / np.where(at_source, at_source, 1), _LEAST_PROBABILITY))


def _terminals(file: _File, side: str) -> list[int]:
    """The nodes at which paths start, or end: as the header says, or as the graph shows.

    Pruning can leave dead ends. The true end is then known by a sentence mark, by its time, by an
    empty label or, failing these, by its number; and the true start likewise.
    """
    if side in file.header:
        return [file.header[side].node(side)]
    outer, inner, mark, sign = (
        (1, 0, SENTENCE_END, 1) if side == "end" else (0, 1, SENTENCE_START, -1)
    )
    inside = {ends[inner] for ends in file.ends}
    labels: dict[int, list[str]] = defaultdict(list)
    for ends, holder in zip(file.ends, file.holders("W"), strict=True):
        if (node := ends[outer]) not in inside:
            labels[node].append(holder.fields["W"] if holder else "")
            labels[node] += filter(None, [file.nodes[node].fields.get("W")])
    if not file.links:
        return list(file.nodes)[:1]
    if len(labels) < 2:
        return list(labels)
    is_timed = all("t" in file.nodes[node].fields for node in labels)
    evidence = {
        node: (
            any(map(mark.fullmatch, own)),
            sign * file.nodes[node].number("t") if is_timed else 0,
            any(map(EMPTY.fullmatch, own)),
        )
        for node, own in labels.items()
    }
    strongest = max(evidence.values())
    best = [node for node in evidence if evidence[node] == strongest]
    if len(best) == 1 or is_timed or any(strongest):
        return best
    chosen = max(best, key=lambda node: sign * node)
    notice(
        f"{file.nodes[chosen].place}: {len(best)} nodes could be the lattice's {side}, and node "
        f"{chosen} is taken. To name another, put {side}=NODE in the header."
    )
    return [chosen]
