"""Which features and sparse weights a model has, and the training text as rows of its tables."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jlrlm.core.ngrams import NgramCounts, expand, occurrences, search
from jlrlm.models.slr.equations import Params
from jlrlm.models.slr.features import (
    Context,
    FeatureMap,
    Morphs,
    Places,
    Template,
    Values,
    View,
    Words,
)
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.pairs import Pairs
from jlrlm.models.slr.phrases import Phrases
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Task
from jlrlm.text.corpus import Corpus, Histories
from jlrlm.text.morphology import Affixes, Lexicon
from jlrlm.text.vocabulary import EOS, NOTHING

T = TypeVar("T")

MOST_PLACES = 8  # Words further back reach the low-rank part only through the bag.
LONGEST_CONTEXT = 4  # That gets a vector of its own.
VALUE_SCALE = MORPH_SCALE = 0.5
HIDDEN_SHARE = 0.05
NGRAM_GROUPS = 8  # Contexts of this many words or more are calibrated together.


class Examples(NamedTuple, Generic[T]):
    """Tokens as rows of the model's tables, on the host or on a device. Row -1 is nothing."""

    features: T  # Rows of U, [tokens, slots].
    contexts: T  # Rows of S, [tokens, slots].
    pairs: T  # The target's sparse weight in each of those contexts, [tokens, slots].
    values: T  # Factor values, [tokens, active].
    targets: T  # Word ids, [tokens].
    weights: T  # Of each token's loss, [tokens]. Padding has 0.

    @property
    def bytes_a_token(self) -> int:
        return sum(np.asarray(column)[:1].nbytes for column in self)

    def take(self, tokens: np.ndarray) -> "Examples[np.ndarray]":
        """The tokens with these numbers, and padding for each -1."""
        taken = Examples(*(np.asarray(column)[tokens] for column in self))
        is_padding = tokens < 0
        for column, fill in zip(taken, (NOTHING, NOTHING, NOTHING, NOTHING, EOS, 0), strict=True):
            column[is_padding] = fill
        return taken


def examples_of(
    model: SlrModel, histories: Histories, targets: Int[np.ndarray, " tokens"]
) -> Examples[np.ndarray]:
    """Any text as rows of a model's tables, with weight 1 for each token."""
    view = model.view(histories)
    contexts = model.contexts.rows(view)
    pairs = model.pairs.find(contexts, targets[:, None]).astype(np.int32)
    weights = np.ones(len(targets), np.float32)
    return Examples(model.features.rows(view), contexts, pairs, histories.values, targets, weights)


class Layout(NamedTuple):
    """An untrained model and its text.

    The pairs of n-gram templates come first, in the order of the counts, and then the phrases'.
    Pairs of one *group* share their penalties and their weights in calibration: there is one for
    each length of context, then two for each factor.
    """

    model: SlrModel
    examples: Examples[np.ndarray]
    scales: Float[np.ndarray, " slots"]  # x_f.
    groups: Int[np.ndarray, " pairs"]
    ngram_groups: int
    word_features: Int[np.ndarray, "words slots"]  # Of the predicted word, or -1.


def history_templates(order: int, settings: SlrSettings) -> list[Template]:
    """The features of the low-rank part: words by place, words in a bag, and frequent contexts."""
    places = min(order - 1, MOST_PLACES)
    width = max(order - 1, settings.bag or 0)
    decay = settings.decay
    if settings.rank == 0 or width == 0:
        return []
    if settings.solver == "cmle":
        return [Words(skip=j, min_count=2, pooled=True) for j in range(2)]
    bag_scale, bag_decay = (0.4, max(1 - 2 / width, decay)) if settings.bag else (0.6, decay)
    lengths = range(2, min(places, LONGEST_CONTEXT) + 1)
    return [
        # Words seen once share a row, which unknown words then use.
        *(Words(skip=j, scales=(decay**j,), min_count=2, pooled=True) for j in range(places)),
        Words(scales=tuple(bag_scale * bag_decay**j for j in range(width))),
        *(Context(length=length, min_count=settings.context_count) for length in lengths),
    ]


