"""`jlrlm adapt`, `keywords` and `report`."""

import csv
import io
import shlex
from itertools import groupby
from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.analysis.keywords import METHODS
from jlrlm.cli.display import inert, perplexity_table, plain, progress_bar, table, to_json
from jlrlm.cli.options import (
    FILE,
    check_output,
    json_option,
    model_argument,
    model_path,
    reading_options,
    save,
    settings_option,
)


@click.command(short_help="Teach a model a new topic, speaker or domain from a little text.")
@model_argument
@click.argument("text", nargs=-1, required=True, type=FILE)
@click.option("-o", "--output", required=True, type=FILE, help="The model file to write.")
@click.option("--as", "label", required=True, metavar="FACTOR=VALUE", help="What to call the text.")
@click.option("--dev", type=FILE, help="Held-out text of the new value.")
@click.option("--add-words", is_flag=True, help="Add the words that the vocabulary lacks.")
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same model.")
@settings_option
@reading_options
def adapt(
    lm: jlrlm.LanguageModel, text: tuple[Path, ...], output: Path, label: str, **options: Any
) -> None:
    """Learn a new factor value from TEXT, leaving the rest of MODEL as it is."""
    check_output(output, *text, options["dev"])
    factor, _, value = label.partition("=")
    result = jlrlm.adapt(lm, text, factor.strip(), value, progress=progress_bar, **options)
    save(result.model, output)
    if result.before and result.after:
        scores = perplexity_table({"general": result.before, "adapted": result.after})
        click.echo(f"Perplexity on {result.after.tokens:,} held-out tokens:\n{scores}")
    click.echo(f"To use the new value, add: --value {shlex.quote(label)}", err=True)


@click.command(short_help="List the phrases that set each factor value apart.")
@model_argument
@click.option("--top", default=20, show_default=True, help="The most for each value.")
@click.option("--factor", metavar="NAME", help="Only this factor's values.")
@click.option(
    "--method",
    default="sparse",
    show_default=True,
    type=click.Choice(list(METHODS)),
    help="The model's weights, or a ranking by counts to compare with.",
)
@json_option
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, safe to open in a spreadsheet.")
def keywords(lm: jlrlm.LanguageModel, as_json: bool, as_csv: bool, **options: Any) -> None:
    """List the phrases that set each value of MODEL's factors apart."""
    found = jlrlm.keywords(lm, **options)
    if as_json:
        click.echo(to_json([keyword._asdict() for keyword in found]))
    elif as_csv:
        content = io.StringIO()
        rows = ([*map(inert, keyword[:3]), f"{keyword.weight:.4f}"] for keyword in found)
        csv.writer(content, quoting=csv.QUOTE_ALL).writerows([jlrlm.Keyword._fields, *rows])
        click.echo(content.getvalue().encode("utf-8-sig"), nl=False)  # Excel needs the mark.
    else:
        for (factor, value), own in groupby(found, lambda keyword: keyword[:2]):
            lines = table([["", f"{keyword.weight:.2f}", keyword.ngram] for keyword in own], "<><")
            click.echo(f"{plain(factor)}={plain(value)}\n{lines}\n")


@click.command(short_help="Write an HTML page of keywords and coloured text.")
@model_argument
@click.argument("text", nargs=-1, type=FILE)
@click.option("-o", "--output", required=True, type=FILE, help="The HTML file to write.")
@click.option("--top", default=20, show_default=True, help="Keywords for each value.")
@reading_options
def report(lm: jlrlm.LanguageModel, text: tuple[Path, ...], output: Path, **options: Any) -> None:
    """Show MODEL's keywords, and sentences of the table TEXT coloured by factor."""
    check_output(output, model_path(), *text)
    jlrlm.report(lm, output, text or None, **options)
    click.echo(f"Wrote {output}", err=True)
