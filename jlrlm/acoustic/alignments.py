"""Which phone is spoken when: TIMIT's `.phn`, labels, TextGrids and CTM."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from jlrlm.errors import InputError
from jlrlm.text.cells import SPACES, Dialect
from jlrlm.text.files import PathLike, display_name, plain_suffix
from jlrlm.text.lines import read_lines

ONE_RECORDING = (".phn", ".textgrid", ".lab")  # In order of preference.
SUFFIXES = (*ONE_RECORDING, ".ctm")
SILENCE = "sil"  # What a TextGrid's empty interval is called.
HTK_TICKS = 10_000_000  # A second.
ROUNDING = 0.002  # Seconds by which segments may overlap.
CTM_ROUNDING = 0.011  # More in a CTM, whose starts and durations are each rounded to 10 ms.

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_DIALECTS = [Dialect(mark, quoted=True) for mark in ("\t", ";", "|", SPACES, ",")]
_IN_CONTEXT = re.compile(r"(?:[^-+]+-)?([^+]+)(\+.*)?")  # HTS's a^b-c+d=e@..., or HTK's b-c+d.
_WORD_POSITION = re.compile(r"(?<=.)_[BIES]$")  # Kaldi's mark of a phone's place in its word.
_REMARK = re.compile(r'[\s,;|".]*([#\\].*)?')  # Audacity's lines of frequencies start with \.
_PRAAT_VALUE = re.compile(rf'"((?:[^"]|"")*)"|\[\d*\]|!.*|({_NUMBER})')


class Segment(NamedTuple):
    """A phone, from `start` to `end` in seconds. `place` is its file and line, for messages."""

    start: float
    end: float
    phone: str
    place: str = ""
    channel: str = ""  # As a CTM names it.


def read_alignment(
    path: PathLike, rate: int, encoding: str | None = None, seconds: float = 0.0
) -> list[Segment]:
    """The segments in order of time. The audio's `rate` and `seconds` are for times in samples."""
    name = display_name(path)
    lines = list(read_lines(path, encoding))
    if any("ooTextFile" in line for line in lines[:5]):
        segments = _read_textgrid("\n".join(lines), name)
    else:
        segments = _in_seconds(
            _central(list(_read_rows(lines, name))),
            HTK_TICKS if plain_suffix(path) == ".lab" else rate,
            seconds,
        )
    if not segments:
        raise InputError(f"{name} has no phones. Give each a line of start, end and phone.")
    return in_order(segments)


def read_ctm(path: PathLike, encoding: str | None = None) -> dict[str, list[Segment]]:
    """The segments of each recording, from lines of name, channel, start, duration and phone."""
    recordings: dict[str, list[Segment]] = {}
    for number, line in enumerate(read_lines(path, encoding), 1):
        place = f"{display_name(path)}, line {number}"
        cells = line.split()
        if len(cells) > 4 and _times(cells[2:]) == 2:
            start = _number(cells[2])
            phone = _WORD_POSITION.sub("", as_label(cells[4]))
            segment = Segment(start, start + _number(cells[3]), phone, place, cells[1].upper())
            recordings.setdefault(cells[0], []).append(segment)
        elif cells and not cells[0].startswith((";;", "#")):
            raise InputError(
                f"{place}: {line.strip()[:40]!r} is not a name, a channel, a start, a duration "
                f"and a phone. Write it as in 'utt1 1 0.25 0.08 iy'."
            )
    for segments in recordings.values():
        segments.sort(key=lambda segment: (segment.channel, segment))
        for at, (before, after) in enumerate(pairwise(segments)):
            if before.channel == after.channel and abs(before.end - after.start) < CTM_ROUNDING:
                segments[at] = before._replace(end=after.start)
    return recordings


def by_channel(segments: Iterable[Segment]) -> dict[str, list[Segment]]:
    channels: dict[str, list[Segment]] = {}
    for segment in segments:
        channels.setdefault(segment.channel, []).append(segment)
    return channels


def channel_column(channel: str, channels: Collection[str]) -> int | None:
    """Which of the audio's channels one of a recording's `channels` is; None if any might be.

    >>> [channel_column(name, ["A", "B"]) for name in "AB"], channel_column("1", ["0", "1"])
    ([0, 1], 1)
    """
    if re.fullmatch("[A-Z]", channel):
        return ord(channel) - ord("A")
    is_placeholder = len(channels) == 1 and channel in (
        "0",
        "1",
    )  # Aligners write it for any audio.
    if is_placeholder or not re.fullmatch("[0-9]{1,3}", channel):
        return None
    return int(channel) - all(name.strip("0") for name in channels)


