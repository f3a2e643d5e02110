import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from jlrlm.arrays.rows import add_rows
from jlrlm.arrays.subsets import inclusion_probs
from jlrlm.models.slr import trainer
from jlrlm.models.slr.batches import Batches
from jlrlm.models.slr.layout import Examples
from jlrlm.models.slr.likelihood import gather, loss, loss_and_gradient
from jlrlm.models.slr.model import Params
from jlrlm.models.slr.pairs import Pairs
from jlrlm.runtime.mesh import DataMesh

TOKENS, WORDS, FEATURES, VALUES, RANK = 40, 9, 6, 3, 3
CONTEXTS = 5 + VALUES  # The last are the factor values' own.
SPELLINGS = np.array([[WORDS], [-1], [WORDS + 1]] * 3)  # Two more rows of W, for three words each.
SCALES = np.array([1, 0.5], np.float32)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def random_problem(samples, batch_size=TOKENS + 3, epochs=1):
    rng = np.random.default_rng(0)
    targets = rng.integers(WORDS, size=TOKENS)
    contexts = np.column_stack([rng.integers(-1, 2, TOKENS), rng.integers(2, 5, TOKENS)])
    values = np.column_stack([rng.integers(-1, 2, TOKENS), rng.choice([-1, 2], TOKENS)])
    shared = np.where(values < 0, -1, values + 5)
    pairs, own = Pairs.collect(np.hstack([contexts, shared]), targets, (CONTEXTS, WORDS))
    features, weights = rng.integers(-1, FEATURES, (TOKENS, 2)), rng.uniform(0.5, 2, TOKENS)
    examples = Examples(features, SCALES, contexts, shared, own, values, targets, weights)
    chances = inclusion_probs(np.arange(1.0, WORDS + 1), samples)
    parameters = Params(
        rng.normal(size=(FEATURES, RANK)),
        rng.normal(size=(WORDS + 2, RANK)),
        rng.normal(size=WORDS),
        rng.uniform(0.1, 1, len(pairs)),
        rng.normal(size=(VALUES, 2, 2, RANK)) / 2,
        rng.normal(size=(1, 2, 2, RANK)) / 2,
    )
    schedule = batch_size, epochs, 0, DataMesh.current()
    return Batches(examples, pairs, chances, SPELLINGS, *schedule), parameters


def each_batch(batches):
    for stack, paces in batches:
        for at in range(len(paces)):
            yield jax.tree.map(lambda array, at=at: array[at, 0], stack)


def dense_scores(batches, parameters):
    """Every token's score for every word: equations 5.2 and 7.1, by loops over dense matrices."""
    examples, sparse = batches.examples, np.zeros(CONTEXTS * WORDS)
    sparse[batches.pairs.keys] = parameters.sparse
    scores = np.tile(parameters.bias, (TOKENS, 1))
    word = parameters.word[:WORDS] + parameters.word[SPELLINGS[:, 0]] * (SPELLINGS >= 0)
    for token in range(TOKENS):
        own = parameters.history[examples.features[token]] * (
            examples.features[token, :, None] >= 0
        )
        vector = SCALES @ own + np.einsum("ijr,i,j->r", parameters.core[0], *own[:, :2])
        scores[token] += word @ vector
        for value in examples.values[token][examples.values[token] >= 0]:
            down, up = parameters.correction[value]
            scores[token] += word @ up.T @ down @ vector
        for context in (*examples.contexts[token], *examples.shared[token]):
            scores[token] += sparse.reshape(CONTEXTS, WORDS)[context] * (context >= 0)
    return scores


def total_loss(batches, parameters):
    parameters = jax.tree.map(jnp.asarray, parameters)
    return sum(jax.jit(loss)(gather(parameters, batch), batch) for batch in each_batch(batches))


@pytest.mark.parametrize("batch_size", [2, 7, 64])
def test_drawing_every_word_gives_the_full_softmax_once_for_each_token(batch_size):
    batches, parameters = random_problem(WORDS, batch_size, epochs=2)
    log_probs = scipy.special.log_softmax(dense_scores(batches, parameters), axis=1)
    expected = (
        -2 * log_probs[np.arange(TOKENS), batches.examples.targets] @ batches.examples.weights
    )
    assert total_loss(batches, parameters) == pytest.approx(expected)


def test_the_sampled_loss_is_a_softmax_over_the_candidates():
    batches, parameters = random_problem(samples=4)
    drawn = np.asarray(next(each_batch(batches)).words[-4:])
    scores, expected = dense_scores(batches, parameters) - np.log(batches.chances), 0
    for row, target, weight in zip(scores, *batches.examples[-2:], strict=True):
        expected += weight * (scipy.special.logsumexp(row[list({target, *drawn})]) - row[target])
    assert total_loss(batches, parameters) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("samples", [4, WORDS])
def test_the_written_gradient_equals_autodiff_and_finite_differences(samples):
    batches, parameters = random_problem(samples)
    batch = next(each_batch(batches))
    rows = gather(jax.tree.map(jnp.asarray, parameters), batch)
    drawn = slice(batch.target_pairs.size, None, 3)  # Some are switched off, and none at the kink.
    rows = rows._replace(sparse=rows.sparse.at[drawn].multiply(-1) + 1e-3)
    value, gradient = jax.jit(loss_and_gradient)(rows, batch)
    assert value == pytest.approx(jax.jit(loss)(rows, batch))
    for written, automatic in zip(gradient, jax.jit(jax.grad(loss))(rows, batch), strict=True):
        np.testing.assert_allclose(written, automatic, atol=1e-10)

    rng = np.random.default_rng(1)
    for name, table in rows._asdict().items():
        move = 1e-6 * rng.normal(size=table.shape)
        up, down = (
            jax.jit(loss)(rows._replace(**{name: table + sign * move}), batch) for sign in (1, -1)
        )
        assert (up - down) / 2 == pytest.approx(np.vdot(getattr(gradient, name), move), rel=1e-5)


def test_instalments_add_up_to_each_whole_penalty_over_an_epoch():
    batches, parameters = random_problem(WORDS, batch_size=5)
    examples, parameters = batches.examples, jax.tree.map(jnp.asarray, parameters)
    feature_counts, pair_counts, value_counts = (
        np.bincount(rows[rows >= 0])
        for rows in (examples.features, examples.pairs, examples.values)
    )
    problem = trainer.Problem(
        None,
        jnp.array(2 / feature_counts),
        jnp.array([3 / 8] * WORDS + [1 / 8] * 2),
        jnp.array(0.5 / pair_counts),
        jnp.array(4 / pair_counts),
        jnp.array(5 / value_counts),
        jnp.array(6 / TOKENS),
        jnp.ones(WORDS),
        DataMesh.current(),
    )
    total = jax.tree.map(jnp.zeros_like, parameters)
    for batch in each_batch(batches):
        if batch.weights.any():
            rows = gather(parameters, batch)
            due = trainer.penalised(jax.tree.map(jnp.zeros_like, rows), rows, problem, batch)
            total = jax.tree.map(add_rows, total, trainer.touched(batch), due)
    expected = (
        2 * parameters.history,
        3 * parameters.word,
        0,
        0.5 + 4 * parameters.sparse,
        5 * parameters.correction,
        6 * parameters.core,
    )
    for found, whole in zip(total, expected, strict=True):
        np.testing.assert_allclose(found, whole)
