"""`jlrlm adapt`."""

import shlex
from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.cli.display import perplexity_table, progress_bar
from jlrlm.cli.options import (
    FILE,
    check_output,
    model_argument,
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
