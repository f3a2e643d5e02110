"""The loss against enumeration, and the optimum against cvxpy and CRFsuite."""

from dataclasses import replace
from itertools import product

import cvxpy as cp
import jax
import numpy as np
import pycrfsuite
import pytest
from scipy.special import logsumexp

from jlrlm import tagging
from jlrlm.tagging import batches, fit, solver
from jlrlm.tagging.design import FeatureIndex
from jlrlm.tagging.features import neighbors
from jlrlm.tagging.layout import Conventions
from jlrlm.tagging.likelihood import HISTORY_CONSTANT, Params
from jlrlm.tagging.settings import TaggerSettings
from tests.tagging.spelling import pronounced

WORDS = ["abc", "b", "cab", "aa", "bca", "cc", "ab", "ba"]
TAGS = ["XYZ", "Y", "ZXX", "XY", "YZX", "ZY", "XY", "ZX"]


def features(tokens):
    """Two that always agree, and so are merged, and one with a value."""
    return [{"is": t, "twin": t, "place": at / 2} for at, t in enumerate(tokens)]


def plain_design(tokens):
    return np.array([[*(t == c for c in "abc" * 2), at / 2] for at, t in enumerate(tokens)], float)


def path_counts(design, path, order):
    """What multiplies the transitions, emissions and tensor in a path's score: 6.4 and 6.7."""
    one_hot = np.eye(4)
    padded, design = [0] * order + [*path] + [0] * order, np.pad(design, [(0, order), (0, 0)])
    transitions = emissions = tensor = 0
    for at, x in enumerate(design):
        *history, label = one_hot[padded[at : at + order + 1]]
        transitions += np.outer(history[-1], label)
        emissions += np.outer(x, label)
        outer = np.append(1, x)
        for vector in history:
            outer = np.multiply.outer(outer, np.append(vector, HISTORY_CONSTANT))
        tensor += np.multiply.outer(outer, label)
    return transitions, emissions, tensor


def enumerated(designs, order):
    """For each word: the counts of all its paths, stacked by part, and which path is right."""
    for design, tags in zip(designs, TAGS, strict=True):
        paths = list(product((1, 2, 3), repeat=len(tags)))
        counts = zip(*(path_counts(design, path, order) for path in paths), strict=True)
        right = paths.index(tuple("_XYZ".index(tag) for tag in tags))
        yield [np.array(part) for part in counts], right, paths


