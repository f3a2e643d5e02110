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
    branching: int = setting(32, "Most children of a node", least=2, most=1024, steps=(1.6, 0.6))
    neighbors: str = setting(
        "both", "The words by which a learned tree compares words", choices=("both", "previous")
    )
    taper: float = setting(
        1.0, "The strength's factor for each level down", least=0.25, most=4, steps=(1.15, 0.87)
    )

    def memory(self, tokens: int, words: int, order: int) -> int:
        steps = math.ceil(math.log(words, self.branching))
        return super().memory(tokens * steps, words, order)
