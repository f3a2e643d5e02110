"""ARPA files, read loosely and written strictly, to and from back-off tables.

A `Section` holds logarithms of base 10, as the file does. A table holds natural ones.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.backoff import BackoffModel, Entries
from jlrlm.core.perplexity import LN_10
from jlrlm.errors import InputError, notice
from jlrlm.text.fields import Fields, Numbering
from jlrlm.text.files import PathLike, writing_text
from jlrlm.text.vocabulary import BOS, EOS, MARKS, UNK, Vocabulary

LOG_ZERO = -99.0
LINES_AT_ONCE = 1 << 13
_ROUNDING = 1e-4  # Some toolkits write log probabilities this far above zero.
_COMMAND = re.compile(r"^[ \t]*(\\.*?)[ \t]*$", re.MULTILINE)
_IRSTLM = re.compile(r"\s*([iq]ARPA)\b[\s\d]*")  # Not yet interpolated; quantised.
_COUNT = re.compile(r"[ \t]*ngram[ \t]+([0-9]{1,9})[ \t]*=[ \t]*([0-9]{1,30})[ \t]*")


class Section(NamedTuple):
    """The entries of one order. Words are numbered by their place among the unigrams."""

    ngrams: Int[np.ndarray, "entries order"]
    log10_probs: Float[np.ndarray, " entries"]
    backoffs: Float[np.ndarray, " entries"]
    lines: Int[np.ndarray, " entries"]


def read_arpa(blocks: Iterable[str], name: str) -> tuple[list[str], list[Section]]:
    """The distinct unigrams and each order's entries, from runs of whole lines."""
    pieces = _pieces(blocks)
    declared, (line, command) = _read_header(pieces, name)
    parse, sections = _Parser(name), []
    for order, count in enumerate(declared, 1):
        if command != f"\\{order}-grams:":
            if count:
                raise _unexpected(name, line, command, f"\\{order}-grams:")
            sections.append(parse("", line, order))
            continue
        start, parts, command = line, [parse("", line, order)], ""
        for line, text in pieces:
            if text.startswith("\\"):
                command = text
                break
            try:
                parts.append(parse(text, line, order))
            except InputError:
                if next(pieces, None) is None:  # A cut leaves its last line in pieces.
                    break
                raise
        if not command:
            last = line + text.count("\n") if line > start else line
            raise InputError(
                f"{name} ends early, at line {last} in the {order}-gram section, without \\end\\. "
                f"Copy it again."
            )
        section = Section(*map(np.concatenate, zip(*parts, strict=True)))
        if len(section.lines) != count:
            raise InputError(
                f"{name}, line {start}: the header declares {count:,} {order}-grams but the "
                f"section holds {len(section.lines):,}. If the file was damaged, copy it again; "
                f"if you edited it, set 'ngram {order}={len(section.lines)}' in the header."
            )
        sections.append(section)
    if command != "\\end\\":
        raise _unexpected(name, line, command, "\\end\\")
    return list(parse.words), sections


