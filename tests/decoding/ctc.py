"""Made-up posteriors, and the slow plain definition of CTC to test against."""

from collections import defaultdict
from itertools import groupby, product

import numpy as np

LABELS = ["<pad>", "|", *"abcdefghijklmnopqrstuvwxyz"]
TEXT = [
    "the red fox ran home",
    "the red hen ran away",
    "a red fox sat down",
    "the old hen sat down",
    "a fox ran to the hen",
] * 3


def heard(*frames, labels=LABELS):
    """Log probabilities of a frame for each label or mapping of labels, with a blank after each.

    A string stands for its letters, with `|` for the space, unless it is a label itself.
    """
    spread = []
    for frame in frames:
        is_text = isinstance(frame, str) and frame not in labels
        spread += frame.replace(" ", "|") if is_text else [frame]
    probs = np.full((2 * len(spread), len(labels)), 1e-6)
    probs[1::2, labels.index("<pad>")] = 1
    for row, frame in zip(probs[::2], spread, strict=True):
        for label, prob in ({frame: 1} if isinstance(frame, str) else frame).items():
            row[labels.index(label)] = prob
    return np.log(probs / probs.sum(axis=1, keepdims=True))


def random_log_probs(seed, frames, labels):
    return np.log(np.random.default_rng(seed).dirichlet(np.full(labels, 0.7), frames))


def every_text(log_probs, letters, joiner=" "):
    """ln p_ctc of each text, by adding up every alignment. A label's letters may hold a space."""
    totals = defaultdict(float)
    for path in product(range(len(letters)), repeat=len(log_probs)):
        text = joiner.join("".join(letters[label] for label, _ in groupby(path)).split())
        totals[text] += np.exp(log_probs[np.arange(len(path)), path].sum())
    return {text: np.log(total) for text, total in totals.items()}
