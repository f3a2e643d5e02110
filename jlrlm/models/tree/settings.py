"""The settings of the log-linear model on suffix tries. Free of JAX."""

from dataclasses import dataclass
from typing import Self

from jlrlm.errors import SettingError
from jlrlm.models.settings import JAX_BYTES, RecipeSettings, setting

# (The default, the paper's). The paper's alphas are recalled; all else was chosen on dev text.
RULES: dict[str, dict[str, tuple[float, float]]] = {
    "tree-l2": {"strength": (0.62, 0.7), "alpha": (1.1, 1.1), "power": (0.25, 0.0)},
    "tree-linf": {"strength": (0.63, 0.56), "alpha": (0.92, 0.85), "power": (0.0, 0.0)},
    "l1": {"strength": (0.53, 0.47), "alpha": (0.75, 0.7), "power": (0.0, 0.0)},
    "squared-l2": {"strength": (0.077, 0.06), "alpha": (0.56, 0.5), "power": (0.0, 0.0)},
}
COLLAPSED = {"strength": (0.76, 0.76), "alpha": (1.0, 1.0), "power": (0.0, 0.0)}
BYTES_A_FEATURE = 350


@dataclass(frozen=True)
class TreeSettings(RecipeSettings):
    penalty: str = setting("tree-l2", "On each trie of weights", choices=tuple(RULES))
    strength: float | None = setting(
        None, "Lambda, the weight of the penalty", float, least=0.001, most=1e6, steps=(1.15, 0.87)
    )
    alpha: float | None = setting(
        None, "A feature's value is alpha^depth", float, least=0.1, most=2, steps=(1.09, 0.92)
    )
    power: float | None = setting(
        None, "A feature's penalty grows as count^power", float, most=1, steps=(1.5, 0.6)
    )
    collapse: bool = setting(False, "With tree-linf, train one weight for each run of suffixes")
    solver: str = setting(
        "apg", "Proximal, or iterative scaling", choices=("apg", "gis", "iis", "scgis")
    )
    iterations: int = setting(500, "Most iterations", least=1, most=1_000_000)
    tolerance: float = setting(2e-4, "Stop when ten of them gain fewer nats a token")

    def __post_init__(self) -> None:
        if self.collapse and (self.penalty != "tree-linf" or self.alpha not in (None, 1)):
            raise SettingError(
                "Tries collapse only with penalty=tree-linf and alpha=1; otherwise the weights in "
                "a run differ. Set those, or leave collapse out."
            )
        if self.solver != "apg" and self.penalty != "squared-l2":
            raise SettingError(
                f"solver={self.solver} cannot take penalty={self.penalty}. "
                f"Set penalty=squared-l2, or leave the solver out."
            )

    def resolved(self, tokens: int) -> Self:
        return self.filled(**(COLLAPSED if self.collapse else RULES[self.penalty]))

    def unused(self, order: int, has_factors: bool) -> set[str]:
        return {"alpha"} if self.collapse or order == 1 else set()

    def memory(self, tokens: int, words: int, order: int) -> int:
        features = sum(
            min(tokens * min(depth, 4) // 4, words ** (depth + 1)) for depth in range(order)
        )
        masses = 40 * order * (self.solver == "iis")
        return JAX_BYTES + (BYTES_A_FEATURE + masses) * features
