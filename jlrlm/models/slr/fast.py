"""Running the fast trainer on a text: its starting point, its penalties and its passes."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.ngrams import Rows, occurrences
from jlrlm.models.slr import trainer
from jlrlm.models.slr.epochs import Epochs
from jlrlm.models.slr.equations import Params
from jlrlm.models.slr.layout import Layout
from jlrlm.models.slr.likelihood import FIRST_SPREAD
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.sampling import Sampler, Support
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.slr.trainer import Penalties, Problem, TrainingSetup, TrainState
from jlrlm.models.task import Task
from jlrlm.optim import loop
from jlrlm.runtime.memory import release_freed
from jlrlm.runtime.mesh import DataMesh
from jlrlm.text.vocabulary import NOTHING

BIAS_RATE, SPARSE_RATE = 0.2, 0.5
CORRECTION_SHARE, CORE_SHARE = 0.3, 0.3  # Their learning rates, relative to the low-rank part's.
CORRECTION_PENALTY = 3.0  # Relative to the low-rank part's.
RIDGE_GROWTH = 1.5  # Of the ridge on S, for each further word of context.
# A row that is seen c times has ridge nuclear * (c / TYPICAL_COUNT) ** COUNT_WEIGHTING. With equal
# ridges, either frequent rows overfit or rare ones learn nothing. This is a weighted trace norm.
TYPICAL_COUNT, COUNT_WEIGHTING = 27, 0.25
# A batch has room for this much more than the most cells that a sample of batches needs.
SPARE_CELLS = 0.05
SAMPLED_BATCHES = 64
WHOLE_SPAN = (0.0, 1.0)  # Of the schedule of learning rates.


def rank_of(model: SlrModel, settings: SlrSettings) -> int:
    return min(settings.rank, len(model.vocabulary), model.features.size)


def start(task: Task, settings: SlrSettings, layout: Layout) -> TrainState:
    is_seen = _with_features(task.counts.counts[0], layout) > 0
    return trainer.init(first_params(task, settings, layout), is_seen)


def first_params(task: Task, settings: SlrSettings, layout: Layout) -> Params[np.ndarray]:
    """Small random factors, and a share of Kneser-Ney's weights."""
    model = layout.model
    rng = np.random.default_rng(task.seed)
    rank = rank_of(model, settings)

    def random_rows(is_used: np.ndarray) -> np.ndarray:
        rows = rng.standard_normal((*is_used.shape, rank), np.float32)
        rows *= np.float32(FIRST_SPREAD) * is_used[..., None]
        return rows

    # A dimension of a correction that starts at zero stays there, so ranks can differ by factor.
    ranks = settings.by_factor("factor_rank", model.scopes.factors)
    own_ranks = np.repeat(np.array(ranks, int)[model.scopes.factor_ids], 2).reshape(-1, 2, 1)
    joint = min(settings.tensor, rank)
    return Params(
        history=random_rows(np.ones(model.features.size, bool)),
        word=random_rows(task.counts.counts[0] > 0),
        bias=model.parameters.bias.copy(),
        sparse=settings.kappa * model.parameters.sparse,
        correction=random_rows(np.arange(max(ranks, default=0)) < own_ranks),
        core=np.zeros((joint, joint, rank), np.float32),
    )


def finished(state: TrainState, layout: Layout) -> Params[np.ndarray]:
    return trainer.folded(Params(*map(np.asarray, state.params)), _feature_rows(layout))


def problem(task: Task, settings: SlrSettings, layout: Layout) -> Problem:
    """All of training as one pytree. `descend` hands the same out a pass at a time."""
    setup, epochs = _planned(task, settings, layout, None, WHOLE_SPAN, None, 0)
    return Problem(setup.mesh.replicated(setup), epochs.whole(task.seed))


def descend(
    state: TrainState,
    task: Task,
    settings: SlrSettings,
    layout: Layout,
    *,
    tokens: Rows | None = None,
    span: tuple[float, float] = WHOLE_SPAN,
    word_counts: Int[np.ndarray, " words"] | None = None,
    signed_pairs: int = 0,
) -> TrainState:
    """Train for `settings.epochs` from `state`, which is left as it is and may be a result.

    Args:
        tokens: The numbers of the tokens that an epoch visits, by default all. Each pays the same
            share of the penalties as it would in an epoch over the whole text.
        span: The part of the schedule of learning rates to go through.
        word_counts: The counts by which negatives are drawn, if not the text's own.
        signed_pairs: So many sparse weights, the first, are frozen and may be negative.
    """
    setup, epochs = _planned(task, settings, layout, tokens, span, word_counts, signed_pairs)
    mesh = setup.mesh
    mesh.check_room(epochs.bytes_needed(state, setup), "Training", "Lower the rank or the order")
    inputs = (state, setup, layout.examples, epochs.tokens)
    schedule = epochs.count, epochs.batch_size, epochs.shards, epochs.dispatches, task.seed
    checkpoint = task.checkpoints.of(*jax.tree.leaves(inputs), *schedule, mesh.size)
    first = 0
    if saved := checkpoint.load():
        first = int(saved[0])
        state = jax.tree.unflatten(jax.tree.structure(state), saved[1:])
    mesh.agree(inputs, schedule, first)
    release_freed()
    # The loop donates the state's buffers, so they must be copies.
    state, setup = mesh.replicated((jax.tree.map(jnp.array, state), setup))
    del inputs, saved
    release_freed()

    def watch(done: int, state: TrainState) -> None:
        checkpoint.save([first + done, *jax.tree.leaves(state)])

    def dispatches() -> Iterator[tuple[Problem, jax.Array]]:
        for one_pass, steps in epochs.dispatched(task.seed, first):
            yield Problem(setup, one_pass), steps

    total = epochs.count * epochs.shards * epochs.dispatches[0]
    progress_bar = task.progress(dispatches(), desc="Training", total=total - first)
    state = loop.run(trainer.step, state, progress_bar, watch)
    checkpoint.save([total, *jax.tree.leaves(state)], is_last=True)
    return jax.tree.map(np.asarray, state)


