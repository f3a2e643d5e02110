"""`jlrlm sample`."""

from typing import Any

import click

import jlrlm
from jlrlm.cli.cache import cache_options
from jlrlm.cli.display import plain
from jlrlm.cli.options import model_argument


@click.command(short_help="Draw sentences from a model.")
@model_argument
@cache_options
@click.argument("opening", nargs=-1)
@click.option("-n", "--count", default=5, show_default=True, help="How many sentences.")
@click.option("--seed", type=int, help="The same seed gives the same sentences.")
@click.option("--temperature", default=1.0, show_default=True, help="Lower favours likely words.")
@click.option("--max-tokens", default=200, show_default=True, help="Cut a sentence off here.")
@click.option("--unknown", is_flag=True, help="Let <unk> be drawn.")
def sample(lm: jlrlm.LanguageModel, opening: tuple[str, ...], **options: Any) -> None:
    """Draw sentences from MODEL that begin with OPENING."""
    for sentence in lm.sample(opening=" ".join(opening), **options):
        click.echo(plain(sentence))
