"""`devices`: spreading training and scoring over several devices, in one process or many."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import NamedTuple

from jlrlm.errors import JlrlmError, SettingError, check_whole
from jlrlm.runtime import forks

MOST_PROCESSES = 4096
JOINING_SECONDS = 300
SILENCE_SECONDS = 30  # A process that is not heard from for this long is taken for dead.
_LOST = re.compile(r"gloo|nccl|coordination service", re.IGNORECASE)


class ClusterError(JlrlmError):
    """The processes could not meet, or one of them was lost."""


class Devices(NamedTuple):
    """How many devices work in all, and whether this is the process that should write results."""

    total: int
    is_first: bool


@contextmanager
def devices(
    count: int | None = None,
    *,
    coordinator: str | None = None,
    processes: int = 1,
    process: int = 0,
) -> Iterator[Devices]:
    """Within the block, `slr` models train, adapt and score on several devices.

    Several processes must run the same program on the same text, and enter the block before they
    use JAX. If `jax.distributed.initialize` has joined them already, leave out the last three.

    Args:
        count: The devices of each process; by default all. Before JAX has started, a CPU can
            stand in for any number.
        coordinator: HOST:PORT, where process 0 listens and the others find it.
        processes: How many there are.
        process: Which of them this is, from 0.
    """
    check_whole("The number of devices", 1 if count is None else count, 1, 1024)
    check_whole("The number of processes", processes, 1, MOST_PROCESSES)
    if not 0 <= process < processes:
        raise SettingError(f"There is no process {process} of {processes}. They count from 0.")
    if (processes > 1) != (coordinator is not None):
        raise SettingError("Several processes need both their number and a coordinator.")
    forks.require_jax()
    import jax

    from jlrlm.runtime.mesh import DataMesh

    with suppress(RuntimeError):  # JAX has started, and its devices are settled.
        jax.config.update("jax_num_cpu_devices", count or jax.config.values["jax_num_cpu_devices"])
    with _joined(coordinator, processes, process) if coordinator else nullcontext():
        if (count or 1) > jax.local_device_count():
            raise SettingError(
                f"{count} devices were asked for, and JAX has {jax.local_device_count()}. Ask for "
                f"fewer or, on a CPU, ask before JAX is first used."
            )
        own = [jax.local_devices(number)[:count] for number in range(jax.process_count())]
        if len(set(sizes := [len(group) for group in own])) > 1:
            raise SettingError(
                f"The processes have {', '.join(map(str, sizes))} devices. Ask each for the same "
                f"number, as in --devices {min(sizes)}."
            )
        mesh = DataMesh.of([device for group in own for device in group])
        with _without_stdout():  # Gloo greets there, when it is first used.
            mesh.largest(0)
        with mesh.active():
            yield Devices(mesh.size, jax.process_index() == 0)


@contextmanager
def _joined(coordinator: str, processes: int, process: int) -> Iterator[None]:
    import jax

    if not (match := re.fullmatch(r".+:([0-9]{1,5})", coordinator)) or int(match[1]) >> 16:
        raise SettingError(f"The coordinator is {coordinator!r}. Write HOST:PORT.")
    if "jax_enable_preemption_service" in jax.config.values:  # It would swallow SIGTERM.
        jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
            coordinator_bind_address=coordinator,  # By default it listens on every interface.
            cluster_detection_method="deactivate",
            initialization_timeout=JOINING_SECONDS,
            heartbeat_timeout_seconds=SILENCE_SECONDS,
        )
    except RuntimeError as error:
        raise ClusterError(
            f"The processes could not meet at {coordinator} ({error!s:.100}). Check the address, "
            f"and that JAX has not been used before."
        ) from None
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if isinstance(error, JlrlmError) or not _LOST.search(str(error)):
            raise
        raise ClusterError(
            "Another process has died or cannot be reached, so this one stops. Start all of them "
            "again; with a checkpoint folder, they go on from where they were."
        ) from error


@contextmanager
def _without_stdout() -> Iterator[None]:
    sys.stdout.flush()
    stdout = os.dup(1)
    nowhere = os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(nowhere, 1)
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)
        os.close(nowhere)


def is_first_process() -> bool:
    jax = sys.modules.get("jax")
    return jax is None or not jax.distributed.is_initialized() or jax.process_index() == 0
