"""The commands that correct a recogniser: `decode`, `rescore` and `export`."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.cli.display import (
    control_line,
    number,
    perplexity_table,
    progress_bar,
    table,
    to_json,
    tsv_line,
)
from jlrlm.cli.guards import check_output
from jlrlm.cli.options import (
    FILE,
    cache_options,
    is_typed,
    jobs_option,
    json_option,
    label_options,
    model_argument,
    model_path,
    reading_options,
    recordings_option,
    skip_option,
    together,
)
from jlrlm.cli.scoring import open_option
from jlrlm.decoding.ctc.posteriors import Utterances
from jlrlm.decoding.ctc.transcripts import check_list_length
from jlrlm.decoding.ctc.weighted_lists import read_weighted
from jlrlm.decoding.decoder import (
    BEAM,
    BEAM_WIDTH,
    HOT_WEIGHT,
    OPTIONS,
    ORACLE_LIST,
    check_tuning,
    read_saved,
)
from jlrlm.decoding.rescoring import BEAM as LATTICE_BEAM
from jlrlm.decoding.word_errors import Control, ErrorRates, Errors, unwritten_marks
from jlrlm.errors import notice
from jlrlm.export.arpa_file import lexicon_path
from jlrlm.export.decoders import DECODERS
from jlrlm.runtime.workers import check_jobs
from jlrlm.text.casing import CASES
from jlrlm.text.files import STANDARD_STREAM, writing_text

NO_PUNCTUATION = "test, without punctuation"
NO_BASELINE = "To measure the gain, give the recogniser's own transcripts with --baseline.\n"


def _decoder_file(_: click.Context, __: click.Parameter, path: Path | None) -> Path | None:
    if str(path) == STANDARD_STREAM:
        raise click.BadParameter("A decoder cannot go to standard output. Name a file.")
    return path


decoder_options = together(
    click.option("--weight", type=float, help="Of ln p(text).  [default: tuned on the input]"),
    click.option("--word-penalty", type=float, help="Added for each word."),
    click.option("--letter-penalty", type=float, help="Added for each letter."),
    click.option(
        "--spelling-penalty", type=float, help="Added for each word outside the vocabulary."
    ),
    click.option(
        "--surprisal-bonus", type=float, help="Added for each nat of the letters' rarity."
    ),
    click.option("--beam-width", default=BEAM_WIDTH, show_default=True, help="Hypotheses to keep."),
    click.option(
        "--beam", default=BEAM, show_default=True, help="How far behind they may be, in nats."
    ),
    click.option("--words", type=FILE, help="More words that exist, one a line."),
    click.option("--hot-word", multiple=True, metavar="PHRASE[ :NATS]", help="A phrase to favour."),
    click.option("--hot-words", type=FILE, help="Such phrases, one a line."),
    click.option("--hot-weight", default=HOT_WEIGHT, show_default=True, help="Their usual bonus."),
    click.option("--known-only", is_flag=True, help="Write only known and listed words."),
    click.option(
        "--save",
        type=FILE,
        callback=_decoder_file,
        help="Write the tuned decoder here, with its model and lists.",
    ),
)


@click.command(short_help="Turn a CTC recogniser's posteriors into text.")
@model_argument
@cache_options
@click.argument("posteriors", nargs=-1, required=True, type=FILE)
@click.option(
    "--alphabet",
    type=FILE,
    metavar="FILE|NAME",
    help="The recogniser's labels or its name, unless MODEL is a saved decoder.",
)
@click.option("-o", "--output", type=FILE, help="Write the transcripts here, as TSV.")
@click.option("--references", type=FILE, help="What was said; then error rates are printed.")
@click.option("--dev", type=FILE, multiple=True, help="Posteriors to fit the weights on.")
@click.option("--dev-references", type=FILE, help="What was said in those.")
@decoder_options
@recordings_option
@click.option("--nbest", type=int, metavar="N", help="Write n-best lists, which rescore reads.")
@click.option("--timings", is_flag=True, help="Write each word's frames and confidence.")
@click.option("--confidences", is_flag=True, help="Write each utterance's confidence too.")
@label_options
@jobs_option
@click.option("--encoding", metavar="NAME", help="Of references and lists.  [default: utf-8]")
@json_option
def decode(
    lm: jlrlm.LanguageModel,
    posteriors: tuple[Path, ...],
    alphabet: Path | None,
    output: Path | None,
    references: Path | None,
    dev: tuple[Path, ...],
    dev_references: Path | None,
    recordings: str | None,
    nbest: int | None,
    timings: bool,
    confidences: bool,
    save: Path | None,
    jobs: int,
    as_json: bool,
    **options: Any,
) -> None:
    """Decode POSTERIORS with MODEL, by CTC prefix search with an open vocabulary.

    They are .npz files with an array for each utterance, .npy files, Kaldi archives, or folders
    of those. An array is [frames, labels] of logits, log probabilities or probabilities.

    Without --dev or --weight, the weights are tuned on POSTERIORS themselves, and printed. If MODEL
    is a saved decoder, leave out --alphabet, and its own weights and lists are used.

    Confidences are probabilities with --dev; without it they only rank.
    """
    check_tuning(typed_options(options), dev or None, dev_references)
    tables = {"--nbest": nbest is not None, "--timings": timings, "--confidences": confidences}
    asked = [option for option, is_asked in tables.items() if is_asked]
    if len(asked) > 1 and (output or not as_json):
        raise click.UsageError(f"{' and '.join(asked)} are different tables. Give one, or --json.")
    check_jobs(jobs)
    check_list_length(1 if nbest is None else nbest)
    encoding = options["encoding"]
    if lm.cache and not (recordings or lm.document):
        notice("Each utterance is decoded alone. To carry the cache along, add --recordings.")
    if alphabet and read_saved(model_path()):
        notice("With --alphabet, a saved decoder's weights and lists are not used, only its model.")
    if alphabet:
        decoder = jlrlm.Decoder(lm, alphabet, **decoder_arguments(options))
    else:
        decoder = saved_decoder(lm, options)
    tunes_itself = alphabet and options["weight"] is None and not dev
    test, errors = Utterances.of(posteriors), dict[str, Errors]()
    said = references and test.references(references, encoding)
    decoding: dict[str, Any] = {
        "recordings": lm.cache and recordings,
        "jobs": jobs,
        "progress": progress_bar,
    }

    if dev_references:
        dev_said = Utterances.of(dev).references(dev_references, encoding)
        decoder = decoder.tuned(dev, dev_said, progress=progress_bar)
        found = decoder.decode_batch(dev, nbest=ORACLE_LIST, **decoding)
        errors["dev"] = decoder.errors(found, dev_said)
    elif tunes_itself:
        decoder = decoder.tuned(posteriors)
    if save:
        decoder.save(save)
    listed = nbest or (ORACLE_LIST if said else 1)
    found = decoder.decode_batch(posteriors, nbest=listed, **decoding)
    if said:
        errors["test"] = decoder.errors(found, said)
        unwritten = unwritten_marks([transcript.greedy for transcript in found], said)
        unpunctuated = unwritten and decoder.errors(found, said, punctuation=False)
        if unpunctuated and unpunctuated != errors["test"]:
            errors[NO_PUNCTUATION] = unpunctuated
            notice(
                f"The references have punctuation that the recogniser never wrote ({unwritten}), "
                f"so the error rates are given without punctuation too."
            )

    transcripts = dict(zip(test.places, found, strict=True))
    if output or not (as_json or (said and not asked)):
        write_rows(_rows(transcripts, bool(nbest), timings, confidences), output)
    if as_json:
        result = _result(transcripts, errors, bool(nbest), timings) | decoder.weights
        click.echo(to_json(result), err=str(output) == STANDARD_STREAM)
    elif errors:
        is_free = said and (str(output) != STANDARD_STREAM if output else not asked)
        click.echo(summary(errors, decoder.weights), err=not is_free)
    elif tunes_itself:
        click.echo(f"With {flags_of(decoder.weights)}", err=True)
    if (timings or confidences) and not decoder.is_calibrated:
        notice("The confidences only rank. To make them probabilities, give --dev.")


@click.command(short_help="Rescore n-best lists or lattices.")
@model_argument
@cache_options
@click.argument("hypotheses", nargs=-1, required=True, type=FILE)
@click.option("--references", type=FILE, help="What was said; then error rates are printed.")
@click.option("--baseline", type=FILE, help="The recogniser's own transcripts, to compare with.")
@click.option("--dev", type=FILE, multiple=True, help="Hypotheses to fit the two weights on.")
@click.option("--dev-references", type=FILE, help="What was said in those.")
@click.option("--weight", type=float, help="Of ln p(text), instead of fitting it.")
@click.option("--word-penalty", type=float, help="Added for each word.  [default: 0]")
@open_option
@click.option(
    "--keep-lm", is_flag=True, help="Add to a lattice's language model; do not replace it."
)
@click.option(
    "--filler",
    "fillers",
    multiple=True,
    metavar="LABEL",
    help="A label that marks silence.  [default: in lattices, sil, sp and SILENCE]",
)
@recordings_option
@click.option(
    "--beam", default=LATTICE_BEAM, show_default=True, help="For lattices, in nats of the model."
)
@click.option("-o", "--output", type=FILE, help="Write the transcripts here, as TSV.")
@click.option("--encoding", metavar="NAME", help="Of the files.  [default: utf-8]")
@jobs_option
@skip_option
@json_option
def rescore(
    lm: jlrlm.LanguageModel,
    hypotheses: tuple[Path, ...],
    output: Path | None,
    as_json: bool,
    dev: tuple[Path, ...],
    fillers: tuple[str, ...],
    **options: Any,
) -> None:
    """Choose the best of HYPOTHESES: n-best lists, lattices, or folders of them.

    Lists are tables (utterance, score, text) or files of Moses or SRILM. Lattices are HTK's, or
    Kaldi's in text form.
    """
    result = jlrlm.rescore(lm, hypotheses, dev=dev or None, fillers=fillers or None, **options)
    if output or not (result.errors or as_json):
        write_rows([("utterance", "text"), *result.transcripts.items()], output)
    if as_json:
        fields = {key: getattr(result, key) for key in ("dev_errors", "errors")}
        fields = {key: rates and rates._asdict() for key, rates in fields.items()}
        fields["control"] = result.control and result.control.to_dict()
        click.echo(to_json(result._asdict() | fields))
    elif result.errors or result.dev_errors:
        rates = {"dev": result.dev_errors, "test": result.errors}
        flags = f"--weight {result.weight:g} --word-penalty {result.word_penalty:g}"
        flags += " --open" * options["open"] + " --keep-lm" * options["keep_lm"]
        advice = NO_BASELINE if result.errors and math.isnan(result.errors.before) else ""
        click.echo(
            f"{error_table(rates)}\n{advice}{control_line(result.control)}With {flags}",
            err=not result.errors or str(output) == STANDARD_STREAM,
        )


@click.command(short_help="Write a model as an ARPA file, for a decoder.")
@model_argument
@click.option("-o", "--output", required=True, type=FILE, help="The ARPA file; .gz compresses it.")
@click.option(
    "--size", type=int, help="Most entries, all orders together.  [default: Kneser-Ney's]"
)
@click.option("--order", type=int, help="Highest order to write.  [default: the model's]")
@click.option(
    "--for", "decoder", type=click.Choice(list(DECODERS)), help="Apply a decoder's rules."
)
@click.option("--alphabet", type=FILE, help="The acoustic model's labels, or Kaldi's words.txt.")
@label_options
@click.option(
    "--lexicon", type=FILE, help="Where flashlight's goes.  [default: OUTPUT as *.lexicon]"
)
@click.option("--case", type=click.Choice(list(CASES)), help="Write the words in this letter case.")
@click.option("--unk", metavar="WORD", help="How to spell the unknown word.  [default: <unk>]")
@click.option("--dev", type=FILE, help="Text on which to measure what the file loses.")
@reading_options(needs=["--dev"])
def export(lm: jlrlm.LanguageModel, output: Path, **options: Any) -> None:
    """Write MODEL as an ARPA file: exactly if it is a back-off model, and otherwise converted."""
    if lexicon := lexicon_path(output, options["lexicon"], options["decoder"], lm.tokenizer):
        check_output(lexicon, "Name another with --lexicon.")
    result = lm.export(output, progress=progress_bar, **options)
    sizes = " + ".join(f"{size:,}" for size in result.ngrams)
    how = "exactly the model" if result.exact else "an approximation of the model"
    click.echo(f"Wrote {output}: {sum(result.ngrams):,} entries ({sizes}), {how}", err=True)
    if result.model and result.table:
        loss = result.table.perplexity_known / result.model.perplexity_known - 1
        lines = [
            f"Perplexity on {result.model.tokens:,} tokens of dev text:",
            perplexity_table({"model": result.model, "ARPA": result.table}),
            f"The file loses {round(loss, 3) + 0:.1%} on known words.",
        ]
        click.echo("\n".join(lines), err=str(output) == STANDARD_STREAM)


def typed_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `Decoder`'s options that are on the command line."""
    return {name: options[name] for name in OPTIONS if is_typed(name)}


