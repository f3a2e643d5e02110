"""kenlm's Python interface, over any of jlrlm's models or an ARPA file.

Scores are log10 probabilities, and an unknown word is scored as `<unk>`.

Examples:
    >>> import jlrlm
    >>> from jlrlm import kenlm
    >>> model = kenlm.Model(jlrlm.train(["red fox", "red hen"], model="kn", order=2))
    >>> round(model.score("red fox"), 6), "owl" in model
    (-0.864867, False)
    >>> before, after = kenlm.State(), kenlm.State()
    >>> model.BeginSentenceWrite(before)
    >>> model.BaseFullScore(before, "red", after).ngram_length
    2
"""

# ruff: noqa: N802  The names are kenlm's.
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import repeat
from pathlib import Path
from typing import NamedTuple

from jlrlm.api import language_model
from jlrlm.api.storage import ARPA
from jlrlm.core.perplexity import perplexity
from jlrlm.errors import InputError
from jlrlm.inference.incremental import History, incremental_scorer
from jlrlm.models.cache.model import notice_base_only
from jlrlm.text.files import PathLike
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import EOS, UNK

__all__ = [
    "ARPALoadComplain",
    "Config",
    "FullScoreReturn",
    "LanguageModel",
    "LoadMethod",
    "Model",
    "State",
]

_WORD = re.compile(r"\S+", re.ASCII)

LoadMethod = IntEnum(
    "LoadMethod", "LAZY POPULATE_OR_LAZY POPULATE_OR_READ READ PARALLEL_READ", start=0
)
ARPALoadComplain = IntEnum("ARPALoadComplain", "ALL EXPENSIVE NONE", start=0)


@dataclass
class Config:
    """How kenlm loads a file. It is accepted so that scripts run, and changes nothing."""

    load_method: int = LoadMethod.POPULATE_OR_READ
    show_progress: bool = True
    arpa_complain: int = ARPALoadComplain.ALL


class FullScoreReturn(NamedTuple):
    """A word's score.

    Attributes:
        ngram_length: Of the longest listed n-gram that ends in the word. A model that is not a
            back-off table reads all of its history, so there it is the longest that fits.
        oov: Whether the word is unknown.
    """

    log_prob: float
    ngram_length: int
    oov: bool


@dataclass(order=True, unsafe_hash=True)
class State:
    """What a model remembers of the words so far. Equal states score every continuation alike."""

    history: History = ()

    def __copy__(self) -> "State":
        return State(self.history)


class Model:
    """A model that scores one sentence, or one word, at a time.

    Text is split at ASCII white space, as kenlm splits it. A model that was trained with options
    such as `lowercase` or `tokens` applies them, as it does everywhere.

    Args:
        path: A model file or an ARPA file; or a `jlrlm.LanguageModel`.
        config: Has no effect.
    """

    def __init__(
        self, path: PathLike | bytes | language_model.LanguageModel, config: Config | None = None
    ) -> None:
        if isinstance(path, language_model.LanguageModel):
            lm = path
            self.path = b""
        else:
            lm = _loaded(os.fsdecode(path))
            self.path = bytes(Path(os.fsdecode(path)).absolute())
        notice_base_only(lm.cache, "A kenlm.Model is")
        self._lm = lm
        self.order = lm.order
        self._ids = lm.vocabulary.ids
        self._scorer = incremental_scorer(lm.model, language_model.value_ids(lm))
        # An ARPA file's tokens come split already, even if they are characters or subwords.
        is_plain = lm.tokenizer == Tokenizer() or (lm.family == ARPA and self.path)
        self._tokenizer = None if is_plain else lm.tokenizer

    def score(self, sentence: str | bytes, bos: bool = True, eos: bool = True) -> float:
        """The sentence's log10 probability: after `<s>` if `bos`, and with `</s>` if `eos`."""
        return self._scorer.total(self._start(bos), self._sentence(sentence, eos))

    def full_scores(
        self, sentence: str | bytes, bos: bool = True, eos: bool = True
    ) -> Iterator[tuple[float, int, bool]]:
        """For each word: its log10 probability, its n-gram's length, and whether it is unknown."""
        words = self._sentence(sentence, eos)
        for word, (log_prob, length) in zip(
            words, self._scorer.each(self._start(bos), words), strict=True
        ):
            yield log_prob, length, word == UNK

    def perplexity(self, sentence: str | bytes) -> float:
        """Of the sentence's words and its `</s>`."""
        words = self._sentence(sentence, eos=True)
        return perplexity(self._scorer.total(self._start(bos=True), words), len(words))

    def BeginSentenceWrite(self, state: State) -> None:
        """Make `state` that of the start of a sentence."""
        state.history = self._start(bos=True)

    def NullContextWrite(self, state: State) -> None:
        """Make `state` that of no history at all."""
        state.history = ()

    def BaseScore(self, in_state: State, word: str, out_state: State) -> float:
        """The log10 probability of one token after `in_state`. `out_state` is overwritten."""
        log_prob, _, out_state.history = self._scorer.step(in_state.history, self._id(word))
        return log_prob

    def BaseFullScore(self, in_state: State, word: str, out_state: State) -> FullScoreReturn:
        """As `BaseScore`, with the length of the n-gram and whether the word is unknown."""
        number = self._id(word)
        log_prob, length, out_state.history = self._scorer.step(in_state.history, number)
        return FullScoreReturn(log_prob, length, number == UNK)

    def __contains__(self, word: str | bytes) -> bool:
        return self._id(word) != UNK

    def __repr__(self) -> str:
        return f"<Model from {os.path.basename(self.path)!r}>"  # noqa: PTH119

    def __reduce__(self) -> tuple[type["Model"], tuple[object]]:
        return Model, (self.path or self._lm,)

    def _start(self, bos: bool) -> History:
        return self._scorer.start if bos else ()

    def _id(self, word: str | bytes) -> int:
        token = _text(word)
        if self._tokenizer and token not in self._ids:
            token = self._tokenizer.normalise(token)
        return self._ids.get(token, UNK)

    def _sentence(self, sentence: str | bytes, eos: bool) -> list[int]:
        text = _text(sentence)
        if self._tokenizer:
            tokens = self._tokenizer.split(text)
        else:  # `split` is faster, but it also splits at other white space, none of it printable.
            tokens = text.split() if text.isprintable() else _WORD.findall(text)
        words = list(map(self._ids.get, tokens, repeat(UNK)))
        if eos:
            words.append(EOS)
        return words


LanguageModel = Model  # Its older name.


class _LoadError(InputError, OSError):
    """kenlm raises `OSError` for a file that it cannot load, and scripts catch that."""


def _loaded(path: str) -> language_model.LanguageModel:
    try:
        return language_model.load(path)
    except InputError as error:
        raise _LoadError(str(error)) from None


def _text(given: str | bytes) -> str:
    return given if isinstance(given, str) else str(given, errors="replace")
