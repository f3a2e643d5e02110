"""`jlrlm keywords` and `report`."""

import csv
import io
from itertools import groupby
from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.analysis.rankings import DEFAULT_METHOD, METHODS
from jlrlm.cli.display import inert, plain, table, to_json
from jlrlm.cli.options import (
    FILE,
    check_output,
    json_option,
    model_argument,
    model_path,
    reading_options,
)

stop_option = click.option(
    "--stop-words", type=FILE, help="Words, one a line. No keyword is made of these alone."
)


@click.command(short_help="List the phrases that set each factor value apart.")
@model_argument
@click.option("--top", default=20, show_default=True, help="The most for each value.")
@click.option("--factor", metavar="NAME", help="Only this factor's values.")
@click.option(
    "--method",
    default=DEFAULT_METHOD,
    show_default=True,
    type=click.Choice(list(METHODS)),
    help="The model's weights with counts, its sparse weights alone, or counts alone.",
)
@stop_option
@click.option("--encoding", metavar="NAME", help="Of the stop list.  [default: utf-8]")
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


@click.command(short_help="Write an HTML page to explore a corpus with.")
@model_argument
@click.argument("text", nargs=-1, type=FILE)
@click.option("-o", "--output", required=True, type=FILE, help="The HTML file to write.")
@click.option("--top", default=20, show_default=True, help="Keywords for each value.")
@stop_option
@reading_options
def report(lm: jlrlm.LanguageModel, text: tuple[Path, ...], output: Path, **options: Any) -> None:
    """Plot each of MODEL's values against the rest, with sentences from the table TEXT."""
    check_output(output, model_path(), *text)
    jlrlm.report(lm, output, text or None, **options)
    click.echo(f"Wrote {output}", err=True)
