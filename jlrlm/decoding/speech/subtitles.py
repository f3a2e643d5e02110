"""Timed transcripts as SRT, WebVTT and CTM. No word can become markup, or a line of its own."""

import html
import re
from collections.abc import Iterable, Iterator, Sequence

from jlrlm.decoding.speech.transcripts import TimedTranscript, TimedWord

LINE_LETTERS = 42  # A cue has at most two lines.
CUE_SECONDS = 6.0
PAUSE_SECONDS = 0.7  # A longer one ends a cue.
LINGER_SECONDS = 0.5  # A cue stays this long after its last word, unless the next begins.
_SENTENCE_ENDS = tuple(".?!\u3002\uff1f\uff01")
_CONTROL = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")
# SRT has no escapes, so what players take for a tag or a style is written in its full-width form.
_SRT_FORMS = str.maketrans("<>{}\\", "\uff1c\uff1e\uff5b\uff5d\uff3c")


def srt(transcript: TimedTranscript) -> Iterator[str]:
    for number, (start, end, text) in enumerate(_cues(transcript), 1):
        times = f"{_clock(start, ',')} --> {_clock(end, ',')}"
        yield f"{number}\n{times}\n{text.translate(_SRT_FORMS)}\n\n"


def webvtt(transcript: TimedTranscript) -> Iterator[str]:
    yield "WEBVTT\n\n"
    for start, end, text in _cues(transcript):
        yield f"{_clock(start, '.')} --> {_clock(end, '.')}\n{html.escape(text, quote=False)}\n\n"


def ctm(transcripts: Iterable[TimedTranscript]) -> Iterator[str]:
    """NIST's lines of recording, channel, start, duration, word and confidence, sorted by name."""
    named = ((re.sub("^;", "_", _field(own.name)), own.words) for own in transcripts)
    for name, words in sorted(named):
        for text, start, end, confidence in words:
            yield f"{name} 1 {start:.2f} {end - start:.2f} {_field(text)} {confidence:.3f}\n"


def _field(text: str) -> str:
    return _CONTROL.sub("_", text)


def _cues(transcript: TimedTranscript) -> Iterator[tuple[float, float, str]]:
    joiner = " " if " " in transcript.text else ""
    groups: list[list[TimedWord]] = []
    for word in transcript.words:
        if not (groups and _fits(groups[-1], word, joiner)):
            groups.append([])
        groups[-1].append(word)
    next_starts = [*(group[0].start for group in groups[1:]), float("inf")]
    for group, next_start in zip(groups, next_starts, strict=False):
        end = min(group[-1].end + LINGER_SECONDS, next_start)
        yield group[0].start, max(end, group[0].start + 0.001), "\n".join(_lines(group, joiner))


def _fits(cue: Sequence[TimedWord], word: TimedWord, joiner: str) -> bool:
    return (
        not cue[-1].text.endswith(_SENTENCE_ENDS)
        and word.start - cue[-1].end <= PAUSE_SECONDS
        and word.end - cue[0].start <= CUE_SECONDS
        and len(_lines([*cue, word], joiner)) <= 2
    )


def _lines(words: Iterable[TimedWord], joiner: str) -> list[str]:
    lines: list[str] = []
    for text in (_field(word.text) for word in words):
        if lines and len(lines[-1] + joiner + text) <= LINE_LETTERS:
            lines[-1] += joiner + text
        else:
            lines.append(text)
    return lines


def _clock(seconds: float, mark: str) -> str:
    """
    >>> _clock(3599.9996, ",")
    '01:00:00,000'
    """
    whole, thousandths = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}{mark}{thousandths:03}"
