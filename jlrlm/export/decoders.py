"""What each decoder needs of an ARPA file beyond the format. Each rule follows its source code."""

import os
from pathlib import Path
from typing import NamedTuple

from jlrlm.core.ngrams import HIGHEST_ORDER
from jlrlm.errors import SettingError, check_whole, notice, suggest
from jlrlm.text.files import COMPRESSED_SUFFIXES, PathLike, plain_suffix
from jlrlm.text.vocabulary import MARKS, UNK

KENLM_BINARY_SUFFIXES = (".bin", ".binary", ".klm", ".kenlm", ".trie")


class Decoder(NamedTuple):
    """The rules of one decoder.

    Attributes:
        unknowns: The spellings that it takes for the unknown word; we write the first. With none,
            the user chooses.
        orders: Those that it loads.
        searched_order: The highest that its search looks up.
        is_transducer: It compiles the table to a weighted finite-state transducer. That has a
            symbol table, and takes a back-off path whenever it is cheaper, so none may be.
        is_suffix_tree: It needs every suffix listed, `<unk>` in no n-gram but its own, and no empty
            section, and reads token i as the character i + 100.
        words_only: Its language model is over whole words.
        has_lexicon: It needs each word's spelling in the acoustic model's labels.
        suffix: The file's name must end in this.
    """

    name: str = ""
    unknowns: tuple[str, ...] = ()
    orders: range = range(1, HIGHEST_ORDER + 1)
    searched_order: int = HIGHEST_ORDER
    is_transducer: bool = False
    is_suffix_tree: bool = False
    words_only: bool = False
    has_lexicon: bool = False
    suffix: str | None = None


_KENLM = Decoder(unknowns=(MARKS[UNK], "<UNK>"), orders=range(2, 7))  # As pip builds it.
DECODERS = {
    decoder.name: decoder
    for decoder in (
        Decoder("kaldi", is_transducer=True),
        Decoder("k2", is_transducer=True),
        Decoder("nemo", (MARKS[UNK],), range(2, HIGHEST_ORDER + 1), is_suffix_tree=True),
        _KENLM._replace(name="pyctcdecode", words_only=True, suffix=".arpa"),
        Decoder("pocketsphinx", ("<UNK>",), range(1, 6), searched_order=3, words_only=True),
        _KENLM._replace(name="flashlight", has_lexicon=True),
    )
}


def decoder_named(name: str | None) -> Decoder:
    if name is not None and name not in DECODERS:
        raise SettingError(f"There are no rules for a decoder {name!r}. {suggest(name, DECODERS)}")
    return DECODERS[name] if name else Decoder()


def choose_order(decoder: Decoder, wanted: int | None, highest: int) -> int:
    """The order to write, of a model whose own is `highest`."""
    if wanted is not None:
        check_whole("The order", wanted, 1, HIGHEST_ORDER)
    order = min(wanted or decoder.searched_order, highest)
    if order not in decoder.orders:
        raise SettingError(
            f"{decoder.name} reads orders {decoder.orders[0]} to {decoder.orders[-1]}, and this "
            f"table would have order {order}. Give --order, or train at another."
        )
    searched = f"{decoder.name} searches with n-grams of at most {decoder.searched_order} words"
    if order > decoder.searched_order:
        notice(f"{searched}, so it will not use the longer ones. Leave out --order.")
    elif wanted is None and order < highest:
        notice(f"{searched}, so all of the size is spent on order {order} and below.")
    elif wanted is not None and wanted > highest:
        notice(
            f"Writing order {highest}, the model's own. For order {wanted}, train at that order."
        )
    return order


def check_name(decoder: Decoder, path: PathLike) -> None:
    """Refuse a file's name under which the decoder would not read it."""
    if decoder.suffix and not os.fspath(path).endswith(decoder.suffix):
        raise SettingError(
            f"{decoder.name} finds the words only in a plain file named *{decoder.suffix}."
        )
    if decoder.is_suffix_tree and Path(path).suffix.lower() in (*COMPRESSED_SUFFIXES, ".nemo"):
        raise SettingError(
            f"{decoder.name} reads ARPA only as plain text, and a *.nemo file as a checkpoint. "
            f"Name the output *.arpa."
        )


def notice_if_not_binary(path: PathLike, what: str) -> None:
    """A user of KenLM expects its binary format under some names. Say `what` the file holds."""
    if plain_suffix(path) in KENLM_BINARY_SUFFIXES:
        notice(
            f"{path} is {what}, not a KenLM binary. For that, export to lm.arpa and run KenLM's "
            f"'build_binary lm.arpa lm.binary'."
        )
