"""The cache: its distributions, its fit, and every use of the document that it keeps."""

import json
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from jlrlm.api.language_model import full_model
from jlrlm.models.cache import fit, signals, words
from jlrlm.models.cache.signals import Recent
from jlrlm.text import reading
from jlrlm.text.corpus import Corpus, Histories
from jlrlm.text.documents import MEMORY
from tests.support import articles

TRAIN, DEV, TEST = articles(40, seed=0), articles(10, seed=1), articles(2, seed=2)
LN_10 = np.log(10)


@pytest.fixture(scope="module")
def lm():
    return jlrlm.train(TRAIN, model="kn", dev=DEV, cache=True)


def per_token(lm, lines, **options):
    return np.concatenate([s.log10_probabilities for s in lm.score_tokens(lines, **options)])


def test_counts_equal_a_loop_over_the_document():
    tokens = np.array([[3, 4, 3, 5, 3, 4, 3], [-1, -1, -1, 4, 4, 5, 4]])
    recent = Recent(tokens, np.where(tokens < 0, 3, tokens - 3), 3)
    for row, document in enumerate([t for t in own if t >= 0] for own in tokens.tolist()):
        for word in (3, 4, 5):
            ages = [len(document) - at for at, own in enumerate(document) if own == word]
            assert recent.last_ages()[row, word - 3] == min(ages, default=0)
            for scale in signals.SCALES:
                expected = sum(np.exp(-age / scale) for age in ages)
                assert recent.counts[scale][row, word - 3] == pytest.approx(expected)
            for backs, scale in signals.NGRAMS:
                inside = (age for age in ages if age + max(backs) <= len(document))
                same = (a for a in inside if all(document[-a - b] == document[-b] for b in backs))
                expected = sum(np.exp(-age / scale) for age in same)
                assert recent.ngram_counts(backs, scale)[row, word - 3] == pytest.approx(expected)


def test_the_cache_predicts_running_text_better_and_says_by_how_much(lm):
    before, after = (own.evaluate(DEV).perplexity_known for own in (lm.without_cache(), lm))
    assert after < 0.85 * before
    assert lm.summary.cache.after / lm.summary.cache.before == pytest.approx(after / before, 0.1)
    assert before == jlrlm.train(TRAIN, model="kn").evaluate(DEV).perplexity_known


@pytest.mark.parametrize("topical", [words.MOST_TOPICAL, 20])
@pytest.mark.parametrize("family", ["kn", "slr"])
def test_distributions_sum_to_one_whatever_the_weights(lm, slr, family, topical, monkeypatch):
    monkeypatch.setattr(words, "MOST_TOPICAL", topical)
    base = {"kn": lm, "slr": slr}[family]
    corpus = Corpus.encode([line.split() for line in TRAIN], base.vocabulary)
    weights = np.random.default_rng(0).normal(0, 0.3, lm.cache.weights.shape).astype(np.float32)
    cache = lm.cache._make([weights, words.WordTable.of(corpus, counts_unknown=True)])
    for earlier in ([], TEST[:1], TRAIN):
        moved = replace(base, cache=cache).after(earlier)
        log_probs = moved.next_log_probs(["", "d0 qqq", TEST[3]])
        np.testing.assert_allclose(np.exp(log_probs).sum(axis=1), 1, rtol=1e-4)
        # Scoring a word looks at fewer columns than the whole distribution has.
        for word in base.vocabulary.words[3::40]:
            scored = per_token(moved, [f"d0 qqq {word}"])[2] * LN_10
            assert scored == pytest.approx(log_probs[1, base.vocabulary.ids[word]], abs=1e-4)


