"""The clusters of words in a taxonomy."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jlrlm.models.taxonomy.model import TaxonomyModel


class Cluster(NamedTuple):
    name: str  # As "3.12": the twelfth heaviest part of the third heaviest cluster.
    share: float  # Of the training tokens.
    words: list[str]  # Commonest first.

    @property
    def depth(self) -> int:
        return self.name.count(".") + 1


def outline(model: TaxonomyModel, depth: int) -> list[Cluster]:
    """The clusters down to `depth`, each followed by its parts, heaviest first.

    A cluster whose parts are all single words is not opened.
    """
    tree, counts = model.hierarchy, model.counts.counts[0]
    totals, commonest = tree.totals(counts), np.argsort(-counts, kind="stable")
    members = defaultdict(list)
    for which, nodes in tree.climb(tree.leaves(len(counts))[commonest]):
        for rank, node in zip(which.tolist(), nodes.tolist(), strict=True):
            members[node].append(rank)

    def parts(node: int, prefix: str) -> list[tuple[int, str]]:
        """Lightest first, for the stack."""
        heaviest = sorted(tree.children(node), key=lambda child: -totals[child])
        return [(child, f"{prefix}{place}") for place, child in enumerate(heaviest, 1)][::-1]

    found, waiting = [], parts(0, "")
    while waiting:
        node, name = waiting.pop()
        words = [model.vocabulary[word] for word in commonest[sorted(members[node])].tolist()]
        found.append(Cluster(name, float(totals[node] / totals[0]), words))
        if found[-1].depth < depth and 1 < len(words) != tree.fanouts[node]:
            waiting += parts(node, f"{name}.")
    return found
