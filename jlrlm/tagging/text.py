"""Sentences for a tagger, from files or from Python objects, checked and in one Unicode form."""

import os
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jlrlm.errors import InputError
from jlrlm.formats.files import PathLike, name_of
from jlrlm.formats.tag_layout import Layout, Request
from jlrlm.formats.tagged import TaggedFile

Tokens = str | Sequence[str]
Tagged = PathLike | Iterable[PathLike | tuple[Sequence[str], Sequence[str]]]


class TaggedText(NamedTuple):
    sentences: list[list[str]]
    tags: list[list[str]]
    layout: Layout | None  # Of the first file.


def read_tagged(source: Tagged, request: Request) -> TaggedText:
    """From a path, or from any mix of paths and pairs of tokens and tags."""
    sentences, tags, layout = [], [], None
    for number, item in enumerate(_items(source), 1):
        if isinstance(item, str | os.PathLike):
            file = TaggedFile(item, request)
            pairs, layout = [sentence[:2] for sentence in file.sentences], layout or file.layout
        else:
            pairs = [_pair(item, f"Sentence {number}")]
        sentences += [composed(tokens) for tokens, _ in pairs if tokens]
        tags += [composed(own) for _, own in pairs if own]
    if not sentences:
        raise InputError(f"{name_of(source)} holds no tagged sentence. Give at least one.")
    return TaggedText(sentences, tags, layout)


def read_tokens(sentences: Iterable[Tokens], has_letters: bool) -> list[list[str]]:
    """A string is split at its spaces or, for a tagger of letters, into its letters."""
    if isinstance(sentences, str | os.PathLike):
        raise InputError("Give a list of sentences. For a file, call tag_file.")

    def split(sentence: Tokens, place: str) -> list[str]:
        if not isinstance(sentence, str):
            return composed(_strings(sentence, place))
        words = composed(sentence.split())
        return list("".join(words)) if has_letters else words

    return [split(item, f"Sentence {n}") for n, item in enumerate(_items(sentences), 1)]


def composed(strings: Iterable[str]) -> list[str]:
    return [unicodedata.normalize("NFC", string) for string in strings]


def _items(source: Any) -> Iterator[Any]:
    if isinstance(source, str | os.PathLike):
        return iter([source])
    if not isinstance(source, Iterable) or isinstance(source, bytes | Mapping):
        raise InputError(f"Sentences cannot be read from a {type(source).__name__}. Give a list.")
    return iter(source)


def _pair(item: Any, place: str) -> tuple[list[str], list[str]]:
    is_pair = isinstance(item, Sequence) and len(item) == 2
    # Two items of (token, tag) would pass for a pair, but for being tuples in a list.
    if not is_pair or (isinstance(item, list) and all(isinstance(x, tuple) for x in item)):
        raise InputError(
            f"{place}: {item!r:.40} is not a pair. Give (tokens, tags), each a list of strings."
        )
    tokens, tags = (_strings(part, place) for part in item)
    if len(tokens) != len(tags):
        raise InputError(
            f"{place} has {len(tokens)} tokens but {len(tags)} tags. Give each token one tag."
        )
    if odd := [tag for tag in tags if " ".join(tag.split()) != tag or not tag]:
        raise InputError(
            f"{place} has the tag {odd[0]!r}. Give it a name, without tabs or padding."
        )
    return tokens, tags


def _strings(items: Any, place: str) -> list[str]:
    try:
        strings = list(items)
        "".join(strings).encode()
    except (TypeError, UnicodeEncodeError):
        raise InputError(
            f"{place}: {items!r:.40} is not a list of strings. Convert each token and tag to text."
        ) from None
    return list(map(str, strings))
