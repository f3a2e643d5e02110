"""`jlrlm info` and `jlrlm models`."""

import click

import jlrlm
from jlrlm.api.families import FAMILIES, family_named
from jlrlm.cli.display import comparison_table, table, to_json
from jlrlm.cli.options import json_option, model_argument
from jlrlm.models.settings import AUTO


@click.command(short_help="Describe a model file.")
@model_argument
@json_option
def info(lm: jlrlm.LanguageModel, as_json: bool) -> None:
    """Describe MODEL: its family, how it reads text, its sizes and its training."""
    facts = lm.info()
    if as_json:
        click.echo(to_json(facts))
        return
    facts |= facts.pop("tokenizer")
    del facts["training"]
    if lm.summary:
        facts["trained on"] = f"{lm.summary.sentences:,} sentences, {lm.summary.words:,} tokens"
        settings = {"seed": lm.summary.seed, **lm.summary.settings}
        facts["settings"] = " ".join(
            f"{name}={_setting(value)}" for name, value in settings.items()
        )
    click.echo(
        table([[name.replace("_", " "), _fact(value)] for name, value in facts.items()], "<<")
    )
    if lm.summary and lm.summary.comparison:
        click.echo(f"\n{comparison_table(lm.family, lm.summary.comparison)}")


@click.command(short_help="List the model families, or one family's settings.")
@click.argument("name", required=False)
def models(name: str | None) -> None:
    """List the model families; with NAME, that family's settings and their defaults."""
    if name is None:
        click.echo(table([[name, family.summary] for name, family in FAMILIES.items()], "<<"))
        return
    family = family_named(name)
    defaults = family.settings()
    rows = [
        [
            key,
            _setting(getattr(defaults, key)),
            "*" if setting.steps else "",
            setting.help + (f": {', '.join(setting.choices)}" if setting.choices else ""),
        ]
        for key, setting in defaults.declared().items()
    ]
    click.echo(f"{name}: {family.summary}.\n")
    if rows:
        click.echo(table(rows, "<<<<"))
        click.echo(
            f"\nUse --set NAME=VALUE. '{AUTO}' follows the text; --tune searches those with *."
        )
    else:
        click.echo("It has no settings.")


def _setting(value: object) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(str, value)) or "none"
    return AUTO if value is None else str(value).lower()


def _fact(value: object) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case dict():
            return ", ".join(f"{name} ({_fact(size)})" for name, size in value.items()) or "none"
        case float():
            return f"{value:.4g}"
        case list():
            return " + ".join(map(_fact, value))
    return str(value)
