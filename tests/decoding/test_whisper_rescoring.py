"""Choosing among Whisper's hypotheses, on lists that are written out here."""

import pytest

import jlrlm
from jlrlm.decoding.speech.transcripts import TimedWord
from jlrlm.decoding.speech.whisper import Entry, Segment
from jlrlm.decoding.speech.whisper_rescoring import Weights, WhisperLists

pytest.importorskip("num2words")
TEXT = ["dial three nine", "dial four one", "call the office"] * 5
LETTERS = ["<pad>", "|", *"ABCDEFGHIJKLMNOPQRSTUVWXYZ"]


def segment(*scored):
    entries = [
        Entry(tuple(TimedWord(word, 0.0, 1.0, 1.0) for word in text.split()), score, 4)
        for text, score in scored
    ]
    return Segment("en", entries)


def lists_of(heard, hot_words=(), **options):
    return WhisperLists.of(jlrlm.train(TEXT, model="kn", **options), heard, dict(hot_words))


@pytest.mark.parametrize("options", [{}, {"alphabet": LETTERS}, {"tokens": "chars"}])
def test_the_model_reads_what_is_spoken_and_the_text_stays_as_written(options):
    heard = {"u": [segment(("Dial 15236.", -1.0), ("Dial, 39!", -2.0))]}
    lm = jlrlm.train(TEXT, model="kn", **options)
    lists = WhisperLists.of(lm, heard, {})
    spoken = lm.score(["dial three nine"], open=lm.tokenizer.unit == "words")[0]
    assert lists.recordings[0].lists[0][1].log_prob == pytest.approx(spoken * 2.302585, abs=1e-4)
    (transcript,) = lists.transcripts(Weights(0.3, 0))
    assert (transcript.text, transcript.greedy) == ("Dial, 39!", "Dial 15236.")


def test_errors_ignore_case_and_punctuation_and_take_a_numbers_closest_reading():
    heard = {
        "digits": [segment(("Dial 39.", -1.0))],
        "whole": [
            segment(("Dial 39.", -1.0)),
            segment(("Fall the office", -1.0), ("Call the office", -2.0)),
        ],
    }
    said = ["DIAL THREE NINE", "dial thirty-nine. Call the office"]
    errors = lists_of(heard).errors(Weights(1, 0), said).words
    assert (errors.before, errors.after, errors.words) == (pytest.approx(100 / 9), 0, 9)


def test_the_control_gains_what_a_word_penalty_can_and_no_more():
    long = [segment(("call the office you", -1.0), ("call the office", -1.2))]
    wrong = [segment(("fall the office", -1.0), ("call the office", -1.2))]
    lists = lists_of({f"{n}": long if n % 2 else wrong for n in range(20)})
    said = ["call the office"] * 20
    control = lists.fit(said, with_model=False)
    assert control.weight == 0
    rates = lists.control(lists.fit(said), said, control).errors
    assert (rates.before, rates.after) == (pytest.approx(100 / 6), 0)
    assert lists.errors(control, said).words.before == pytest.approx(100 / 3)


def test_a_hot_word_earns_its_bonus():
    heard = {"u": [segment(("Call the office.", -1.0), ("Call the Ophis.", -3.0))]}
    for bonus, text in ((1.9, "Call the office."), (2.1, "Call the Ophis.")):
        assert lists_of(heard, {"the ophis": bonus}).transcripts(Weights(0, 0))[0].text == text


def test_with_no_weights_the_choice_is_whispers_own():
    spelled, joined = segment(("C-A-T", -2.0), ("CAT", -1.5)).entries
    lists = lists_of(
        {"u": [Segment("en", [spelled._replace(length=6), joined._replace(length=3)])]}
    )
    assert lists.transcripts(Weights())[0].text == "C-A-T"
    assert lists.transcripts(Weights(length_weight=0))[0].text == "CAT"


@pytest.mark.parametrize("options", [{}, {"alphabet": LETTERS}, {"tokens": "chars"}])
@pytest.mark.parametrize(
    ("first", "second", "chosen"),
    [
        ("Call the office, dial 3 5.", "Call the office, dial 3 9.", 1),
        ("Hire a clean flat near Nice.", "Hire a call the office.", 0),
        ("\u041c\u0438\u0440 \u0432\u0430\u043c.", "Call the office.", 0),
    ],
)
def test_by_default_only_a_model_that_fits_the_speech_is_used(options, first, second, chosen):
    heard = {"u": [segment((first, -1.0), (second, -1.01))]}
    heard |= {f"{n}": [segment((TEXT[n] if chosen else first, -1.0))] for n in range(6)}
    lists = lists_of(heard, **options)
    assert lists.transcripts(lists.default_weights())[0].text == (first, second)[chosen]
    assert lists.default_weights(weight=0.3).weight == 0.3
