"""Digits are written as they are spoken, in training and in all later text."""

from itertools import product
from pathlib import Path

import pytest

import jlrlm
from jlrlm.text import numbers

pytest.importorskip("num2words")
LETTERS = ["<pad>", "|", *"ABCDEFGHIJKLMNOPQRSTUVWXYZ'"]


@pytest.mark.parametrize(
    ("language", "text", "spoken"),
    [
        ("en", "room 39.", "room thirty nine."),
        ("en", "1,250 in 1984", "one thousand two hundred and fifty in nineteen eighty four"),
        ("en", "3.25 or 2.0", "three point two five or two"),
        ("en", "the 21st and 2ND", "the twenty first and second"),
        ("en", "agent 007", "agent zero zero seven"),
        ("en", "B52s", "B fifty two s"),
        ("en", "1,2,3 at 10:30", "one , two , three at ten : thirty"),
        ("en", "1.2.3", "one . two . three"),
        ("en", "\u0663\u0669", "thirty nine"),
        ("en", "1" * 13, " ".join(["one"] * 13)),
        ("de", "1.250 oder 3,5", "eintausendzweihundertfünfzig oder drei Komma fünf"),
        ("fr", "1\u202f200 et 80", "mille deux cents et quatre vingts"),
        ("es", "el 3º", "el tercero"),
        ("ja", "猫が39匹", "猫が三十九匹"),
        ("cy", "3,5", "3,5"),  # num2words would drop the fraction.
    ],
)
def test_a_number_gets_its_usual_reading(language, text, spoken):
    assert numbers.spell_numbers(text, language) == spoken


def test_no_language_fails_or_drops_a_number():
    texts = ("0", "39", "1984", "2465603", "999999999999", "9" * 5000, "007")
    for language, text in product(numbers.languages(), texts):
        spoken = numbers.spell_numbers(text, language)
        assert spoken.strip(), (language, text)
        assert not numbers.has_digits(spoken)


def test_readings_hold_the_ways_to_say_each_number():
    assert numbers.readings("no digits", "en") == ["no digits"]
    assert numbers.readings("dial 412.", "en") == [
        "dial four hundred and twelve.",
        "dial four one two.",
        "dial four twelve.",
    ]
    assert "three nine or forty one" in numbers.readings("39 or 41", "en")
    assert len(numbers.readings("1984 " * 50, "en")) <= len(numbers.STYLES)


@pytest.mark.parametrize("options", [{}, {"alphabet": LETTERS}, {"tokens": "chars"}])
def test_digits_teach_and_score_as_their_words_also_after_saving(options, tmp_path):
    written = jlrlm.train(["room 39", "gate 7"], model="kn", numbers="en", **options)
    spoken = jlrlm.train(["room thirty nine", "gate seven"], model="kn", **options)
    written.save(tmp_path / "lm.jlm")
    lm = jlrlm.load(tmp_path / "lm.jlm")
    assert lm.vocabulary == spoken.vocabulary
    expected = spoken.score(["gate thirty nine"])[0]
    texts = ["gate 39", "gate thirty nine"]
    assert lm.score(texts) == pytest.approx([expected] * 2)
    if "tokens" not in options:
        assert lm.score([["gate", "39"]]) == pytest.approx([expected])


def test_references_with_digits_are_counted_as_spoken(run):
    Path("t.txt").write_text("room 39\ngate 7\n")
    Path("list.tsv").write_text("utterance\tscore\ttext\nu\t-1\troom thirty nine\n")
    Path("said.txt").write_text("u room 39\n")
    run("train", "t.txt", "--model", "kn", "--numbers", "en", "-o", "lm.jlm")
    errors = jlrlm.rescore("lm.jlm", "list.tsv", "said.txt", weight=1).errors
    assert (errors.after, errors.words) == (0, 3)


def test_an_unknown_language_is_refused_with_the_known_ones(run):
    Path("t.txt").write_text("no digits\n")
    assert "Did you mean 'en'?" in run.refusal("train", "t.txt", "--numbers", "eng", "-o", "a")
