"""Drawing sentences from any model."""

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.model import Model
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import EOS, UNK

SCORES_AT_ONCE = 1 << 22


def sample(
    model: Model,
    opening: Histories,
    count: int,
    rng: np.random.Generator,
    *,
    temperature: float,
    max_tokens: int,
    unknown: bool,
) -> list[list[int]]:
    """Continue one history `count` times, each up to a `</s>`, which is left out."""
    sentences: list[list[int]] = [[] for _ in range(count)]
    size = max(SCORES_AT_ONCE // len(model.vocabulary), 1)
    for first in range(0, count, size):
        running = np.arange(first, min(first + size, count))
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
    return sentences


def _draw(
    log_probs: Float[np.ndarray, "batch words"], temperature: float, rng: np.random.Generator
) -> Int[np.ndarray, " batch"]:
    """A word from each row raised to 1 / temperature, by the Gumbel trick; 0 takes the best."""
    return np.argmax(log_probs + temperature * rng.gumbel(size=log_probs.shape), axis=1)
