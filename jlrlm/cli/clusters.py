"""`jlrlm clusters`."""

from pathlib import Path

import click

import jlrlm
from jlrlm.cli.display import table, to_json
from jlrlm.cli.options import FILE, check_output, json_option, model_argument, model_path
from jlrlm.errors import check_whole


@click.command(short_help="Print a taxonomy model's tree of words, or write its clusters.")
@model_argument
@click.option("--depth", default=1, show_default=True, help="Levels of the tree to open.")
@click.option("--top", default=8, show_default=True, help="Words to print for each cluster.")
@click.option("-o", "--output", type=FILE, help="Write each word and its cluster here instead.")
@json_option
def clusters(
    lm: jlrlm.LanguageModel, depth: int, top: int, output: Path | None, as_json: bool
) -> None:
    """Print the tree of a taxonomy MODEL: its clusters, their sizes and their commonest words."""
    check_whole("The number of words", top, 1)
    if output:
        check_output(output, model_path())
    found = jlrlm.clusters(lm, output, depth=depth)
    if as_json:
        click.echo(to_json([cluster._asdict() for cluster in found]))
    elif not output:
        rows = [
            [
                "  " * (cluster.depth - 1) + cluster.name,
                f"{cluster.share:.2%}",
                f"{len(cluster.words):,}",
                " ".join(cluster.words[:top]),
            ]
            for cluster in found
        ]
        click.echo(table([["cluster", "tokens", "words", "commonest"], *rows], "<>><"))
