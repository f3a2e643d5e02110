"""What training chooses by itself: affixes, the bag, and how to learn the text set aside."""

import numpy as np
import pytest

import jlrlm
from jlrlm.core.perplexity import token_log_probs
from jlrlm.models import validation
from jlrlm.models.slr import continuation, fast
from jlrlm.models.slr.layout import lay_out
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Task
from jlrlm.text.morphology import Affixes
from jlrlm.text.vocabulary import VocabularyRule
from tests.support import corpus_of, story

SHORT = story(2400, seed=0)
LONG = [" ".join(SHORT[n : n + 4]) for n in range(0, len(SHORT), 4)]
INFLECTED = [f"{line} stem{n}ler{'dan' * (n % 2)} k{n}de" for n, line in enumerate(SHORT)]


@pytest.mark.parametrize(
    ("text", "given", "options", "chosen"),
    [
        (SHORT, {}, {}, (False, 0)),
        (LONG, {}, {}, (False, 16)),
        (LONG, {"bag": 0}, {}, (False, 0)),
        (LONG, {}, {"order": 2}, (False, 0)),
        (LONG, {}, {"unit": "chars"}, (False, 0)),
        (LONG, {"recipe": "paper"}, {}, (False, 0)),
        (INFLECTED, {}, {}, (True, 0)),
        (INFLECTED[:100], {}, {}, (False, 0)),
        (INFLECTED, {"affixes": False}, {}, (False, 0)),
        (INFLECTED, {}, {"has_features": True}, (False, 0)),
        (INFLECTED, {"solver": "cmle"}, {}, (False, 0)),
    ],
)
def test_affixes_and_the_bag_follow_from_the_text(text, given, options, chosen, caplog):
    options = {"order": 3, "unit": "words", "has_features": False} | options
    with caplog.at_level("INFO", "jlrlm"):
        found = SlrSettings().updated(given).for_text(corpus_of(text), **options).resolved(1)
    assert (found.affixes, found.bag) == chosen
    assert ("turn off with --set" in caplog.text) == any(chosen)


@pytest.mark.parametrize("text", [LONG, INFLECTED], ids=["bag", "affixes"])
def test_such_a_model_exports_adapts_and_has_neighbours(text, tmp_path):
    lm = jlrlm.train(text[:-100], dev=text[-100:], settings={"rank": 4, "epochs": 2})
    assert lm.summary.settings["bag"] or lm.summary.settings["affixes"]
    lm.export(tmp_path / "lm.arpa")
    ours, exported, theirs = (
        model.evaluate(text[-100:]).perplexity_known
        for model in (lm, jlrlm.load(tmp_path / "lm.arpa"), jlrlm.train(text[:-100], model="kn"))
    )
    assert max(ours, exported) < theirs
    assert jlrlm.neighbors(lm, "n0")[0].word[0] == "n"
    adapted = jlrlm.adapt(lm, ["d0 n1 warm milk"] * 9, "topic", "cats", add_words=True).model
    assert "warm milk" in jlrlm.keywords(adapted)[0].ngram
    scorer = lm.scorer()
    np.testing.assert_allclose(scorer(scorer.start(1)), lm.next_log_probs([""]), atol=1e-4)


def test_a_pilots_rows_keep_their_meaning_in_the_model_of_the_whole_text():
    """With random rows, the two models give the same scores wherever both have all the rows."""
    corpus = corpus_of([line.replace("n", "noun").replace("v", "verb") for line in SHORT[:900]])
    whole = Task(corpus, 3, word_features=(Affixes(),))
    part, rng = validation.set_aside(whole, VocabularyRule()).task, np.random.default_rng(0)
    given = {"features_of": "both", "context_count": 1, "feature_types": 1, "feature_tokens": 1}
    settings = SlrSettings(rank=3, bag=4, **given).resolved(1)
    (old, state), (new, copied) = (
        (layout := lay_out(task, settings), fast.start(task, settings, layout))
        for task in (part, whole)
    )
    for table in (state.params.history, state.params.word, state.params.sparse):
        table[:] = rng.random(table.shape)
    continuation.with_rows(copied, new.model, continuation.Pilot.of(old.model, state))
    scores = []
    for layout, own in ((old, state), (new, copied)):
        model = layout.model.trained(fast.finished(own, layout))
        text = part.corpus.with_vocabulary(model.vocabulary)
        read = model.read(text.histories(model.window))
        scores.append(model.scores_of(*read, text.targets) - model.parameters.bias[text.targets])
    assert new.model.parameters.bias is not copied.params.bias
    assert old.model.vocabulary != new.model.vocabulary
    np.testing.assert_allclose(*scores, rtol=1e-5)


def test_going_on_from_the_pilot_is_as_good_as_training_again(monkeypatch):
    test = story(1000, seed=5)
    again = jlrlm.train(SHORT, settings={"rank": 8, "samples": 32})
    monkeypatch.setattr(continuation, "FEWEST_TOKENS", 0)
    continued = jlrlm.train(SHORT, settings={"rank": 8, "samples": 32})
    assert 0 < abs(continued.evaluate(test).perplexity / again.evaluate(test).perplexity - 1) < 0.01


def test_calibration_can_keep_the_trainers_zeros(kn):
    raw, sparse, usual = (
        jlrlm.train(story(600, 0), dev=story(200, 1), settings={"rank": 8, "l1": 1.2} | own)
        for own in ({"calibrate": False}, {"stay_sparse": True}, {"sparsity": 0})
    )
    assert np.array_equal(sparse.model.pairs.keys, raw.model.pairs.keys)
    assert len(sparse.model.pairs) < len(usual.model.pairs) / 2
    test = corpus_of(story(500, 2)).with_vocabulary(kn.vocabulary)
    ours, theirs = (token_log_probs(lm.model, test).sum() for lm in (sparse, kn))
    assert ours > theirs


def zeros_in(lm):
    return 1 - len(lm.model.pairs) / sum(lm.model.counts.index.sizes[1:])


def test_the_default_is_sparse_as_far_as_that_costs_little(slr):
    dev = story(200, 1)
    dense, emptied = (
        jlrlm.train(story(600, 0), dev=dev, settings={"rank": 8, "sparsity": share})
        for share in (0, 1)
    )
    assert zeros_in(dense) < 0.1
    assert zeros_in(slr) == pytest.approx(0.5, abs=0.05)
    assert slr.model.parameters.sparse.all()
    for lm in (slr, emptied):
        assert lm.evaluate(dev).perplexity_known < 1.005 * dense.evaluate(dev).perplexity_known


def test_a_text_that_needs_its_ngrams_keeps_them():
    """Without L, only S can say what follows a word."""
    settings = {"rank": 0, "sparsity": 1}
    lm = jlrlm.train(story(600, 0), dev=story(200, 1), order=2, settings=settings)
    assert zeros_in(lm) < 0.9


def test_the_final_model_is_as_sparse_as_its_pilot():
    assert zeros_in(jlrlm.train(story(800, 0), settings={"rank": 8})) > 0.35