def decoder_arguments(options: Mapping[str, Any], hot_weight: float = HOT_WEIGHT) -> dict[str, Any]:
    """The typed options, with --hot-words and --hot-word read into one list."""
    typed = typed_options(options)
    default = typed.get("hot_weight", hot_weight)
    read = partial(read_weighted, default=default, encoding=options["encoding"])
    return typed | {"hot_words": read(options["hot_words"] or ()) | read(options["hot_word"])}


def saved_decoder(lm: jlrlm.LanguageModel, options: Mapping[str, Any]) -> jlrlm.Decoder:
    """The decoder in MODEL, with the typed options in place of its own."""
    saved = read_saved(model_path())
    hot_weight = saved.hot_weight if saved else HOT_WEIGHT
    return jlrlm.Decoder.load(model_path(), lm, **decoder_arguments(options, hot_weight))


def summary(
    errors: Mapping[str, Errors], weights: Mapping[str, float], control: Control | None = None
) -> str:
    """The error rates, and the options that give them again."""
    lines = [
        error_table({name: own.words for name, own in errors.items()}),
        error_table({name: own.characters for name, own in errors.items()}, "CER %"),
        f"{control_line(control)}Before is the recogniser alone. With {flags_of(weights)}",
    ]
    return "\n".join(lines)


