"""`jlrlm components`."""

import click

import jlrlm
from jlrlm.cli.display import table, to_json
from jlrlm.cli.options import json_option, model_argument


@click.command(short_help="Show what an lrlm model's components stand for.")
@model_argument
@click.option("-n", "--count", type=int, help="Show only this many of the heaviest.")
@click.option("--top", default=5, show_default=True, help="N-grams for each component.")
@json_option
def components(lm: jlrlm.LanguageModel, count: int | None, top: int, as_json: bool) -> None:
    """List the components of MODEL, heaviest first, each with its likeliest n-grams."""
    found = lm.components(count, top=top)
    rows = [[f"{weight:.4f}", " | ".join(map(" ".join, ngrams))] for weight, ngrams, _ in found]
    records = [component._asdict() for component in found]
    click.echo(to_json(records) if as_json else table([["weight", "n-grams"], *rows], "><"))
