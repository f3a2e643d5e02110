"""`jlrlm demo`."""

import shlex
from pathlib import Path

import click

import jlrlm
from jlrlm.cli.display import comparison_table, progress_bar, table
from jlrlm.cli.options import FILE, check_output
from jlrlm.models.comparison import Comparison

OPENINGS = ("the return", "an exception is", "if the object", "a class")


@click.command(short_help="Train on Python's language reference, and compare with Kneser-Ney.")
@click.option("-o", "--output", type=FILE, help="Keep the model in this file.")
def demo(output: Path | None) -> None:
    """Train on the language reference that Python ships, and compare with Kneser-Ney."""
    if output:
        check_output(output)
    text = jlrlm.demo_text()
    click.echo("Training a sparse plus low rank trigram on Python's language reference", err=True)
    lm = jlrlm.train(text.train, dev=text.dev, progress=progress_bar)
    click.echo("Training Kneser-Ney on the same text", err=True)
    baseline = jlrlm.train(text.train, model="kn")
    scores = Comparison(lm.evaluate(text.test), baseline.evaluate(text.test), False, False)
    click.echo(f"\n{comparison_table(lm.family, scores, 'of test text')}\n\nLikeliest next words:")
    rows = [
        ["", f"{opening} ...", ", ".join(word for word, _ in lm.predict(opening, 5))]
        for opening in OPENINGS
    ]
    click.echo(table(rows, "<><"))

    name = shlex.quote(str(output or "lm.jlm"))
    if output:
        lm.save(output)
    steps = [
        *([] if output else [["", f"jlrlm demo -o {name}", "# keep this model"]]),
        ["", f'jlrlm predict {name} "the return"', "# ask it for next words"],
        ["", f"jlrlm sample {name}", "# let it write"],
        ["", "jlrlm train yours.txt -o yours.jlm", "# train on your text, a sentence a line"],
    ]
    click.echo(f"\nWhat to type next:\n{table(steps, '<<<')}")
