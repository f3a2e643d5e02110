"""The search against enumeration, and its lattices."""

import math
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from jlrlm.core.automaton import WindowAutomaton, automaton_of, read_rows
from jlrlm.models.novelty import novelty_of
from jlrlm.models.slr import estimated
from jlrlm.text.corpus import Corpus
from tests.decoding.ctc import LABELS, TEXT, every_text, heard, random_log_probs
from tests.support import CASES, story

EXACT = {"beam_width": 100_000, "beam": math.inf}
SMALL = ["a b", "ab a", "b b ba", "a a", "aba b", "b ab a"]
ALPHABETS = {
    "letters": (["a", "<pad>", "|", "b"], ["a", "", " ", "b"]),
    "pieces": (["\u2581a", "b", "\u2581", "ab", "<blk>"], [" a", "b", " ", "ab", ""]),
    "word pieces": (["[PAD]", "a", "##b", "b"], ["", " a", "b", " b"]),
}
RELEASED = Path(__file__).parents[1] / "release" / "format-1"


def model_of(kind):
    if kind == "mixture":
        return jlrlm.mix(
            [model_of("words"), jlrlm.train(["b a", "bb"], model="wb")], weights=[2, 1]
        )
    options = {"words": {}, "chars": {"tokens": "chars", "order": 4}, "pieces": {"tokens": 9}}
    return jlrlm.train(SMALL, model="kn", **options[kind])


@pytest.mark.parametrize("alphabet", ALPHABETS)
@pytest.mark.parametrize("kind", ["words", "chars", "pieces", "mixture"])
def test_without_pruning_the_search_equals_enumeration(kind, alphabet):
    lm, (labels, letters) = model_of(kind), ALPHABETS[alphabet]
    weights = {"weight": 0.7, "word_penalty": 0.4, "letter_penalty": 0.3, "spelling_penalty": -0.6}
    weights["surprisal_bonus"] = 0.2
    decoder = jlrlm.Decoder(lm, labels, hot_words={"a b": 1.5, "b": -0.5}, **weights, **EXACT)
    masses = Counter()
    for token, prob in list(zip(lm.vocabulary, novelty_of(lm.model).unigram, strict=True))[3:]:
        for letter in lm.tokenizer.join([token]).strip():
            masses[letter] += prob
    utterances = [random_log_probs(seed, 5 - seed, len(labels)) for seed in range(3)]
    for log_probs, found in zip(
        utterances, decoder.decode_batch(utterances, nbest=9999), strict=True
    ):
        acoustic = every_text(log_probs, letters)
        texts = list(acoustic)
        log10 = dict(zip(texts, lm.score(texts, open=lm.tokenizer.unit == "words"), strict=True))
        assert sorted(hypothesis.text for hypothesis in found.nbest) == sorted(texts)
        for text, score, total in found.nbest:
            words = text.split()
            spelled = sum(w not in lm.vocabulary for w in words) * (lm.tokenizer.unit == "words")
            hot = 1.5 * list(pairwise(words)).count(("a", "b"))
            expected = acoustic[text] + 0.7 * math.log(10) * log10[text] - 0.5 * words.count("b")
            expected += 0.4 * len(words) + 0.3 * len("".join(words)) - 0.6 * spelled + hot
            surprisal = sum(math.log(masses.total() / masses[letter]) for letter in "".join(words))
            expected += 0.2 * (surprisal + 2 * len(words))
            assert score == pytest.approx(acoustic[text], abs=1e-6)
            assert total == pytest.approx(expected, abs=1e-4)
        totals = [hypothesis.total for hypothesis in found.nbest]
        assert (np.diff(totals) < 1e-9).all()


def test_at_weight_zero_the_model_changes_nothing():
    labels, letters = ALPHABETS["letters"]
    decoder = jlrlm.Decoder(CASES / "arpa" / "minus-inf.arpa", labels, weight=0)
    utterances = [random_log_probs(seed, 4, 4) for seed in range(20)]
    for log_probs, found in zip(utterances, decoder.decode_batch(utterances), strict=True):
        acoustic = every_text(log_probs, letters)
        assert found.text == max(acoustic, key=acoustic.get)


