from itertools import combinations, pairwise, product

import jax
import jax.test_util
import numpy as np
import pytest
from scipy.special import log_softmax

import jlrlm
from jlrlm.acoustic import decoding, grammar, likelihood
from jlrlm.acoustic.features import Frames, analyse, front_end
from jlrlm.acoustic.speech import SpeechReader, Utterance
from jlrlm.acoustic.states import States
from jlrlm.errors import InputError
from jlrlm.optim import cmle
from jlrlm.optim.penalties import Entrywise, TensorNuclear
from tests.optim.support import assert_runs_on_a_tpu

CLASSES = {"a": "V", "i": "V", "s": "C"}


def spoken(phones, segments):
    return Frames("u", np.zeros((len(segments), 13)), list(phones), np.array(segments))


CORPUS = [spoken("sais", [0, 1, 1, -1, 2, 3]), spoken("sas", [0, 0, 1, 2])]
PLAIN, FACTORED = States.of(CORPUS), States.of(CORPUS, CLASSES)


def test_factored_states_are_counted_as_by_hand():
    counts = dict(zip(FACTORED.names, FACTORED.frames.tolist(), strict=True))
    assert counts == {"C-a+C": 1, "C-a+V": 2, "V-i+C": 1, "C-s+V": 3, "V-s+C": 2}
    posteriors = np.log([[0.1, 0.2, 0.3, 0.15, 0.25]])
    np.testing.assert_allclose(np.exp(FACTORED.by_phone(posteriors)), [[0.3, 0.3, 0.4]])
    scaled = np.exp(FACTORED.scaled_by_phone(posteriors))
    np.testing.assert_allclose(scaled, [[0.3 * 9 / 3, 0.3 * 9 / 1, 0.4 * 9 / 5]], rtol=1e-6)


def test_a_frame_takes_the_phone_at_the_centre_of_its_window():
    phones = [(0, 0.02, "h#"), (0.02, 0.03, "pau"), (0.03, 0.05, "q"), (0.05, 0.1, "ao")]
    reader = SpeechReader({"h#": "sil", "pau": "sil", "q": "", "ao": "aa"})
    (recording,) = reader.read(Utterance("u", np.zeros(1600, np.int16), 16000, phones))
    frames = analyse(recording, 16000)
    assert frames.phones == ["sil", "aa"]
    assert frames.segments.tolist() == [0, 0, -1, -1, 1, 1, 1, 1]  # At 12.5 ms, 22.5 ms and so on.
    assert np.isfinite(frames.cepstra).all()


def test_the_front_end_decorrelates_and_whitens_most_of_the_way():
    rows = np.random.default_rng(0).normal(size=(500, 4)) * [1, 9, 3, 0.1] + 5
    vectors = front_end(np.split(rows, 5), 3)(rows)
    variances = np.linalg.svd(rows - rows.mean(axis=0), compute_uv=False)[:3] ** (2 * 0.25)
    expected = np.diag([16, *(16 * variances / variances.sum())])
    np.testing.assert_allclose(vectors.T @ vectors / 500, expected, atol=1e-4)


@pytest.mark.parametrize(("degree", "states"), [(1, PLAIN), (2, PLAIN), (2, FACTORED)])
def test_the_loss_is_that_of_the_full_tensor_and_its_gradient_is_right(degree, states):
    rng, code = np.random.default_rng(0), states.code(0.3)
    tensor = rng.normal(size=(4,) * degree + (3,) + (3, 3) * states.is_factored)
    vectors, biases = rng.normal(size=(600, 4)), rng.normal(size=len(states.seen))
    labels = rng.integers(len(biases), size=600)  # More than a chunk.

    def score(vector, phone, before, after):
        neighbours = [code[before], code[after]] if states.is_factored else []
        total = tensor
        for factor in [*[vector] * degree, np.eye(3)[phone], *neighbours]:
            total = np.tensordot(factor, total, 1)
        return total

    scores = np.array([[score(v, *cell) for cell in np.argwhere(states.counts)] for v in vectors])
    expected = -log_softmax(scores - scores.mean(axis=0) + biases, 1)[np.arange(600), labels].sum()
    with jax.enable_x64(True):
        data = likelihood.problem(vectors, labels, likelihood.Layout(states.seen, code), degree)
        loss = jax.jit(lambda *blocks: likelihood.total_loss(blocks, data))
        assert float(loss(tensor, biases)) == pytest.approx(expected, rel=1e-6)
        jax.test_util.check_grads(loss, (tensor, biases), order=1, modes=["rev"])


def test_a_training_step_holds_no_float64():
    layout, penalties = likelihood.Layout(FACTORED.seen, FACTORED.code(0.3)), [Entrywise()]
    data = likelihood.problem(np.ones((9, 4), np.float32), np.arange(9) % 5, layout, degree=2)
    penalties.insert(0, TensorNuclear((1.0,) * 5))
    state = cmle.init([np.zeros((4, 4, 3, 3, 3)), np.zeros(5)], penalties)
    assert_runs_on_a_tpu(
        lambda s, d: cmle.step(s, likelihood.total_loss, penalties, d), state, data
    )


def every_path(frames):
    """Each phone sequence, with each way to give its phones three frames or more."""
    for count in range(1, frames // 3 + 1):
        for cuts in combinations(range(frames), count - 1):
            spans = list(pairwise([0, *cuts, frames]))
            if all(end - start >= 3 for start, end in spans):
                yield from ((phones, spans) for phones in product("ais", repeat=count))


@pytest.mark.parametrize("states", [PLAIN, FACTORED], ids=["plain", "factored"])
def test_decoding_finds_the_best_of_all_paths(states, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK", 5)
    rng, priors = np.random.default_rng(0), states.frames / states.frames.sum()
    lm = jlrlm.train([list(rng.choice(list("ais"), 4)) for _ in range(30)], model="kn")
    paths = list(every_path(13))
    log10 = lm.score([list(phones) for phones, _ in paths])

    def heard(posteriors, before, phone, after):
        """A state's likelihood or, if training never saw it, its phone's."""
        name = f"{CLASSES[before]}-{phone}+{CLASSES[after]}"
        own = [n == name if name in states.names else phone in n for n in states.names]
        restored = priors[[phone in n for n in states.names]].sum() ** 0.4
        return np.log(posteriors[:, own].sum(axis=1) / priors[own].sum() * restored).sum()

    found = set()
    for _ in range(4):
        posteriors = np.repeat(rng.dirichlet(np.ones(len(priors)) / 2, 5), 3, axis=0)[1:14]
        totals = [
            0.7 * np.log(10) * language
            + sum(
                0.5 + heard(posteriors[start:end], *("s", *phones, "s")[at : at + 3])
                for at, (start, end) in enumerate(spans)
            )
            for (phones, spans), language in zip(paths, log10, strict=True)
        ]
        tables = grammar.tabulate(lm, states.phones, 0.7, 0.5)
        best = tuple(decoding.decode(np.log(posteriors), states, tables, 0.6))
        assert best == paths[np.argmax(totals)][0]
        found.add(best)
    assert len(found) > 2
    assert decoding.decode(np.log(posteriors[:2]), states, tables, 0.6) == []


def test_a_model_of_words_is_no_phone_model(tiny):
    with pytest.raises(InputError, match="acoustic transcripts"):
        grammar.tabulate(tiny, PLAIN.phones, 1, 0)
