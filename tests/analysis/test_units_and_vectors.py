import json
from pathlib import Path

import numpy as np
import pytest
from gensim.models import KeyedVectors

import jlrlm
from jlrlm.analysis import multiwords
from jlrlm.analysis.embeddings import Spaces, bigram_weights, nearest
from tests.support import story

TEXT = [
    f"{line} {'ho chi minh' if n % 3 else 'ha noi'}" if n % 2 else line
    for n, line in enumerate(story(400, seed=0))
]


@pytest.mark.parametrize("space", ["history", "prediction"])
def test_neighbors_share_a_class_and_gensim_agrees(run, slr, space):
    slr.save("lm.jlm")
    found = json.loads(
        run(
            "neighbors", "lm.jlm", "v0", "--space", space, "--min-count", 0, "--top", 5, "--json"
        ).stdout
    )
    assert {neighbor["word"][0] for neighbor in found} == {"v"}
    run("vectors", "lm.jlm", "-o", "vectors.txt", "--space", space)
    theirs = KeyedVectors.load_word2vec_format("vectors.txt")
    assert theirs.similarity("v0", found[0]["word"]) == pytest.approx(
        found[0]["similarity"], abs=1e-4
    )
    assert "does not know 'zzz'" in run.refusal("neighbors", "lm.jlm", "zzz")


def test_the_two_spaces_multiply_to_the_low_rank_weights(slr):
    history, prediction, _ = Spaces.of(slr.model)
    np.testing.assert_allclose(
        history[3:23] @ prediction[3:23].T, bigram_weights(slr.model, 20)[1], atol=1e-4
    )


def test_an_analogy_by_hand():
    points = np.array([[0, 0]] * 3 + [[1, 1], [1, -1], [-1, 1], [-1, -1], [1, 0]])
    assert nearest(points, [4, 5], [3], np.ones(8, bool), 1) == [(6, pytest.approx(1))]


def test_a_query_that_means_little_is_not_answered_in_silence(slr, caplog):
    with pytest.raises(jlrlm.SettingError, match="add up to nothing"):
        jlrlm.neighbors(slr, "v0", minus="v0")
    assert jlrlm.neighbors(slr, "v0", min_count=9999) == []
    assert "its vector says little" in caplog.text
    assert "No other word" in caplog.text


@pytest.fixture(scope="module")
def convex():
    settings = {"solver": "factored", "nuclear": 3, "base": "uniform", "iterations": 30}
    return jlrlm.train(story(100, seed=0), dev=story(9, seed=1), order=2, settings=settings)


def test_a_constant_feature_is_no_part_of_a_words_vector(convex):
    history, word, *_ = convex.model.parameters
    expected = history[convex.model.features.tables[0][3:23]] @ word[3:23].T
    spaces = Spaces.of(convex.model)
    np.testing.assert_allclose(
        spaces.history[3:23] @ spaces.prediction[3:23].T, expected, atol=1e-4
    )
    np.testing.assert_allclose(bigram_weights(convex.model, 20)[1], expected, atol=1e-4)


def test_each_plot_is_drawn(run, convex):
    convex.save("lm.jlm")
    for kind in ("spectrum", "weights", "convergence"):
        run("plot", "lm.jlm", kind, "-o", f"{kind}.png")
        assert Path(f"{kind}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("methods", [["sparse"], ["product"], ["sparse", "product"]], ids=str)
def test_planted_units_come_first_and_a_second_round_finds_the_longer(methods):
    found = jlrlm.multiwords(TEXT, 3, methods=methods, rounds=2)
    assert set(found.units[:3]) == {"ho_chi", "chi_minh", "ha_noi"}
    assert found.resegment(["x ho chi minh ha noi"]) == [["x", "ho_chi_minh", "ha_noi"]]


def test_products_votes_and_the_zipper_by_hand():
    (products,) = jlrlm.multiwords(["a b a b a c"], methods="product", min_count=1).rounds
    assert products == pytest.approx(
        {("a", "b"): 2 / 6**0.5, ("b", "a"): 2 / 6**0.5, ("a", "c"): 1 / 3**0.5}
    )
    assert list(multiwords.vote([list("pqr"), list("sr")], {"s": 0.9, "q": 0.5})) == list("rsqp")
    assert list(multiwords.zipper([list("pqr"), list("sp")])) == list("psqr")
    # Ranks 1, 2, 3.5, 3.5 against 3.5, 1, 2, 3.5.
    assert multiwords.spearman({"p": 2, "q": 1}, {"q": 9, "r": 8, "s": -np.inf}) == pytest.approx(
        -1 / 18
    )


def test_perplexity_is_for_each_original_token():
    plain = jlrlm.train(TEXT[:300], model="kn", order=2).evaluate(TEXT[300:]).perplexity_known
    assert jlrlm.Multiwords(()).perplexity(TEXT[:300], TEXT[300:]) == pytest.approx(plain)
    assert jlrlm.multiwords(TEXT, 3, methods="product").perplexity(
        TEXT[:300], TEXT[300:]
    ) == pytest.approx(plain, rel=0.03)


def test_the_command_takes_outside_lists_and_resegments(run):
    Path("text").write_text("\n".join(TEXT))
    Path("list").write_text("d0 n0\t0.5\nha_noi\n")
    Path("words").write_text("ha noi\n")
    command = ["multiwords", "text", "--list", "list"]
    result = run(
        *command, "-o", "out", "--dictionary", "words", "--plot", "p.svg", "--test", "text"
    )
    assert result.stdout == "d0 n0\t1\nha noi\t0.5\n"
    assert "50.0% of the 2 units" in result.stderr
    assert Path("out").read_text().replace("_", " ").splitlines() == TEXT
    Path("list").write_text("a b\nthree more words\n")
    assert "list, line 2" in run.refusal(*command)


def test_perplexity_leaves_out_the_same_tokens_whatever_the_list():
    text = [line.replace("n0", "<unk>") for line in TEXT[:300]]
    test = [f"{line} d0 new" for line in TEXT[300:]] + text[:50]
    plain = jlrlm.train(text, model="kn", order=2).evaluate(test).perplexity_known
    for ranking in ({}, {("d0", "new"): 1.0, ("d0", "<unk>"): 0.5}):
        assert jlrlm.Multiwords((ranking,)).perplexity(text, test) == pytest.approx(plain)


def test_a_list_may_be_parted_by_tabs(tmp_path):
    (tmp_path / "list").write_text("year\t1990\nco\te\na\tb\t3\nc_d\t1e-3\ne 4\t-2\n")
    found = jlrlm.multiwords(TEXT, methods=(), lists=str(tmp_path / "list"))
    assert found.units == ["year_1990", "co_e", "a_b", "c_d", "e_4"]


def test_a_refusal_of_multiwords_comes_before_any_result(run):
    Path("text").write_text("\n".join(TEXT))
    Path("empty").touch()
    command = ["multiwords", "text", "--method", "product", "-o", "out"]
    assert "no such file" in run.refusal(*command, "--dictionary", "missing")
    assert "empty holds no text" in run.refusal(*command, "--test", "empty")
    assert not Path("out").exists()
    result = run(*command, "--min-count", 9999)
    assert not result.stdout
    assert "No pair was found" in result.stderr
