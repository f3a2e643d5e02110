"""`jlrlm train`."""

from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.cli.cache import documents_option, gain_line
from jlrlm.cli.devices import device_options
from jlrlm.cli.display import comparison_table, progress_bar
from jlrlm.cli.options import FILE, check_output, reading_options, save, settings_option
from jlrlm.formats.files import STANDARD_STREAM
from jlrlm.text.tokenizer import TURKISH


def _weights(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    if not all(":" in weight for weight in given):
        raise click.BadParameter("Write FACTOR=VALUE:N, as in genre=humor:3.")
    return dict(weight.rsplit(":", 1) for weight in given)


@click.command(short_help="Train a model on text.")
@click.argument("text", nargs=-1, required=True, type=FILE)
@click.option(
    "-o",
    "--output",
    required=True,
    type=FILE,
    help="The model file to write; a name in .arpa writes that instead.",
)
@click.option("--model", default="slr", show_default=True, metavar="NAME", help="See: jlrlm models")
@click.option("--order", default=3, show_default=True, help="Longest n-grams, from 1 to 20.")
@click.option("--dev", type=FILE, help="Held-out text. Without it, some of TEXT is set aside.")
@click.option("--tune", is_flag=True, help="Search the settings on held-out text.")
@click.option("--budget", metavar="N|TIME", help="For tuning: trials, or 90s, 10m.  [default: 16]")
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same model.")
@settings_option
@click.option("--cache", is_flag=True, help="Remember the document. The lines must be in order.")
@documents_option
@click.option("--factors", default="", metavar="COLUMN,...", help="Columns that label each row.")
@click.option(
    "--weight-column", metavar="NAME", help="A column that says how much each row counts."
)
@click.option(
    "--weight",
    "weights",
    multiple=True,
    callback=_weights,
    metavar="FACTOR=VALUE:N",
    help="How much the rows of one value count.",
)
@click.option(
    "--features", multiple=True, metavar="affixes|morfessor|FILE", help="Features of words."
)
@click.option("--vectors", type=FILE, help="Word vectors, as text, to take features from.")
@click.option(
    "--tokens",
    default="words",
    show_default=True,
    metavar="words|chars|PIECES",
    help="PIECES is a SentencePiece model file, or a number of pieces to learn.",
)
@click.option(
    "--lowercase",
    flag_value=True,
    default=False,
    type=click.UNPROCESSED,
    help="Lower-case the text, now and when scoring.",
)
@click.option(
    "--lowercase-turkish",
    "lowercase",
    flag_value=TURKISH,
    default=False,
    type=click.UNPROCESSED,
    help="The same, keeping the dotted and the dotless i apart.",
)
@click.option("--nfc", is_flag=True, help="Compose accents (Unicode NFC), now and when scoring.")
@click.option(
    "--alphabet", type=FILE, help="A recogniser's labels. Text is rewritten as it would spell it."
)
@click.option("--vocab", type=FILE, help="A word list, one a line; other words become <unk>.")
@click.option("--vocab-size", type=int, help="Keep only this many of the commonest words.")
@click.option("--min-count", type=int, help="Keep only the words seen this often.")
@click.option(
    "--checkpoints",
    type=FILE,
    metavar="FOLDER",
    help="Keep progress here. After a kill, the same command goes on from it.",
)
@click.option("--checkpoint-seconds", default=120.0, show_default=True, help="Between checkpoints.")
@reading_options
@device_options
def train(text: tuple[Path, ...], output: Path, **options: Any) -> None:
    """Train a model on TEXT: a sentence a line, or a table; plain, compressed, or - for stdin."""
    check_output(
        output,
        *text,
        options["dev"],
        options["vocab"],
        options["vectors"],
        *map(Path, [*options["features"], options["tokens"]]),
    )
    lm = jlrlm.train(text, progress=progress_bar, **options)
    save(lm, output)
    if lm.summary and (comparison := lm.summary.comparison):
        click.echo(comparison_table(lm.family, comparison), err=str(output) == STANDARD_STREAM)
    if lm.summary and lm.summary.cache:
        click.echo(gain_line(lm.summary.cache), err=str(output) == STANDARD_STREAM)
