"""The settings of the low rank language model. Free of JAX."""

from dataclasses import dataclass
from typing import Self

from jlrlm.models.settings import JAX_BYTES, RecipeSettings, setting


@dataclass(frozen=True)
class LrlmSettings(RecipeSettings):
    alpha: float | None = setting(
        None,
        "Counts of the base that smooth each factor",
        float,
        least=0.001,
        most=1e9,
        steps=(1.5, 0.67),
    )
    beta: float | None = setting(
        None, "Exponent that softens the E-step", float, least=0.1, most=1, steps=(1.05, 0.95)
    )
    rank: int = setting(256, "Components", least=1, most=4096, steps=(1.6, 0.6))
    base: str | None = setting(
        None, "What a word's share of the base counts", str, choices=("types", "tokens")
    )
    leave_one_out: bool | None = setting(None, "Leave each token out of its own E-step", bool)
    iterations: int = setting(100, "Most iterations of EM", least=1, most=100_000)
    patience: int = setting(
        5, "Stop after this many iterations without a gain on held-out text", least=1
    )
    restarts: int = setting(1, "Random starts, trained side by side", least=1, most=64)
    combine: str | None = setting(
        None, "Average the restarts, or keep the best", str, choices=("mean", "best")
    )
    sparse: bool = setting(False, "Add sparse corrections for the n-grams that it underrates")
    threshold: float | None = setting(
        None, "Counts by which an n-gram must be underrated to be corrected", float, least=0.1
    )

    def resolved(self, tokens: int) -> Self:
        return self.filled(
            alpha=(25.0, 100.0),
            beta=(0.9, 1.0),
            base=("types", "tokens"),
            leave_one_out=(True, False),
            combine=("mean", "best"),
        )

    def memory(self, tokens: int, words: int, order: int) -> int:
        ngrams = min(tokens * min(order, 4) // 4, words**order)
        shares = 2 * ngrams if self.resolved(tokens).leave_one_out else 0
        return JAX_BYTES + 4 * self.restarts * min(self.rank, tokens) * (6 * order * words + shares)
