"""By default a language model makes no recogniser worse, and the confidences mean what they say."""

import json
import string
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from jlrlm.decoding.ctc import self_tuning
from jlrlm.decoding.ctc.confidence import right_words
from jlrlm.decoding.ctc.weights import Weights
from jlrlm.decoding.demo import labels_for, synthetic_posteriors
from tests.decoding.ctc import LABELS, TEXT, heard

ENGLISH = jlrlm.demo_text()
SAID = [line for line in ENGLISH.test if len(line.split()) < 14][:80]
CHARACTERS = labels_for([*ENGLISH.train, *SAID])
CAUTIOUS = {"weight": 0.12, "surprisal_bonus": 0.085}


@pytest.fixture(scope="module")
def lm():
    return jlrlm.train(ENGLISH.train[:1500], model="kn")


@pytest.fixture(scope="module")
def weak():
    rng = np.random.default_rng(0)
    return [synthetic_posteriors(line, CHARACTERS, rng) for line in SAID]


def in_use(decoder):
    return {name: weight for name, weight in decoder.weights.items() if weight}


def word_error(decoder, posteriors):
    return decoder.errors(decoder.decode_batch(posteriors), SAID).words


def test_the_right_text_gains_without_references_and_the_wrong_text_does_no_harm(lm, weak):
    right = jlrlm.Decoder(lm, CHARACTERS).tuned(weak)
    scrambled = str.maketrans(string.ascii_lowercase, string.ascii_lowercase[::-1])
    foreign = jlrlm.train([line.translate(scrambled) for line in ENGLISH.train[:300]], model="kn")
    wrong = jlrlm.Decoder(foreign, CHARACTERS).tuned(weak)
    assert wrong.weights["weight"] < 0.05 < 0.4 < right.weights["weight"]
    greedy, after, *_ = word_error(right, weak)
    assert after < greedy / 2
    assert word_error(wrong, weak).after <= greedy + 0.5
    assert word_error(jlrlm.Decoder(foreign, CHARACTERS, weight=0.75), weak).after > greedy + 10


def test_a_saved_decoder_tunes_again_as_a_new_one_does(lm, weak, tmp_path):
    path, few = tmp_path / "decoder.jlm", weak[:25]
    new = jlrlm.Decoder(lm, CHARACTERS)
    expected = new.tuned(few).weights
    assert expected["surprisal_bonus"] > 0
    assert jlrlm.Decoder(lm, CHARACTERS, **expected).tuned(few).weights == expected
    for earlier in (new, new.tuned(weak[:5], SAID[:5])):
        earlier.save(path)
        assert jlrlm.Decoder.load(path).tuned(few).weights == expected
    chosen = expected | {"spelling_penalty": -3}
    assert jlrlm.Decoder.load(path, spelling_penalty=-3).tuned(few).weights == chosen
    jlrlm.Decoder(lm, CHARACTERS, spelling_penalty=-3).save(path)
    assert jlrlm.Decoder.load(path).tuned(few).weights == chosen


def test_one_utterance_gives_no_interval(lm, weak):
    decoder = jlrlm.Decoder(lm, CHARACTERS)
    errors = decoder.errors(decoder.decode_batch(weak[:1]), SAID[:1])
    assert np.isnan(errors.words.gain_interval).all()


def test_a_strong_recogniser_is_left_alone():
    """Its rivals are 4 nats behind, and they spell what the model would rather read."""
    lm = jlrlm.train(TEXT, model="kn")
    frames = heard("the red ", {"b": 0.982, "f": 0.018}, "ox ran ", {"d": 0.982, "h": 0.018}, "ome")
    untuned = jlrlm.Decoder(lm, LABELS)
    for decoder in (untuned, untuned.tuned([frames] * 40)):
        assert decoder.decode(frames).text == "the red box ran dome"
    assert jlrlm.Decoder(lm, LABELS, weight=0.75).decode(frames).text == "the red fox ran home"


def test_rare_characters_that_the_recogniser_is_sure_of_stay():
    characters = [chr(0x4E00 + number) for number in range(400)]
    rng, zipf = np.random.default_rng(0), 1 / np.arange(1, 401) ** 1.5
    lines = ["".join(rng.choice(characters, 12, p=zipf / zipf.sum())) for _ in range(2000)]
    labels, said = ["<pad>", *characters], ["".join(rng.choice(characters, 12)) for _ in range(12)]
    lm = jlrlm.train(lines, model="kn", tokens="chars")
    frames = [heard(*({c: 0.99, "<pad>": 0.01} for c in line), labels=labels) for line in said]
    untuned = jlrlm.Decoder(lm, labels)
    for decoder in (untuned, untuned.tuned(frames), jlrlm.Decoder(lm, labels, weight=0.75)):
        assert [transcript.text for transcript in decoder.decode_batch(frames)] == said
    flat = jlrlm.Decoder(lm, labels, weight=0.75, letter_penalty=1.75)
    assert [transcript.text for transcript in flat.decode_batch(frames)] != said


