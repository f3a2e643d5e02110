"""Choosing held-out text that resembles the text a model will meet, or saying why none does.

Held-out text misleads in two ways. If it repeats the training text, it rewards rote learning. If
it comes from a list of distinct commands, it punishes remembering them, though in use they recur.

Both show in the share of tokens that lie in repeated sentences. In a sample of real use, that
share is about what Kneser-Ney expects: much more means copies, and much less means a list.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jlrlm.core.counting import count_ngrams
from jlrlm.core.kneser_ney import KneserNey, discounted
from jlrlm.core.perplexity import token_log_probs
from jlrlm.core.smoothing import smooth
from jlrlm.errors import SettingError, notice
from jlrlm.models.task import Task
from jlrlm.text import held_out, repeats
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import VocabularyRule

SAMPLED_TOKENS = 50_000
# The share of new tokens that Kneser-Ney expects in known sentences is about 0.02 for conversation
# and 0.001 for news, and from 0.04 to 0.6 for lists of commands.
FORMULAIC_SHARE = 0.035
NGRAM_NATS = 18  # Kneser-Ney's n-grams hold about three words' information.
# A few dozen lines of prose can reach that share too, through poor estimates of the discounts. With
# a fixed discount and longer n-grams, prose stays below 0.1 and most lists exceed 0.25.
CONFIRMING_SHARE, CONFIRMING_DISCOUNT = 0.12, 0.75
# Shares of tokens in near repeats. Prose has up to 0.03 and its characters 0.05. Commands that fill
# one template resemble each other more often.
USUAL_REPEATS, USUAL_VARIANTS, MOST_REPEATS = 0.15, 1 / 3, 0.5
ALL_REPEATED = 0.99

_ADVICE = "Give --dev text that is sampled from real use"
IS_A_LIST = (
    "The text looks like a list of distinct commands. Held-out lines of a list are all new, but "
    f"in use the listed ones recur. {_ADVICE}, with its repeats."
)
IS_REPETITIVE = (
    "Most of the text repeats other lines of it, exactly or nearly, so it does not show what new "
    f"text is like. {_ADVICE}, and not copied from the training text."
)
DEV_IS_A_LIST = (
    "The training text looks like a list of commands, and the dev text has none of them. If they "
    f"recur in use, this model underrates them. {_ADVICE}, with its repeats, or give none."
)
DEV_IS_A_COPY = f"The dev text repeats the training text. {_ADVICE}, and not copied from it."


class Validation(NamedTuple):
    """A task with dev text, and the reason, if any, why its figures support no verdict."""

    task: Task
    doubt: str | None = None
    withheld: Bool[np.ndarray, " tokens"] | None = None  # From a pilot, of the whole text.


def set_aside(
    task: Task, rule: VocabularyRule, shortest: int = held_out.SHORTEST_BLOCK
) -> Validation | None:
    """The task with part of its text held out, whose words are then new to it."""
    sources, recurrence, doubt = diagnose(task.corpus)
    if (parts := held_out.split(task.corpus, sources, shortest)) is None:
        return None
    try:
        corpus = parts.train.restricted(rule)
    except SettingError:  # No word is frequent enough in the smaller text.
        return None
    dev = parts.held_out.with_vocabulary(corpus.vocabulary)
    pilot = replace(task, corpus=corpus, dev=dev, recurrence=recurrence, is_pilot=True)
    return Validation(pilot, doubt, parts.withheld)


def diagnose(corpus: Corpus) -> tuple[repeats.Sources | None, float, str | None]:
    """The repeats that a split must keep together, the `Task.recurrence`, and any doubt."""
    near = repeats.near(corpus.ids)
    exact = repeats.exact(corpus.ids)
    is_variant = (near >= 0) & (exact < 0)
    if is_variant.mean() < USUAL_VARIANTS and (expected := _expected_repeats(corpus, exact)):
        is_list = not expected / 2 < _repeated_share(corpus, exact) < ALL_REPEATED
        return (exact, 1.0, IS_A_LIST) if is_list else (None, 0.0, None)
    share = float(np.mean(near >= 0))
    doubt = IS_REPETITIVE if share > MOST_REPEATS else None
    return near, share * (share > USUAL_REPEATS), doubt


def given(task: Task) -> Validation | None:
    """The task without those dev sentences that copy its training text; None if most do."""
    corpus = task.corpus
    dev = task.dev
    assert dev is not None
    size = len(corpus)
    both = np.append(corpus.targets, dev.targets)
    near = repeats.near(both)
    exact = repeats.exact(both)
    is_copy, is_equal = (
        (sources[size:] >= 0) & (sources[size:] < size) for sources in (near, exact)
    )
    is_variant = is_copy & (exact[size:] < 0)
    if is_variant.mean() < USUAL_VARIANTS and (expected := _expected_repeats(corpus, exact[:size])):
        # Commands recur in real use, and some of them often. In a piece of the list, none does.
        if _repeated_share(corpus, exact[:size]) < expected / 2 and is_equal.mean() < expected / 4:
            return Validation(task, DEV_IS_A_LIST)
        is_distinct = _repeated_share(dev, repeats.exact(dev.ids)) < expected / 2
        is_piece = is_distinct and is_equal.mean() > ALL_REPEATED
        return None if is_piece or np.array_equal(corpus.ids, dev.ids) else Validation(task)
    if (share := float(is_copy.mean())) <= USUAL_REPEATS:
        return Validation(task)
    if share > MOST_REPEATS or np.count_nonzero(~is_copy) < held_out.FEWEST_TOKENS:
        return None
    notice(f"{share:.0%} of the dev text repeats the training text, and is left out.")
    return Validation(replace(task, dev=dev.select(~is_copy), recurrence=share))


def _repeated_share(corpus: Corpus, exact: repeats.Sources) -> float:
    """The share of the tokens that lie in sentences which occur more than once."""
    has_copy = np.zeros(len(corpus), bool)
    has_copy[exact[exact >= 0]] = True
    in_first_versions = np.diff(corpus.bounds) @ has_copy[corpus.bounds[:-1]]
    return float((np.count_nonzero(exact >= 0) + in_first_versions) / len(corpus))


def _expected_repeats(corpus: Corpus, exact: repeats.Sources) -> float:
    """The share of new tokens that Kneser-Ney expects in known sentences; 0 unless formulaic.

    It is trained on one copy of each sentence, so that copies cannot vouch for themselves.
    """
    is_kept = exact < 0
    is_drawn = (
        np.random.default_rng(0).random(corpus.num_sentences) * is_kept.sum() < SAMPLED_TOKENS
    )
    sample = corpus.select(is_kept & is_drawn.repeat(np.diff(corpus.bounds)))
    if len(sample) < held_out.FEWEST_TOKENS:
        return 0.0
    entropy = -np.log(np.bincount(sample.targets)[sample.targets] / len(sample)).mean()
    order = int(np.clip(NGRAM_NATS / max(entropy, 1), 3, 8))
    if (share := _mass_of_sentences(Task(sample, order).kneser_ney, sample)) < FORMULAIC_SHARE:
        return 0.0
    counts = count_ngrams(sample, 2 * order - 1)
    kept = [
        discounted(counts.index, depth, adjusted, [CONFIRMING_DISCOUNT])
        for depth, adjusted in enumerate(counts.adjusted)
    ]
    fixed = KneserNey(counts, smooth(counts.index, kept))
    return share if _mass_of_sentences(fixed, sample) > CONFIRMING_SHARE else 0.0


def _mass_of_sentences(model: KneserNey, distinct: Corpus) -> float:
    """The sum of p(s)|s| over the sentences s, divided by their mean length."""
    log_probs = token_log_probs(model.to_backoff(distinct.vocabulary), distinct)
    lengths = np.diff(distinct.bounds)
    return float(
        np.exp(np.add.reduceat(log_probs, distinct.bounds[:-1])) @ lengths / lengths.mean()
    )
