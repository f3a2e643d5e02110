"""Recognisers' alphabets, outputs and lists, each after a real file or a public report."""

import copy
import json
import pickle
import shutil
import struct
from pathlib import Path
from types import SimpleNamespace
from unicodedata import normalize

import numpy as np
import pytest

import jlrlm
from jlrlm.acoustic import write_matrices
from jlrlm.decoding.ctc.weighted_lists import read_weighted, read_weighted_words
from jlrlm.text import pieces
from jlrlm.text.alphabet import Alphabet
from jlrlm.text.respelling import respell
from tests.decoding.ctc import LABELS, TEXT, heard
from tests.support import CASES

SAIL, BOAT = "we sail at dawn", "the boat is in the bay"
ALPHABET_FILES = "vocab.json tokens.txt syms.txt dict.txt dict.ltr.txt labels.json units.txt"


class Case:
    """A folder of tests/cases/recognisers, copied to the working folder."""

    def __init__(self, run, name):
        shutil.copytree(CASES / "recognisers" / name, ".", dirs_exist_ok=True)
        self.run = run
        names = [*ALPHABET_FILES.split(), "chars.txt", "label_encoder.txt"]
        self.alphabet = ["--alphabet", next(filter(lambda name: Path(name).exists(), names), "")]
        self.decode = ["decode", "lm.jlm", "u.npy", *self.alphabet]

    def train(self, *options, plus=True):
        options = [*options, *self.alphabet * plus]
        self.run("train", "text.txt", "--model", "kn", "-o", "lm.jlm", *options)
        return jlrlm.load("lm.jlm")

    def result(self, *options):
        return json.loads(self.run(*self.decode, "--json", *options).stdout)

    def texts(self, *options):
        return list(self.result(*options)["transcripts"].values())


@pytest.fixture(scope="module")
def lm():
    return jlrlm.train(TEXT, model="kn")


@pytest.mark.parametrize("plus", [False, True])
@pytest.mark.parametrize("weight", [[], ["--weight", 0.75]])
@pytest.mark.parametrize(
    ("name", "texts"),
    [
        ("kept-punctuation", ["I sent 'Flora' -- see [67] - by post."]),
        ("bengali-precomposed-letter", ["\u098f\u0996\u09a8 \u09b8\u09ae\u09df \u09a8\u09df"]),
        ("cut-probabilities", ["my dog ate a purple plum"]),
        ("padding-after-log-softmax", [SAIL, BOAT]),
        ("byte-fallback", ["the caf\u00e9 is open"]),
        ("pieces-that-end-words", [SAIL]),
        ("fairseq-unsorted-counts", [SAIL]),
        ("paddleocr-dictionary", [SAIL]),
        ("speechbrain-label-encoder", ["d ao n"]),
        ("alphabet-on-one-line", [SAIL]),
    ],
)
def test_the_transcript_is_what_was_said(run, name, texts, weight, plus):
    case = Case(run, name)
    case.train(plus=plus)
    assert case.texts(*weight) == texts


@pytest.mark.parametrize(
    ("name", "references"),
    [
        ("kept-punctuation", "ref.tsv"),
        ("references-in-another-case", "ref.tsv"),
        ("nemo-manifest-offsets", "manifest.json"),
        ("common-voice-spontaneous", "ss.tsv"),
    ],
)
def test_right_transcripts_have_no_errors(run, name, references):
    case = Case(run, name)
    case.train(plus=name == "kept-punctuation")
    assert case.result("--references", references, "--hot-word", "Dawn")["errors"]["after"] == 0


def test_pylaias_letters_are_read_as_words(run):
    case = Case(run, "pylaia-text")
    run("train", "train.txt", "--format", "kaldi", *case.alphabet, "--model", "kn", "-o", "lm.jlm")
    assert "boat" in jlrlm.load("lm.jlm").vocabulary
    errors = case.result("--references", "ref.txt")["errors"]
    assert (errors["after"], errors["words"]) == (0, 4)


def test_punctuation_that_is_never_written_is_counted_both_ways(run):
    case = Case(run, "mms-punctuation-labels")
    case.train()
    result = case.result("--references", "ref.tsv")
    assert (result["errors"]["after"], result["unpunctuated_errors"]["after"]) == (50, 0)
    printed = run(*case.decode, "--references", "ref.tsv")
    assert "without punctuation" in printed.stdout
    assert "never wrote (, .)" in printed.stderr


