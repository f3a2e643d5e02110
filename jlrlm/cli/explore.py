"""`jlrlm neighbors`, `vectors`, `plot` and `multiwords`."""

from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.analysis.embeddings import SPACES
from jlrlm.analysis.plots import check_plot, plot_precision
from jlrlm.api.geometry import PLOTS
from jlrlm.api.segmenting import COMBINATIONS, METHODS
from jlrlm.cli.display import plain, to_json
from jlrlm.cli.options import (
    FILE,
    check_output,
    json_option,
    model_argument,
    model_path,
    reading_options,
)
from jlrlm.formats.files import STANDARD_STREAM, writing_text

space_option = click.option(
    "--space",
    default="history",
    show_default=True,
    type=click.Choice(SPACES),
    help="Compare words by what follows them, or by what precedes them.",
)


@click.command(short_help="List the words nearest to a word, or solve an analogy.")
@model_argument
@click.argument("words", nargs=-1, required=True)
@click.option("--minus", multiple=True, metavar="WORD", help="As in: king woman --minus man")
@click.option("--top", default=10, show_default=True, help="How many to list.")
@click.option("--min-count", default=3, show_default=True, help="List no word seen less often.")
@space_option
@json_option
def neighbors(
    lm: jlrlm.LanguageModel, words: tuple[str, ...], as_json: bool, **options: Any
) -> None:
    """List the words nearest to the sum of WORDS in MODEL's low-rank part, with their cosines."""
    found = jlrlm.neighbors(lm, words, **options)
    lines = (f"{plain(word)}\t{similarity:.3f}\n" for word, similarity in found)
    rows = [neighbor._asdict() for neighbor in found]
    click.echo(to_json(rows) if as_json else "".join(lines), nl=as_json)


@click.command(short_help="Write word vectors in word2vec's text format.")
@model_argument
@click.option("-o", "--output", required=True, type=FILE, help="The file to write.")
@space_option
def vectors(lm: jlrlm.LanguageModel, output: Path, space: str) -> None:
    """Write a vector for each word of MODEL, in word2vec's text format."""
    check_output(output, model_path())
    jlrlm.vectors(lm, output, space=space)


@click.command(short_help="Draw singular values, the two parts' weights, or convergence.")
@model_argument
@click.argument("kind", type=click.Choice(PLOTS))
@click.option("-o", "--output", required=True, type=FILE, help="A .png, .svg or .pdf file.")
def plot(lm: jlrlm.LanguageModel, kind: str, output: Path) -> None:
    """Draw a picture of an slr MODEL."""
    check_output(output, model_path())
    jlrlm.plot(lm, kind, output)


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
    if (output or test) and Path(STANDARD_STREAM) in text:
        raise click.UsageError("--output and --test read TEXT again, so it must be a file.")
    if test == Path(STANDARD_STREAM):
        raise click.UsageError("--test is read twice, so it must be a file.")
    for path in filter(None, (output, picture)):
        check_output(path, *text, *options["lists"], model, test, dictionary)
    if picture:
        check_plot(picture)
    reading = {name: options[name] for name in ("format", "text_column", "encoding")}
    methods = methods or (() if options["lists"] else METHODS[:2])
    found = jlrlm.multiwords(
        text, methods=methods, model=jlrlm.load(model) if model else None, **options
    )
    # Read the other files first, so that a refusal leaves no half of a result.
    shares = found.precision(dictionary, reading["encoding"]) if dictionary else []
    compared = (jlrlm.Multiwords(()), found)
    perplexities = [own.perplexity(text, test, **reading) for own in compared] if test else []
    if output:
        with writing_text(output) as stream:
            stream.writelines(
                f"{' '.join(tokens)}\n".encode() for tokens in found.resegment(text, **reading)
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
