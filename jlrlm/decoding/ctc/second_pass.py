"""A cache as a second pass over a search's best few hypotheses.

The search itself uses the base model. Its hypotheses can then merge, and the utterances of a
recording can share a batch although each depends on the transcripts of the earlier ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jlrlm.core.model import Contextual
from jlrlm.decoding.text_scorer import TextScorer

HYPOTHESES = 20


@dataclass(frozen=True, eq=False)
class SecondPass:
    base: TextScorer
    cached: Contextual

    def gains(self, texts: Sequence[str]) -> Float[np.ndarray, " texts"]:
        """What the cache adds to the log probability of each text. None of them sees another."""
        return replace(self.base, model=self.cached).sentences(texts) - self.base.sentences(texts)

    def after(self, text: str) -> "SecondPass":
        return replace(self, cached=self.cached.after([self.base.tokenizer.split(text)]))
