"""`adapt`: a new factor value from a little text."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jlrlm.api.language_model import LanguageModel, corpus_for
from jlrlm.core.perplexity import Evaluation
from jlrlm.errors import SettingError, check_whole, notice, suggest
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Progress, Task, silent
from jlrlm.text.corpus import Corpus
from jlrlm.text.factors import labels_in
from jlrlm.text.records import Reader, Text
from jlrlm.text.scopes import Scopes

ADJUSTABLE = ("epochs", "rate", "samples", "factor_l1", "factor_ridge", "batch_size", "calibrate")
EPOCHS = 2


class Adaptation(NamedTuple):
    """The adapted model, set to its new value, and what adapting did.

    Attributes:
        new_words: The distinct words of the text that the vocabulary lacked, commonest first.
        before: How the model predicted held-out text without the new value, if there was any.
        after: How it does with it.
    """

    model: LanguageModel
    new_words: tuple[str, ...]
    before: Evaluation | None
    after: Evaluation | None


def adapt(
    lm: LanguageModel,
    text: Text,
    factor: str,
    value: str,
    *,
    dev: Text | None = None,
    add_words: bool = False,
    seed: int = 0,
    settings: Mapping[str, object] | None = None,
    format: str | None = None,
    text_column: str | None = None,
    encoding: str | None = None,
    progress: Progress | None = None,
) -> Adaptation:
    """Learn what sets `text` apart, as a new value of a factor. The rest of `lm` is unchanged.

    Args:
        factor: One of the model's factors, or a new one.
        dev: Held-out text of the new value. By default some of `text` is set aside at first.
        add_words: Whether to add the words that the vocabulary lacks.
        settings: Any of epochs, rate, samples, factor_l1, factor_ridge, batch_size and calibrate.
    """
    base = lm.model
    labels = labels_in({factor: [value]}, [factor])
    if not isinstance(base, SlrModel):
        raise SettingError(
            f"Only slr models adapt, and this one is {lm.family}. Train a model on the new text "
            f"and interpolate the two with 'jlrlm mix'."
        )
    if not (factor and labels) or labels[0] in base.scopes.ids:
        raise SettingError(
            f"'{factor}={value}' is empty, or in the model already. Name a new value."
        )
    for name in settings or ():
        if name.replace("-", "_") not in ADJUSTABLE:
            raise SettingError(f"Adapting has no setting {name!r}. {suggest(name, ADJUSTABLE)}")
    start = SlrSettings(epochs=EPOCHS).updated(settings or {})
    check_whole("The seed", seed, 0)
    from jlrlm.models.slr import adaptation  # Imports JAX.

    scopes = Scopes.of([*base.scopes.labels, *labels])
    general = replace(lm, values={**lm.values, factor: None})

    def read(source: Text) -> Corpus:
        """The text, with the new value added to those that each sentence has."""
        corpus = corpus_for(general, source, Reader(format, text_column, encoding))
        new = np.full((corpus.num_sentences, 1), len(scopes) - 1, np.int32)
        values = new if corpus.values is None else np.hstack([corpus.values, new])
        return replace(corpus, scopes=scopes, values=values)

    corpus = read(text)
    if new_words := adaptation.missing_words(base, corpus):
        tokens = np.count_nonzero(
            corpus.with_vocabulary(base.vocabulary).ids >= len(base.vocabulary)
        )
        offer = "Adding them." if add_words else "Use --add-words to add them."
        notice(
            f"{tokens:,} of the text's {len(corpus) - corpus.num_sentences:,} words "
            f"({len(new_words):,} distinct, such as {', '.join(map(repr, new_words[:3]))}) are "
            f"outside the vocabulary. {offer}"
        )
    task = Task(corpus, base.order, None if dev is None else read(dev), seed, progress or silent)
    model, before, after = adaptation.learn_value(base, task, start, add_words=add_words)
    adapted = replace(lm, model=model).given({factor: [value]})
    return Adaptation(adapted, new_words, before, after)
