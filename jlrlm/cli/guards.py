"""What every command is checked for: no input is overwritten, and no pipe is read twice."""

import functools
import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from jlrlm.cli.options import notice_idle_options
from jlrlm.errors import InputError
from jlrlm.text import files
from jlrlm.text.files import STANDARD_STREAM, PathLike, display_name

OUTPUTS = ("output", "plot", "picture", "save")  # The parameters that name a file to write.
IN_PLACE = ("adapt",)  # The commands that may replace the model that they read.


def guard(group: click.Group) -> None:
    """Put every command of a group, at any depth, behind the checks."""
    for command in leaves(group):
        assert command.callback
        command.callback = _guarded(command.callback)


def leaves(group: click.Group) -> Iterator[click.Command]:
    for command in group.commands.values():
        yield from leaves(command) if isinstance(command, click.Group) else [command]


def check_output(path: Path, cure: str = "Name another output.") -> None:
    """Refuse an output that the command line names as an input, and keep it from being read."""
    context = click.get_current_context()
    with suppress(OSError, ValueError):
        status = os.fstat(sys.stdout.fileno()) if str(path) == STANDARD_STREAM else path.stat()
        if stat.S_ISREG(status.st_mode):
            _faults()[status.st_dev, status.st_ino] = f"is both read and written. {cure}"
    for name, value in context.params.items():
        for named in value if isinstance(value, tuple) else [value]:
            if isinstance(named, Path) and name not in (*OUTPUTS, "lexicon"):
                _check_input(named)


def _guarded(callback: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(callback)
    def checked(**params: Any) -> None:
        context = click.get_current_context()
        outputs = {name: _output(params[name]) for name in OUTPUTS if params.get(name)}
        if len({os.path.realpath(path) for path in outputs.values()}) < len(outputs):
            raise InputError(f"{params['output']} is named for two outputs. Give each its own.")
        for path in outputs.values():
            files.check_writable(path)
            is_model = _identity(path) == _identity(params.get("model") or "")
            if not (is_model and context.command.name in IN_PLACE):
                check_output(path)
        check_output(Path(STANDARD_STREAM))
        notice_idle_options(context)
        token = files.on_reading.set(_before_reading)
        try:
            callback(**params | outputs)
        finally:
            files.on_reading.reset(token)

    return checked


def _output(path: Path) -> Path:
    """The path, or `-` for /dev/stdout, so that a command's reports keep out of its way."""
    with suppress(OSError):
        if not path.suffix and files.descriptor(path) == 1:
            return Path(STANDARD_STREAM)
    return path


def _faults() -> dict[object, str]:
    """The files that this command may not open, whatever they are called, and why not."""
    return click.get_current_context().meta.setdefault("jlrlm.faults", {})


def _check_input(path: PathLike) -> None:
    if fault := _faults().get(_identity(path)):
        raise InputError(f"{display_name(path)} {fault}")


def _before_reading(path: PathLike) -> None:
    _check_input(path)
    status = files.status(path)
    if os.fspath(path) == STANDARD_STREAM or (status and stat.S_ISFIFO(status.st_mode)):
        fault = "is a pipe, which can be read only once. Save it as a file, and name that."
        _faults()[_identity(path)] = fault


def _identity(path: PathLike) -> object:
    status = files.status(path)
    return (status.st_dev, status.st_ino) if status and status.st_ino else os.fspath(path)