def test_each_script_is_spelled_in_the_alphabets_letters(run):
    words = Case(run, "arabic-letter-variants").train().vocabulary.words[3:]
    assert {"\u06a9\u062a\u0627\u0628", "\u062e\u0627\u0646\u0647"} < set(words)
    assert len(words) == 7
    case = Case(run, "korean-jamo")
    jamo = "\u3134\u314f\u3134\u3161\u3134 \u3131\u314f\u3134\u3137\u314f"
    assert set(case.train().vocabulary.words[3:]) == set(jamo.split())
    assert case.texts() == [jamo]
    lm = Case(run, "japanese-line-becomes-unk").train("--tokens", "chars")
    assert lm.tokenizer.split("\u79c1\u306f\u6771\u4eac\u3078") == [
        *"\u79c1\u306f",
        "<unk>",
        "<unk>",
        "\u3078",
    ]
    assert respell("\u0663\ufedb", " 3\u06a9") == "3\u06a9"


@pytest.mark.parametrize("tokens", ["words", "chars"])
@pytest.mark.parametrize("model_form", ["NFC", "NFD"])
@pytest.mark.parametrize("letters", [["\u1ec7"], ["\u00ea", "\u0323"], ["e", "\u0302", "\u0323"]])
def test_equivalent_spellings_are_one_text(tokens, model_form, letters):
    word = "vi\u1ec7t"
    lm = jlrlm.train(
        [normalize(model_form, f"{word} nam")] * 5, model="kn", tokens=tokens, nfc=False
    )
    labels = list(dict.fromkeys([*LABELS, *letters]))
    frames = heard("vi", *letters, {"t": 0.3, "k": 0.7}, " nam", labels=labels)
    decoder = jlrlm.Decoder(lm, labels, weight=0.7, surprisal_bonus=0)
    transcript = decoder.decode(frames)
    assert normalize("NFC", transcript.text) == f"{word} nam"
    assert set(transcript.text) <= {*labels, " "}
    model_score = np.log(10) * lm.score(
        [normalize(model_form, transcript.text)], open=tokens == "words"
    )
    assert transcript.nbest[0].total == pytest.approx(np.log(0.3) + 0.7 * model_score[0], abs=0.01)
    for form in ("NFC", "NFD"):
        assert decoder.errors([transcript], [normalize(form, f"{word} nam")]).words.after == 0
        hot = {normalize(form, "vi\u1ec7k"): 30}
        assert decoder.decode(frames, hot_words=hot).text.endswith("k nam")


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (["we</w>", "sa", "il</w>"], ["we", "sail"]),
        (["we", "sa@@", "il"], ["we", "sail"]),
        (["\u0120we", "\u0120caf", "\u00c3", "\u00a9"], ["we", "caf\u00e9"]),
        (["\u2581a", "<0xE4>", "<0x20>", "<0x62>"], ["a\ufffd", "b"]),
        (["<0xE4>", "<0xBD>", "<0xA0>", "\u597d"], ["\u4f60", "\u597d"]),
    ],
)
def test_a_label_says_what_it_writes(labels, words):
    assert Alphabet.of(labels).words(range(len(labels))) == words


@pytest.mark.parametrize("tokens", ["words", "chars"])
def test_the_model_judges_letters_that_are_written_in_bytes(tokens):
    lm = jlrlm.train(["le caf\u00e9"] * 5, model="kn", tokens=tokens)
    labels = ["<blk>", "\u2581le", "\u2581caf", "<0xC3>", "<0xA9>", "<0xA8>"]
    frames = heard(*labels[1:4], {"<0xA9>": 0.4, "<0xA8>": 0.6}, labels=["<pad>", *labels[1:]])
    decoder = jlrlm.Decoder(lm, labels, weight=0.5)
    assert (decoder.decode(frames).greedy, decoder.decode(frames).text) == (
        "le caf\u00e8",
        "le caf\u00e9",
    )
    assert decoder.decode(frames, hot_words={"caf\u00e8": 30}).text == "le caf\u00e8"


def test_subwords_among_chinese_characters(run):
    case = Case(run, "pieces-with-at-signs")
    case.train("--tokens", "chars")
    assert case.texts() == ["\u6211\u4eec\u53bbsail"]


