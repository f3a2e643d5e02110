"""`jlrlm tagger train`, `tag` and `eval`."""

from pathlib import Path
from typing import Any

import click

from jlrlm import tagging
from jlrlm.cli.display import number, progress_bar, report_saved, table, to_json
from jlrlm.cli.options import FILE, json_option, set_option, skip_option, together
from jlrlm.errors import SettingError
from jlrlm.tagging.features import FEATURE_SETS
from jlrlm.tagging.layout import FORMATS
from jlrlm.tagging.settings import KINDS, TaggerSettings
from jlrlm.text.files import STANDARD_STREAM, writing_text

_layout_options = together(
    click.option("--format", type=click.Choice(FORMATS), help="If the content does not tell."),
    click.option("--token-column", metavar="NAME|N", help="A name, or a number from 1."),
    click.option("--tag-column", metavar="NAME|N", help="Such as xpos, or 3."),
    click.option("--encoding", metavar="NAME", help="Of the files.  [default: utf-8]"),
    skip_option,
)


def _models_and_settings() -> str:
    models = []
    for name, kind in KINDS.items():
        values = {key: getattr(kind.defaults, key) for key in ("nuclear", "l1", "ridge")}
        models.append([name, kind.summary, " ".join(f"{k}={v:g}" for k, v in values.items() if v)])
    settings = [
        [name, f"{default:g}" if (default := getattr(TaggerSettings, name)) else "", setting.help]
        for name, setting in TaggerSettings.declared().items()
    ]
    return f"\b\nModels:\n{table(models, '<<<')}\n\n\b\nSettings:\n{table(settings, '<<<')}"


@click.group(short_help="Train and run a tagger of words or letters.")
def tagger() -> None:
    """Label each token of a sentence, or each letter of a word, with a conditional random field."""


@tagger.command(short_help="Train a tagger on tagged text.", epilog=_models_and_settings())
@click.argument("tagged", nargs=-1, required=True, type=FILE)
@click.option("-o", "--output", required=True, type=FILE, help="The model file to write.")
@click.option("--model", default="l1", show_default=True, metavar="NAME", help="Listed below.")
@click.option(
    "--features", metavar="|".join(FEATURE_SETS), help="By default, those that suit the tokens."
)
@click.option("--dev", type=FILE, help="Tagged text to report the accuracy on.")
@click.option("--tune", is_flag=True, help="Search the penalties on the dev text.")
@click.option("--budget", metavar="N|TIME", help="For tuning: trials, or 90s, 10m.  [default: 16]")
@set_option("They are listed below.")
@_layout_options
def train(tagged: tuple[Path, ...], output: Path, **options: Any) -> None:
    """Train on TAGGED: CoNLL-U, a token and its tag on each line, or a table of sequences."""
    if str(output) == STANDARD_STREAM:
        raise SettingError("A tagger cannot go to standard output. Name a file, as in -o pos.jlm.")
    trained = tagging.train(tagged, progress=progress_bar, **options)
    trained.save(output)
    report_saved(output)
    click.echo(_description(trained.info()))


def _description(facts: dict[str, Any]) -> str:
    penalties = {name: facts["settings"].get(name) for name in ("nuclear", "l1", "ridge")}
    rows = [
        ["model", " ".join([facts["model"], *(f"{k}={v:g}" for k, v in penalties.items() if v)])],
        ["trained on", f"{facts['sentences']:,} sentences, {facts['tokens']:,} tokens"],
        ["read as", facts["read_as"]],
        ["feature set", facts["feature_set"]],
    ]
    for name in ("labels", "features", "nonzeros", "rank", "tensor", "n_rank", "iterations"):
        if (size := facts.get(name)) is not None:
            size_text = " x ".join(map(str, size)) if isinstance(size, list) else f"{size:,}"
            rows.append([name.replace("_", "-"), size_text])
    if "dev_accuracy" in facts:
        rows.append(["dev accuracy", f"{facts['dev_accuracy']:.2%}"])
    return table(rows, "<<")


@tagger.command(short_help="Tag a file.")
@click.argument("model", type=FILE)
@click.argument("text", type=FILE, default=STANDARD_STREAM)
@click.option("-o", "--output", type=FILE, default=STANDARD_STREAM, help="[default: stdout]")
@click.option("--json", "as_json", is_flag=True, help="JSON lines, with each tag's probability.")
@_layout_options
def tag(model: Path, text: Path, output: Path, as_json: bool, **layout: Any) -> None:
    """Write TEXT back with the tags of MODEL. It may be tagged, untagged, or plain sentences."""
    loaded = tagging.load(model)
    if not as_json:
        loaded.tag_file(text, output, **layout)
        return
    sentences = loaded.read(text, **layout)
    results = zip(sentences, loaded.tag(sentences), loaded.marginals(sentences), strict=True)
    with writing_text(output) as stream:
        for tokens, tags, marginals in results:
            chosen = marginals[range(len(tags)), list(map(loaded.labels.index, tags))]
            shares = [round(share, 4) for share in chosen.tolist()]
            line = to_json({"tokens": tokens, "tags": tags, "probabilities": shares})
            stream.write(f"{line}\n".encode())


@tagger.command("eval", short_help="Measure a tagger's accuracy.")
@click.argument("model", type=FILE)
@click.argument("tagged", nargs=-1, required=True, type=FILE)
@click.option("--by-label", is_flag=True, help="Add each label's precision, recall and F1.")
@json_option
@_layout_options
def evaluate(
    model: Path, tagged: tuple[Path, ...], by_label: bool, as_json: bool, **layout: Any
) -> None:
    """Compare the tags of MODEL with those in TAGGED."""
    result = tagging.load(model).evaluate(tagged, **layout)
    if as_json:
        labels = {label: score._asdict() for label, score in result.labels.items()}
        click.echo(to_json(result._asdict() | {"labels": labels}))
        return
    rows = [
        ["accuracy", f"{result.accuracy:.2%}", f"of {result.tokens:,} tokens"],
        ["wholly right", f"{result.sentence_accuracy:.2%}", f"of {result.sentences:,} sentences"],
    ]
    if result.unseen:
        rows.append(["unseen labels", f"{result.unseen:,}", "tokens, counted as wrong"])
    click.echo(table(rows, "<><"))
    if by_label:
        rows = [
            [label, f"{tokens:,}", *(number(100 * share) for share in shares)]
            for label, (tokens, *shares) in result.labels.items()
        ]
        click.echo(f"\n{table([['label', 'tokens', 'precision', 'recall', 'F1'], *rows], '<>>>>')}")