def _pieces(blocks: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Lines that start with a backslash and the runs between them, each with its line number."""
    line = 1
    for block in blocks:
        for piece in _COMMAND.split(block) if _has_command(block) else [block]:
            if piece:
                yield line, piece
            line += piece.count("\n")
        line += 1


def _has_command(block: str) -> bool:
    """A quick test, for most blocks have none. Words may hold backslashes, as in `1\\/2`."""
    at = block.find("\\")
    while at >= 0:
        if not block[block.rfind("\n", 0, at) + 1 : at].strip(" \t"):
            return True
        at = block.find("\n", at)
        at = block.find("\\", at) if at >= 0 else at
    return False


def _read_header(pieces: Iterator[tuple[int, str]], name: str) -> tuple[list[int], tuple[int, str]]:
    """The declared counts, and the command that follows them. Anything may come before."""
    counts: list[int] | None = None
    for first, piece in pieces:
        if piece.startswith("\\") and counts:
            return counts, (first, piece)
        if piece.startswith("\\"):
            counts = [] if piece == "\\data\\" else None
        for line, text in enumerate(piece.split("\n"), first):
            if counts is None and (kind := _IRSTLM.fullmatch(text)):
                raise InputError(
                    f"{name} is in IRSTLM's {kind[1]} format, whose numbers are not ARPA's. "
                    f"Convert it with 'compile-lm --text=yes IN OUT.arpa'."
                )
            if counts is not None and (match := _COUNT.fullmatch(text)):
                if int(match[1]) != len(counts) + 1:
                    raise _unexpected(name, line, text, f"ngram {len(counts) + 1}=COUNT")
                counts.append(int(match[2]))
            elif counts and text.strip():
                raise _unexpected(name, line, text, "\\1-grams:")
    if counts:
        raise InputError(f"{name} ends early, at line {line} in its header. Copy it again.")
    raise InputError(
        f"{name} is not a model: neither a jlrlm file, nor an ARPA file with a \\data\\ header. "
        f"Check the order of the arguments, or make a model with 'jlrlm train'."
    )


def _unexpected(name: str, line: int, text: str, expected: str) -> InputError:
    return InputError(
        f"{name}, line {line}: expected '{expected}' but found '{text:.40}'. Mend that line."
    )


class _Parser:
    """Parses runs of entries. Unigrams add to `words`."""

    def __init__(self, name: str) -> None:
        self.name, self.words = name, dict[str, int]()
        self._numbering = Numbering(lambda word: self.words.get(word, -1))

    def __call__(self, text: str, first: int, order: int) -> Section:
        fields = Fields.split(text)
        starts = fields.line_starts()
        filled = np.flatnonzero(widths := np.diff(starts))
        lines, firsts, widths = filled + first, starts[filled], widths[filled]
        self._check(
            (widths == order + 1) | (widths == order + 2),
            lines,
            fields.take(firsts),
            f"should be followed by {order} word(s) and perhaps a back-off weight",
        )
        words = fields.take((firsts[:, None] + np.arange(1, order + 1)).ravel())
        if order == 1:
            for word in words.strings():
                self.words.setdefault(word, len(self.words))
        ids = self._numbering(words)
        if ids.min(initial=0) < 0:
            self._check(ids >= 0, lines.repeat(order), words, "is not among the 1-grams")

        log10_probs = (spelled := fields.take(firsts)).numbers()
        self._check(
            log10_probs <= _ROUNDING, lines, spelled, "is not a log probability of 0 or less"
        )
        has_one, backoffs = np.flatnonzero(widths == order + 2), np.zeros(len(lines))
        backoffs[has_one] = (spelled := fields.take(firsts[has_one] + order + 1)).numbers()
        self._check(
            backoffs[has_one] <= -LOG_ZERO, lines[has_one], spelled, "is not a back-off weight"
        )
        return Section(ids.reshape(-1, order), np.minimum(log10_probs, 0), backoffs, lines)

    def _check(self, is_good: np.ndarray, lines: np.ndarray, fields: Fields, fault: str) -> None:
        if not is_good.all():
            at = np.flatnonzero(~is_good)[:1]
            (field,) = fields.take(at).strings()
            raise InputError(
                f"{self.name}, line {lines[at[0]]}: {field!r:.40} {fault}. Mend that line."
            )


def write_arpa(
    path: PathLike,
    words: Sequence[str],
    sections: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]],
) -> None:
    """Write each order's n-grams, log probabilities and back-offs, in the order given."""
    spelled = np.array(" ".join(words).encode().split(b" "), object)
    firsts, others = (np.array([gap], object) + spelled for gap in (b"\t", b" "))
    with writing_text(path) as stream:
        counts = (f"ngram {order}={len(section[0])}\n" for order, section in enumerate(sections, 1))
        stream.write(f"\\data\\\n{''.join(counts)}".encode())
        for order, (ngrams, log10_probs, backoffs) in enumerate(sections, 1):
            stream.write(f"\n\\{order}-grams:".encode())
            columns = [
                *_decimals(np.minimum(log10_probs, 0), "\n"),
                (firsts, ngrams[:, 0]),
                *((others, column) for column in ngrams.T[1:]),
                *(_decimals(backoffs, "\t") if order < len(sections) else ()),
            ]
            for start in range(0, len(ngrams), LINES_AT_ONCE):
                cells = [table[rows[start : start + LINES_AT_ONCE]] for table, rows in columns]
                stream.write(b"".join(np.column_stack(cells).ravel().tolist()))
            stream.write(b"\n")
        stream.write(b"\n\\end\\\n")


def _table(cells: Iterable[str]) -> np.ndarray:
    return np.array([cell.encode() for cell in cells], object)


def _decimals(values: np.ndarray, gap: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Numbers to seven places, as look-ups in two small tables: far faster than formatting each."""
    scaled = np.rint(np.clip(values, LOG_ZERO, -LOG_ZERO).astype(float) * 1e7).astype(np.int32)
    thousandths, rest = np.divmod(np.abs(scaled), 10_000)
    heads = 2 * thousandths + (scaled < 0)
    used = np.flatnonzero(is_used := np.bincount(heads) > 0).tolist()
    spelled = _table(f"{gap}{'-' * (head % 2)}{head // 2 / 1000:.3f}" for head in used)
    return [
        (spelled, (np.cumsum(is_used) - 1)[heads]),
        (_table(f"{n:04}" for n in range(10_000)), rest),
    ]


UNKNOWN_SPELLINGS = ("<unk>", "<UNK>", "[UNK]", "[unk]")
ABSENT = -100.0  # The log10 probability of a mark that the file lacks, as in KenLM.


def read_table(blocks: Iterable[str], name: str, unk: str | None = None) -> BackoffModel:
    """The table in an ARPA file, whose unknown word is `unk` or else has a usual spelling."""
    words, sections = read_arpa(blocks, name)
    if unk is not None and (unk not in words or unk in MARKS[BOS:]):
        raise InputError(f"{name} has no 1-gram {unk!r}. Give the file's own unknown word.")
    unk = unk or next((word for word in UNKNOWN_SPELLINGS if word in words), MARKS[UNK])
    renamed = {mark.upper(): mark for mark in MARKS[BOS:] if mark not in words} | {
        MARKS[UNK]: unk,
        unk: MARKS[UNK],
    }
    words = [renamed.get(word, word) for word in words]
    vocabulary = Vocabulary.of(words)
    ids = np.array([vocabulary.ids[word] for word in words], np.int32)
    with np.errstate(over="ignore"):
        levels = [
            Entries(ids[ngrams], *((LN_10 * logs).astype(np.float32) for logs in (probs, backoffs)))
            for ngrams, probs, backoffs, _ in sections
        ]
    for level in levels:
        level.log_probs[level.ngrams[:, -1] == BOS] = -np.inf

    absent = np.setdiff1d(np.arange(len(MARKS), dtype=np.int32), ids)
    for mark in absent[absent != BOS]:
        what = "the end of a sentence" if mark == EOS else "each unknown word"
        notice(f"{name} has no {MARKS[mark]}, so {what} gets log10 probability {ABSENT:g}.")
    added = Entries(absent[:, None], np.where(absent == BOS, -np.inf, LN_10 * ABSENT), 0.0 * absent)
    unigrams = Entries(*map(np.concatenate, zip(levels[0], added, strict=True)))
    table, rows = BackoffModel.from_entries(vocabulary, [unigrams, *levels[1:]])

    for depth, (level, section) in enumerate(zip(levels, sections, strict=True)):
        own = rows[depth][: len(section.lines)]
        differs = table.listed[depth][own] != level.log_probs
        if depth < table.window:
            differs |= table.backoffs[depth][own] != level.backoffs
        if differs.any():
            first, *_, last = section.lines[own == own[differs.argmax()]]
            raise InputError(
                f"{name}, line {last}: this {depth + 1}-gram is on line {first} too, with other "
                f"numbers. Remove one of them."
            )
    return table


def write_table(table: BackoffModel, path: PathLike, spellings: Sequence[str]) -> None:
    levels = table.entries()
    write_arpa(path, spellings, [(ngrams, p / LN_10, b / LN_10) for ngrams, p, b in levels])
