"""`clusters`: reading the tree of a `taxonomy` model."""

from jlrlm.analysis.clusters import Cluster, outline
from jlrlm.api.language_model import LanguageModel
from jlrlm.errors import SettingError, check_whole
from jlrlm.formats.files import PathLike, writing_text
from jlrlm.models.taxonomy.model import TaxonomyModel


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
    found = outline(lm.model, depth)
    if path is not None:
        narrowest = {word: cluster for cluster in found for word in cluster.words}
        lines = (f"{w}\t{c.name}\n" for c in found for w in c.words if narrowest[w] is c)
        with writing_text(path) as stream:
            stream.writelines(line.encode() for line in lines)
    return found
