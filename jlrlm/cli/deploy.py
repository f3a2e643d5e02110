"""`jlrlm export`, `mix` and `rescore`."""

from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.apply.export.decoders import CASES, DECODERS
from jlrlm.cli.display import perplexity_table, plain, progress_bar, table, to_json
from jlrlm.cli.options import (
    FILE,
    Loader,
    check_output,
    json_option,
    loading_options,
    model_argument,
    model_path,
    reading_options,
    save,
)
from jlrlm.formats.files import STANDARD_STREAM, writing_text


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
@click.option(
    "--alphabet", type=FILE, help="The acoustic model's labels, to check the words against."
)
@click.option("--case", type=click.Choice(list(CASES)), help="Write the words in this letter case.")
@click.option("--unk", metavar="WORD", help="How to spell the unknown word.  [default: <unk>]")
@click.option("--dev", type=FILE, help="Text on which to measure what the file loses.")
@reading_options
def export(lm: jlrlm.LanguageModel, output: Path, **options: Any) -> None:
    """Write MODEL as an ARPA file: exactly if it is a back-off model, and otherwise converted."""
    check_output(output, model_path(), options["dev"], options["alphabet"])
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
    check_output(output, *models, options["dev"])
    lm = jlrlm.mix(load(*models), **options)
    save(lm, output)
    weights = zip(lm.info()["weights"], models, strict=True)
    click.echo(
        table([[f"{weight:.4f}", str(path)] for weight, path in weights], "><"),
        err=str(output) == STANDARD_STREAM,
    )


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
