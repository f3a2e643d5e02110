"""Score and predict text: `eval`, `score`, `predict` and `sample`."""

import sys
from pathlib import Path
from typing import Any

import click
import numpy as np

import jlrlm
from jlrlm.cli.devices import device_options
from jlrlm.cli.display import number, plain, table, to_json, tsv_line
from jlrlm.cli.options import (
    FILE,
    cache_options,
    documents_option,
    is_typed,
    jobs_option,
    json_option,
    model_argument,
    notice_no_effect,
    option,
    reading_options,
)
from jlrlm.core.perplexity import OpenEvaluation
from jlrlm.text.files import STANDARD_STREAM, is_stream
from jlrlm.text.reading import LINES

bos_option = click.option(
    "--bos/--no-bos", default=True, help="Whether the text is the start of a sentence (default)."
)
open_option = click.option(
    "--open", is_flag=True, help="Score unknown words by their spelling, instead of as <unk>."
)


@click.command("eval", short_help="Measure a model's perplexity on text.")
@model_argument
@cache_options
@documents_option()
@click.argument("text", nargs=-1, required=True, type=FILE)
@click.option("--bootstrap", type=int, metavar="N", help="Add intervals, from N resampled texts.")
@option("--seed", needs=["--bootstrap"], default=0, show_default=True, help="For --bootstrap.")
@open_option
@click.option("--keystrokes", is_flag=True, help="Add the typing that three suggestions save.")
@json_option
@reading_options()
@device_options
def evaluate(
    lm: jlrlm.LanguageModel,
    text: tuple[Path, ...],
    bootstrap: int | None,
    seed: int,
    open: bool,
    keystrokes: bool,
    as_json: bool,
    **reading: Any,
) -> None:
    """Measure the perplexity of MODEL on TEXT, counting tokens as KenLM does."""
    if keystrokes and any(map(is_stream, text)):
        raise click.UsageError("--keystrokes reads TEXT twice, so give a file instead of a pipe.")
    keys = jlrlm.keystrokes(lm, text, **reading) if keystrokes else None
    reading["open"] = open
    drawn = None if bootstrap is None else lm.bootstrap(text, bootstrap, seed=seed, **reading)
    result = drawn.evaluation if drawn else lm.evaluate(text, **reading)
    rows = [
        ["perplexity", number(result.perplexity)],
        ["perplexity of known words", number(result.perplexity_known)],
        ["tokens", f"{result.tokens:,}"],
        ["unknown", f"{result.unknown:,}"],
        ["sentences", f"{result.sentences:,}"],
        ["log10 probability", number(result.log10_probability)],
    ]
    if isinstance(result, OpenEvaluation):
        rows.append(["bits per character", number(result.bits_per_character, 3)])
    if keys:
        rows.append(["keystrokes saved", f"{keys.saved:.1%}"])
    if as_json:
        added = {"bootstrap": drawn, "keystrokes": keys}
        fields = {name: part.to_dict() for name, part in added.items() if part}
        click.echo(to_json(result.to_dict() | fields))
        return
    click.echo(table(rows, "<>"))
    if lm.cache:
        click.echo("The cache read across sentences. To score each one alone, add --no-cache.")
    if drawn:
        intervals = [
            [f"{bootstrap:,} resampled texts", "mean", "deviation", "2.5%", "97.5%"],
            [rows[0][0], *map(number, drawn.perplexity)],
            [rows[1][0], *map(number, drawn.perplexity_known)],
        ]
        click.echo(f"\n{table(intervals, '<>>>>')}")


@click.command(short_help="Score each line of a text.")
@model_argument
@cache_options
@documents_option()
@click.argument("text", nargs=-1, type=FILE)
@click.option("--json", "as_json", is_flag=True, help="Print each record with its scores added.")
@click.option("--per-token", is_flag=True, help="Add each token's log10 probability.")
@bos_option
@click.option(
    "--eos/--no-eos", default=True, help="Whether the sentence's end is scored (default)."
)
@click.option(
    "--unknown-penalty",
    type=float,
    metavar="LOG10",
    help="Taken off each unknown word's score.  [default: 0, unless training learned <unk>]",
)
@open_option
@click.option("--each", metavar="FACTOR", help="Score under each of its values, a column for each.")
@click.option(
    "--classify", is_flag=True, help="With --each, print the likeliest value and its posterior."
)
@jobs_option
@reading_options()
@device_options
def score(
    lm: jlrlm.LanguageModel,
    text: tuple[Path, ...],
    as_json: bool,
    per_token: bool,
    each: str | None,
    classify: bool,
    **options: Any,
) -> None:
    """Print the log10 probability of each line of TEXT (by default stdin), then the line."""
    source = text or Path(STANDARD_STREAM)
    if classify and each is None:
        raise click.UsageError("--classify needs a factor, as in --each topic.")
    if each is not None:
        if (
            per_token
            or not (options.pop("bos") and options.pop("eos"))
            or options.pop("unknown_penalty") is not None
            or options.pop("open")
        ):
            raise click.UsageError(
                "--each scores whole sentences, and takes only --json and --classify."
            )
        if each in lm.values:
            notice_no_effect("--value", "on the factor of --each")
        notice_no_effect("--after" if classify else "--after --documents", "with --each")
        notice_no_effect("--jobs", "with --each")
        del options["jobs"]
        documents = options.pop("documents")
        if classify:
            documents = documents if is_typed("documents") else LINES
            _print_classes(
                jlrlm.classify(lm, source, each, documents=documents, **options), as_json
            )
        else:
            _print_scores(lm.score_each(source, each, **options), lm.factors[each], as_json)
        return
    layout = _json_line if as_json else _text_line
    for sentence in lm.score_tokens(source, **options):
        sys.stdout.write(layout(sentence, per_token) + "\n")
    sys.stdout.flush()


