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

from jlrlm.cli.unused_options import notice_unused
from jlrlm.errors import InputError
from jlrlm.formats import files
from jlrlm.formats.files import STANDARD_STREAM, PathLike, display_name

OUTPUTS = ("output", "plot", "picture")  # The parameters that name a file to write.
IN_PLACE = ("adapt",)  # The commands that may replace the model that they read.


def guard(group: click.Group) -> None:
    """Put every command of a group, at any depth, behind the checks."""
    for command in leaves(group):
        assert command.callback
        command.callback = _guarded(command.callback)


def leaves(group: click.Group) -> Iterator[click.Command]:
    for command in group.commands.values():
        yield from leaves(command) if isinstance(command, click.Group) else [command]


def _guarded(callback: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(callback)
    def checked(**params: Any) -> None:
        outputs = {name: _output(params[name]) for name in OUTPUTS if params.get(name)}
        if len({os.path.realpath(path) for path in outputs.values()}) < len(outputs):
            raise InputError(f"{params['output']} is named for two outputs. Give each its own.")
        ledger = _Ledger()
        for path in outputs.values():
            files.check_writable(path)
            is_model = _identity(path) == _identity(params.get("model") or "")
            if not (is_model and click.get_current_context().command.name in IN_PLACE):
                ledger.will_write(path)
        ledger.will_write(Path(STANDARD_STREAM))
        for name, value in params.items():
            for path in value if isinstance(value, tuple) else [value]:
                if isinstance(path, Path) and name not in OUTPUTS:
                    ledger.check(path)
        notice_unused(click.get_current_context(), params | outputs)
        token = files.on_reading.set(ledger.reads)
        try:
            callback(**params | outputs)
        finally:
            files.on_reading.reset(token)

    return checked


def _output(path: Path) -> Path:
    """/dev/stdout means `-`, so that a command's reports keep out of its way."""
    with suppress(OSError):
        if not path.suffix and files.descriptor(path) == 1:
            return Path(STANDARD_STREAM)
    return path


class _Ledger:
    """The files that a command may not open, whatever they are called, and why not."""

    def __init__(self) -> None:
        self.faults: dict[object, str] = {}

    def will_write(self, path: Path) -> None:
        with suppress(OSError, ValueError):
            found = os.fstat(sys.stdout.fileno()) if str(path) == STANDARD_STREAM else path.stat()
            if stat.S_ISREG(found.st_mode):
                fault = "is both read and written. Name another output."
                self.faults[found.st_dev, found.st_ino] = fault

    def check(self, path: PathLike) -> None:
        if fault := self.faults.get(_identity(path)):
            raise InputError(f"{display_name(path)} {fault}")

    def reads(self, path: PathLike) -> None:
        self.check(path)
        found = files.status(path)
        if os.fspath(path) == STANDARD_STREAM or (found and stat.S_ISFIFO(found.st_mode)):
            fault = "is a pipe, which can be read only once. Save it as a file, and name that."
            self.faults[_identity(path)] = fault


def _identity(path: PathLike) -> object:
    found = files.status(path)
    return (found.st_dev, found.st_ino) if found and found.st_ino else os.fspath(path)
