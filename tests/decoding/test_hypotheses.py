"""Lattices, n-best lists and references, as speech and translation toolkits write them."""

import math
from pathlib import Path

import pytest

import jlrlm
from jlrlm.decoding.hypotheses.reading import read_utterances
from jlrlm.decoding.lattice_search import first_pass
from jlrlm.decoding.references import read_references

CASES = Path(__file__).parents[1] / "cases" / "toolkits"


def rescore(case, hypotheses, references=None, **options):
    folder = CASES / case
    said = references and folder / references
    return jlrlm.rescore(folder / "lm.arpa", folder / hypotheses, said, weight=1, **options)


@pytest.fixture
def file(tmp_path):
    def write(text, name="u1.slf", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return tmp_path / name

    return write


def chain(*labels):
    """A lattice with one path."""
    nodes = [f"I={n}" for n in range(len(labels) + 1)]
    return "\n".join([*nodes, *(f"J={n} S={n} E={n + 1} W={w}" for n, w in enumerate(labels))])


def read(path, encoding=None):
    utterances = read_utterances([path], encoding, lambda word: False)
    return {name: own.hypotheses for name, own in utterances.items()}


@pytest.mark.parametrize(
    ("case", "hypotheses", "references", "words"),
    [
        ("lattice-posterior-baseline", "u1.slf", "ref.txt", 3),
        ("lattice-fillers-in-references", "u1.slf", "ref.txt", 2),
        ("lattice-fillers-in-references", "list.tsv", "ref.txt", 2),
        ("htk", "htk-tutorial.slf", "u1.txt", 3),
        ("htk", "htk-silence.slf", "u1.txt", 3),
        ("htk", "path-as-name.lat", "u1.txt", 3),
        ("htk", "sil.slf", "sil.txt", 2),
        ("sclite", "list.tsv", "alt.trn", 3),
        ("sclite", "list.tsv", "bracket.trn", 3),
    ],
)
def test_a_right_first_pass_has_no_errors(case, hypotheses, references, words):
    errors = rescore(case, hypotheses, references).errors
    assert (errors.after, errors.oracle, errors.words) == (0, 0, words)
    assert errors.before == 0 if hypotheses == "list.tsv" else math.isnan(errors.before)


@pytest.mark.parametrize(
    ("case", "hypotheses", "text"),
    [
        ("lattice-quoted-word", "u1.slf", "salt 'n' pepper"),
        ("lattice-dead-end", "u1.slf", "yes please"),
        ("lattice-dead-end", ".", "yes please"),
        ("lattice-fillers-in-references", "u1.slf", "[laughter] yes please"),
        ("htk", "sil.slf", "bunu sil"),
        ("nbest-native-formats", "moses.nbest", "red fox"),
        ("nbest-native-formats", "u1.score", "red fox"),
        ("nbest-native-formats", "u1.lat", "red fox"),
    ],
)
def test_the_transcript(case, hypotheses, text):
    assert list(rescore(case, hypotheses).transcripts.values()) == [text]


@pytest.mark.parametrize(
    ("name", "text"), [("pron", "a"), ("node-a", "a"), ("base10", "the a"), ("base0", "a")]
)
def test_a_lattices_own_best_path_follows_htks_scores(name, text):
    assert first_pass(read(CASES / "htk" / f"{name}.slf")[name]) == text


def test_scores_are_scaled_and_brought_to_natural_logs(file):
    header = "base=10 acscale=2 lmscale=3 prscale=4 wdpenalty=-7\n"
    (lattice,) = read(file(header + "I=0\nI=1 W=a r=-0.5\nJ=0 S=0 E=1 a=-1 l=-2")).values()
    scores = lattice.links[1][3:5]
    assert scores == pytest.approx((-4 * math.log(10), -6 * math.log(10) - 7))


@pytest.mark.parametrize(
    ("labels", "text"),
    [
        (["'red'", '"fox"'], "red fox"),
        (["'red fox'", "\\'em", "'cause"], "red fox 'em 'cause"),
        (["<s>", "red(2)", "++UH++", "<SPOKEN_NOISE>", "sp", "[UNK]", "</s>"], "red [UNK]"),
        (["caf\\303\\251"], "café"),
    ],
)
def test_labels_become_words(tiny, file, labels, text):
    assert jlrlm.rescore(tiny, file(chain(*labels)), weight=1).transcripts == {"u1": text}


def test_silence_is_a_word_only_where_it_can_be_the_models(file, caplog):
    lm = jlrlm.train(["silence is golden"], model="kn", lowercase=True)

    def best(*labels, **options):
        return jlrlm.rescore(lm, file(chain(*labels)), weight=1, **options).transcripts["u1"]

    assert best("SILENCE", "silence", "is", "SILENCE") == "silence is"
    assert best("SILENCE", "IS", "sp") == "SILENCE IS"
    assert "--filler SILENCE" in caplog.text
    assert best("SILENCE", "IS", "sp", fillers=["SILENCE"]) == "IS sp"


def test_a_noise_in_a_list_is_kept_but_costs_nothing(tiny, file):
    path = file("utterance\tscore\ttext\nu\t-1\tred fox\nu\t-0.9\t[noise] red fox", "list.tsv")
    result = jlrlm.rescore(tiny, path, weight=1, word_penalty=-1)
    assert result.transcripts == {"u": "[noise] red fox"}


@pytest.mark.parametrize(
    ("label", "encoding", "word"),
    [("caf\\351", "latin-1", "café"), ("\\344\\340", "cp1251", "да"), ("\\203A", "sjis", "ア")],
)
def test_octal_escapes_are_in_the_files_encoding(file, label, encoding, word):
    assert read(file(chain(label)), encoding)["u1"].words == {word}
    with pytest.raises(jlrlm.InputError, match=r"line 3: .* not UTF-8 .* --encoding"):
        read(file(chain(label)))


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("I=2 t=0.9|I=3 t=0.5|J=1 S=1 E=2 W=b|J=2 S=1 E=3 W=dead", "ab"),
        ("I=2 t=0.9|I=3 t=0.9|J=1 S=1 E=2 W=b|J=2 S=1 E=3 W=c", "abc"),
        ("I=2 W=</s>|I=3 W=dead|J=1 S=1 E=2|J=2 S=1 E=3", ["a", "</s>"]),
        ("I=2|I=3|J=1 S=1 E=3 W=b|J=2 S=1 E=2 W=dead", "ab"),
        ("I=2|I=3|I=4|J=1 S=1 E=2 W=b|J=2 S=3 E=1 W=unreached", "ab"),
    ],
)
def test_dead_ends_are_dropped(file, lines, words):
    text = f"I=0|I=1|J=0 S=0 E=1 W=a|{lines}".replace("|", "\n")
    assert read(file(text))["u1"].words == set(words)


