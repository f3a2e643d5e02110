"""`adapt`: a new factor value from a little text."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jlrlm.api.language_model import LanguageModel
from jlrlm.api.summary import evaluate_on_sample
from jlrlm.core.perplexity import Evaluation
from jlrlm.data.factors import Labeller, labels_in
from jlrlm.errors import SettingError, check_whole, notice, suggest
from jlrlm.formats.records import Reader, Text
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Fit, Progress, Task, silent
from jlrlm.text import held_out
from jlrlm.text.corpus import Corpus
from jlrlm.text.scopes import Scopes
from jlrlm.text.vocabulary import Vocabulary, VocabularyRule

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
    base, labels = lm.model, labels_in({factor: [value]}, [factor])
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

    reader, scopes = (
        Reader(format, text_column, encoding),
        Scopes.of([*base.scopes.labels, *labels]),
    )
    labeller = Labeller(base.scopes, {**lm.values, factor: None})

    def read(source: Text) -> Corpus:
        corpus = labeller.read(reader.records(source), lm.tokenizer, source)
        others = (
            np.empty((corpus.num_sentences, 0), np.int32)
            if corpus.values is None
            else corpus.values
        )
        return replace(
            corpus,
            scopes=scopes,
            values=np.pad(others, ((0, 0), (0, 1)), constant_values=len(scopes) - 1),
        )

    def lacking(corpus: Corpus) -> tuple[str, ...]:
        return tuple(
            word
            for word in corpus.restricted(VocabularyRule()).vocabulary
            if word not in base.vocabulary
        )

    def fitted(
        corpus: Corpus, held: Corpus | None, settings: SlrSettings
    ) -> tuple[SlrModel, Fit, Corpus | None]:
        words = (
            Vocabulary.of([*base.vocabulary, *lacking(corpus)]) if add_words else base.vocabulary
        )
        frozen, held = adaptation.with_words(base, words), held and held.with_vocabulary(words)
        task = Task(corpus.with_vocabulary(words), base.order, held, seed, progress or silent)
        return frozen, adaptation.adapt(frozen, task, settings.resolved(len(corpus))), held

    corpus = read(text)
    if new_words := lacking(corpus):
        tokens = np.count_nonzero(
            corpus.with_vocabulary(base.vocabulary).ids >= len(base.vocabulary)
        )
        offer = "Adding them." if add_words else "Use --add-words to add them."
        notice(
            f"{tokens:,} of the text's {len(corpus) - corpus.num_sentences:,} words "
            f"({len(new_words):,} distinct, such as {', '.join(map(repr, new_words[:3]))}) are "
            f"outside the vocabulary. {offer}"
        )
    first, held = (
        (corpus, read(dev)) if dev is not None else held_out.split(corpus) or (corpus, None)
    )
    frozen, fit, held = fitted(first, held, start)
    before = after = None
    if held:  # Adapting is meant to be quick, so judge it on the fewest tokens.
        (before,), (after,) = (
            evaluate_on_sample([frozen], held.with_scopes(base.scopes), 0),
            evaluate_on_sample([fit.model], held, 0),
        )
    if first is not corpus:
        assert isinstance(fit.settings, SlrSettings)
        _, fit, _ = fitted(corpus, None, fit.settings)
    adapted = replace(lm, model=fit.model).given({factor: [value]})
    return Adaptation(adapted, new_words, before, after)
