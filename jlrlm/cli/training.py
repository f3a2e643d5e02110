"""Train a model: `demo`, `train`, `adapt`, `mix`, `models` and `benchmark`."""

import shlex
from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.api import benchmark as measuring
from jlrlm.api.families import FAMILIES, family_named
from jlrlm.cli.devices import device_options
from jlrlm.cli.display import (
    comparison_table,
    perplexity_table,
    progress_bar,
    report_saved,
    setting_text,
    table,
    to_json,
)
from jlrlm.cli.options import (
    FILE,
    Loader,
    documents_option,
    is_typed,
    json_option,
    label_options,
    loading_options,
    model_argument,
    notice_no_effect,
    option,
    reading_options,
    settings_option,
)
from jlrlm.decoding.demo import DemoSet, write_demo_files
from jlrlm.errors import InputError
from jlrlm.models.comparison import Comparison
from jlrlm.models.settings import AUTO
from jlrlm.runtime.hosts import is_first_process
from jlrlm.text.files import STANDARD_STREAM, plain_suffix
from jlrlm.text.tokenizer import TURKISH

OPENINGS = ("the return", "an exception is", "if the object", "a class")
EXAMPLES = 3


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
    said = made.said["test"]
    rates: dict[str, float] = {}
    for name, lm in models.items():
        decoder = jlrlm.Decoder(lm, made.labels).tuned(made.posteriors["test"])
        transcripts = decoder.decode_batch(made.posteriors["test"], progress=progress_bar)
        errors = decoder.errors(transcripts, said).words
        rates |= {"no language model": errors.before, name: errors.after}
    short = [t for t in transcripts if len(t.text) < 70 and t.text != t.greedy][:EXAMPLES]
    examples = [row for t in short for row in (["", "greedy", t.greedy], ["", name, t.text])]
    lines = [
        f"Word errors on {len(said)} test sentences, from synthetic posteriors (random noise, not "
        f"a real recogniser):",
        table([["", name, f"{rate:.1f}%"] for name, rate in rates.items()], "<<>"),
        "For example:",
        table(examples, "<<<"),
    ]
    return "\n".join(lines)


def _next_steps(output: Path | None, files: Path | None) -> str:
    model = shlex.quote(str(output or "lm.jlm"))
    folder = files or Path("demo")
    test, vocab = (shlex.quote(str(folder / name)) for name in ("test.npz", "vocab.json"))
    keep = f"jlrlm demo -o {model} --files {shlex.quote(str(folder))}", "keep the model and files"
    steps = [
        *([] if output and files else [keep]),
        (f"jlrlm decode {model} {test} --alphabet {vocab}", "write transcripts"),
        (f'jlrlm predict {model} "the return"', "ask it for next words"),
        ("jlrlm train yours.txt -o yours.jlm", "train on your text, a sentence a line"),
    ]
    return table([["", command, f"# {purpose}"] for command, purpose in steps], "<<<")


def _weights(_: click.Context, __: click.Parameter, texts: list[str]) -> dict[str, str]:
    if not all(":" in weight for weight in texts):
        raise click.BadParameter("Write FACTOR=VALUE:N, as in genre=humor:3.")
    return dict(weight.rsplit(":", 1) for weight in texts)


def _lowercase(_: click.Context, __: click.Parameter, is_wanted: bool) -> bool | str:
    """--lowercase-turkish is eager, so it has been parsed by now."""
    return TURKISH if is_typed("lowercase_turkish") else is_wanted


