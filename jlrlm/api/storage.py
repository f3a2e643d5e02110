"""Models to and from files. A file's content, not its name, says whether it is ARPA."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jlrlm.api.families import FAMILIES
from jlrlm.api.summary import Summary
from jlrlm.core.arpa import read_table
from jlrlm.core.backoff import BackoffModel
from jlrlm.core.model import Model
from jlrlm.errors import InputError, notice
from jlrlm.export.decoders import SPACE_LABELS
from jlrlm.formats import model_file
from jlrlm.formats.files import PathLike, display_name, reading
from jlrlm.formats.lines import read_blocks
from jlrlm.formats.model_file import State, unnest, unpack_json
from jlrlm.models.mixture import Component, Mixture
from jlrlm.models.saving import pack
from jlrlm.text.tokenizer import SPACE, Tokenizer
from jlrlm.text.vocabulary import MARKS, Vocabulary

ARPA, MIXTURE = "arpa", "mixture"  # The kinds of model that are not trained.


class Parts(NamedTuple):
    family: str
    model: Model
    tokenizer: Tokenizer
    summary: Summary | None


def to_state(parts: Parts) -> State:
    header, arrays = pack(parts.family, parts.model)
    reading = {
        "tokenizer": parts.tokenizer.options(),
        "summary": parts.summary and parts.summary.to_dict(),
    }
    pieces = (
        {"pieces": np.frombuffer(parts.tokenizer.pieces, np.uint8)}
        if parts.tokenizer.pieces
        else {}
    )
    return State({**header, **reading}, {**arrays, **pieces})


def from_state(state: State, name: str = "The file") -> Parts:
    header, arrays = state
    pieces = arrays["pieces"].tobytes() if "pieces" in arrays else None
    tokenizer = Tokenizer(**header["tokenizer"], pieces=pieces)
    summary = header["summary"] and Summary.from_dict(header["summary"])
    return Parts(*_unpack(state, name), tokenizer, summary)


def _unpack(state: State, name: str) -> Component:
    family, own = (
        state.header["family"],
        State(state.header["model"], unnest("model", state.arrays)),
    )
    vocabulary = Vocabulary(tuple(unpack_json(state.arrays["vocabulary"])))
    if family == MIXTURE:
        parts = own.header["components"]
        states = (State(part, unnest(str(number), own.arrays)) for number, part in enumerate(parts))
        components = tuple(_unpack(part, name) for part in states)
        return Component(family, Mixture(components, tuple(part["weight"] for part in parts)))
    if family == ARPA:
        return Component(family, BackoffModel.from_state(own, vocabulary))
    if family not in FAMILIES:
        raise InputError(f"{name} holds a {family!r} model, which this jlrlm lacks. Upgrade jlrlm.")
    return Component(family, FAMILIES[family].restore(own, vocabulary))


def read(
    path: PathLike, tokenizer: Tokenizer | None, unk: str | None, encoding: str | None
) -> Parts:
    name = display_name(path)
    with reading(path) as (head, stream):
        if not model_file.is_model_file(head):
            try:
                table = read_table(read_blocks(head, stream, name, encoding), name, unk)
            except InputError as error:
                raise InputError(str(error).replace("--encoding", "--arpa-encoding")) from None
            tokenizer = tokenizer or _tokenizer_for(table.vocabulary, name)
            return Parts(
                ARPA, _with_space(table) if tokenizer.unit == "chars" else table, tokenizer, None
            )
        state = model_file.read_model(head, stream, name)
    with model_file.reporting_damage(name):
        return from_state(state, name)


def _tokenizer_for(vocabulary: Vocabulary, name: str) -> Tokenizer:
    """A table of single characters and `<space>` is of characters; any other, of words."""
    longer = {word for word in vocabulary if len(word) > 1}
    if longer == {*MARKS, SPACE}:
        return Tokenizer("chars")
    if (
        longer == set(MARKS)
        or sum(word.startswith("\u2581") for word in vocabulary) > len(vocabulary) / 10
    ):
        notice(
            f"Reading {name} as a model of words. "
            f"If it is of characters or subwords, add --arpa-tokens."
        )
    return Tokenizer()


def _with_space(table: BackoffModel) -> BackoffModel:
    """Give an acoustic model's symbol for the space our own name."""
    space = next((label for label in SPACE_LABELS if label in table.vocabulary), SPACE)
    return replace(
        table, vocabulary=Vocabulary(tuple(SPACE if w == space else w for w in table.vocabulary))
    )
