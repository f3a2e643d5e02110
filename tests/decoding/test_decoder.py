"""What users of CTC decoders bring, and what they have reported of other decoders."""

import gc
import json
import pickle
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jlrlm
from jlrlm.text.alphabet_files import read_labels
from tests.decoding.ctc import LABELS, TEXT, heard
from tests.support import CASES

SAID = "the red fox ran home"
DOUBTFUL = heard("the red ", {"f": 0.4, "b": 0.6}, "ox ran home")
LETTERS = LABELS[2:]


@pytest.fixture(scope="module")
def lm():
    return jlrlm.train(TEXT, model="kn")


class Tensor:
    """As PyTorch's is while it needs a gradient: NumPy cannot read it."""

    def __init__(self, array):
        self.array = array

    def detach(self):
        return self

    cpu = detach

    def float(self):
        return self.array


@pytest.mark.parametrize(
    "convert",
    [
        np.exp,
        lambda x: 7 + x + np.arange(len(x))[:, None],
        lambda x: 100 + x,
        lambda x: x.astype(np.float16),
        lambda x: np.exp(x).round(2),
        lambda x: np.where(x < -9, -np.inf, x),
        lambda x: jnp.asarray(x, jnp.bfloat16),
        lambda x: x[None],
        lambda x: x[:, None],
        lambda x: np.pad(x, ((0, 9), (0, 0)), constant_values=-100),
        np.ndarray.tolist,
        Tensor,
    ],
)
def test_any_form_of_posteriors_gives_the_same_text_and_score(lm, convert):
    found = jlrlm.Decoder(lm, LABELS).decode(convert(DOUBTFUL))
    assert (found.text, found.greedy) == (SAID, SAID.replace("fox", "box"))
    assert found.nbest[0].score == pytest.approx(np.log(0.4), abs=0.01)


@pytest.mark.parametrize(
    ("labels", "columns", "options"),
    [
        (["<pad>", "<s>", "</s>", "<unk>", "|", *map(str.upper, LETTERS)], [0, -1, -1, -1, 1], {}),
        (["<s>", "<pad>", "|", *LETTERS], [0, -1, 1], {}),  # fairseq's blank is <s>.
        (["<ctc>", "<space>", *LETTERS], [0, 1], {}),
        (["", " ", *LETTERS], [0, 1], {}),
        (["_", "+", *LETTERS], [0, 1], {"blank": "_", "gap": "+"}),
        (["-", "|", *LETTERS], [0, 1], {"blank": 0}),
        (["|", *LETTERS], [0, 1], {"blank": "first"}),
    ],
)
def test_the_blank_and_the_gap_are_found(lm, labels, columns, options):
    firsts = np.column_stack([DOUBTFUL[:, :2], np.full(len(DOUBTFUL), -30)])[:, columns]
    frames = np.column_stack([firsts, DOUBTFUL[:, 2:]])
    assert jlrlm.Decoder(lm, labels, **options).decode(frames).text == SAID


def test_nemos_blank_is_an_extra_last_column(lm, caplog):
    decoder = jlrlm.Decoder(lm, [" ", *LETTERS])
    assert decoder.decode(np.roll(DOUBTFUL, -1, axis=1)).text == SAID
    assert not caplog.text
    with pytest.raises(jlrlm.InputError, match="--blank first"):
        decoder.decode(DOUBTFUL)


def test_subwords_do_not_run_together(lm):
    labels = ["<pad>", "<unk>", "\u2581", "\u2581the", "\u2581re", "d", "\u2581f", "ox", "|"]
    frames = heard("\u2581the", "\u2581re", "d", "\u2581", "\u2581f", "ox", labels=labels)
    assert jlrlm.Decoder(lm, labels).decode(frames).text == "the red fox"


def test_letter_case_follows_the_model_unless_the_alphabet_has_both():
    turkish = jlrlm.train(["\u0131s\u0131 iyi"], model="kn")
    labels = ["<pad>", "|", "I", "\u0130", "S", "Y"]
    frames = heard("ISI \u0130Y\u0130", labels=labels)
    assert jlrlm.Decoder(turkish, labels).decode(frames).text == "\u0131s\u0131 iyi"
    labels = [*LABELS, *map(str.upper, LETTERS)]
    frames = heard("The Red ", {"F": 0.4, "B": 0.6}, "ox", labels=labels)
    assert jlrlm.Decoder(jlrlm.train(TEXT, model="kn"), labels).decode(frames).text == "The Red Fox"


