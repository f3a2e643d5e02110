"""Real decoders load what jlrlm writes. `.ci/run` installs them; elsewhere these may be skipped."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from tests.support import CASES, read_arpa_plainly, story

TEST = [*story(20, seed=9), "d0 zzz v1"]


def client(name):
    return importlib.import_module(name) if os.environ.get("CI") else pytest.importorskip(name)


@pytest.fixture(params=["kn", "slr", "mixture"])
def lm(request, kn, slr, tiny):
    return {"kn": kn, "slr": slr, "mixture": jlrlm.mix([slr, tiny])}[request.param]


@pytest.mark.parametrize("name", ["lm.arpa", "lm.arpa.gz"])
def test_kenlm_scores_the_file_as_we_do(lm, tmp_path, name):
    lm.export(tmp_path / name, size=1500)
    theirs = client("kenlm").Model(str(tmp_path / name))
    ours = jlrlm.load(tmp_path / name).score(TEST)
    np.testing.assert_allclose([theirs.score(line) for line in TEST], ours, atol=1e-4)


def test_pocketsphinx_scores_the_file_as_we_do(lm, tmp_path):
    lm.export(tmp_path / "lm.arpa", decoder="pocketsphinx")
    theirs = client("pocketsphinx").NGramModel.readfile(str(tmp_path / "lm.arpa"))
    (ours,) = jlrlm.load(tmp_path / "lm.arpa").score_tokens("d0 n3 zzz")
    found = [
        theirs.prob(ngram) for ngram in (["d0", "<s>"], ["n3", "d0", "<s>"], ["<UNK>", "n3", "d0"])
    ]
    np.testing.assert_allclose(
        np.log10(1.0001) * np.array(found), ours.log10_probabilities[:3], atol=0.01
    )


def test_kaldi_makes_an_arc_of_every_ngram(lm, tmp_path):
    client("kaldilm")
    lm.export(tmp_path / "lm.arpa", decoder="kaldi")
    command = [sys.executable, "-m", "kaldilm", "--disambig-symbol=#0", tmp_path / "lm.arpa"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "skipped" not in result.stderr
    arcs = [
        row
        for line in result.stdout.splitlines()
        if len(row := line.split()) >= 4 and row[3] != "0"
    ]
    table = read_arpa_plainly(tmp_path / "lm.arpa")
    expected = [
        -np.log(10) * p for gram, (p, _) in table.items() if gram[-1] not in ("<s>", "</s>")
    ]
    np.testing.assert_allclose(sorted(float(row[4]) for row in arcs), sorted(expected), atol=1e-4)


def test_kaldi_skips_nothing_with_its_own_word_list(tmp_path):
    client("kaldilm")
    words = CASES / "toolkits" / "kaldi-upper-unk" / "words.txt"
    lm = jlrlm.train(["go left #0", "go <UNK> right <eps> home"], model="kn")
    lm.export(tmp_path / "lm.arpa", decoder="kaldi", alphabet=words)
    options = ["--disambig-symbol=#0", f"--read-symbol-table={words}", tmp_path / "lm.arpa"]
    result = subprocess.run(
        [sys.executable, "-m", "kaldilm", *options], capture_output=True, text=True, check=True
    )
    assert "skipped" not in result.stderr
    assert {line.split()[2] for line in result.stdout.splitlines() if line.count("\t") > 2} == set(
        "12345"
    )


@pytest.mark.parametrize("tokens", ["words", "chars"])
def test_flashlight_decodes_with_the_file_and_its_lexicon(tmp_path, tokens):
    search, words = client("flashlight.lib.text.decoder"), client("flashlight.lib.text.dictionary")
    labels, arpa = ["<pad>", "|", *"REDFOXHNB"], tmp_path / "lm.arpa"
    text = ["red fox"] * 9 + ["red hen", "box", "zebra"]
    lm = jlrlm.train(text, model="kn", tokens=tokens)
    lm.export(arpa, decoder="flashlight", alphabet=labels, case="upper")
    probs = np.full((8, len(labels)), 1e-4, np.float32)  # The acoustics slightly prefer BOX.
    probs[np.arange(8), [labels.index(letter) for letter in "RED|BOX|"]] = 1
    probs[4, labels.index("F")] = 0.8
    options = {"beam_size": 20, "beam_size_token": 20, "beam_threshold": 50, "lm_weight": 1}
    options |= {"sil_score": 0, "log_add": False, "criterion_type": search.CriterionType.CTC}

    if tokens == "chars":
        model = client("flashlight.lib.text.decoder.kenlm").KenLM(
            str(arpa), words.Dictionary(labels)
        )
        decoder = search.LexiconFreeDecoder(
            search.LexiconFreeDecoderOptions(**options), model, 1, 0, []
        )
    else:
        lexicon = words.load_words(str(tmp_path / "lm.lexicon"))
        assert set(lexicon) == {"RED", "FOX", "HEN", "BOX", "<unk>"}
        known, trie = words.create_word_dict(lexicon), search.Trie(len(labels), 1)
        model = client("flashlight.lib.text.decoder.kenlm").KenLM(str(arpa), known)
        for word, spellings in lexicon.items():
            _, score = model.score(model.start(False), known.get_index(word))
            for spelling in spellings:
                trie.insert(list(map(labels.index, spelling)), known.get_index(word), score)
        trie.smear(search.SmearingMode.MAX)
        settings = search.LexiconDecoderOptions(**options, word_score=0, unk_score=-np.inf)
        unknown = known.get_index("<unk>")
        decoder = search.LexiconDecoder(settings, trie, model, 1, 0, unknown, [], False)
    emissions = np.log(probs)
    best = decoder.decode(emissions.ctypes.data, *emissions.shape)[0]
    assert "".join(labels[n] for n in best.tokens).strip("|") == "RED|FOX"
    if tokens == "words":
        assert best.lmScore == pytest.approx(lm.score(["red fox"])[0], abs=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_pyctcdecode_example_in_the_docs_runs(tmp_path, monkeypatch):
    client("pyctcdecode")
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[1] / "docs/guides/from-kenlm.md").read_text("utf-8")
    names = {}
    exec(re.search(r"## With pyctcdecode.*?```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert (names["without"], names["with_model"]) == ("THE RETURN VALUA", "THE RETURN VALUE")
