"""The model with an estimate of its normaliser, for searches that try very many histories."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.arrays.softmax import exponentiate, row_blocks
from jlrlm.arrays.subsets import inclusion_probs
from jlrlm.core.ngrams import distinct, positions
from jlrlm.models.slr import equations
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.vocabulary import BOS, NOTHING

SAMPLED_WORDS = 512
FEW_SUCCESSORS = 32  # One of so few may take much of the mass, so a sample must not miss it.
MOST_REMEMBERED = 1 << 19


class Sample(NamedTuple):
    """The model's tables, cut down to the sampled words.

    Looking S up anew for each batch makes an estimate take about 1.4 times as long.
    """

    word: Float[np.ndarray, "sample rank"]
    bias: Float[np.ndarray, " sample"]  # Raised by the log of how many words each stands for.
    sparse: Float[np.ndarray, "frequent sample"]  # S, for the contexts with many successors.
    rows: Int[np.ndarray, " contexts+1"]  # Each context's row in `sparse`, or -1.


@dataclass(frozen=True, eq=False)
class EstimatedSlr(SlrModel):
    """ln Z(h) comes from a fixed importance sample of the vocabulary, and is remembered.

    Its probabilities are not exactly normalised, so they may rank hypotheses and nothing else.
    """

    _remembered: dict[bytes, float] = field(default_factory=dict, kw_only=True)

    @classmethod
    def of(cls, model: SlrModel) -> SlrModel:
        """A small vocabulary is summed over exactly."""
        if len(model.vocabulary) <= 4 * SAMPLED_WORDS:
            return model
        return cls(**{item.name: getattr(model, item.name) for item in fields(SlrModel)})

    def _log_normalisers(self, vectors: np.ndarray, contexts: np.ndarray) -> np.ndarray:
        if len(self._remembered) > MOST_REMEMBERED:
            self._remembered.clear()
        # Histories that differ only in unknown words are often the same to the model.
        marks = np.column_stack([vectors[:, :4].view(np.int32), contexts])
        keys = list(map(np.ndarray.tobytes, marks))
        new = {key: row for row, key in enumerate(keys) if key not in self._remembered}
        rows = np.array(list(new.values()), np.intp)
        parts = (rows[part] for part in row_blocks(len(rows), SAMPLED_WORDS))
        estimates = np.concatenate(
            [[], *(self._estimate(vectors[at], contexts[at]) for at in parts)]
        )
        self._remembered.update(zip(new, estimates.tolist(), strict=True))
        return np.array([self._remembered[key] for key in keys])

    def _estimate(
        self, vectors: Float[np.ndarray, "batch rank"], contexts: Int[np.ndarray, "batch slots"]
    ) -> Float[np.ndarray, " batch"]:
        """Sample the scores without the rare contexts' weights, then add those exactly."""
        sample = self._sample
        sparse = np.zeros((len(vectors), len(sample.word)), np.float32)
        for rows in sample.rows[contexts].T:
            sparse[rows >= 0] += sample.sparse[rows[rows >= 0]]
        peaks, sums = exponentiate(equations.scores(vectors, sample.word, sparse, sample.bias))
        is_rare = sample.rows[contexts] < 0
        frequent = np.where(is_rare, NOTHING, contexts)
        cells, pairs = self.pairs.cells(np.where(is_rare, contexts, NOTHING))
        cells, which = distinct(cells)
        owners, words = np.divmod(cells, len(self.vocabulary))
        before = self.scores_of(vectors[owners], frequent[owners], words) - peaks[owners, 0]
        added = np.exp(before) * np.expm1(np.bincount(which, self.parameters.sparse[pairs]))
        totals = sums[:, 0] + np.bincount(owners, added, len(vectors))
        return peaks[:, 0] + np.log(np.maximum(totals, sums[:, 0] / 2))  # S may be negative.

    @cached_property
    def _sample(self) -> Sample:
        """Draw the words systematically, in proportion to their counts."""
        popularity = np.maximum(self.counts.counts[0], 1.0)
        popularity[BOS] = 0
        probs = inclusion_probs(popularity, SAMPLED_WORDS)
        words = np.flatnonzero(np.diff(np.floor(np.cumsum(probs) + 0.5), prepend=0))
        frequent = np.flatnonzero(self.pairs.fanouts > FEW_SUCCESSORS)
        return Sample(
            word=self.parameters.word[words],
            bias=self.parameters.bias[words] - np.log(probs[words], dtype=np.float32),
            sparse=self.pairs.sums(self.parameters.sparse, frequent[:, None], words),
            rows=positions(frequent, self.pairs.shape[0] + 1),
        )
