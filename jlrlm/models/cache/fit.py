"""Fitting a cache's weights on held-out running text. The base model is not retrained.

The normaliser is estimated from a few words drawn for each token, which makes the fit a
conditional logit. Each half of the tokens gets a fit of its own, which is then scored exactly on
the other half. The cache is the mean of the two.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jlrlm.core.model import Model
from jlrlm.core.perplexity import token_log_probs
from jlrlm.errors import notice
from jlrlm.models.cache import signals
from jlrlm.models.cache.model import Block, Cache, Cached, cached
from jlrlm.models.cache.words import TRAITS, WordTable
from jlrlm.models.open_vocabulary import OpenVocabulary
from jlrlm.models.task import Task
from jlrlm.optim.choice import fit_choices
from jlrlm.text.corpus import Corpus
from jlrlm.text.documents import MEMORY, Contexts
from jlrlm.text.vocabulary import UNK

SHORTEST_BLOCK = MEMORY  # Held-out blocks should be long enough to fill the cache.
TOKENS = 20_000
TOKENS_FOR_UNKNOWN = 6_000
TOKENS_CHECKED, FEWEST_CHECKED = 4_000, 100
RUN = 64  # Tokens are taken in runs, since neighbours share most of their cached words.
NEGATIVES = 32
RIDGE = 2.0
STANDARD_ERRORS = 2.5  # By which real order must beat shuffled order.
LONGEST_SHUFFLED = 200  # A longer line is a passage of running text, so it is cut up too.
LOG_ZERO = -80.0

_ADVICE = "A cache needs thousands of words in their original order, to train on or as --dev."
TOO_SHORT = f"The model has no cache: there is too little held-out text to fit one. {_ADVICE}"
NO_EVIDENCE = (
    "The model has no cache: in the held-out text, earlier lines said no more about later ones "
    f"than if the lines were shuffled. {_ADVICE}"
)

Tokens = Int[np.ndarray, " tokens"]


@dataclass(frozen=True)
class CacheGain:
    """Held-out perplexity without and with the cache, on tokens that it was not fitted on."""

    tokens: int
    before: float
    after: float


class CacheFit(NamedTuple):
    cache: Cache
    gain: CacheGain

    def for_text(self, corpus: Corpus) -> "CacheFit":
        """The same weights, for a model that was trained on more text."""
        words = WordTable.of(corpus, counts_unknown=bool(self.cache.words.traits[UNK].any()))
        return self._replace(cache=self.cache._replace(words=words))


def fit_cache(base: Model, task: Task, *, counts_unknown: bool) -> CacheFit | None:
    """A cache for a model of the task's text; None, with a notice, if its dev text shows no gain.

    Args:
        counts_unknown: Whether `<unk>` is so common in training that it is a word too.
    """
    dev = task.dev
    rng = np.random.default_rng(task.seed)
    assert dev is not None
    if dev.documents is None:
        dev = replace(dev, documents=np.zeros(dev.num_sentences, int))
    words = WordTable.of(task.corpus, counts_unknown=counts_unknown)
    start = Cached(base, Cache(np.zeros((signals.SIGNALS, len(TRAITS)), np.float32), words))
    runs = [run[counts_unknown | (dev.targets[run] != UNK)] for run in _runs(dev, TOKENS, rng)]
    if min(sum(map(len, runs[half::2])) for half in (0, 1)) < FEWEST_CHECKED / 2:
        notice(TOO_SHORT)
        return None

    is_free = np.zeros(start.cache.weights.shape, bool)
    is_free[:, 0] = is_free[: signals.SIGNALS_BY_TRAIT, :-1] = True
    text = _HeldOut(task, dev, Contexts.of_corpus((), dev), rng)
    halves = np.concatenate(runs[::2]), np.concatenate(runs[1::2])
    fits = [text.refitted(start, is_free, half) for half in halves]
    if not (gain := text.checked(fits, [half[: TOKENS_CHECKED // 2] for half in halves[::-1]])):
        notice(NO_EVIDENCE)
        return None

    # Unknown words start from a classical cache, and keep it if the text has none.
    weights = (fits[0].cache.weights + fits[1].cache.weights) / 2
    weights[signals.INTERPOLATING, -1] = 1
    cache = Cache(weights, words)
    if dev.novel:
        is_free = np.broadcast_to(np.array(TRAITS) == "unknown", weights.shape)
        at = np.concatenate(_runs(dev, TOKENS_FOR_UNKNOWN, rng))
        cache = text.refitted(cached(OpenVocabulary.of(base), cache), is_free, at).cache
    return CacheFit(cache, gain)


def _runs(dev: Corpus, tokens: int, rng: np.random.Generator) -> list[Tokens]:
    starts = rng.permutation(np.arange(0, len(dev), RUN))[: tokens // RUN]
    return [np.arange(start, min(start + RUN, len(dev))) for start in starts]


@dataclass(frozen=True, eq=False)
class _HeldOut:
    task: Task
    dev: Corpus
    contexts: Contexts
    rng: np.random.Generator

    def refitted(
        self, model: Cached, is_free: Bool[np.ndarray, "signals traits"], at: Tokens
    ) -> Cached:
        """The model with its free weights moved to the best for these tokens."""
        options = np.empty((len(at), 1 + NEGATIVES, is_free.sum()), np.float32)
        offsets = np.empty(options.shape[:2], np.float32)
        blocks = list(model.row_blocks(len(at)))
        for rows in self.task.progress(blocks, desc="Fitting the cache", total=len(blocks)):
            histories = self.dev.histories(model.base.window, at[rows])
            words = self.dev.ids[at[rows]]
            block = model.block(self.contexts.take(at[rows]), histories, words)
            # Without an open vocabulary, an unknown word has no column of its own.
            chosen = np.searchsorted(block.words, np.where(words > block.words[-1], UNK, words))
            columns, offsets[rows] = _draw(block, chosen, np.asarray(is_free.any(axis=0)), self.rng)
            options[rows] = _terms(block, columns, is_free)
        weights = model.cache.weights.copy()
        weights[is_free] += fit_choices(options, RIDGE, offsets=offsets, tolerance=1).weights
        return replace(model, cache=model.cache._replace(weights=weights))

    def checked(self, models: list[Cached], tokens: list[Tokens]) -> CacheGain | None:
        """Each model's gain on its tokens, if that is due to the order of the lines.

        A cache gains a little on shuffled lines too, since it can mend the base's estimates.
        """
        at = np.concatenate(tokens)
        orders = (self.contexts, self._shuffled())
        real, shuffled = (
            np.concatenate(
                [self._scored(*case, order) for case in zip(models, tokens, strict=True)]
            )
            for order in orders
        )
        base = token_log_probs(models[0].base, self.dev, at)
        real, shuffled, base = (own[np.isfinite(base)] for own in (real, shuffled, base))
        lead = real - shuffled
        if (
            lead.sum() <= STANDARD_ERRORS * lead.std() * len(lead) ** 0.5
            or real.sum() <= base.sum()
        ):
            return None
        return CacheGain(len(real), float(np.exp(-base.mean())), float(np.exp(-real.mean())))

    def _scored(
        self, model: Cached, at: Tokens, contexts: Contexts
    ) -> Float[np.ndarray, " tokens"]:
        histories = self.dev.histories(model.base.window, at)
        return model.log_probs_in(contexts.take(at), histories, self.dev.ids[at])

    def _shuffled(self) -> Contexts:
        """Each token's context if the lines came in random order, and it kept its own line."""
        dev = self.dev
        places = np.arange(len(self.dev))
        in_piece = (places - dev.bounds[dev.sentence_of(places)]) % LONGEST_SHUFFLED
        pieces = np.cumsum(in_piece == 0) - 1
        order = np.argsort(self.rng.permutation(pieces[-1] + 1)[pieces], kind="stable")
        # The text wraps around, so that every context is as long as the real one.
        stream = np.tile(dev.ids[order], 2)
        return self.contexts._replace(stream=stream, stops=len(dev) + np.argsort(order))