def _text_line(sentence: jlrlm.SentenceScore, per_token: bool) -> str:
    cells = [sentence.text]
    if per_token:
        scores = zip(sentence.tokens, sentence.log10_probabilities, strict=True)
        cells = [f"{token} {score:.6f}" for token, score in scores]
    return tsv_line([f"{sentence.log10_probability:.6f}", *cells])


def _json_line(sentence: jlrlm.SentenceScore, per_token: bool) -> str:
    added: dict[str, Any] = {
        "log10_probability": sentence.log10_probability,
        "tokens": len(sentence.tokens),
        "unknown": sentence.unknown,
        "perplexity": sentence.perplexity,
    }
    if per_token:
        scores = (sentence.log10_probabilities.tolist(), sentence.is_unknown.tolist())
        added["per_token"] = [
            {"token": token, "log10_probability": score, "unknown": unknown}
            for token, score, unknown in zip(sentence.tokens, *scores, strict=True)
        ]
    record = dict(sentence.record)
    for name, value in added.items():
        while name in record:  # The record's own fields are never overwritten.
            name = f"jlrlm_{name}"
        record[name] = value
    return to_json(record)


def _print_scores(scores: np.ndarray, values: list[str], as_json: bool) -> None:
    if not as_json:
        click.echo(tsv_line(values))
    for row in scores.tolist():
        cells = (f"{score:.6f}" for score in row)
        click.echo(to_json(dict(zip(values, row, strict=True))) if as_json else "\t".join(cells))


def _print_classes(classes: jlrlm.Classification, as_json: bool) -> None:
    if not as_json:
        click.echo("value\tposterior\ttruth\ttext")
    posteriors = classes.posteriors.max(axis=1).tolist()
    rows = zip(classes.likeliest, posteriors, classes.truths, classes.openings, strict=True)
    for value, posterior, truth, opening in rows:
        fields = {"value": value, "posterior": posterior, "truth": truth, "text": opening}
        cells = value, f"{posterior:.4f}", "|".join(truth), opening
        click.echo(to_json(fields) if as_json else tsv_line(cells))
    if classes.accuracy is not None:
        labelled = sum(map(bool, classes.truths))
        click.echo(f"Accuracy {classes.accuracy:.1%}, on {labelled:,} with a true value", err=True)


@click.command(short_help="List the likeliest next words.")
@model_argument
@cache_options
@click.argument("opening", nargs=-1)
@click.option("--top", default=10, show_default=True, help="How many to list.")
@click.option("--starts-with", default="", metavar="LETTERS", help="Complete a partly typed word.")
@click.option("--marks", is_flag=True, help="Also list </s> and <unk>.")
@bos_option
@json_option
def predict(
    lm: jlrlm.LanguageModel, opening: tuple[str, ...], as_json: bool, **options: Any
) -> None:
    """List the likeliest words after OPENING, each with its probability."""
    predictions = lm.predict(" ".join(opening), **options)
    if as_json:
        click.echo(to_json([prediction._asdict() for prediction in predictions]))
    else:
        for word, probability in predictions:
            click.echo(tsv_line([word, f"{probability:.4g}"]))


@click.command(short_help="Draw sentences from a model.")
@model_argument
@cache_options
@click.argument("opening", nargs=-1)
@click.option("-n", "--count", default=5, show_default=True, help="How many sentences.")
@click.option("--seed", type=int, help="The same seed gives the same sentences.")
@click.option("--temperature", default=1.0, show_default=True, help="Lower favours likely words.")
@click.option("--max-tokens", default=200, show_default=True, help="Cut a sentence off here.")
@click.option("--unknown", is_flag=True, help="Let <unk> be drawn.")
def sample(lm: jlrlm.LanguageModel, opening: tuple[str, ...], **options: Any) -> None:
    """Draw sentences from MODEL that begin with OPENING."""
    if options["temperature"] == 0:
        notice_no_effect("--seed", "at temperature 0")
    for sentence in lm.sample(opening=" ".join(opening), **options):
        click.echo(plain(sentence))
