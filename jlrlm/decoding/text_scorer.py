"""A model's scores for a recogniser's words, whatever tokens the model itself reads."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.model import Model, reads_spellings
from jlrlm.core.perplexity import token_log_probs
from jlrlm.text.corpus import Corpus
from jlrlm.text.tokenizer import SPACE, Tokenizer
from jlrlm.text.vocabulary import MARKS, UNK

LOG_ZERO = -1e9  # Stands for minus infinity, which a weight of zero would turn into NaN.

History = tuple[str, ...]  # Tokens, as many as the model reads.
Step = tuple[History, str | None]  # A word after a history; None ends the sentence.


@dataclass(frozen=True, eq=False)
class TextScorer:
    model: Model
    tokenizer: Tokenizer
    values: Int[np.ndarray, "1 active"]  # The factor values of every utterance.

    def is_known(self, word: str) -> bool:
        return self.tokenizer.normalise(word) in self.model.vocabulary

    def as_read(self, word: str) -> tuple[str, ...]:
        """Its tokens as the model sees them. Words that are read alike get the same scores."""
        tokens = self.tokenizer.split(word)
        if reads_spellings(self.model):
            return tuple(tokens)
        return tuple(token if token in self.model.vocabulary else MARKS[UNK] for token in tokens)

    def sentences(self, texts: Sequence[str]) -> Float[np.ndarray, " texts"]:
        """The natural log probability of each text, as a whole sentence."""
        if not texts:
            return np.empty(0)
        corpus = self._encode([self.tokenizer.split(text) for text in texts])
        return np.add.reduceat(token_log_probs(self.model, corpus), corpus.bounds[:-1])

    def steps(self, steps: Sequence[Step]) -> list[tuple[History, float]]:
        """The history that each step leads to, and its natural log probability."""
        sentences = [[*history, *self._tokens(history, word)] for history, word in steps]
        corpus = self._encode(sentences)
        spans = [
            range(start + len(history), stop - (word is not None))
            for (history, word), start, stop in zip(
                steps, corpus.bounds, corpus.bounds[1:], strict=False
            )
        ]
        owners = np.repeat(np.arange(len(steps)), list(map(len, spans)))
        scored = np.array([at for span in spans for at in span], int)
        totals = np.bincount(owners, token_log_probs(self.model, corpus, scored), len(steps))
        # A history cut to the window leaves its `<s>` just out of the model's reach.
        histories = (tuple(tokens[-max(self.model.window, 1) :]) for tokens in sentences)
        return list(zip(histories, np.maximum(totals, LOG_ZERO).tolist(), strict=True))

    def _tokens(self, history: History, word: str | None) -> list[str]:
        gap = [SPACE] if history and self.tokenizer.unit == "chars" else []
        return [] if word is None else gap + self.tokenizer.split(word)

    def _encode(self, sentences: Sequence[Sequence[str]]) -> Corpus:
        corpus = Corpus.encode(sentences, self.model.vocabulary)
        return replace(corpus, values=self.values.repeat(len(sentences), axis=0))
