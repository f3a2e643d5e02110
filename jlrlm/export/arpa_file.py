"""Writing any model as an ARPA file."""

import logging
import os
import shlex
from pathlib import Path
from typing import NamedTuple

from jlrlm.core.arpa import write_table
from jlrlm.core.model import Model, scopes_of
from jlrlm.core.perplexity import Evaluation
from jlrlm.errors import InputError, SettingError, check_whole, notice
from jlrlm.export import decoders
from jlrlm.export.fitting import fit_table, usual_size
from jlrlm.export.lexicon import lexicon as lexicon_text
from jlrlm.export.spelling import spell
from jlrlm.models.comparison import evaluate_on_sample
from jlrlm.models.task import Progress
from jlrlm.text.alphabet_files import Labels, read_piece_model
from jlrlm.text.corpus import Corpus
from jlrlm.text.factors import Given, labels_in
from jlrlm.text.files import (
    COMPRESSED_SUFFIXES,
    STANDARD_STREAM,
    PathLike,
    check_writable,
    descriptor,
    is_stream,
    writing,
)
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import MARKS

LARGEST_SIZE = 2**31 - 1  # Rows are numbered in 32 bits. A table this large takes 60 GB as text.


class Export(NamedTuple):
    """What was written.

    Attributes:
        ngrams: The entries of each order.
        exact: Whether the file holds the model's own probabilities.
        model: With dev text, how the model itself predicts it.
        table: With dev text, how the file predicts it.
    """

    ngrams: list[int]
    exact: bool
    model: Evaluation | None = None
    table: Evaluation | None = None


class Request(NamedTuple):
    """The file that is wanted. The fields are the arguments of `LanguageModel.export`."""

    path: PathLike
    size: int | None
    order: int | None
    decoder: str | None
    alphabet: Labels | None
    blank: int | str | None
    gap: str | None
    case: str | None
    unk: str | None
    lexicon: PathLike | None


def export(
    model: Model,
    tokenizer: Tokenizer,
    values: Given,
    request: Request,
    dev: Corpus | None,
    progress: Progress,
) -> Export:
    """Check the request, then make and write the table of the model under these factor values."""
    path, size, order, decoder, alphabet, blank, gap, case, unk, lexicon = request
    if scopes_of(model) and not values:
        notice("Exporting the general model. To export it for a factor's value, add --value.")
    labels = labels_in(values, values)
    rules = decoders.decoder_named(decoder)
    decoders.check_name(rules, path)
    lexicon = lexicon_path(path, lexicon, decoder, tokenizer)
    usual_order = min(order or model.order, model.order, rules.orders[-1])
    order = decoders.choose_order(rules, order, model.order)
    listing = None if alphabet is None else tokenizer.listing(alphabet, blank, gap)
    known = listing.ids() if listing else None
    gap = listing.gap_label() if listing else None
    piece_model = None if alphabet is None else read_piece_model(alphabet)
    spelling = spell(
        model.vocabulary, tokenizer, rules, unk=unk, case=case, alphabet=known, gap=gap
    )
    if size is not None:
        check_whole("The size", size, 1, LARGEST_SIZE)
        if size < len(spelling.tokens) + rules.orders[0] - 1:
            raise SettingError(
                f"The size is {size:,}, but the vocabulary alone takes {len(spelling.tokens):,} "
                f"entries. Give a larger size, or train with a smaller --vocab-size."
            )
    spellings = (
        lexicon_text(spelling.tokens[len(MARKS) :], known, gap, piece_model) if lexicon else ""
    )
    if lexicon and request.lexicon is None:
        _check_unused(lexicon, spellings.encode())
    for output in filter(None, (path, lexicon)):
        check_writable(output)

    size = size or usual_size(model, usual_order)
    table, is_exact = fit_table(model, rules, spelling, order, size, labels, progress)
    write_table(table, path, spelling.tokens)
    if lexicon:
        with writing(lexicon) as stream:
            stream.write(spellings.encode())
        logging.getLogger("jlrlm").info(f"Wrote {lexicon}: {spellings.count(chr(10)):,} words")
    decoders.notice_if_not_binary(path, "ARPA text")
    if tokenizer.alphabet:
        notice("An ARPA file cannot rewrite text for an alphabet: score only text spelled in it.")
    elif tokenizer.lowercase and not case:
        notice("An ARPA file cannot ask for lower case: its decoder must be given such text.")
    if dev is None:
        return Export(table.index.sizes, is_exact)
    scores = evaluate_on_sample([model, table], dev.with_vocabulary(model.vocabulary))
    return Export(table.index.sizes, is_exact, *scores)


def _check_unused(lexicon: Path, content: bytes) -> None:
    """A file that the user did not name is not replaced by anything but itself."""
    is_same = lexicon.is_file() and lexicon.read_bytes() == content
    if os.path.lexists(lexicon) and not is_same:
        raise InputError(
            f"{lexicon} exists, and the lexicon would replace it. Name another file with "
            f"--lexicon or, to replace this one, give --lexicon {shlex.quote(str(lexicon))}."
        )


def lexicon_path(
    path: PathLike, named: PathLike | None, decoder: str | None, tokenizer: Tokenizer
) -> Path | None:
    """Where the lexicon goes, if the decoder needs one: by default, `lm.lexicon` for `lm.arpa`."""
    if not (decoders.decoder_named(decoder).has_lexicon and tokenizer.unit == "words"):
        if named is not None:
            raise SettingError("A lexicon is written only --for flashlight, for a model of words.")
        return None
    if named is None and (
        os.fspath(path) == STANDARD_STREAM or descriptor(path) or is_stream(path)
    ):
        raise SettingError("The lexicon needs a file of its own. Name one with --lexicon.")
    plain = Path(path).with_suffix("") if Path(path).suffix in COMPRESSED_SUFFIXES else Path(path)
    lexicon = plain.with_suffix(".lexicon") if named is None else Path(named)
    if os.path.realpath(lexicon) == os.path.realpath(path):
        raise SettingError(f"{path} cannot hold both the table and the lexicon. Give --lexicon.")
    return lexicon
