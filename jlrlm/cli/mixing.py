"""`jlrlm mix`."""

from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.cli.display import table
from jlrlm.cli.options import (
    FILE,
    Loader,
    loading_options,
    reading_options,
    save,
)
from jlrlm.formats.files import STANDARD_STREAM


def _numbers(_: click.Context, __: click.Parameter, given: str | None) -> list[float] | None:
    try:
        return None if given is None else [float(part) for part in given.split(",")]
    except ValueError:
        raise click.BadParameter("Write numbers with commas between them, as in 0.7,0.3.") from None


@click.command(short_help="Interpolate several models.")
@click.argument("models", nargs=-1, required=True, type=FILE)
@click.option("-o", "--output", required=True, type=FILE, help="The model file to write.")
@click.option("--dev", type=FILE, help="Text to fit the weights on.")
@click.option("--weights", callback=_numbers, metavar="A,B,...", help="Use these instead.")
@reading_options
@loading_options
def mix(models: tuple[Path, ...], output: Path, load: Loader, **options: Any) -> None:
    """Interpolate MODELS, which may be ARPA files, over the union of their vocabularies."""
    lm = jlrlm.mix(load(*models), **options)
    save(lm, output)
    weights = zip(lm.info()["weights"], models, strict=True)
    click.echo(
        table([[f"{weight:.4f}", str(path)] for weight, path in weights], "><"),
        err=str(output) == STANDARD_STREAM,
    )
