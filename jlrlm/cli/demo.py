"""`jlrlm demo`."""

import shlex
from pathlib import Path

import click

import jlrlm
from jlrlm.api.demo import DemoSet, write_demo_files
from jlrlm.cli.display import comparison_table, progress_bar, table
from jlrlm.cli.options import FILE
from jlrlm.errors import InputError
from jlrlm.models.comparison import Comparison

OPENINGS = ("the return", "an exception is", "if the object", "a class")
SHOWN = 3


@click.command(short_help="See it work: train, decode synthetic posteriors, and count the errors.")
@click.option("-o", "--output", type=FILE, help="Keep the model in this file.")
@click.option("--files", type=FILE, metavar="FOLDER", help="Keep the text and the posteriors here.")
def demo(output: Path | None, files: Path | None) -> None:
    """Train on the language reference that Python ships, and decode synthetic posteriors of it."""
    if files and files.exists() and not (files.is_dir() and not any(files.iterdir())):
        raise InputError(f"{files} is in use, and nothing is overwritten. Name a new folder.")
    made = DemoSet.of(text := jlrlm.demo_text())
    if files:
        write_demo_files(files, made)
    click.echo("Training Kneser-Ney and slr trigrams on Python's language reference", err=True)
    kn = jlrlm.train(text.train, model="kn")
    slr = jlrlm.train(text.train, dev=text.dev, progress=progress_bar)
    if output:
        slr.save(output)

    click.echo(f"\n{_decoded(made, {'kn': kn, 'slr': slr})}")
    scores = Comparison(slr.evaluate(text.test), kn.evaluate(text.test), False, False)
    click.echo(f"\n{comparison_table(slr.family, scores, 'of test text')}\n\nLikeliest next words:")
    rows = [
        ["", f"{opening} ...", ", ".join(word for word, _ in slr.predict(opening, 5))]
        for opening in OPENINGS
    ]
    click.echo(f"{table(rows, '<><')}\n\nWhat to type next:\n{_next_steps(output, files)}")


def _decoded(made: DemoSet, models: dict[str, jlrlm.LanguageModel]) -> str:
    """Word error rates, and a few of the last model's transcripts."""
    said, rates = made.said["test"], dict[str, float]()
    for name, lm in models.items():
        decoder = jlrlm.Decoder(lm, made.labels).tuned(made.posteriors["test"])
        found = decoder.decode_batch(made.posteriors["test"], progress=progress_bar)
        errors = decoder.errors(found, said).words
        rates |= {"no language model": errors.before, name: errors.after}
    short = [own for own in found if len(own.text) < 70 and own.text != own.greedy][:SHOWN]
    examples = [row for own in short for row in (["", "greedy", own.greedy], ["", name, own.text])]
    lines = [
        f"Word errors on {len(said)} test sentences, from synthetic posteriors (random noise, not "
        f"a real recogniser):",
        table([["", name, f"{rate:.1f}%"] for name, rate in rates.items()], "<<>"),
        "For example:",
        table(examples, "<<<"),
    ]
    return "\n".join(lines)


def _next_steps(output: Path | None, files: Path | None) -> str:
    model, folder = shlex.quote(str(output or "lm.jlm")), files or Path("demo")
    test, vocab = (shlex.quote(str(folder / name)) for name in ("test.npz", "vocab.json"))
    keep = f"jlrlm demo -o {model} --files {shlex.quote(str(folder))}", "keep the model and files"
    steps = [
        *([] if output and files else [keep]),
        (f"jlrlm decode {model} {test} --alphabet {vocab}", "write transcripts"),
        (f'jlrlm predict {model} "the return"', "ask it for next words"),
        ("jlrlm train yours.txt -o yours.jlm", "train on your text, a sentence a line"),
    ]
    return table([["", command, f"# {purpose}"] for command, purpose in steps], "<<<")
