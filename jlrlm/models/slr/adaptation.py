"""Learning one new factor value with all else frozen (Hutchinson, 2013, equation 5.6).

The value gets its own sparse weights and its own vector in the low-rank part. They make a small
model of their own, which is joined to the frozen one, trained there, and calibrated.
"""

from dataclasses import replace

import numpy as np

from jlrlm.core import kneser_ney
from jlrlm.core.model import Model
from jlrlm.core.ngrams import NgramCounts
from jlrlm.core.perplexity import Evaluation
from jlrlm.models.comparison import evaluate_on_sample
from jlrlm.models.slr import calibration, fast, trainer
from jlrlm.models.slr.layout import Layout, examples_of, tabulate, value_templates
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.pairs import Pairs
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Fit, Task
from jlrlm.optim.choice import fit_choices
from jlrlm.runtime import forks
from jlrlm.text import held_out
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import BOS, Vocabulary, VocabularyRule


def learn_value(
    base: SlrModel, task: Task, settings: SlrSettings, *, add_words: bool
) -> tuple[Model, Evaluation | None, Evaluation | None]:
    """The adapted model, and how held-out text scores before and after, if there is any.

    Without dev text, a pilot is calibrated on part of the text and passes its weights on.
    """

    def fit_to(task: Task) -> tuple[SlrModel, Fit, Corpus | None]:
        added = missing_words(base, task.corpus) if add_words else ()
        words = Vocabulary.of([*base.vocabulary, *added]) if added else base.vocabulary
        frozen = with_words(base, words)
        dev = task.dev and task.dev.with_vocabulary(words)
        task = replace(task, corpus=task.corpus.with_vocabulary(words), dev=dev)
        return frozen, adapt(frozen, task, settings), dev

    settings = settings.resolved(len(task.corpus))
    parts = held_out.split(task.corpus) if task.dev is None else None
    frozen, fit, dev = fit_to(replace(task, corpus=parts[0], dev=parts[1]) if parts else task)
    before = after = None
    if dev:  # Adapting is meant to be quick, so judge it on the fewest tokens.
        (before,) = evaluate_on_sample([frozen], dev.with_scopes(base.scopes), 0)
        (after,) = evaluate_on_sample([fit.model], dev, 0)
    if parts:
        _, fit, _ = fit_to(replace(task, carried=fit.carried))
    return fit.model, before, after


def missing_words(model: SlrModel, corpus: Corpus) -> tuple[str, ...]:
    """The words of the corpus that the model's vocabulary lacks, commonest first."""
    words = corpus.restricted(VocabularyRule()).vocabulary
    return tuple(word for word in words if word not in model.vocabulary)


