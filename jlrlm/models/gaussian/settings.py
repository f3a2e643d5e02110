"""The settings of the Gaussian mixture models. Free of JAX."""

from dataclasses import dataclass
from typing import Self

from jlrlm.models.settings import JAX_BYTES, RecipeSettings, setting

MATRICES = ("successors", "predecessors", "frequent", "probabilities", "trigrams")
TIES = ("unit", "component", "word", "cluster", "all")
LARGEST_POOL = 65536


@dataclass(frozen=True)
class GaussianSettings(RecipeSettings):
    mixture: str | None = setting(
        None, "One pool of Gaussians, or a mixture for each word", str, choices=("pool", "words")
    )
    components: int | None = setting(
        None,
        "Gaussians in the pool, or the most for a word",
        int,
        least=1,
        most=LARGEST_POOL,
        steps=(2, 0.5),
    )
    beta: float | None = setting(
        None, "Exponent that softens each density", float, most=100, steps=(1.3, 0.75)
    )
    dimensions: int = setting(
        50, "Dimensions of a history's point", least=1, most=1024, steps=(1.5, 0.67)
    )
    word_dimensions: int = setting(
        100, "Dimensions of a word's vector", least=1, most=1024, steps=(1.5, 0.67)
    )
    matrix: str | None = setting(None, "The counts that describe a word", str, choices=MATRICES)
    columns: int | None = setting(
        None, "Commonest histories that 'frequent' and 'trigrams' keep", int, least=1
    )
    normalise: bool | None = setting(None, "Give all vectors and points one length", bool)
    variances: str | None = setting(
        None, "Whether variances are one, or else what shares them", str, choices=TIES
    )
    clusters: int = setting(32, "Clusters of words, for variances=cluster", least=1, most=8192)
    floor: float = setting(0.01, "Least variance", least=1e-6, most=1e6)
    relative_floor: float = setting(0.0, "Least variance, over that of all points", most=1e6)
    prior: float | None = setting(
        None, "Points at the centre that shrink each mean", float, most=1e9, steps=(2.5, 0.4)
    )
    start: str = setting("direct", "How a mixture gets its components", choices=("direct", "split"))
    iterations: int | None = setting(
        None, "Iterations of EM for the Gaussians", int, least=1, most=10_000
    )
    neighbors: int = setting(
        16, "Gaussians of the pool that a history uses", least=1, most=LARGEST_POOL, steps=(2,)
    )
    calibrate: bool | None = setting(None, "Adjust beta for prediction on held-out text", bool)
    sharpness: float = 1.0  # The factor on beta that calibration chose.

    def resolved(self, tokens: int) -> Self:
        own = self.filled(
            mixture=("pool", "words"),
            matrix=("successors", "predecessors"),
            normalise=(True, False),
            variances=("unit", "component"),
            prior=(1.0, 0.0),
            calibrate=(True, False),
        )
        is_pool = own.mixture == "pool"
        pool_size = min(max(round(2 * tokens**0.5), 1), 1024)
        return own.filled(
            components=(pool_size, pool_size) if is_pool else (16, 8),
            beta=(0.3 if is_pool else 0.25, 1.0),
            columns=(50, 50) if own.matrix == "trigrams" else (500, 500),
            iterations=(3, 3) if is_pool else (5, 5),
        )

    def unused(self, order: int, has_factors: bool) -> set[str]:
        if order == 1:  # Every history is the same point.
            return set(self.declared())
        if self.mixture == "pool":
            return set()
        # Here beta acts only in prediction, where calibration would undo a change to it.
        return {"neighbors", "beta"} if self.calibrate else {"neighbors"}

    def memory(self, tokens: int, words: int, order: int) -> int:
        own = self.resolved(tokens)
        components = min(own.components or 1, tokens)
        tables = 12 * words * components
        if own.mixture == "words":
            tables = 100 * min(words * components, words + tokens // 20) * self.dimensions
        scatter = 48 * ((order - 1) * self.word_dimensions) ** 2
        word_map = 16 * words * self.word_dimensions * (order + 2)
        points = tokens * (10 * self.dimensions + 8 * min(self.neighbors, components))
        return JAX_BYTES + tables + scatter + word_map + points
