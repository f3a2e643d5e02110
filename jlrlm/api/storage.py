"""Models to and from files. A file's content, not its name, says whether it is ARPA."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from jlrlm.api.families import FAMILIES
from jlrlm.core import checks, model_file
from jlrlm.core.arpa import read_table
from jlrlm.core.backoff import BackoffModel
from jlrlm.core.model import Model
from jlrlm.core.model_file import State, nest, unnest, unpack_json
from jlrlm.core.perplexity import Evaluation
from jlrlm.errors import InputError
from jlrlm.export import foreign
from jlrlm.models.cache.fit import CacheGain
from jlrlm.models.cache.model import Cache
from jlrlm.models.comparison import Comparison
from jlrlm.models.mixture import Component, Mixture
from jlrlm.models.saving import pack
from jlrlm.text.documents import Document
from jlrlm.text.factors import Given, values_in
from jlrlm.text.files import PathLike, display_name, reading
from jlrlm.text.lines import read_blocks
from jlrlm.text.tokenizer import UNITS, Tokenizer
from jlrlm.text.tokenizer_choice import read_tokens
from jlrlm.text.vocabulary import MARKS, Vocabulary

ARPA, MIXTURE = "arpa", "mixture"  # The kinds of model that are not trained.


@dataclass(frozen=True)
class Summary:
    """What a model was trained on and with. It is saved in the model's file."""

    sentences: int
    words: int
    seed: int
    settings: dict[str, Any]
    comparison: Comparison | None
    cache: CacheGain | None = None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Summary":
        if comparison := saved["comparison"]:
            scores = {name: Evaluation(**comparison[name]) for name in ("model", "kneser_ney")}
            comparison = Comparison(**comparison | scores)
        cache = saved.get("cache") and CacheGain(**saved["cache"])
        nested: dict[str, Any] = {"comparison": comparison, "cache": cache}
        return cls(**saved | nested)


@dataclass(frozen=True, eq=False)
class Parts:
    """The fields of a `LanguageModel`, all of which are saved."""

    family: str
    model: Model
    tokenizer: Tokenizer
    summary: Summary | None = None
    values: Given = field(default_factory=dict)
    cache: Cache | None = None
    document: Document = ()
    unknown_penalty: float = 0.0


def to_state(parts: Parts) -> State:
    header, arrays = pack(parts.family, parts.model)
    header = {
        **header,
        "tokenizer": parts.tokenizer.options(),
        "summary": parts.summary and parts.summary.to_dict(),
        "values": values_in(parts.values),
        "document": list(parts.document) if parts.cache else [],
        "unknown_penalty": parts.unknown_penalty,
    }
    if parts.tokenizer.pieces:
        arrays = {**arrays, "pieces": np.frombuffer(parts.tokenizer.pieces, np.uint8)}
    if parts.cache:
        arrays = {**arrays, **nest("cache", parts.cache.to_arrays())}
    return State(header, arrays)


def from_state(state: State, name: str = "The file") -> Parts:
    header, arrays = state
    pieces = arrays["pieces"].tobytes() if "pieces" in arrays else None
    tokenizer = replace(checks.typed(header["tokenizer"], Tokenizer, "tokenizer"), pieces=pieces)
    is_known = tokenizer.unit in (("pieces",) if pieces else UNITS)
    checks.require(is_known, f"its tokens cannot be {tokenizer.unit!r:.40}")
    summary = header["summary"] and Summary.from_dict(header["summary"])
    family, model = _unpack(state, name)
    cache_arrays = unnest("cache", arrays)
    cache = Cache.from_arrays(cache_arrays, len(model.vocabulary)) if cache_arrays else None
    # In formats 1 and 2 only a mixture has values, in its own header.
    saved = header.get("values", header["model"].get("values", {}) if family == MIXTURE else {})
    values = checks.typed(saved, dict[str, list[str]], "values")
    document = checks.typed(header.get("document", []), tuple[str, ...], "document")
    penalty = checks.number({"unknown_penalty": 0.0, **header}, "unknown_penalty")
    return Parts(family, model, tokenizer, summary, values, cache, document, penalty)


def _unpack(state: State, name: str) -> Component:
    family = state.header["family"]
    saved = State(state.header["model"], unnest("model", state.arrays))
    vocabulary = Vocabulary(checks.names(unpack_json(state.arrays["vocabulary"]), "words"))
    checks.require(vocabulary.words[: len(MARKS)] == MARKS, "its vocabulary lacks the marks")
    if family == MIXTURE:
        parts = saved.header["components"]
        states = (State(part, unnest(str(at), saved.arrays)) for at, part in enumerate(parts))
        components = tuple(_unpack(part, name) for part in states)
        weights = tuple(checks.number(part, "weight", most=1) for part in parts)
        checks.require(abs(sum(weights) - 1) < checks.ROUNDING, "its weights do not sum to one")
        mixture = Mixture(components, weights)
        checks.require(mixture.vocabulary == vocabulary, "its words are not its components'")
        return Component(family, mixture)
    if family == ARPA:
        return Component(family, BackoffModel.from_state(saved, vocabulary))
    if family not in FAMILIES:
        raise InputError(f"{name} holds a {family!r} model, which this jlrlm lacks. Upgrade jlrlm.")
    return Component(family, FAMILIES[family].restore(saved, vocabulary))


def read(path: PathLike, tokens: PathLike | None, unk: str | None, encoding: str | None) -> Parts:
    name = display_name(path)
    tokenizer, labels = (None, None) if tokens is None else read_tokens(tokens)
    with reading(path) as (head, stream):
        if not model_file.is_model_file(head):
            try:
                table = read_table(read_blocks(head, stream, name, encoding), name, unk)
            except InputError as error:
                raise InputError(str(error).replace("--encoding", "--arpa-encoding")) from None
            tokenizer = tokenizer or foreign.tokenizer_of(table.vocabulary, name)
            table = foreign.respelled(table, tokenizer, labels)
            return Parts(ARPA, table, foreign.composing(tokenizer, table.vocabulary))
        state = model_file.read_model(head, stream, name)
    with model_file.reporting_damage(name):
        return from_state(state, name)
