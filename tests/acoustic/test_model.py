"""Trained models, from Python and from the command line."""

import json
import logging
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile
from scipy.special import logsumexp

import jlrlm
from experiments.made_up_speech import RATE, babble, write_speech
from jlrlm import acoustic
from jlrlm.errors import InputError, SettingError

SMALL = {"components": 8}
TRAIN, TEST = list(babble(8, seed=0)), list(babble(3, seed=1))


@pytest.fixture(scope="module")
def plain():
    return acoustic.train(TRAIN, fold="timit", settings=SMALL)


@pytest.fixture(scope="module")
def factored():
    return acoustic.train(TRAIN, fold="timit", factored=True, settings=SMALL | {"classes": 3})


@pytest.fixture(scope="module")
def phone_model():
    return jlrlm.train(acoustic.transcripts(TRAIN, fold="timit"), model="kn")


@pytest.fixture
def shell(run, plain):
    write_speech("train", 8, seed=0)
    write_speech("test", 3, seed=1)
    plain.save("am.jlm")
    return run


def matrix(model, speech, *arguments, **options):
    return np.vstack([rows for _, rows in model.posteriors(speech, *arguments, **options)])


@pytest.mark.parametrize("name", ["plain", "factored"])
def test_a_model_recognises_new_speech_and_is_the_same_once_saved(
    name, request, phone_model, tmp_path
):
    model = request.getfixturevalue(name)
    scores = model.evaluate(TEST, phone_model)
    assert scores.frame_accuracy > 85  # Chance is 20.
    assert scores.phone_error_rate < 15
    model.save(tmp_path / "am.jlm")
    for copy in (acoustic.load(tmp_path / "am.jlm"), pickle.loads(pickle.dumps(model))):
        assert copy.evaluate(TEST, phone_model) == scores
        assert copy.info() == model.info()
        np.testing.assert_array_equal(matrix(copy, TEST, "tandem"), matrix(model, TEST, "tandem"))


def test_the_tensor_is_symmetric_sums_to_zero_over_phones(plain):
    tensor = plain.classifier.tensor
    np.testing.assert_allclose(tensor, tensor.swapaxes(0, 1), atol=1e-5)
    np.testing.assert_allclose(tensor.sum(axis=2), 0, atol=1e-4)
    assert plain.info()["n_rank"][2] == 4


def test_a_stronger_penalty_lowers_the_n_rank(plain):
    first, second, _ = acoustic.train(TRAIN, settings=SMALL | {"strength": 300}).info()["n_rank"]
    assert 0 < first == second < plain.info()["n_rank"][0]


def test_a_ridge_model_meets_the_conditions_of_its_optimum():
    settings = SMALL | {"strength": 30, "tolerance": 0.001}
    model = acoustic.train(TRAIN, model="linear", settings=settings)
    vectors = matrix(model, TRAIN, "transform") @ np.asarray(model.tucker().factors[0]).T
    truth = [
        next(phone for _, end, phone in utterance.phones if end > (80 * frame + 100) / RATE)
        for utterance in TRAIN
        for frame in range(1 + (len(utterance.samples) - 200) // 80)
    ]
    errors = np.equal.outer(truth, model.phones) - np.exp(matrix(model, TRAIN))
    np.testing.assert_allclose(errors.sum(axis=0), 0, atol=0.1)
    np.testing.assert_allclose(vectors.T @ errors, 30 * model.classifier.tensor, atol=0.3)
    right = np.array(model.phones)[matrix(model, TRAIN).argmax(axis=1)] == truth
    assert model.evaluate(TRAIN).frame_accuracy == pytest.approx(100 * right.mean())


def test_likelihoods_are_posteriors_over_priors(factored):
    for by_state, names in ((False, factored.phones), (True, factored.states)):
        posteriors = matrix(factored, TRAIN, by_state=by_state)
        assert posteriors.shape[1] == len(names)
        np.testing.assert_allclose(logsumexp(posteriors, axis=1), 0, atol=1e-5)
        priors = np.exp(posteriors - matrix(factored, TRAIN, "likelihoods", by_state=by_state))
        # With a free bias for each state, its mean posterior is its share of the frames.
        np.testing.assert_allclose(priors[0], np.exp(posteriors).mean(axis=0), atol=0.002)


def test_tandem_features_are_decorrelated_and_the_strongest_come_first(plain):
    covariance = np.cov(matrix(plain, TRAIN, "tandem", dimensions=3).T)
    np.testing.assert_allclose(covariance, np.diag(np.sort(np.diag(covariance))[::-1]), atol=1e-4)


def test_clusters_part_the_states_and_keep_phones_apart(factored):
    groups = factored.clusters(9)
    assert len(groups) == 9
    assert sorted(state for group in groups for state in group) == sorted(factored.states)
    for group in groups:
        assert len({re.split("[-+]", state)[1] for state in group}) == 1


def test_tuning_ends_at_the_best_strength_that_it_tried(caplog):
    with caplog.at_level(logging.INFO, "jlrlm"):
        model = acoustic.train(TRAIN, dev=TEST, budget=4, settings=SMALL | {"strength": 100})
    tried = [float(figure) for figure in re.findall(r"frame perplexity ([\d.]+)", caplog.text)]
    assert len(tried) == 4
    assert model.info()["settings"]["strength"] < 100
    assert model.info()["dev"]["frame_perplexity"] == pytest.approx(min(tried), abs=0.002)


def test_training_with_x64_on_gives_the_same_model(plain):
    with jax.enable_x64(True):
        model = acoustic.train(TRAIN, fold="timit", settings=SMALL)
        perplexity = model.evaluate(TEST).frame_perplexity
    assert perplexity == pytest.approx(plain.evaluate(TEST).frame_perplexity, rel=1e-2)


def test_a_fit_cut_short_says_so(caplog):
    model = acoustic.train(TRAIN, settings=SMALL | {"iterations": 2})
    assert (model.info()["iterations"], model.info()["converged"]) == (2, False)
    assert "Raise the setting 'iterations'" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"samples": np.full(20_000, np.nan)}, "not numbers"),
        ({"samples": np.zeros((2, 20_000))}, "a row for each moment"),
        ({"samples": np.zeros(20_000, np.int64)}, "int16"),
        ({"phones": [(0, 0.5, "aa"), (0.5, 9, "s")]}, "u0, phone 2: 's' ends at 9.00 s"),
        ({"phones": [(0, 1, "zz")]}, "No frame"),
    ],
)
def test_bad_speech_in_memory_is_refused(plain, change, message):
    with pytest.raises(InputError, match=message):
        plain.evaluate(TEST[0]._replace(**change))


