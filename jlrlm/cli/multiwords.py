"""`jlrlm multiwords`."""

from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.analysis.multiwords import COMBINATIONS, METHODS
from jlrlm.analysis.plots import check_plot, plot_precision
from jlrlm.cli.display import plain, to_json
from jlrlm.cli.options import (
    FILE,
    json_option,
    reading_options,
)
from jlrlm.data.reading import no_text
from jlrlm.formats.files import STANDARD_STREAM, writing_text
from jlrlm.formats.records import Text


@click.command(short_help="Find units that are written as several tokens.")
@click.argument("text", nargs=-1, required=True, type=FILE)
@click.option("--top", default=500, show_default=True, help="The most pairs in a round.")
@click.option(
    "--method",
    "methods",
    multiple=True,
    type=click.Choice(METHODS),
    help="May be repeated.  [default: sparse and product]",
)
@click.option("--list", "lists", multiple=True, type=FILE, help="Pairs from elsewhere, best first.")
@click.option("--combine", default="vote", show_default=True, type=click.Choice(COMBINATIONS))
@click.option("--rounds", default=1, show_default=True, help="More rounds find longer units.")
@click.option("--min-count", default=2, show_default=True, help="Rank no pair seen less often.")
@click.option("--model", type=FILE, help="An slr model of TEXT, instead of training a bigram.")
@click.option("-o", "--output", type=FILE, help="Write TEXT here, resegmented.")
@click.option("--test", type=FILE, help="Report perplexity for each original token of this text.")
@click.option("--dictionary", type=FILE, help="Report the share of the units that this list has.")
@click.option("--plot", "picture", type=FILE, help="Draw that share against the list's length.")
@json_option
@reading_options
def multiwords(
    text: tuple[Path, ...],
    methods: tuple[str, ...],
    model: Path | None,
    output: Path | None,
    test: Path | None,
    dictionary: Path | None,
    picture: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """List the pairs of tokens in TEXT that are most like single units."""
    if picture and not dictionary:
        raise click.UsageError("--plot needs --dictionary.")
    if picture:
        check_plot(picture)
    reading = {name: options[name] for name in ("format", "text_column", "encoding")}
    methods = methods or (() if options["lists"] else METHODS[:2])
    # Each text is read once, since it may be a pipe.
    sentences, held_out = _sentences(text, reading), test and _sentences(test, reading)
    found = jlrlm.multiwords(
        sentences, methods=methods, model=jlrlm.load(model) if model else None, **options
    )
    # Read the other files first, so that a refusal leaves no half of a result.
    shares = found.precision(dictionary, reading["encoding"]) if dictionary else []
    compared = (jlrlm.Multiwords(()), found)
    perplexities = [own.perplexity(sentences, held_out) for own in compared] if held_out else []
    if output:
        with writing_text(output) as stream:
            stream.writelines(
                f"{' '.join(tokens)}\n".encode() for tokens in found.resegment(sentences)
            )
    if str(output) != STANDARD_STREAM:
        rows = [
            {"ngram": " ".join(pair), "weight": score}
            for own in found.rounds
            for pair, score in own.items()
        ]
        lines = (f"{plain(str(row['ngram']))}\t{row['weight']:.4g}\n" for row in rows)
        click.echo(to_json(rows) if as_json else "".join(lines), nl=as_json)
    if shares:
        click.echo(f"The dictionary has {shares[-1]:.1%} of the {len(shares):,} units.", err=True)
        if picture:
            plot_precision({" + ".join(methods) or "lists": shares}, picture)
    if perplexities:
        before, after = perplexities
        click.echo(
            f"Bigram perplexity for each original token: {before:.2f} before, {after:.2f} after.",
            err=True,
        )


def _sentences(text: Text, reading: dict[str, Any]) -> list[list[str]]:
    if not any(sentences := jlrlm.Multiwords(()).resegment(text, **reading)):
        raise no_text(text)
    return sentences
