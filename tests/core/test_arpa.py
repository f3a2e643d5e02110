import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jlrlm
from tests.support import CASES, read_arpa_plainly, story

CLEAN = (CASES / "arpa" / "clean.arpa").read_text()
BIGRAM = re.search(r"\\2-grams:\n(.*)\n", CLEAN)[1]
LINE = CLEAN.splitlines().index(BIGRAM) + 1


def load(tmp_path, content, **options):
    (tmp_path / "a.arpa").write_bytes(content if isinstance(content, bytes) else content.encode())
    return jlrlm.load(tmp_path / "a.arpa", **options)


def with_bigram(entry):
    return CLEAN.replace("ngram 2=7", "ngram 2=8").replace(BIGRAM, f"{BIGRAM}\n{entry}", 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_bigram("-2" + BIGRAM[2:]), f"line {LINE + 1}: this 2-gram is on line {LINE} too"),
        (with_bigram("-0,5\tdog dog"), f"line {LINE + 1}: '-0,5' is not a log probability"),
        (with_bigram("0.5\tdog dog"), f"line {LINE + 1}: '0.5' is not a log probability"),
        (with_bigram("nan\tdog dog"), f"line {LINE + 1}: 'nan' is not a log probability"),
        (with_bigram("-1\tdog dog\tx"), f"line {LINE + 1}: 'x' is not a back-off weight"),
        (with_bigram("-1\tdog owl"), f"line {LINE + 1}: 'owl' is not among the 1-grams"),
        (with_bigram("-1\tdog"), f"line {LINE + 1}: '-1' should be followed by 2 word"),
        (CLEAN.replace("ngram 2=7", f"ngram 2={10**13}"), "declares 10,000,000,000,000"),
        (CLEAN.replace("\\2-grams", "\\3-grams"), f"line {LINE - 1}: expected"),
        (b"mmap lm http://kheafield.com/code format version 5\n\0\0", "a KenLM binary"),
        ("some words\n", "is not a model"),
        ("", "is not a model"),
    ],
    ids=range(12),
)
def test_a_malformed_file_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(jlrlm.InputError, match=rf"a\.arpa.*{message}"):
        load(tmp_path, content)


def test_an_exact_repeat_is_harmless(tmp_path):
    assert load(tmp_path, with_bigram(BIGRAM)).score("the cat sat") == pytest.approx([-0.774691])


def test_only_space_and_tab_separate_fields(tmp_path):
    word = "c\u00a0\x85\x0b\x0c\u2028t" + "x" * 40
    assert word in load(tmp_path, CLEAN.replace("cat", word)).vocabulary


def test_windows_encodings_and_other_unknown_words(tmp_path):
    content = CLEAN.replace("<unk>", "OOV").replace("\n", "\r\n").encode("utf-16")
    assert load(tmp_path, content, unk="OOV").score("dog owl cat") == pytest.approx([-4.396005])


@given(
    st.lists(
        st.tuples(
            st.integers(0, len(CLEAN)), st.integers(0, 9), st.text("\\ \t\n-.e1=<s>x", max_size=3)
        ),
        max_size=3,
    )
)
def test_a_mangled_file_loads_without_nan_or_is_refused(tmp_path, edits):
    content = CLEAN
    for place, cut, insert in edits:
        content = content[:place] + insert + content[place + cut :]
    try:
        outcome = not np.isnan(load(tmp_path, content).score(["the cat sat", "dog owl"])).any()
    except jlrlm.InputError as error:
        outcome = "a.arpa" in str(error)
    assert outcome


@pytest.mark.parametrize("name", ["lm.arpa", "lm.arpa.gz", "lm.arpa.bz2", "lm.arpa.xz"])
def test_a_backoff_model_is_written_exactly(kn, tmp_path, name):
    assert kn.export(tmp_path / name).exact
    test = story(50, seed=3)
    np.testing.assert_allclose(jlrlm.load(tmp_path / name).score(test), kn.score(test), atol=1e-5)


def test_the_written_file_is_strict(slr, tmp_path):
    slr.export(tmp_path / "lm.arpa", unk="<UNK>")
    text = (tmp_path / "lm.arpa").read_text()
    assert text.startswith("\\data\\\n")
    assert text.endswith("\n\\end\\\n")
    table = read_arpa_plainly(tmp_path / "lm.arpa")
    places = {gram[0]: at for at, gram in enumerate(table) if len(gram) == 1}
    assert list(places)[:3] == ["<UNK>", "<s>", "</s>"]
    assert list(table) == sorted(table, key=lambda gram: (len(gram), [places[w] for w in gram]))
    for order in (1, 2, 3):
        assert f"ngram {order}={sum(len(gram) == order for gram in table)}\n" in text
    for gram, (log10_prob, backoff) in table.items():
        assert -99 <= log10_prob <= 0
        assert (backoff is None) == (len(gram) == 3)
        assert len(gram) == 1 or {gram[:-1], gram[1:]} <= table.keys()


def test_upper_case_marks_and_another_encoding(run):
    Path("a.arpa").write_text(CLEAN.replace("s>", "S>").replace("dog", "d\u00f6g"), "cp1252")
    assert "--arpa-encoding cp1252" in run.refusal("info", "a.arpa")
    assert run(
        "score", "a.arpa", "--arpa-encoding", "cp1252", stdin="the cat sat"
    ).stdout.startswith("-0.774691")


def test_a_character_table_is_read_back_whatever_its_space(tmp_path):
    lm = jlrlm.train(["ab ba"], model="kn", tokens="chars")
    lm.export(tmp_path / "a", alphabet=["|", "a", "b"])
    assert jlrlm.load(tmp_path / "a", tokens="chars").score("a b") == pytest.approx(lm.score("a b"))