@pytest.mark.parametrize("order", [1, 2])
def test_loss_gradient_and_best_paths_of_all_parts_together_equal_enumeration(order, monkeypatch):
    monkeypatch.setattr(batches, "SHORTEST_LANE", 4)  # At order 2, this makes two buckets.
    monkeypatch.setattr(batches, "SCORES_AT_ONCE", 128)
    parts, rng = ("sparse", "low_rank", "tensor"), np.random.default_rng(order)
    problem = fit.TrainingText(WORDS, TAGS, features, parts, TaggerSettings(order=order))
    blocks = Params(*(rng.normal(size=problem.shapes[p]) / 2 for p in ("transitions", *parts)))
    with jax.enable_x64(True):
        data = problem.problem(TaggerSettings())
        value, gradients = jax.jit(jax.value_and_grad(solver.total_loss))(blocks, data)
        best = problem.model(blocks).best_labels(problem.design, problem.lengths) + 1
    emissions = blocks[2].copy()
    emissions[problem.pairs.coords] += blocks[1]
    weights = [blocks[0], emissions, blocks[3]]
    loss, wanted, best_paths = 0, [0, 0, 0], []
    designs = np.split(problem.design.toarray().astype(float), np.cumsum(problem.lengths)[:-1])
    for counts, right, paths in enumerated(designs, order):
        scores = sum(np.tensordot(c, w, w.ndim) for c, w in zip(counts, weights, strict=True))
        loss += logsumexp(scores) - scores[right]
        shares = np.exp(scores - logsumexp(scores)) - (np.arange(len(paths)) == right)
        wanted = [w + np.tensordot(shares, c, 1) for w, c in zip(wanted, counts, strict=True)]
        best_paths += paths[scores.argmax()]
    assert float(value) == pytest.approx(loss, rel=1e-10)
    assert best.tolist() == best_paths
    wanted.insert(1, wanted[1][problem.pairs.coords])
    for ours, theirs in zip(gradients, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_sparse_plus_low_rank_on_merged_features_finds_the_optimum_of_cvxpy_on_plain_ones():
    settings = TaggerSettings(nuclear=0.45, l1=0.2, ridge=0.05, transition_nuclear=0.5)
    words = list(enumerated(map(plain_design, WORDS), 1))
    is_seen = sum(counts[1][right] for counts, right, _ in words) > 0
    transitions, low_rank, free = cp.Variable((4, 4)), cp.Variable((7, 4)), cp.Variable((7, 4))
    sparse, loss = cp.multiply(is_seen, free), 0
    weights = cp.hstack([cp.vec(transitions, "C"), cp.vec(sparse + low_rank, "C")])
    for counts, right, paths in words:
        scores = np.hstack([part.reshape(len(paths), -1) for part in counts[:2]]) @ weights
        loss += cp.log_sum_exp(scores) - scores[right]
    cost = 0.5 * cp.normNuc(transitions) + 0.45 * cp.normNuc(low_rank)
    cost += 0.2 * cp.sum(cp.abs(free)) + 0.05 / 2 * cp.sum_squares(free)
    cp.Problem(cp.Minimize(loss + cost)).solve(cp.CLARABEL)

    problem = fit.TrainingText(WORDS, TAGS, features, ("sparse", "low_rank"), settings)
    with jax.enable_x64(True):
        found = problem.fit(replace(settings, tolerance=1e-10, iterations=3000))
    assert len(problem.index.shares) == 4
    assert found.loss == pytest.approx(loss.value, rel=1e-4)
    names = [f"{kind}={letter}" for kind in ("is", "twin") for letter in "abc"] + ["place"]
    rows = [problem.index.columns[name] for name in names]
    ours = found.model.emissions()[rows] * problem.index.shares[rows, None]
    np.testing.assert_allclose(ours, (sparse + low_rank).value, atol=2e-3)
    assert found.model.sizes()["rank"] == np.linalg.matrix_rank(low_rank.value, 1e-3) > 0
    assert found.model.sizes()["nonzeros"] > 0


@pytest.mark.parametrize("l1", [0.0, 0.3])
def test_crfsuite_learns_the_same_marginals_and_tags(l1, tmp_path):
    def items(word):  # CRFsuite has no boundary label, so features stand in for it.
        own = list(neighbors(word))
        own[0].append("first")
        own[-1].append("last")
        return own

    # With every label at both ends, those features have all the weights that the boundary has.
    text = pronounced(80, seed=0) + [(list("ata"), [tag] * 3) for tag in "AEKST-"]
    trainer = pycrfsuite.Trainer(verbose=False)
    for word, tags in text:
        trainer.append(items(word), tags)
    trainer.set_params({"c1": l1, "c2": 0.25, "feature.possible_transitions": True, "delta": 1e-9})
    trainer.train(str(tmp_path / "peer"))
    peer = pycrfsuite.Tagger()
    peer.open(str(tmp_path / "peer"))

    settings = TaggerSettings(l1=l1, ridge=0.5, tolerance=1e-9)
    problem = fit.TrainingText(*zip(*text, strict=True), neighbors, ("sparse",), settings)
    with jax.enable_x64(True):  # CRFsuite gives the transitions the penalty of all the weights.
        usual = problem.problem(settings)
        penalty = usual.penalties.sparse
        penalties = Params(replace(penalty, l1=l1, scale=0.1), penalty)
        found = problem.solve(usual._replace(penalties=penalties), settings)
    ours = tagging.Tagger(found.model, neighbors, Conventions(), {})
    words = [word for word, _ in pronounced(30, seed=1)]
    for word, tags, marginals in zip(words, ours.tag(words), ours.marginals(words), strict=True):
        assert tags == peer.tag(items(word))
        theirs = [[peer.marginal(label, at) for label in ours.labels] for at in range(len(word))]
        np.testing.assert_allclose(marginals, theirs, atol=3e-3)


@pytest.mark.parametrize("model", ["l1", "sparse-tensor"])
def test_a_tagger_trains_with_x64_on_and_is_the_same_with_it_off(model, tmp_path):
    with jax.enable_x64(True):
        tagger = tagging.train(list(zip(WORDS, TAGS, strict=True)), model=model)
        expected = np.vstack(tagger.marginals(WORDS))
        tagger.save(tmp_path / "x64.jlm")
    loaded = tagging.load(tmp_path / "x64.jlm")
    np.testing.assert_allclose(np.vstack(loaded.marginals(WORDS)), expected, atol=1e-5)
    assert loaded.tag(WORDS) == list(map(list, TAGS))


def test_numpy_and_the_device_find_the_same_paths(monkeypatch):
    problem = fit.TrainingText(WORDS, TAGS, features, ("sparse", "low_rank"), TaggerSettings())
    rng, shapes = np.random.default_rng(0), list(problem.shapes.values())[:3]
    crf = problem.model(Params(*(rng.normal(size=shape).astype(np.float32) for shape in shapes)))
    by_numpy = crf.best_labels(problem.design, problem.lengths)
    monkeypatch.setattr("jlrlm.tagging.model.FEW_TOKENS", 0)
    assert by_numpy.tolist() == crf.best_labels(problem.design, problem.lengths).tolist()
    assert len(set(by_numpy)) > 1


def test_merged_features_keep_inner_products_on_training_text_and_split_on_other_text():
    index, design = FeatureIndex.learn(features, WORDS)
    plain = plain_design("abc")
    np.testing.assert_allclose((design @ design.T).toarray()[:3, :3], plain @ plain.T, atol=1e-6)
    half = index.design(lambda tokens: [["is=a", "never seen"]], ["a"])
    np.testing.assert_allclose(half.toarray(), design[[0]].toarray() / 2, atol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_lanes_hold_every_token_once_with_boundaries_after_each_sentence(order):
    lengths = np.random.default_rng(0).permutation([*range(1, 300), 256 - order, 5000])
    buckets = list(batches.buckets(lengths, order, 20))
    lanes = [lane for places in buckets for batch in places for lane in batch]
    text = " ".join(" ".join(map(str, lane)) + " |" for lane in lanes)
    for start, length in zip(np.cumsum(lengths) - lengths, lengths, strict=True):
        assert " ".join(map(str, [*range(start, start + length), *[-1] * order])) in text
    assert sum((lane >= 0).sum() for lane in lanes) == lengths.sum()
    assert [places.shape[2] for places in buckets] == [256, 1024, 16384]