def test_a_label_that_is_not_understood_is_never_dropped_in_silence(lm, caplog):
    labels = [*LABELS, "<comma>", "</s>"]
    decoder = jlrlm.Decoder(lm, labels)
    assert decoder.decode(heard("a hen", "</s>", labels=labels)).text == "a hen"
    assert not caplog.text
    decoder.decode_batch([heard("a hen", "<comma>", labels=labels)] * 2)
    assert caplog.text.count("wrote '<comma>'") == 1
    with pytest.raises(jlrlm.InputError, match="writes 2 words"):
        Alphabet.of(["\u2581a", "\u2581of\u2581the"])


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x / np.log(10),
        lambda x: x / np.log(2),
        np.negative,
        lambda x: 100 * np.exp(x),
        lambda x: (255 * np.exp(x)).round().astype(np.uint8),
        lambda x: np.where(np.exp(x) > 0.2, np.exp(x), 0),
    ],
)
def test_the_scale_is_told_from_the_numbers(lm, convert):
    frames = heard("the red ", {"f": 0.4, "b": 0.6}, "ox")
    found = jlrlm.Decoder(lm, LABELS).decode(convert(frames))
    assert found.text == "the red fox"
    assert found.nbest[0].score == pytest.approx(np.log(0.4), abs=0.01)


def test_lengths_may_be_shares_or_come_with_the_file(run):
    case = Case(run, "relative-lengths")
    decoder, batch = jlrlm.Decoder(case.train(), "vocab.json"), np.load("u.npy")
    batch[0, 30:] = batch[1, 30:]  # As wav2vec2's padding does, this holds ordinary logits.
    np.savez("u.npz", logits=batch, lengths=[30, 44])
    for found in (decoder.decode_batch(batch, [0.68, 1.0]), decoder.decode_batch("u.npz")):
        assert [transcript.text for transcript in found] == [SAIL, BOAT]
    with pytest.raises(jlrlm.InputError, match="whole numbers"):
        decoder.decode_batch(batch, [30.5, 44])


def test_a_batch_with_time_first_is_refused_with_a_cure_that_works(run):
    case = Case(run, "time-major-batch")
    decoder, batch = jlrlm.Decoder(case.train(), "vocab.json"), np.load("u.npy")
    assert "swapaxes(0, 1)" in run.refusal(*case.decode)
    assert [own.text for own in decoder.decode_batch(batch.swapaxes(0, 1))] == [SAIL, BOAT]
    rng = np.random.default_rng(0)  # Forty utterances, in which a label lasts two frames.
    wide = np.eye(28)[rng.integers(28, size=(30, 40)).repeat(2, axis=0)]
    with pytest.raises(jlrlm.InputError, match="swapaxes"):
        decoder.decode_batch(wide)
    assert len(decoder.decode_batch(wide.swapaxes(0, 1)[:, :20])) == 40


def test_a_guessed_blank_that_the_posteriors_contradict_is_refused(run):
    case = Case(run, "paddleocr-blank-guessed-wrong")
    case.train()
    assert "--blank first" in run.refusal(*case.decode)
    assert case.texts("--blank", "first")[0].startswith(SAIL)
    stream = jlrlm.Decoder("lm.jlm", "dict.txt").stream()
    with pytest.raises(jlrlm.InputError, match="--blank first"):
        list(map(stream.feed, np.load("u.npy")[:, None]))
    Path("dict.txt").write_text("\n".join(LABELS[2:]))
    assert "--blank first --gap last" in run.refusal(*case.decode)
    case.train("--blank", "first", "--gap", "last")
    assert case.texts()[0].startswith(SAIL)


def test_a_named_blank_is_saved_with_the_model_and_spells_nothing(run):
    case = Case(run, "torchaudio-dash-blank")
    lm = case.train("--blank", "-")
    assert "built" in lm.vocabulary
    assert case.texts() == case.texts("--blank", 0) == [SAIL]
    assert (
        jlrlm.Decoder(lm, [*LABELS, "-"]).decode(heard("a-b", labels=[*LABELS, "-"])).text == "a-b"
    )
    case.train(plus=False)
    run("export", "lm.jlm", "--for", "flashlight", *case.alphabet, "--blank", "-", "-o", "lm.arpa")
    assert "boat\tb o a t |" in Path("lm.lexicon").read_text()
    assert "-" not in Path("lm.lexicon").read_text()