def test_an_open_vocabulary_sums_to_one_with_the_new_words_of_the_document(lm):
    model, size = full_model(lm.after(["zed d0 quux", "d1 zed"]), True), len(lm.vocabulary)
    history = Histories.of(np.array([[-1, 1, lm.vocabulary.ids["d1"]]]), ("zed", "quux", "other"))
    (whole,) = np.exp(model.next_log_probs(history))
    assert whole.sum() == pytest.approx(1, abs=1e-5)
    three, ids = history.take(np.zeros(3, int)), size + np.arange(3)
    cached, plain = (np.exp(m.log_probs(three, ids)) for m in (model, model.base))
    # The words that were never seen keep their odds, and <unk> is those and the cached ones.
    never_seen = np.exp(model.base.next_log_probs(history)[0, 0]) - plain[:2].sum()
    assert whole[0] == pytest.approx(cached[:2].sum() + never_seen * cached[2] / plain[2], 1e-3)


def test_a_new_name_is_cheap_the_second_time(lm):
    lines = ["d0 zyxwvutsrqponm v0", *TEST[:3], "d1 zyxwvutsrqponm v1"]
    first, *_, second = (s.log10_probabilities[1] for s in lm.score_tokens(lines, open=True))
    assert first < -15
    assert second > -4


@pytest.mark.parametrize("is_open", [False, True])
def test_no_token_sees_itself_or_a_later_one(lm, is_open):
    tokens = " ".join(TEST[:6]).split()
    whole = per_token(lm, [tokens], open=is_open)
    for cut in (1, 9, 20):
        changed = per_token(lm, [tokens[:cut] + ["n7"] * 9], open=is_open)
        np.testing.assert_allclose(changed[:cut], whole[:cut], atol=1e-5)
        if not is_open:  # The distribution is made without the token.
            word = lm.vocabulary.ids.get(tokens[cut], 0)
            assert lm.next_log_probs([tokens[:cut]])[0, word] == pytest.approx(
                whole[cut] * LN_10, 1e-4
            )


@pytest.mark.parametrize("is_open", [False, True])
def test_scores_do_not_depend_on_how_the_text_is_cut(lm, is_open, monkeypatch):
    lines = [*TRAIN[:520], "", *TEST]
    assert len(" ".join(lines[:520]).split()) + 520 > MEMORY
    whole = lm.score(lines, open=is_open)
    moved = lm.after(lines[:520])
    for line, expected in zip(lines[520:530], whole[520:], strict=False):
        assert moved.score(line, open=is_open) == pytest.approx(expected, abs=1e-4)
        moved = moved.after(line)
    monkeypatch.setattr(reading, "CHUNK_CHARACTERS", 700)
    np.testing.assert_allclose(lm.score(lines, open=is_open), whole, atol=1e-4)


def test_the_state_is_bounded_and_immutable(lm):
    moved = lm.after(TRAIN)
    assert (len(moved.document), lm.document) == (MEMORY, ())
    assert moved.document == lm.after(["unrelated words", *TRAIN]).document
    assert lm.after("d0 n1\nv2").document == ("d0", "n1", "</s>", "v2", "</s>")
    assert len(lm.after("n1 " * 10 * MEMORY).document) == MEMORY


