"""The command line. Each command is a call or two of the Python interface."""

import logging
import sys
from typing import Any

import click

from jlrlm.cli import (
    acoustic,
    decoding,
    devices,
    exploring,
    inspecting,
    scoring,
    tagger,
    training,
    transcribe,
)
from jlrlm.cli.display import StderrHandler
from jlrlm.cli.guards import guard
from jlrlm.cli.options import ARGUMENTS, LOADING
from jlrlm.errors import JlrlmError
from jlrlm.version import __version__

TASKS: dict[str, list[click.Command]] = {  # The sections of --help.
    "Train a model": [
        training.demo,
        training.train,
        training.adapt,
        training.mix,
        training.models,
        training.benchmark,
    ],
    "Correct a recogniser": [
        transcribe.transcribe,
        decoding.decode,
        decoding.rescore,
        decoding.export,
    ],
    "Score and predict text": [
        scoring.evaluate,
        scoring.score,
        scoring.predict,
        scoring.sample,
    ],
    "Explore a corpus": [
        exploring.keywords,
        exploring.report,
        exploring.multiwords,
        exploring.neighbors,
        exploring.vectors,
    ],
    "Look inside a model": [
        inspecting.info,
        inspecting.plot,
        inspecting.sweep,
        inspecting.components,
        inspecting.clusters,
    ],
    "Tag words and classify speech": [tagger.tagger, acoustic.commands],
}


class Commands(click.Group):
    """Lists commands by task, shows notices while one runs, and turns a refusal into one line."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for task, commands in TASKS.items():
            with formatter.section(task):
                formatter.write_dl(
                    [(f"{c.name:{width}}", c.get_short_help_str()) for c in commands]
                )

    def invoke(self, ctx: click.Context) -> Any:
        logger = logging.getLogger("jlrlm")
        handler = StderrHandler()
        level = logger.level
        ctx.meta[ARGUMENTS] = ctx.args
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        try:
            return super().invoke(ctx)
        except JlrlmError as error:
            raise click.ClickException(str(error)) from None
        except MemoryError:
            message = "Out of memory. Lower the order, the vocabulary size or the rank."
            raise click.ClickException(message) from None
        except BrokenPipeError:
            raise  # click ends quietly, as `| head` expects.
        except OSError as error:
            raise click.ClickException(f"The output cannot be written ({error}).") from None
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)


@click.group(
    cls=Commands,
    commands=[command for commands in TASKS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="jlrlm")
def jlrlm() -> None:
    """Language models for small corpora. To see one work, run: jlrlm demo"""


guard(jlrlm)
for command in jlrlm.commands.values():
    command.params.sort(key=lambda param: param.name in LOADING)  # Its own options come first.


def main() -> None:
    # Models are UTF-8, and so is what they print, whatever the locale.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    devices.use_compilation_cache()
    try:
        jlrlm(prog_name="jlrlm")
    except BaseException as ending:
        if getattr(ending, "code", 1):
            devices.leave_at_once(ending)
        raise
