from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from jlrlm.arrays.rows import add_rows, take_rows
from jlrlm.models.slr import epochs, equations, likelihood, trainer
from jlrlm.models.slr.equations import Params
from jlrlm.models.slr.layout import Examples
from jlrlm.models.slr.pairs import Pairs
from jlrlm.models.slr.sampling import GOLDEN_STRIDE, Sampler, Support
from jlrlm.runtime.mesh import DataMesh
from jlrlm.text.vocabulary import BOS

TOKENS, WORDS, FEATURES, CONTEXTS, VALUES, RANK = 300, 150, 6, 90, 3, 3
SCALES = np.array([1, 0.5], np.float32)
COUNTS = 1000 // np.arange(1, WORDS + 1)
RNG = np.random.default_rng(0)


def random_text():
    """The first slot's contexts are shared, and the others' range from crowded to empty."""
    targets = RNG.integers(BOS + 1, WORDS, TOKENS)
    skewed = 3 + (87 * RNG.random(TOKENS) ** 4).astype(int)
    contexts = np.column_stack([RNG.integers(-1, 3, TOKENS), skewed, RNG.integers(-1, 90, TOKENS)])
    pairs, own = Pairs.collect(contexts, targets, (CONTEXTS, WORDS))
    features, values = (RNG.integers(-1, size, (TOKENS, 2)) for size in (FEATURES, VALUES))
    return Examples(features, contexts, own, values, targets, np.ones(TOKENS)), pairs


EXAMPLES, PAIRS = random_text()
SHAPES = (FEATURES, RANK), (WORDS, RANK), WORDS, len(PAIRS), (VALUES, 2, 2, RANK), (2, 2, RANK)
PARAMS = Params(*(RNG.normal(size=shape).astype(np.float32) / 2 for shape in SHAPES))


def dense_scores():
    """Every token's score for every word: equations 5.2 and 7.1, by loops over dense matrices."""
    sparse, scores = np.zeros(CONTEXTS * WORDS), np.tile(PARAMS.bias, (TOKENS, 1))
    sparse[PAIRS.keys] = PARAMS.sparse
    for row, features, contexts, _, values in zip(scores, *EXAMPLES[:4], strict=True):
        own = PARAMS.history[features] * (features[:, None] >= 0)
        vector = SCALES @ own + np.einsum("ijr,i,j->r", PARAMS.core, *own[:, :2])
        row += PARAMS.word @ vector + sparse.reshape(-1, WORDS)[contexts[contexts >= 0]].sum(axis=0)
        for down, up in PARAMS.correction[values[values >= 0]]:
            row += PARAMS.word @ up.T @ down @ vector
    scores[:, BOS] = -np.inf
    return scores


def index_for(sampler, batch_size=8):
    index = Support.of(PAIRS, EXAMPLES.contexts, batch_size, sampler.width)
    return replace(index, capacity=index.count(EXAMPLES.contexts))


def test_logits_are_those_of_dense_matrices():
    index = index_for(Sampler.of(COUNTS, 2))
    assert len(index.shared) > 1
    found = jax.jit(likelihood.logits)(PARAMS, EXAMPLES, SCALES, index)
    np.testing.assert_allclose(found, dense_scores(), atol=1e-5)


@pytest.mark.parametrize(("samples", "width"), [(5, 1), (64, 4), (256, 16)])
def test_the_sampled_loss_is_a_softmax_over_the_candidates(samples, width):
    @jax.jit
    def sampled(examples, index, sampler):
        drawn = likelihood.Candidates.draw(examples, index, sampler, jnp.uint32(GOLDEN_STRIDE))
        rows = jax.tree.map(take_rows, PARAMS, likelihood.touched(PARAMS, examples, drawn))
        return drawn.words[TOKENS:], likelihood.sampled_log_probs(rows, examples, SCALES, drawn)

    sampler = Sampler.of(COUNTS, samples)
    assert sampler.width == width
    negatives, found = map(np.asarray, sampled(EXAMPLES, index_for(sampler), sampler))
    corrected = dense_scores() - sampler.log_inclusion_probs
    expected = [
        row[target] - scipy.special.logsumexp(row[list({target, *negatives} - {-1})])
        for row, target in zip(corrected, EXAMPLES.targets, strict=True)
    ]
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("samples", [2, 20, 256, 2999, 5000])
@pytest.mark.parametrize("is_sorted", [True, False])
def test_every_word_is_drawn_as_often_as_its_inclusion_probability_says(samples, is_sorted):
    counts = 30_000 // np.arange(1, 3001)
    sampler = Sampler.of(
        counts if is_sorted else np.random.default_rng(0).permutation(counts), samples
    )
    phases = np.arange(5000, dtype=np.uint32)[:, None] * np.uint32(GOLDEN_STRIDE)
    firsts = np.stack([sampler.first_words(phase) for phase in phases])
    assert (np.diff(firsts, axis=1) > 0).all()
    drawn = np.bincount(firsts.ravel() // sampler.width, minlength=3000).repeat(sampler.width)[
        :3000
    ]
    assert np.diff(sampler.edges, prepend=0).min() > 0  # No block is too narrow to be drawn.
    # Independent draws would stray by up to 100; evenly spread ones stay within a few.
    assert np.abs(drawn - np.exp(sampler.log_inclusion_probs) * len(phases)).max() < 6


