"""The record of a training run."""

from dataclasses import asdict, dataclass
from typing import Any

from jlrlm.core.perplexity import Evaluation
from jlrlm.models.cache.fit import CacheGain
from jlrlm.models.comparison import Comparison


@dataclass(frozen=True)
class Summary:
    """What a model was trained on and with. It is saved in the model's file."""

    sentences: int
    words: int
    seed: int
    settings: dict[str, Any]
    comparison: Comparison | None
    cache: CacheGain | None = None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Summary":
        if comparison := saved["comparison"]:
            scores = {name: Evaluation(**comparison[name]) for name in ("model", "kneser_ney")}
            comparison = Comparison(**comparison | scores)
        cache = saved.get("cache") and CacheGain(**saved["cache"])
        nested: dict[str, Any] = {"comparison": comparison, "cache": cache}
        return cls(**saved | nested)