def test_bare_samples_and_an_unopened_phone_model_are_refused(plain):
    with pytest.raises(InputError, match="Utterance"):
        plain.evaluate(TEST[0].samples)
    with pytest.raises(InputError, match=r"jlrlm\.load"):
        plain.evaluate(TEST, "phones.jlm")


def test_a_penalty_that_leaves_nothing_is_refused():
    with pytest.raises(SettingError, match="Lower the setting 'strength'"):
        acoustic.train(TRAIN, settings=SMALL | {"strength": 1e7})


def test_the_commands_go_from_files_to_phones(shell):
    trained = shell("acoustic", "train", "train", "-o", "am.jlm", "--set", "components=8")
    assert "9 x 9 x 5" in trained.stdout
    Path("phones.txt").write_text(shell("acoustic", "transcripts", "train").stdout)
    shell("train", "phones.txt", "--model", "kn", "-o", "phones.arpa")
    scores = shell("acoustic", "eval", "am.jlm", "test", "--lm", "phones.arpa", "--json").stdout
    assert json.loads(scores)["phones"] == 36
    lines = shell("acoustic", "decode", "am.jlm", "test", "--lm", "phones.arpa").stdout.splitlines()
    assert lines[0] == "u0\t" + " ".join(phone for *_, phone in TEST[0].phones)


def test_posteriors_need_no_alignments_and_a_click_has_no_rows(shell, plain):
    soundfile.write("test/click.wav", np.ones(50) / 2, RATE)
    shell("acoustic", "posteriors", "am.jlm", "test", "-o", "out.npz")
    with np.load("out.npz") as archive:
        assert list(archive) == ["click", "u0", "u1", "u2"]
        assert archive["click"].shape == (0, 5)
        np.testing.assert_allclose(archive["u0"], matrix(plain, TEST[0]), atol=0.02)


@pytest.mark.parametrize(
    ("channels", "container", "encoding"), [(2, "WAV", "PCM_24"), (1, "NIST", "PCM_16")]
)
def test_stereo_24_bit_and_sphere_score_alike(shell, plain, channels, container, encoding):
    expected, (samples, _) = plain.evaluate("test/u0.wav"), soundfile.read("test/u0.wav")
    samples = np.stack([samples] * channels, axis=1)
    soundfile.write("test/U0.WAV", samples, RATE, encoding, format=container)
    assert plain.evaluate("test/U0.WAV") == expected


def test_alignments_are_found_in_a_tree_of_their_own(shell, plain):
    expected = plain.evaluate(["train", "test"])
    for path in list(Path().glob("*/*.phn")):
        (Path("aligned") / path.parent).mkdir(parents=True, exist_ok=True)
        path.rename("aligned" / path)
    Path("test/._u0.wav").write_text("left by macOS")
    assert plain.evaluate(["train", "test"], alignments="aligned") == expected
    shutil.rmtree("aligned/train")
    with pytest.raises(InputError, match="nearest alignment to both"):
        plain.evaluate(["train", "test"], alignments="aligned")


