from itertools import product

import numpy as np
import pytest

import jlrlm
from jlrlm.models import comparison, validation
from jlrlm.models.slr.calibration import maximin_fit
from jlrlm.text import held_out, repeats
from tests.support import CASES, corpus_of, story

LIST, USAGE = (
    (CASES / "toolkits" / "command-list" / name).read_text().splitlines()
    for name in ("list.txt", "usage.txt")
)
PROSE = [line for line in jlrlm.demo_text().train if len(line.split()) > 3]
THRICE = [f"{line} {end}" for end in ("please", "thanks", "okay") for line in PROSE[:150]]
OTHER_LISTS = {
    "contacts": [
        f"{verb} f{n % 70} l{n}" for n in range(300) for verb in ["call", "text"][n % 2 :]
    ],
    "robot": list(map(" ".join, product(["take", "drop"], ["the"], "abcdefg", "hijklmnopq")))[::3],
    "routes": [f"drive to {n * 7 % 90} s{n} street in t{n % 23}" for n in range(2000)],
    "pasted twice": LIST * 2,
}


def doubt_about(lines):
    return validation.diagnose(corpus_of(lines))[2]


def test_a_list_of_commands_does_no_worse_than_kneser_ney_and_claims_nothing(run):
    folder = CASES / "toolkits" / "command-list"
    printed = run("train", folder / "list.txt", "-o", "lm.jlm").stdout
    assert "No verdict. The text looks like a list" in printed
    assert "below" not in printed
    lm, baseline = jlrlm.load("lm.jlm"), jlrlm.train(LIST, model="kn")
    assert lm.summary.comparison.doubt == validation.IS_A_LIST
    assert lm.evaluate(USAGE).perplexity_known < 1.0001 * baseline.evaluate(USAGE).perplexity_known


@pytest.mark.parametrize("name", OTHER_LISTS)
def test_other_lists_are_known_too(name):
    assert doubt_about(OTHER_LISTS[name]) == validation.IS_A_LIST


@pytest.mark.parametrize("size", [20, 50, 150, 1000])
def test_prose_is_never_a_list_even_without_its_repeated_lines(size):
    distinct = list(dict.fromkeys(jlrlm.demo_text().train))
    for start in range(0, 1000, 200):
        assert doubt_about(distinct[start : start + size]) != validation.IS_A_LIST


def test_a_log_of_commands_keeps_its_repeats():
    assert validation.diagnose(corpus_of(USAGE)) == (None, 0, None)


def test_other_families_hedge_on_a_list():
    lm, baseline = (jlrlm.train(LIST, model=name) for name in ("jm", "kn"))
    assert lm.evaluate(USAGE).perplexity_known < baseline.evaluate(USAGE).perplexity_known


@pytest.mark.parametrize(
    ("text", "dev", "doubt"),
    [
        (LIST, USAGE, None),
        (LIST[::2], LIST[1::2], validation.DEV_IS_A_LIST),
        (LIST, LIST[::3], validation.DEV_IS_A_COPY),
        (PROSE[:300], PROSE[100:200], validation.DEV_IS_A_COPY),
        (THRICE[:300], THRICE[300:], validation.DEV_IS_A_COPY),
        (PROSE[:300], PROSE[300:302], comparison.TOO_CLOSE),
    ],
    ids=["use", "other half", "part of list", "part of prose", "variants", "short"],
)
def test_given_dev_text_is_doubted_if_it_cannot_support_a_verdict(text, dev, doubt):
    assert jlrlm.train(text, model="wb", dev=dev).summary.comparison.doubt == doubt


def test_dev_text_that_is_a_copy_is_replaced_by_held_out_text(caplog):
    given, none = (jlrlm.train(PROSE[:300], model="jm", dev=dev) for dev in (PROSE[:200], None))
    assert given.summary.comparison == none.summary.comparison
    assert "so it is not used" in caplog.text


def test_the_copied_part_of_dev_text_is_left_out(caplog):
    text, new = (
        [" ".join(story(3, seed)) for seed in part] for part in (range(100), range(100, 130))
    )
    lm = jlrlm.train(text, model="kn", dev=text[:15] + new)
    assert lm.summary.comparison.model.perplexity == pytest.approx(lm.evaluate(new).perplexity)
    assert "of the dev text repeats the training text" in caplog.text


def test_near_repeats_stay_on_one_side_of_the_split():
    corpus = corpus_of(THRICE)
    sources, recurrence, doubt = validation.diagnose(corpus)
    assert (recurrence, doubt) == (pytest.approx(2 / 3, abs=0.05), validation.IS_REPETITIVE)
    train, held = (
        {
            part.ids[a : b - 2].tobytes()
            for a, b in zip(part.bounds, part.bounds[1:], strict=False)
            if b - a > 8
        }
        for part in held_out.split(corpus, sources)[:2]
    )
    assert len(held) > 5
    assert len(train) > 80
    assert not train & held


def test_repeats_point_to_the_earliest_version():
    rng = np.random.default_rng(0)
    first, other = (" ".join(f"w{n}" for n in rng.integers(999, size=30)) for _ in range(2))
    corpus = corpus_of([other, first, f"well {first}", "yes", first, other[:60] + " new" * 30])
    starts = corpus.bounds[:-1]
    assert repeats.exact(corpus.ids)[starts].tolist() == [-1, -1, -1, -1, 31, -1]
    assert repeats.near(corpus.ids)[starts].tolist() == [-1, -1, 31, 31, 31, -1]


def test_a_maximin_blend_uses_only_the_term_that_helps_in_both_uses():
    rng = np.random.default_rng(0)
    new, old = rng.standard_normal((2, 2000, 10, 2), np.float32)
    new[:, 0] += [0.5, 1]
    old[:, 0] += [0.5, -1]
    new, old = (np.pad(own, ((0, 0), (0, 0), (0, 1))) for own in (new, old))  # No offsets.
    fit = maximin_fit(new, old, 1.0, np.zeros(2))
    np.testing.assert_allclose(fit.weights, [0.5, 0], atol=0.12)
    assert fit.gain > 100