def test_documents_are_marked_by_files_blank_lines_or_a_column(lm, run, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_CHARACTERS", 100)
    lm.save("lm.jlm")
    parts = TEST[:7], TEST[7:12]
    for name, lines in zip("ab", parts, strict=True):
        Path(name).write_text("\n".join(lines))
    Path("both").write_text("\n\n".join(map("\n".join, parts)))
    rows = (f"{name}\t{line}\n" for name, part in zip("ab", parts, strict=True) for line in part)
    Path("both.tsv").write_text("Talk\ttext\n" + "".join(rows))

    def total(*arguments):
        return json.loads(run("eval", "lm.jlm", *arguments, "--json").stdout)["log10_probability"]

    apart = pytest.approx(sum(lm.score(part).sum() for part in parts))
    assert total("a", "b") == apart
    assert total("both", "--documents", "paragraphs") == apart
    assert total("both.tsv", "--documents", "talk") == apart
    assert total("a", "a") == pytest.approx(2 * total("a"))
    assert total("both") == pytest.approx(total("a") + total("b", "--after", "a"))
    assert total("both") != apart
    assert total("a", "--documents", "lines") == pytest.approx(sum(map(lm.score, parts[0]))[0])
    assert total("a", "--no-cache") == pytest.approx(lm.without_cache().score(parts[0]).sum())
    assert total("a", "--bootstrap", 2) == pytest.approx(total("a"))
    assert "no column 'tlak'" in run.refusal("eval", "lm.jlm", "both.tsv", "--documents", "tlak")


def test_without_dev_text_the_cache_is_fitted_on_text_set_aside(run):
    Path("train.txt").write_text("\n".join(articles(70, seed=0)))
    result = run("train", "train.txt", "--model", "kn", "--cache", "-o", "lm.jlm")
    assert "across sentences, the cache lowers perplexity" in result.stdout
    lm = jlrlm.load("lm.jlm")
    assert len(lm.cache.words.unigram) == len(lm.vocabulary) + 1
    assert (
        lm.evaluate(DEV).perplexity_known < 0.9 * lm.without_cache().evaluate(DEV).perplexity_known
    )


@pytest.mark.parametrize(
    ("text", "dev", "notice"),
    [
        (TRAIN, list(np.random.default_rng(0).permutation(DEV)), fit.NO_EVIDENCE),
        (list(np.random.default_rng(0).permutation(TRAIN)), None, fit.NO_EVIDENCE),
        (TRAIN, DEV[:3], fit.TOO_SHORT),
        (["red fox"], None, fit.TOO_SHORT),
    ],
)
def test_shuffled_or_short_text_gives_no_cache_and_a_notice(text, dev, notice, caplog):
    lm = jlrlm.train(text, model="kn", dev=dev, cache=True)
    assert notice in caplog.messages
    assert lm.after(TEST).evaluate(TEST) == jlrlm.train(text, model="kn").evaluate(TEST)


def test_files_and_pickles_keep_the_cache_and_the_document(lm, tmp_path):
    moved = lm.after(TEST[:9])
    moved.save(tmp_path / "lm.jlm")
    loaded, unpickled = jlrlm.load(tmp_path / "lm.jlm"), pickle.loads(pickle.dumps(moved))
    assert (loaded.summary.cache, loaded.document) == (lm.summary.cache, moved.document)
    np.testing.assert_array_equal(loaded.score(TEST), moved.score(TEST))
    np.testing.assert_array_equal(unpickled.score(TEST), moved.score(TEST))


def test_kneser_ney_with_a_cache_needs_no_jax():
    program = (
        "import sys, jlrlm;"
        f"lm = jlrlm.train({TRAIN[:200]}, model='kn', dev={DEV[:125]}, cache=True);"
        "lm.after('zed').predict(); assert lm.cache and 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_what_cannot_hold_a_cache_says_so(lm, tmp_path, caplog):
    lm.export(tmp_path / "lm.arpa")
    base = lm.without_cache().score(TEST)
    np.testing.assert_allclose(jlrlm.load(tmp_path / "lm.arpa").score(TEST), base, atol=1e-4)
    np.testing.assert_allclose(jlrlm.mix([lm, lm], weights=[1, 1]).score(TEST), base, atol=1e-4)
    assert sum("without its cache" in message for message in caplog.messages) == 3


def test_adapting_keeps_the_cache_over_a_larger_vocabulary(lm, slr):
    corpus = Corpus.encode([line.split() for line in TRAIN], slr.vocabulary)
    cache = lm.cache._replace(words=words.WordTable.of(corpus, counts_unknown=False))
    adapted = jlrlm.adapt(replace(slr, cache=cache), TEST, "topic", "new", add_words=True)
    word = adapted.model.vocabulary.ids[adapted.new_words[0]]
    models = adapted.model, adapted.model.after(TEST)
    before, after = (np.exp(own.next_log_probs("d0")[0]) for own in models)
    assert after.sum() == pytest.approx(1, abs=1e-5)
    assert after[word] > before[word]


def test_predictions_and_samples_follow_earlier_text(lm, run):
    lm.save("lm.jlm")
    Path("earlier.txt").write_text("d0 n70 v0 d1 zebedee\nd1 n70 v1 d0 n70\n")
    completed = run("predict", "lm.jlm", "d1", "--starts-with", "ze", "--after", "earlier.txt")
    assert completed.stdout.split()[0] == "zebedee"
    assert not run("predict", "lm.jlm", "d1", "--starts-with", "ze").stdout
    assert lm.predict("d0 zebedee v0 d1", starts_with="ze")[0].word == "zebedee"
    drawn = [
        run("sample", "lm.jlm", "-n", 60, "--seed", 0, *after).stdout.split().count("n70")
        for after in ([], ["--after", "earlier.txt"])
    ]
    assert drawn[1] > drawn[0] + 5


@pytest.mark.parametrize("has_cache", [False, True])
def test_keystrokes_are_those_of_typing_with_predict(lm, has_cache):
    lm = (lm if has_cache else lm.without_cache()).after("zed")
    lines, keys, moved = [*TEST[:4], "zed d0 zedd zedd"], 0, lm
    for tokens in map(str.split, lines):
        for at, word in enumerate(tokens):
            offers = (moved.predict(tokens[:at], 3, starts_with=word[:n]) for n in range(len(word)))
            found = [word in dict(offer) for offer in offers]
            keys += [*found, True].index(True) + 1
        moved = moved.after([tokens])
    assert jlrlm.keystrokes(lm, lines) == (sum(len(line) + 1 for line in lines), keys)


def test_eval_reports_the_keystrokes_that_a_cache_saves(lm, run):
    lm.save("lm.jlm")
    Path("test.txt").write_text("\n".join(TEST))
    with_cache, without = (
        json.loads(run("eval", "lm.jlm", "test.txt", "--keystrokes", "--json", *off).stdout)
        for off in ([], ["--no-cache"])
    )
    assert with_cache["keystrokes"]["saved"] > without["keystrokes"]["saved"] > 0


def lattice(name, first, second):
    links = [(0, 1, "d0", 0), (1, 2, first, 0), (1, 2, second, -0.1), (2, 3, "v0", 0)]
    lines = [f"J={j} S={s} E={e} W={word} a={a}" for j, (s, e, word, a) in enumerate(links)]
    nodes = [f"I={node}" for node in range(4)]
    Path(f"{name}.slf").write_text("\n".join([f"UTTERANCE={name}", "N=4 L=4", *nodes, *lines]))
    return f"{name}.slf"


@pytest.mark.parametrize("kind", ["lists", "lattices"])
def test_rescoring_carries_only_the_chosen_transcripts_of_the_same_recording(lm, run, kind):
    common, rare, rival = "n9", "n70", "n71"
    choices = {"a-1": (rare, rare), "b-1": (common, rare), "a-2": (common, rare)}
    choices |= {"b-2": (common, rare), "c-1": (common, rival), "c-2": (common, rival)}
    rows = [f"{name}\t{-0.1 * n}\td0 {own[n]} v0" for name, own in choices.items() for n in (0, 1)]
    Path("lists.tsv").write_text("\n".join(["utterance\tscore\ttext", *rows]))
    said = (f"{name}\td0 {rare} v0" for name in choices)
    Path("said.tsv").write_text("\n".join(["utterance\ttext", *said]))
    files = ["lists.tsv"] if kind == "lists" else [lattice(n, *own) for n, own in choices.items()]

    def chosen(**options):
        result = jlrlm.rescore(lm, files, "said.tsv", weight=1, **options)
        return [text.split()[1] for text in result.transcripts.values()]

    assert chosen() == [rare] + [common] * 5
    assert chosen(recordings="prefix") == [rare, common, rare, common, common, common]
    assert chosen(recordings="^(.)-") == chosen(recordings="prefix")
    with pytest.raises(jlrlm.SettingError, match="no recording in the utterance name 'a-1'"):
        chosen(recordings="^talk")
