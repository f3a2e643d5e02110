"""Tables, progress bars and notices. Results go to stdout, and all else to stderr."""

import json
import logging
import math
import re
import sys
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from jlrlm.core.perplexity import Evaluation
from jlrlm.decoding.word_errors import Control
from jlrlm.models.comparison import Comparison
from jlrlm.models.settings import AUTO
from jlrlm.text.cells import tsv_cell
from jlrlm.text.files import STANDARD_STREAM

T = TypeVar("T")

SECONDS_BETWEEN_LINES = 10
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


class StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Note: " if record.levelno >= logging.WARNING else ""
        click.echo(prefix + record.getMessage(), err=True)


def progress_bar(items: Iterable[T], /, *, desc: str, total: int) -> Iterable[T]:
    """A bar on a terminal; in a log file, a line now and then."""
    if not sys.stderr.isatty():
        return _logged(items, desc, total)
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}% {bar} {elapsed}, {remaining} left"
    return tqdm(items, desc, total, leave=False, bar_format=layout)


def _logged(items: Iterable[T], desc: str, total: int) -> Iterator[T]:
    due = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() >= due:
            click.echo(f"{desc} {done / max(total, 1):.0%}" if done else f"{desc}...", err=True)
            due = time.monotonic() + SECONDS_BETWEEN_LINES
        yield item


def plain(text: str) -> str:
    """Text that stays in its cell and cannot steer a terminal: control characters are spelled."""
    return _CONTROL.sub(lambda c: " " if c[0].isspace() else f"\\x{ord(c[0]):02x}", text)


def tsv_line(cells: Iterable[str]) -> str:
    """A row of any table that we print or write, without its line end."""
    return "\t".join(tsv_cell(plain(cell)) for cell in cells)


def table(rows: Iterable[Sequence[str]], align: str) -> str:
    """Columns padded to one width; `align` has `<` or `>` for each."""
    rows = [[plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(f"{c:{a}{w}}" for c, a, w in zip(row, align, widths, strict=True)).rstrip()
        for row in rows
    )


def to_json(value: Any) -> str:
    """Strict JSON on one line: a number that is not finite becomes null."""
    try:
        return json.dumps(value, ensure_ascii=False, allow_nan=False)
    except ValueError:
        return to_json(json.loads(json.dumps(value), parse_constant=lambda _: None))


def number(value: float, places: int = 2) -> str:
    return "-" if math.isnan(value) else f"{value:.{places}f}"


def setting_text(value: object) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(str, value)) or "none"
    return AUTO if value is None else str(value).lower()


def report_saved(path: Path) -> None:
    if str(path) != STANDARD_STREAM:
        click.echo(f"Saved {path} ({path.stat().st_size / 1e6:.1f} MB)", err=True)


def perplexity_table(scores: Mapping[str, Evaluation]) -> str:
    if not any(score.unknown for score in scores.values()):
        return table(
            [["", name, number(score.perplexity)] for name, score in scores.items()], "<<>"
        )
    rows = [
        ["", name, number(s.perplexity_known), number(s.perplexity)] for name, s in scores.items()
    ]
    return table([["", "", "known words", "all words"], *rows], "<<>>")


def control_line(control: Control | None) -> str:
    """What the same lists give with no language model, and the model's gain on that."""
    if control is None:
        return ""
    low, high = control.errors.gain_interval
    return (
        f"The control, which ranks the lists again with no language model, has "
        f"{control.errors.before:.2f}. The gain on it is {low:.2f} to {high:.2f}.\n"
    )


def comparison_table(
    name: str, comparison: Comparison, place: str | None = None, factors: Collection[str] = ()
) -> str:
    """Perplexity beside Kneser-Ney's, and the verdict. Only the model was given the `factors`."""
    ours, theirs = comparison.model, comparison.kneser_ney
    place = place or ("set aside from the text" if comparison.set_aside else "of dev text")
    lines = [
        f"Perplexity on {ours.tokens:,} tokens {place} ({ours.unknown:,} unknown):",
        perplexity_table({"kn": theirs, name: ours}),
    ]
    change = comparison.ratio - 1
    if comparison.doubt:
        lines.append(f"No verdict. {comparison.doubt}")
    elif name != "kn" and comparison.is_level:
        lines.append(f"{name} is level with Kneser-Ney.")
    elif name != "kn":
        side = "below" if change < 0 else "above"
        words = "all" if comparison.counts_unknown or not ours.unknown else "known"
        lines.append(f"{name} is {abs(change):.1%} {side} Kneser-Ney on {words} words.")
    if factors:
        lines.append(
            f"Kneser-Ney was not given the factors ({', '.join(factors)}). To compare like with "
            f"like, train without --factors too."
        )
    return "\n".join(lines)
