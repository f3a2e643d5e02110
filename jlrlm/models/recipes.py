"""Settings whose defaults come in two sets: the published ones, and better ones. Free of JAX."""

from dataclasses import dataclass, replace
from typing import Any, Self

from jlrlm.models.settings import Settings, setting


@dataclass(frozen=True)
class RecipeSettings(Settings):
    recipe: str = setting("default", "What 'auto' stands for", choices=("default", "paper"))

    @property
    def is_paper(self) -> bool:
        return self.recipe == "paper"

    def filled(self, **rules: tuple[Any, Any]) -> Self:
        """A copy in which each setting left open takes one of (the default, the paper's)."""
        open_names = [name for name in rules if getattr(self, name) is None]
        return replace(self, **{name: rules[name][self.is_paper] for name in open_names})
