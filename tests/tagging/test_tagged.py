"""Tagged files as people save them: what is read, and that only the tags change on the way back."""

import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jlrlm
from jlrlm.errors import InputError
from jlrlm.tagging.layout import Conventions, Request
from jlrlm.tagging.text import TaggedFile
from jlrlm.text.cells import Dialect
from tests.support import CASES

WORDS = [(["The", "café", ","], ["DET", "NOUN", "PUNCT"]), (["#", '"'], ["SYM", "PUNCT"])]
LETTERS = [(list("née"), ["N", "EY", "-"]), (["a"], ["AH"]), (list("ox"), ["AA", "KS"])]
KNOWS_WORDS = Conventions(("DET", "NOUN", "PUNCT", "SYM"), False, "form", "upos")
KNOWS_LETTERS = Conventions(("N", "EY", "-", "AH", "AA", "KS"), True, "letters", "phones")

CONLLU = """\
# text = The café,
1|The|the|{}|DT|_|2|det|_|_
2-3|café,|_|_|_|_|_|_|_|_
2|café|café|{}|NN|_|0|root|_|SpaceAfter=No
2.1|is|be|AUX|VBZ|_|_|_|2:cop|_
3|,|,|{}|,|_|2|punct|_|_

#sent_id=2
1|#|#|{}|NN|_|0|root|_|_
2|"|"|{}|''|_|1|punct|_|_

""".replace("|", "\t")
TABS = 'The\t{}\ncafé\t{}\n,\t{}\n\n#\t{}\n"\t{}\n'
SHEET = TABS.replace('"', '""""')
TABLE = "word\tletters\tphones\nnée\tn é e\t{} {} {}\na\ta\t{}\nox\to x\t{} {}\n"

# Each has a gap for every tag.
FILES = {
    "a.conllu": CONLLU,
    "conllu.txt": CONLLU,
    "spaces.conllu": CONLLU.replace("\t", "  "),
    "unparted.conllu": CONLLU.replace("\n\n", "\n"),
    "plus.conllup": "# global.columns = FORM UPOS X:Y\n" + TABS.replace("{}", "{}\t_"),
    "tabs.tsv": TABS,
    "header.tsv": "Token\tTag\n" + SHEET,
    "joined.tsv": "word\tpos\n" + SHEET.replace("\n\n", "\n\nword\tpos\n"),
    "padded.txt": TABS.replace("\t", " \t ").replace("\n\n", "\n \t\n\n"),
    "remarks.txt": "# Made by a script\n" + TABS.replace("\n\n", "\n\n# id = 2\n"),
    "ner.txt": "-DOCSTART- -X- O\n\n" + TABS.replace("\t", " X "),
    "numbered.txt": '1 The {}\n2 café {}\n3 , {}\n\n1 # {}\n2 " {}',
    "sheet.tsv": SHEET.replace("\n\n", "\n\t\n"),
    "sheet.csv": 'Tags\nsentence,tag,token\n1,{},The\n,,\n1,{},café\n1,{},","\n2,{},#\n2,{},""""',
    "once.csv": 'Sentence #;Word;Tag\nS 1;The;{}\n;café;{}\n;,;{}\nS 2;#;{}\n;"""";{}\n',
    "last.tsv": 'tag\tword\n{}\tThe\n{}\tcafé\n{}\t,\n\n{}\t#\n{}\t""""\n',
    "sentences.tsv": 'tokens\ttags\nThe café ,\t{} {} {}\n# "\t{} {}\n',
    "g2p.tsv": TABLE,
    "g2p.csv": "sep=,\n" + TABLE.replace("\t", ", "),
    "g2p-lexicon.txt": "née\t{} {} {}\na\t{}\nox\t{} {}\n",
}


@pytest.fixture
def opened(tmp_path):
    def open_as(name, content, **request):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return TaggedFile(tmp_path / name, Request(**request))

    return open_as


