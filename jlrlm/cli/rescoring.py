"""`jlrlm rescore`."""

import math
from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.api.rescoring import BEAM
from jlrlm.cli.display import to_json
from jlrlm.cli.options import (
    FILE,
    cache_options,
    json_option,
    model_argument,
    recordings_option,
    skip_option,
)
from jlrlm.cli.scoring import open_option
from jlrlm.cli.transcripts import error_table, write_transcripts
from jlrlm.formats.files import STANDARD_STREAM

NO_BASELINE = "To measure the gain, give the recogniser's own transcripts with --baseline.\n"


@click.command(short_help="Rescore n-best lists or lattices.")
@model_argument
@cache_options
@click.argument("hypotheses", nargs=-1, required=True, type=FILE)
@click.option("--references", type=FILE, help="What was said; then error rates are printed.")
@click.option("--baseline", type=FILE, help="The recogniser's own transcripts, to compare with.")
@click.option("--dev", type=FILE, multiple=True, help="Hypotheses to fit the two weights on.")
@click.option("--dev-references", type=FILE, help="What was said in those.")
@click.option("--weight", type=float, help="Of ln p(text), instead of fitting it.")
@click.option("--word-penalty", type=float, help="Added for each word.  [default: 0]")
@open_option
@click.option(
    "--keep-lm", is_flag=True, help="Add to a lattice's language model; do not replace it."
)
@click.option(
    "--filler",
    "fillers",
    multiple=True,
    metavar="LABEL",
    help="A label that marks silence.  [default: in lattices, sil, sp and SILENCE]",
)
@recordings_option
@click.option("--beam", default=BEAM, show_default=True, help="For lattices, in nats of the model.")
@click.option("-o", "--output", type=FILE, help="Write the transcripts here, as TSV.")
@click.option("--encoding", metavar="NAME", help="Of the files.  [default: utf-8]")
@skip_option
@json_option
def rescore(
    lm: jlrlm.LanguageModel,
    hypotheses: tuple[Path, ...],
    output: Path | None,
    as_json: bool,
    dev: tuple[Path, ...],
    fillers: tuple[str, ...],
    **options: Any,
) -> None:
    """Choose the best of HYPOTHESES: n-best lists, lattices, or folders of them.

    Lists are tables (utterance, score, text) or files of Moses or SRILM. Lattices are HTK's, or
    Kaldi's in text form.
    """
    result = jlrlm.rescore(lm, hypotheses, dev=dev or None, fillers=fillers or None, **options)
    if output or not (result.errors or as_json):
        write_transcripts(result.transcripts, output)
    if as_json:
        fields = {key: getattr(result, key) for key in ("dev_errors", "errors")}
        click.echo(to_json(result._asdict() | {k: r and r._asdict() for k, r in fields.items()}))
    elif result.errors or result.dev_errors:
        rates = {"dev": result.dev_errors, "test": result.errors}
        flags = f"--weight {result.weight:g} --word-penalty {result.word_penalty:g}"
        flags += " --open" * options["open"] + " --keep-lm" * options["keep_lm"]
        advice = NO_BASELINE if result.errors and math.isnan(result.errors.before) else ""
        click.echo(
            f"{error_table(rates)}\n{advice}With {flags}",
            err=not result.errors or str(output) == STANDARD_STREAM,
        )
