import json
import string
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jlrlm
from jlrlm.decoding.word_errors import scored_form
from jlrlm.text.respelling import respell
from jlrlm.text.tokenizer import Tokenizer
from tests.decoding.ctc import heard
from tests.release import record

ENGLISH = " '" + string.ascii_lowercase
TURKISH = "abcdeghiklmnoprstuyz\u0131\u015f"


@pytest.mark.parametrize(
    ("text", "alphabet", "expected"),
    [
        ("Well\u2014it\u2019s 'fine', isn't it?", ENGLISH, "well it's 'fine' isn't it"),
        ("'Hi' -- [67] - \u2018Hi\u2019.", " '-.[]67Hi", "'Hi' -- [67] - 'Hi'."),
        ("home.' [noise]", ENGLISH, "home"),
        ("\u2018so it goes\u2019 - 'tis ka'", ENGLISH, "so it goes 'tis ka'"),
        ("co\u00adop \ufb01ne \uff21 Stra\u00dfe na\u00efve", ENGLISH, "coop fine a strasse naive"),
        ("don't re-do", " " + string.ascii_uppercase, "DONT RE DO"),
        ("cafe\u0301 Caf\u00e9", " acf\u00e9", "caf\u00e9 caf\u00e9"),
        ("caf\u00e9", " acef\u0301", "cafe\u0301"),
        ("in 1984, \u041c\u0438\u0440 [noise] <unk> 3-d", ENGLISH, "in <unk> <unk> <unk> <unk> d"),
        ("C\u0153ur \u00c6sop \u0141\u00f3d\u017a S\u00f8ren", ENGLISH, "coeur aesop lodz soren"),
        ("\u0152il c\u0153ur", " Oceilor\u0153u", "\u0153il c\u0153ur"),
        (
            "\u0d35\u0d28\u0d4d\u200d \u0d28\u0d4d",
            " \u0d35\u0d28\u0d4d\u0d7b",
            "\u0d35\u0d7b \u0d28\u0d4d",
        ),
        ("\u0d35\u0d7b", " \u0d35\u0d28\u0d4d\u200d", "\u0d35\u0d28\u0d4d\u200d"),
        ("\u09b8\u09ce", " \u09b8\u09a4\u09cd", "\u09b8\u09a4\u09cd"),
        ("Hi, Bob!", " ,BHbio", "Hi, Bob"),
        ("iyi \u0131s\u0131", " ISY\u0130", "\u0130Y\u0130 ISI"),
        ("\u4f60\u597d\uff0c \u4f60 x\u3002", "\u4f60\u597d", "\u4f60\u597d\u4f60"),
    ],
)
def test_text_is_written_as_the_recogniser_would(text, alphabet, expected):
    assert respell(text, alphabet) == expected


@given(st.text(), st.sampled_from([ENGLISH, f" {TURKISH}", " AB-\u0301"]))
def test_only_the_alphabet_is_left(text, alphabet):
    assert set(respell(text, alphabet).replace("<unk>", "")) <= set(alphabet)


def test_the_saved_model_applies_the_rules_and_training_says_what_it_dropped(run):
    Path("vocab.json").write_text(json.dumps(["<pad>", "|", *ENGLISH.strip().upper()]))
    Path("raw.txt").write_text("Hello, world!\nThe caf\u00e9 opens at 9.\n***\n", "utf-8")
    said = run(
        "train", "raw.txt", "--alphabet", "vocab.json", "--model", "kn", "-o", "m.jlm"
    ).stderr
    assert "Dropped 5 characters outside the alphabet: '*' (3)" in said
    assert "'\u00e9' as 'E' (1)" in said
    assert "count as <unk>: '9.' (1)" in said
    lm = jlrlm.load("m.jlm")
    assert sorted(lm.vocabulary.words[3:]) == ["AT", "CAFE", "HELLO", "OPENS", "THE", "WORLD"]
    assert len({*lm.score(["hello... World", "HELLO WORLD", ["Hello,", "-", "world"]])}) == 1
    lowered = jlrlm.train("raw.txt", model="kn", alphabet="vocab.json", lowercase=True)
    assert "cafe" in lowered.vocabulary


def test_turkish_capitals_are_used_only_for_turkish_text():
    labels = ["<pad>", "|", *TURKISH]
    turkish = jlrlm.train(["I\u015f\u0131k \u0130yi"], model="kn", alphabet=labels)
    assert sorted(turkish.vocabulary.words[3:]) == ["iyi", "\u0131\u015f\u0131k"]
    assert "ito" in jlrlm.train(["Ito ang"], model="kn", alphabet=labels).vocabulary


def test_text_in_another_script_is_refused():
    with pytest.raises(jlrlm.InputError, match="cannot spell 100% of the words"):
        jlrlm.train(["\u043c\u0438\u0440"], model="kn", alphabet=["<pad>", "|", "a"])


def test_a_reference_word_that_cannot_be_spelled_still_counts():
    form = scored_form("At 9, { Um / @ } [noise] re-do!", Tokenizer(alphabet=ENGLISH))
    assert form == "at 9, { um / @ } re do"


def test_what_the_alphabet_spells_stays_in_references_though_an_old_model_drops_it():
    line = "I sent 'Flora' -- see [67] - by post."
    old = jlrlm.load(record.HERE / "format-2" / "kn-alphabet.jlm")
    new = jlrlm.train([line] * 3, model="kn", alphabet=record.LABELS)
    assert old.tokenizer.normalise(line) == "I sent Flora see by post."
    frames = heard(line, labels=record.LABELS)
    decoder = jlrlm.Decoder(new, record.LABELS, weight=0.75)
    assert decoder.decode(frames).text == line
    transcript = decoder.decode(heard("I sent Flora see by post.", labels=record.LABELS))
    for lm in (old, new, jlrlm.train([line], model="kn")):
        assert jlrlm.Decoder(lm, record.LABELS).errors([transcript], [line]).words.after == 400 / 9
