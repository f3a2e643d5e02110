"""Training text that stays on the devices, and the shuffle by which a step picks its batch.

The text is cut into as many equal *lanes* as a batch has tokens, and a batch takes one token from
each. An epoch visits the positions of a lane in a random order, which each lane rotates by a random
offset of its own. So every token comes once, batches differ from epoch to epoch, and the host
draws only one number for each step and one for each lane.

Each device holds only its own lanes. Text that does not fit is divided into shards, which take
turns on the devices.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from jlrlm.core.ngrams import Rows
from jlrlm.models.slr.layout import Examples
from jlrlm.runtime.mesh import DataMesh
from jlrlm.text.vocabulary import NOTHING

# A dispatch should take some tens of milliseconds: long enough to hide its own cost, and short
# enough to stop at once on Ctrl-C.
STEPS_A_DISPATCH = {"cpu": 64, "accelerator": 256}
SHARD_BYTES = 1 << 25  # On a CPU, where a shard is a second copy of text that the host holds.
SHARD_SHARE = 0.15  # Of an accelerator's memory. It holds two shards while they change places.


class Passes(NamedTuple):
    """Some passes over shards that take turns. On the mesh, arrays have a first axis of devices."""

    examples: Examples[Array]  # Shard after shard, and in each lane after lane.
    order: Int[Array, "*devices passes steps"]
    offsets: Int[Array, "*devices passes lanes"]

    def batch(self, step: Int[Array, ""]) -> Examples[Array]:
        """One device's tokens in a step. Step numbers go on from pass to pass."""
        passes, steps = self.order.shape
        width = self.offsets.shape[1]
        turn = step // steps % passes
        lanes = (turn * width + jnp.arange(width)) % (len(self.examples.targets) // steps)
        tokens = lanes * steps + (self.order[turn, step % steps] + self.offsets[turn]) % steps
        return jax.tree.map(lambda column: column[tokens], self.examples)


@dataclass(frozen=True, eq=False)
class Epochs:
    """The passes that training makes over some tokens of a text.

    Attributes:
        count: How many times each of `tokens` is visited.
    """

    examples: Examples[np.ndarray]
    tokens: Rows
    count: int
    batch_size: int
    mesh: DataMesh

    @property
    def lanes(self) -> int:
        """The number of lanes on each device."""
        return -(-self.batch_size // self.mesh.size)

    @property
    def shards(self) -> int:
        room = SHARD_SHARE * self.mesh.memory if self.mesh.kind == "accelerator" else SHARD_BYTES
        return math.ceil(len(self.tokens) * self.examples.bytes_a_token / self.mesh.size / room)

    @property
    def dispatches(self) -> tuple[int, int]:
        """The dispatches in a pass, and the steps in each. Equal lengths are compiled once."""
        steps = -(-len(self.tokens) // (self.shards * self.batch_size))
        count = -(-steps // STEPS_A_DISPATCH[self.mesh.kind])
        return count, -(-steps // count)

    @property
    def steps(self) -> int:
        """The number of steps in a pass."""
        return math.prod(self.dispatches)

    def bytes_needed(self, *replicated: object) -> int:
        """The bytes that each device needs, for a shard and for its copy of these arrays."""
        arrays = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(replicated))
        return arrays + self.lanes * self.steps * self.examples.bytes_a_token

    def whole(self, seed: int) -> Passes:
        """All the passes at once, with all the shards on the devices."""
        numbers = range(self.count * self.shards)
        return Passes(self._placed(range(self.shards)), *self._shuffles(seed, numbers))

    def dispatched(
        self, seed: int, first: int = 0
    ) -> Iterator[tuple[Passes, Int[Array, " steps"]]]:
        """For each dispatch from `first` on, its pass and the numbers of its steps."""
        count, length = self.dispatches
        examples = None
        for number in range(first // count, self.count * self.shards):
            if examples is None or self.shards > 1:
                examples = self._placed([number % self.shards])
            one_pass = Passes(examples, *self._shuffles(seed, [number]))
            for dispatch in range(max(first, number * count), (number + 1) * count):
                steps = dispatch * length + np.arange(length, dtype=np.int32)
                yield one_pass, self.mesh.replicated(steps)

    def _placed(self, shards: Iterable[int]) -> Examples[Array]:
        tokens = np.hstack([self.grid(shard)[self.mesh.own] for shard in shards])
        return self.mesh.shard(self.examples.take(tokens.reshape(len(tokens), -1)))

    def _shuffles(self, seed: int, passes: Iterable[int]) -> list[Array]:
        """The order of the steps and the offsets of the lanes, in the passes with these numbers."""
        orders = []
        offsets = []
        for number in passes:
            rng = np.random.default_rng([seed, number])
            orders.append(np.tile(rng.permutation(self.steps).astype("i4"), (self.mesh.size, 1)))
            offsets.append(
                self._by_device(rng.integers(self.steps, size=self.batch_size, dtype="i4"), 0)
            )
        return self.mesh.shard([np.stack(x, axis=1)[self.mesh.own] for x in (orders, offsets)])

    def grid(self, shard: int) -> Int[np.ndarray, "devices lanes steps"]:
        """A shard's tokens, which come from all over the text; -1 pads the lanes evenly."""
        tokens = self.tokens[shard :: self.shards]
        grid = np.full((self.batch_size, self.steps), NOTHING, np.int32)
        lengths = np.diff(np.arange(self.batch_size + 1) * len(tokens) // self.batch_size)
        grid[np.arange(self.steps)[None, :] < lengths[:, None]] = tokens
        return self._by_device(grid, NOTHING)

    def _by_device(self, by_lane: np.ndarray, fill: int) -> np.ndarray:
        spare = np.full((-self.batch_size % self.mesh.size, *by_lane.shape[1:]), fill, np.int32)
        return np.concatenate([by_lane, spare]).reshape(self.mesh.size, -1, *by_lane.shape[1:])
