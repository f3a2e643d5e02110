"""Where a command computes: its devices and processes, and the cache of compiled code."""

import functools
import os
import platform
import sys
import traceback
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

import click

import jlrlm

CACHE_BYTES = 200_000_000
DEVICE_OPTIONS = ("devices", "coordinator", "processes", "process")


def use_compilation_cache() -> None:
    """Through the environment, so that a command which needs no JAX does not import it."""
    given = os.environ.get("JLRLM_CACHE", "")
    if given == "off" or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError, RuntimeError):  # There is no home, or none that may be written to.
        caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        # The entries are machine code: keep them private, and apart where hosts share a home.
        folder = Path(given or caches / "jlrlm") / platform.node()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(CACHE_BYTES))
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def device_options(command: Callable[..., None]) -> Callable[..., None]:
    """Run the command within `jlrlm.devices`. Only the first process prints results."""

    @click.option("--devices", metavar="N|all", help="Of each process, for slr.  [default: 1]")
    @click.option("--coordinator", metavar="HOST:PORT", help="Where process 0 meets the others.")
    @click.option("--processes", default=1, metavar="N", help="How many run this command together.")
    @click.option("--process", default=0, metavar="I", help="Which of them this is, from 0.")
    @functools.wraps(command)
    def on_devices(
        devices: str | None, coordinator: str | None, processes: int, process: int, **options: Any
    ) -> None:
        if (devices, coordinator, processes, process) == (None, None, 1, 0):
            return command(**options)
        if not (devices in (None, "all") or (devices or "").isdecimal()):
            raise click.BadParameter("Give a number, or all.", param_hint="--devices")
        count = None if devices == "all" else int(devices or 1)
        mesh = jlrlm.devices(count, coordinator=coordinator, processes=processes, process=process)
        with (
            mesh as working,
            Path(os.devnull).open("w", encoding="utf-8") as nowhere,
            redirect_stdout(sys.stdout if working.is_first else nowhere),
        ):
            return command(**options)

    return on_devices


def leave_at_once(failure: BaseException) -> None:
    """After a failure, skip JAX's farewell to other processes: each would wait for the other."""
    if (jax := sys.modules.get("jax")) and jax.distributed.is_initialized():
        if not isinstance(failure, SystemExit):
            traceback.print_exception(failure)
        sys.stderr.flush()
        os._exit(1)
