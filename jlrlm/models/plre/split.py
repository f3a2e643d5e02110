"""How an order's counts are cut into a kept part, low-rank parts and a part handed down."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

FALLBACK_DISCOUNT = 0.5


class Split(NamedTuple):
    """Cuts a count a at d_1 a^rho_1 > d_2 a^rho_2 > ... > b(a). It may hold JAX's tracers.

    >>> Split(discounts=(0.5,), powers=(0.5,), handed=(0.25, 0.25, 0.25)).parts(np.array([1, 9]))
    [array([0.5, 7.5]), array([0.25, 1.25]), array([0.25, 0.25])]
    """

    discounts: tuple[Any, ...]  # d_j, one for each low-rank term.
    powers: tuple[Any, ...]  # rho_j.
    handed: tuple[Any, ...]  # b(1), b(2) and b(3 or more).

    @classmethod
    def good_turing(cls, counts: Int[np.ndarray, " ngrams"], powers: tuple[float, ...]) -> "Split":
        """The paper's: equal factors that multiply to Kneser-Ney's discount (section 4.4)."""
        once, twice = (int(np.count_nonzero(counts == n)) for n in (1, 2))
        discount = once / (once + 2 * twice) if once and twice else FALLBACK_DISCOUNT
        cuts = len(powers) + 1
        return cls(tuple(discount ** (j / cuts) for j in range(1, cuts)), powers, (discount,) * 3)

    def upper_cuts(self, counts: Any) -> list[Any]:
        """The counts themselves, then the cut above each low-rank part."""
        terms = zip(self.discounts, self.powers, strict=True)
        return [counts, *(discount * counts**power for discount, power in terms)]

    def parts(self, counts: Any) -> list[Any]:
        """Kept, then each low-rank term's, then handed down. They add up to the counts."""
        once, twice, often = self.handed
        handed = once * (counts == 1) + twice * (counts == 2) + often * (counts > 2)
        cuts = [*self.upper_cuts(counts), handed]
        return [*(upper - lower for upper, lower in pairwise(cuts)), handed]
