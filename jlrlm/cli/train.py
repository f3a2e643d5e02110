"""`jlrlm train`."""

from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.cli.display import comparison_table, progress_bar
from jlrlm.cli.options import FILE, check_output, reading_options, save
from jlrlm.formats.files import STANDARD_STREAM


def _assignments(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    for assignment in given:
        if "=" not in assignment:
            raise click.BadParameter(f"{assignment!r} has no value. Write NAME=VALUE.")
    pairs = (assignment.split("=", 1) for assignment in given)
    return {name.strip(): value.strip() for name, value in pairs}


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
@click.option("--dev", type=FILE, help="Held-out text. Without it, training runs twice.")
@click.option("--tune", is_flag=True, help="Search the settings on held-out text.")
@click.option("--budget", metavar="N|TIME", help="For tuning: trials, or 90s, 10m.  [default: 16]")
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same model.")
@click.option(
    "--set",
    "settings",
    multiple=True,
    callback=_assignments,
    metavar="NAME=VALUE",
    help="A setting of the model. See: jlrlm models NAME",
)
@click.option(
    "--tokens",
    default="words",
    show_default=True,
    metavar="words|chars|PIECES",
    help="PIECES is a SentencePiece model file, or a number of pieces to learn.",
)
@click.option("--lowercase", is_flag=True, help="Lower-case the text, now and when scoring.")
@click.option("--nfc", is_flag=True, help="Compose accents (Unicode NFC), now and when scoring.")
@click.option("--vocab", type=FILE, help="A word list, one a line; other words become <unk>.")
@click.option("--vocab-size", type=int, help="Keep only this many of the commonest words.")
@click.option("--min-count", type=int, help="Keep only the words seen this often.")
@reading_options
def train(text: tuple[Path, ...], output: Path, **options: Any) -> None:
    """Train a model on TEXT: a sentence a line, or a table; plain, compressed, or - for stdin."""
    check_output(output, *text, options["dev"], options["vocab"])
    lm = jlrlm.train(text, progress=progress_bar, **options)
    save(lm, output)
    if lm.summary and (comparison := lm.summary.comparison):
        click.echo(comparison_table(lm.family, comparison), err=str(output) == STANDARD_STREAM)
