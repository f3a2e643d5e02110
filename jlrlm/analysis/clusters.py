"""`clusters`: reading the tree of words in a `taxonomy` model."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jlrlm.api.language_model import LanguageModel
from jlrlm.errors import SettingError, check_whole
from jlrlm.models.taxonomy.model import TaxonomyModel
from jlrlm.text.cells import tsv_cell
from jlrlm.text.files import PathLike, writing_text


class Cluster(NamedTuple):
    name: str  # As "3.12": the twelfth heaviest part of the third heaviest cluster.
    share: float  # Of the training tokens.
    words: list[str]  # Commonest first.

    @property
    def depth(self) -> int:
        return self.name.count(".") + 1


def clusters(lm: LanguageModel, path: PathLike | None = None, *, depth: int = 1) -> list[Cluster]:
    """The clusters down to `depth`, each followed by its parts, heaviest first.

    With `path`, also writes a line for each word: the word, a tab, and its narrowest cluster.
    `train` reads such a file as `features`.
    """
    check_whole("The depth", depth, 1)
    if not isinstance(lm.model, TaxonomyModel):
        raise SettingError(
            f"This needs a taxonomy model, and was given {lm.family}. Train with --model taxonomy."
        )
    listed = _outline(lm.model, depth)
    if path is not None:
        narrowest = {word: cluster for cluster in listed for word in cluster.words}
        lines = (f"{tsv_cell(w)}\t{c.name}\n" for c in listed for w in c.words if narrowest[w] is c)
        with writing_text(path) as stream:
            stream.writelines(line.encode() for line in lines)
    return listed


def _outline(model: TaxonomyModel, depth: int) -> list[Cluster]:
    """Walk the tree depth first. A cluster whose parts are all single words is not opened."""
    tree = model.hierarchy
    counts = model.counts.counts[0]
    totals = tree.totals(counts)
    commonest = np.argsort(-counts, kind="stable")
    members = defaultdict(list)
    for which, nodes in tree.climb(tree.leaves(len(counts))[commonest]):
        for rank, node in zip(which.tolist(), nodes.tolist(), strict=True):
            members[node].append(rank)

    def parts(node: int, prefix: str) -> list[tuple[int, str]]:
        """A node's children with their names, the lightest first, as the stack needs them."""
        heaviest = sorted(tree.children(node), key=lambda child: -totals[child])
        return [(child, f"{prefix}{place}") for place, child in enumerate(heaviest, 1)][::-1]

    listed = []
    waiting = parts(0, "")
    while waiting:
        node, name = waiting.pop()
        words = [model.vocabulary[word] for word in commonest[sorted(members[node])].tolist()]
        listed.append(Cluster(name, float(totals[node] / totals[0]), words))
        if listed[-1].depth < depth and 1 < len(words) != tree.fanouts[node]:
            waiting += parts(node, f"{name}.")
    return listed
