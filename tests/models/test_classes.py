from collections import Counter

import numpy as np
import pytest
from scipy import sparse
from scipy.special import xlogy

import jlrlm
from jlrlm.clustering.exchange import Exchange
from tests.support import plain_kneser_ney, story


def information(pairs, classes):
    members = np.eye(classes.max() + 1)[classes]
    table = members.T @ pairs @ members
    rows, columns = table.sum(axis=1), table.sum(axis=0)
    return xlogy(table, table).sum() - xlogy(rows, rows).sum() - xlogy(columns, columns).sum()


@pytest.mark.parametrize("seed", range(5))
def test_each_exchange_is_the_best_of_all_moves(seed):
    rng = np.random.default_rng(seed)
    pairs, classes = rng.poisson(1.5, (12, 12)) * rng.integers(2, size=(12, 12)), np.arange(12) % 4
    exchange = Exchange(sparse.csr_array(pairs), classes)
    for item in range(12):
        moved = [np.where(np.arange(12) == item, to, exchange.classes) for to in range(4)]
        best = max(information(pairs, option) for option in moved)
        exchange.sweep([item])
        assert information(pairs, exchange.classes) == pytest.approx(best)
        assert exchange.objective() == pytest.approx(best)


def test_clustering_finds_the_classes_that_made_the_text():
    lm = jlrlm.train(story(1500, seed=0), model="class", settings={"classes": 5})
    kinds = Counter(
        (lm.vocabulary[word][0], lm.model.classes[word]) for word in range(3, len(lm.vocabulary))
    )
    assert len({number for (_, number), _ in kinds.most_common(5)}) == 5
    assert sum(count for _, count in kinds.most_common(5)) > 0.95 * kinds.total()


def test_a_probability_is_kneser_ney_on_classes_times_the_words_share():
    text = [*story(200, seed=0), "d0 <unk> v0"]  # With <unk> seen, no mass is set aside for it.
    lm = jlrlm.train(text, model="class", settings={"classes": 7})
    name = {
        word: f"c{number}" for word, number in zip(lm.vocabulary, lm.model.classes, strict=True)
    }
    words = Counter(" ".join(text).split())
    name = {word: "<unk>" if label == "c0" else label for word, label in name.items()}
    plain = plain_kneser_ney([" ".join(map(name.get, line.split())) for line in text], 3)
    share = words["v1"] / sum(count for word, count in words.items() if name[word] == name["v1"])
    actual = np.exp(lm.next_log_probs(["d1 n2"])[0, lm.vocabulary.ids["v1"]])
    assert actual == pytest.approx(plain(name["v1"], [name["d1"], name["n2"]]) * share, rel=1e-5)
