"""Explore a corpus: `keywords`, `report`, `multiwords`, `neighbors` and `vectors`."""

import csv
import io
from itertools import groupby
from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.analysis import rankings
from jlrlm.analysis.embeddings import SPACES
from jlrlm.analysis.multiwords import COMBINATIONS, METHODS, sentences_of
from jlrlm.analysis.plots import check_plot, plot_precision
from jlrlm.cli.display import plain, table, to_json, tsv_line
from jlrlm.cli.options import (
    FILE,
    is_typed,
    json_option,
    model_argument,
    notice_no_effect,
    option,
    reading_options,
    whole_model_argument,
)
from jlrlm.text.cells import guarded
from jlrlm.text.files import STANDARD_STREAM, writing_text

stop_option = click.option(
    "--stop-words", type=FILE, help="Words, one a line. No keyword is made of these alone."
)


@click.command(short_help="List the phrases that set each factor value apart.")
@whole_model_argument
@click.option("--top", default=20, show_default=True, help="The most for each value.")
@click.option("--factor", metavar="NAME", help="Only this factor's values.")
@click.option(
    "--method",
    default=rankings.DEFAULT_METHOD,
    show_default=True,
    type=click.Choice(list(rankings.METHODS)),
    help="The model's weights with counts, its sparse weights alone, or counts alone.",
)
@stop_option
@option(
    "--encoding", needs=["--stop-words"], metavar="NAME", help="Of the stop list.  [default: utf-8]"
)
@json_option
@option(
    "--csv",
    "as_csv",
    unless=["--json"],
    is_flag=True,
    help="Print CSV, safe to open in a spreadsheet.",
)
def keywords(lm: jlrlm.LanguageModel, as_json: bool, as_csv: bool, **options: Any) -> None:
    """List the phrases that set each value of MODEL's factors apart."""
    ranked = jlrlm.keywords(lm, **options)
    if as_json:
        click.echo(to_json([keyword._asdict() for keyword in ranked]))
    elif as_csv:
        content = io.StringIO()
        rows = (
            [*map(guarded, map(plain, keyword[:3])), f"{keyword.weight:.4f}"] for keyword in ranked
        )
        csv.writer(content, quoting=csv.QUOTE_ALL).writerows([jlrlm.Keyword._fields, *rows])
        click.echo(content.getvalue().encode("utf-8-sig"), nl=False)  # Excel needs the mark.
    else:
        for (factor, value), group in groupby(ranked, lambda keyword: keyword[:2]):
            lines = table(
                [["", f"{keyword.weight:.2f}", keyword.ngram] for keyword in group], "<><"
            )
            click.echo(f"{plain(factor)}={plain(value)}\n{lines}\n")


@click.command(short_help="Write an HTML page to explore a corpus with.")
@model_argument
@click.argument("text", nargs=-1, type=FILE)
@click.option("-o", "--output", required=True, type=FILE, help="The HTML file to write.")
@click.option("--top", default=20, show_default=True, help="Keywords for each value.")
@stop_option
@reading_options(needs=["TEXT", "--stop-words"])
def report(lm: jlrlm.LanguageModel, text: tuple[Path, ...], output: Path, **options: Any) -> None:
    """Plot each of MODEL's values against the rest, with sentences from the table TEXT."""
    lm = lm if is_typed("values") else lm.without_values()  # An adapted model is set to one.
    jlrlm.report(lm, output, text or None, **options)
    click.echo(f"Wrote {output}", err=True)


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
@reading_options()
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
    if len(methods) + len(options["lists"]) == 1:
        notice_no_effect("--combine", "with one ranking")
    if "sparse" not in methods:
        notice_no_effect("--model", "without --method sparse")
    # Each text is read once, since it may be a pipe.
    sentences = sentences_of(text, **reading)
    held_out = test and sentences_of(test, **reading)
    units = jlrlm.multiwords(
        sentences, methods=methods, model=jlrlm.load(model) if model else None, **options
    )
    # Read the other files first, so that a refusal leaves no half of a result.
    shares = units.precision(dictionary, reading["encoding"]) if dictionary else []
    compared = (jlrlm.Multiwords(()), units)
    perplexities = [each.perplexity(sentences, held_out) for each in compared] if held_out else []
    if output:
        with writing_text(output) as stream:
            stream.writelines(
                f"{' '.join(tokens)}\n".encode() for tokens in units.resegment(sentences)
            )
    if str(output) == STANDARD_STREAM:
        notice_no_effect("--json", "with -o -")
    else:
        rows = [
            {"ngram": " ".join(pair), "weight": score}
            for ranking in units.rounds
            for pair, score in ranking.items()
        ]
        lines = (tsv_line([str(row["ngram"]), f"{row['weight']:.4g}"]) + "\n" for row in rows)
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


space_option = click.option(
    "--space",
    default="history",
    show_default=True,
    type=click.Choice(SPACES),
    help="Compare words by what follows them, or by what precedes them.",
)


@click.command(short_help="List the words nearest to a word, or solve an analogy.")
@whole_model_argument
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
    nearest = jlrlm.neighbors(lm, words, **options)
    lines = (tsv_line([word, f"{similarity:.3f}"]) + "\n" for word, similarity in nearest)
    rows = [neighbor._asdict() for neighbor in nearest]
    click.echo(to_json(rows) if as_json else "".join(lines), nl=as_json)


@click.command(short_help="Write word vectors in word2vec's text format.")
@whole_model_argument
@click.option("-o", "--output", required=True, type=FILE, help="The file to write.")
@space_option
def vectors(lm: jlrlm.LanguageModel, output: Path, space: str) -> None:
    """Write a vector for each word of MODEL, in word2vec's text format."""
    jlrlm.vectors(lm, output, space=space)
