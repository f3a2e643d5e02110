import json
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pytest

import jlrlm
from jlrlm.models.task import Task
from jlrlm.models.taxonomy import fit
from jlrlm.models.taxonomy.fit import grow
from jlrlm.models.taxonomy.settings import LEARNED, METHODS, TaxonomySettings
from tests.models.tree.reference import ORDER, TEXT, Plain
from tests.support import corpus_of, story

STORY = story(1000, seed=0)
TASK = Task(corpus_of(STORY), 2)
TOKENS = Counter(word for line in STORY for word in [*line.split(), "</s>"])


@pytest.fixture(scope="module")
def lm():
    return jlrlm.train(STORY, model="taxonomy", order=2, settings={"branching": 6})


def ancestry(tree, word):
    """From a word's leaf up to the root."""
    nodes = [tree.words.tolist().index(word)]
    while nodes[-1]:
        nodes.append(int(tree.parents[nodes[-1]]))
    return nodes


def test_the_model_is_a_product_of_the_classifiers_that_cvxpy_finds():
    settings = {"branching": 3, "strength": 0.3, "alpha": 0.9, "power": 0.2, "taper": 0.5}
    lm = jlrlm.train(TEXT, model="taxonomy", order=ORDER, settings=settings | {"tolerance": 1e-13})

    def path(word):
        nodes = ancestry(lm.model.hierarchy, lm.vocabulary.ids[word])
        return list(zip(nodes[1:], nodes, strict=False))

    tokens = [word for line in TEXT for word in [*line.split(), "</s>"]]
    visits, plain = Counter(node for word in tokens for node, _ in path(word)), Plain(path, 0.9)
    weights = plain.solve("tree-l2", lambda at, n: 0.3 * n**0.2 * (visits[at] / len(tokens)) ** 0.5)
    plain.assert_is(lm, weights)
    assert len(visits) == lm.info()["clusters"] > 2
    scores = sum(len(plain.options[node]) * count for node, count in visits.items()) / len(tokens)
    assert lm.info()["scores_a_token"] == pytest.approx(scores, abs=0.051)  # One decimal.


@pytest.mark.parametrize("branching", [2, 7, 1024])
@pytest.mark.parametrize("method", METHODS)
def test_every_seen_word_is_one_leaf_and_no_node_is_too_wide(method, branching):
    tree = grow(TASK, TaxonomySettings(method=method, branching=branching))
    assert sorted(TASK.corpus.vocabulary[w] for w in tree.words if w >= 0) == sorted(TOKENS)
    assert not tree.fanouts[tree.words >= 0].any()
    assert set(tree.fanouts[tree.words < 0]) <= set(range(2, branching + 1))


@pytest.mark.parametrize("method", METHODS)
def test_a_thousand_words_that_are_all_alike_make_a_shallow_tree(method):
    task = Task(corpus_of([f"w{number}" for number in range(1000)]), 1)
    assert len(grow(task, TaxonomySettings(method=method, branching=2)).levels) < 40


def test_huffmans_and_the_binned_tree_are_those_worked_by_hand():
    counts = np.array([0, 1, 1, 2, 4, 5, 11])
    for tree, depths in [
        (fit.huffman_tree(counts, 2), [5, 5, 4, 3, 2, 1]),
        (fit.huffman_tree(counts, 3), [3, 3, 2, 2, 1, 1]),
        (fit.frequency_tree(counts, 2), [4, 4, 3, 2, 2, 2]),
    ]:
        assert [len(ancestry(tree, word)) - 1 for word in range(1, 7)] == depths


@pytest.mark.parametrize("method", LEARNED)
def test_a_learned_tree_parts_the_word_classes_at_its_root(method):
    tree, ids = (
        grow(TASK, TaxonomySettings(method=method, branching=12)),
        TASK.corpus.vocabulary.ids,
    )
    tokens = Counter()
    for word, count in TOKENS.items():
        tokens[ancestry(tree, ids[word])[-2], word[0]] += count
    majorities = {part: count for (part, _), count in reversed(tokens.most_common())}
    assert sum(majorities.values()) > 0.98 * TOKENS.total()


def test_clusters_hold_their_parts_and_add_up_to_the_text(lm):
    found = {cluster.name: cluster for cluster in jlrlm.clusters(lm, depth=2)}
    widest = [cluster for cluster in found.values() if cluster.depth == 1]
    assert widest == jlrlm.clusters(lm) == sorted(widest, key=lambda cluster: -cluster.share)
    assert sorted(word for cluster in widest for word in cluster.words) == sorted(TOKENS)
    assert "1.2" in found
    for name, share, words in found.values():
        counts = [TOKENS[word] for word in words]
        assert counts == sorted(counts, reverse=True)
        assert share == pytest.approx(sum(counts) / TOKENS.total())
        assert set(words) <= set(found[name.split(".")[0]].words)


def test_the_command_prints_the_tree_and_writes_each_words_cluster(run, lm):
    lm.save("lm.jlm")
    found = json.loads(run("clusters", "lm.jlm", "--depth", 9, "--json").stdout)
    lines = run("clusters", "lm.jlm", "--depth", 9, "--top", 1).stdout.splitlines()[1:]
    assert [line.split()[::3] for line in lines] == [[c["name"], c["words"][0]] for c in found]
    assert not run("clusters", "lm.jlm", "--depth", 9, "-o", "words.tsv").stdout
    written = [line.split("\t") for line in Path("words.tsv").read_text().splitlines()]
    assert sorted(word for word, _ in written) == sorted(TOKENS)
    for word, name in written:
        assert name == max((c["name"] for c in found if word in c["words"]), key=len)


def test_the_command_refuses_another_family_and_a_depth_of_zero(run, lm, kn):
    lm.save("lm.jlm")
    kn.save("kn.jlm")
    assert "Train with --model taxonomy" in run.refusal("clusters", "kn.jlm")
    assert "The depth is 0" in run.refusal("clusters", "lm.jlm", "--depth", 0)


def test_x64_mode_changes_nothing():
    def scores():
        return jlrlm.train(TEXT, model="taxonomy", settings={"branching": 3}).score(TEXT)

    expected = scores()
    with jax.enable_x64(True):
        np.testing.assert_array_equal(scores(), expected)
