"""Input that could be read in two ways is refused, but only where the two differ."""

import json
from pathlib import Path

import pytest

import jlrlm
from jlrlm.errors import InputError
from jlrlm.text.records import Reader
from jlrlm.text.tables import cell

pytestmark = pytest.mark.usefixtures("run")


def rows(content):
    Path("a.tsv").write_text(content)
    return [record.row for record in Reader().records("a.tsv")]


def test_bare_words_are_sentences_whatever_files_exist(tiny):
    for name in ("yes", "no", "a.txt"):
        Path(name).write_text("private words")
    assert sorted(jlrlm.train(["yes", "no"], model="kn").vocabulary)[3:] == ["no", "yes"]
    assert len(tiny.score(["yes", "no"])) == tiny.evaluate(["yes", "no"]).sentences == 2
    for files in (["./yes", "a.txt"], [Path("yes")], "yes"):
        assert "private" in jlrlm.train(files, model="kn").vocabulary
    with pytest.raises(InputError, match="both a file's name and the word 'yes'"):
        jlrlm.train(["yes", "a.txt"], model="kn")


@pytest.mark.parametrize("text", ["test.txt", "test", "tset.txt", ["test.txt"]])
def test_the_name_of_a_file_is_not_scored_as_a_sentence(tiny, text):
    for name in ("test.txt", "test"):
        Path(name).write_text("red fox\nred hen")
    with pytest.raises(InputError, match=r"give Path\(.*give iter\("):
        tiny.score(text)
    assert len(tiny.score(Path("test.txt"))) == 2
    assert len(tiny.score(iter(["test.txt"]))) == 1


def test_a_short_row_is_refused_only_for_a_cell_that_is_read(caplog):
    content = "id\ttext\ttopic\n1\tred fox\tzoo\n2\tred hen\n3\towl\tzoo\n"
    assert [row["text"] for row in rows(content)] == ["red fox", "red hen", "owl"]
    assert not caplog.text
    with pytest.raises(InputError, match="line 3: the row ends before the column 'topic'"):
        jlrlm.train("a.tsv", factors="topic")
    with pytest.raises(InputError, match="line 5: the row ends before the column 'text'"):
        rows(content + "a lost sentence\n")
    with jlrlm.skipping_bad_rows():
        assert [cell(row, "topic") for row in rows(content)] == ["zoo", "zoo"]


def test_columns_of_one_name_are_both_kept_and_refused_where_they_differ(run, tiny):
    same, different = rows("topic\ttext\ttopic\nzoo\tred fox\tzoo\nzoo\tred hen\tfarm\n")
    assert cell(same, "topic") == "zoo"
    with pytest.raises(InputError, match="two columns are called 'topic'"):
        cell(different, "Topic")
    tiny.save("lm.jlm")
    record = json.loads(run("score", "lm.jlm", "a.tsv", "--json").stdout.splitlines()[1])
    assert (record["topic"], record["topic.1"]) == ("zoo", "farm")
