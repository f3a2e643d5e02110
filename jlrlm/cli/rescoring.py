"""`jlrlm rescore`."""

from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.cli.display import plain, table, to_json
from jlrlm.cli.options import (
    FILE,
    check_output,
    json_option,
    model_argument,
    model_path,
)
from jlrlm.formats.files import STANDARD_STREAM, writing_text


@click.command(short_help="Rescore n-best lists or lattices.")
@model_argument
@click.argument("hypotheses", nargs=-1, required=True, type=FILE)
@click.option("--references", type=FILE, help="What was said; then error rates are printed.")
@click.option("--dev", type=FILE, multiple=True, help="Hypotheses to fit the two weights on.")
@click.option("--dev-references", type=FILE, help="What was said in those.")
@click.option("--weight", type=float, help="Of ln p(text), instead of fitting it.")
@click.option("--word-penalty", type=float, help="Added for each word.  [default: 0]")
@click.option("--beam", default=12.0, show_default=True, help="For lattices, in nats of the model.")
@click.option("-o", "--output", type=FILE, help="Write the transcripts here, as TSV.")
@click.option("--encoding", metavar="NAME", help="Of the files.  [default: utf-8]")
@json_option
def rescore(
    lm: jlrlm.LanguageModel,
    hypotheses: tuple[Path, ...],
    output: Path | None,
    as_json: bool,
    dev: tuple[Path, ...],
    **options: Any,
) -> None:
    """Choose the best of HYPOTHESES: n-best tables, HTK lattices, or a folder of lattices."""
    if output:
        check_output(
            output,
            model_path(),
            *hypotheses,
            *dev,
            options["references"],
            options["dev_references"],
        )
    result = jlrlm.rescore(lm, hypotheses, dev=dev or None, **options)
    if output or not (result.errors or as_json):
        rows = [("utterance", "text"), *result.transcripts.items()]
        with writing_text(output or STANDARD_STREAM) as stream:
            stream.write("".join(f"{plain(name)}\t{plain(text)}\n" for name, text in rows).encode())
    rates = {"dev_errors": result.dev_errors, "errors": result.errors}
    if as_json:
        click.echo(to_json(result._asdict() | {key: r and r._asdict() for key, r in rates.items()}))
    elif result.errors or result.dev_errors:
        lines = [["WER %", "before", "after", "oracle", "gain, 95% interval"]] + [
            [name, *(f"{rate:.2f}" for rate in r[:3]), "{:.2f} to {:.2f}".format(*r.gain_interval)]
            for name, r in zip(("dev", "test"), rates.values(), strict=True)
            if r
        ]
        flags = f"--weight {result.weight:g} --word-penalty {result.word_penalty:g}"
        click.echo(
            f"{table(lines, '<>>>>')}\nWith {flags}",
            err=not result.errors or str(output) == STANDARD_STREAM,
        )