KALDI = """failed

u1
0\t1\tred\t1,10,1_1
1\t2\tfox\t5,10,1_1
1\t3\t<eps>
3\t4\then\t1,11,
2
4\t0.5,0.25,

u2
0 1 7 red 1,2
1 2 8 <eps>
2 0,0
"""


def test_a_kaldi_archive(tiny, file):
    path, said = file(KALDI, "lat.1"), file("failed\nu1 red hen\nu2 red", "text")
    result = jlrlm.rescore(tiny, path, said, weight=1)
    assert result.transcripts == {"failed": "", "u1": "red fox", "u2": "red"}
    assert first_pass(read(path)["u1"]) == "red hen"  # With the graph's costs.
    assert (-0.25, -0.5) in [link[3:5] for link in read(path)["u1"].links]
    with pytest.raises(jlrlm.InputError, match="int2sym"):
        read(file("u1\n0 1 17 1,2,\n1\n"))


@pytest.mark.parametrize(
    ("text", "name", "hypotheses"),
    [
        ("7 ||| a |0-0| b |1-2| ||| LM0= -4 ||| -2.5 ||| 0-0", "7", [("a b", -2.5)]),
        ("-10 -9 1 <s> a </s>\n-2 -1 0", "u", [("a", -23.02585), ("", -4.60517)]),
        ("NBestList1.0\n(-100) a b", "u", [("a b", -10.23949)]),
    ],
)
def test_the_scores_of_native_lists(file, text, name, hypotheses):
    assert read(file(text, "u.txt")) == {name: [(t, pytest.approx(s)) for t, s in hypotheses]}


@pytest.mark.parametrize(
    "text",
    [
        "u1 a b\nu2\tutterance",
        "u2\tutterance\n\nu1\ta b",
        ";; a comment\na b (u1)\nutterance (u2)",
        '#!MLF!#\n"*/u1.lab"\na\nb\n.\n"*/u2.rec"\n0 900 utterance -71.5\n.',
        "wav/u1.wav a b\nwav/u2.wav utterance",
        'Said\n\nutterance,text\nu1,a b\nu2,"utterance"',
        '[{"utterance": "u1", "text": "a b"}, {"utterance": "u2", "text": ["utterance"]}]',
        '{"audio_filepath": "/d/u1.wav", "text": "a b"}\n'
        '{"audio_filepath": "u2.wav", "text": "utterance"}',
        "client_id\tpath\tsentence\tup_votes\nf0\tu1.mp3\ta b\t2\nf1\tu2.mp3\tutterance\t0",
        "Utterance,text,path,sentence\nu1,a b,x.wav,1\nu2,utterance,y.wav,2",
    ],
)
def test_references_in_every_form(file, text):
    assert read_references(file(text, "said"), ["u1", "u2"], None) == ["a b", "utterance"]


def test_a_table_of_common_voice_may_have_a_title(file):
    said = file("Release 9\n\nclient_id\tpath\tsentence\nx\tu1.mp3\ta b\n", "said")
    assert read_references(said, ["u1"], None) == ["a b"]


def test_references_by_line_and_with_optional_words(file):
    assert read_references(file("a b\n\nc\n\n", "said"), ["2", "0", "1"], None) == ["c", "a b", ""]
    said = file("{a/b} (uh) c (u1)", "said")
    assert read_references(said, ["u1"], None) == ["{ a / b } { uh / @ } c"]


@pytest.mark.parametrize(("written", "name"), [("talk.2", "talk.1"), ("ann/sa1", "bob/sa1.mfc")])
def test_names_that_differ_are_not_matched(file, written, name):
    with pytest.raises(jlrlm.InputError, match="has no hypotheses"):
        read_references(file(f"{written} a", "said"), [name], None)


@pytest.mark.parametrize(
    ("said", "notices", "errors"), [("no, no.", 2, 100), ("no no", 0, 0), ("no { no / @ }", 0, 0)]
)
def test_references_with_punctuation_that_is_never_written(file, caplog, said, notices, errors):
    lm = jlrlm.train(["no", "no no"], model="kn", order=2)
    decoder = jlrlm.Decoder(lm, ["<pad>", "|", "n", "o"])
    frames = [[float(label == own) for own in range(4)] for label in (2, 3, 1, 2, 3)]
    assert decoder.errors([decoder.decode(frames)], [said]).words.after == errors
    lists = file("utterance\tscore\ttext\nu1\t0\tno no\nu1\t-90\tno, no", "list.tsv")
    rescored = jlrlm.rescore(lm, lists, file(f"u1 {said}", "said"), weight=1)
    assert rescored.errors.after == errors
    assert caplog.text.count("have punctuation or digits") == notices
