"""Text, tables and word lists from other toolkits are learned rightly, or refused by name."""

import csv
import json
import unicodedata
from pathlib import Path

import pytest

import jlrlm
from jlrlm.errors import InputError
from jlrlm.text.records import Reader
from tests.support import CASES, articles

TOOLKITS = CASES / "toolkits"
SENTENCES = ["go to the red door", "open the red door", "shut the blue gate"]
WORD = "{}\t{}\t_\tX\t_\t_\t0\troot\t_\t_\n"


def texts(name, content, **options):
    Path(name).write_text(content, "utf-8")
    return [record.text for record in Reader(**options).records(name)]


def trained(run, text, *options):
    stderr = run("train", text, "--model", "kn", "-o", "lm.jlm", *options).stderr
    return jlrlm.load("lm.jlm"), stderr


@pytest.fixture(autouse=True)
def _in_a_new_folder(run):
    pass


def test_a_row_that_holds_the_word_text_is_no_header(run):
    message = run.refusal("train", TOOLKITS / "header/chat.csv", "-o", "lm.jlm")
    assert "no column 'text'" in message
    assert "sender, type, message" in message


@pytest.mark.parametrize(
    "content",
    [
        ",type,message\n0,text,hi\n1,image,look\n",
        "sender,type,message\n\nann,text,hi\nbob,image,look\n",
        "sender,type,message\r\r\nann,text,hi\r\r\nbob,image,look\r\r\n",
        "Chat\nsender;type\nann;Text\nbob;image\n",
        "ann,text,hi\nbob,text,yes\nann,text,good\n",
        "message\nhello\ntext\nbye\n",
        "message\nyou can call, text, or email\nthanks\n",
    ],
)
def test_no_other_row_becomes_the_header_either(content):
    with pytest.raises(InputError, match=r"no column 'text'|a row and not a header"):
        texts("a.csv", content)


@pytest.mark.parametrize(("name", "header"), [("one.tsv", 1), ("plain.txt", 0)])
def test_each_line_is_scored_as_written(run, tiny, name, header):
    tiny.save("lm.jlm")
    path = TOOLKITS / "header" / name
    scored = run("score", "lm.jlm", path, "--json").stdout.splitlines()
    assert [json.loads(line)["text"] for line in scored] == path.read_text().splitlines()[header:]


@pytest.mark.parametrize(
    "lines",
    [
        ["call\ttext", "see you", "bye"],
        ["call,text,email", "see you", "bye"],
        ["call, text, email", "red, green, blue"],
        ["see you", "bye", "call\ttext"],
        ["text", "me"],
    ],
)
def test_prose_stays_prose_in_a_text_file_and_in_a_lone_column(lines):
    assert texts("a.txt", "\n".join(lines)) == lines
    assert texts("a.csv", "\n".join(["text", *lines])) == lines


def test_a_file_that_could_be_a_table_or_text_is_refused():
    with pytest.raises(InputError, match="Give --format tsv or --format text"):
        texts("a.txt", "call\ttext\nsee you\nyes\tno\nbye\n")


def test_a_long_cell_is_read_and_the_process_keeps_its_own_limit():
    limit = csv.field_size_limit()
    assert texts("a.csv", f'id,text\n1,"{"a" * 2 * limit}"\n') == ["a" * 2 * limit]
    assert csv.field_size_limit() == limit


def test_kaldi_ids_are_refused_until_a_format_is_named(run):
    folder = TOOLKITS / "kaldi-text-ids"
    assert "--format kaldi" in run.refusal("train", folder / "text", "-o", "lm.jlm")
    assert trained(run, folder / "text", "--format", "text")[0].summary.words > 18
    assert "--format" not in trained(run, folder / "plain.txt")[1]
    plain = Path("lm.jlm").read_bytes()
    lm, _ = trained(run, folder / "text", "--format", "kaldi")
    assert (lm.summary.words, len(lm.vocabulary)) == (18, 12)
    assert Path("lm.jlm").read_bytes() == plain


@pytest.mark.parametrize(
    ("layout", "format"),
    [("103-1240-000{0} {1}", "kaldi"), ("{0}\t{1}", "kaldi"), ("{1} (an{0}-fash-b)", "trn")],
)
def test_so_are_other_ids(layout, format):
    content = "\n".join(layout.format(*pair) for pair in enumerate(SENTENCES))
    with pytest.raises(InputError, match=f"--format {format}"):
        texts("a.txt", content)
    assert texts("a.txt", content, format=format) == SENTENCES


def test_conllu_gives_its_sentences(run):
    lm, _ = trained(run, TOOLKITS / "conllu-as-lm-text/tiny.conllu")
    assert (lm.summary.sentences, lm.summary.words) == (1, 2)
    rows = [("1-2", "du"), (1, "de"), (2, "le"), (2.1, "est"), (1, "#"), (2, "oui")]
    assert texts("a", "# text = du\n" + "".join(WORD.format(*r) for r in rows)) == [
        "de le",
        "# oui",
    ]
    assert texts("a", "# global.columns = FORM UPOS\n#\tSYM\nb\tX\n\nc\tX\n") == ["# b", "c"]


@pytest.mark.parametrize(
    ("content", "what"),
    [
        ("1\n00:00:01,000 --> 00:00:02,000\nhello\n", "subtitles"),
        ("<!DOCTYPE html>\n<title>404</title>\n", "HTML"),
        ("u1 1 0.00 0.30 red\nu1 1 0.30 0.25 fox\n", "CTM"),
        ("-DOCSTART- -X- O O\n\nEU NNP B-NP B-ORG\n", "tagged text"),
        ("VERSION=1.0\nN=2 L=1\n", "lattice"),
    ],
)
def test_annotations_are_refused_unless_they_are_called_text(content, what):
    with pytest.raises(InputError, match=f"{what}.*--format text"):
        texts("a.txt", content)
    assert texts("a.txt", content, format="text") == content.splitlines()


