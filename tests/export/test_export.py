import json
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from jlrlm.core import arpa
from jlrlm.decoding.demo import demo_text
from jlrlm.export import conversion
from jlrlm.export.conversion import Teacher
from jlrlm.text.corpus import Histories
from tests.support import (
    CASES,
    assert_every_context_sums_to_one,
    backoff_path,
    read_arpa_plainly,
    story,
)

TEST = story(300, seed=5)


def perplexity(lm):
    return (jlrlm.load(lm) if isinstance(lm, Path) else lm).evaluate(TEST).perplexity_known


@pytest.mark.parametrize(("share", "decoder"), [(1, None), (0.5, None), (1, "kaldi")])
def test_a_converted_model_beats_kneser_ney_at_its_size_or_less(slr, kn, tmp_path, share, decoder):
    size = int(share * sum(kn.info()["ngrams"]))
    result = slr.export(tmp_path / "lm.arpa", size=None if share == 1 else size, decoder=decoder)
    assert sum(result.ngrams) == size
    assert not result.exact
    assert perplexity(tmp_path / "lm.arpa") < 0.97 * perplexity(kn)


def test_a_large_table_approaches_the_model(slr, tmp_path):
    result = slr.export(tmp_path / "lm.arpa", size=30_000, dev=TEST)
    assert result.table.perplexity_known == pytest.approx(perplexity(tmp_path / "lm.arpa"))
    assert result.table.perplexity_known < 1.015 * result.model.perplexity_known


def test_a_shortlist_estimates_the_same_probabilities(slr):
    teacher, contexts = (
        Teacher(slr.model, np.empty((1, 0), int), np.random.default_rng(0)),
        np.array([[1, 3], [3, 5], [9, 4]]),
    )
    exact, ratios = np.exp(slr.model.next_log_probs(Histories.of(contexts))), []
    for _ in range(50):
        words, chances = teacher.shortlist(contexts, 32)
        words, chances = words[words != 1], chances[words != 1]
        assert len(words) < len(slr.vocabulary) - 20
        ratios.append(
            (teacher.probs(contexts, 2, 1, words, chances) / exact[:, words]).mean(axis=1)
        )
    assert np.mean(ratios, axis=0) == pytest.approx(1, abs=0.05)


def test_shortlists_convert_nearly_as_well(slr, kn, tmp_path, monkeypatch):
    monkeypatch.setattr(conversion, "SHORTEST_LIST", 32)
    slr.export(tmp_path / "lm.arpa")
    assert perplexity(tmp_path / "lm.arpa") < 0.97 * perplexity(kn)


def test_pruning_drops_the_entry_that_adds_least(tmp_path):
    # After "a" the listed bigram is nearly the unigram; after "b" it is far from it.
    entries = {"<unk>": 0.01, "<s>": 1e-99, "</s>": 0.29, "a": 0.4, "b": 0.3}
    backoffs = {"a": 0.69 / 0.7, "b": 0.2 / 0.6}
    lines = [f"{np.log10(p)}\t{w}\t{np.log10(backoffs.get(w, 1))}" for w, p in entries.items()]
    bigrams = f"{np.log10(0.31)}\ta b\n{np.log10(0.8)}\tb a"
    unigrams = "\n".join(lines)
    (tmp_path / "in").write_text(
        f"\\data\\\nngram 1=5\nngram 2=2\n\\1-grams:\n{unigrams}\n\\2-grams:\n{bigrams}\n\\end\\\n"
    )
    jlrlm.load(tmp_path / "in").export(tmp_path / "out", size=6)
    assert [gram for gram in read_arpa_plainly(tmp_path / "out") if len(gram) == 2] == [("b", "a")]


def test_pruning_by_entropy_matches_count_cut_offs_of_equal_size(tmp_path):
    text = demo_text()
    cut = jlrlm.train(text.train, model="kn", settings={"prune": "0,1"})
    result = jlrlm.train(text.train, model="kn").export(
        tmp_path / "a", size=sum(cut.info()["ngrams"]), dev=text.dev
    )
    assert result.table.perplexity_known < 1.01 * cut.evaluate(text.dev).perplexity_known


