"""What `jlrlm score --each` prints."""

from typing import Any

import click

import jlrlm
from jlrlm.cli.display import plain, to_json
from jlrlm.formats.records import Text


def print_scores(
    lm: jlrlm.LanguageModel, text: Text, factor: str, as_json: bool, **reading: Any
) -> None:
    scores, values = lm.score_each(text, factor, **reading), lm.factors[factor]
    if not as_json:
        click.echo("\t".join(map(plain, values)))
    for row in scores.tolist():
        cells = (f"{score:.6f}" for score in row)
        click.echo(to_json(dict(zip(values, row, strict=True))) if as_json else "\t".join(cells))


def print_classes(
    lm: jlrlm.LanguageModel, text: Text, factor: str, as_json: bool, **reading: Any
) -> None:
    found = jlrlm.classify(lm, text, factor, **reading)
    if not as_json:
        click.echo("value\tposterior\ttruth\ttext")
    columns = found.likeliest, found.posteriors.max(axis=1).tolist(), found.truths, found.openings
    for value, posterior, truth, opening in zip(*columns, strict=True):
        fields = {"value": value, "posterior": posterior, "truth": truth, "text": opening}
        cells = value, f"{posterior:.4f}", "|".join(truth), opening
        click.echo(to_json(fields) if as_json else "\t".join(map(plain, cells)))
    if found.accuracy is not None:
        labelled = sum(map(bool, found.truths))
        click.echo(f"Accuracy {found.accuracy:.1%}, on {labelled:,} with a true value", err=True)