@pytest.mark.parametrize("chunk", [1, 7, 500])
def test_no_word_is_written_in_silence_a_pause_or_a_stream(chunk):
    lm = jlrlm.train(["yeah"] * 9 + ["yeah yeah yeah"] * 9 + TEXT, model="kn")
    hiss = np.tile(heard({"<pad>": 0.8, "|": 0.04} | dict.fromkeys("yeah", 0.04))[0], (120, 1))
    quiet = np.tile(heard("<pad>")[0], (8, 1))
    weights = {"weight": 0.75, "letter_penalty": 1.75}
    assert "yeah" in jlrlm.Decoder(lm, LABELS, beam=np.inf, **weights).decode(hiss).text
    decoder = jlrlm.Decoder(lm, LABELS, **weights)
    paused = np.concatenate([hiss, quiet, heard("the red"), quiet, hiss, quiet, heard("hen")])
    for frames, text in ((hiss, ""), (paused, "the red hen")):
        stream, whole = decoder.stream(), decoder.decode(frames)
        for start in range(0, len(frames), chunk):
            stream.feed(frames[start : start + chunk])
            assert "yeah" not in stream.text
        assert stream.finish().text == whole.text == text
        assert stream.finish().nbest[0].total == pytest.approx(whole.nbest[0].total)


def test_a_letter_that_greedy_decoding_misses_before_a_word_comes_back_in_a_stream():
    frames = heard(*["<pad>"] * 20, {"t": 0.4, "<pad>": 0.6}, {"h": 0.4, "<pad>": 0.6}, "e red hen")
    stream = jlrlm.Decoder(jlrlm.train(TEXT, model="kn"), LABELS, weight=0.5).stream()
    for frame in frames:
        stream.feed(frame[None])
    assert (stream.finish().greedy, stream.text) == ("e red hen", "the red hen")


@pytest.mark.parametrize(
    ("given", "added"),
    [
        ({}, CAUTIOUS),
        ({"weight": 0}, {}),
        ({"weight": 0.5}, {"surprisal_bonus": 0.3}),
        ({"weight": 0.5, "spelling_penalty": -1}, {"surprisal_bonus": 0.3}),
        ({"weight": 0.5, "word_penalty": 1}, {}),
        ({"weight": 0.75, "word_penalty": 0, "letter_penalty": 1.75, "spelling_penalty": 0}, {}),
    ],
)
def test_a_weight_alone_gets_a_bonus_and_saved_weights_do_not(tiny, given, added):
    decoder = jlrlm.Decoder(tiny, LABELS, **given)
    assert in_use(decoder) == {name: x for name, x in (given | added).items() if x}
    assert jlrlm.Decoder(tiny, LABELS, **decoder.weights).weights == decoder.weights


def test_tuning_reads_a_bounded_sample_and_is_cautious_with_too_little(lm, weak):
    decoder = jlrlm.Decoder(lm, CHARACTERS)
    assert in_use(decoder.tuned(weak[:3])) == in_use(decoder.tuned([])) == CAUTIOUS
    weight = pytest.approx(decoder.tuned(weak).weights["weight"], rel=0.25)
    assert decoder.tuned(cycle(weak)).weights["weight"] == weight
    rng, line = np.random.default_rng(1), " ".join(SAID * 3)
    long = synthetic_posteriors(line, CHARACTERS, rng)
    assert decoder.tuned([long]).weights["weight"] == weight
    search = decoder._scoring.search(Weights())
    passages = self_tuning.sample([search.frames("", long)], search.alphabet)
    assert len(passages) < len(line.split()) / self_tuning.PASSAGE_WORDS * 0.7


def test_decode_prints_weights_that_give_the_same_transcripts(run, lm, weak):
    lm.save("lm.jlm")
    np.savez("test.npz", *weak[:30])
    Path("vocab.json").write_text(json.dumps(CHARACTERS))
    command = "decode", "lm.jlm", "test.npz", "--alphabet", "vocab.json"
    tuned = run(*command)
    flags = tuned.stderr.rpartition("With ")[2].split()
    assert float(flags[1]) > 0.4
    assert run(*command, *flags).stdout == tuned.stdout
    ranked = run(*command, *flags, "--confidences")
    assert ranked.stdout.startswith("utterance\tconfidence\ttext\narr_0\t0.")
    assert "only rank" in ranked.stderr


def test_confidences_are_calibrated_on_dev_even_for_errors_that_no_lattice_shows(lm, weak):
    """The references differ from what was heard in every fifth word."""
    count = cycle(range(5))
    said = [" ".join(word if next(count) else "other" for word in line.split()) for line in SAID]
    tuned = jlrlm.Decoder(lm, CHARACTERS).tuned(weak[:50], said[:50])
    transcripts = tuned.decode_batch(weak[50:])
    confidences = np.array([word.confidence for own in transcripts for word in own.words])
    pairs = zip(transcripts, said[50:], strict=True)
    is_right = np.concatenate([right_words(own.text.split(), line.split()) for own, line in pairs])
    assert confidences.mean() == pytest.approx(is_right.mean(), abs=0.04)
    assert confidences.max() < 0.97


def test_an_utterances_confidence_sorts_lines():
    decoder = jlrlm.Decoder(jlrlm.train(TEXT, model="kn"), LABELS)
    unclear = dict.fromkeys("xyz", 1)
    lines = [heard("the red ", unclear, " ", unclear), heard("the red ", unclear), heard("the red")]
    worst, middling, best = (own.confidence for own in decoder.decode_batch(lines))
    assert 0 < worst < middling < best < 1