@pytest.mark.parametrize(
    "command",
    ["train {} -o a", "info {}", "tagger train {} -o a", "tagger tag {}", "acoustic info {}"],
)
def test_a_git_lfs_pointer_is_refused_as_one(run, command):
    pointer = TOOLKITS / "lfs-pointer/big.txt"
    assert "Git LFS pointer" in run.refusal(*(pointer if a == "{}" else a for a in command.split()))


def test_invisible_characters_make_no_words(run):
    lm, stderr = trained(run, TOOLKITS / "invisible-words/text.txt")
    assert "U+200B, U+200E, U+00AD" in stderr
    assert not {"\u200b", "\u200e", "\xad"} & set(lm.vocabulary)
    assert lm.tokenizer.split("\u200fco\xadop \u200c co\x7fop") == ["coop", "coop"]
    assert lm.tokenizer.split("\x1b[32mred fox\x1b[0m") == ["red", "fox"]


@pytest.mark.parametrize("tokens", ["words", "chars"])
def test_a_joiner_inside_a_word_stays_without_one(caplog, tokens):
    word = "\u0645\u06cc\u200c\u0631\u0648\u0645"
    lm = jlrlm.train([word, word.replace("\u200c", "")], model="kn", tokens=tokens)
    assert (word if tokens == "words" else "\u200c") in lm.vocabulary
    assert "invisible" not in caplog.text


def test_turkish_is_lower_cased_by_its_own_rules(run):
    text = TOOLKITS / "turkish-lowercase/text.txt"
    lm, _ = trained(run, text, "--lowercase")
    assert len(lm.vocabulary) == 7
    decomposed = unicodedata.normalize("NFD", "IRMAK \u0130NCE M\u0130LL\u00ce")
    assert lm.tokenizer.split(decomposed) == ["\u0131rmak", "ince", "mill\u00ee"]


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ("", "I"),
        ("--lowercase", "i"),
        ("--lowercase-turkish", "\u0131"),
        ("--lowercase --lowercase-turkish", "\u0131"),
    ],
)
def test_english_with_a_turkish_name_is_lower_cased_as_turkish_only_on_request(run, options, word):
    Path("a.txt").write_text("I think I saw \u0130zmir", "utf-8")
    assert trained(run, "a.txt", *options.split())[0].vocabulary[3] == word


def test_a_word_list_in_another_case_is_refused(run):
    Path("a.txt").write_text("red fox")
    Path("list.txt").write_text("RED\nFOX")
    assert "--lowercase" in run.refusal("train", "a.txt", "--vocab", "list.txt", "-o", "lm.jlm")
    assert (
        trained(run, "a.txt", "--vocab", "list.txt", "--lowercase")[0].evaluate("a.txt").unknown
        == 0
    )


def test_ids_in_earlier_text_are_refused_with_an_option_that_reads_them(run):
    text = TOOLKITS / "kaldi-text-ids/text"
    jlrlm.train(articles(20, 0), dev=articles(10, 1), model="kn", cache=True).save("lm.jlm")
    assert "--after-format kaldi" in run.refusal("predict", "lm.jlm", "--after", text)
    assert run("predict", "lm.jlm", "--after", text, "--after-format", "kaldi").stdout


def test_a_second_pronunciation_is_no_second_word(run):
    folder = TOOLKITS / "vocab-sphinx-variants"
    assert (
        len(trained(run, folder / "text.txt", "--vocab", folder / "words.dic")[0].vocabulary) == 6
    )
    Path("cmu").write_text(";;; A comment\nREAD(1)  R EH D\nf(2)\n<UNK> SPN\n")
    lm, _ = trained(run, folder / "text.txt", "--vocab", "cmu", "--lowercase")
    assert sorted(lm.vocabulary)[3:] == ["f(2)", "read"]


@pytest.mark.parametrize("name", ["labels.txt", "bars.txt", "tokens.txt", "labels.json"])
def test_a_list_of_characters_keeps_the_gap_between_words(run, name):
    folder = (
        "chars-vocab-loses-space" if name in "labels.txt bars.txt" else "alphabet-space-with-id"
    )
    text, labels = TOOLKITS / folder / "text.txt", TOOLKITS / folder / name
    lm, _ = trained(run, text, "--tokens", "chars", "--vocab", labels)
    assert lm.evaluate(text).unknown == 0
    assert not {"|", "0"} & set(lm.vocabulary)


BAD_TABLES = {
    "voice.tsv": "id\ttext\tlocale\tsegment\n1\ta\ten\t\n2\tb\tstray\ten\t\n3\tc\ten\t\n",
    "long.tsv": "id\ttext\n1\ta\n2\tb\tstray\n3\tc\n",
    "open.csv": 'id,text\n1,a\n2,"b\n3,c\n',
    "shut.csv": 'id,text\n1,a\n2,"b" or so\n3,"c"\n',
    "cut.jsonl": '{"text": "a"}\n\n{"text": \n{"text": "c"}\n',
}


@pytest.mark.parametrize("name", BAD_TABLES)
def test_a_bad_row_is_refused_or_skipped_and_counted(run, name):
    with pytest.raises(InputError, match=r"line 3: .* --skip-bad-rows"):
        texts(name, BAD_TABLES[name])
    with jlrlm.skipping_bad_rows() as skipped:
        assert texts(name, BAD_TABLES[name]) == ["a", "c"]
    assert skipped == {name: {3}}
    lm, stderr = trained(run, name, "--skip-bad-rows")
    assert (lm.summary.sentences, f"Skipped 1 bad row of {name}." in stderr) == (2, True)
