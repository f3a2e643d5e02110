"""Each decoder's rules, on files as its users have them, and reading its files back."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from jlrlm.core.arpa import write_table
from jlrlm.text import pieces
from tests.support import CASES, assert_every_context_sums_to_one, read_arpa_plainly, story

TEXT, TEST = story(200, seed=0), story(40, seed=5)


@pytest.fixture
def case(run):
    """Works in a copy of a folder of tests/cases/toolkits."""
    return lambda name: shutil.copytree(CASES / "toolkits" / name, ".", dirs_exist_ok=True)


def words_of(path):
    return {word for ngram in read_arpa_plainly(Path(path)) for word in ngram}


def notes(result):
    return [line for line in result.stderr.splitlines() if line.startswith("Note: ")]


@pytest.mark.parametrize("header", ["iARPA", "qARPA 2 256 256"])
def test_irstlms_own_formats_are_refused(run, case, header):
    case("irstlm-iarpa")
    Path("lm.ilm").write_text(Path("lm.ilm").read_text().replace("iARPA", header))
    assert re.search(f"{header[:5]}.*compile-lm", run.refusal("score", "lm.ilm", "text.txt"))


@pytest.mark.parametrize("decoder", ["kaldi", "k2"])
def test_misplaced_marks_are_left_out(run, case, decoder):
    case("kaldi-misplaced-marks")
    result = run("export", "in.arpa", "--for", decoder, "-o", "out.arpa")
    assert len(notes(result)) == 1
    assert "exactly the model" in result.stderr
    assert [n for n in read_arpa_plainly(Path("out.arpa")) if len(n) == 2] == [("<s>", "go")]


@pytest.mark.parametrize("word", ["#0", "<eps>"])
@pytest.mark.parametrize("alphabet", [None, "words.txt"])
def test_reserved_symbols_are_left_out(case, caplog, word, alphabet):
    case("kaldi-reserved-word")
    lm = jlrlm.train([f"go {word} left", "go right"], model="kn")
    result = lm.export("a", decoder="kaldi", alphabet=alphabet, dev=["go right"])
    assert words_of("a") == {"<unk>", "<s>", "</s>", "go", "left", "right"}
    assert f"Leaving out {word}" in caplog.text
    assert result.table.perplexity == pytest.approx(
        jlrlm.load("a").evaluate(["go right"]).perplexity
    )
    assert_every_context_sums_to_one(Path("a"))


@pytest.mark.parametrize(
    ("vocab", "options", "unknown"),
    [
        ("words.txt", {"decoder": "kaldi", "alphabet": "words.txt"}, "<UNK>"),
        (None, {"decoder": "kaldi", "alphabet": "words.txt"}, "<UNK>"),
        (None, {"decoder": "pocketsphinx"}, "<UNK>"),
        (None, {"decoder": "pyctcdecode"}, "<unk>"),
    ],
)
def test_the_texts_own_unknown_word_is_the_files(case, vocab, options, unknown):
    case("kaldi-upper-unk")
    jlrlm.train("text.txt", model="kn", vocab=vocab).export("a.arpa", **options)
    assert words_of("a.arpa") == {unknown, "<s>", "</s>", "go", "left", "right"}
    assert ("go", unknown, "right") in read_arpa_plainly(Path("a.arpa"))
    assert_every_context_sums_to_one(Path("a.arpa"))


def test_words_that_kaldis_list_lacks_are_left_out(case, caplog):
    case("kaldi-reserved-word")
    lm = jlrlm.train(["go left", "go right tiger"], model="kn")
    assert not lm.export("a", decoder="kaldi", alphabet="words.txt").exact
    assert "'tiger'" in caplog.text
    assert "tiger" not in words_of("a")
    assert_every_context_sums_to_one(Path("a"))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.arpa.gz", {}, "plain text"),
        ("a.nemo", {}, "checkpoint"),
        ("a", {"order": 1}, "orders 2 to"),
        ("a", {"unk": "<UNK>"}, "only as <unk>"),
    ],
)
def test_what_nemo_cannot_read_is_refused(tmp_path, name, options, message):
    lm = jlrlm.train(["ab ba"], model="kn", tokens="chars")
    with pytest.raises(jlrlm.SettingError, match=message):
        lm.export(tmp_path / name, decoder="nemo", alphabet=list(" ab"), **options)


def test_nemos_file_has_no_empty_section(tmp_path):
    lm = jlrlm.train(["a", "b"], model="kn", tokens="chars", order=5)
    result = lm.export(tmp_path / "a", decoder="nemo", alphabet=["a", "b"])
    assert (result.ngrams, result.exact) == ([5, 4, 2], True)
    lm = jlrlm.train(["ab"], model="kn", tokens="chars", order=2, settings={"prune": "0,5"})
    with pytest.raises(jlrlm.SettingError, match="has none"):
        lm.export(tmp_path / "a", decoder="nemo", alphabet=["a", "b"])


def test_nemos_file_of_characters_scores_as_the_model_does(run):
    labels = [*(f"<{n}>" for n in range(33)), " ", *"dnvap0123456789"]  # The space is U+0085.
    Path("labels.json").write_text(json.dumps(labels))
    lm = jlrlm.train(TEXT, model="kn", tokens="chars", order=4)
    lm.export("a", decoder="nemo", alphabet="labels.json")
    lm.export("b", alphabet="labels.json")
    for name in "ab":
        read = jlrlm.load(name, tokens="labels.json")
        np.testing.assert_allclose(read.score(TEST), lm.score(TEST), rtol=1e-5)


def test_nemos_own_file_of_subwords_scores_as_its_ids_do(run):
    pytest.importorskip("sentencepiece")
    lm = jlrlm.train(TEXT, model="kn", tokens=40)
    Path("tokenizer").write_bytes(lm.tokenizer.pieces)
    lm.export("ours", decoder="nemo")
    ours = jlrlm.load("ours", tokens="tokenizer")
    np.testing.assert_allclose(ours.score(TEST), lm.score(TEST), rtol=1e-5)

    # NeMo writes the tokenizer's unknown piece, id 0, as it does any other.
    encode = pieces.processor(lm.tokenizer.pieces).encode
    train, test = [*TEXT, "d0 \u00e9 v1"], [*TEST, "d0 \u00f6 v1"]
    safe = [[list(map(str, encode(line))) for line in own] for own in (train, test)]
    theirs = jlrlm.train(safe[0], model="kn")
    words = [chr(100 + int(word)) for word in theirs.vocabulary.words[3:]]
    write_table(theirs.model, "theirs", [*theirs.vocabulary.words[:3], *words])
    read = jlrlm.load("theirs", tokens="tokenizer")
    np.testing.assert_allclose(read.score(test), theirs.score(safe[1]), rtol=1e-5)


def test_pocketsphinx_gets_trigrams_that_are_fitted_as_the_highest_order(tmp_path, caplog):
    text, test = story(3000, seed=0), story(500, seed=1)
    lm = jlrlm.train(text, model="kn", order=5)
    result = lm.export(tmp_path / "a", decoder="pocketsphinx", dev=test)
    assert len(result.ngrams) == 3
    assert "at most 3 words" in caplog.text
    cut = jlrlm.LanguageModel("arpa", lm.model.truncated(3), lm.tokenizer)
    assert result.table.perplexity_known < cut.evaluate(test).perplexity_known
    assert len(lm.export(tmp_path / "a", decoder="pocketsphinx", order=4).ngrams) == 4
    assert "will not use the longer" in caplog.text


@pytest.mark.parametrize(
    ("alphabet", "lexicon"),
    [
        (None, "red\tr e d |\nfox\tf o x |\nhen\th e n |\n"),
        (["<pad>", " ", "en", *"redhn"], "red\tr e d |\nhen\th en |\n"),
    ],
)
def test_flashlights_lexicon_spells_each_word(tiny, tmp_path, alphabet, lexicon):
    tiny.export(tmp_path / "lm.arpa.gz", decoder="flashlight", alphabet=alphabet)
    assert (tmp_path / "lm.lexicon").read_text() == lexicon


def test_a_lexicon_of_subwords_needs_their_tokenizer(run, kn):
    pytest.importorskip("sentencepiece")
    tokenizer = jlrlm.train(TEXT, model="kn", tokens=40).tokenizer
    with pytest.raises(jlrlm.InputError, match="SentencePiece"):
        kn.export("lm.arpa", decoder="flashlight", alphabet=list(tokenizer.piece_ids))
    Path("sp.model").write_bytes(tokenizer.pieces)
    kn.export("lm.arpa", decoder="flashlight", alphabet="sp.model", lexicon="words")
    spellings = dict(line.split("\t") for line in Path("words").read_text("utf-8").splitlines())
    assert spellings == {w: " ".join(tokenizer.split(w)) for w in kn.vocabulary.words[3:]}


def test_a_lexicon_replaces_no_input(run, tiny):
    tiny.save("lm.jlm")
    Path("lm.lexicon").write_text("\n".join("|redfoxhn"))
    command = ["export", "lm.jlm", "--for", "flashlight", "-o"]
    assert "read and written" in run.refusal(*command, "lm.arpa", "--alphabet", "lm.lexicon")
    assert "--lexicon" in run.refusal(*command, "-")
    assert "flashlight" in run.refusal("export", "lm.jlm", "-o", "a", "--lexicon", "b")


@pytest.mark.parametrize("name", ["lm.bin", "lm.binary", "lm.klm"])
def test_a_name_of_kenlms_binary_draws_a_notice(run, name):
    Path("text.txt").write_text("\n".join(TEXT))
    trained = run("train", "text.txt", "--model", "kn", "-o", name).stderr
    assert re.search("a jlrlm model file, .*build_binary", trained)
    assert re.search("ARPA text, .*build_binary", run("export", name, "-o", f"x{name}").stderr)


@pytest.mark.parametrize(("case", "cure"), [("upper", "lower"), ("lower", "upper")])
def test_letter_case_is_named_as_the_cause_of_unknown_words(run, tiny, case, cure):
    tiny.export("lm.arpa", case=case)
    tiny.export("other.arpa", case=cure)
    Path("text.txt").write_text(getattr("red fox", cure)())
    for command in ("eval lm.arpa text.txt", "score lm.arpa text.txt --open"):
        (note,) = notes(run(*command.split()))
        assert re.search(f"model are in {case} case.* --case {cure}", note)
    refusal = run.refusal("mix", "lm.arpa", "other.arpa", "--dev", "text.txt", "-o", "m.jlm")
    assert f"model 1 are in {case} case" in refusal
    assert not notes(run("eval", "other.arpa", "text.txt"))


def test_a_mixture_keeps_its_factor_values(run, factored, kn):
    factored.save("f.jlm")
    kn.save("k.jlm")
    scores = []
    for value in factored.factors["topic"][:2]:
        run("mix", "f.jlm", "k.jlm", "--value", f"topic={value}", "--weights", "1,1", "-o", "m.jlm")
        expected = jlrlm.mix([factored, kn], weights=[1, 1]).given(topic=value).score(TEST)
        scores.append(jlrlm.load("m.jlm").score(TEST))
        np.testing.assert_allclose(scores[-1], expected, rtol=1e-6)
    assert not np.allclose(*scores)


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        ("export lm.jlm -o a --order 5", "order 2, the model's own"),
        ("export lm.jlm -o a --text-column said", "--text-column"),
        ("mix lm.jlm lm.jlm -o a --weights 1,1 --format csv", "--format"),
        ("export lm.jlm -o a --arpa-unk UNK", "--arpa-unk"),
        ("rescore lm.jlm list.tsv --weight 1 --beam 5", "--beam"),
    ],
)
def test_an_option_that_changes_nothing_draws_a_notice(run, tiny, command, flag):
    tiny.save("lm.jlm")
    Path("list.tsv").write_text("utterance\tscore\ttext\nu\t0\tred fox\n")
    (note,) = notes(run(*command.split()))
    assert flag in note
