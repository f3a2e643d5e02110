"""Where a command computes: its devices and processes, and the cache of compiled code."""

import functools
import os
import platform
import re
import sys
import traceback
import warnings
import zlib
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.cli.options import notice_no_effect

CACHE_BYTES = 200_000_000
DEVICE_OPTIONS = ("devices", "coordinator", "processes", "process")
SPREAD = ("slr", "mixture")  # The models that can use several devices.
_CACHE_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def use_compilation_cache() -> None:
    """Through the environment, so that a command which needs no JAX does not import it."""
    setting = os.environ.get("JLRLM_CACHE", "")
    if setting == "off" or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError, RuntimeError):  # There is no home, or none that may be written to.
        caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        # The entries are machine code: keep them private, and apart for each kind of CPU. Like
        # hosts share them: JAX lets only process 0 write, and on GPUs the others can read its code.
        folder = Path(setting or caches / "jlrlm") / _kind_of_cpu()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(CACHE_BYTES))
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
            warnings.filterwarnings("always", _CACHE_FAULT.pattern)
            warnings.showwarning = functools.partial(_mend_cache, folder, warnings.showwarning)


def _kind_of_cpu() -> str:
    """A name for its instruction set. Only Linux lists that, so elsewhere each host has its own."""
    description = platform.node()
    with suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
        description = next((x for x in lines if x.startswith(("flags", "Features"))), description)
    return f"{platform.machine()}-{zlib.crc32(description.encode()):08x}"


def _mend_cache(folder: Path, show: Callable[..., None], warning: object, *details: Any) -> None:
    """JAX warns of a damaged entry but never replaces it. Once it is gone, JAX writes it anew.

    An entry is the two files FUNCTION-HASH-cache and FUNCTION-HASH-atime, and one that lacks the
    second stops JAX from writing any other.
    """
    if not (fault := _CACHE_FAULT.match(str(warning))):
        return show(warning, *details)
    for entry in folder.glob("*-cache"):
        stamp = entry.with_name(entry.name.removesuffix("cache") + "atime")
        if entry.name.startswith(f"{fault[2]}-") or not stamp.exists():
            with suppress(OSError):
                entry.unlink()
                stamp.unlink()
    return None


def device_options(command: Callable[..., None]) -> Callable[..., None]:
    """Run the command within `jlrlm.devices`. Only the first process prints results."""

    @click.option("--devices", metavar="N|all", help="Devices in each process.  [default: 1]")
    @click.option(
        "--coordinator", metavar="HOST:PORT", help="For several hosts: process 0's address."
    )
    @click.option(
        "--processes", default=1, metavar="N", help="For several hosts: how many there are."
    )
    @click.option("--process", default=0, metavar="I", help="For several hosts: this one, from 0.")
    @functools.wraps(command)
    def on_devices(
        devices: str | None, coordinator: str | None, processes: int, process: int, **options: Any
    ) -> None:
        if (devices, coordinator, processes, process) == (None, None, 1, 0):
            return command(**options)
        family = options["lm"].family if "lm" in options else options.get("model", "slr")
        if family not in SPREAD:
            notice_no_effect("--devices --processes", f"on a {family} model")
        if not (devices in (None, "all") or (devices or "").isdecimal()):
            raise click.BadParameter("Give a number, or all.", param_hint="--devices")
        count = None if devices == "all" else click.INT(devices or 1)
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
