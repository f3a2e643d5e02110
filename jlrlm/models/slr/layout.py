"""Which features and sparse weights a model has, and the training text as rows of its tables."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jlrlm.models.slr.features import Context, FeatureMap, Template, View, Words
from jlrlm.models.slr.model import SlrModel, Tables
from jlrlm.models.slr.pairs import Pairs
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Task

MOST_PLACES = 8  # Words further back reach the low-rank part only through the bag.
LONGEST_CONTEXT = 4  # That gets a vector of its own.


class Examples(NamedTuple):
    """Each training token, as rows of the model's tables."""

    features: Int[np.ndarray, "tokens slots"]
    contexts: Int[np.ndarray, "tokens templates"]
    pairs: Int[np.ndarray, "tokens templates"]
    targets: Int[np.ndarray, " tokens"]


class Layout(NamedTuple):
    model: SlrModel  # Holding Kneser-Ney, in exponential form and at rank zero.
    examples: Examples
    templates: Int[np.ndarray, " pairs"]  # The sparse template that each pair belongs to.


def history_templates(order: int, settings: SlrSettings) -> list[Template]:
    """The features of the low-rank part: words by place, words in a bag, and frequent contexts."""
    places, width, decay = min(order - 1, MOST_PLACES), max(order - 1, settings.bag), settings.decay
    if settings.rank == 0 or width == 0:
        return []
    bag_scale, bag_decay = (0.4, max(1 - 2 / width, decay)) if settings.bag else (0.6, decay)
    lengths = range(2, min(places, LONGEST_CONTEXT) + 1)
    return [
        # Words seen once share a row, which unknown words then use.
        *(Words(skip=j, scales=(decay**j,), min_count=2, pooled=True) for j in range(places)),
        Words(scales=tuple(bag_scale * bag_decay**j for j in range(width))),
        *(Context(length=length, min_count=settings.context_count) for length in lengths),
    ]


def lay_out(task: Task, settings: SlrSettings) -> Layout:
    corpus, baseline = task.corpus, task.kneser_ney
    view = View(corpus.histories(max(task.order - 1, settings.bag)), task.counts.index)
    features = FeatureMap.fit(history_templates(task.order, settings), view)
    contexts = FeatureMap.fit([Context(length=length) for length in range(1, task.order)], view)
    context_rows, size = contexts.rows(view), len(corpus.vocabulary)
    pairs, own_pairs = Pairs.collect(context_rows, corpus.targets, (contexts.size, size))
    templates = np.zeros(len(pairs), np.int8)
    for template, own in enumerate(own_pairs.T):
        templates[own[own >= 0]] = template

    # The pairs of these templates are the counted n-grams, and are numbered in the same order.
    boosts = np.concatenate([[], *map(baseline.log_boosts, range(1, task.order))], dtype=np.float32)
    with np.errstate(divide="ignore"):
        bias = np.log(baseline.levels[0].probs).astype(np.float32)
    parameters = Tables(np.zeros((0, 0), np.float32), np.zeros((size, 0), np.float32), bias, boosts)
    return Layout(
        SlrModel(corpus.vocabulary, task.counts, features, contexts, pairs, parameters),
        Examples(features.rows(view), context_rows, own_pairs, corpus.targets),
        templates,
    )