def flags_of(weights: Mapping[str, float]) -> str:
    return " ".join(f"--{name.replace('_', '-')} {value:g}" for name, value in weights.items())


def _rows(
    transcripts: Mapping[str, jlrlm.Transcript], nbest: bool, timings: bool, confidences: bool
) -> Iterator[tuple[str, ...]]:
    if nbest:
        yield "utterance", "rank", "score", "text"
        for name, own in transcripts.items():
            yield from (
                (name, str(n), f"{h.score:.4f}", h.text) for n, h in enumerate(own.nbest, 1)
            )
    elif timings:
        yield "utterance", "start", "end", "confidence", "word"
        for name, own in transcripts.items():
            for word, start, end, confidence in own.words:
                yield name, str(start), str(end), f"{confidence:.3f}", word
    elif confidences:
        yield "utterance", "confidence", "text"
        yield from ((name, f"{own.confidence:.3f}", own.text) for name, own in transcripts.items())
    else:
        yield "utterance", "text"
        yield from ((name, own.text) for name, own in transcripts.items())


def _result(
    transcripts: Mapping[str, jlrlm.Transcript],
    errors: Mapping[str, Errors],
    nbest: bool,
    timings: bool,
) -> dict[str, Any]:
    """With the fields of `rescore`'s."""
    result: dict[str, Any] = {"transcripts": {name: own.text for name, own in transcripts.items()}}
    result["confidences"] = {name: own.confidence for name, own in transcripts.items()}
    for prefix, own in (
        ("", errors.get("test")),
        ("dev_", errors.get("dev")),
        ("unpunctuated_", errors.get(NO_PUNCTUATION)),
    ):
        result[f"{prefix}errors"] = own and own.words._asdict()
        result[f"{prefix}character_errors"] = own and own.characters._asdict()
    for field in ["nbest"] * nbest + ["words"] * timings:
        result[field] = {
            name: [item._asdict() for item in getattr(transcript, field)]
            for name, transcript in transcripts.items()
        }
    return result


def write_rows(rows: Iterable[Iterable[str]], output: Path | None) -> None:
    """A TSV table, on standard output unless a file is named."""
    with writing_text(output or STANDARD_STREAM) as stream:
        stream.writelines(f"{tsv_line(row)}\n".encode() for row in rows)


def error_table(rates: Mapping[str, ErrorRates | None], title: str = "WER %") -> str:
    """A row for each set of utterances that has rates."""
    rows = [
        [name, *map(number, own[:3]), _interval(*own.gain_interval)]
        for name, own in rates.items()
        if own
    ]
    return table([[title, "before", "after", "oracle", "gain, 95% interval"], *rows], "<>>>>")


def _interval(low: float, high: float) -> str:
    return "-" if math.isnan(low) else f"{low:.2f} to {high:.2f}"
