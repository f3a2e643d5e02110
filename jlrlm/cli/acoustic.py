"""`jlrlm acoustic` and its commands."""

import functools
from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm import acoustic
from jlrlm.acoustic import alignments, grammar
from jlrlm.acoustic.model import OUTPUTS
from jlrlm.acoustic.settings import KINDS, AcousticSettings
from jlrlm.cli.display import plain, progress_bar, report_saved, table, to_json, tsv_line
from jlrlm.cli.options import FILE, json_option, option, set_option, together
from jlrlm.errors import InputError
from jlrlm.models.settings import AUTO
from jlrlm.text import audio
from jlrlm.text.files import STANDARD_STREAM, writing_text

model_argument = click.argument("model", type=FILE)
speech_argument = click.argument("speech", nargs=-1, required=True, type=FILE)
fold_option = click.option(
    "--fold", metavar="timit|FILE", help="Rename phones: TIMIT's 61 to 39, or by a table."
)
alignment_options = together(
    click.option("--alignments", type=FILE, help="Their folder, or one CTM for all."),
    click.option("--encoding", metavar="NAME", help="Of text files.  [default: utf-8]"),
)
_weight = functools.partial(option, needs=["--lm"], show_default=True)
decoder_options = together(
    _weight("--lm-weight", default=grammar.WEIGHT, help="Of the phone model."),
    _weight("--phone-bonus", default=grammar.BONUS, help="Higher gives more phones."),
    _weight(
        "--prior-weight",
        default=grammar.PRIOR_WEIGHT,
        help="Higher favours rare phones; from 0 to 1.",
    ),
)


def _settings_help() -> str:
    defaults = AcousticSettings().values()
    rows = [
        [name, str(AUTO if defaults[name] is None else defaults[name]), setting.help]
        for name, setting in AcousticSettings.declared().items()
    ]
    return f"\b\nSettings:\n{table(rows, '<<<')}"


@click.command(short_help="Train on audio with phone alignments.", epilog=_settings_help())
@speech_argument
@click.option("-o", "--output", required=True, type=FILE, help="The model file to write.")
@click.option("--model", default="low-rank", show_default=True, metavar="|".join(KINDS))
@click.option("--factored", is_flag=True, help="Tell phones apart by their neighbours' classes.")
@click.option("--classes", type=FILE, help="A table of those classes, in place of learned ones.")
@fold_option
@click.option("--dev", multiple=True, type=FILE, help="Held-out speech, best by other speakers.")
@click.option("--tune", is_flag=True, help="Search the strength of the penalty on --dev.")
@click.option("--budget", metavar="N|TIME", help="For tuning: trials, or 90s, 10m.  [default: 16]")
@set_option("They are listed below.")
@alignment_options
def train(speech: tuple[Path, ...], output: Path, dev: tuple[Path, ...], **options: Any) -> None:
    """Train on SPEECH: audio files or folders, each with a .phn, .TextGrid, .lab or .ctm."""
    if str(output) == STANDARD_STREAM:
        raise InputError("A model is not written to standard output. Give a name ending in .jlm.")
    _check_name(output)
    model = acoustic.train(speech, dev=dev or None, progress=progress_bar, **options)
    model.save(output)
    report_saved(output)
    click.echo(_description(model))


@click.command("eval", short_help="Frame accuracy, and the phone error rate.")
@model_argument
@speech_argument
@click.option("--lm", type=FILE, help="A language model of phones, to decode with.")
@decoder_options
@alignment_options
@json_option
def evaluate(
    model: Path, speech: tuple[Path, ...], lm: Path | None, as_json: bool, **options: Any
) -> None:
    """Score MODEL against the alignments of SPEECH; with --lm, its decoded phones too."""
    scores = acoustic.load(model).evaluate(
        speech, jlrlm.load(lm) if lm else None, progress=progress_bar, **options
    )
    click.echo(to_json(scores._asdict()) if as_json else table(_score_rows(scores), "<<"))