@pytest.mark.parametrize("name", ["missing-context", "minus-inf", "positive-backoff", "no-unk"])
@pytest.mark.parametrize("size", [7, 12])
def test_odd_foreign_files_prune_to_normalised_tables(tmp_path, name, size):
    result = jlrlm.load(CASES / "arpa" / f"{name}.arpa").export(tmp_path / "a", size=size)
    assert sum(result.ngrams) == size
    assert_every_context_sums_to_one(tmp_path / "a")


@pytest.mark.parametrize("family", ["slr", "katz"])
def test_for_kaldi_no_ngram_lies_below_its_backoff_path(slr, tmp_path, family):
    lm = slr if family == "slr" else jlrlm.train(story(600, seed=0), model="katz")

    def lowest_margin(decoder):
        lm.export(tmp_path / "a", decoder=decoder)
        table = read_arpa_plainly(tmp_path / "a")
        return min(table[gram][0] - backoff_path(table, gram) for gram in table if len(gram) > 1)

    assert lowest_margin(None) < -0.01
    assert lowest_margin("kaldi") > -1e-5
    assert_every_context_sums_to_one(tmp_path / "a")


def test_for_nemo_tokens_are_characters_and_unknown_stands_alone(tmp_path):
    lm = jlrlm.train([*story(60, seed=0), "d0 <unk> v1"], model="kn", tokens="chars", order=4)
    labels = [*map(str, range(100, 133)), " ", *"dnvap0123456789"]  # The space becomes U+0085.
    lm.export(tmp_path / "a", decoder="nemo", alphabet=labels)
    table = read_arpa_plainly(tmp_path / "a")
    assert ("\x85", chr(100 + labels.index("n"))) in table
    assert all(gram[1:] in table and "<unk>" not in gram for gram in table if len(gram) > 1)
    assert_every_context_sums_to_one(tmp_path / "a")


def test_for_k2_the_space_takes_the_alphabets_symbol(tmp_path):
    (tmp_path / "tokens.txt").write_text("<blk> 0\n\u2581 1\na 2\nb 3\n", "utf-8")
    lm = jlrlm.train(["ab ba"], model="kn", tokens="chars")
    lm.export(tmp_path / "a", decoder="k2", alphabet=tmp_path / "tokens.txt")
    assert ("b", "\u2581") in read_arpa_plainly(tmp_path / "a")


def test_the_alphabets_letter_case_is_checked(tiny, tmp_path, caplog):
    (tmp_path / "vocab.json").write_text(
        json.dumps({c: n for n, c in enumerate(["<pad>", *"|REDFOHN"])})
    )
    options = {"decoder": "pyctcdecode", "alphabet": tmp_path / "vocab.json"}
    with pytest.raises(jlrlm.InputError, match="--case upper"):
        tiny.export(tmp_path / "a.arpa", **options)
    tiny.export(tmp_path / "a.arpa", case="upper", **options)
    assert ("RED", "HEN") in read_arpa_plainly(tmp_path / "a.arpa")
    assert "cannot spell 1 of the model's 3 tokens, such as 'FOX'" in caplog.text


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a", {"size": 3}, "vocabulary alone takes 6"),
        ("a", {"decoder": "kladi"}, "Did you mean 'kaldi'"),
        ("a.arpa.gz", {"decoder": "pyctcdecode"}, "plain file"),
        ("a.arpa", {"decoder": "pyctcdecode", "order": 1}, "orders 2 to 6"),
        ("a", {"decoder": "nemo"}, "--alphabet"),
        ("a", {"unk": "red"}, "both be written 'red'"),
        ("a", {"unk": "two words"}, "one word"),
    ],
    ids=str,
)
def test_an_impossible_export_is_refused(tiny, tmp_path, name, options, message):
    with pytest.raises(jlrlm.SettingError, match=message):
        tiny.export(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_an_export_that_fails_midway_leaves_no_file(tiny, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("jlrlm.core.arpa._decimals", fail)
    with pytest.raises(jlrlm.InputError, match="No space left"):
        arpa.write_table(tiny.model, tmp_path / "a.gz", tiny.vocabulary.words)
    assert not list(tmp_path.iterdir())


def test_a_long_bag_and_a_high_order_convert(tmp_path):
    text = story(300, seed=0)
    lm = jlrlm.train(text, dev=story(200, seed=1), order=5, settings={"rank": 8, "bag": 8})
    lm.export(tmp_path / "a")
    assert perplexity(tmp_path / "a") < perplexity(jlrlm.train(text, model="kn", order=5))
