"""Drawing sentences from any model."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from jlrlm.core.model import Model
from jlrlm.errors import SettingError, check_whole
from jlrlm.inference.completion import Sentence, after
from jlrlm.text.corpus import Histories
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import EOS, UNK

SCORES_AT_ONCE = 1 << 22
TOKENS_AT_ONCE = 1 << 24
MOST_SENTENCES = 10_000_000
MOST_TOKENS = 1_000_000  # In a sentence.


@dataclass(frozen=True)
class Sampler:
    """How to draw sentences. The fields are the arguments of `LanguageModel.sample`."""

    count: int
    seed: int | None
    temperature: float
    max_tokens: int
    unknown: bool

    def __post_init__(self) -> None:
        check_whole("The number of sentences", self.count, 0, MOST_SENTENCES)
        check_whole("The number of tokens", self.max_tokens, 1, MOST_TOKENS)
        check_whole("The seed", self.seed or 0, 0)
        if not 0 <= self.temperature < math.inf:
            raise SettingError(f"The temperature is {self.temperature}; it must be at least 0.")

    def sentences(
        self, model: Model, tokenizer: Tokenizer, opening: Sentence, values: Int[np.ndarray, "1 _"]
    ) -> list[str]:
        """Continue the opening `count` times, each up to a `</s>`, which is left out."""
        tokens = tokenizer.split_opening(opening)
        model, history = after(model, [tokens], values, room=self.max_tokens)
        rng = np.random.default_rng(self.seed)
        most = min(SCORES_AT_ONCE // len(model.vocabulary), TOKENS_AT_ONCE // self.max_tokens) or 1
        sentences = []
        for first in range(0, self.count, most):
            copies = history.take(np.zeros(min(most, self.count - first), int))
            sentences += [tokenizer.join(tokens + rest) for rest in self._draw(model, copies, rng)]
        return sentences

    def _draw(
        self, model: Model, histories: Histories, rng: np.random.Generator
    ) -> list[list[str]]:
        """The rest of a sentence for each history."""
        running = np.arange(len(histories.words))
        endings: list[list[str]] = [[] for _ in running]
        for _ in range(self.max_tokens):
            log_probs = model.next_log_probs(histories)
            if not self.unknown:
                log_probs[:, UNK] = -np.inf
            # The Gumbel trick draws from each row raised to 1 / temperature; 0 takes the best.
            words = np.argmax(log_probs + self.temperature * rng.gumbel(size=log_probs.shape), 1)
            goes_on = np.flatnonzero(words != EOS)
            if not len(goes_on):
                break
            running, words = running[goes_on], words[goes_on]
            histories = histories.take(goes_on).followed_by(words)
            for sentence, word in zip(running.tolist(), words.tolist(), strict=True):
                endings[sentence].append(model.vocabulary[word])
        return endings