def test_an_unseen_label_counts_as_wrong_and_is_reported(shell, plain):
    before, path = plain.evaluate("test"), Path("test/u0.phn")
    path.write_text(path.read_text().replace("h#", "laugh", 1))
    result = shell("acoustic", "eval", "am.jlm", "test", "--json")
    scores = json.loads(result.stdout)
    assert "never saw laugh" in result.stderr
    assert (scores["frames"], list(scores["unknown"])) == (before.frames, ["laugh"])
    assert scores["frame_accuracy"] < before.frame_accuracy


@pytest.mark.parametrize(
    ("samples", "rate", "kept", "message"),
    [
        (20_000, RATE, 9000, r"u1\.wav is cut short"),
        (40_000, 16_000, None, r"u1\.wav is at 16,000 Hz, but the model's rate is 8,000 Hz"),
    ],
)
def test_bad_audio_leaves_an_older_output_alone(shell, samples, rate, kept, message):
    soundfile.write("test/u1.wav", np.zeros(samples), rate)
    Path("test/u1.wav").write_bytes(Path("test/u1.wav").read_bytes()[:kept])
    Path("out.ark").write_text("older")
    assert re.search(
        message, shell.refusal("acoustic", "posteriors", "am.jlm", "test", "-o", "out.ark")
    )
    assert Path("out.ark").read_text() == "older"


def test_an_alignment_past_the_end_is_named_by_file_and_line(shell):
    with Path("test/u1.phn").open("a") as file:
        file.write("90000 96000 aa\n")
    message = shell.refusal("acoustic", "eval", "am.jlm", "test")
    assert re.search(r"u1\.phn, line 13: 'aa' ends at 12\.00 s, but .*u1\.wav ends at", message)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train train -o new.jlm --model lineal", "Did you mean 'linear'"),
        ("train train -o new.jlm --tune", "Give --dev"),
        ("train train -o new.jlm --set component=3", "Did you mean 'components'"),
        ("train train -o new.jlm --classes classes.txt", "lacks h# s uw"),
        ("train train -o train/u0.wav", "Name another output"),
        ("train train -o new.jlm --dev other", "No frame of the dev speech"),
        ("train other -o new.jlm", "needs at least two"),
        ("train train -o new.jlm --set classes=3", "Add --factored"),
        ("train nowhere -o new.jlm", "no such file or folder"),
        ("eval test/u0.wav test", "the model comes first"),
        ("eval lm.jlm test", "is a language model"),
        ("eval cut.jlm test", "damaged or cut short"),
        ("eval am.jlm lone.wav", "lone.wav has no alignment"),
        ("eval am.jlm test/u0.phn", "is an alignment"),
        ("posteriors am.jlm test -o out.npz --dimensions 2", "does not apply"),
        ("posteriors am.jlm test -o out.npz --kind tandem --dimensions 6", "from 1 to 5"),
        ("decode am.jlm test --lm lm.jlm --prior-weight 2", "from 0 to 1"),
        ("clusters am.jlm 0", "from 1 to 5"),
    ],
)
def test_a_mistake_gets_one_message(shell, tiny, command, message):
    tiny.save("lm.jlm")
    Path("cut.jlm").write_bytes(Path("am.jlm").read_bytes()[:3000])
    Path("classes.txt").write_text("aa vowel\niy vowel\n")
    shutil.copy("test/u0.wav", "lone.wav")
    (write_speech("other", 1, seed=0) / "u0.phn").write_text("0 8000 zz\n")
    assert message in shell.refusal("acoustic", *command.split())
    assert not Path("new.jlm").exists()


def test_a_tensor_too_large_is_refused_with_its_size_and_the_remedy(shell, monkeypatch):
    monkeypatch.setenv("JLRLM_MEMORY_GB", "0.01")
    message = shell.refusal("acoustic", "train", "train", "-o", "new.jlm", "--factored")
    assert re.search("41 x 41 x 5 x 5 x 5 has 210,125 weights.*'components'", message)


def test_describing_a_model_loads_neither_jax_nor_audio_libraries(shell):
    code = (
        "import sys; from jlrlm.cli import jlrlm;"
        "jlrlm(['acoustic', 'info', 'am.jlm'], standalone_mode=False);"
        "assert not {'jax', 'soundfile', 'kaldi_native_fbank'} & set(sys.modules)"
    )
    assert b"n-rank" in subprocess.check_output([sys.executable, "-c", code])
