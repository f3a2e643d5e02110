"""The held-out tokens on which a fit makes its choices."""

from typing import NamedTuple

import numpy as np

from jlrlm.models.counted import CountedModel, Windows, Words
from jlrlm.models.task import Task
from jlrlm.text import held_out

FEWEST_TOKENS = 50


class DevSet(NamedTuple):
    """Held-out words, all of which training saw, after their histories. The order is random."""

    windows: Windows
    words: Words

    @classmethod
    def of(cls, task: Task, most: int) -> "DevSet | None":
        """At most `most` tokens of the task's dev text; None if too few can be trusted."""
        if (dev := task.dev) is None:
            return None
        is_fair = task.counts.counts[0][dev.targets] > 0
        is_repeat = held_out.is_repeat(dev, task.corpus)
        if is_repeat.mean() > held_out.MOST_REPEATS:
            is_fair &= ~is_repeat
        at = np.random.default_rng(task.seed).permutation(np.flatnonzero(is_fair))[:most]
        if len(at) < FEWEST_TOKENS:
            return None
        window = task.order - 1
        return cls(dev.histories(window, at).last(window, len(dev.vocabulary)), dev.targets[at])

    def loss(self, model: CountedModel) -> float:
        """In nats for each token."""
        return -float(model.seen_log_probs(self.windows, self.words).mean(dtype=np.float64))
