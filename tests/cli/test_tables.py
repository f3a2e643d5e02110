"""No cell that we write is a formula, `csv` reads every row, and we read the same text back."""

import csv
import io
import json
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jlrlm
from jlrlm import tagging
from jlrlm.cli.display import tsv_line
from jlrlm.decoding.references import read_references
from jlrlm.tagging.layout import Conventions, Request
from jlrlm.tagging.text import TaggedFile
from jlrlm.text.cells import tsv_cells
from jlrlm.text.records import Reader
from jlrlm.text.word_features import read_features
from tests.support import CASES

FOLDER = CASES / "recognisers/classify-documents"
ODD = ["=1+1", '"play some', '"a" b', "@ann +x", "- and", "'=1", "'tis", "\uff1dx -y"]


def safe_rows(table, delimiter="\t"):
    rows = list(csv.reader(io.StringIO(table), delimiter=delimiter))
    assert len(rows) == table.count("\n") > 0
    for cell in (cell for row in rows for cell in row):
        assert cell.lstrip()[:1] not in tuple("=+-@\uff1d") or re.fullmatch(r"-[0-9.e-]+", cell)
    return rows


@given(st.lists(st.text("'\"=+-@ a1", max_size=5), min_size=2, max_size=3))
def test_any_cells_come_back(cells):
    assert tsv_cells(tsv_line(cells)) == cells
    assert len(safe_rows(tsv_line(cells) + "\n")[0]) == len(cells)


def test_classes_of_odd_lines(run, factored):
    factored.save("lm.jlm")
    command = ["score", "lm.jlm", FOLDER / "odd.txt", "--each", "topic", "--classify"]
    lines = (FOLDER / "odd.txt").read_text().splitlines()
    Path("out.tsv").write_text(table := run(*command).stdout)
    assert [row[3] for row in safe_rows(table)] == ["text", "'=1+1", *lines[1:]]
    assert [record.text for record in Reader().records("out.tsv")] == lines
    assert [json.loads(x)["text"] for x in run(*command, "--json").stdout.splitlines()] == lines


@pytest.mark.parametrize(
    "command",
    [
        "score lm.jlm odd.txt",
        "score lm.jlm odd.txt --per-token",
        "predict lm.jlm --top 99",
        "multiwords odd.txt --method frequency",
    ],
)
def test_printed_tables(run, command):
    Path("odd.txt").write_text("\n".join(ODD * 2), "utf-8")
    jlrlm.train(ODD, model="kn").save("lm.jlm")
    assert any(
        c.startswith("'@ann") for row in safe_rows(run(*command.split()).stdout) for c in row
    )


def test_a_printed_list_of_pairs_is_read_back(run):
    Path("odd.txt").write_text("\n".join(ODD * 2), "utf-8")
    command = ["multiwords", "odd.txt", "--method", "frequency"]
    Path("pairs.tsv").write_text(run(*command).stdout, "utf-8")
    expected = jlrlm.multiwords("odd.txt", methods="frequency").units
    assert jlrlm.multiwords("odd.txt", methods=(), lists="pairs.tsv").units == expected


def test_written_clusters_are_read_back_as_features(run):
    lm = jlrlm.train(ODD * 3, model="taxonomy", order=2)
    jlrlm.clusters(lm, "clusters.tsv")
    safe_rows(Path("clusters.tsv").read_text("utf-8"))
    assert set(read_features("clusters.tsv", str, None)) >= set(" ".join(ODD).split())


def test_a_guard_is_undone_after_a_program_pads_or_quotes_the_cells(run):
    Path("said.tsv").write_text("utterance\ttext\nu1\t '- and so \n")
    assert read_references("said.tsv", ["u1"], None) == ["- and so"]
    Path("features.tsv").write_text('"\'=1"\t"sign"\n"fox"\t"noun"\n')
    assert read_features("features.tsv", str, None) == {"=1": ["sign"], "fox": ["noun"]}


def test_transcripts_are_read_back_as_references(run, tiny):
    tiny.save("lm.jlm")
    said = {f"={number}": text for number, text in enumerate(ODD)}
    rows = (json.dumps({"utterance": name, "score": -1, "text": said[name]}) for name in said)
    Path("nbest.jsonl").write_text("\n".join(rows))
    run("rescore", "lm.jlm", "nbest.jsonl", "--weight", 1, "-o", "best.tsv")
    safe_rows(Path("best.tsv").read_text("utf-8"))
    assert read_references("best.tsv", said, None) == ODD


def test_an_n_best_table_is_read_back(run, tiny):
    rows = [("utterance", "score", "text"), *((text, "-1.5", text) for text in ODD)]
    Path("nbest.tsv").write_text("\n".join(map(tsv_line, rows)), "utf-8")
    assert jlrlm.rescore(tiny, "nbest.tsv", weight=1).transcripts == {text: text for text in ODD}


def test_tags_in_a_table_are_guarded_and_those_in_conll_are_not(run):
    tagger = tagging.train([(["a", "b"], ["-X", "Y"])] * 5, settings={"iterations": 5})
    Path("in.tsv").write_text("tokens\ttags\na b\t\n")
    tagger.tag_file("in.tsv", "out.tsv")
    assert safe_rows(Path("out.tsv").read_text())[1] == ["a b", "'-X Y"]
    assert tagger.evaluate("out.tsv").unseen == 0
    Path("in.conll").write_text("a\tY\nb\tY\n\na\tY\nb\tY\n")
    tagger.tag_file("in.conll", "out.conll")
    assert Path("out.conll").read_text().startswith("a\t-X\n")


@pytest.mark.parametrize(
    ("name", "content", "tokens"),
    [
        ("in.tsv", 'word\t@note\n=1\t+x\n"=2"\t\n -\t-1\n"\t\n', ["=1", '"=2"', "-", '"']),
        ("in.csv", 'word,@note\n-DOCSTART-,\n=1,"+x,y"\n"=2",-1\n\'=3,\n', ["=1", "=2", "=3"]),
    ],
)
def test_the_cells_that_a_tagger_copies_are_guarded_once(run, name, content, tokens):
    def tagged(text):
        Path(name).write_text(text)
        file = TaggedFile(name, Request(needs_tags=False, conventions=Conventions(("X",))))
        assert [sentence.tokens for sentence in file.sentences] == [tokens]
        return file.with_tags([["X"] * len(tokens)]).decode()

    table = tagged(content)
    safe_rows(table, "," if name == "in.csv" else "\t")
    assert tagged(table) == table


def test_a_tab_in_a_taggers_plain_text_starts_no_formula(run):
    Path("in.txt").write_text("=a\t=1+1\n")
    file = TaggedFile("in.txt", Request("text", needs_tags=False))
    assert safe_rows(file.with_tags([["X", "X"]]).decode()) == [["'=a", "'=1+1", "X X"]]
