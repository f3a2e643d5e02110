"""The host's side of training: shuffled tokens, drawn words, and the sparse weights they meet."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from jlrlm.arrays.subsets import systematic_draws
from jlrlm.core.ngrams import Rows, distinct, positions
from jlrlm.models.slr.layout import Examples
from jlrlm.models.slr.likelihood import Batch
from jlrlm.models.slr.pairs import Pairs
from jlrlm.optim import loop
from jlrlm.runtime.mesh import DataMesh
from jlrlm.text.vocabulary import NOTHING

STEPS_PER_STACK = 16
STEPS_PER_DRAW = 2  # Sharing a draw saves filtering S for it, and costs a little perplexity.
FLAT_SHARE = 0.1  # The rate holds for this share of training, then falls linearly to zero.


Plan = tuple[Int[np.ndarray, "steps batch"], Int[np.ndarray, "draws drawn"]]  # Tokens, words.


@dataclass(frozen=True, eq=False)
class Batches:
    """Stacks of batches for `trainer.step`, each with its share of the full rate.

    A stack's arrays are [steps, devices, ...]. The devices split a batch's tokens and share its
    draw, and a process prepares only its own devices' parts.

    Attributes:
        first: The stacks before this one are left out.
    """

    examples: Examples
    pairs: Pairs
    chances: Float[np.ndarray, " words"]
    spellings: Int[np.ndarray, "words extra"]
    batch_size: int
    epochs: int
    seed: int
    mesh: DataMesh
    first: int = 0
    offsets: Callable[[Rows, Rows], np.ndarray] | None = None  # From tokens and drawn words.

    @property
    def _steps(self) -> float:
        return len(self.examples.targets) * self.epochs / self.batch_size

    def __len__(self) -> int:
        return math.ceil(self._steps / STEPS_PER_STACK) - self.first

    def __iter__(self) -> Iterator[tuple[Batch, Float[Array | np.ndarray, " steps"]]]:
        capacity, plans = 1, islice(self._plans(), self.first, None)
        for number, parts in enumerate(loop.prepared(self._parts, plans), self.first):
            longest = self.mesh.largest(max(part.cells.shape[1] for part in parts))
            if longest > capacity:  # Each capacity is compiled anew, so leave room.
                capacity = _round_up(1.1 * longest)
            padded = (
                part._replace(
                    cells=_padded(part.cells, capacity),
                    drawn_pairs=_padded(part.drawn_pairs, capacity),
                )
                for part in parts
            )
            stack = jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *padded)
            done = (number * STEPS_PER_STACK + np.arange(STEPS_PER_STACK)) / self._steps
            pace = np.clip((1 - done) / (1 - FLAT_SHARE), 0, 1).astype(np.float32)
            yield self.mesh.shard(stack, axis=1), self.mesh.replicated(pace)

    def _plans(self) -> Iterator[Plan]:
        """All that is random, which is cheap enough to go through again on resuming."""
        rng = np.random.default_rng(self.seed)
        draws = systematic_draws(self.chances, rng)
        for tokens in self._shuffled(rng):
            yield tokens, np.stack(list(islice(draws, STEPS_PER_STACK // STEPS_PER_DRAW)))

    def _parts(self, plan: Plan) -> list[Any]:
        tokens, drawn = plan
        spare = -self.batch_size % self.mesh.size
        tokens = np.pad(tokens, ((0, 0), (0, spare)), constant_values=NOTHING)
        shares = np.hsplit(tokens, self.mesh.size)
        return [self._part(shares[device], drawn) for device in self.mesh.own]

    def _part(self, tokens: Rows, drawn: Rows) -> Batch:
        """One device's batches, on the host."""
        examples = self.examples
        groups = list(zip(tokens.reshape(len(drawn), -1), drawn, strict=True))
        cells, drawn_pairs, scopes, shared = zip(
            *(step for group in groups for step in self._cells(*group)), strict=True
        )
        longest = max(map(len, cells))
        most_shared = min(len(self._shared[0]), tokens.shape[1] * examples.shared.shape[1])
        words = np.hstack(
            [examples.targets[tokens], drawn.repeat(STEPS_PER_DRAW, axis=0)], dtype=np.int32
        )
        arrays: dict[str, Any] = {
            "scales": np.tile(examples.scales, (STEPS_PER_STACK, 1)),
            "weights": examples.weights[tokens] * (tokens >= 0),
            "words": words,
            "spellings": self.spellings[words].swapaxes(1, 2),
            "log_chances": np.log(self.chances[words], dtype=np.float32),
            "drawn_pairs": _padded(drawn_pairs, longest),
            "cells": _padded(cells, longest),
            "scopes": np.stack(scopes, dtype=np.int32),
            "shared": _padded(shared, most_shared),
        }
        own = {
            "features": examples.features,
            "target_pairs": examples.pairs,
            "values": examples.values,
        }
        for name, rows in own.items():
            arrays[name] = rows[tokens]
            arrays[name][tokens < 0] = NOTHING
        if self.offsets:
            offsets = np.stack([self.offsets(*group) for group in groups])
            arrays["offsets"] = offsets.reshape(*tokens.shape, -1)
        return Batch(**arrays)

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

    @cached_property
    def _shared(self) -> tuple[Rows, csr_array]:
        """The contexts that are a value alone, and their pairs' numbers at [word, context].

        Such a context has most words, so it is quicker to start from the few that are drawn.
        """
        contexts, _ = distinct(self.examples.shared.ravel())
        return contexts, self.pairs.numbers[contexts].T.tocsr()

    def _cells(self, tokens: Rows, drawn: Rows) -> Iterator[tuple[Rows, Rows, np.ndarray, Rows]]:
        """For each batch that shares a draw, its `cells`, `drawn_pairs`, `scopes` and `shared`."""
        cells, pairs = self.pairs.cells_among(self.examples.contexts[tokens], drawn)
        span, (contexts, by_word) = len(tokens) // STEPS_PER_DRAW * len(drawn), self._shared
        cuts = np.searchsorted(cells, np.arange(STEPS_PER_DRAW + 1, dtype=np.int32) * span)
        if len(contexts):
            found = by_word[drawn]
            columns = np.repeat(np.arange(len(drawn), dtype=np.int32), np.diff(found.indptr))
        for step, batch in enumerate(np.split(self.examples.shared[tokens], STEPS_PER_DRAW)):
            own = slice(cuts[step], cuts[step + 1])  # Cells ascend from token to token.
            places, numbers = cells[own] - step * span, pairs[own]
            shared, scopes = distinct(batch.ravel())
            if len(shared):
                rows = positions(np.searchsorted(contexts, shared), len(contexts))[found.indices]
                places = np.append(places, (span + rows * len(drawn) + columns)[rows >= 0])
                numbers = np.append(numbers, found.data[rows >= 0])
            yield places, numbers, scopes.reshape(batch.shape), shared


def _padded(lists: Sequence[Rows] | Rows, length: int) -> Int[np.ndarray, "lists length"]:
    padded = np.full((len(lists), length), NOTHING, np.int32)
    for row, items in zip(padded, lists, strict=True):
        row[: len(items)] = items
    return padded


def _round_up(size: float) -> int:
    """The next of eight sizes to a doubling, so that similar runs share their compiled step."""
    return math.ceil(2 ** (math.ceil(8 * math.log2(size)) / 8))