@pytest.mark.parametrize(("tokens", "joiner"), [("chars", ""), ("words", " ")])
def test_a_script_without_gaps(tokens, joiner):
    labels, text = ["<pad>", *"\u4f60\u597d\u5417\u9a6c"], joiner.join("\u4f60\u597d\u5417")
    frames = heard("\u4f60\u597d", {"\u5417": 0.4, "\u9a6c": 0.6}, labels=labels)
    found = jlrlm.Decoder(jlrlm.train([text] * 5, model="kn", tokens=tokens), labels).decode(frames)
    assert (found.text, len(found.words)) == (text, 3)


def test_a_word_that_the_model_never_saw_is_spelled(lm):
    assert jlrlm.Decoder(lm, LABELS).decode(heard(" the zebra  ran ")).text == "the zebra ran"


@pytest.mark.parametrize("tokens", ["words", "chars"])
def test_hot_words_and_word_lists_change_only_what_they_name(tokens):
    lm = jlrlm.train(TEXT, model="kn", tokens=tokens)
    frames = heard("the red ", {"f": 0.05, "b": 0.95}, "ox ran")

    def third(**options):
        return jlrlm.Decoder(lm, LABELS, weight=0.7, **options).decode(frames).text.split()[2]

    assert third() == "fox"
    assert third(hot_words=["box"], hot_weight=12) == "box"
    assert third(hot_words={"red box ran": 12}) == "box"
    assert third(hot_words={"fox": -12}) == "box"
    assert third(hot_words={"bo": 12, "boxes": 12, "old box": 12, "box ran home": 12}) == "fox"
    assert third(hot_words={"box": 0}) == third(words=["cat"]) == "fox"


def test_a_listed_word_beats_another_spelling(lm):
    frames = heard("the ", {"k": 0.4, "h": 0.6}, "ilda ran")
    decoder = partial(jlrlm.Decoder, lm, LABELS, weight=0.75)
    assert decoder().decode(frames).text == "the hilda ran"
    for words in (["kilda"], {"kilda": 9, "hilda": 1}, ["kilda K IH L D AH", "kilda(2) K IY"]):
        assert decoder(words=words).decode(frames).text == "the kilda ran"


@pytest.fixture
def files(run, lm):
    """A recogniser that is too fond of the blank, so that greedy decoding drops letters."""
    lm.save("lm.jlm")
    Path("vocab.json").write_text(json.dumps({label.upper(): n for n, label in enumerate(LABELS)}))
    lines = dict(enumerate(["the red zebra ran", "a gnu sat down", "the old yak ran away"] * 4))
    arrays = {
        f"u{n}": heard(
            *({c: 0.3, "<pad>": 0.7} if c in "zgy" else c for c in line.replace(" ", "|"))
        )
        for n, line in lines.items()
    }
    np.savez_compressed("test.npz", **arrays)
    Path("ref.txt").write_text("".join(f"u{n} {line.upper()}\n" for n, line in lines.items()))
    return arrays


DECODE = ["decode", "lm.jlm", "test.npz", "--alphabet", "vocab.json"]


def test_dev_fits_weights_that_the_printed_options_give_again(run, files):
    plain = json.loads(run(*DECODE, "--references", "ref.txt", "--weight", 0, "--json").stdout)
    assert plain["errors"]["before"] == plain["errors"]["after"] == pytest.approx(400 / 13)
    assert plain["character_errors"]["before"] == pytest.approx(400 / 51)
    dev = ["--dev", "test.npz", "--dev-references", "ref.txt", "--references", "ref.txt"]
    table = run(*DECODE, *dev, "-o", "best.tsv").stdout
    assert "WER %" in table
    assert "CER %" in table
    again = run(*DECODE, *table.rpartition("With ")[2].split()).stdout
    assert again == Path("best.tsv").read_text()
    assert again.startswith("utterance\ttext\nu0\tthe red zebra ran\nu1\ta gnu sat down\n")


