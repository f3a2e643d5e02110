"""Synthetic posteriors, for trying the decoder where no recogniser is at hand."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

BLANK, GAP = "<pad>", "|"
# The right label's logit stands this far above the others, which have a standard deviation of one.
SPIKE_MEAN, SPIKE_DEVIATION, BLANK_SPIKE = 11.0, 3.0, 12.0
RIVAL_SPIKE = 5.0  # For the blank, and for two letters that are drawn for each frame.


def labels_for(sentences: Sequence[str]) -> list[str]:
    """The blank, the gap and every character of a text, as wav2vec2 would list them."""
    return [BLANK, GAP, *sorted(set("".join(sentences)) - {" "})]


def synthetic_posteriors(
    sentence: str, labels: Sequence[str], rng: np.random.Generator
) -> Float[np.ndarray, "frames labels"]:
    """Logits with a noisy frame for each letter, then a blank one. They know no language."""
    ids = [labels.index(character) for character in sentence.replace(" ", GAP)]
    logits, frames = rng.standard_normal((2 * len(ids), len(labels))), 2 * np.arange(len(ids))
    logits[frames[:, None], rng.integers(2, len(labels), (len(ids), 2))] += RIVAL_SPIKE
    logits[frames, 0] += RIVAL_SPIKE
    logits[frames, ids] += rng.normal(SPIKE_MEAN, SPIKE_DEVIATION, len(ids)) + (np.array(ids) == 1)
    logits[frames + 1, 0] += BLANK_SPIKE
    return logits.astype(np.float32)