def _draw(
    block: Block,
    chosen: Int[np.ndarray, " batch"],
    free_traits: Bool[np.ndarray, " traits"],
    rng: np.random.Generator,
) -> tuple[Int[np.ndarray, "batch options"], Float[np.ndarray, "batch options"]]:
    """The true word's column and then the negatives', with the log of the mass each stands for.

    The masses of a row add up to an unbiased estimate of its normaliser. All words whose boost is
    not being fitted are one option, in a column past the last.
    """
    is_fitted = np.count_nonzero(block.traits[:, free_traits], axis=1) > 0
    mass = np.exp(block.scores) * is_fitted[None, :]
    rest = np.exp(block.log_normalisers) - mass.sum(axis=1)
    mass = np.column_stack([mass, rest.clip(min=0)])
    chosen = np.where(is_fitted[chosen], chosen, len(block.words))

    # The proposal covers the words that are likely now, the tail, and those that may be boosted.
    recent = block.recent
    boosted = np.zeros_like(mass)
    counts = sum(count / scale for scale, count in recent.counts.items()) / len(recent.counts)
    ngrams = recent.ngram_counts(*signals.NGRAMS[0])
    counts += ngrams / (1 + ngrams.sum(axis=1, keepdims=True)) / 2
    boosted[:, block.cached] = counts * is_fitted[None, block.cached]
    parts = mass, np.sqrt(mass), boosted
    first, second, third = (p / p.sum(axis=1, keepdims=True).clip(min=1e-20) for p in parts)
    proposal = first + second + third

    running = np.cumsum(proposal, axis=1, dtype=float)
    spacing = running[:, -1:] / NEGATIVES  # Evenly spaced draws vary less than independent ones.
    draws = (np.arange(NEGATIVES)[None, :] + rng.random((len(mass), 1))) * spacing
    negatives = np.array(list(map(np.searchsorted, running, draws)))
    rows = np.arange(len(mass))[:, None]
    stands_for = mass[rows, negatives] * spacing / proposal[rows, negatives]
    stands_for[negatives == chosen[:, None]] = 0
    masses = np.column_stack([mass[rows[:, 0], chosen], stands_for])
    return np.column_stack([chosen, negatives]), np.log(masses + np.exp(LOG_ZERO))


def _terms(
    block: Block,
    columns: Int[np.ndarray, "batch options"],
    is_free: Bool[np.ndarray, "signals traits"],
) -> Float[np.ndarray, "batch options free"]:
    """What each free weight multiplies, for the words in `columns`."""
    values = np.zeros((*columns.shape, len(is_free)), np.float32)
    places = np.full(len(block.words) + 1, -1)
    places[block.cached] = np.arange(len(block.cached))
    for number, cosine in enumerate(block.cosines):
        values[..., number] = np.take_along_axis(cosine, columns.clip(max=cosine.shape[1] - 1), 1)
    rows, options = np.nonzero(places[columns] >= 0)
    cells = rows, places[columns[rows, options]]
    for number, signal in enumerate(block.signals, len(block.cosines)):
        values[rows, options, number] = signal[cells]
    traits = np.pad(block.traits, ((0, 1), (0, 0)))[columns]
    which_signal, which_trait = np.nonzero(is_free)
    return values.take(which_signal, axis=2) * traits.take(which_trait, axis=2)