def test_punctuation_that_the_model_drops_is_not_reported(run, files):
    jlrlm.train(TEXT, model="kn", alphabet=LABELS).save("lm.jlm")
    Path("ref.txt").write_text(Path("ref.txt").read_text().replace("\n", ".\n"))
    assert "punctuation" not in run(*DECODE, "--references", "ref.txt", "--weight", 0).output


def test_rescore_reads_the_lists_and_agrees(run, files):
    run(*DECODE, "--nbest", 5, "--weight", 0.3, "--word-penalty", 1, "-o", "lists.tsv")
    rescored = run("rescore", "lm.jlm", "lists.tsv", "--open", "--weight", 0.3, "--word-penalty", 1)
    assert rescored.stdout == run(*DECODE, "--weight", 0.3, "--word-penalty", 1).stdout


def test_a_folder_a_padded_batch_and_added_tokens(run, lm, files):
    Path("folder").mkdir()
    np.save("folder/b.npy", np.pad(DOUBTFUL, ((0, 0), (0, 2)), constant_values=-30))
    np.save("folder/a.npy", np.stack([heard("a hen"), np.pad(heard("a"), ((0, 8), (0, 0)))]))
    Path("added_tokens.json").write_text('{"<s>": 28, "</s>": 29}')
    Path("hot.txt").write_text("red box\t15\n\nhen :0\n")
    result = run("decode", "lm.jlm", "folder", "--alphabet", "vocab.json", "--hot-words", "hot.txt")
    assert result.stdout == "utterance\ttext\na-0\ta hen\na-1\ta\nb\tthe red box ran home\n"
    assert re.fullmatch(r"u0\t0\t5\t0\.9\d\d\tthe", run(*DECODE, "--timings").stdout.split("\n")[1])
    batch = jlrlm.Decoder(lm, LABELS).decode_batch(np.stack([DOUBTFUL] * 2), lengths=[6, 14])
    assert [own.text for own in batch] == ["the", "the red"]


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (DOUBTFUL[:, :-3], "25 columns, but the alphabet has 28 labels"),
        (DOUBTFUL.T, "transposed"),
        (np.where(np.arange(40)[:, None] == 7, np.nan, DOUBTFUL), "Frame 7 holds NaN"),
        (np.where(np.arange(40)[:, None] == 3, np.inf, DOUBTFUL), "Frame 3 holds infinity"),
        (np.array({"u": DOUBTFUL}), "pickle"),
        (np.array([["a"]]), "not numbers"),
        (DOUBTFUL.argmax(axis=1), "[frames, labels]"),
    ],
)
@pytest.mark.parametrize("name", ["bad.npy", "bad.npz"])
def test_bad_posteriors_get_one_message(run, files, name, array, message):
    (np.save if name == "bad.npy" else np.savez)(name, array)
    refusal = run.refusal("decode", "lm.jlm", name, "--alphabet", "vocab.json")
    assert message in refusal
    assert name in refusal


def test_other_mistakes_get_one_message(run, files):
    def refusal(*arguments):
        return run.refusal("decode", "lm.jlm", "--alphabet", "vocab.json", *arguments)

    Path("short.txt").write_text("u0 the red zebra ran\n")
    Path("list.pkl").write_bytes(pickle.dumps([DOUBTFUL]))
    Path("cut.npz").write_bytes(Path("test.npz").read_bytes()[:900])
    Path("odd.json").write_text(json.dumps(["_", "+", *LETTERS]))
    assert "'u1' has no reference" in refusal("test.npz", "--references", "short.txt")
    assert "pickle" in refusal("list.pkl")
    assert "cut short" in refusal("cut.npz")
    assert "not a .npy" in refusal("ref.txt")
    assert "also in" in refusal("test.npz", "test.npz")
    assert "cannot spell the hot word 'r2d2'" in refusal("test.npz", "--hot-word", "r2d2")
    assert "weight is nan" in refusal("test.npz", "--weight", "nan")
    assert "Name a file" in run.attempt(*DECODE, "--save", "-").stderr
    np.save("u.npy", DOUBTFUL)
    assert "Check the order" in run.refusal("decode", "u.npy", "lm.jlm")
    assert "--gap" in run.refusal(*DECODE[:-1], "odd.json")
    assert "--blank" in run.refusal(*DECODE[:-1], "odd.json", "--gap", "+")