def with_words(model: SlrModel, vocabulary: Vocabulary) -> SlrModel:
    """The model over a vocabulary that extends its own. A new word starts as its rarest one."""
    size = len(vocabulary)
    extra = len(vocabulary) - len(model.vocabulary)
    index = model.counts.index.widened(size)
    unigrams, *longer = model.counts.counts
    contexts, old_size = model.pairs.shape
    _, word, bias, *_ = model.parameters
    return replace(
        model,
        vocabulary=vocabulary,
        counts=NgramCounts(index, (np.pad(unigrams, (0, extra)), *longer)),
        features=model.features.widened(index),
        contexts=model.contexts.widened(index),
        lexicon=model.lexicon.widened(vocabulary.words[old_size:]),
        pairs=Pairs(model.pairs.keys // old_size * size + model.pairs.words, (contexts, size)),
        parameters=model.parameters._replace(
            word=np.pad(word, ((0, extra), (0, 0))),
            bias=np.pad(bias, (0, extra), constant_values=np.delete(bias, BOS).min()),
        ),
    )


def adapt(base: SlrModel, task: Task, settings: SlrSettings) -> Fit:
    """Add the last of the corpus's scopes, which all of its sentences have in their last slot."""
    forks.require_jax()
    corpus = task.corpus
    rank = base.parameters.word.shape[1]
    layout = tabulate(
        _new_only(corpus), base.counts, *value_templates(base.order, rank), base.lexicon, settings
    )
    history = np.zeros((layout.model.features.size, rank), np.float32)
    start = layout.model.parameters._replace(history=history, word=base.parameters.word)
    new = _trained(base, replace(layout.model, parameters=start), layout, task, settings)
    blend = task.carried or ()
    if settings.calibrate:
        new, blend = _calibrated(base, new, layout, task, blend)
    return Fit(_joined(base, new.without_zeros()), settings, carried=blend)


def _trained(
    base: SlrModel, new: SlrModel, layout: Layout, task: Task, settings: SlrSettings
) -> SlrModel:
    """Train `new` as a part of the joined model, with the rows of `base` frozen."""
    corpus = task.corpus
    old = base.parameters
    joined = _joined(base, new)
    histories = corpus.histories(joined.window)
    examples = examples_of(joined, histories, corpus.targets)
    whole = Layout(
        joined,
        examples._replace(weights=layout.examples.weights),
        joined.features.scales(joined.view(histories)),
        np.pad(layout.groups, (len(old.sparse), 0)),
        layout.ngram_groups,
        layout.word_features[:, :0],
    )
    state = trainer.init(joined.parameters, np.zeros(len(old.word), bool))
    for accumulators, table in zip(state.accumulators, old, strict=True):
        accumulators[: len(table)] = np.inf
    own_counts = np.bincount(corpus.targets, minlength=len(corpus.vocabulary))
    general = base.counts.counts[0]
    counts = own_counts * (general.sum() // len(corpus) + 1) + general  # Half from each text.
    state = fast.descend(
        state, task, settings, whole, word_counts=counts, signed_pairs=len(old.sparse)
    )
    history, _, _, sparse, *_ = fast.finished(state, whole)
    return new.trained(
        new.parameters._replace(
            history=history[len(old.history) :], sparse=sparse[len(old.sparse) :]
        )
    )


def _new_only(corpus: Corpus) -> Corpus:
    assert corpus.values is not None
    return replace(corpus, values=corpus.values[:, -1:])


def _old_only(corpus: Corpus) -> Corpus:
    assert corpus.values is not None
    return replace(corpus, values=corpus.values[:, :-1])


def _calibrated(
    base: SlrModel, new: SlrModel, layout: Layout, task: Task, blend: tuple[float, ...]
) -> tuple[SlrModel, tuple[float, ...]]:
    """Weigh the new parts on held-out text, or as an earlier fit did, or else by the prior."""
    baseline = kneser_ney.estimate(base.counts)
    general = baseline.to_backoff(base.vocabulary)
    terms = calibration.SparseTerms(
        new, layout, calibration.phrase_hints(new.phrases, general), new.phrases.counts
    )
    weights = np.array(blend) if blend else np.append(calibration.FACTOR_TRUST, terms.prior)
    if dev := task.dev:
        rng = np.random.default_rng(task.seed)
        at = calibration.known_tokens(dev, baseline, rng)[: calibration.TOKENS // 2]
        old = _old_only(dev).histories(base.window, at)
        words = calibration.with_negatives(baseline, old, dev.targets[at], rng)
        frozen = base.read(old)
        offsets = np.column_stack(
            [base.scores_of(*frozen, w) - general.log_probs(old, w) for w in words.T]
        )
        vectors, contexts = new.read(_new_only(dev).histories(new.window, at))
        options = np.dstack(
            [calibration.low_rank_scores(new, vectors, words), terms.options(contexts, words)]
        )
        weights = fit_choices(
            options, calibration.RIDGE, prior=weights, offsets=offsets.astype(np.float32)
        ).weights
    scale, of_pairs = np.split(weights.astype(np.float32), [1])
    parameters = new.parameters._replace(
        history=scale * new.parameters.history, sparse=terms.blended(of_pairs)
    )
    return replace(new, parameters=parameters), tuple(weights.tolist())


def _joined(base: SlrModel, new: SlrModel) -> SlrModel:
    old = base.parameters
    contexts, size = base.pairs.shape
    keys = np.append(base.pairs.keys, new.pairs.keys + contexts * size)
    return replace(
        base,
        features=base.features.joined(new.features, len(old.history)),
        contexts=base.contexts.joined(new.contexts, contexts),
        pairs=Pairs(keys, (contexts + new.pairs.shape[0], size)),
        parameters=old._replace(
            history=np.vstack([old.history, new.parameters.history]),
            sparse=np.append(old.sparse, new.parameters.sparse),
            correction=np.pad(old.correction, ((0, 1), (0, 0), (0, 0), (0, 0))),
        ),
        scopes=new.scopes,
        phrases=base.phrases.joined(new.phrases),
    )
