"""Data parallelism: each device holds all of the parameters, and takes a shard of the data.

One device is a mesh too, so there is a single code path. Where the devices belong to several
processes, every process must make the same calls in the same order.
"""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jlrlm.errors import JlrlmError

Tree = TypeVar("Tree")
AXIS = "data"
_current = ContextVar["DataMesh | None"]("mesh", default=None)


@jax.tree_util.register_static
@dataclass(frozen=True)
class DataMesh:
    """The devices that share a job. It has no leaves, so a jitted function can be given it."""

    grid: Mesh

    @classmethod
    def of(cls, devices: Sequence[Any]) -> "DataMesh":
        return cls(Mesh(np.array(devices), (AXIS,)))

    @classmethod
    def current(cls) -> "DataMesh":
        """The mesh that is `active`, or else JAX's default device."""
        if mesh := _current.get():
            return mesh
        default = jax.default_device.value  # A device, a platform's name or None.
        is_device = isinstance(default, jax.Device)
        return cls.of([default] if is_device else jax.local_devices(backend=default)[:1])

    @contextmanager
    def active(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    @property
    def size(self) -> int:
        return self.grid.size

    @property
    def own(self) -> list[int]:
        """The numbers of this process's devices."""
        local = self.grid.local_devices
        return [number for number, device in enumerate(self.grid.devices) if device in local]

    @property
    def kind(self) -> str:
        """Either "cpu" or "accelerator", which want batches and blocks of different sizes."""
        return "cpu" if self.grid.local_devices[0].platform == "cpu" else "accelerator"

    @property
    def memory(self) -> float:
        """The bytes that JAX may use on each device. A CPU shares the host's, and has no limit."""
        stats = (device.memory_stats() or {} for device in self.grid.local_devices)
        return min(own.get("bytes_limit", math.inf) for own in stats)

    def check_room(self, needed: float, what: str, remedy: str) -> None:
        """Refuse `what`, if the bytes `needed` on each device would not fit there."""
        if needed > self.memory:
            raise JlrlmError(
                f"{what} would need about {needed / 1e9:,.1f} GB on each "
                f"{self.grid.local_devices[0].device_kind}, which has {self.memory / 1e9:,.1f} GB. "
                f"{remedy}, or set JAX_PLATFORMS=cpu to use the host's memory."
            )

    def replicated(self, tree: object) -> Any:
        """A copy for each device, of arrays that every process has alike."""
        self.agree(tree)
        return self._placed(tree, PartitionSpec())

    def shard(self, tree: object, axis: int = 0) -> Any:
        """One array from the shares of this process's devices, which lie along `axis`."""
        return self._placed(tree, PartitionSpec(*[None] * axis, AXIS))

    def _placed(self, tree: Tree, spec: PartitionSpec) -> Tree:
        sharding = NamedSharding(self.grid, spec)
        if len(self.own) == self.size:
            return jax.device_put(tree, sharding)
        place = partial(jax.make_array_from_process_local_data, sharding)
        return jax.tree.map(lambda leaf: place(np.asarray(leaf)), tree)

    def all_gather(self, function: Callable[[Any, Any], Tree], common: Any, shares: Any) -> Tree:
        """`function(common, shares[d])` on each device d, with the results end to end."""

        def join(result: Array) -> Array:
            if not result.size:
                return jnp.concatenate([result] * self.size)
            return jax.lax.all_gather(result, AXIS, tiled=True)

        return self._mapped(function, join, common, shares)

    def psum(self, function: Callable[[Any, Any], Tree], common: Any, shares: Any) -> Tree:
        """`function(common, shares[d])` on each device d, with the results added up."""
        return self._mapped(function, partial(jax.lax.psum, axis_name=AXIS), common, shares)

    def _mapped(
        self,
        function: Callable[[Any, Any], Tree],
        combine: Callable[[Array], Array],
        common: Any,
        shares: Any,
    ) -> Tree:
        def on_device(common: Any, share: Any) -> Tree:
            results = function(common, jax.tree.map(lambda x: x[0], share))
            # XLA would copy every result, even for a collective of one device.
            return jax.tree.map(combine, results) if self.size > 1 else results

        # Unchecked, a gradient that `function` takes is its own device's, and not already a sum.
        whole, split = PartitionSpec(), PartitionSpec(AXIS)
        return jax.shard_map(
            on_device, mesh=self.grid, in_specs=(whole, split), out_specs=whole, check_vma=False
        )(common, shares)

    def largest(self, number: int) -> int:
        """The largest of the numbers that the processes give, so that they can agree on a shape."""
        if len(self.own) == self.size:
            return number
        return int(_largest(self.shard(np.full(len(self.own), number, np.int32))))

    def agree(self, *trees: object) -> None:
        """Refuse inputs that differ between the processes, which would crash or mix two runs.

        Of an array of floats only the shape counts, since hosts may round differently. What is no
        array is compared by its `repr`.
        """
        if len(self.own) == self.size:
            return
        digest = 0
        for leaf in jax.tree.leaves(trees):
            digest = zlib.crc32(repr(getattr(leaf, "shape", leaf)).encode(), digest)
            if hasattr(leaf, "dtype") and leaf.dtype.kind != "f":
                digest = zlib.crc32(np.ravel(leaf).data, digest)
        if self.largest(digest >> 1) != -self.largest(-(digest >> 1)):
            raise JlrlmError(
                "The processes were given different work. Start all of them with the same text, "
                "model, settings and seed, and with one shared folder for any checkpoints."
            )


_largest = jax.jit(jnp.max)


@contextmanager
def float64() -> Iterator[None]:
    """Compute in double precision. A TPU has none, so there the work moves to the CPU."""
    with ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if jax.default_backend() == "tpu":
            cpu = jax.local_devices(backend="cpu")[0]
            stack.enter_context(jax.default_device(cpu))
            stack.enter_context(DataMesh.of([cpu]).active())
        yield
