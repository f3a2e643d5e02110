"""The settings of the sparse plus low rank model. Free of JAX."""

import logging
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jlrlm.models.settings import JAX_BYTES, RecipeSettings, setting
from jlrlm.text.corpus import Corpus

# Affixes pay where a language has many forms of each word. That shows in the share of tokens that
# are words seen once. The share falls as a text grows, so it is taken in a sample of a fixed size.
AFFIX_SAMPLE, AFFIX_SHARE = 50_000, 0.15
# A bag of words pays where sentences are long. Each of the two costs about a quarter more time,
# so only one is chosen, and affixes gain more.
BAG, LONG_SENTENCE = 16, 15
FEWEST_TOKENS = 10_000  # In less text, most words of any language are seen once.

_log = logging.getLogger("jlrlm")


@dataclass(frozen=True)
class SlrSettings(RecipeSettings):
    epochs: int | None = setting(None, "Passes over the text", int, least=1, steps=(1.6, 0.6))
    rank: int = setting(
        96, "Most dimensions of the low-rank part; 0 turns it off", most=4096, steps=(1.67,)
    )
    nuclear: float | None = setting(None, "Penalty on the low-rank part", float, steps=(1.4, 0.7))
    ridge: float | None = setting(
        None, "Penalty on the square of each sparse weight", float, steps=(2.5, 0.4)
    )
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
    l1: float | None = setting(
        None, "Penalty on the size of each sparse weight", float, steps=(1.4, 0.6)
    )
    factor_l1: float = setting(
        0.6, "As l1, for factor values; factor_l1.NAME sets one factor's", per_factor=True
    )
    factor_ridge: float = setting(2.0, "As ridge, for factor values", per_factor=True)
    factor_rank: int = setting(
        0, "Rank of each value's correction to the low-rank part", most=64, per_factor=True
    )
    tensor: int = setting(
        0, "Dimensions in which a tensor term joins the last two words; try 32", most=64
    )
    tensor_penalty: float = setting(
        30.0, "Ridge on that tensor, or its nuclear norm's weight under solver=cmle"
    )
    bag: int | None = setting(
        None, "Also read this many words of the sentence so far, as a bag", int, most=256
    )
    affixes: bool | None = setting(None, "Whether words have their affixes as features", bool)
    context_count: int = setting(
        3, "Times a context of several words is seen before it gets a vector", least=1
    )
    batch_size: int = setting(256, "Tokens in a training step", least=1, most=16384)
    calibrate: bool = setting(True, "Weigh the trained parts against Kneser-Ney on held-out text")
    sparsity: float = setting(
        0.5, "Most of S that calibration sets to zero, if held-out text shows little cost", most=1
    )
    stay_sparse: bool = setting(False, "Whether calibration keeps the trainer's zeros instead")
    precision: str = setting(
        "int8",
        "Of the large tables; rounding them makes the file several times smaller",
        choices=("int8", "float32"),
    )
    features_of: str | None = setting(
        None, "Which words get features", str, choices=("history", "word", "both")
    )
    feature_style: str = setting(
        "stacked",
        "Whether a history word's place matters to its features",
        choices=("stacked", "bag"),
    )
    feature_types: int = setting(2, "Distinct words that must have a feature", least=1)
    feature_tokens: int = setting(3, "Tokens that must have a feature", least=1)
    stems: bool = setting(True, "Whether stems are among the features of the last two words")
    stem_bag: int = setting(0, "Also read the stems of this many words, as a bag", most=64)
    solver: str | None = setting(
        None,
        "factored and apg find the convex optimum, uncalibrated; cmle, that of a tensor",
        str,
        choices=("fast", "factored", "apg", "cmle"),
    )
    tolerance: float = setting(
        0.01, "Convex solvers stop at this duality gap in nats a token; cmle, this residual"
    )
    iterations: int = setting(1000, "Or after about this many iterations", least=1)
    ridge_on: str = setting(
        "sum", "Whether their ridge is on S + L or on S", choices=("sum", "sparse")
    )
    base: str | None = setting(
        None, "The fixed unigram that their weights correct", str, choices=("kn", "uniform")
    )

    def for_text(self, corpus: Corpus, order: int, unit: str, *, has_features: bool) -> Self:
        is_fast = self.solver == "fast" or not (self.solver or self.is_paper)
        if not (is_fast and self.rank and unit == "words" and len(corpus) >= FEWEST_TOKENS):
            return self
        sample = corpus.ids[:: max(len(corpus) // AFFIX_SAMPLE, 1)][:AFFIX_SAMPLE]
        once = np.count_nonzero(np.bincount(sample) == 1) / len(sample)
        length = len(corpus) / corpus.num_sentences - 1
        if self.affixes is None and not has_features and once >= AFFIX_SHARE:
            self = replace(self, affixes=True)
            _log.info(
                f"Using affixes, since {once:.0%} of a sample of the text is words seen once "
                f"(turn off with --set affixes=false)"
            )
        elif self.bag is None and order > 2 and length >= LONG_SENTENCE:
            self = replace(self, bag=BAG)
            _log.info(
                f"Using a bag of the last {BAG} words, since sentences average {length:.0f} words "
                f"(turn off with --set bag=0)"
            )
        return self

    def resolved(self, tokens: int) -> Self:
        self = self.filled(solver=("fast", "apg"), base=("kn", "uniform"))
        if self.solver == "cmle":
            self = replace(self, tensor=self.tensor or 32)
        is_fast = self.solver in ("fast", "cmle")
        # A ridge that reaches L must be slight, and leaves more of the work to l1.
        l1, ridge = (0.8, 0.01) if self.ridge_on == "sum" and self.rank else (0.4, 0.3)
        rules = {
            "bag": 0,
            "affixes": False,
            "features_of": "both" if self.affixes else "history",
            "nuclear": 3.5 if is_fast else round(9 * (tokens / 29_000) ** 0.32, 1),
            "l1": 0.6 if is_fast else l1,
            "ridge": 1.0 if is_fast else ridge,
            "epochs": 5 if tokens < 400_000 else 3 if tokens < 800_000 else 2,
            "rate": round(min(max(0.13 * (tokens / 1e5) ** 0.2, 0.1), 0.2), 2),
        }
        return replace(self, **{name: rules[name] for name in rules if getattr(self, name) is None})

    def unused(self, order: int, has_factors: bool) -> set[str]:
        is_exact = self.solver in ("apg", "factored")
        unused = set[str]()
        has_bag = self.bag or self.stem_bag
        if is_exact:
            unused |= {"epochs", "rank", "samples", "kappa", "rate", "decay"}
        elif order == 1:  # There are no n-grams for S to weigh.
            unused |= {"kappa", "l1", "ridge"}
        if self.solver == "cmle" or (order < 3 and not has_bag):
            unused.add("decay")
        if not self.rank or (order == 1 and not has_bag and not has_factors):
            unused |= {"rank", "nuclear", "rate", "decay"}
        return unused

    def memory(self, tokens: int, words: int, order: int) -> int:
        rank = min(self.rank, words)
        slots = 2 * order + (self.bag or 0) + 6 * bool(self.affixes)
        rows = (min(order, 9) + 1) * words + min(order - 1, 2) * tokens // (8 * self.context_count)
        step = self.batch_size * (slots * rank + 32 * min(self.samples, words))
        return JAX_BYTES + 8 * tokens * (slots + 4 * order) + 8 * rows * rank + 16 * step