def filled(template, sentences, change=str):
    return template.format(*(change(tag) for _, tags in sentences for tag in tags))


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("mark", "line_end", "encoding"),
    [("", "\n", "utf-8"), ("\ufeff", "\r\n", "utf-16-le"), ("\ufeff", "\r", "utf-8")],
)
def test_a_file_is_read_and_only_its_tags_change(opened, name, mark, line_end, encoding):
    wanted, conventions = (LETTERS, KNOWS_LETTERS) if "g2p" in name else (WORDS, KNOWS_WORDS)
    template = mark + FILES[name].replace("\n", line_end)
    content = filled(template, wanted).encode(encoding)
    for request in ({}, {"needs_tags": False, "conventions": conventions}):
        file = opened(name, content, **request)
        assert [sentence[:2] for sentence in file.sentences] == wanted
        written = file.with_tags([f"new{tag}" for tag in tags] for _, tags in wanted)
        assert written == filled(template, wanted, "new{}".format).encode(encoding)


@pytest.mark.parametrize(
    ("name", "content", "conventions", "wanted"),
    [
        ("a.txt", "The café ,\n\nsat down\n", KNOWS_WORDS, "The café ,\tX X X\n\nsat down\tX X\n"),
        ("a.txt", "word for word", KNOWS_WORDS, "word for word\tX X X"),
        ("a.txt", "The\ncafé\n\nsat\n", KNOWS_WORDS, "The\tX\ncafé\tX\n\nsat\tX\n"),
        ("a.tsv", "The\tthe\ncafé\tcafé\n", KNOWS_WORDS, "The\tthe\tX\ncafé\tcafé\tX\n"),
        ("a.csv", "id,text\n7,a b\n8,c d\n", KNOWS_WORDS, "id,text,upos\n7,a b,X X\n8,c d,X X\n"),
        ("a.txt", "ox\nne\u0301e\n", KNOWS_LETTERS, "ox\tX X\nne\u0301e\tX X X\n"),
        ("a.tsv", "word\nox\nsword\n", KNOWS_LETTERS, "word\tphones\nox\tX X\nsword\tX X X X X\n"),
        ("a.txt", "", KNOWS_WORDS, ""),
    ],
)
def test_a_file_without_tags_gains_them_and_loses_nothing(
    opened, name, content, conventions, wanted
):
    file = opened(name, content, needs_tags=False, conventions=conventions)
    assert file.with_tags(["X"] * len(s.tokens) for s in file.sentences).decode() == wanted


@pytest.mark.parametrize(
    ("content", "conventions"),
    [
        ("what is it ?\nwho is he ?\n", KNOWS_WORDS),
        ("10 people came to the party last night with me\n", KNOWS_WORDS),
        ("send a text to my phone\nit is here\n", KNOWS_WORDS),
        ("\tThe dog barks\n\tIt sleeps\n", KNOWS_WORDS),
        ("c a t\nd o g\n", Conventions(("k", "t", "d", "g"), True)),
    ],
)
def test_plain_text_that_resembles_columns_keeps_every_word(opened, content, conventions):
    file = opened("a.txt", content, needs_tags=False, conventions=conventions)
    written = file.with_tags(["X"] * len(s.tokens) for s in file.sentences).decode()
    lines = content.splitlines()
    assert written.splitlines() == [f"{x}\t{' '.join('X' * len(x.split()))}" for x in lines]


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        ("u1\ta b\nu2\tc d\n", "u1\ta b\tX X\nu2\tc d\tX X\n"),
        ("text\tnote\na b\t\n", "text\tnote\tupos\na b\t\tX X\n"),
        ("text\ttags\na b\t\n", "text\ttags\na b\tX X\n"),
        ("a\t_\ndogs\tdog\nb\t_\n", "a\t_\tX\ndogs\tdog\tX\nb\t_\tX\n"),
        ("a\t?\nb\t_\n", "a\tX\nb\tX\n"),
        ("text\nyes\nno\na b\n", "text\tupos\nyes\tX\nno\tX\na b\tX X\n"),
    ],
)
def test_tags_go_beside_the_text_and_over_no_other_column(opened, content, wanted):
    file = opened("a.tsv", content, needs_tags=False, conventions=KNOWS_WORDS)
    assert file.with_tags(["X"] * len(s.tokens) for s in file.sentences).decode() == wanted


def test_a_table_of_mostly_single_words_is_still_a_table(opened):
    file = opened("a.tsv", "yes\tI\nno\tI\nthe dog\tD N\n")
    assert [s.tags for s in file.sentences] == [["I"], ["I"], ["D", "N"]]


