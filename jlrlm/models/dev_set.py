"""The held-out tokens on which a fit makes its choices."""

from typing import NamedTuple

import numpy as np

from jlrlm.models.counted import CountedModel, Windows, Words
from jlrlm.models.task import Task

FEWEST_TOKENS = 50


class DevSet(NamedTuple):
    """Held-out words, all of which training saw, after their histories. The order is random."""

    windows: Windows
    words: Words

    @classmethod
    def of(cls, task: Task, most: int) -> "DevSet | None":
        """At most `most` tokens of the task's dev text; None if it has too few."""
        if (dev := task.dev) is None:
            return None
        rng, window = np.random.default_rng(task.seed), task.order - 1
        new = rng.permutation(np.flatnonzero(task.counts.counts[0][dev.targets] > 0))
        if len(new) < FEWEST_TOKENS:
            return None
        hedge = task.hedge
        new = new[: round(most * (1 - hedge))]
        old = task.recurring(round(len(new) * hedge / (1 - hedge)), rng)
        parts = (dev, new), (task.corpus, old)
        windows = [
            text.histories(window, at).last(window, len(dev.vocabulary)) for text, at in parts
        ]
        words = np.concatenate([text.targets[at] for text, at in parts])
        order = rng.permutation(len(words)) if hedge else slice(None)
        return cls(np.concatenate(windows)[order], words[order])

    def loss(self, model: CountedModel) -> float:
        """In nats for each token."""
        return -float(model.seen_log_probs(self.windows, self.words).mean(dtype=np.float64))
