"""The settings of the taxonomy model. Free of JAX."""

import math
from dataclasses import dataclass

from jlrlm.models.settings import setting
from jlrlm.models.tree.settings import TreeSettings

LEARNED = ("top-down", "bottom-up")
METHODS = (*LEARNED, "random", "frequency", "huffman")


@dataclass(frozen=True)
class TaxonomySettings(TreeSettings):
    """The tree's own settings, and those of `tree` for its classifiers."""

    method: str = setting("top-down", "How the words are arranged", choices=METHODS)
    branching: int = setting(64, "Most children of a node", least=2, most=1024, steps=(1.6, 0.6))
    neighbors: str = setting(
        "both", "The words by which a learned tree compares words", choices=("both", "previous")
    )
    taper: float = setting(
        0.04, "A node's penalty grows as (its share of tokens)^taper", most=1, steps=(1.5, 0.6)
    )

    def memory(self, tokens: int, words: int, order: int) -> int:
        steps = math.ceil(math.log(words, self.branching))  # Each makes a feature of a token.
        return super().memory(tokens * steps, words, order)
