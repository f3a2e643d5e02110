"""Arguments and options that several commands share, and notices for those that have no effect."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

import jlrlm
from jlrlm.api.storage import ARPA
from jlrlm.errors import InputError, SettingError, notice
from jlrlm.text.factors import check_values, values_in
from jlrlm.text.reading import DOCUMENT_RULES, FILES
from jlrlm.text.records import FORMATS

Command = TypeVar("Command", bound=Callable[..., Any])
Loader = Callable[..., list[jlrlm.LanguageModel]]

ARGUMENTS = "jlrlm.arguments"  # Where a context's `meta` keeps the command line.
FILE = click.Path(path_type=Path, readable=False)  # The library words its own refusals.
# Those of `loading_options`.
LOADING = ("values", "no_value", "arpa_tokens", "arpa_unk", "arpa_encoding")


class Option(click.Option):
    """An option that has no effect without one of those that it `needs`, or with any `unless`."""

    def __init__(
        self, *args: Any, needs: Sequence[str] = (), unless: Sequence[str] = (), **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self.needs = needs
        self.unless = unless


option = functools.partial(click.option, cls=Option)


def flag_of(param: click.Parameter) -> str:
    """What the user calls a parameter: `--output`, or `TEXT`."""
    return param.opts[-1] if isinstance(param, click.Option) else param.human_readable_name


def is_typed(name: str | None) -> bool:
    """Whether the parameter of that name is on the command line."""
    source = click.get_current_context().get_parameter_source(name or "")
    return source is ParameterSource.COMMANDLINE


def notice_idle_options(context: click.Context) -> None:
    """Say which options the rest of the command line makes idle, and which are repeated."""
    typed = {flag_of(param) for param in context.command.params if is_typed(param.name)}
    for param in context.command.params:
        if isinstance(param, Option) and param.needs and typed.isdisjoint(param.needs):
            notice_no_effect(flag_of(param), f"without {' or '.join(param.needs)}")
        if isinstance(param, Option) and typed.intersection(param.unless):
            notice_no_effect(flag_of(param), f"with {' or '.join(param.unless)}")
    # Only the parser knows how often each option came. The commands' names pass for arguments.
    arguments = list(context.meta.get(ARGUMENTS, ()))
    parsed = context.command.make_parser(context).parse_args(arguments)[2]
    counts = Counter(p.name for p in parsed if isinstance(p, click.Option) and not p.multiple)
    for param in {param.name: param for param in parsed}.values():
        if counts[param.name] > 1:
            repeated = f"{flag_of(param)} is given {counts[param.name]} times"
            if param.type is FILE:  # The other files would go unread, or unwritten.
                raise SettingError(f"{repeated}, but takes one file. Give it once.")
            notice(f"{repeated}, and only the last counts.")


def notice_no_effect(flags: str, when: str) -> None:
    """Say that these options have no effect, if the user typed them."""
    for param in click.get_current_context().command.params:
        if flag_of(param) in flags.split() and is_typed(param.name):
            notice(f"{flag_of(param)} has no effect {when}.")


def together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """One decorator for several options, which `--help` lists in this order."""
    return lambda command: functools.reduce(lambda inner, add: add(inner), options[::-1], command)


def _assignments(_: click.Context, __: click.Parameter, texts: list[str]) -> list[tuple[str, str]]:
    for assignment in texts:
        if "=" not in assignment:
            raise click.BadParameter(f"{assignment!r} has no value. Write NAME=VALUE.")
    pairs = (assignment.split("=", 1) for assignment in texts)
    return [(name.strip(), value.strip()) for name, value in pairs]


def set_option(listed: str) -> Callable[[Command], Command]:
    """`--set`. Its help ends with where the settings are `listed`."""
    return click.option(
        "--set",
        "settings",
        multiple=True,
        callback=lambda *arguments: dict(_assignments(*arguments)),
        metavar="NAME=VALUE",
        help=f"A setting of the model. {listed}",
    )


def _skip(context: click.Context, _: click.Parameter, is_wanted: bool) -> None:
    if is_wanted:
        context.with_resource(jlrlm.skipping_bad_rows())


_skip_option = functools.partial(
    option,
    "--skip-bad-rows",
    is_flag=True,
    callback=_skip,
    expose_value=False,
    help="Skip and count a table's malformed rows.",
)


def reading_options(needs: Sequence[str] = ()) -> Callable[[Command], Command]:
    """How to read text. The command gets `format`, `text_column` and `encoding`."""
    named = functools.partial(option, needs=needs, metavar="NAME")
    formats = click.Choice(FORMATS)
    return together(
        option(
            "--format",
            needs=needs,
            type=formats,
            help="The text's format, if its name does not tell.",
        ),
        named("--text-column", help="A table's column of text.  [default: text]"),
        named("--encoding", help="The text's encoding.  [default: utf-8]"),
        _skip_option(needs=needs),
    )


def _blank(_: click.Context, __: click.Parameter, text: str | None) -> int | str | None:
    return int(text) if text and re.fullmatch(r"-?[0-9]{1,9}", text) else text


label_options = together(
    option(
        "--blank",
        callback=_blank,
        needs=["--alphabet"],
        metavar="LABEL|N|first|last",
        help="The alphabet's blank, if it has no usual name.",
    ),
    option(
        "--gap",
        needs=["--alphabet"],
        metavar="LABEL|last",
        help="Its label between words, if it has no usual name.",
    ),
)
documents_option = functools.partial(
    option,
    "--documents",
    default=FILES,
    show_default=True,
    metavar="|".join([*DOCUMENT_RULES, "COLUMN"]),
    help="What a cache, or score --classify, reads as one document.",
)
skip_option = _skip_option()
settings_option = set_option("See: jlrlm models NAME")
jobs_option = click.option(
    "--jobs", default=1, show_default=True, metavar="N", help="Processes to share the work."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
recordings_option = click.option(
    "--recordings",
    metavar="one|prefix|REGEX",
    help="Carry the cache along each recording, which an utterance's name gives.",
)


def loading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Options on how to open a model. The command gets them as a function, `load`."""

    @click.option(
        "--value",
        "values",
        multiple=True,
        callback=_assignments,
        metavar="FACTOR=VALUE",
        help="Use the model for one topic or speaker, as in --value topic=sport.",
    )
    @click.option("--no-value", is_flag=True, help="Drop the values that MODEL was saved with.")
    @click.option(
        "--arpa-tokens",
        metavar="words|chars|FILE",
        help="An ARPA file's tokens. FILE is a SentencePiece model, or NeMo's alphabet.",
    )
    @click.option(
        "--arpa-unk", metavar="WORD", help="An ARPA file's unknown word, if it is not <unk>."
    )
    @click.option("--arpa-encoding", metavar="NAME", help="The encoding of an ARPA file.")
    @functools.wraps(command)
    def with_loader(
        arpa_tokens: str | None,
        arpa_unk: str | None,
        arpa_encoding: str | None,
        values: list[tuple[str, str]],
        no_value: bool,
        **options: Any,
    ) -> None:
        chosen = values_in(
            {factor: [value for name, value in values if name == factor] for factor, _ in values}
        )

        def with_values(lm: jlrlm.LanguageModel) -> jlrlm.LanguageModel:
            """Of several models to mix, one is enough to know a value."""
            saved = {} if no_value else lm.values
            own = {factor: chosen[factor] for factor in chosen if factor in lm.factors}
            return replace(lm, values={**saved, **own})

        def load(*paths: Path) -> list[jlrlm.LanguageModel]:
            models = [
                jlrlm.load(path, tokens=arpa_tokens, unk=arpa_unk, encoding=arpa_encoding)
                for path in paths
            ]
            if all(lm.family != ARPA for lm in models):
                notice_no_effect("--arpa-encoding --arpa-unk --arpa-tokens", "on a model file")
            factors: dict[str, list[str]] = {}
            for lm in models:
                for factor, known in lm.factors.items():
                    factors[factor] = list(dict.fromkeys([*factors.get(factor, ()), *known]))
            check_values(chosen, factors)
            return list(map(with_values, models))

        command(load=load, **options)

    return with_loader