def test_kneser_ney_decodes_without_jax(files):
    program = "import sys, jlrlm; jlrlm.Decoder('lm.jlm', 'vocab.json').decode_batch('test.npz')\n"
    program += "sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ('{"labels": 1, "a": 0}', ["a", "labels"]),
        ('{"labels": ["", "a"], "is_bpe": false}', ["", "a"]),
        ('{"eng": {"a": 0, "b": 2}}', ["a", "<unused>", "b"]),
        ("<blk> 0\n  1\na 2\n#0 3\n", ["<blk>", " ", "a"]),
        (" \na\n0\n", [" ", "a", "0"]),
        ("<unk>\t0\n\u2581a\t-2.5\n", ["<unk>", "\u2581a"]),
        ("| 900\nE 500\n", ["<s>", "<pad>", "</s>", "<unk>", "|", "E"]),
    ],
)
def test_each_toolkits_file_of_labels(tmp_path, content, labels):
    (tmp_path / "labels").write_text(content, "utf-8")
    assert read_labels(tmp_path / "labels") == labels


def test_one_of_several_languages_is_named(tmp_path):
    (path := tmp_path / "vocab.json").write_text('{"eng": {"a": 0}, "tur": {"b": 0}}')
    assert read_labels(f"{path}#tur") == ["b"]
    with pytest.raises(jlrlm.InputError, match=r"2 languages.*vocab.json#eng"):
        read_labels(path)
    folder = CASES / "toolkits" / "alphabet-space-with-id"
    assert read_labels(folder / "tokens.txt") == read_labels(folder / "labels.json")


@pytest.fixture
def looked_up(monkeypatch):
    """The recognisers that were asked for. None of them is found."""
    asked = []

    def load_tokenizer(name, language):
        asked.append((name, language))
        raise jlrlm.InputError(f"The recogniser {name} cannot be loaded.")

    monkeypatch.setattr("jlrlm.text.alphabet_files.load_tokenizer", load_tokenizer)
    return asked


@pytest.mark.parametrize(
    ("alphabet", "message"),
    [
        ("vocab.jsn", "vocab.jsn: there is no such file. Check"),
        ("absent/vocab.jsn", "absent/vocab.jsn: there is no such file. Check"),
        ("absent/vocab.json#tur", "absent/vocab.json: there is no such file. Check"),
        ("wav2vec2-base-960h", "or full name, such as facebook/"),
        ("data/labels", "data/labels: there is no such file or folder"),
        ("data", "data is a folder. Name the files inside it"),
    ],
)
def test_a_mistyped_alphabet_is_named_and_not_looked_up(run, files, looked_up, alphabet, message):
    Path("data").mkdir()
    assert message in run.refusal(*DECODE[:-1], alphabet)
    assert not looked_up


@pytest.mark.parametrize(
    ("alphabet", "name", "language"),
    [
        ("owner/ctc-0.6b", "owner/ctc-0.6b", None),
        ("owner/tiny.en", "owner/tiny.en", None),
        ("owner/mms#tur", "owner/mms", "tur"),
    ],
)
def test_an_alphabet_may_be_a_recognisers_name(run, files, looked_up, alphabet, name, language):
    refusal = run.refusal(*DECODE[:-1], alphabet)
    assert "there is no such file or folder. The recogniser" in refusal
    assert looked_up == [(name, language)]


def test_a_saved_decoder_is_not_passed_over_in_silence(run, lm, files):
    run(*DECODE, "--save", "decoder.jlm")
    assert "only its model" in run("decode", "decoder.jlm", *DECODE[2:]).stderr
    lm.export("lm.arpa")
    assert "--alphabet" in run.refusal("decode", "lm.arpa", "test.npz")


@pytest.mark.parametrize("is_enabled", [True, False])
def test_the_garbage_collector_is_left_as_it_was(is_enabled):
    decoder = jlrlm.Decoder(jlrlm.train(TEXT, model="kn"), LABELS)
    try:
        (gc.enable if is_enabled else gc.disable)()
        assert decoder.decode(heard(SAID)).text == SAID
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()
