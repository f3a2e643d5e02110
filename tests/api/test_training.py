import math
import re
from dataclasses import replace
from itertools import repeat

import pytest

import jlrlm
from jlrlm.models import tuning
from jlrlm.models.classes.settings import ClassSettings
from jlrlm.models.slr.settings import SlrSettings
from tests.support import story


def test_the_summary_gives_the_perplexities_that_evaluate_gives(slr, kn):
    dev = story(200, seed=1)
    expected = (slr.evaluate(dev).perplexity_known, kn.evaluate(dev).perplexity_known)
    assert slr.summary.comparison.perplexities == pytest.approx(expected)
    assert not slr.summary.comparison.set_aside


def test_without_dev_text_the_model_still_learns_from_every_line():
    text = [f"{line} end{number}" for number, line in enumerate(story(600, seed=0))]
    lm = jlrlm.train(text, settings={"rank": 8})
    assert lm.info()["ngrams"] == jlrlm.train(text, model="kn").info()["ngrams"]
    comparison = lm.summary.comparison
    assert comparison.set_aside
    assert comparison.ratio < 1
    assert comparison.model.unknown >= comparison.model.sentences  # Held-out words were new.


def test_normalisation_is_saved_and_applied_when_scoring(tmp_path):
    jlrlm.train(["Caf\u00e9 OPEN"], model="kn", lowercase=True, nfc=True).save(tmp_path / "lm")
    assert jlrlm.load(tmp_path / "lm").evaluate(["CAFE\u0301 Open"]).unknown == 0


def test_a_lexicon_serves_as_a_word_list(tmp_path):
    (tmp_path / "lexicon").write_text("<eps> 0\n#0 9\n<s>\nRED r eh d\n\nowl aw l\n")
    lm = jlrlm.train(["red fox"], model="kn", vocab=tmp_path / "lexicon", lowercase=True)
    assert lm.vocabulary.words[3:] == ("red", "owl")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 21}, "from 1 to 20"),
        ({"order": 0}, "from 1 to 20"),
        ({"order": "3"}, "whole number"),
        ({"seed": -1}, "at least 0"),
        ({"model": "srl"}, "Did you mean 'slr'"),
        ({"tokens": "char"}, "Did you mean 'chars'"),
        ({"vocab_size": 0}, "at least 1"),
        ({"budget": "soon"}, "such as 90s"),
        ({"settings": {"epoch": 3}}, "Did you mean 'epochs'"),
        ({"settings": {"blend": 3}}, "no setting 'blend'"),
        ({"settings": {"rank": 2.5}}, "whole number from 0 to 4096"),
        ({"settings": {"l1": "nan"}}, "a number of at least 0"),
        ({"settings": {"calibrate": "perhaps"}}, "true or false"),
    ],
    ids=str,
)
def test_a_bad_option_is_refused_before_any_text_is_read(options, message):
    with pytest.raises(jlrlm.SettingError, match=message):
        jlrlm.train("no-such-file.txt", **options)


def test_an_overlong_token_is_refused_with_its_line():
    with pytest.raises(jlrlm.InputError, match=r"line 2: a token of 1,001 .* --tokens chars"):
        jlrlm.train(["fine", "x" * 1001])


def test_a_job_beyond_the_memory_is_refused_with_its_estimate(monkeypatch):
    monkeypatch.setenv("JLRLM_MEMORY_GB", "0.1")
    with pytest.raises(jlrlm.JlrlmError, match=r"about 0\.\d GB, and the limit is 0\.1 GB"):
        jlrlm.train(story(50, seed=0))


def bowl(settings, seen):
    seen.append(settings)
    if settings.rate > 0.25:
        raise jlrlm.DivergenceError
    return 1 + math.log(settings.nuclear / 10) ** 2 + 1 / settings.rank - settings.rate, settings


def test_the_search_descends_within_its_budget_and_spares_fixed_settings():
    seen = []
    start = SlrSettings().resolved(1)
    best = tuning.search(lambda s: bowl(s, seen), start, start.moves({"rank"}), tuning.Budget(60))
    assert best.nuclear == pytest.approx(10, rel=0.2)
    assert 0.17 < best.rate <= 0.25
    assert {settings.rank for settings in seen} == {SlrSettings.rank}
    assert len(set(seen)) == len(seen) <= 60


@pytest.mark.parametrize(("budget", "trials"), [(3, 3), ("0s", 1)])
def test_the_budget_bounds_the_trials(budget, trials):
    seen = []
    start = SlrSettings().resolved(1)
    tuning.search(lambda s: bowl(s, seen), start, start.moves(), tuning.Budget.parse(budget))
    assert len(seen) == trials


def test_tuning_never_loses_to_its_start(slr):
    tuned = jlrlm.train(story(600, seed=0), dev=story(200, seed=1), settings={"rank": 8}, budget=3)
    assert tuned.summary.comparison.ratio <= slr.summary.comparison.ratio
    assert tuned.summary.settings["rank"] == 8


def test_a_text_beyond_the_memory_is_refused_while_it_is_read(monkeypatch):
    monkeypatch.setenv("JLRLM_MEMORY_GB", "0.001")
    with pytest.raises(jlrlm.InputError, match=r"tokens before this fill the memory limit"):
        jlrlm.train(repeat("a text without end"), model="kn")


def test_a_text_that_repeats_fits_where_one_that_does_not_is_refused(monkeypatch):
    monkeypatch.setenv("JLRLM_MEMORY_GB", "0.004")
    assert jlrlm.train(["red fox red hen"] * 10_000, model="kn").order == 3
    with pytest.raises(jlrlm.JlrlmError, match="would need about"):
        jlrlm.train((f"a{n} b{n} c{n} d{n}" for n in range(10_000)), model="kn")


def test_tuning_passes_over_settings_that_would_not_fit(monkeypatch, caplog):
    monkeypatch.setattr(
        ClassSettings, "memory", lambda self, *_: 10**15 * ((self.classes or 0) > 4)
    )
    monkeypatch.setattr(ClassSettings, "resolved", lambda self, _: replace(self, classes=4))
    with caplog.at_level("INFO", "jlrlm"):
        jlrlm.train(story(200, seed=0), model="class", dev=story(50, seed=1), budget=3)
    assert max(map(int, re.findall(r"classes=(\d+)", caplog.text))) < 4


@pytest.mark.parametrize(("strays", "counted"), [(0, False), (1, False), (100, True)])
def test_unknown_words_count_in_the_verdict_only_if_training_has_many(strays, counted):
    text, dev = story(200, seed=0) + ["<unk>"] * strays, story(20, seed=1) + ["novel"] * 20
    assert jlrlm.train(text, model="kn", dev=dev).summary.comparison.counts_unknown == counted
