import bz2
import csv
import gzip
import io
import json
import lzma
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jlrlm.errors import InputError, SettingError
from jlrlm.text import lines
from jlrlm.text.records import Reader

TEXTS = ['say "hi", then go', "null", "NA", "nan", "007"]
QUOTED = ['"say ""hi"", then go"', *TEXTS[1:]]
line_of_text = st.text(
    st.characters(codec="utf-8", exclude_characters="\r\n\0\ufeff\x1a"), max_size=12
)


def texts(source, **options):
    return [record.text for record in Reader(**options).records(source)]


def saved(tmp_path, name, content):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def rows(cells, layout, header):
    return "\n".join([header, *(layout.format(cell) for cell in cells)]) + "\n"


@given(
    st.lists(line_of_text, max_size=6),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from([bytes, gzip.compress, bz2.compress, lzma.compress]),
    st.integers(1, 9),
)
def test_lines_survive_any_way_of_saving(tmp_path, monkeypatch, text, end, encoding, pack, block):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block)
    content = pack("".join(line + end for line in ["first", *text]).encode(encoding))
    assert list(lines.read_lines(saved(tmp_path, "a", content))) == ["first", *text]


@given(
    st.lists(st.text('ab ,;"\t\n\u00e9', min_size=1), max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_csv_written_by_the_standard_library_is_read_back(tmp_path, cells, delimiter, quoting):
    content = io.StringIO()
    csv.writer(content, delimiter=delimiter, quoting=quoting).writerows(
        [("id", "text"), *enumerate(cells)]
    )
    found = texts(saved(tmp_path, "a.csv", content.getvalue()))
    assert [text.split() for text in found] == [cell.split() for cell in cells]


@given(
    st.binary(max_size=40) | st.text('{}[]":,;\t\n\\text1', max_size=40).map(str.encode),
    st.sampled_from(["txt", "tsv", "csv", "jsonl"]),
    st.sampled_from([b"", b"id,text\n", b"text\tid\n", b'{"text":', b"\x1f\x8b", b"\xff\xfe"]),
)
def test_any_bytes_are_read_or_refused_by_name(tmp_path, content, suffix, start):
    try:
        outcome = all(
            isinstance(text, str | list)
            for text in texts(saved(tmp_path, f"a.{suffix}", start + content))
        )
    except InputError as error:
        outcome = f"a.{suffix}" in str(error)
    assert outcome


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("plain.tsv", rows(TEXTS, "1\t{}", "id\ttext")),
        ("from-r.tsv", rows([QUOTED[0], *(f'"{t}"' for t in TEXTS[1:])], "1\t{}", '"id"\t"text"')),
        ("excel.txt", rows(TEXTS, "1\t{}", "id\tText").replace("\n", "\r\n").encode("utf-16")),
        ("sheet.tsv", rows(QUOTED, "1\t{}", "id\ttext")),
        ("wrong.tsv", rows(QUOTED, "1;{}", "id;text")),
        ("named.csv", rows(QUOTED, "1,{}", "Text\nid,text")),
        ("titled", rows(TEXTS, "1\t{}", "A title\nid\ttext")),
        ("plain.csv", rows(QUOTED, "1,{}", "id,text")),
        ("no-suffix", rows(QUOTED, "1,{}", "id,text")),
        ("spaced.csv", rows(QUOTED, "1, {}", "id, TEXT ")),
        ("german.csv", rows(QUOTED, "1,5;{};;", "\ufeffsep=;\nid;text;;")),
        ("titled.csv", rows(QUOTED, "1,{}\n,\n", "Our corpus, second export\n\nid,text")),
        (
            "joined.csv",
            rows(QUOTED[:2], "1,{}", "id,text") + rows(QUOTED[2:], "1,{}", "\ufeffid,text"),
        ),
        ("a.jsonl", "\n\n".join(json.dumps({"id": 1, "text": text}) for text in TEXTS)),
        ("piped", "\n".join(json.dumps({"text": text}) for text in TEXTS)),
        ("a.json", json.dumps([{"text": text} for text in TEXTS], indent=2)),
        ("a.tsv.gz", gzip.compress(rows(TEXTS, "{}", "text").encode())),
    ],
    ids=lambda value: value if len(value) < 12 else "",
)
def test_tables_as_people_save_them_give_the_same_text(tmp_path, name, content):
    assert texts(saved(tmp_path, name, content)) == TEXTS


def test_a_quote_in_tsv_swallows_nothing(tmp_path):
    assert texts(saved(tmp_path, "a.tsv", 'id\ttext\n1\t"open\n2\tshut"\n')) == ['"open', 'shut"']


def test_prose_that_mentions_text_is_not_taken_for_a_table(tmp_path):
    assert texts(saved(tmp_path, "a.txt", "well, text, then\nmore\n")) == [
        "well, text, then",
        "more",
    ]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.tsv", "id\ttxet\n1\ta\n", "line 1: there is no column 'text'. Did you mean 'txet'"),
        ("a.csv", "Title\nid,body\n1,a\n", "line 2: .* Choose from: id, body"),
        ("a.csv", "id,body\n1,a\n2,text\n", "line 1: there is no column"),
        ("a.csv", "text,text\na,b\n", "two columns are called 'text'"),
        ("a.csv", "id,text\n1,a\n2,b,c\n", "line 3: 3 cells, but the header has 2"),
        ("a.csv", 'id,text\n1,a\n2,"b\n3,c\n', "line 3: a quoted cell is not closed"),
        ("a.jsonl", '{"text": "a"}\n{"text": \n', "line 2: this is not JSON"),
        ("a.jsonl", '{"text": "a"}\n{"body": "b"}\n', "line 2: there is no column 'text'"),
        ("a.jsonl", '{"text": {"a": 1}}\n', "line 1: .* is not a sentence"),
        ("a.jsonl", '{"text": "\\ud800"}\n', "line 1: .* surrogate"),
        ("a.txt", b"one\r\ntwo\rthree \xe9\n", "line 3: byte 0xE9"),
        ("a.txt", b"one\ntw\0o", "line 2: .* binary file"),
        ("a.txt", b"%PDF-1.7\n", "a PDF document"),
        ("a.txt", "\\data\\\nngram 1=3\n", "an ARPA model"),
        ("a.gz", gzip.compress(b"some words\n" * 99)[:-9], "cut short"),
    ],
    ids=range(15),
)
def test_a_malformed_file_is_refused_with_its_place(tmp_path, name, content, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        texts(saved(tmp_path, name, content))


def test_an_unknown_encoding_is_refused(tmp_path):
    with pytest.raises(SettingError, match="no encoding 'klingon'"):
        texts(saved(tmp_path, "a.txt", "a"), encoding="klingon")


def test_python_objects_are_told_from_file_names(tmp_path):
    path = saved(tmp_path, "a.txt", "from a file\n")
    assert texts([str(path), path]) == ["from a file"] * 2
    assert texts(iter(["a b", ("c", "d"), {"text": "e"}])) == ["a b", ["c", "d"], "e"]
    assert texts(["see notes.txt", "x" * 5000]) == ["see notes.txt", "x" * 5000]
    with pytest.raises(InputError, match=r"missing\.txt: there is no such file"):
        texts([str(path), "missing.txt"])
    with pytest.raises(InputError, match=r"line 2: .* is not a sentence"):
        texts(["a", [1, 2]])
    with pytest.raises(InputError, match="is a folder"):
        texts(Path(tmp_path))