def lexicon_for(task: Task, settings: SlrSettings) -> Lexicon:
    sources = list(task.word_features)
    if settings.affixes:
        sources.append(Affixes())
    cut_offs = settings.feature_types, settings.feature_tokens
    return Lexicon.of(sources, task.corpus.vocabulary, task.counts.counts[0].tolist(), *cut_offs)


def user_templates(task: Task) -> list[Template]:
    templates = (
        Places(
            places=tuple(map(int, own.places)),
            classes=own.classes(task.corpus.vocabulary),
            min_count=int(own.min_count),
            scales=(float(own.scale),),
        )
        for own in task.history_features
    )
    return list(dict.fromkeys(templates))


def morph_templates(order: int, settings: SlrSettings, lexicon: Lexicon) -> list[Template]:
    """The features of the last two words, and a bag of the stems before."""
    if not lexicon.names or settings.features_of == "word":
        return []
    scales = tuple(MORPH_SCALE * settings.decay**j for j in range(min(order - 1, 2)))
    templates: list[Template] = [
        Morphs(skip=j, scales=(x,), stems=settings.stems) for j, x in enumerate(scales)
    ]
    if settings.feature_style == "bag" and scales:
        templates = [Morphs(scales=scales, stems=settings.stems)]
    if width := settings.stem_bag:
        fading = tuple(0.4 * max(1 - 2 / width, settings.decay) ** j for j in range(width))
        templates.append(Morphs(scales=fading, others=False))
    return templates


def value_templates(order: int, rank: int) -> tuple[list[Template], list[Template]]:
    """What factors add to the low-rank features, and to the sparse templates."""
    sparse: list[Template] = [Values(length=1), Values()] if order > 1 else [Values()]
    return [Values(scales=(VALUE_SCALE,))] if rank else [], sparse


def lay_out(task: Task, settings: SlrSettings) -> Layout:
    """The model holds Kneser-Ney, in exponential form and at rank zero."""
    features = history_templates(task.order, settings)
    lexicon = lexicon_for(task, settings)
    features += morph_templates(task.order, settings, lexicon) if settings.rank else []
    features += user_templates(task)
    sparse: list[Template] = [Context(length=length) for length in range(1, task.order)]
    if task.corpus.scopes:
        more_features, more_sparse = value_templates(task.order, settings.rank)
        features = features + more_features
        sparse = sparse + more_sparse
    layout = tabulate(task.corpus, task.counts, features, sparse, lexicon, settings, task.seed)
    baseline = task.kneser_ney
    parameters = layout.model.parameters
    boosts = np.concatenate([[], *map(baseline.log_boosts, range(1, task.order))])
    parameters.sparse[: len(boosts)] = boosts
    with np.errstate(divide="ignore"):
        parameters.bias[:] = np.log(baseline.levels[0].probs)
    return layout


def layout_of(model: SlrModel, task: Task, settings: SlrSettings) -> Layout:
    """The layout of a model that was made from this text. It may have lost pairs since."""
    templates = list(model.features.templates), list(model.contexts.templates)
    layout = tabulate(task.corpus, task.counts, *templates, model.lexicon, settings, task.seed)
    every = layout.model.pairs.keys
    numbers = np.append(search(model.pairs.keys, every), NOTHING).astype(np.int32)
    return layout._replace(
        model=model,
        examples=layout.examples._replace(pairs=numbers[layout.examples.pairs]),
        groups=layout.groups[search(every, model.pairs.keys)],
    )