def test_a_narrow_beam_keeps_recombined_hypotheses_for_the_list():
    frames = heard({"a": 0.6, "o": 0.4}, " red fox ran to the ", {"h": 0.7, "t": 0.3}, "en")
    lm = jlrlm.train(TEXT, model="kn", order=2)
    narrow = jlrlm.Decoder(lm, LABELS, weight=0.1, beam_width=3).decode(frames, nbest=4)
    wide = jlrlm.Decoder(lm, LABELS, weight=0.1).decode(frames, nbest=4)
    assert [h.text for h in narrow.nbest] == [h.text for h in wide.nbest]
    np.testing.assert_allclose([h[1:] for h in narrow.nbest], [h[1:] for h in wide.nbest])
    assert sorted(np.exp([h.score for h in narrow.nbest])) == pytest.approx(
        [0.12, 0.18, 0.28, 0.42], abs=0.001
    )


def test_words_have_their_frames_and_a_confidence():
    frames = heard("the ", {"r": 0.5, "b": 0.5}, "ed  fox ")
    frames = np.repeat(frames, [3 if n == 4 else 1 for n in range(len(frames))], axis=0)
    decoder = jlrlm.Decoder(jlrlm.train(TEXT, model="kn"), LABELS, weight=0)
    the, red, fox = decoder.decode(frames).words
    assert [word[1:3] for word in (the, red, fox)] == [(0, 7), (10, 15), (20, 25)]
    assert 1 > the.confidence > 0.95 > 0.6 > red.confidence > 0.4
    assert fox.confidence == pytest.approx(the.confidence, abs=0.001)


def test_chunks_and_batches_give_the_result_of_the_whole():
    decoder = jlrlm.Decoder(jlrlm.train(TEXT, model="kn"), LABELS, weight=0.75, beam_width=6)
    clean = [heard(line) for line in ("the old fox sat", "a hen", "red rat ran home")]
    noisy = [x + 2.6 * np.random.default_rng(1).standard_normal(x.shape) for x in clean]
    together = decoder.decode_batch([*noisy, np.zeros((0, len(LABELS))), []], nbest=3)
    assert [own.text for own in together[3:]] == ["", ""]
    for logits, whole in zip(noisy, together, strict=False):
        stream = decoder.stream()
        for chunk in np.array_split(logits, 13):
            stream.feed(chunk)
        for found in (stream.finish(nbest=3), decoder.decode(logits, nbest=3)):
            assert [word[:3] for word in found.words] == [word[:3] for word in whole.words]
            assert [h.total for h in found.nbest] == pytest.approx([h.total for h in whole.nbest])
    stream = decoder.stream()
    stream.feed(heard("the re"))
    assert stream.text == "the re"


@pytest.mark.parametrize(
    "name",
    [
        "slr-everything",
        "plre",
        "class",
        "lrlm",
        "gaussian",
        "tree",
        "taxonomy",
        "katz",
        "mixture",
        "kn-chars",
        "kn-subwords",
    ],
)
def test_every_family_mends_a_doubtful_letter(name):
    labels = [*LABELS, *"0123456789"]
    frames = heard({"d": 0.4, "q": 0.6}, "0 n0 v0", labels=labels)
    found = jlrlm.Decoder(RELEASED / f"{name}.jlm", labels).decode(frames)
    assert (found.greedy, found.text) == ("q0 n0 v0", "d0 n0 v0")


def test_a_factor_value_changes_the_choice(factored):
    frames = heard(
        {"w": 0.5, "h": 0.5}, {"a": 0.5, "i": 0.5}, {"r": 0.5, "g": 0.5}, {"m": 0.5, "h": 0.5}
    )
    decoders = [jlrlm.Decoder(factored.given(topic=own), LABELS) for own in ("cats", "ships")]
    assert [decoder.decode(frames).text for decoder in decoders] == ["warm", "high"]


def test_the_automaton_of_a_table_scores_as_the_table_does(kn):
    rows = np.random.default_rng(0).choice([0, 2, 3, 4, 5, 6, 7], (200, 6))
    values = np.empty((1, 0), int)
    fast, plain = automaton_of(kn.model, values), WindowAutomaton(kn.model, values)
    assert not isinstance(fast, WindowAutomaton)
    totals = [read_rows(own, own.start(len(rows)), rows)[1] for own in (fast, plain)]
    np.testing.assert_allclose(*totals, rtol=1e-6)


def test_the_estimated_normaliser_is_close_to_the_exact_one(slr, monkeypatch):
    monkeypatch.setattr(estimated, "SAMPLED_WORDS", 36)
    model = estimated.EstimatedSlr.of(slr.model)
    corpus = Corpus.encode([line.split() for line in story(50, 5)], slr.vocabulary)
    asked = corpus.histories(model.window), corpus.targets
    first, again = model.log_probs(*asked), model.log_probs(*asked)
    assert 0 < np.abs(first - slr.model.log_probs(*asked)).mean() < 0.2
    np.testing.assert_array_equal(first, again)
