import sys

import numpy as np
import pytest

import jlrlm
from jlrlm.text.morphology import Affixes, Lexicon
from jlrlm.text.vocabulary import Vocabulary
from jlrlm.text.word_features import read_features, read_vectors

FOLLOWER = {"lar": "many", "dan": "from", "miz": "ours"}


def inflected(count, seed):
    """Mostly rare words, whose ending tells the next word."""
    rng = np.random.default_rng(seed)
    stems = ["".join(rng.choice(list("bcfgkpt"), 4)) for _ in range(count)]
    return [
        f"{stem}{end} {FOLLOWER[end]}"
        for stem, end in zip(stems, rng.choice(list(FOLLOWER), count), strict=True)
    ]


TEXT, DEV = inflected(700, 0), inflected(150, 1)
WORDS = sorted({line.split()[0] for line in TEXT})


def train(**options):
    settings = {"rank": 8, "epochs": 20, "calibrate": False} | options.pop("settings", {})
    return jlrlm.train(TEXT, dev=DEV, order=2, settings=settings, **options)


@pytest.mark.parametrize(
    "settings",
    [{}, {"feature_style": "bag", "stem_bag": 3}, {"solver": "factored", "iterations": 40}],
    ids=str,
)
def test_an_unseen_word_gets_its_affixes_after_loading(settings, tmp_path):
    train(features="affixes", settings=settings).save(tmp_path / "lm.jlm")
    lm = jlrlm.load(tmp_path / "lm.jlm")
    assert [lm.predict(f"zzzz{end}")[0].word for end in FOLLOWER] == list(FOLLOWER.values())
    np.testing.assert_allclose(
        np.exp(lm.next_log_probs(["zzzzlar", "", "z"])).sum(axis=1), 1, atol=1e-5
    )


@pytest.mark.parametrize("source", ["function", "table", "morfessor", "vectors"])
def test_other_features_are_saved_and_score_without_their_source(source, tmp_path, monkeypatch):
    (tmp_path / "table").write_text("".join(f"{word}\t{word[-3:]}\n" for word in WORDS))
    points = {
        word: [word.endswith(end) + n / 1e4 for end in FOLLOWER] for n, word in enumerate(WORDS)
    }
    (tmp_path / "vectors").write_text(
        f"{len(WORDS)} 3\n" + "".join(f"{w} {x} {y} {z}\n" for w, (x, y, z) in points.items())
    )
    options = {
        "function": {"features": lambda word: [word[-3:]]},
        "table": {"features": tmp_path / "table"},
        "morfessor": {"features": "morfessor"},
        "vectors": {"vectors": tmp_path / "vectors"},
    }
    train(**options[source], settings={"l1": 50}).save(tmp_path / "lm.jlm")
    monkeypatch.setitem(sys.modules, "morfessor", None)
    lm = jlrlm.load(tmp_path / "lm.jlm")
    assert np.mean([lm.predict(word)[0].word == FOLLOWER[word[-3:]] for word in WORDS[::9]]) > 0.85


def test_features_of_the_predicted_word_carry_over_to_rare_words():
    backwards = [" ".join(line.split()[::-1]) for line in TEXT]
    settings = {"rank": 8, "epochs": 20, "calibrate": False, "features_of": "word"}
    lm = jlrlm.train(backwards, dev=["d0 d0"], order=2, features="affixes", settings=settings)
    assert sum(p for word, p in lm.predict("many", 999) if word.endswith("lar")) > 0.85


def test_none_is_no_features():
    assert not jlrlm.train(["red fox"], features=None).model.lexicon.names


def test_cut_offs_count_types_and_tokens():
    vocabulary, source = Vocabulary.of(["xab", "yab", "xcd", "ycd", "xef"]), [Affixes([2], [])]
    counts = [0, 0, 0, 5, 5, 1, 1, 20]
    assert Lexicon.of(source, vocabulary, counts, types=2, tokens=3).names == ("suffix:ab",)
    assert Lexicon.of(source, vocabulary, counts, types=1, tokens=3).names == (
        "suffix:ef",
        "suffix:ab",
    )


@pytest.mark.parametrize(
    ("option", "content"),
    [
        ("features", "many\tx\nours\n"),
        ("features", "many\tx\n\ty z\n"),
        ("vectors", "many 1 2\nours 1 x\n"),
    ],
)
def test_a_malformed_table_names_its_line(tmp_path, option, content):
    (tmp_path / "a").write_text(content)
    with pytest.raises(jlrlm.InputError, match="a, line 2"):
        train(**{option: tmp_path / "a"})


def test_an_unseen_word_gets_the_affixes_of_every_source():
    sources, words = [Affixes([2, 2], []), Affixes([], [1])], Vocabulary.of(["xaab", "xbab"])
    lexicon = Lexicon.of(sources, words, [0, 0, 0, 5, 5], types=2, tokens=1)
    unseen, seen = lexicon.look_up(np.array([5, 3]), ["xcab"]).tolist()
    assert unseen == seen == [0, 1]


def test_tables_are_normalised_as_the_text_is_and_lose_nothing(tmp_path):
    (path := tmp_path / "a").write_text("May\tname\nmay verb aux\nmay day\tfeast\nx\t\n\n")
    expected = {"may": ["name", "verb", "aux"], "may day": ["feast"], "x": []}
    assert read_features(path, str.lower, None) == expected
    path.write_text("3 2\nMay 1 2\nmay 3 4\nParis 5 6\n")
    found = read_vectors(path, {"may", "paris"}, str.lower, None)
    assert {word: x.tolist() for word, x in found.items()} == {"may": [1, 2], "paris": [5, 6]}
