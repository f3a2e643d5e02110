"""Drawing sentences from any model."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.model import Model
from jlrlm.errors import check_whole
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import EOS, UNK

SCORES_AT_ONCE = 1 << 22
TOKENS_AT_ONCE = 1 << 24
MOST_SENTENCES = 10_000_000
MOST_TOKENS = 1_000_000  # In a sentence.


def sample(
    model: Model,
    opening: Histories,
    count: int,
    rng: np.random.Generator,
    *,
    temperature: float,
    max_tokens: int,
    unknown: bool,
) -> Iterator[list[int]]:
    """Continue one history `count` times, each up to a `</s>`, which is left out."""
    check_whole("The number of sentences", count, 0, MOST_SENTENCES)
    check_whole("The number of tokens", max_tokens, 1, MOST_TOKENS)
    size = max(min(SCORES_AT_ONCE // len(model.vocabulary), TOKENS_AT_ONCE // max_tokens), 1)
    for first in range(0, count, size):
        running = np.arange(min(size, count - first))
        sentences: list[list[int]] = [[] for _ in running]
        histories = opening.take(np.zeros(len(running), int))
        for _ in range(max_tokens):
            log_probs = model.next_log_probs(histories)
            if not unknown:
                log_probs[:, UNK] = -np.inf
            words = _draw(log_probs, temperature, rng)
            goes_on = np.flatnonzero(words != EOS)
            if not len(goes_on):
                break
            running, words = running[goes_on], words[goes_on]
            histories = histories.take(goes_on).followed_by(words)
            for sentence, word in zip(running.tolist(), words.tolist(), strict=True):
                sentences[sentence].append(word)
        yield from sentences


def _draw(
    log_probs: Float[np.ndarray, "batch words"], temperature: float, rng: np.random.Generator
) -> Int[np.ndarray, " batch"]:
    """A word from each row raised to 1 / temperature, by the Gumbel trick; 0 takes the best."""
    return np.argmax(log_probs + temperature * rng.gumbel(size=log_probs.shape), axis=1)
