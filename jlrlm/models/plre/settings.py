"""The settings of power low rank ensembles. Free of JAX."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Self

from jlrlm.errors import SettingError
from jlrlm.models.settings import JAX_BYTES, RecipeSettings, Setting, setting

NO_POWERS = "none"
HIGHEST_RANK = 4096


def parse_powers(spelling: str) -> list[tuple[float, ...]]:
    """The powers of each order from the bigrams up.

    >>> parse_powers("0.7,0.3/0.5/none")
    [(0.7, 0.3), (0.5,), ()]
    """
    orders = (order.strip() for order in spelling.split("/"))
    powers = [() if o == NO_POWERS else tuple(map(float, o.split(","))) for o in orders]
    if not all(upper > lower for order in powers for upper, lower in pairwise((1, *order, 0))):
        raise ValueError(spelling)
    return powers


class PowersSetting(Setting):
    def parse(self, name: str, given: object) -> str:
        try:
            parse_powers(str(given))
        except ValueError:
            raise SettingError(
                f"{name} is {given!r}. Give falling numbers between 1 and 0, such as 0.7,0.3, or "
                f"{NO_POWERS}; a / starts those of the next order, as in 0.7,0.3/0.5/{NO_POWERS}."
            ) from None
        return str(given)


@dataclass(frozen=True)
class PlreSettings(RecipeSettings):
    rank: int | None = setting(
        None, "Rank of the bigram matrix", int, least=1, most=HIGHEST_RANK, steps=(1.5, 0.67)
    )
    beta: float | None = setting(
        None,
        "Exponent that softens EM for the bigrams",
        float,
        least=0.1,
        most=1,
        steps=(1.07, 0.93),
    )
    slice_beta: float | None = setting(
        None, "As beta, for the higher orders", float, least=0.1, most=1, steps=(1.07, 0.93)
    )
    slice_growth: float | None = setting(
        None,
        "Rank of a higher order's slice over the root of its n-grams; 0 fixes it at slice_rank",
        float,
        steps=(1.5, 0.67),
    )
    slice_rank: int | None = setting(
        None, "Highest rank of a higher order's slice", int, least=1, most=HIGHEST_RANK
    )
    iterations: int | None = setting(
        None, "Iterations of EM for the bigrams", int, least=1, most=100_000
    )
    slice_iterations: int | None = setting(
        None, "Iterations of EM for the higher orders", int, least=1, most=100_000
    )
    powers: str = field(
        default="0.5",
        metadata={
            "setting": PowersSetting(
                "A low-rank term for each; by order from 2 up, as in 0.7,0.3/0.5/none", str
            )
        },
    )
    calibrate: bool | None = setting(None, "Choose discounts and powers on held-out text", bool)

    def powers_at(self, depth: int) -> tuple[float, ...]:
        """The last order that is spelled out stands for all higher ones."""
        return parse_powers(self.powers)[:depth][-1]

    def resolved(self, tokens: int) -> Self:
        # The paper's ranks follow the vocabulary, and `fit` chooses them.
        return self.filled(
            rank=(min(max(round(20 * (tokens / 1e5) ** (1 / 3)), 4), 40), None),
            beta=(0.75, 1.0),
            slice_beta=(0.7, 1.0),
            slice_growth=(0.15, 0.0),
            slice_rank=(64, None),
            iterations=(70, 100),
            slice_iterations=(20, 40),
            calibrate=(True, False),
        )

    def unused(self, order: int, has_factors: bool) -> set[str]:
        factored = {depth for depth in range(1, order) if self.powers_at(depth)}
        unused = set() if 1 in factored else {"rank", "beta"}
        return unused if factored - {1} else unused | {"slice_beta", "slice_growth"}

    def memory(self, tokens: int, words: int, order: int) -> int:
        own = self.resolved(tokens)
        rank, slice_rank = (min(x or 100, words) for x in (own.rank, own.slice_rank))
        # Each distinct bigram is a row and a column of the next order; they grow by Heaps's law.
        bigrams = min(tokens // 3, int(12 * tokens**0.78))
        slices = bigrams * min(slice_rank, 8 if own.slice_growth else slice_rank)
        terms = max(map(len, parse_powers(self.powers)))
        entries = 2 * (words * rank * (order > 1) + slices * min(max(order - 2, 0), 2))
        return JAX_BYTES + 4 * entries * (3 + 2 * terms)