def test_columns_may_be_fewer_or_more_than_a_tokenizers_labels(run, lm):
    Case(run, "added-tokens-without-columns").train(plus=False)
    vocab = json.loads(Path("vocab.json").read_text()) | {"<s>": 29, "</s>": 30}
    tokenizer = SimpleNamespace(get_vocab=lambda: vocab, pad_token="[PAD]")
    for labels in (vocab, tokenizer, SimpleNamespace(tokenizer=tokenizer)):
        assert jlrlm.Decoder("lm.jlm", labels).decode(np.load("u.npy")).text == SAIL
    nemo = ["<unk>", "<pad>", "\u2581a", "\u2581hen"]  # Trained with --spe_pad; the blank is last.
    frames = heard(*nemo[2:], labels=["<unk>", "_", *nemo[2:], "<pad>"])
    assert jlrlm.Decoder(lm, nemo).decode(frames).text == "a hen"


def test_kaldi_archives_in_binary_and_in_text(run, lm):
    arrays = {"u1": heard("a hen"), "u2": heard("a fox")}
    write_matrices("binary.ark", arrays.items())
    rows = {name: "\n".join(" ".join(map(str, row)) for row in x) for name, x in arrays.items()}
    Path("text.mat").write_text("".join(f"{name}  [\n{x} ]\n" for name, x in rows.items()))
    sizes = struct.pack("<bibi", 4, 10, 4, 28)
    Path("double.ark").write_bytes(b"u1 \0BDM " + sizes + arrays["u1"].tobytes())
    decoder = jlrlm.Decoder(lm, LABELS)
    for name in ("binary.ark", "text.mat"):
        assert [own.text for own in decoder.decode_batch(name)] == ["a hen", "a fox"]
        Path("cut.ark").write_bytes(Path(name).read_bytes()[:-9])
        with pytest.raises(jlrlm.InputError, match=r"cut\.ark is damaged or cut short"):
            decoder.decode_batch("cut.ark")
    assert decoder.decode("double.ark").text == "a hen"


def test_a_hot_word_that_is_only_begun_costs_nothing(run):
    case = Case(run, "hot-word-cuts-the-rest")
    case.train(plus=False)
    assert case.texts("--hot-word", "boathouse :100") == [BOAT]


@pytest.mark.parametrize(
    "options", [["--known-only"], ["--spelling-penalty", -1000], ["--spelling-penalty", -20]]
)
def test_only_known_words_are_written(run, options):
    case = Case(run, "no-closed-vocabulary")
    case.train(plus=False)
    assert case.texts(*options) == ["the boat"]


@pytest.mark.parametrize("tokens", ["words", "chars"])
def test_an_unknown_word_does_not_cost_the_known_ones_after_it(tokens):
    lm = jlrlm.train(["lights on", "lights off", "open the door"], model="kn", tokens=tokens)
    frames = np.exp(heard("lightz on quux open the door")).round(2)  # All other labels have 0.
    words = ["lights", "on", "off", "open", "the", "door"] * (tokens == "chars")
    text = jlrlm.Decoder(lm, LABELS, known_only=True, words=words).decode(frames).text
    assert text.startswith("lights on")
    assert text.endswith("open the door")
    assert "quux" in jlrlm.Decoder(lm, LABELS, known_only=True, words=["quux"]).decode(frames).text


def test_a_lists_entry_is_read_whole_with_its_weight(run):
    case = Case(run, "lists")
    case.train()
    assert case.texts("--words", "fullname.txt") == ["we met mary oyelaran today"]
    assert case.texts("--hot-words", "no.csv") == case.texts("--hot-words", "no.tsv")
    assert " many " in case.texts("--hot-words", "no.csv")[0]
    case = Case(run, "keyboard-word-lists")
    case.train(plus=False)
    for name in ("keyman.tsv", "aosp.combined"):
        assert case.texts("--weight", 0.75, "--words", name) == ["the mast"]


@pytest.mark.parametrize(
    ("lines", "weights"),
    [
        (["Counts", "", "count;word", '3;"new york"'], {"new york": 3}),
        (["the 90", "new york 3"], {"the": 90, "new york": 3}),
        (["  90 the", "   3 fox"], {"the": 90, "fox": 3}),
        (["the,90", "fox;3"], {"the": 90, "fox": 3}),
        (["<eps> 0", "the 1", "fox 2"], {"the": 1, "fox": 1}),
        (["fox\t0.5\tf aa k s", "the\t1.0\tdh ah"], {"fox": 1, "the": 1}),
        (["Kim Jin Ho", "go to bed"], {"Kim Jin Ho": 1, "go to bed": 1}),
    ],
)
def test_word_lists_as_people_keep_them(tmp_path, lines, weights):
    (tmp_path / "words.txt").write_text("\n".join(lines))
    assert read_weighted_words(tmp_path / "words.txt", None) == weights


