"""Between ARPA files and back-off tables: the marks, the base of the logarithms, and the checks."""

from collections.abc import Iterable, Sequence

import numpy as np

from jlrlm.core.backoff import BackoffModel, Entries
from jlrlm.core.perplexity import LN_10
from jlrlm.errors import InputError, notice
from jlrlm.formats.arpa import read_arpa, write_arpa
from jlrlm.formats.files import PathLike
from jlrlm.text.vocabulary import BOS, EOS, MARKS, UNK, Vocabulary

UNKNOWN_SPELLINGS = ("<unk>", "<UNK>", "[UNK]", "[unk]")
ABSENT = -100.0  # The log10 probability of a mark that the file lacks, as in KenLM.


def read_table(blocks: Iterable[str], name: str, unk: str | None = None) -> BackoffModel:
    """The table in an ARPA file, whose unknown word is `unk` or else has a usual spelling."""
    words, sections = read_arpa(blocks, name)
    if unk is not None and (unk not in words or unk in MARKS[BOS:]):
        raise InputError(f"{name} has no 1-gram {unk!r}. Give the file's own unknown word.")
    unk = unk or next((word for word in UNKNOWN_SPELLINGS if word in words), MARKS[UNK])
    renamed = {mark.upper(): mark for mark in MARKS[BOS:] if mark not in words} | {
        MARKS[UNK]: unk,
        unk: MARKS[UNK],
    }
    words = [renamed.get(word, word) for word in words]
    vocabulary = Vocabulary.of(words)
    ids = np.array([vocabulary.ids[word] for word in words], np.int32)
    with np.errstate(over="ignore"):
        levels = [
            Entries(ids[ngrams], *((LN_10 * logs).astype(np.float32) for logs in (probs, backoffs)))
            for ngrams, probs, backoffs, _ in sections
        ]
    for level in levels:
        level.log_probs[level.ngrams[:, -1] == BOS] = -np.inf

    absent = np.setdiff1d(np.arange(len(MARKS), dtype=np.int32), ids)
    for mark in absent[absent != BOS]:
        what = "the end of a sentence" if mark == EOS else "each unknown word"
        notice(f"{name} has no {MARKS[mark]}, so {what} gets log10 probability {ABSENT:g}.")
    added = Entries(absent[:, None], np.where(absent == BOS, -np.inf, LN_10 * ABSENT), 0.0 * absent)
    unigrams = Entries(*map(np.concatenate, zip(levels[0], added, strict=True)))
    table, rows = BackoffModel.from_entries(vocabulary, [unigrams, *levels[1:]])

    for depth, (level, section) in enumerate(zip(levels, sections, strict=True)):
        own = rows[depth][: len(section.lines)]
        differs = table.listed[depth][own] != level.log_probs
        if depth < table.window:
            differs |= table.backoffs[depth][own] != level.backoffs
        if differs.any():
            first, *_, last = section.lines[own == own[differs.argmax()]]
            raise InputError(
                f"{name}, line {last}: this {depth + 1}-gram is on line {first} too, with other "
                f"numbers. Remove one of them."
            )
    return table


def write_table(table: BackoffModel, path: PathLike, spellings: Sequence[str]) -> None:
    levels = table.entries()
    write_arpa(path, spellings, [(ngrams, p / LN_10, b / LN_10) for ngrams, p, b in levels])
