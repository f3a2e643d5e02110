"""`jlrlm predict`."""

from typing import Any

import click

import jlrlm
from jlrlm.cli.cache import cache_options
from jlrlm.cli.display import plain, to_json
from jlrlm.cli.options import bos_option, json_option, model_argument


@click.command(short_help="List the likeliest next words.")
@model_argument
@cache_options
@click.argument("opening", nargs=-1)
@click.option("--top", default=10, show_default=True, help="How many to list.")
@click.option("--starts-with", default="", metavar="LETTERS", help="Complete a partly typed word.")
@click.option("--marks", is_flag=True, help="Also list </s> and <unk>.")
@bos_option
@json_option
def predict(
    lm: jlrlm.LanguageModel, opening: tuple[str, ...], as_json: bool, **options: Any
) -> None:
    """List the likeliest words after OPENING, each with its probability."""
    predictions = lm.predict(" ".join(opening), **options)
    if as_json:
        click.echo(to_json([prediction._asdict() for prediction in predictions]))
    else:
        for word, probability in predictions:
            click.echo(f"{plain(word)}\t{probability:.4g}")