@click.command(short_help="Train a model on text.")
@click.argument("text", nargs=-1, required=True, type=FILE)
@click.option(
    "-o",
    "--output",
    required=True,
    type=FILE,
    help="The model file to write; a name in .arpa writes that instead.",
)
@click.option("--model", default="slr", show_default=True, metavar="NAME", help="See: jlrlm models")
@click.option("--order", default=3, show_default=True, help="Longest n-grams, from 1 to 20.")
@click.option("--dev", type=FILE, help="Held-out text. Without it, some of TEXT is set aside.")
@click.option("--tune", is_flag=True, help="Search the settings on held-out text.")
@click.option("--budget", metavar="N|TIME", help="For tuning: trials, or 90s, 10m.  [default: 16]")
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same model.")
@settings_option
@click.option("--cache", is_flag=True, help="Remember the document. The lines must be in order.")
@documents_option(needs=["--cache"])
@click.option("--factors", default="", metavar="COLUMN,...", help="Columns that label each row.")
@click.option(
    "--weight-column", metavar="NAME", help="A column that says how much each row counts."
)
@click.option(
    "--weight",
    "weights",
    multiple=True,
    callback=_weights,
    metavar="FACTOR=VALUE:N",
    help="How much the rows of one value count.",
)
@click.option(
    "--features", multiple=True, metavar="affixes|morfessor|FILE", help="Features of words."
)
@click.option("--vectors", type=FILE, help="Word vectors, as text, to take features from.")
@click.option(
    "--tokens",
    default="words",
    show_default=True,
    metavar="words|chars|PIECES",
    help="PIECES is a SentencePiece model file, or a number of pieces to learn.",
)
@click.option(
    "--lowercase",
    is_flag=True,
    callback=_lowercase,
    help="Lower-case the text, now and when scoring.",
)
@click.option(
    "--lowercase-turkish",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    help="The same, keeping the dotted and the dotless i apart in any text.",
)
@click.option(
    "--nfc/--no-nfc",
    default=True,
    help="Compose accents and drop invisible characters, now and when scoring (default).",
)
@click.option("--numbers", metavar="LANGUAGE", help="Write digits as words, as in --numbers en.")
@click.option(
    "--alphabet",
    type=FILE,
    metavar="FILE|NAME",
    help="A recogniser's labels or its name. Text is rewritten as it would spell it.",
)
@label_options
@click.option("--vocab", type=FILE, help="A word list, one a line; other words become <unk>.")
@click.option("--vocab-size", type=int, help="Keep only this many of the commonest words.")
@click.option("--min-count", type=int, help="Keep only the words seen this often.")
@click.option(
    "--checkpoints",
    type=FILE,
    metavar="FOLDER",
    help="Keep progress here. After a kill, the same command goes on from it.",
)
@option(
    "--checkpoint-seconds",
    needs=["--checkpoints"],
    default=120.0,
    show_default=True,
    help="Between checkpoints.",
)
@reading_options()
@device_options
def train(text: tuple[Path, ...], output: Path, **options: Any) -> None:
    """Train a model on TEXT: a sentence a line, or a table; plain, compressed, or - for stdin."""
    lm = jlrlm.train(text, progress=progress_bar, **options)
    _save(lm, output)
    if lm.summary and (comparison := lm.summary.comparison):
        verdict = comparison_table(lm.family, comparison, factors=lm.factors)
        click.echo(verdict, err=str(output) == STANDARD_STREAM)
    if lm.summary and (gain := lm.summary.cache):
        click.echo(
            f"Reading across sentences, the cache lowers perplexity by "
            f"{1 - gain.after / gain.before:.1%} ({gain.before:.2f} to {gain.after:.2f}, on "
            f"a sample of {gain.tokens:,} tokens).",
            err=str(output) == STANDARD_STREAM,
        )


@click.command(short_help="Teach a model a new topic, speaker or domain from a little text.")
@model_argument
@click.argument("text", nargs=-1, required=True, type=FILE)
@click.option("-o", "--output", required=True, type=FILE, help="The model file to write.")
@click.option("--as", "label", required=True, metavar="FACTOR=VALUE", help="What to call the text.")
@click.option("--dev", type=FILE, help="Held-out text of the new value.")
@click.option("--add-words", is_flag=True, help="Add the words that the vocabulary lacks.")
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same model.")
@settings_option
@reading_options()
def adapt(
    lm: jlrlm.LanguageModel, text: tuple[Path, ...], output: Path, label: str, **options: Any
) -> None:
    """Learn a new factor value from TEXT, leaving the rest of MODEL as it is."""
    factor, _, value = label.partition("=")
    if factor.strip() in lm.values:
        notice_no_effect("--value", "on the factor of --as")
    result = jlrlm.adapt(lm, text, factor.strip(), value, progress=progress_bar, **options)
    _save(result.model, output)
    if result.before and result.after:
        scores = perplexity_table({"general": result.before, "adapted": result.after})
        click.echo(f"Perplexity on {result.after.tokens:,} held-out tokens:\n{scores}")
    click.echo(f"The saved model is set to {label}.", err=True)