def _planned(
    task: Task,
    settings: SlrSettings,
    layout: Layout,
    tokens: Rows | None,
    span: tuple[float, float],
    word_counts: Int[np.ndarray, " words"] | None,
    signed_pairs: int,
) -> tuple[TrainingSetup, Epochs]:
    """What stays fixed, and the passes to make. The arguments are those of `descend`."""
    mesh = DataMesh.current()
    examples = layout.examples
    rate = settings.rate or 0.0
    tokens = np.arange(len(examples.targets), dtype=np.int32) if tokens is None else tokens
    word_counts = task.counts.counts[0] if word_counts is None else word_counts
    epochs = Epochs(examples, tokens, settings.epochs or 0, settings.batch_size, mesh)
    sampler = Sampler.of(word_counts, settings.samples)
    rng = np.random.default_rng(task.seed)
    index = Support.of(layout.model.pairs, examples.contexts, epochs.lanes, sampler.width)
    setup = TrainingSetup(
        Params(rate, rate, BIAS_RATE, SPARSE_RATE, CORRECTION_SHARE * rate, CORE_SHARE * rate),
        _penalties(settings, layout, word_counts, sampler, epochs),
        layout.scales,
        _feature_rows(layout),
        _with_features(word_counts, layout) > 0,
        signed_pairs,
        replace(index, capacity=_capacity(index, sampler, epochs, rng)),
        sampler,
        first_phase=rng.integers(1 << 32, size=(), dtype=np.uint32),
        first_progress=span[0],
        progress_per_step=(span[1] - span[0]) / (epochs.count * epochs.shards * epochs.steps),
        mesh=mesh,
    )
    return setup, epochs


def _feature_rows(layout: Layout) -> Int[np.ndarray, "words extra"]:
    """The rows of W of each word's features, which follow those of the words."""
    of_words = layout.word_features
    return np.where(of_words >= 0, of_words + len(of_words), NOTHING).astype(np.int32)


def _penalties(
    settings: SlrSettings,
    layout: Layout,
    word_counts: Int[np.ndarray, " words"],
    sampler: Sampler,
    epochs: Epochs,
) -> Penalties:
    """Each row's penalty, divided by the number of times that an epoch uses the row."""
    model = layout.model
    examples = layout.examples
    steps = epochs.shards * epochs.steps * epochs.mesh.size  # Each device pays for its draw.
    steps_in_text = steps * len(examples.targets) / len(epochs.tokens)
    draws = _with_features(np.exp(sampler.log_inclusion_probs) * steps_in_text, layout)
    feature_counts = _occurrences(examples.features, model.features.size)
    pair_counts = _occurrences(examples.pairs, len(model.pairs))
    value_counts = _occurrences(examples.values, len(model.scopes))

    def nuclear(counts: np.ndarray) -> Float[np.ndarray, " rows"]:
        return (settings.nuclear or 0) * (counts / TYPICAL_COUNT) ** COUNT_WEIGHTING

    def by_pair(for_ngrams: np.ndarray, name: str) -> Float[np.ndarray, " pairs"]:
        for_factors = np.repeat(settings.by_factor(name, model.scopes.factors), 2)
        return np.append(for_ngrams, for_factors).astype(np.float32)[layout.groups] / pair_counts

    growth = RIDGE_GROWTH ** np.arange(layout.ngram_groups)
    penalties = Penalties(
        history_ridge=nuclear(feature_counts) / feature_counts,
        word_ridge=nuclear(_with_features(word_counts, layout)) / np.where(draws > 0, draws, 1),
        sparse_l1=by_pair(np.full(layout.ngram_groups, settings.l1), "factor_l1"),
        sparse_ridge=by_pair((settings.ridge or 0) * growth, "factor_ridge"),
        correction_ridge=CORRECTION_PENALTY * nuclear(value_counts) / value_counts,
        core_ridge=np.array(settings.tensor_penalty / len(examples.targets)),
    )
    return Penalties(*(np.asarray(shares, np.float32) for shares in penalties))


def _capacity(index: Support, sampler: Sampler, epochs: Epochs, rng: np.random.Generator) -> int:
    """How many sparse weights a batch has room for. In a rare batch, any beyond it are dropped."""
    lanes = epochs.grid(0)
    contexts = epochs.examples.contexts
    most = 0
    for sample in range(SAMPLED_BATCHES):
        own = lanes[sample % len(lanes)]
        tokens = own[np.arange(len(own)), rng.integers(epochs.steps, size=len(own))]
        firsts = sampler.first_words(rng.integers(1 << 32, size=1, dtype=np.uint32))
        most = max(most, index.count(contexts[tokens[tokens >= 0]], firsts))
    # The last term is one more token at its worst, which matters when batches are small.
    return int((1 + SPARE_CELLS) * most) + contexts.shape[1] * sampler.drawn * sampler.width


def _with_features(by_word: np.ndarray, layout: Layout) -> np.ndarray:
    """A number for each word, and then for each feature the sum over the words that have it."""
    words, slots = np.nonzero(layout.word_features >= 0)
    return np.append(by_word, np.bincount(layout.word_features[words, slots], by_word[words]))


def _occurrences(rows: Int[np.ndarray, "tokens slots"], size: int) -> Float[np.ndarray, " rows"]:
    return np.maximum(occurrences(rows, size), 1).astype(np.float32)
