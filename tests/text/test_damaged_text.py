"""Seeded fuzzing of the readers of text, tables, tagged files, word lists, alignments and audio.

Every damaged file gives a result or a `JlrlmError`. For a longer run, set JLRLM_FUZZ.
"""

import contextlib
import gzip
import io
import os
import random

import numpy as np
import pytest
import soundfile

import jlrlm
from jlrlm.acoustic import alignments
from jlrlm.acoustic.phones import read_phone_table
from jlrlm.tagging.layout import Conventions, Request
from jlrlm.tagging.text import TaggedFile
from jlrlm.text import audio, word_features
from jlrlm.text.records import FORMATS, Reader
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.word_lists import read_word_list

ROUNDS = int(os.environ.get("JLRLM_FUZZ", "300"))
SCRAPS = [
    *(c.encode() for c in '\t\n\r ,;|"#{}[]():=-+./_1\\\0\ufeff\u3000\u00b2\x1f'),
    *(
        b"\n\n",
        b'""',
        b"text",
        b"word",
        b"tag",
        b"1e999",
        b"9" * 5000,
        b"nan",
        b"\xff",
        b"[" * 2000,
    ),
]
CONLLU = "# text = a b\n1\ta\t_\tX\t_\t_\t0\troot\t_\t_\n2-3\tb\t_\t_\t_\t_\t_\t_\t_\t_\n\n" * 2
TEXTS = {
    "a.txt": "red fox\nold hen\n",
    "a.tsv": 'Title\n\nid\ttext\tx\n1\t"a ""b"""\t\n2\tc\td\n',
    "a.csv": 'id,text\n1,"a\nb"\n2,c\n',
    "a.jsonl": '{"text": "a", "n": 1}\n{"text": ["b", "c"]}\n',
    "a.json": '[{"text": "a"},\n{"text": null}]',
    "a.conllu": CONLLU,
    "a.conllup": "# global.columns = ID FORM UPOS\n1\ta\tX\n\n",
    "a.trn": "a b (u1)\nc (u2)\n",
    "text": "u1 a b\nu2 c\nu3\n",
}
TAGGED = {
    "a.conllu": CONLLU,
    "a.conllup": TEXTS["a.conllup"],
    "a.txt": "a X\nb Y\n\nc X\n",
    "a.csv": 'sentence,word,tag\n1,",",X\n1,b,Y\n2,c,X\n',
    "a.tsv": "letters\tphones\na b\tX Y\nc\tX\n",
}
ALIGNED = {
    "a.phn": "0 4000 sil\n4000 8000 s\n",
    "a.lab": "0 100 x^x-a+b=c@1\n100 200 x^a-b+x\n",
    "a.TextGrid": '"ooTextFile"\n"TextGrid"\n0\n1\n1\n"IntervalTier"\n"phones"\n'
    '0\n1\n1\n0\n1\n"a"\n',
}
WORDS = {"a.txt": "a 0.5 1\nb(2) 1 2\n  3\n", "a.json": '{"a": 0, "|": 1}'}


def wave():
    soundfile.write(content := io.BytesIO(), np.zeros(20), 16000, format="WAV")
    return content.getvalue()


def text(path, rng):
    reader = Reader(rng.choice([None] * 9 + list(FORMATS)), rng.choice([None, None, "id"]))
    return [Tokenizer().split(record.text) for record in reader.records(path)]


def tagged(path, rng):
    conventions, column = (
        Conventions(("X", "Y"), rng.random() < 0.3),
        rng.choice([None, None, 2, "tag"]),
    )
    file = TaggedFile(path, Request(None, None, column, None, rng.random() < 0.5, conventions))
    return file.with_tags(["Y"] * len(sentence.tokens) for sentence in file.sentences)


def word_list(path, rng):
    return read_word_list(path, Tokenizer(rng.choice(["words", "chars"])), None)


READERS = {
    "text": (text, TEXTS),
    "tagged": (tagged, TAGGED),
    "alignment": (lambda path, _: alignments.read_alignment(path, 16000), ALIGNED),
    "ctm": (lambda path, _: alignments.read_ctm(path), {"a": "u 1 0 0.1 a_B\nu 1 0.1 0.2 b 1\n"}),
    "phones": (lambda path, _: read_phone_table(path), {"a": 'a b\n"c","d"\nq\n'}),
    "word list": (word_list, WORDS),
    "features": (
        lambda path, _: word_features.read_features(path, str, None),
        {"a": "a\tx y\nb z\n"},
    ),
    "vectors": (
        lambda path, _: word_features.read_vectors(path, "ab", str, None),
        {"a": "1 2\na 1 2\n"},
    ),
    "audio": (lambda path, _: audio.read_audio(path), {"a.wav": wave()}),
}


def damaged(content, rng):
    data = bytearray(content.encode() if isinstance(content, str) else content)
    for _ in range(rng.randint(1, 4)):
        start = rng.randint(0, len(data))
        stop = start + rng.choice([0, 0, 1, 1, 3, 12, len(data)])
        own = data[rng.randint(0, len(data)) :][: rng.randint(0, 20)]
        data[start:stop] = rng.choice([b"", own, rng.randbytes(1), *rng.sample(SCRAPS, 4)])
    return gzip.compress(data)[: rng.choice([None, -4, 12])] if rng.random() < 0.03 else data


@pytest.mark.parametrize("kind", READERS)
def test_a_damaged_file_gives_a_result_or_a_refusal_that_names_it(kind, tmp_path):
    (read, samples), rng, refusals = READERS[kind], random.Random(0), []
    for _ in range(ROUNDS):
        path = tmp_path / rng.choice(list(samples))
        path.write_bytes(damaged(samples[path.name], rng))
        try:
            with jlrlm.skipping_bad_rows() if rng.random() < 0.3 else contextlib.nullcontext():
                read(path, rng)
        except jlrlm.JlrlmError as error:
            refusals.append(str(path) in str(error))
    assert all(refusals)
    assert 0 < len(refusals) < ROUNDS
