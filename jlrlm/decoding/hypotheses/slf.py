"""HTK's Standard Lattice Format, which SRILM and pocketsphinx write too.

Scores are combined as HTK's `HNet` does: each is brought to natural logs and scaled, and the word
penalty, which the base does not apply to, is added for every link that has a label.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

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
    r"""\s*([^\s=]+)=((?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\=])*')(?=\s|$)|(?:\\ |[^ \t])*)"""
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

    def setting(self, key: str, default: float) -> float:
        return self.header[key].number(key) if key in self.header else default

    def holder(self, link: _Line, key: str) -> _Line | None:
        """The line with a link's word or score: its own, or else that of its end node."""
        line = link if key in link.fields else self.nodes[link.node("E")]
        return line if key in line.fields else None

    def label(self, link: _Line) -> str:
        return line.fields["W"] if (line := self.holder(link, "W")) else ""

    def log_score(self, link: _Line, key: str) -> float:
        if (line := self.holder(link, key)) is None:
            return 0.0
        base, value = self.setting("base", 1), line.number(key)
        if base != 0:
            return value if base == 1 else value * math.log(base)  # To HTK, 1 means e.
        if value < 0:
            raise InputError(
                f"{line.place}: {key}= is negative, but base=0 says that scores are not "
                f"logarithms. Mend the header."
            )
        return math.log(max(value, _LEAST_PROBABILITY))


def read_slf(
    lines: Iterable[str], name: str, encoding: str | None, is_known: Callable[[str], bool]
) -> tuple[str | None, Lattice]:
    """The utterance's name, if the header gives it, and its lattice.

    Args:
        is_known: Whether the model has a word. Writers differ on quoting, so one that it has is
            taken as it stands.
    """
    file = _parse(lines, name)
    _check(file, name)

    def word(line: _Line | None) -> str | None:
        if line is None or "W" not in line.fields:
            return None
        if not is_known(label := line.fields["W"]):
            label = _PRONUNCIATION_NUMBER.sub("", unescaped(label, encoding, line.place))
        return None if EMPTY.fullmatch(label := " ".join(label.split())) else label

    links, posteriors = [], _transition_log_probs(file)
    for at, line in enumerate(file.links):
        label = word(file.holder(line, "W"))
        acoustic = file.setting("acscale", 1) * file.log_score(line, "a")
        acoustic += file.setting("prscale", 1) * file.log_score(line, "r")
        if (posterior := posteriors[at] if posteriors else None) is not None:
            language = SPHINX_LM_SCALE * (posterior - acoustic / SPHINX_ACOUSTIC_SCALE)
        else:
            language = file.log_score(line, "l" if file.holder(line, "l") else "n")
            language *= file.setting("lmscale", 1)
            language += file.setting("wdpenalty", 0) * bool(label)
        link = Link(line.node("S"), line.node("E"), label, acoustic, language, posterior)
        links.append((line.place, link))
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
    file = _File({}, {}, [])
    for number, text in enumerate(map(str.strip, lines), 1):
        if not text or text.startswith("#"):
            continue
        line, at = _Line(f"{name}, line {number}", {}), 0
        while field := _FIELD.match(text, at):
            line.fields[_SHORT_NAMES.get(field[1], field[1])], at = field[2], field.end()
        if at < len(text):
            raise InputError(f"{line.place}: expected fields such as J=0 S=0 E=1. Mend that line.")
        if "SUBLAT" in line.fields or {"I", "L"} <= line.fields.keys():
            raise InputError(f"{line.place}: sub-lattices are not read. Expand them first.")
        if "J" in line.fields:
            file.links.append(line)
        elif "I" not in line.fields:
            file.header.update(dict.fromkeys(line.fields, line))
        elif file.nodes.setdefault(line.node("I"), line) is not line:
            raise InputError(
                f"{line.place}: node {line.node('I')} is defined twice. Keep one lattice to a file."
            )
    return file


def _check(file: _File, name: str) -> None:
    header = file.header
    for key, found, what in (("N", len(file.nodes), "nodes"), ("L", len(file.links), "links")):
        if file.setting(key, found) != found:
            raise InputError(
                f"{header[key].place}: the header declares {header[key].fields[key]} {what} but "
                f"the file holds {found:,}. If it was cut short, copy it again."
            )
    if not file.nodes:
        raise InputError(f"{name}, line 1: the lattice has no nodes. Write it again.")
    if (base := file.setting("base", 1)) < 1 and base != 0:
        raise InputError(
            f"{header['base'].place}: the base is {base:g}. It must be above 1, or 0 for scores "
            f"that are not logarithms."
        )
    named = [(header[key], key) for key in ("start", "end") if key in header]
    for line, key in [*named, *((link, key) for link in file.links for key in "SE")]:
        if line.node(key) not in file.nodes:
            raise InputError(f"{line.place}: there is no node {line.node(key)}. Mend that line.")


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


def _transition_log_probs(file: _File) -> list[float] | None:
    """For a lattice with posteriors in place of language model scores, as pocketsphinx writes.

    A link's posterior counts every path through it. Divided by the posterior of its source, it is
    the probability of taking the link from there, and these multiply to a path's probability.
    """
    if any("p" not in link.fields or file.log_score(link, "l") for link in file.links):
        return None
    posteriors = [link.number("p") for link in file.links]
    if min(posteriors, default=0) < 0:
        return None
    at_source: dict[int, float] = defaultdict(float)
    for link, posterior in zip(file.links, posteriors, strict=True):
        at_source[link.node("S")] += posterior
    return [
        math.log(max(posterior and posterior / at_source[link.node("S")], _LEAST_PROBABILITY))
        for link, posterior in zip(file.links, posteriors, strict=True)
    ]


def _terminals(file: _File, side: str) -> list[int]:
    """The nodes at which paths start, or end: as the header says, or as the graph shows.

    Pruning can leave dead ends. The true end is then known by a sentence mark, by its time, by an
    empty label or, failing these, by its number; and the true start likewise.
    """
    if side in file.header:
        return [file.header[side].node(side)]
    outer, inner, mark, sign = (
        ("E", "S", SENTENCE_END, 1) if side == "end" else ("S", "E", SENTENCE_START, -1)
    )
    inside = {link.node(inner) for link in file.links}
    labels: dict[int, list[str]] = defaultdict(list)
    for link in file.links:
        if (node := link.node(outer)) not in inside:
            labels[node] += [file.label(link), *filter(None, [file.nodes[node].fields.get("W")])]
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
