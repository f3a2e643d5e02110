"""The settings of the sparse plus low rank model. Free of JAX."""

from dataclasses import dataclass, replace
from typing import Self

from jlrlm.models.settings import Settings, setting


@dataclass(frozen=True)
class SlrSettings(Settings):
    epochs: int | None = setting(None, "Passes over the text", int, least=1, steps=(1.6, 0.6))
    rank: int = setting(
        96, "Most dimensions of the low-rank part; 0 turns it off", most=4096, steps=(1.67,)
    )
    nuclear: float = setting(
        3.5, "Penalty on the low-rank part, for a row seen 27 times", steps=(1.4, 0.7)
    )
    ridge: float = setting(1.0, "Penalty on the square of each sparse weight", steps=(2.5, 0.4))
    samples: int = setting(
        256, "Words drawn to estimate the normaliser in training", least=2, most=65536, steps=(2,)
    )
    kappa: float = setting(
        0.5,
        "Share of Kneser-Ney's weights that the sparse part starts from",
        most=1,
        steps=(0.4, 1.6),
    )
    rate: float | None = setting(
        None, "Adagrad's rate for the low-rank part", float, steps=(0.65, 1.5)
    )
    decay: float = setting(
        0.75,
        "Weight of a history word relative to the next one",
        least=0.01,
        most=1,
        steps=(1.15, 0.85),
    )
    l1: float = setting(0.6, "Penalty on the size of each sparse weight", steps=(1.4, 0.6))
    factor_l1: float = setting(
        0.6, "As l1, for factor values; factor_l1.NAME sets one factor's", per_factor=True
    )
    factor_ridge: float = setting(2.0, "As ridge, for factor values", per_factor=True)
    factor_rank: int = setting(
        0, "Rank of each value's correction to the low-rank part", most=64, per_factor=True
    )
    bag: int = setting(0, "Also read this many words of the sentence so far, as a bag", most=256)
    context_count: int = setting(
        3, "Times a context of several words is seen before it gets a vector", least=1
    )
    batch_size: int = setting(256, "Tokens in a training step", least=1, most=16384)
    calibrate: bool = setting(True, "Weigh the trained parts against Kneser-Ney on held-out text")
    blend: tuple[float, ...] = ()  # The weights that calibration chose.

    def resolved(self, tokens: int) -> Self:
        rules = {
            "epochs": 5 if tokens < 400_000 else 3,
            "rate": round(min(max(0.13 * (tokens / 1e5) ** 0.2, 0.1), 0.2), 2),
        }
        return replace(self, **{name: rules[name] for name in rules if getattr(self, name) is None})

    def memory(self, tokens: int, words: int, order: int) -> int:
        rank = min(self.rank, words)
        slots = 2 * order + self.bag
        rows = (min(order, 9) + 1) * words + min(order - 1, 2) * tokens // (8 * self.context_count)
        step = self.batch_size * (slots * rank + 32 * min(self.samples, words))
        return 400_000_000 + 8 * tokens * (slots + 4 * order) + 8 * rows * rank + 16 * step
