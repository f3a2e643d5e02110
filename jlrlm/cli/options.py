"""Arguments and options that several commands share."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import click

import jlrlm
from jlrlm.api.storage import ARPA
from jlrlm.cli.display import progress_bar
from jlrlm.cli.unused_options import notice_no_effect
from jlrlm.data.factors import check_factor
from jlrlm.errors import InputError
from jlrlm.formats.files import STANDARD_STREAM, check_writable, plain_suffix
from jlrlm.formats.records import FORMATS
from jlrlm.runtime.hosts import is_first_process

Command = TypeVar("Command", bound=Callable[..., Any])

Loader = Callable[..., list[jlrlm.LanguageModel]]

FILE = click.Path(path_type=Path, readable=False)  # The library words its own refusals.
LOADING = ("values", "arpa_tokens", "arpa_unk", "arpa_encoding")  # Those of `loading_options`.
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
bos_option = click.option(
    "--bos/--no-bos", default=True, help="Whether the text is the start of a sentence (default)."
)


def _assignments(
    _: click.Context, __: click.Parameter, given: tuple[str, ...]
) -> list[tuple[str, str]]:
    for assignment in given:
        if "=" not in assignment:
            raise click.BadParameter(f"{assignment!r} has no value. Write NAME=VALUE.")
    pairs = (assignment.split("=", 1) for assignment in given)
    return [(name.strip(), value.strip()) for name, value in pairs]


def set_option(listed: str) -> Callable[[Command], Command]:
    """`--set`. Its help ends with where the settings are `listed`."""
    return click.option(
        "--set",
        "settings",
        multiple=True,
        callback=lambda *arguments: dict(_assignments(*arguments)),
        metavar="NAME=VALUE",
        help=f"A setting of the model. {listed}",
    )


settings_option = set_option("See: jlrlm models NAME")


def loading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Options on how to open a model. The command gets them as a function, `load`."""

    @functools.wraps(command)
    def with_loader(
        arpa_tokens: str | None,
        arpa_unk: str | None,
        arpa_encoding: str | None,
        values: list[tuple[str, str]],
        **options: Any,
    ) -> None:
        given = {factor: [value for own, value in values if own == factor] for factor, _ in values}

        def load(*paths: Path) -> list[jlrlm.LanguageModel]:
            models = [
                jlrlm.load(path, tokens=arpa_tokens, unk=arpa_unk, encoding=arpa_encoding)
                for path in paths
            ]
            if all(lm.family != ARPA for lm in models):
                notice_no_effect("--arpa-encoding --arpa-unk --arpa-tokens", "on a model file")
            for factor in given:
                check_factor(factor, [own for lm in models for own in lm.factors])
            return [lm.given({f: v for f, v in given.items() if f in lm.factors}) for lm in models]

        command(load=load, **options)

    decorators = [
        click.option("--arpa-encoding", metavar="NAME", help="The encoding of an ARPA file."),
        click.option(
            "--arpa-unk", metavar="WORD", help="An ARPA file's unknown word, if it is not <unk>."
        ),
        click.option(
            "--arpa-tokens",
            metavar="words|chars|FILE",
            help="An ARPA file's tokens. FILE is a SentencePiece model, or NeMo's alphabet.",
        ),
        click.option(
            "--value",
            "values",
            multiple=True,
            callback=_assignments,
            metavar="FACTOR=VALUE",
            help="Use the model for one topic or speaker, as in --value topic=sport.",
        ),
    ]
    return functools.reduce(
        lambda inner, decorate: decorate(inner), decorators, cast(Any, with_loader)
    )


def model_argument(command: Callable[..., None]) -> Callable[..., None]:
    """The argument MODEL, a model file or an ARPA file, which the command gets loaded as `lm`."""

    @functools.wraps(command)
    def with_model(model: Path, load: Loader, **options: Any) -> None:
        command(lm=load(model)[0], **options)

    return click.argument("model", type=FILE)(loading_options(with_model))


def model_path() -> Path:
    return click.get_current_context().params["model"]


def _skip(context: click.Context, _: click.Parameter, given: bool) -> None:
    if given:
        context.with_resource(jlrlm.skipping_bad_rows())


skip_option = click.option(
    "--skip-bad-rows",
    is_flag=True,
    callback=_skip,
    expose_value=False,
    help="Skip and count a table's malformed rows.",
)


def reading_options(command: Command) -> Command:
    """How to read text. The command gets `format`, `text_column` and `encoding`."""
    options = [
        click.option(
            "--format",
            type=click.Choice(FORMATS),
            help="The text's format, if its name does not tell.",
        ),
        click.option(
            "--text-column", metavar="NAME", help="A table's column of text.  [default: text]"
        ),
        click.option("--encoding", metavar="NAME", help="The text's encoding.  [default: utf-8]"),
        skip_option,
    ]
    for option in reversed(options):
        command = option(command)
    return command


def check_output(output: Path, *inputs: Path | None) -> None:
    """Refuse, before any work, an output that cannot be written or that would destroy an input."""
    inside = (file for path in inputs if path and path.is_dir() for file in path.iterdir())
    for path in (*inputs, *inside):
        if (
            path
            and str(path) != STANDARD_STREAM
            and os.path.realpath(path) == os.path.realpath(output)
        ):
            raise InputError(f"{output} is both read and written. Name another output.")
    check_writable(output)


def save(lm: jlrlm.LanguageModel, output: Path) -> None:
    """Write a model file or, if the name asks for one, an ARPA file."""
    if not is_first_process():
        return
    if plain_suffix(output) == ".arpa" or str(output) == STANDARD_STREAM:
        lm.export(output, progress=progress_bar)
    else:
        lm.save(output)
    if str(output) != STANDARD_STREAM:
        click.echo(f"Saved {output} ({output.stat().st_size / 1e6:.1f} MB)", err=True)