def _numbers(_: click.Context, __: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter("Write numbers with commas between them, as in 0.7,0.3.") from None


@click.command(short_help="Interpolate several models.")
@click.argument("models", nargs=-1, required=True, type=FILE)
@click.option("-o", "--output", required=True, type=FILE, help="The model file to write.")
@click.option("--dev", type=FILE, help="Text to fit the weights on.")
@click.option("--weights", callback=_numbers, metavar="A,B,...", help="Use these instead.")
@reading_options(needs=["--dev"])
@loading_options
def mix(models: tuple[Path, ...], output: Path, load: Loader, **options: Any) -> None:
    """Interpolate MODELS, which may be ARPA files, over the union of their vocabularies."""
    lm = jlrlm.mix(load(*models), **options)
    _save(lm, output)
    weights = zip(lm.info()["weights"], models, strict=True)
    click.echo(
        table([[f"{weight:.4f}", str(path)] for weight, path in weights], "><"),
        err=str(output) == STANDARD_STREAM,
    )


@click.command(short_help="List the model families, or one family's settings.")
@click.argument("name", required=False)
def models(name: str | None) -> None:
    """List the model families; with NAME, that family's settings and their defaults."""
    if name is None:
        click.echo(table([[name, family.summary] for name, family in FAMILIES.items()], "<<"))
        return
    family = family_named(name)
    defaults = family.settings()
    rows = [
        [
            key,
            setting_text(getattr(defaults, key)),
            "*" if setting.steps else "",
            setting.help + (f": {', '.join(setting.choices)}" if setting.choices else ""),
        ]
        for key, setting in defaults.declared().items()
    ]
    click.echo(f"{name}: {family.summary}.\n")
    if rows:
        click.echo(table(rows, "<<<<"))
        click.echo(
            f"\nUse --set NAME=VALUE. '{AUTO}' follows the text; --tune searches those with *."
        )
    else:
        click.echo("It has no settings.")


@click.command(short_help="Measure how fast this CPU, GPU or TPU trains and scores.")
@click.option(
    "--tokens",
    default=300_000,
    show_default=True,
    type=click.IntRange(10_000, 30_000_000),
    help="Of synthetic text. Give an accelerator a few million.",
)
@settings_option
@json_option
@device_options
def benchmark(tokens: int, settings: dict[str, object], as_json: bool) -> None:
    """Train and score an slr trigram on synthetic text, beside a plain matrix product."""
    rates = measuring.benchmark(tokens, settings, progress_bar)
    if as_json:
        click.echo(to_json(rates))
        return
    peak = rates["matmul_gflops"]
    rows = [["", "tokens a second", "GFLOP/s", "of matmul"], ["matmul", "", f"{peak:,.0f}", ""]]
    for job in ("training", "scoring"):
        speed, flops = rates[f"{job}_tokens_a_second"], rates[f"{job}_gflops"]
        rows.append([job, f"{speed:,.0f}", f"{flops:,.0f}", f"{flops / peak:.0%}"])
    click.echo(
        f"{rates['devices']} x {rates['device']}, JAX {rates['jax']}, float32, batches of "
        f"{rates['batch_size']:,}\n{table(rows, '<>>>')}\n"
        f"The host was busy for {rates['host_share']:.0%} of the training time."
    )


def _save(lm: jlrlm.LanguageModel, output: Path) -> None:
    """Write a model file or, if the name asks for one, an ARPA file."""
    if not is_first_process():
        return
    if plain_suffix(output) == ".arpa" or str(output) == STANDARD_STREAM:
        lm.export(output, progress=progress_bar)
    else:
        lm.save(output)
    report_saved(output)
