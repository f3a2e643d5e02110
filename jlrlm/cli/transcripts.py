"""How the commands that choose transcripts print them, and their word error rates."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path

from jlrlm.cli.display import number, plain, table
from jlrlm.decoding.word_errors import ErrorRates
from jlrlm.formats.files import STANDARD_STREAM, writing_text


def write_transcripts(transcripts: Mapping[str, str], output: Path | None) -> None:
    write_rows([("utterance", "text"), *transcripts.items()], output)


def write_rows(rows: Iterable[Iterable[str]], output: Path | None) -> None:
    """A TSV table, on standard output unless a file is named."""
    with writing_text(output or STANDARD_STREAM) as stream:
        stream.writelines(("\t".join(map(plain, row)) + "\n").encode() for row in rows)


def error_table(rates: Mapping[str, ErrorRates | None], title: str = "WER %") -> str:
    """A row for each set of utterances that has rates."""
    rows = [
        [name, *map(number, own[:3]), _interval(*own.gain_interval)]
        for name, own in rates.items()
        if own
    ]
    return table([[title, "before", "after", "oracle", "gain, 95% interval"], *rows], "<>>>>")


def _interval(low: float, high: float) -> str:
    return "-" if math.isnan(low) else f"{low:.2f} to {high:.2f}"
