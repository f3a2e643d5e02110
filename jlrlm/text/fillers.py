"""The labels in a recogniser's output that are not words: marks, noises and silences."""

import re
from collections.abc import Callable, Collection, Container

# Never words. HTK, Sphinx, SRILM and Kaldi each have their own.
SENTENCE_START = re.compile(r"<s>|!SENT_START|!ENTER|SENT-START", re.IGNORECASE)
SENTENCE_END = re.compile(r"</s>|!SENT_END|!EXIT|SENT-END", re.IGNORECASE)
EMPTY = re.compile(r"!NULL|<eps>|", re.IGNORECASE)

# Written so that nobody takes them for words, though a model may have learned to predict them.
_TAG = re.compile(
    r"\[(?!unk\]).*\]|\+\+.*\+\+|<(sil|laugh|laughter|[\w-]*noise)>|!sil|-pau-", re.IGNORECASE
)
# Usual names for silence that are also words in some language.
SILENCES = frozenset({"sil", "SIL", "sp", "SP", "SILENCE"})


def is_mark(label: str) -> bool:
    return any(mark.fullmatch(label) for mark in (SENTENCE_START, SENTENCE_END, EMPTY))


def is_tag(label: str) -> bool:
    """Whether a label is a mark or a noise by its spelling alone, as `[laughter]` is."""
    return is_mark(label) or bool(_TAG.fullmatch(label))


def find_fillers(
    labels: Collection[str],
    vocabulary: Container[str],
    normalise: Callable[[str], str],
    silences: Container[str],
) -> set[str]:
    """The marks among `labels`, and the tags and `silences` that the model does not know.

    >>> sorted(find_fillers(["[um]", "sil", "sp", "bunu"], {"sil"}, str.lower, SILENCES))
    ['[um]', 'sp']
    """
    suspects = {label for label in labels if is_tag(label) or label in silences}
    # Among lower-case words, SILENCE is not the word "silence" of a model that folds case.
    has_lower_case = any(label.islower() for label in labels if label not in suspects)

    def is_known(label: str) -> bool:
        return (label if has_lower_case and label in silences else normalise(label)) in vocabulary

    return {label for label in suspects if is_mark(label) or not is_known(label)}