def test_hot_words_keep_their_numbers_and_commas(tmp_path):
    assert read_weighted(["apollo 11", "1,5"], 5, None) == {"apollo 11": 5, "1,5": 5}
    (tmp_path / "hot.csv").write_text('phrase;bonus\n"a; b";2,5\nc;\n')
    assert read_weighted(tmp_path / "hot.csv", 5, None) == {"a; b": 2.5, "c": 5}


def test_a_true_word_list_does_not_split_words_under_a_model_of_characters():
    lm = jlrlm.train(
        ["my grandmothers are grand", "mothers are grand"] * 3, model="kn", tokens="chars", order=6
    )
    frames = heard("my grand", {"|": 0.5, "<pad>": 0.5}, "mothers ", {"k": 0.4, "h": 0.6}, "ilda")
    words = ["my", "grand", "mothers", "grandmothers", "kilda"]
    found = jlrlm.Decoder(lm, LABELS, weight=0.5, words=words).decode(frames)
    assert found.text == "my grandmothers kilda"


def test_kaldis_states_that_are_not_final(run):
    Case(run, "kaldi-lattice-infinity").train(plus=False)
    assert jlrlm.rescore("lm.jlm", "lat.txt", weight=1).transcripts == {"u1": "the boat"}
    assert "-f 4" in run.refusal("rescore", "lm.jlm", "ids.txt", "--weight", 1)


def test_a_long_word_is_split_into_subwords_a_part_at_a_time(monkeypatch):
    lm = jlrlm.train(["abab abba baba"] * 9, model="kn", tokens=8)
    lengths, inside_word = [], pieces.inside_word
    monkeypatch.setattr(
        pieces, "inside_word", lambda x, m: lengths.append(len(x)) or inside_word(x, m)
    )
    labels, word = ["<pad>", "|", "a", "b"], "abba" * 50
    best = jlrlm.Decoder(lm, labels, weight=1, surprisal_bonus=0).decode(heard(word, labels=labels))
    assert (best.text, max(lengths)) == (word, 32)
    assert best.nbest[0].total == pytest.approx(np.log(10) * lm.score([word])[0], rel=0.1)


def test_a_long_stream_can_be_pickled_and_copied():
    lm = jlrlm.train([f"{line.capitalize()}." for line in TEXT], model="kn")
    stream = jlrlm.Decoder(lm, LABELS, beam_width=2).stream()
    stream.feed(np.tile(heard("a ", {"a": 0.5, "o": 0.5}, " "), (600, 1)))
    twins = [pickle.loads(pickle.dumps(stream)), copy.deepcopy(stream), copy.copy(stream)]
    whole = stream.finish()
    for twin in twins:
        twin.feed(heard("hen"))
        assert twin.finish().text == f"{whole.text} hen"
    assert len(stream.finish().words) == 1200


def test_a_saved_decoder_decodes_as_it_did(run, lm):
    labels = ["_", "+", *LABELS[2:]]
    said = ["the red box ran", "the kilda ran"]
    frames = [
        heard("the red ", {"f": 0.6, "b": 0.4}, "ox ran"),
        heard("the ", {"k": 0.4, "h": 0.6}, "ilda ran"),
    ]
    options = {"words": ["kilda"], "hot_words": {"box": 9}, "blank": "_", "gap": "+", "beam": 9}
    decoder = jlrlm.Decoder(lm, labels, **options).tuned(frames, said)
    decoder.save("decoder.jlm")
    before = decoder.decode_batch(frames, nbest=3)
    assert jlrlm.Decoder.load("decoder.jlm").decode_batch(frames, nbest=3) == before
    assert [own.text for own in before] == said
    assert jlrlm.load("decoder.jlm").score(said).tolist() == lm.score(said).tolist()
    np.savez("u.npz", *frames)
    result = run("decode", "decoder.jlm", "u.npz", "--confidences", "--save", "again.jlm")
    assert result.stdout.splitlines()[1] == f"arr_0\t{before[0].confidence:.3f}\t{said[0]}"
    assert "rank" not in result.stderr
    assert jlrlm.Decoder.load("again.jlm").weights == decoder.weights
    assert "red fox" in run("decode", "again.jlm", "u.npz", "--hot-word", "fox :20").stdout
    lm.save("lm.jlm")
    assert "--alphabet" in run.refusal("decode", "lm.jlm", "u.npz")