@click.command(short_help="Write posteriors, likelihoods or features for other tools.")
@model_argument
@speech_argument
@click.option(
    "-o", "--output", required=True, type=FILE, help="A .npz, a Kaldi .ark, or - for one."
)
@click.option("--kind", type=click.Choice(OUTPUTS), default=OUTPUTS[0], show_default=True)
@click.option("--by-state", is_flag=True, help="A column for each state, and not each phone.")
@click.option("--dimensions", type=int, help="How many tandem or transformed features to keep.")
def posteriors(model: Path, speech: tuple[Path, ...], output: Path, **options: Any) -> None:
    """Write a matrix for each audio file in SPEECH, with a row every 10 ms.

    Posteriors and scaled likelihoods are natural logarithms, in the columns that 'info' lists.
    """
    matrices = acoustic.load(model).posteriors(speech, progress=progress_bar, **options)
    acoustic.write_matrices(output, matrices)


@click.command(short_help="Recognise phones.")
@model_argument
@speech_argument
@click.option("--lm", required=True, type=FILE, help="A language model of phones.")
@decoder_options
def decode(model: Path, speech: tuple[Path, ...], lm: Path, **options: Any) -> None:
    """Print the name and the likeliest phones of each audio file in SPEECH."""
    for name, phones in acoustic.load(model).decode(speech, jlrlm.load(lm), **options):
        click.echo(tsv_line([name, " ".join(phones)]))


@click.command(short_help="Write aligned phones, as text for a phone model.")
@speech_argument
@click.option("-o", "--output", default=STANDARD_STREAM, type=FILE, help="[default: print them]")
@fold_option
@alignment_options
def transcripts(speech: tuple[Path, ...], output: Path, **options: Any) -> None:
    """Write the phones of each utterance in SPEECH on a line, for 'jlrlm train'."""
    _check_name(output)
    text = "".join(f"{plain(' '.join(p))}\n" for p in acoustic.transcripts(speech, **options))
    with writing_text(output) as stream:
        stream.write(text.encode())


@click.command(short_help="Tie states into clusters.")
@model_argument
@click.argument("count", type=int)
@json_option
def clusters(model: Path, count: int, as_json: bool) -> None:
    """Group MODEL's states into COUNT clusters, and print each on a line."""
    groups = acoustic.load(model).clusters(count)
    click.echo(to_json(groups) if as_json else "\n".join(plain(" ".join(g)) for g in groups))


@click.command(short_help="Describe an acoustic model.")
@model_argument
@json_option
def info(model: Path, as_json: bool) -> None:
    """Describe MODEL: its phones, ranks and training. --json lists its states too."""
    loaded = acoustic.load(model)
    click.echo(to_json(loaded.info()) if as_json else _description(loaded))


def _check_name(output: Path) -> None:
    if output.suffix.lower() in audio.SUFFIXES + alignments.SUFFIXES:
        raise InputError(f"{output} is named like audio or an alignment. Name another output.")


def _description(model: acoustic.AcousticModel) -> str:
    facts = model.info()
    settings = [s for s in facts["settings"].items() if facts["classes"] or "class" not in s[0]]
    rows = [
        ["model", f"{model.kind}, {len(model.states):,} states, at {model.rate:,} Hz"],
        ["phones", " ".join(model.phones)],
        *([f"class {name}", " ".join(phones)] for name, phones in facts["classes"].items()),
        ["tensor", " x ".join(map(str, facts["shape"]))],
        ["n-rank", " x ".join(map(str, facts["n_rank"]))],
        ["trained on", f"{facts['utterances']:,} utterances, {facts['frames']:,} frames"],
        ["settings", " ".join(f"{name}={value:g}" for name, value in settings)],
    ]
    if facts["dev"]:
        rows += [
            [f"dev {name}", text] for name, text in _score_rows(acoustic.Scores(**facts["dev"]))
        ]
    return table(rows, "<<")


def _score_rows(scores: acoustic.Scores) -> list[list[str]]:
    rows = [
        ["frame accuracy", f"{scores.frame_accuracy:.2f}% of {scores.frames:,} frames"],
        ["frame perplexity", f"{scores.frame_perplexity:.3f}"],
    ]
    if scores.phone_error_rate is not None:
        rows.append(
            ["phone error rate", f"{scores.phone_error_rate:.2f}% of {scores.phones:,} phones"]
        )
    return rows


commands = click.Group(
    "acoustic",
    [train, evaluate, posteriors, decode, transcripts, clusters, info],
    help="Acoustic models: which phone each frame of speech belongs to.",
    short_help="Train and use acoustic models.",
)