def tabulate(
    corpus: Corpus,
    counts: NgramCounts,
    features: list[Template],
    sparse: list[Template],
    lexicon: Lexicon,
    settings: SlrSettings,
    seed: int | None = None,
) -> Layout:
    """A model of zeros with a row for all that the templates find. `Values()` comes last.

    With a seed, a few values are hidden from training.
    """
    window = max((template.window for template in features + sparse), default=0)
    view = View(corpus.histories(window), counts.index, lexicon)
    size = len(corpus.vocabulary)
    feature_map, context_map = FeatureMap.fit(features, view), FeatureMap.fit(sparse, view)
    feature_rows = feature_map.rows(view)
    contexts = context_map.rows(view)
    pairs, own_pairs = Pairs.collect(contexts, corpus.targets, (context_map.size, size))

    lengths = [
        template.length for template in sparse if isinstance(template, Context) and template.length
    ]
    ngram_groups = min(len(lengths), NGRAM_GROUPS)
    groups = np.zeros(len(pairs), np.int16)
    for length, own in zip(lengths, own_pairs.T, strict=False):
        groups[own[own >= 0]] = min(length, NGRAM_GROUPS) - 1
    phrases = _phrases(context_map, pairs, own_pairs[:, len(lengths) :])
    factors = corpus.scopes.factor_ids[phrases.values]
    groups[len(pairs) - len(factors) :] = ngram_groups + 2 * factors + (phrases.previous >= 0)

    values = view.histories.values
    is_hidden = hidden(values, np.random.default_rng(seed)) & (seed is not None)
    for rows, templates in ((feature_rows, features), (contexts, sparse), (own_pairs, sparse)):
        mask = np.tile(is_hidden, sum(isinstance(template, Values) for template in templates))
        rows[:, rows.shape[1] - mask.shape[1] :][mask] = NOTHING
    weights = np.broadcast_to(np.float32(1), len(corpus))
    if corpus.weights is not None:
        weights = corpus.weights.repeat(np.diff(corpus.bounds))
    values = np.where(is_hidden, NOTHING, values)
    examples = Examples(feature_rows, contexts, own_pairs, values, corpus.targets, weights)
    shapes = Params(
        (0, 0), (size, 0), (size,), (len(pairs),), (len(corpus.scopes), 2, 0, 0), (0, 0, 0)
    )
    parameters = Params(*(np.zeros(shape, np.float32) for shape in shapes))
    model = SlrModel(
        corpus.vocabulary,
        counts,
        feature_map,
        context_map,
        pairs,
        parameters,
        corpus.scopes,
        phrases,
        lexicon,
    )
    of_words = lexicon.table[:, :0] if settings.features_of == "history" else lexicon.table
    return Layout(model, examples, feature_map.scales(view), groups, ngram_groups, of_words)


def hidden(
    values: Int[np.ndarray, "tokens active"], rng: np.random.Generator
) -> Bool[np.ndarray, "tokens active"]:
    """Values to leave out, singly and all together, so that the model also works without them."""
    if not values.size:
        return np.zeros(values.shape, bool)
    return (rng.random(values.shape) < HIDDEN_SHARE / 2) | (
        rng.random((len(values), 1)) < HIDDEN_SHARE
    )


def _phrases(contexts: FeatureMap, pairs: Pairs, own: Int[np.ndarray, "tokens slots"]) -> Phrases:
    """Spell out the pairs of the value templates, of which `own` holds each token's."""
    phrases = Phrases.empty()
    counts = occurrences(own, len(pairs))
    for template, table in zip(contexts.templates, contexts.tables, strict=True):
        if isinstance(template, Values):
            keys, rows = table
            owners, at = expand(pairs.starts[rows], pairs.starts[rows + 1])
            values, previous = (
                np.divmod(keys[owners], 1 << 32)
                if template.length
                else (keys[owners], np.full(len(at), NOTHING))
            )
            columns = np.array([values, previous, pairs.words[at], counts[at]], np.int32)
            phrases = phrases.joined(Phrases._make([*columns, np.zeros(len(at), np.float32)]))
    return phrases