def model_argument(command: Callable[..., None]) -> Callable[..., None]:
    """The argument MODEL, a model file or an ARPA file, which the command gets loaded as `lm`."""

    @functools.wraps(command)
    def with_model(model: Path, load: Loader, **options: Any) -> None:
        command(lm=load(model)[0], **options)

    return click.argument("model", type=FILE)(loading_options(with_model))


def model_path() -> Path:
    """The file that `model_argument` has loaded."""
    return click.get_current_context().params["model"]


def whole_model_argument(command: Callable[..., None]) -> Callable[..., None]:
    """As `model_argument`, for a command that shows the model under all factor values."""

    @functools.wraps(command)
    def with_notice(**options: Any) -> None:
        notice_no_effect("--value", "here, where the whole model is shown")
        command(**options)

    return model_argument(with_notice)


def cache_options(command: Callable[..., None]) -> Callable[..., None]:
    """`--after` and `--no-cache`, applied to the `lm` that `model_argument` has loaded."""

    @click.option(
        "--after",
        multiple=True,
        type=FILE,
        help="Earlier text of the document, for the cache to start from.",
    )
    @option("--after-format", needs=["--after"], type=click.Choice(FORMATS), help="Of --after.")
    @click.option("--no-cache", is_flag=True, help="Turn the cache off, for unrelated lines.")
    @functools.wraps(command)
    def with_cache(
        lm: jlrlm.LanguageModel,
        after: tuple[Path, ...],
        after_format: str | None,
        no_cache: bool,
        **options: Any,
    ) -> None:
        unused = "--after --recordings" + " --documents" * (not options.get("classify"))
        if no_cache:
            notice_no_effect(unused, "with --no-cache")
            lm = lm.without_cache()
        elif lm.cache is None:
            notice_no_effect(unused, "on a model without a cache")
        else:
            try:
                lm = lm.after(after, format=after_format, encoding=options.get("encoding"))
            except InputError as error:
                raise InputError(str(error).replace("--format", "--after-format")) from None
        command(lm=lm, **options)

    return with_cache
