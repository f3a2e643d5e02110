"""Saying so when an option has no effect, given the rest of a command."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import click
from click.core import ParameterSource

from jlrlm.errors import notice
from jlrlm.formats.files import STANDARD_STREAM

ARGUMENTS = "jlrlm.arguments"  # Where a context's `meta` keeps the command line.
READING = "--format --text-column --encoding --skip-bad-rows"


class Rule(NamedTuple):
    commands: str  # With commas between them.
    options: str  # With spaces between them.
    when: str
    holds: Callable[[Mapping[str, Any]], object] = bool  # Of the parameters. By default, always.


def _rankings(params: Mapping[str, Any]) -> int:
    return len(params["methods"]) + len(params["lists"]) or 2


RULES = (
    Rule(
        "train, sweep",
        "--checkpoint-seconds",
        "without --checkpoints",
        lambda p: not p["checkpoints"],
    ),
    Rule("train", "--documents", "without --cache", lambda p: not p["cache"]),
    Rule("score", "--after", "with --each", lambda p: p["each"]),
    Rule("score", "--documents", "with --each", lambda p: p["each"] and not p["classify"]),
    Rule("eval", "--seed", "without --bootstrap", lambda p: p["bootstrap"] is None),
    Rule("sample", "--seed", "at temperature 0", lambda p: p["temperature"] == 0),
    Rule("score", "--value", "on the factor of --each", lambda p: p["each"] in dict(p["values"])),
    Rule(
        "adapt",
        "--value",
        "on the factor of --as",
        lambda p: p["label"].partition("=")[0].strip() in dict(p["values"]),
    ),
    Rule(
        "keywords, components, clusters, neighbors, vectors, plot, info",
        "--value",
        "here, where the whole model is shown",
    ),
    Rule("export, mix", READING, "without --dev", lambda p: not p["dev"]),
    Rule("keywords", "--csv", "with --json", lambda p: p["as_json"]),
    Rule("keywords", "--encoding", "without --stop-words", lambda p: not p["stop_words"]),
    Rule("report", READING, "without TEXT", lambda p: not (p["text"] or p["stop_words"])),
    Rule("clusters", "--top", "with --json or --output", lambda p: p["as_json"] or p["output"]),
    Rule("multiwords", "--combine", "with one ranking", lambda p: _rankings(p) == 1),
    Rule("multiwords", "--json", "with -o -", lambda p: str(p["output"]) == STANDARD_STREAM),
    Rule(
        "multiwords",
        "--model",
        "without --method sparse",
        lambda p: (p["methods"] or p["lists"]) and "sparse" not in p["methods"],
    ),
    Rule(
        "acoustic eval",
        "--lm-weight --phone-bonus --prior-weight",
        "without --lm",
        lambda p: not p["lm"],
    ),
)


def notice_unused(context: click.Context, params: Mapping[str, Any]) -> None:
    command = context.command_path.removeprefix(context.find_root().command_path).strip()
    for rule in RULES:
        if command in rule.commands.split(", ") and rule.holds(params):
            notice_no_effect(rule.options, rule.when)
    # Only the parser knows how often each option came. The commands' names pass for arguments.
    arguments = list(context.meta.get(ARGUMENTS, ()))
    given = context.command.make_parser(context).parse_args(arguments)[2]
    counts = Counter(p.name for p in given if isinstance(p, click.Option) and not p.multiple)
    for name, flag in {param.name: param.opts[-1] for param in given}.items():
        if counts[name] > 1:
            notice(f"{flag} is given {counts[name]} times, and only the last counts.")


def notice_no_effect(options: str, when: str) -> None:
    """For those of the options that the user gave."""
    context = click.get_current_context()
    for param in context.command.params:
        is_given = context.get_parameter_source(param.name or "") is ParameterSource.COMMANDLINE
        if is_given and param.opts[-1] in options.split():
            notice(f"{param.opts[-1]} has no effect {when}.")