@pytest.mark.parametrize(
    ("batch_size", "devices", "shard_bytes"),
    [(1, 1, 1e9), (7, 3, 1e9), (16, 2, 4000), (500, 1, 1e9)],
)
def test_an_epoch_visits_each_token_once(batch_size, devices, shard_bytes, monkeypatch):
    monkeypatch.setattr(epochs, "SHARD_BYTES", shard_bytes)
    numbered = EXAMPLES._replace(weights=np.arange(1.0, TOKENS + 1))
    mesh = DataMesh.of(jax.devices()[:devices])
    plan = epochs.Epochs(numbered, np.arange(10, TOKENS), 2, batch_size, mesh)
    assert (plan.shards > 1) == (shard_bytes < 1e9)
    batches = jax.jit(jax.vmap(jax.vmap(epochs.Passes.batch, (0, None)), (None, 0)))
    visited = np.concatenate([np.ravel(batches(*each).weights) for each in plan.dispatched(0)])
    first, second = visited[visited > 0].reshape(2, -1) - 1
    assert sorted(first) == sorted(second) == list(range(10, TOKENS))
    assert batch_size > TOKENS or (first != second).mean() > 0.5


@pytest.mark.parametrize("joined", [0, 2])
def test_pooling_the_slots_keeps_the_gradient(joined):
    params = PARAMS._replace(core=PARAMS.core[:joined, :joined])
    features, scales = RNG.integers(-1, FEATURES, (9, 4)), np.array([1, 0.5, 0.3, 2], np.float32)

    def loss(rows, scales):
        vectors = equations.history_vectors(rows, scales, params.core, jnp.zeros((9, 0, 2, 0, 0)))
        return jnp.sin(vectors).sum()

    expected = jax.grad(lambda table: loss(take_rows(table, features), scales))(params.history)
    gradient = jax.grad(loss)(*trainer.pooled(params, features, scales))
    penalties = SimpleNamespace(history_ridge=np.zeros(FEATURES, np.float32))
    problem = SimpleNamespace(scales=scales, penalties=penalties)
    by_slot, squares = trainer.unpooled(
        gradient, features, trainer.init(params, COUNTS > 0), problem, 0.1
    )
    found = add_rows(jnp.zeros_like(expected), features, by_slot)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    np.testing.assert_allclose(squares, np.mean(by_slot**2, axis=2), rtol=1e-5)


def test_amortised_penalties_add_up_to_the_whole_over_an_epoch():
    def shares(whole, rows):
        return whole / np.bincount(rows[rows >= 0])

    sampler, steps = Sampler.of(COUNTS, WORDS), 3
    penalties = trainer.Penalties(
        shares(2, EXAMPLES.features),
        np.full(WORDS, 3 / steps),
        shares(0.5, EXAMPLES.pairs),
        shares(4, EXAMPLES.pairs),
        shares(5, EXAMPLES.values),
        np.array(6 / TOKENS),
    )

    @jax.jit
    def add_gradient(total, examples, index, sampler):
        drawn = likelihood.Candidates.draw(examples, index, sampler, jnp.uint32(0))
        numbers = likelihood.touched(PARAMS, examples, drawn)
        numbers = numbers._replace(word=numbers.word[:, None])
        rows = jax.tree.map(take_rows, PARAMS, numbers)
        gradient = jax.grad(trainer.amortised_penalty)(rows, numbers, examples, penalties)
        state, problem = (
            trainer.init(PARAMS, COUNTS > 0),
            SimpleNamespace(scales=SCALES, penalties=penalties),
        )
        no_loss = jnp.zeros((len(examples.targets), 1, RANK))
        history, _ = trainer.unpooled(no_loss, numbers.history, state, problem, rate=0)
        return jax.tree.map(add_rows, total, numbers, gradient._replace(history=history))

    total = jax.tree.map(np.zeros_like, PARAMS)
    for tokens in np.arange(TOKENS).reshape(steps, -1):
        total = add_gradient(total, EXAMPLES.take(tokens), index_for(sampler), sampler)
    history, word, _, sparse, correction, core = PARAMS
    word = word * (np.arange(WORDS) != BOS)[:, None]
    expected = 2 * history, 3 * word, 0, 0.5 + 4 * sparse, 5 * correction, 6 * core
    for found, whole in zip(total, expected, strict=True):
        np.testing.assert_allclose(found, whole, atol=1e-4)
