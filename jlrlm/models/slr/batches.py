"""The host's side of training: shuffled tokens, drawn words, and the sparse weights they meet."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.core.ngrams import Rows
from jlrlm.models.slr.layout import Examples
from jlrlm.models.slr.likelihood import Batch
from jlrlm.models.slr.pairs import Pairs
from jlrlm.optim.subsets import systematic_draws
from jlrlm.text.vocabulary import NOTHING

STEPS_PER_STACK = 16
STEPS_PER_DRAW = 2  # Sharing a draw saves filtering S for it, and costs a little perplexity.
FLAT_SHARE = 0.1  # The rate holds for this share of training, then falls linearly to zero.


@dataclass(frozen=True, eq=False)
class Batches:
    """Stacks of batches for `trainer.step`, each with its share of the full rate."""

    examples: Examples
    scales: Float[np.ndarray, " slots"]
    pairs: Pairs
    chances: Float[np.ndarray, " words"]
    batch_size: int
    epochs: int
    seed: int

    @property
    def _steps(self) -> float:
        return len(self.examples.targets) * self.epochs / self.batch_size

    def __len__(self) -> int:
        return math.ceil(self._steps / STEPS_PER_STACK)

    def __iter__(self) -> Iterator[tuple[Batch, Float[Array, " steps"]]]:
        rng = np.random.default_rng(self.seed)
        draws, capacity = systematic_draws(self.chances, rng), 1
        for number, tokens in enumerate(self._shuffled(rng)):
            drawn = np.stack(list(islice(draws, STEPS_PER_STACK // STEPS_PER_DRAW)))
            groups = zip(tokens.reshape(len(drawn), -1), drawn, strict=True)
            lists = [pair for group, words in groups for pair in self._cells(group, words)]
            if (longest := max(len(cells) for cells, _ in lists)) > capacity:
                capacity = _round_up(1.1 * longest)  # Each capacity is compiled anew.
            cells, drawn_pairs = np.full((2, STEPS_PER_STACK, capacity), NOTHING, np.int32)
            for at, (places, pairs) in enumerate(lists):
                cells[at, : len(places)], drawn_pairs[at, : len(pairs)] = places, pairs

            features, own_pairs = self.examples.features[tokens], self.examples.pairs[tokens]
            features[tokens < 0] = own_pairs[tokens < 0] = NOTHING
            targets = self.examples.targets[tokens]
            words = np.hstack([targets, drawn.repeat(STEPS_PER_DRAW, axis=0)], dtype=np.int32)
            arrays = {
                "features": features,
                "values": np.broadcast_to(self.scales, features.shape),
                "weights": (tokens >= 0).astype(np.float32),
                "words": words,
                "log_chances": np.log(self.chances[words], dtype=np.float32),
                "target_pairs": own_pairs,
                "drawn_pairs": drawn_pairs,
                "cells": cells,
            }
            done = (number * STEPS_PER_STACK + np.arange(STEPS_PER_STACK)) / self._steps
            pace = np.clip((1 - done) / (1 - FLAT_SHARE), 0, 1).astype(np.float32)
            yield Batch(**jax.device_put(arrays)), jax.device_put(pace)

    def _shuffled(self, rng: np.random.Generator) -> Iterator[Int[np.ndarray, "steps batch"]]:
        """Token numbers, epoch after epoch; -1 fills the last stack."""
        size, left = STEPS_PER_STACK * self.batch_size, np.empty(0, np.intp)
        for _ in range(self.epochs):
            order = np.concatenate([left, rng.permutation(len(self.examples.targets))])
            whole, left = np.split(order, [len(order) // size * size])
            yield from whole.reshape(-1, STEPS_PER_STACK, self.batch_size)
        if len(left):
            left = np.pad(left, (0, size - len(left)), constant_values=NOTHING)
            yield left.reshape(STEPS_PER_STACK, self.batch_size)

    def _cells(self, tokens: Rows, drawn: Rows) -> Iterator[tuple[Rows, Rows]]:
        """For each batch that shares a draw, the cells with a sparse weight, and its number."""
        cells, pairs = self.pairs.cells_among(self.examples.contexts[tokens], drawn)
        firsts = np.arange(STEPS_PER_DRAW + 1, dtype=np.int32) * self.batch_size * len(drawn)
        cuts = np.searchsorted(cells, firsts)  # Cells ascend from token to token.
        for first, (start, stop) in zip(firsts, pairwise(cuts), strict=False):
            yield cells[start:stop] - first, pairs[start:stop]


def _round_up(size: float) -> int:
    """The next of eight sizes to a doubling, so that similar runs share their compiled step."""
    return math.ceil(2 ** (math.ceil(8 * math.log2(size)) / 8))
