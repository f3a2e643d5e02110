"""The options that control a model's cache, which several commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import jlrlm
from jlrlm.cli.options import FILE
from jlrlm.cli.unused_options import notice_no_effect
from jlrlm.data.reading import DOCUMENT_RULES, FILES
from jlrlm.models.cache.fit import CacheGain

documents_option = click.option(
    "--documents",
    default=FILES,
    show_default=True,
    metavar="|".join([*DOCUMENT_RULES, "COLUMN"]),
    help="What a cache, or score --classify, reads as one document.",
)
recordings_option = click.option(
    "--recordings",
    metavar="one|prefix|REGEX",
    help="Carry the cache along each recording, which an utterance's name gives.",
)


def cache_options(command: Callable[..., None]) -> Callable[..., None]:
    """`--after` and `--no-cache`, applied to the `lm` that `model_argument` has loaded."""

    @click.option(
        "--after",
        multiple=True,
        type=FILE,
        help="Earlier text of the document, for the cache to start from.",
    )
    @click.option("--no-cache", is_flag=True, help="Turn the cache off, for unrelated lines.")
    @functools.wraps(command)
    def with_cache(
        lm: jlrlm.LanguageModel, after: tuple[Path, ...], no_cache: bool, **options: Any
    ) -> None:
        unused = "--after --recordings" + " --documents" * (not options.get("classify"))
        if no_cache:
            notice_no_effect(unused, "with --no-cache")
            lm = lm.without_cache()
        elif lm.cache is None:
            notice_no_effect(unused, "on a model without a cache")
        else:
            lm = lm.after(after, encoding=options.get("encoding"))
        command(lm=lm, **options)

    return with_cache


def gain_line(gain: CacheGain) -> str:
    return (
        f"Reading across sentences, the cache lowers perplexity by "
        f"{1 - gain.after / gain.before:.1%} ({gain.before:.2f} to {gain.after:.2f}, on "
        f"a sample of {gain.tokens:,} tokens)."
    )
