"""Choosing the precision of a computation, whatever the user has set and the device has."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import jax

from jlrlm.runtime.mesh import DataMesh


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
