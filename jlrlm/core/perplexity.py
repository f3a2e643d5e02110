"""Scoring running text, and adding the scores up as KenLM's `query` does."""

import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.model import Contextual, Model, Spelling
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import EOS, UNK

LN_10 = math.log(10)
TOKENS_AT_ONCE = 1 << 16


def token_log_probs(
    model: Model, corpus: Corpus, at: Int[np.ndarray, " tokens"] | None = None, *, bos: bool = True
) -> Float[np.ndarray, " tokens"]:
    """The natural log probability of each token, or of the tokens numbered `at`."""
    at = np.arange(len(corpus)) if at is None else at
    if isinstance(model, Contextual):
        return model.text_log_probs(corpus, at, bos=bos)
    log_probs = np.empty(len(at))
    words = corpus.ids if isinstance(model, Spelling) else corpus.targets
    for start in range(0, len(at), TOKENS_AT_ONCE):
        part = at[start : start + TOKENS_AT_ONCE]
        histories = corpus.histories(model.window, part, bos=bos)
        log_probs[start : start + len(part)] = model.log_probs(histories, words[part])
    return log_probs


def perplexity(log10_probability: float, tokens: int) -> float:
    """Not a number if there are no tokens."""
    exponent = -log10_probability / tokens if tokens else math.nan
    return math.inf if exponent > 308 else 10**exponent


@dataclass(frozen=True)
class Evaluation:
    """How well a model predicts a text.

    Attributes:
        log10_probability: Of all tokens. An unknown word is scored as `<unk>`.
        log10_probability_known: Of the tokens that are not unknown words.
        tokens: The words, and one `</s>` for each sentence.
        unknown: Words outside the vocabulary, and literal `<unk>`s.
    """

    log10_probability: float = 0.0
    log10_probability_known: float = 0.0
    tokens: int = 0
    unknown: int = 0
    sentences: int = 0

    @property
    def perplexity(self) -> float:
        return perplexity(self.log10_probability, self.tokens)

    @property
    def perplexity_known(self) -> float:
        """Unknown words left out; the words after them still count."""
        return perplexity(self.log10_probability_known, self.tokens - self.unknown)

    def __add__(self, other: "Evaluation") -> "Evaluation":
        return type(self)(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value:.8g}" for name, value in self.to_dict().items())
        return f"Evaluation({shown})"

    def to_dict(self) -> dict[str, float]:
        names = "perplexity perplexity_known tokens unknown sentences log10_probability"
        return {name: getattr(self, name) for name in names.split()}


@dataclass(frozen=True, repr=False)
class OpenEvaluation(Evaluation):
    """An evaluation in which every word has a probability of its own, unknown ones too.

    Attributes:
        characters: The letters and gaps of the text, and one for the end of each sentence.
    """

    characters: int = 0

    @property
    def bits_per_character(self) -> float:
        """Unlike perplexity, this compares models with different vocabularies or tokens."""
        return -self.log10_probability * math.log2(10) / self.characters

    def to_dict(self) -> dict[str, float]:
        added = {"characters": self.characters, "bits_per_character": self.bits_per_character}
        return super().to_dict() | added


def tally(
    targets: Int[np.ndarray, " tokens"], log_probs: Float[np.ndarray, " tokens"]
) -> Evaluation:
    is_known = targets != UNK
    return Evaluation(
        log10_probability=float(log_probs.sum() / LN_10),
        log10_probability_known=float(log_probs[is_known].sum() / LN_10),
        tokens=len(targets),
        unknown=int((~is_known).sum()),
        sentences=int((targets == EOS).sum()),
    )


def evaluate(model: Model, corpora: Iterable[Corpus]) -> Evaluation:
    """Add up over the pieces of a text, holding one at a time."""
    return sum((tally(c.targets, token_log_probs(model, c)) for c in corpora), Evaluation())
