"""Ragged rows under `jit`: a flat array of entries, cut into consecutive segments."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.rows import take_rows

TINY = 1e-30  # The least probability. Its reciprocal, in a gradient, still fits float32.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Segments:
    owners: Int[Array, " entries"]
    starts: Int[Array, " segments"]
    lengths: Int[Array, " segments"]
    longest: int = field(metadata={"static": True})

    @classmethod
    def of(cls, lengths: Int[np.ndarray, " segments"]) -> "Segments":
        lengths = lengths.astype(np.int32)
        owners = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        starts = np.cumsum(lengths, dtype=np.int32) - lengths
        longest = int(lengths.max(initial=0))
        return cls(jnp.asarray(owners), jnp.asarray(starts), jnp.asarray(lengths), longest)

    def __len__(self) -> int:
        return len(self.lengths)

    def members(self, segments: Int[Array, " *batch"]) -> Int[Array, "*batch longest"]:
        """The entries of each segment, padded with -1. Segment -1 has none."""
        starts, lengths = (take_rows(x, segments)[..., None] for x in (self.starts, self.lengths))
        steps = jnp.broadcast_to(jnp.arange(self.longest), (*segments.shape, self.longest))
        return jnp.where(steps < lengths, starts + steps, -1)


def to_dense(
    values: Float[Array, "batch width"], columns: Int[Array, "batch width"], size: int
) -> Float[Array, "batch size"]:
    """Rows of `size` zeros, to which each value is added in its column."""
    rows = jnp.arange(len(values))[:, None]
    return jnp.zeros((len(values), size), values.dtype).at[rows, columns].add(values)


def segment_softmax(
    logits: Float[Array, " entries"], owners: Int[Array, " entries"], segments: int
) -> Float[Array, " entries"]:
    peaks = jax.ops.segment_max(jax.lax.stop_gradient(logits), owners, segments)
    terms = jnp.exp(logits - take_rows(peaks, owners))
    return terms / take_rows(jax.ops.segment_sum(terms, owners, segments), owners)


def softmax_with_rest(
    logits: Float[Array, " entries"], owners: Int[Array, " entries"], segments: int
) -> tuple[Float[Array, " entries"], Float[Array, " segments"]]:
    """Each entry's probability, and what each segment has left over, whose logit is zero."""
    owners = jnp.concatenate([owners, jnp.arange(segments, dtype=owners.dtype)])
    probs = segment_softmax(jnp.pad(logits, (0, segments)), owners, segments)
    return probs[: len(logits)], jnp.maximum(probs[len(logits) :], TINY)


def safe_log(probs: Float[Any, " *shape"]) -> Float[Any, " *shape"]:
    """The logarithm, kept finite at zero. A NumPy array stays one."""
    xp = probs.__array_namespace__()
    return xp.log(xp.maximum(probs, TINY))
