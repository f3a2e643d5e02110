"""`jlrlm.kenlm` answers as kenlm itself does, and scores every family as `score` does."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest

import jlrlm
from jlrlm import kenlm as ours
from jlrlm.api.families import FAMILIES
from tests.support import CASES, story

TRAIN = story(300, seed=0)
ODD = ["", "owl", "d0 owl v1 owl owl", "n3 n3 n3 d0", "d0 <unk> n1", " d0\tn1\n", "d0\u00a0n1"]
SENTENCES = [*TRAIN[:5], *story(20, seed=1), *ODD]
MARKED = ["<s> d0 n1 </s>", "d0 </s> <s> n1"]
FLAGS = [(True, True), (True, False), (False, True), (False, False)]


@pytest.fixture(scope="module")
def kenlm():
    return pytest.importorskip("kenlm")


@pytest.fixture(
    scope="module",
    params=[(2, {}), (3, {}), (5, {}), (4, {"prune": "0,1,1"})],
    ids=["2", "3", "5", "pruned"],
)
def arpa(request, tmp_path_factory):
    order, settings = request.param
    path = tmp_path_factory.mktemp("arpa") / "lm.arpa"
    jlrlm.train(TRAIN, model="kn", order=order, settings=settings).export(path)
    return str(path)


def walk(module, model, words, bos=True):
    """Each word's full score, and the state after it."""
    state = module.State()
    (model.BeginSentenceWrite if bos else model.NullContextWrite)(state)
    for word in words:
        after = module.State()
        full = model.BaseFullScore(state, word, after)
        assert model.BaseScore(state, word, module.State()) == full.log_prob
        yield (full.log_prob, full.ngram_length, full.oov), after
        state = after


def assert_alike(found, expected):
    found, expected = list(found), list(expected)
    assert [own[1:] for own in found] == [own[1:] for own in expected]
    assert [own[0] for own in found] == pytest.approx([own[0] for own in expected], abs=2e-5)


@pytest.mark.parametrize(("bos", "eos"), FLAGS)
def test_sentences_score_as_in_kenlm(kenlm, arpa, bos, eos):
    theirs, model = kenlm.Model(arpa), ours.Model(arpa)
    for text in (*SENTENCES, *MARKED, b"d0 n1"):
        assert model.score(text, bos, eos) == pytest.approx(theirs.score(text, bos, eos), abs=1e-4)
        assert_alike(model.full_scores(text, bos, eos), theirs.full_scores(text, bos, eos))


def test_all_else_is_as_in_kenlm(kenlm, arpa):
    theirs, model = kenlm.Model(arpa), ours.LanguageModel(arpa, ours.Config())
    assert (model.order, model.path, repr(model)) == (theirs.order, theirs.path, repr(theirs))
    for word in ("d0", b"d0", "D0", "owl", "<unk>", "<s>", "</s>", "", "d0 n1"):
        assert (word in model) == (word in theirs)
    for text in SENTENCES:
        assert model.perplexity(text) == pytest.approx(theirs.perplexity(text), rel=1e-4)
    for name in ("Model", "State", "FullScoreReturn", "Config", "LoadMethod", "ARPALoadComplain"):
        public = {own for own in dir(getattr(kenlm, name)) if not own.startswith("_")}
        assert not public - set(dir(model if name == "Model" else getattr(ours, name)))


@pytest.mark.parametrize("bos", [True, False])
def test_states_score_and_merge_as_kenlms_do(kenlm, arpa, bos):
    states = {}
    for module in (kenlm, ours):
        model = module.Model(arpa)
        steps = [s for text in SENTENCES for s in walk(module, model, [*text.split(), "</s>"], bos)]
        numbers = {}
        states[module] = (
            [score for score, _ in steps],
            [numbers.setdefault(state, len(numbers)) for _, state in steps],
        )
    assert_alike(states[ours][0], states[kenlm][0])
    assert states[ours][1] == states[kenlm][1]


@pytest.mark.parametrize("name", ["clean", "no-unk", "positive-backoff", "no-backoff-column"])
def test_files_of_other_programs_score_as_in_kenlm(kenlm, name):
    path = str(CASES / "arpa" / f"{name}.arpa")
    theirs, model = kenlm.Model(path), ours.Model(path)
    for text in (CASES / "arpa" / "sentences.txt").read_text().splitlines():
        assert_alike(model.full_scores(text), theirs.full_scores(text))


@pytest.mark.parametrize(
    ("family", "order"), [*((family, 3) for family in FAMILIES), ("kn", 1), ("slr", 1)]
)
def test_every_family_scores_as_it_does_in_a_batch(family, order):
    settings = {"rank": 4} if family in ("slr", "lrlm", "plre") else None
    lm = jlrlm.train(TRAIN, model=family, order=order, dev=story(60, 2), settings=settings)
    model, texts = ours.Model(lm), SENTENCES[3:8] + ODD[:5]
    for bos, eos in FLAGS:
        expected = lm.score(texts, bos=bos, eos=eos)
        np.testing.assert_allclose([model.score(t, bos, eos) for t in texts], expected, atol=1e-4)
    for text in texts:
        stepped = [score for score, _ in walk(ours, model, [*text.split(), "</s>"])]
        assert_alike(stepped, model.full_scores(text))
        assert sum(score[0] for score in stepped) == pytest.approx(model.score(text), abs=1e-4)


def test_a_model_file_keeps_its_own_rules_for_text(tmp_path):
    lm = jlrlm.train(["Red fox", "red hen"], model="kn", order=2, lowercase=True)
    lm.save(tmp_path / "lm.jlm")
    model = pickle.loads(pickle.dumps(ours.Model(tmp_path / "lm.jlm")))
    assert model.score("RED Fox") == pytest.approx(-0.864867, abs=1e-6)
    assert "FOX" in model


def test_a_state_is_copied_and_may_be_overwritten_in_place(tiny):
    model, state = ours.Model(tiny), ours.State()
    model.BeginSentenceWrite(state)
    start = copy.copy(state)
    total = sum(model.BaseScore(state, word, state) for word in ("red", "fox", "</s>"))
    assert total == pytest.approx(-0.864867, abs=1e-6)
    assert state != start


def test_a_missing_file_is_an_os_error_as_in_kenlm(tmp_path):
    with pytest.raises(OSError, match="no such file") as refusal:
        ours.Model(tmp_path / "absent.arpa")
    assert isinstance(refusal.value, jlrlm.InputError)


def test_an_arpa_file_needs_neither_jax_nor_torch():
    code = (
        "import sys; from jlrlm import kenlm; kenlm.Model(sys.argv[1]).score('the cat');"
        "print([name for name in ('jax', 'torch', 'transformers') if name in sys.modules])"
    )
    command = [sys.executable, "-c", code, CASES / "arpa" / "clean.arpa"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "[]\n"
