"""The Python interface and the commands. Most tests share one text, and so one compilation."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import csr_array

import jlrlm
from jlrlm import tagging
from jlrlm.tagging.design import FeatureIndex
from jlrlm.tagging.features import letters, neighbors, words
from jlrlm.tagging.layout import Conventions
from jlrlm.tagging.model import Crf
from tests.tagging.spelling import pronounced

TRAIN, TEST = pronounced(150, seed=0), pronounced(40, seed=1)
SPELLINGS, SOUNDS = map(list, zip(*TEST, strict=True))


def write_table(name, pairs):
    rows = (f"{' '.join(word)}\t{' '.join(sounds)}\n" for word, sounds in pairs)
    Path(name).write_text("letters\tphones\n" + "".join(rows))


@pytest.fixture(scope="module")
def tagger():
    return tagging.train(TRAIN)


@pytest.fixture
def files(run, tagger):
    write_table("train.tsv", TRAIN)
    write_table("test.tsv", TEST)
    tagger.save("g2p.jlm")
    return run


def test_it_learns_the_rules_and_takes_strings_lists_and_empty_sentences(tagger):
    assert tagger.tag(SPELLINGS) == SOUNDS
    assert tagger.tag(["cease", "", list("cat")]) == [list("SEAS-"), [], list("KAT")]
    assert tagger.tag([]) == []
    empty, marginals = tagger.marginals(["", "ace"])
    assert empty.shape == (0, 6)
    np.testing.assert_allclose(marginals.sum(axis=1), 1, atol=1e-5)
    assert [tagger.labels[at] for at in marginals.argmax(axis=1)] == list("AS-")


def test_scores_are_as_counted_by_hand_and_an_unseen_label_is_just_wrong(tagger):
    result = tagger.evaluate([("cat", "KAT"), ("cat", "S@T")])
    assert result[:5] == (4 / 6, 1 / 2, 6, 2, 1)
    assert result.labels["K"] == (1, 1 / 2, 1, 2 / 3)


def test_a_tensor_learns_a_rule_that_no_matrix_can_and_survives_saving(tmp_path):
    """The label is the parity of the letters `a` so far."""
    text = [(word, [str(n % 2) for n in np.cumsum(np.equal(word, "a"))]) for word, _ in TRAIN]
    tensor = tagging.train(text, model="tensor", settings={"nuclear": 0.2})
    tensor.save(tmp_path / "parity.jlm")
    loaded = tagging.load(tmp_path / "parity.jlm")
    assert loaded.tag(["tatataaaata"]) == [list("01100101001")]
    assert loaded.info() == tensor.info()
    assert loaded.info()["tensor"] == [1 + 6 + 5 + 6, 4, 3]
    names, vectors = loaded.embeddings("features")
    assert names[np.linalg.norm(vectors, axis=1).argmax()] == "0=a"


def test_embeddings_keep_the_inner_products_of_the_weights():
    rng = np.random.default_rng(0)
    weights = (rng.normal(size=(3, 2)) @ rng.normal(size=(2, 4))).astype(np.float32)
    index = FeatureIndex({"p": 0, "q": 1, "r": 2, "twin": 2}, np.array([1, 1, 0.5**0.5]))
    crf = Crf(tuple("XYZ"), index, weights.T @ weights, csr_array(weights))
    wanted = {
        "labels": weights.T[1:],
        "previous": crf.transitions[1:],
        "features": (weights * index.shares[:, None])[[0, 1, 2, 2]],
    }
    for space, rows in wanted.items():
        names, vectors = tagging.Tagger(crf, neighbors, Conventions(), {}).embeddings(space)
        assert vectors.shape == (len(names), 2)
        np.testing.assert_allclose(vectors @ vectors.T, rows @ rows.T, atol=1e-4)


def test_custom_features_must_be_given_again_on_loading(tagger, tmp_path):
    def as_dictionaries(tokens):
        return [dict.fromkeys(names, True) | {"off": 0} for names in letters(tokens)]

    tagging.train(TRAIN, features=as_dictionaries).save(path := tmp_path / "own.jlm")
    with pytest.raises(jlrlm.SettingError, match="features=that_function"):
        tagging.load(path)
    loaded = tagging.load(path, features=as_dictionaries)
    np.testing.assert_allclose(loaded.marginals(["cease"]), tagger.marginals(["cease"]), atol=1e-4)


def test_word_features_are_as_documented():
    _, second = words(["An", "F-16s"])
    assert " ".join(second) == (
        "bias word=F-16s lower=f-16s shape=X-dx prefix1=f prefix2=f- prefix3=f-1 "
        "suffix1=s suffix2=6s suffix3=16s -2=<s> -1=an +1=</s> +2=</s>"
    )


@pytest.mark.parametrize(
    ("tagged", "options", "message"),
    [
        ([], {}, "holds no tagged sentence"),
        ([("ab", "X")], {}, "Sentence 1 has 2 tokens but 1 tags"),
        ([[("a", "X"), ("b", "Y")]], {}, "Sentence 1: .* is not a pair"),
        ([(["a"], [1])], {}, "not a list of strings"),
        ([([str(n)], [str(n)]) for n in range(300)], {}, "300 different tags on 300 tokens"),
        (TEST, {"features": lambda tokens: [["x"]]}, "gave 1 items for the 4 tokens"),
        (TEST, {"features": lambda tokens: None}, "gave None"),
        (TEST, {"features": lambda tokens: tokens}, "a list of strings"),
        (TEST, {"features": lambda tokens: [{"x": np.nan}] * len(tokens)}, "finite numbers"),
        (TEST, {"features": "leters"}, "Did you mean 'letters'"),
        (TEST, {"settings": {"min_count": 9999}}, "No feature is left"),
        (TEST, {"settings": {"order": 2}}, "no setting 'order'"),
        (TEST, {"model": "nuclear", "settings": {"l1": 1}}, "--set nuclear=0"),
        (TEST, {"tune": True}, "Add --dev"),
    ],
)
def test_bad_input_is_refused(tagged, options, message):
    with pytest.raises(jlrlm.JlrlmError, match=message):
        tagging.train(tagged, **options)


def test_what_would_not_fit_is_refused_with_its_size_and_a_remedy(tagger, monkeypatch):
    monkeypatch.setenv("JLRLM_MEMORY_GB", "0.0005")
    with pytest.raises(jlrlm.JlrlmError, match=r"8 x 8 x 7 has .* 'tensor_features' or 'order'"):
        tagging.train(TRAIN, model="tensor", settings={"order": 2})
    with pytest.raises(jlrlm.JlrlmError, match=r"A sentence of 6,000 tokens.* Split it"):
        tagger.tag(["cat" * 2000])


def test_the_commands_train_tag_and_evaluate(files):
    result = files("tagger", "train", "train.tsv", "-o", "new.jlm", "--dev", "test.tsv")
    assert "tokens in column letters and tags in column phones" in result.stdout
    write_table("blank.tsv", [(word, "_" * len(word)) for word in SPELLINGS])
    files("tagger", "tag", "new.jlm", "blank.tsv", "-o", "tagged.tsv")
    assert Path("tagged.tsv").read_bytes() == Path("test.tsv").read_bytes()
    assert files("tagger", "tag", "new.jlm", stdin="ace\n").stdout == "ace\tA S -\n"
    line = json.loads(files("tagger", "tag", "new.jlm", "--json", stdin="ace\n").stdout)
    assert line["tags"] == list("AS-")
    assert 0.9 < min(line["probabilities"]) <= 1
    scores = json.loads(files("tagger", "eval", "new.jlm", "test.tsv", "--json").stdout)
    assert (scores["accuracy"], scores["tokens"]) == (1, sum(map(len, SOUNDS)))
    assert "precision" in files("tagger", "eval", "new.jlm", "test.tsv", "--by-label").stdout


def test_tuning_moves_only_the_penalties_that_the_user_left_open(files):
    options = ["--dev", "test.tsv", "--budget", 2, "--set", "l1=0.1"]
    log = files("tagger", "train", "train.tsv", "-o", "new.jlm", *options).stderr
    assert "Trial 2, ridge=0.015: dev error" in log
    assert tagging.load("new.jlm").info()["settings"]["l1"] == 0.1


def test_the_commands_refuse_the_wrong_files_and_leave_nothing_behind(files, tiny):
    tiny.save("lm.jlm")
    Path("cut.jlm").write_bytes(Path("g2p.jlm").read_bytes()[:-99])
    Path("ragged.tsv").write_text("letters\tphones\nc a t\tK A T\na c e\tA S\n")
    before = set(Path().iterdir())
    for command, message in {
        "eval lm.jlm test.tsv": "is a language model",
        "eval test.tsv g2p.jlm": "is not a tagger",
        "eval cut.jlm test.tsv": "damaged or cut short",
        "eval g2p.jlm test.tsv --tag-column phone": "Did you mean 'phones'",
        "tag g2p.jlm test.tsv -o test.tsv": "both read and written",
        "train ragged.tsv -o new.jlm": "ragged.tsv, line 3: 3 tokens but 2 tags",
    }.items():
        assert message in files.refusal("tagger", *command.split())
    assert set(Path().iterdir()) == before