def in_order(segments: list[Segment]) -> list[Segment]:
    """Sort segments, and refuse any that run backwards or overlap."""
    for segment in segments:
        if not 0 <= segment.start <= segment.end:
            raise InputError(
                f"{segment.place}: {segment.phone!r} runs from {segment.start:g} s to "
                f"{segment.end:g} s. Give its start, then its end, and neither below zero."
            )
    ordered = sorted(segments)
    for before, after in pairwise(ordered):
        if after.start < before.end - ROUNDING:
            raise InputError(
                f"{after.place}: {after.phone!r} starts at {after.start:g} s, before "
                f"{before.phone!r} ends at {before.end:g} s. Keep one phone for each moment, "
                f"and give start, end and phone in that order."
            )
    return ordered


def _read_rows(lines: list[str], name: str) -> Iterator[Segment]:
    """Lines of two times and a label. Titles may stand above them, and comments among them."""
    has_begun = False
    for number, line in enumerate(lines, 1):
        place = f"{name}, line {number}"
        splits = [dialect.cells(line) for dialect in _DIALECTS]
        if row := next((c for c in splits if _times(c) == 2 and c[2:] and c[2]), None):
            has_begun = True
            yield Segment(_number(row[0]), _number(row[1]), as_label(row[2]), place)
        elif not _REMARK.fullmatch(line) and (has_begun or any(map(_is_like_a_row, splits))):
            raise InputError(
                f"{place}: {line.strip()[:40]!r} is not a start, an end and a phone. "
                f"Write it as in '4070 5265 iy', or begin a comment with #."
            )


def _central(rows: list[Segment]) -> list[Segment]:
    """Each phone without its context, if any label has context on both sides."""
    if not any(re.match(r"[^-+]+-[^+]+\+.", row.phone) for row in rows):
        return rows
    matches = (_IN_CONTEXT.fullmatch(row.phone) for row in rows)
    return [r._replace(phone=m[1]) if m else r for r, m in zip(rows, matches, strict=True)]


def _times(cells: list[str]) -> int:
    return sum(bool(re.fullmatch(_NUMBER, cell)) for cell in cells[:2])


def _is_like_a_row(cells: list[str]) -> bool:
    """Whether a line above the first row is a damaged one, and not a title."""
    return _times(cells) == 2 or (_times(cells) == 1 and len(cells) == 3)


def _in_seconds(rows: list[Segment], ticks: int, seconds: float) -> list[Segment]:
    """Whole numbers count ticks; if any time has a fraction, all are seconds."""
    if rows[1:] and len({row.end for row in rows}) == 1:  # Festival: an end, a colour, a phone.
        ends = [row.start for row in rows]
        return [
            r._replace(start=a, end=b) for r, (a, b) in zip(rows, pairwise([0, *ends]), strict=True)
        ]
    if not rows or not all(row.start.is_integer() and row.end.is_integer() for row in rows):
        return rows
    last = max(rows, key=lambda row: row.end)
    if 0 <= last.end / ticks < seconds / 2:
        raise InputError(
            f"{last.place}: the phones end at {last.end / ticks:.3g} s of {seconds:.3g}, as whole "
            f"numbers are read as samples in .phn and as 100 ns in .lab. Write the times in "
            f"seconds, as in 0.25, or label the rest of the audio."
        )
    return [row._replace(start=row.start / ticks, end=row.end / ticks) for row in rows]


def _read_textgrid(text: str, name: str) -> list[Segment]:
    """The tier of phones. In both of Praat's layouts, only strings and numbers matter."""
    values = _praat_values(text)
    tiers = {}
    line = 1

    def take(count: int) -> list[str]:
        nonlocal line
        taken = [next(values) for _ in range(count)]
        line = taken[-1][0]
        return [value for _, value in taken]

    try:
        for _ in range(int(take(5)[-1])):
            kind, tier, _, _, size = take(5)
            rows = [(take(3 if kind == "IntervalTier" else 2), line) for _ in range(int(size))]
            if kind == "IntervalTier":
                tiers[tier] = [
                    Segment(
                        _number(a), _number(b), as_label(label) or SILENCE, f"{name}, line {at}"
                    )
                    for (a, b, label), at in rows
                ]
    except (StopIteration, ValueError):
        raise InputError(
            f"{name}, line {line}: the TextGrid breaks off here. Save it again as a text file."
        ) from None
    named = [tier for tier in tiers if re.search("phon(?!ol)|^(mau|segments?)$", tier.lower())]
    if len(chosen := named or list(tiers)) != 1:
        raise InputError(
            f"{name}: which tier has the phones is not clear from the names {list(tiers)}. "
            f"Call exactly one interval tier 'phones'."
        )
    return tiers[chosen[0]]


def _praat_values(text: str) -> Iterator[tuple[int, str]]:
    line, seen = 1, 0
    for match in _PRAAT_VALUE.finditer(text):
        line += text.count("\n", seen, match.start())
        seen = match.start()
        if match.lastindex:
            yield line, match[match.lastindex].replace('""', '"')


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def as_label(text: str) -> str:
    """One token, however its accents were typed."""
    return "_".join(unicodedata.normalize("NFC", re.sub(r'^"(.+)"$', r"\1", text)).split())
