"""`transcribe` from end to end: real recognisers on synthesised speech, and tiny untrained ones."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from experiments.transcribing import WAV2VEC2, WHISPER, untrained_wav2vec2
from jlrlm.decoding.decoder import read_saved
from jlrlm.decoding.speech.networks import CtcNetwork
from jlrlm.decoding.word_errors import word_errors
from jlrlm.text.recognisers import load_tokenizer

os.environ["OMP_NUM_THREADS"] = "1"
torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")
soundfile = pytest.importorskip("soundfile")
speaks = pytest.mark.skipif(not shutil.which("espeak-ng"), reason="Needs espeak-ng on the path.")

SAID = [
    "the train leaves the station in the morning",
    "please bring me a glass of water",
    "we walked home through the forest",
    "my brother is reading a book about the sea",
]
LABELS = {label: n for n, label in enumerate(["<pad>", "<s>", "</s>", "<unk>", "|", *"abc"])}


def speak(text, path):
    """At 22,050 samples a second."""
    subprocess.run(["espeak-ng", "-v", "en-us", "-s", "140", "-w", path, text], check=True)
    return soundfile.read(path)[0]


def rows(table):
    return [line.split("\t") for line in table.splitlines()]


@pytest.fixture
def talk(run):
    """A long stereo recording, and the seconds at which each of its sentences starts and ends."""
    Path("text.txt").write_text("\n".join(SAID * 3))
    run("train", "text.txt", "--model", "kn", "-o", "lm.jlm")
    pause = np.zeros(2 * 22050)
    parts = [part for text in SAID for part in (pause, speak(text, "part.wav"))] * 2
    soundfile.write("talk.flac", np.tile(np.concatenate(parts)[:, None], 2), 22050)
    return (np.cumsum(list(map(len, parts))) / 22050).reshape(-1, 2)


@speaks
def test_wav2vec2_transcribes_a_long_recording_with_its_times(run, talk):
    said = " ".join(SAID * 2)
    Path("said.txt").write_text(f"talk {said}\n")
    command = "transcribe", "lm.jlm", "talk.flac", "--recogniser", WAV2VEC2, "--posteriors", "kept"
    options = "--weight", 0.8, "--references", "said.txt"
    result = json.loads(run(*command, *options, "--json").stdout)
    assert result["errors"]["after"] < min(result["errors"]["before"], 15)
    assert result["errors"]["after"] == pytest.approx(
        100 * word_errors(result["transcripts"]["talk"], said) / len(said.split())
    )
    for word in result["words"]["talk"]:
        assert any(start - 0.1 < word["start"] < word["end"] < end + 0.1 for start, end in talk)

    assert "WER %" in run(*command, *options, "-o", "talk.srt").stdout
    assert Path("talk.srt").read_text().count(" --> ") == 2 * len(SAID)
    run("train", "text.txt", "--model", "kn", "--alphabet", WAV2VEC2, "--lowercase", "-o", "w.jlm")
    decoded = run("decode", "w.jlm", "kept", "--alphabet", WAV2VEC2, "--weight", 0.8)
    assert word_errors(rows(decoded.stdout)[1][1], said) < 0.2 * len(said.split())


@speaks
def test_whisper_keeps_its_capitals_and_reports_the_control(run, talk):
    Path("said.txt").write_text(f"talk {' '.join(SAID * 2)}\n")
    command = "transcribe", "lm.jlm", "talk.flac", "--recogniser", WHISPER, "--posteriors", "kept"
    result = json.loads(run(*command, "--references", "said.txt", "--json").stdout)
    assert result["errors"]["after"] <= min(result["errors"]["before"], 15)
    assert result["transcripts"]["talk"].startswith("The train leaves")
    (first, last) = (word for word in result["words"]["talk"] if word["text"] == "glass")
    assert talk[1][0] < first["start"] < talk[1][1]
    assert talk[5][0] < last["start"] < talk[5][1]
    assert "The control" in run(*command, "--references", "said.txt").stdout
    assert "Did you mean 'en'?" in run.refusal(*command, "--language", "eng")


@pytest.fixture(scope="module")
def untrained(tmp_path_factory):
    return untrained_wav2vec2(tmp_path_factory.mktemp("untrained"), LABELS)


@pytest.fixture
def noises(run):
    jlrlm.train(["a b c", "ab ca"], model="kn").save("lm.jlm")
    Path("in").mkdir()
    for seed, seconds in enumerate((2, 0, 0.01)):
        samples = np.random.default_rng(seed).uniform(-0.5, 0.5, round(16000 * seconds))
        soundfile.write(f"in/n{seed}.wav", samples, 16000)


def test_posteriors_are_those_of_transformers_itself(noises, untrained):
    (transcript,) = jlrlm.transcribe("lm.jlm", "in/n0.wav", recogniser=untrained, posteriors="kept")
    processor = transformers.AutoProcessor.from_pretrained(untrained)
    inputs = processor(soundfile.read("in/n0.wav")[0], sampling_rate=16000, return_tensors="pt")
    with torch.no_grad():
        logits = transformers.AutoModelForCTC.from_pretrained(untrained)(**inputs).logits[0]
    np.testing.assert_allclose(np.load("kept/n0.npy"), logits.log_softmax(-1), rtol=2e-3, atol=1e-3)
    assert transcript.name == "n0"


def test_an_unreadable_file_is_named_and_the_others_are_kept(run, noises, untrained):
    Path("in/broken.wav").write_text("no sound")
    Path("in/cut.wav").write_bytes(Path("in/n0.wav").read_bytes()[:9000])
    soundfile.write("in/nan.wav", np.full(9000, np.nan), 16000, "FLOAT")
    command = "transcribe", "lm.jlm", "--recogniser", untrained
    result = run.attempt(*command, "in", "absent.wav", "-o", "best.tsv")
    assert result.exit_code == 1
    for fault in (
        "broken.wav cannot",
        "cut.wav is cut short",
        "nan.wav holds",
        "absent.wav: there",
    ):
        assert fault in result.stderr
    assert [row[0] for row in rows(Path("best.tsv").read_text())] == ["utterance", "n0", "n1", "n2"]
    assert "broken.wav cannot be read as audio" in run.refusal(*command, "in/broken.wav")
    said = ["a", "a", "a b", "b", "c", "a"]
    partly = jlrlm.transcribe("lm.jlm", "in", said, recogniser=untrained)
    assert (len(partly), len(partly.failures), partly.errors.words.words) == (3, 3, 4)


def test_the_network_hears_a_recording_once_unless_it_changes(noises, untrained, monkeypatch):
    heard = []
    posteriors = CtcNetwork.posteriors
    monkeypatch.setattr(CtcNetwork, "posteriors", lambda *a: heard.append(1) or posteriors(*a))

    def again():
        return list(jlrlm.transcribe("lm.jlm", "in", recogniser=untrained, posteriors="kept"))

    assert again() == again()
    assert len(heard) == 3
    shutil.copy("in/n0.wav", "in/n1.wav")
    first, second, _ = again()
    assert (len(heard), first.text) == (4, second.text)
    assert first.text
    Path("kept/n0.npy.stamp").unlink()
    with pytest.raises(jlrlm.InputError, match=r"n0\.npy is from another program"):
        again()


def test_a_dev_set_fits_the_weights(run, noises, untrained):
    Path("said.txt").write_text("n0 a b c\nn1 a\nn2 b\n")
    options = "--recogniser", untrained, "--dev", "in", "--dev-references", "said.txt"
    result = json.loads(run("transcribe", "lm.jlm", "in/n0.wav", *options, "--json").stdout)
    assert result["dev_errors"]["words"] == 5
    assert result["weight"] != jlrlm.Decoder("lm.jlm", LABELS).weights["weight"]


def test_a_saved_decoder_transcribes_as_it_did_and_as_decode_does(run, noises, untrained):
    Path("said.txt").write_text("n0 a b c\nn1 a\nn2 b\n")
    Path("words.txt").write_text("cab\n")
    hearing = "in", "--recogniser", untrained, "--posteriors", "kept", "--json"
    tuning = "--dev", "in", "--dev-references", "said.txt"
    lists = "--words", "words.txt", "--hot-word", "bc", "--hot-weight", 9, "--beam", 9
    first = run("transcribe", "lm.jlm", *hearing, *tuning, *lists, "--save", "first.jlm")
    again = run("transcribe", "first.jlm", *hearing, "--save", "again.jlm")
    decoded = json.loads(run("decode", "first.jlm", "kept", "--json").stdout)
    expected = json.loads(first.stdout) | {"dev_errors": None, "dev_character_errors": None}
    assert json.loads(again.stdout) == expected
    assert decoded["transcripts"] == expected["transcripts"]
    assert Path("again.jlm").read_bytes() == Path("first.jlm").read_bytes()
    for decoder in ("first.jlm", jlrlm.Decoder.load("first.jlm")):
        result = jlrlm.transcribe(decoder, "in", recogniser=untrained, posteriors="kept")
        assert [word._asdict() for word in result[0].words] == expected["words"]["n0"]

    changes = "--hot-word", "ca", "--beam", 12, "--weight", 0.5
    run("transcribe", "first.jlm", *hearing, *changes, "--save", "transcribed.jlm")
    run("decode", "first.jlm", "kept", *changes, "--save", "decoded.jlm")
    changed = read_saved("transcribed.jlm")
    assert changed == read_saved("decoded.jlm")
    assert (changed.hot_words, changed.words) == ({"bc": 9, "ca": 9}, {"cab": 1})
    assert (changed.beam, changed.weights["weight"]) == (12, 0.5)


def test_a_decoder_that_does_not_suit_the_recogniser_is_refused(run, noises, untrained):
    jlrlm.Decoder("lm.jlm", LABELS | {"a": 7, "c": 5}).save("other.jlm")
    command = "transcribe", "other.jlm", "in", "--recogniser"
    assert "made for other labels" in run.refusal(*command, untrained)
    transformers.WhisperConfig().save_pretrained("whisper")
    assert "is for a CTC recogniser" in run.refusal(*command, "whisper")
    saving = "transcribe", "lm.jlm", "in", "--recogniser", "whisper", "--save", "new.jlm"
    assert "leave out --save" in run.refusal(*saving)
    with pytest.raises(jlrlm.SettingError, match=r"Give weight to Decoder"):
        jlrlm.transcribe(jlrlm.Decoder("lm.jlm", LABELS), "in", recogniser=untrained, weight=1)


def test_a_recognisers_folder_is_an_alphabet(run, noises, untrained):
    Path("text.txt").write_text("A cab, b\n")
    shutil.copytree(untrained, "run#2")
    run("train", "text.txt", "--model", "kn", "--alphabet", "run#2", "-o", "cab.jlm")
    assert jlrlm.load("cab.jlm").tokenizer.split("A cab, d") == ["a", "cab", "<unk>"]
    jlrlm.Decoder("cab.jlm", untrained).save("decoder.jlm")
    assert jlrlm.transcribe("decoder.jlm", "in/n0.wav", recogniser=untrained)[0].text


def test_requests_that_cannot_be_met_are_refused_and_lose_nothing(run, noises, untrained):
    before = Path("in/n0.wav").read_bytes()
    command = "transcribe", "lm.jlm", "in", "--recogniser"
    assert "both read and written" in run.refusal(*command, untrained, "--save", "lm.jlm")
    for option in ("-o", "--save"):
        forgetful = "transcribe", "lm.jlm", "--recogniser", untrained, option, "in/n0.wav"
        assert "is a recording's name" in run.refusal(*forgetful, "in/n1.wav")
    shutil.copy("in/n0.wav", "sound")
    assert "both read and written" in run.refusal(*command, untrained, "sound", "-o", "sound")
    assert Path("in/n0.wav").read_bytes() == before
    assert "for one recording" in run.attempt(*command, untrained, "-o", "a.srt").stderr
    assert "cannot be loaded" in run.refusal(*command, "in")
    assert "no such file" in run.refusal("transcribe", "lm.jlm", "n0.wav", "--recogniser", "in")
    with pytest.raises(jlrlm.SettingError, match="Did you mean 'weight'"):
        jlrlm.transcribe("lm.jlm", "in", recogniser=untrained, wieght=1)
    shutil.copytree(untrained, "headless")
    transformers.AutoModel.from_pretrained(untrained).save_pretrained("headless")
    assert "lacks weights such as lm_head" in run.refusal(*command, "headless")
    transformers.BertConfig().save_pretrained("bert")
    assert "is a bert model" in run.refusal(*command, "bert")


@pytest.mark.parametrize("name", ["talk.wav", "talk.flac", "talk.ogg"])
def test_a_recording_in_the_models_place_is_called_one(run, noises, name):
    soundfile.write(name, np.zeros(800), 16000)
    refusal = run.refusal("transcribe", name, "lm.jlm", "--recogniser", "in")
    assert f"{name} is a recording. Check the order" in refusal


def test_a_models_own_code_is_never_run(run, noises):
    Path("own").mkdir()
    Path("own/code.py").write_text("open('ran', 'w').close()\n")
    config = {"model_type": "own", "auto_map": {"AutoConfig": "code.Config"}}
    Path("own/config.json").write_text(json.dumps(config))
    message = run.refusal("transcribe", "lm.jlm", "in", "--recogniser", "own", stdin="y\n")
    assert "needs code of its own" in message
    assert not Path("ran").exists()


def test_a_language_picks_its_alphabet_and_its_adapter_as_in_mms(noises):
    from safetensors.torch import save_file

    folder = untrained_wav2vec2(Path("mms"), LABELS, adapter_attn_dim=2, do_stable_layer_norm=True)
    turkish = {label: n for n, label in enumerate(["<pad>", "<s>", "</s>", "<unk>", "|", "\u015f"])}
    (folder / "vocab.json").write_text(json.dumps({"eng": LABELS, "tur": turkish}))
    tokenizer = transformers.Wav2Vec2CTCTokenizer(str(folder / "vocab.json"), target_lang="eng")
    tokenizer.save_pretrained(folder)
    weights = transformers.AutoModelForCTC.from_pretrained(folder).state_dict()
    adapter = {name: own for name, own in weights.items() if "adapter_layer" in name}
    adapter |= {"lm_head.weight": torch.zeros(6, 16), "lm_head.bias": 30 * torch.eye(6)[5]}
    save_file(adapter, folder / "adapter.tur.safetensors")

    assert jlrlm.Decoder("lm.jlm", "mms#tur").listing.labels == tuple(turkish)
    result = jlrlm.transcribe("lm.jlm", "in/n0.wav", recogniser=folder, language="tur", weight=0)
    assert result[0].text == "\u015f"
    with pytest.raises(jlrlm.SettingError, match="Did you mean 'tur'"):
        load_tokenizer(folder, "tr")
