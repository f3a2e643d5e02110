"""`jlrlm sweep`."""

from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.analysis.sweep import RANKS
from jlrlm.cli.devices import DEVICE_OPTIONS
from jlrlm.cli.display import number, progress_bar, table, to_json
from jlrlm.cli.options import FILE, check_output, json_option
from jlrlm.cli.training import train

NOT_FROM_TRAIN = ("output", "model", "order", "dev", "tune", "budget", *DEVICE_OPTIONS)


@click.command(short_help="Measure perplexity at several ranks.")
@click.option("--dev", required=True, type=FILE, help="Held-out text, to score each model on.")
@click.option("--ranks", default=",".join(map(str, RANKS)), show_default=True, metavar="N,...")
@click.option("--plot", type=FILE, help="Draw the result in this .png, .svg or .pdf file.")
@click.option("--model", default="lrlm", show_default=True, metavar="lrlm|plre|slr")
@click.option("--order", default=2, show_default=True, help="Longest n-grams, from 1 to 20.")
@json_option
def sweep(text: tuple[Path, ...], as_json: bool, **options: Any) -> None:
    """Train a model on TEXT at each rank, and list its perplexity on held-out text."""
    if options["plot"]:
        check_output(options["plot"], *text, options["dev"], options["vocab"])
    trials = jlrlm.sweep_ranks(text, progress=progress_bar, **options)
    rows = [[str(rank), number(ours), number(theirs)] for rank, ours, theirs in trials]
    records = [trial._asdict() for trial in trials]
    click.echo(
        to_json(records) if as_json else table([["rank", options["model"], "kn"], *rows], ">>>")
    )


sweep.params += [param for param in train.params if param.name not in NOT_FROM_TRAIN]
