"""`jlrlm neighbors`, `vectors` and `plot`."""

from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.analysis.embeddings import PLOTS, SPACES
from jlrlm.cli.display import plain, to_json
from jlrlm.cli.options import (
    FILE,
    check_output,
    json_option,
    model_argument,
    model_path,
)

space_option = click.option(
    "--space",
    default="history",
    show_default=True,
    type=click.Choice(SPACES),
    help="Compare words by what follows them, or by what precedes them.",
)


@click.command(short_help="List the words nearest to a word, or solve an analogy.")
@model_argument
@click.argument("words", nargs=-1, required=True)
@click.option("--minus", multiple=True, metavar="WORD", help="As in: king woman --minus man")
@click.option("--top", default=10, show_default=True, help="How many to list.")
@click.option("--min-count", default=3, show_default=True, help="List no word seen less often.")
@space_option
@json_option
def neighbors(
    lm: jlrlm.LanguageModel, words: tuple[str, ...], as_json: bool, **options: Any
) -> None:
    """List the words nearest to the sum of WORDS in MODEL's low-rank part, with their cosines."""
    found = jlrlm.neighbors(lm, words, **options)
    lines = (f"{plain(word)}\t{similarity:.3f}\n" for word, similarity in found)
    rows = [neighbor._asdict() for neighbor in found]
    click.echo(to_json(rows) if as_json else "".join(lines), nl=as_json)


@click.command(short_help="Write word vectors in word2vec's text format.")
@model_argument
@click.option("-o", "--output", required=True, type=FILE, help="The file to write.")
@space_option
def vectors(lm: jlrlm.LanguageModel, output: Path, space: str) -> None:
    """Write a vector for each word of MODEL, in word2vec's text format."""
    check_output(output, model_path())
    jlrlm.vectors(lm, output, space=space)


@click.command(short_help="Draw singular values, the two parts' weights, or convergence.")
@model_argument
@click.argument("kind", type=click.Choice(PLOTS))
@click.option("-o", "--output", required=True, type=FILE, help="A .png, .svg or .pdf file.")
def plot(lm: jlrlm.LanguageModel, kind: str, output: Path) -> None:
    """Draw a picture of an slr MODEL."""
    check_output(output, model_path())
    jlrlm.plot(lm, kind, output)
