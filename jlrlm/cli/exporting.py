"""`jlrlm export`."""

from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.cli.display import perplexity_table, progress_bar
from jlrlm.cli.guards import check_output
from jlrlm.cli.options import (
    FILE,
    model_argument,
    reading_options,
)
from jlrlm.export.arpa_file import lexicon_path
from jlrlm.export.decoders import DECODERS
from jlrlm.formats.files import STANDARD_STREAM
from jlrlm.text.letter_case import CASES


@click.command(short_help="Write a model as an ARPA file, for a decoder.")
@model_argument
@click.option("-o", "--output", required=True, type=FILE, help="The ARPA file; .gz compresses it.")
@click.option(
    "--size", type=int, help="Most entries, all orders together.  [default: Kneser-Ney's]"
)
@click.option("--order", type=int, help="Highest order to write.  [default: the model's]")
@click.option(
    "--for", "decoder", type=click.Choice(list(DECODERS)), help="Apply a decoder's rules."
)
@click.option("--alphabet", type=FILE, help="The acoustic model's labels, or Kaldi's words.txt.")
@click.option(
    "--lexicon", type=FILE, help="Where flashlight's goes.  [default: OUTPUT as *.lexicon]"
)
@click.option("--case", type=click.Choice(list(CASES)), help="Write the words in this letter case.")
@click.option("--unk", metavar="WORD", help="How to spell the unknown word.  [default: <unk>]")
@click.option("--dev", type=FILE, help="Text on which to measure what the file loses.")
@reading_options(needs=["--dev"])
def export(lm: jlrlm.LanguageModel, output: Path, **options: Any) -> None:
    """Write MODEL as an ARPA file: exactly if it is a back-off model, and otherwise converted."""
    if lexicon := lexicon_path(output, options["lexicon"], options["decoder"], lm.tokenizer):
        check_output(lexicon, "Name another with --lexicon.")
    result = lm.export(output, progress=progress_bar, **options)
    sizes = " + ".join(f"{size:,}" for size in result.ngrams)
    how = "exactly the model" if result.exact else "an approximation of the model"
    click.echo(f"Wrote {output}: {sum(result.ngrams):,} entries ({sizes}), {how}", err=True)
    if result.model and result.table:
        loss = result.table.perplexity_known / result.model.perplexity_known - 1
        lines = [
            f"Perplexity on {result.model.tokens:,} tokens of dev text:",
            perplexity_table({"model": result.model, "ARPA": result.table}),
            f"The file loses {round(loss, 3) + 0:.1%} on known words.",
        ]
        click.echo("\n".join(lines), err=str(output) == STANDARD_STREAM)
