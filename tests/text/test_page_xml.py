"""PAGE and ALTO files, as training text and as references."""

import gzip
from pathlib import Path

import pytest

import jlrlm
from jlrlm.decoding.references import read_references
from jlrlm.text import page_xml
from jlrlm.text.records import Reader
from tests.support import CASES

PAGE, ALTO = (CASES / "pages" / name for name in ("letter-1.xml", "letter-2.xml"))
PAGE_LINES = ["Kew, May 3rd", "My dear Sir,", "the ferns & <seeds> came", "to-day", "a note"]
ALTO_LINES = ["I am very grate-", "ful for the café"]


def texts(path, **options):
    return [record.text for record in Reader(**options).records(path)]


def test_lines_come_once_each_in_reading_order():
    assert texts(PAGE) == PAGE_LINES
    assert texts(ALTO) == ALTO_LINES


def test_a_model_learns_the_lines_and_nothing_else(run):
    run("train", PAGE, ALTO, "--model", "kn", "-o", "lm.jlm")
    expected = jlrlm.train([*PAGE_LINES, *ALTO_LINES], model="kn")
    assert jlrlm.load("lm.jlm").vocabulary == expected.vocabulary


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.partition("\n")[2].replace(" xmlns=", " xmlns:x=").encode(),
    ],
)
def test_other_ways_to_save_a_page_give_the_same_lines(saved, tmp_path):
    (tmp_path / "page").write_bytes(saved(ALTO.read_text("utf-8")))
    assert texts(tmp_path / "page") == ALTO_LINES


@pytest.mark.parametrize(
    "name",
    ["letter-1_r1l2", "letter-1.r1.r1l2", "lines/scan_001-r1l2.png", "test/letter-1/r1l2", "r1l2"],
)
def test_an_utterance_finds_its_line_in_a_file_or_a_folder(name):
    for source in (PAGE, PAGE.parent):
        assert read_references(source, [name], None) == ["the ferns & <seeds> came"]


def test_pages_that_share_an_id_are_told_apart_or_refused():
    names = ["letter-2_l1", "letter-1_l1"]
    assert read_references(PAGE.parent, names, None) == [ALTO_LINES[0], PAGE_LINES[0]]
    with pytest.raises(jlrlm.InputError, match="'l1' has a reference already"):
        read_references(PAGE.parent, ["l1"], None)
    with pytest.raises(jlrlm.InputError, match="'letter-1_r1l4' is no transcribed line"):
        read_references(PAGE.parent, ["letter-1_r1l4"], None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<!DOCTYPE alto [<!ENTITY a "b">]><alto>&a;</alto>', "declares entities"),
        ('<!DOCTYPE alto [<!ENTITY a SYSTEM "t.txt">]><alto>&a;</alto>', "declares entities"),
        ("<alto>\n<Layout>", r"not well-formed XML \(.*line 2"),
        ("<!DOCTYPE alto><mets></mets>", "neither PAGE nor ALTO"),
        (f"<alto>{' ' * 2000}</alto>", "larger than the limit for XML, 1,000 characters"),
        ('<PcGts><Page><ReadingOrder><a index="x"/></ReadingOrder></Page></PcGts>', "an index"),
    ],
)
def test_bad_xml_is_refused_by_name(run, monkeypatch, content, message):
    monkeypatch.setattr(page_xml, "LARGEST", 1000)
    Path("bad.xml").write_text(content)
    with pytest.raises(jlrlm.InputError, match=f"bad.xml.*{message}"):
        texts("bad.xml")
    with pytest.raises(jlrlm.InputError, match=message):
        read_references("bad.xml", ["l1"], None)


def test_a_sentence_that_mentions_alto_is_text(tmp_path):
    (tmp_path / "t.txt").write_text("<s> she sings <alto> </s>\n")
    assert texts(tmp_path / "t.txt") == ["<s> she sings <alto> </s>"]
