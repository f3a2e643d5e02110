"""Arguments and options that several commands share."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from jlrlm.errors import InputError
from jlrlm.formats.files import check_writable
from jlrlm.formats.records import FORMATS

Command = TypeVar("Command", bound=Callable[..., Any])

FILE = click.Path(path_type=Path, readable=False)  # The library words its own refusals.
model_argument = click.argument("model", type=FILE)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
bos_option = click.option(
    "--bos/--no-bos", default=True, help="Whether the text is the start of a sentence (default)."
)


def reading_options(command: Command) -> Command:
    """`--format`, `--text-column` and `--encoding`, named as the Python interface names them."""
    options = [
        click.option(
            "--format", type=click.Choice(FORMATS), help="If a file's name does not tell."
        ),
        click.option(
            "--text-column", metavar="NAME", help="A table's column of text.  [default: text]"
        ),
        click.option("--encoding", metavar="NAME", help="Of the text files.  [default: utf-8]"),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def check_output(output: Path, *inputs: Path | None) -> None:
    """Refuse, before any work, an output that cannot be written or that would destroy an input."""
    for path in inputs:
        if path and os.path.realpath(path) == os.path.realpath(output):
            raise InputError(f"{output} is both read and written. Name another output.")
    check_writable(output)
