"""The exact softmax on the devices, for large jobs: normalisers, distributions and shortlists."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.compressed import Compressed
from jlrlm.models.slr.equations import Params, scores
from jlrlm.models.slr.pairs import Pairs
from jlrlm.runtime.mesh import DataMesh
from jlrlm.text.vocabulary import NOTHING

# The most histories, and the most scores, that a device takes at once. A CPU's should stay in its
# cache, and an accelerator's should keep all of its cores busy.
BLOCK_HISTORIES = {"cpu": 256, "accelerator": 4096}
BLOCK_SCORES = {"cpu": 1 << 24, "accelerator": 1 << 26}

Vectors = Float[Array, "batch rank"]
Contexts = Int[Array, "batch slots"]


class Softmax(NamedTuple):
    """W, b and S: all that turns a history's vector and contexts into a distribution."""

    word: Float[Array | np.ndarray, "words rank"]
    bias: Float[Array | np.ndarray, " words"]
    sparse: Compressed

    @classmethod
    def of(cls, pairs: Pairs, params: Params[np.ndarray]) -> "Softmax":
        """The tables as NumPy arrays, which the caller puts on its devices."""
        sparse = Compressed(pairs.starts.astype(np.int32), pairs.words, params.sparse)
        return cls(params.word, params.bias, sparse)

    def logits(self, vectors: Vectors, contexts: Contexts) -> Float[Array, "batch words"]:
        # The weights of a context that the whole batch has are added once, to the bias.
        is_shared = (contexts == contexts[:1]).all(axis=0, keepdims=True)
        shared = jnp.where(is_shared, contexts[:1], NOTHING)
        bias = self.sparse.write(jnp.asarray(self.bias)[None, :], shared)[0]
        zeros = jnp.zeros((len(vectors), len(bias)), bias.dtype)
        sparse = self.sparse.write(zeros, jnp.where(is_shared, NOTHING, contexts))
        return scores(vectors, self.word, sparse, bias)

    def log_normalisers(self, vectors: Vectors, contexts: Contexts) -> Float[Array, " batch"]:
        return jax.nn.logsumexp(self.logits(vectors, contexts), axis=1)

    def next_log_probs(self, vectors: Vectors, contexts: Contexts) -> Float[Array, "batch words"]:
        return jax.nn.log_softmax(self.logits(vectors, contexts), axis=1)

    def shortlist_scores(
        self, vectors: Vectors, contexts: Contexts, words: Int[Array, " shortlist"]
    ) -> Float[Array, "batch shortlist"]:
        return self.logits(vectors, contexts)[:, words]


@dataclass(frozen=True, eq=False)
class DeviceSoftmax:
    """A `Softmax` with a copy on each device, which the host calls with any number of histories."""

    softmax: Softmax
    params: Params[np.ndarray]
    mesh: DataMesh

    @classmethod
    def of(cls, pairs: Pairs, params: Params[np.ndarray]) -> "DeviceSoftmax":
        """The tables are sent once, and stay for as long as their model does."""
        mesh = DataMesh.current()
        kept = _kept.get(pairs)
        if kept is None or kept.params is not params or kept.mesh != mesh:
            kept = _kept[pairs] = cls(mesh.replicated(Softmax.of(pairs, params)), params, mesh)
        return kept

    def block_size(self) -> int:
        """The histories that a device takes at once."""
        most = BLOCK_SCORES[self.mesh.kind] // len(self.params.bias)
        return max(min(BLOCK_HISTORIES[self.mesh.kind], most), 1)

    def log_normalisers(self, vectors: np.ndarray, contexts: np.ndarray) -> np.ndarray:
        return self._in_blocks(Softmax.log_normalisers, vectors, contexts)

    def next_log_probs(self, vectors: np.ndarray, contexts: np.ndarray) -> np.ndarray:
        return self._in_blocks(Softmax.next_log_probs, vectors, contexts)

    def shortlist_scores(
        self, vectors: np.ndarray, contexts: np.ndarray, words: Int[np.ndarray, " shortlist"]
    ) -> np.ndarray:
        padded = np.pad(words.astype(np.int32), (0, _power_of_two(len(words)) - len(words)))
        shortlisted = self._in_blocks(
            Softmax.shortlist_scores, vectors, contexts, self.mesh.replicated(padded)
        )
        return shortlisted[:, : len(words)]

    def _in_blocks(
        self, method: Callable[..., Array], vectors: np.ndarray, contexts: np.ndarray, *more: Any
    ) -> np.ndarray:
        """Run `method` on a block of histories for each device. Blocks come in few shapes."""
        mesh = self.mesh
        total = len(vectors)
        height = min(self.block_size(), _power_of_two(total))
        local_rows = np.arange(mesh.size * height).reshape(mesh.size, height)[mesh.own]
        done = list[np.ndarray]()
        running = list[Array]()
        for start in range(0, total, mesh.size * height):
            rows = np.minimum(start + local_rows, total - 1)
            blocks = mesh.shard((vectors[rows], contexts[rows]))
            running.append(_on_each_device(method, mesh, (self.softmax, more), blocks))
            if len(running) > 1:  # The host stays one block ahead of the devices.
                done.append(np.asarray(running.pop(0)))
        return np.concatenate([*done, *map(np.asarray, running)])[:total]


_kept = WeakKeyDictionary[Pairs, DeviceSoftmax]()


@partial(jax.jit, static_argnames="method")
def _on_each_device(
    method: Callable[..., Array], mesh: DataMesh, common: tuple[Softmax, Any], blocks: Any
) -> Array:
    return mesh.all_gather(lambda given, block: method(given[0], *block, *given[1]), common, blocks)


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
