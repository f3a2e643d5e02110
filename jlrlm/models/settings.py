"""What the families' settings share: how one is declared, parsed and checked. Free of JAX."""

import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

from jlrlm.errors import SettingError, suggest
from jlrlm.text.corpus import Corpus

AUTO = "auto"
MOST = 10**9  # Of a whole number whose setting states no lower limit.
JAX_BYTES = 400_000_000  # What JAX itself takes, with a compiled step.
_TRUTH = {"true": True, "yes": True, "on": True, "1": True} | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


class Setting(NamedTuple):
    """A setting's meaning and range.

    Attributes:
        kind: `bool`, `int`, `float`, `str`, or `tuple` for several whole numbers.
        choices: The values that a `str` may take.
        steps: The factors by which tuning moves it; none if it is not tuned.
        per_factor: Whether `NAME.FACTOR` sets it for one factor.
    """

    help: str
    kind: type
    least: float = 0
    most: float = math.inf
    choices: tuple[str, ...] = ()
    steps: tuple[float, ...] = ()
    per_factor: bool = False

    def parse(self, name: str, given: object) -> Any:
        """The value that a Python object, or its spelling on a command line, stands for."""
        if self.kind is str:
            if given not in self.choices:
                raise SettingError(f"{name} is {given!r}. {suggest(str(given), self.choices)}")
            return given
        if self.kind is tuple:
            items = (
                given if isinstance(given, list | tuple) else str(given).replace(",", " ").split()
            )
            return tuple(self._replace(kind=int).parse(name, item) for item in items)
        if self.kind is bool:
            if str(given).lower() not in _TRUTH:
                raise SettingError(f"{name} is {given!r}; it must be true or false.")
            return _TRUTH[str(given).lower()]
        try:
            value = float(given) if isinstance(given, str | numbers.Real) else math.nan
        except (ValueError, OverflowError):
            value = math.nan
        most = min(self.most, MOST) if self.kind is int else self.most
        in_range = math.isfinite(value) and self.least <= value <= most
        if not in_range or (self.kind is int and not value.is_integer()):
            what = "a whole number" if self.kind is int else "a number"
            bounds = f"from {self.least:.10g} to {most:.10g}"
            if self.most == math.inf and not value > most:
                bounds = f"of at least {self.least:g}"
            raise SettingError(f"{name} is {given!r}; it must be {what} {bounds}.")
        return self.kind(value)


def setting(default: Any, help: str, kind: type | None = None, **limits: Any) -> Any:
    """Declare a field of a `Settings` class. A default of None is chosen for each corpus."""
    declared = Setting(help, kind or type(default), **limits)
    return field(default=default, metadata={"setting": declared})


@dataclass(frozen=True)
class Settings:
    """The base of each family's settings, which are declared with `setting`."""

    overrides: tuple[tuple[str, Any], ...] = field(default=(), kw_only=True)  # By `NAME.FACTOR`.

    @classmethod
    def declared(cls) -> dict[str, Setting]:
        return {item.name: item.metadata["setting"] for item in fields(cls) if item.metadata}

    def values(self) -> dict[str, Any]:
        """The declared settings, as JSON values."""
        values = {name: getattr(self, name) for name in self.declared()} | dict(self.overrides)
        return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}

    def by_factor(self, name: str, factors: Iterable[str]) -> list[Any]:
        return [
            dict(self.overrides).get(f"{name}.{factor}", getattr(self, name)) for factor in factors
        ]

    def for_text(self, corpus: Corpus, order: int, unit: str, *, has_features: bool) -> Self:
        """A copy with the choices that follow from the text's statistics, which it logs.

        Args:
            unit: What the text's tokens are: "words", "chars" or "pieces".
            has_features: Whether the user gave features of words.
        """
        return self

    def resolved(self, tokens: int) -> Self:
        """A copy with the settings that follow from the size of the text filled in."""
        return self

    def memory(self, tokens: int, words: int, order: int) -> int:
        """Roughly how many bytes training needs, beyond those of counting."""
        return 0

    def unused(self, order: int, has_factors: bool) -> set[str]:
        """The settings with `steps` that such a fit ignores, given the other settings."""
        return set()

    def moves(self, fixed: Collection[str] = ()) -> dict[str, tuple[float, ...]]:
        """The settings that tuning can move, and the factors by which it moves each.

        No factor changes a value of 0, and one of None is left for the fit itself to choose.
        """
        kept = {name.replace("-", "_") for name in fixed}
        return {
            name: declared.steps
            for name, declared in self.declared().items()
            if declared.steps and getattr(self, name) and name not in kept
        }

    def scaled(self, name: str, factor: float) -> Self:
        """A copy with one number multiplied, then rounded and kept within its range."""
        declared = self.declared()[name]
        value = getattr(self, name) * factor
        value = round(value) if declared.kind is int else float(f"{value:.2g}")
        return replace(
            self, **{name: declared.kind(min(max(value, declared.least), declared.most))}
        )

    def updated(self, changes: Mapping[str, object]) -> Self:
        """A copy with the user's changes, each checked."""
        declared = self.declared()
        parsed = {}
        overrides = dict(self.overrides)
        for spelling, given in changes.items():
            name, _, factor = spelling.partition(".")
            name = name.replace("-", "_")
            if factor and name in declared and declared[name].per_factor:
                overrides[f"{name}.{factor}"] = declared[name].parse(spelling, given)
                continue
            if factor or name not in declared:
                advice = (
                    suggest(f"factor_{name}" if factor else name, declared)
                    if declared
                    else "This model has none."
                )
                raise SettingError(f"There is no setting {spelling!r}. {advice}")
            is_default = given is None or given == AUTO
            parsed[name] = (
                getattr(type(self), name) if is_default else declared[name].parse(name, given)
            )
        return replace(self, **parsed, overrides=tuple(overrides.items()))


@dataclass(frozen=True)
class RecipeSettings(Settings):
    """Settings whose defaults come in two sets: the published ones, and better ones."""

    recipe: str = setting("default", "What 'auto' stands for", choices=("default", "paper"))

    @property
    def is_paper(self) -> bool:
        return self.recipe == "paper"

    def filled(self, **rules: tuple[Any, Any]) -> Self:
        """A copy in which each setting left open takes one of (the default, the paper's)."""
        open_names = [name for name in rules if getattr(self, name) is None]
        return replace(self, **{name: rules[name][self.is_paper] for name in open_names})
