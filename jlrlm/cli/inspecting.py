"""Look inside a model: `info`, `plot`, `sweep`, `components` and `clusters`."""

from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.analysis.embeddings import PLOTS
from jlrlm.analysis.sweep import RANKS
from jlrlm.cli.devices import DEVICE_OPTIONS
from jlrlm.cli.display import (
    comparison_table,
    number,
    progress_bar,
    setting_text,
    table,
    to_json,
)
from jlrlm.cli.options import (
    FILE,
    json_option,
    option,
    whole_model_argument,
)
from jlrlm.cli.training import train
from jlrlm.errors import check_whole


@click.command(short_help="Describe a model file.")
@whole_model_argument
@json_option
def info(lm: jlrlm.LanguageModel, as_json: bool) -> None:
    """Describe MODEL: its family, how it reads text, its sizes and its training."""
    facts = lm.info()
    if as_json:
        click.echo(to_json(facts))
        return
    facts |= facts.pop("tokenizer")
    del facts["training"]
    if lm.summary:
        facts["trained on"] = f"{lm.summary.sentences:,} sentences, {lm.summary.words:,} tokens"
        settings = {"seed": lm.summary.seed, **lm.summary.settings}
        facts["settings"] = " ".join(
            f"{name}={setting_text(value)}" for name, value in settings.items()
        )
    click.echo(
        table([[name.replace("_", " "), _fact(value)] for name, value in facts.items()], "<<")
    )
    if lm.summary and lm.summary.comparison:
        click.echo(f"\n{comparison_table(lm.family, lm.summary.comparison, factors=lm.factors)}")


def _fact(value: object) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case dict():
            return ", ".join(f"{name} ({_fact(size)})" for name, size in value.items()) or "none"
        case float():
            return f"{value:.4g}"
        case list():
            return " + ".join(map(_fact, value))
    return str(value)


@click.command(short_help="Draw singular values, the two parts' weights, or convergence.")
@whole_model_argument
@click.argument("kind", type=click.Choice(PLOTS))
@click.option("-o", "--output", required=True, type=FILE, help="A .png, .svg or .pdf file.")
def plot(lm: jlrlm.LanguageModel, kind: str, output: Path) -> None:
    """Draw a picture of an slr MODEL."""
    jlrlm.plot(lm, kind, output)


NOT_FROM_TRAIN = ("output", "model", "order", "dev", "tune", "budget", *DEVICE_OPTIONS)


@click.command(short_help="Measure perplexity at several ranks.")
@click.option("--dev", required=True, type=FILE, help="Held-out text, to score each model on.")
@click.option("--ranks", default=",".join(map(str, RANKS)), show_default=True, metavar="N,...")
@click.option("--plot", type=FILE, help="Draw the result in this .png, .svg or .pdf file.")
@click.option("--model", default="lrlm", show_default=True, metavar="lrlm|plre|slr")
@click.option("--order", default=2, show_default=True, help="Longest n-grams, from 1 to 20.")
@json_option
def sweep(text: tuple[Path, ...], as_json: bool, **options: Any) -> None:
    """Train a model on TEXT at each rank, and list its perplexity on held-out text."""
    trials = jlrlm.sweep_ranks(text, progress=progress_bar, **options)
    rows = [[str(rank), number(ours), number(theirs)] for rank, ours, theirs in trials]
    records = [trial._asdict() for trial in trials]
    click.echo(
        to_json(records) if as_json else table([["rank", options["model"], "kn"], *rows], ">>>")
    )


sweep.params += [param for param in train.params if param.name not in NOT_FROM_TRAIN]


@click.command(short_help="Show what an lrlm model's components stand for.")
@whole_model_argument
@click.option("-n", "--count", type=int, help="Show only this many of the heaviest.")
@click.option("--top", default=5, show_default=True, help="N-grams for each component.")
@json_option
def components(lm: jlrlm.LanguageModel, count: int | None, top: int, as_json: bool) -> None:
    """List the components of MODEL, heaviest first, each with its likeliest n-grams."""
    heaviest = lm.components(count, top=top)
    rows = [[f"{weight:.4f}", " | ".join(map(" ".join, ngrams))] for weight, ngrams, _ in heaviest]
    records = [component._asdict() for component in heaviest]
    click.echo(to_json(records) if as_json else table([["weight", "n-grams"], *rows], "><"))


@click.command(short_help="Print a taxonomy model's tree of words, or write its clusters.")
@whole_model_argument
@click.option("--depth", default=1, show_default=True, help="Levels of the tree to open.")
@option(
    "--top",
    unless=["--json", "--output"],
    default=8,
    show_default=True,
    help="Words to print for each cluster.",
)
@click.option("-o", "--output", type=FILE, help="Write each word and its cluster here instead.")
@json_option
def clusters(
    lm: jlrlm.LanguageModel, depth: int, top: int, output: Path | None, as_json: bool
) -> None:
    """Print the tree of a taxonomy MODEL: its clusters, their sizes and their commonest words."""
    check_whole("The number of words", top, 1)
    tree = jlrlm.clusters(lm, output, depth=depth)
    if as_json:
        click.echo(to_json([cluster._asdict() for cluster in tree]))
    elif not output:
        rows = [
            [
                "  " * (cluster.depth - 1) + cluster.name,
                f"{cluster.share:.2%}",
                f"{len(cluster.words):,}",
                " ".join(cluster.words[:top]),
            ]
            for cluster in tree
        ]
        click.echo(table([["cluster", "tokens", "words", "commonest"], *rows], "<>><"))
