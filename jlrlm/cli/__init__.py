"""The command line. Each command is a call or two of the Python interface."""

import logging
import sys
from typing import Any

import click

from jlrlm.cli import (
    acoustic,
    adaptation,
    clusters,
    components,
    decoding,
    demo,
    devices,
    embeddings,
    exporting,
    info,
    keywords,
    mixing,
    multiwords,
    prediction,
    rescoring,
    sampling,
    scoring,
    sweep,
    tagger,
    training,
)
from jlrlm.cli.display import StderrHandler
from jlrlm.cli.guards import guard
from jlrlm.cli.unused_options import ARGUMENTS
from jlrlm.errors import JlrlmError
from jlrlm.version import __version__


class Commands(click.Group):
    """Shows notices while a command runs, and turns any refusal into one line."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        logger, handler = logging.getLogger("jlrlm"), StderrHandler()
        level, ctx.meta[ARGUMENTS] = logger.level, ctx.args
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
    commands=[
        demo.demo,
        training.train,
        decoding.decode,
        scoring.evaluate,
        scoring.score,
        prediction.predict,
        sampling.sample,
        exporting.export,
        mixing.mix,
        rescoring.rescore,
        adaptation.adapt,
        keywords.keywords,
        keywords.report,
        sweep.sweep,
        components.components,
        clusters.clusters,
        embeddings.neighbors,
        embeddings.vectors,
        multiwords.multiwords,
        embeddings.plot,
        tagger.tagger,
        acoustic.commands,
        info.info,
        info.models,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="jlrlm")
def jlrlm() -> None:
    """Language models for small corpora that beat Kneser-Ney. Start with: jlrlm demo"""


guard(jlrlm)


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
