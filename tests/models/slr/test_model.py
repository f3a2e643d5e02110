import subprocess
import sys
import textwrap

import numpy as np
import pytest

import jlrlm
from jlrlm.decoding.demo import demo_text
from jlrlm.models.slr import model, pairs
from tests.support import story

TEST = story(300, seed=5)


def ratio(lm, text, test, **options):
    baseline = jlrlm.train(text, model="kn", **options)
    return lm.evaluate(test).perplexity_known / baseline.evaluate(test).perplexity_known


def test_it_beats_kneser_ney_on_new_text(slr, kn):
    assert slr.evaluate(TEST).perplexity_known < 0.93 * kn.evaluate(TEST).perplexity_known
    assert slr.evaluate(TEST).perplexity < 0.95 * kn.evaluate(TEST).perplexity


def test_the_trainer_alone_beats_kneser_ney_through_its_low_rank_part():
    text = story(600, seed=0)
    whole, sparse_only = (
        jlrlm.train(text, dev=TEST, settings={"calibrate": False, "rank": rank}) for rank in (8, 0)
    )
    assert whole.summary.comparison.ratio < min(1, sparse_only.summary.comparison.ratio)
    assert whole.model.parameters.sparse.min() > 0
    assert len(whole.model.pairs) < sum(whole.info()["ngrams"][1:])


@pytest.mark.parametrize("order", [1, 2, 4])
def test_without_evidence_it_is_exactly_kneser_ney(order, caplog):
    text = story(10, seed=0)
    lm, baseline = (jlrlm.train(text, model=name, order=order) for name in ("slr", "kn"))
    np.testing.assert_allclose(lm.score(TEST), baseline.score(TEST), atol=1e-4)
    assert "this model is Kneser-Ney" in caplog.text


@pytest.mark.parametrize("start", [0, 500, 1500])
def test_twenty_lines_do_no_worse_than_kneser_ney(start):
    text = demo_text().train
    lm = jlrlm.train(text[start : start + 20])
    assert ratio(lm, text[start : start + 20], text[start + 20 : start + 120]) < 1.01


def test_characters_at_order_eight_do_no_worse_than_kneser_ney():
    text, options = demo_text(), {"tokens": "chars", "order": 8}
    lm = jlrlm.train(text.train[:300], dev=text.dev[:60], settings={"epochs": 2}, **options)
    assert ratio(lm, text.train[:300], text.test[:100], **options) < 1.005


@pytest.mark.parametrize("test", [story(30, seed=0), TEST], ids=["repeats", "new"])
def test_repetitive_text_does_no_worse_than_kneser_ney(test):
    text = story(30, seed=0) * 60
    assert ratio(jlrlm.train(text, settings={"rank": 8}), text, test) < 1.02


def test_a_long_bag_reads_beyond_the_order():
    rng = np.random.default_rng(0)
    text = [f"x{x} y{y} open{n} a close{n}" for x, y, n in rng.integers([30, 30, 4], size=(600, 3))]
    lm = jlrlm.train(
        text[:500], dev=text[500:], order=2, settings={"bag": 2, "rank": 8, "epochs": 20}
    )
    assert lm.predict("x1 y1 open2 a")[0] == ("close2", pytest.approx(1, abs=0.2))


def test_the_highest_order_trains():
    lm = jlrlm.train(story(300, seed=0), dev=TEST, order=20, settings={"rank": 4})
    assert lm.summary.comparison.ratio < 1


def test_jitted_scoring_equals_numpy_and_normalises_each_history_once(slr, monkeypatch):
    from jlrlm.models.slr import softmax

    expected, jitted, blocks = slr.score(TEST), softmax._on_each_device, []
    monkeypatch.setattr(model, "JIT_FROM_SCORES", 0)
    monkeypatch.setattr(softmax, "_on_each_device", lambda *args: blocks.append(1) or jitted(*args))
    np.testing.assert_allclose(slr.score(TEST), expected, atol=1e-4)
    once = len(blocks)
    slr.score(TEST * 5)
    assert len(blocks) == 2 * once > 2


def test_a_forked_worker_scores_and_refuses_to_train(slr, tmp_path):
    slr.save(tmp_path / "lm.jlm")
    script = """
        import multiprocessing, sys
        import jlrlm
        from jlrlm.models.slr import model

        model.JIT_FROM_SCORES = 0
        lm = jlrlm.load(sys.argv[1])
        here = lm.score(["d0 n1 v2"])
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert abs(pool.apply_async(lm.score, [["d0 n1 v2"]]).get(60) - here) < 1e-4
            try:
                pool.apply_async(jlrlm.train, [["a b c"] * 99]).get(60)
            except jlrlm.JlrlmError as error:
                print(error)
    """
    command = [sys.executable, "-c", textwrap.dedent(script), tmp_path / "lm.jlm"]
    assert "spawn" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_cells_among_some_words_are_those_of_a_dense_table():
    rng = np.random.default_rng(0)
    has = rng.random((20, 100)) < np.linspace(0, 1, 20)[:, None]
    contexts, words = rng.integers(-1, 20, (50, 3)), rng.permutation(100)[:70]
    cells, numbers = pairs.Pairs(np.flatnonzero(has), has.shape).cells_among(contexts, words)
    table = np.vstack([np.where(has, has.cumsum().reshape(has.shape) - 1, -1), np.full(100, -1)])
    found = table[contexts][:, :, words]
    tokens, _, columns = np.nonzero(found >= 0)
    expected = zip(tokens * 70 + columns, found[found >= 0], strict=True)
    assert sorted(zip(cells, numbers, strict=True)) == sorted(expected)
    assert (np.diff(cells // 70) >= 0).all()