def test_columns_can_be_named_or_numbered(opened):
    content = gzip.compress(filled(CONLLU, WORDS).encode("cp1252"))
    file = opened("a.gz", content, token_column=3, tag_column="XPOS", encoding="cp1252")
    assert file.sentences[0][:2] == (["the", "café", ","], ["DT", "NN", ","])
    with pytest.raises(InputError, match="cp1252, which lacks the 'ŋ'"):
        file.with_tags([["ŋ"] * 3, ["ŋ"] * 2])


@pytest.mark.parametrize("token", ["word", "\u3000", "New York"])
def test_an_odd_first_token_is_a_token(opened, token):
    file = opened("a.tsv", f"{token}\tPOS\nof\tIN\nthe\tDT\n's\tPOS\n")
    assert file.sentences[0].tokens == [token, "of", "the", "'s"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", "a X\nb Y\nc\nd X\n", "line 3: 1 column where there should be 2"),
        ("a.tsv", "a\tX\nb\tY\tZ\nd\tX\n", "line 2: 3 columns where there should be 2"),
        ("a.conllu", filled(CONLLU, WORDS)[:-12], "line 10: 7 columns where there should be 10"),
        ("a.conllu", CONLLU.replace("{}", "_"), "no tags in column upos"),
        ("a.tsv", "letters\tphones\no x\tAA K S\n", "line 2: 2 tokens but 3 tags"),
        ("a.csv", "word,tag\na,X\nb,\n", "line 3: 'b' has no tag"),
        ("a.csv", "sentence,tag\n1,X\n1,Y\n", "no column of tokens"),
        ("a.txt", "Just some words\nand then a few more\nyes\n", "holds no tagged text"),
        ("a.txt", "\n", "holds no tagged text"),
        ("a.jsonl", '{"tokens": ["a"], "tags": ["X"]}\n', "holds JSON"),
        ("a.txt", "The/DT dog/NN\nIt/PRP sleeps/VBZ\n", "with slashes"),
    ],
)
def test_a_fault_is_named_with_its_place(opened, name, content, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        _ = opened(name, content).sentences


@pytest.mark.parametrize(
    ("name", "given", "tokens"),
    [
        ("hash-tab-comment/train.tsv", {"token_column": 2, "tag_column": 3}, "Ana lacht, Bo geht"),
        ("hash-tab-comment/train.tsv", {}, "Ana lacht, Bo geht"),
        ("extra-columns/train.conllu", {}, "Owls hunt, Yes"),
        ("space-token/train.conll", {}, "red fox, old hen"),
    ],
)
def test_files_of_other_toolkits_give_their_sentences(name, given, tokens, caplog):
    file = TaggedFile(CASES / f"toolkits/tagger-{name}", Request(**given))
    assert ", ".join(" ".join(sentence.tokens) for sentence in file.sentences) == tokens
    assert ("line 2: a blank token" in caplog.text) == ("space" in name)


@pytest.mark.parametrize(
    "content",
    ["#\tsource\tdate\n1\ta\tX\n2\tb\tY\n", "a X\n  O\nb Y\n", "word,tag\na,X\n,O\nb,Y\n"],
)
def test_other_comments_and_blank_tokens_are_passed_over(opened, content):
    assert [s[:2] for s in opened("a", content).sentences] == [(["a", "b"], ["X", "Y"])]


def test_bad_rows_are_skipped_on_request(opened):
    with jlrlm.skipping_bad_rows() as skipped:
        (sentence,) = opened("a.tsv", "a\tX\nb\tY\tZ\nd\tX\n").sentences
    assert (sentence.tokens, *skipped.values()) == (["a", "d"], {2})


CELL = st.text('a,;" ', min_size=1).filter(lambda cell: cell == cell.strip())


@given(st.lists(CELL, min_size=1, max_size=4), CELL, st.integers(0, 4))
def test_replacing_a_quoted_cell_leaves_the_others(cells, new, column):
    dialect, column = Dialect(",", quoted=True), min(column, len(cells))
    line = ",".join('"{}"'.format(cell.replace('"', '""')) for cell in cells)
    changed = dialect.replaced(line, column, new)
    assert dialect.cells(changed) == [*cells[:column], new, *cells[column + 1 :]]
