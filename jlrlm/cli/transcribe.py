"""The command that goes from recordings to text: `transcribe`."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.cli.decoding import (
    decoder_arguments,
    decoder_options,
    flags_of,
    saved_decoder,
    summary,
    typed_options,
    write_rows,
)
from jlrlm.cli.display import progress_bar, to_json
from jlrlm.cli.options import FILE, cache_options, model_argument, model_path, notice_no_effect
from jlrlm.decoding.decoder import check_tuning, read_saved
from jlrlm.decoding.speech import subtitles
from jlrlm.decoding.speech.audio_files import SUFFIXES, named_files
from jlrlm.errors import InputError
from jlrlm.text.files import STANDARD_STREAM, plain_suffix, writing_text

FORMATS = ("tsv", "json", "srt", "vtt", "ctm")
PASSED_ON = (  # To `jlrlm.transcribe`, as they are.
    *("references", "recogniser", "language", "dev_references"),
    *("posteriors", "save", "length_weight", "encoding"),
)
SUBTITLES = {"srt": subtitles.srt, "vtt": subtitles.webvtt}


@click.command(short_help="Turn recordings into text, with a recogniser of transformers.")
@model_argument
@cache_options
@click.argument("recordings", nargs=-1, required=True, type=FILE)
@click.option(
    "--recogniser",
    "--recognizer",
    required=True,
    metavar="NAME|FOLDER",
    help="A CTC model of transformers, or Whisper.",
)
@click.option("--language", metavar="CODE", help="For MMS, as in tur; for Whisper, as in tr.")
@click.option("-o", "--output", type=FILE, help="Write the transcripts here.")
@click.option(
    "--format", type=click.Choice(FORMATS), help="Of the output.  [default: its suffix, or tsv]"
)
@click.option("--json", "as_json", is_flag=True, help="The same as --format json.")
@click.option("--timings", is_flag=True, help="In a table, a row for each word, with its seconds.")
@click.option("--references", type=FILE, help="What was said; then error rates are printed.")
@click.option("--dev", type=FILE, multiple=True, help="Recordings to fit the weights on.")
@click.option("--dev-references", type=FILE, help="What was said in those.")
@click.option(
    "--posteriors", type=FILE, metavar="FOLDER", help="Keep the network's outputs, and reuse them."
)
@click.option(
    "--length-weight", type=float, help="For Whisper: 1 ranks by the mean score, and 0 by the sum."
)
@decoder_options
@click.option("--gap", metavar="LABEL", help="The label between words, if it is unusual.")
@click.option("--encoding", metavar="NAME", help="Of references and lists.  [default: utf-8]")
def transcribe(
    lm: jlrlm.LanguageModel,
    recordings: tuple[Path, ...],
    output: Path | None,
    format: str | None,
    as_json: bool,
    timings: bool,
    dev: tuple[Path, ...],
    **options: Any,
) -> None:
    """Transcribe RECORDINGS, which are audio files or folders of them, with the help of MODEL.

    A CTC recogniser's output is decoded, and Whisper's n-best lists are rescored. Without --dev or
    --weight, the weights are set from RECORDINGS themselves, and printed. If MODEL is a saved
    decoder, its own weights and lists are used.

    A file that cannot be read is named and left out, and the exit status is then 1.
    """
    for path in filter(None, (output, options["save"])):
        if plain_suffix(path) in SUFFIXES:  # As in -o *.wav, where the first would be lost.
            raise InputError(
                f"{path} is a recording's name, and is not written to. Name another output."
            )
    kind = _format(output, format, as_json, timings, len(named_files(recordings)))
    check_tuning(typed_options(options), dev or None, options["dev_references"])
    arguments = {name: options[name] for name in PASSED_ON}
    model: jlrlm.LanguageModel | jlrlm.Decoder = lm
    if read_saved(model_path()):
        model = saved_decoder(lm, options)
    else:
        arguments |= decoder_arguments(options)
    result = jlrlm.transcribe(
        model, recordings, dev=dev or None, progress=progress_bar, **arguments
    )

    # As in `decode`, references ask for the error rates in place of the plain table.
    only_errors = bool(result.errors) and not (output or format or as_json or timings)
    if kind != "tsv":
        with writing_text(output or STANDARD_STREAM) as stream:
            stream.writelines(line.encode() for line in _lines(result, kind))
    elif not only_errors:
        write_rows(_rows(result, timings), output)
    is_stdout_free = only_errors or str(output or STANDARD_STREAM) != STANDARD_STREAM
    click.echo(_summary(result), err=not (result.errors and is_stdout_free))
    if result.failures:
        raise InputError(
            f"{len(result.failures):,} of the files could not be read, as noted above. The "
            f"others were transcribed."
        )


def _format(
    output: Path | None, named: str | None, as_json: bool, timings: bool, recordings: int
) -> str:
    if as_json and named not in (None, "json"):
        raise click.UsageError(f"Give either --json or --format {named}.")
    suffix = plain_suffix(output or "")[1:]
    kind = named or ("json" if as_json else suffix if suffix in FORMATS else "tsv")
    if kind in SUBTITLES and recordings > 1:
        raise click.UsageError(
            f"Subtitles are for one recording, and there are {recordings:,}. Run the command for "
            f"each, or write a CTM file or JSON."
        )
    if timings and kind != "tsv":
        notice_no_effect("--timings", f"in {kind.upper()}, which always has times")
    return kind


def _rows(result: jlrlm.Transcription, timings: bool) -> Iterator[tuple[str, ...]]:
    if not timings:
        yield "utterance", "text"
        yield from ((own.name, own.text) for own in result)
        return
    yield "utterance", "start", "end", "confidence", "word"
    for own in result:
        for word, start, end, confidence in own.words:
            yield own.name, f"{start:.2f}", f"{end:.2f}", f"{confidence:.3f}", word


def _lines(result: jlrlm.Transcription, kind: str) -> Iterable[str]:
    if kind in SUBTITLES:
        return SUBTITLES[kind](result[0])
    return subtitles.ctm(result) if kind == "ctm" else [f"{to_json(_fields(result))}\n"]


def _fields(result: jlrlm.Transcription) -> dict[str, Any]:
    """With the names that `decode` and `rescore` give them."""
    fields: dict[str, Any] = {
        "transcripts": {own.name: own.text for own in result},
        "words": {own.name: [word._asdict() for word in own.words] for own in result},
        "failures": result.failures,
        "control": result.control and result.control.to_dict(),
    }
    for prefix, errors in (("", result.errors), ("dev_", result.dev_errors)):
        fields[f"{prefix}errors"] = errors and errors.words._asdict()
        fields[f"{prefix}character_errors"] = errors and errors.characters._asdict()
    return fields | result.weights


def _summary(result: jlrlm.Transcription) -> str:
    sets = {"dev": result.dev_errors, "test": result.errors}
    if errors := {name: own for name, own in sets.items() if own}:
        return summary(errors, result.weights, result.control)
    return f"With {flags_of(result.weights)}"
