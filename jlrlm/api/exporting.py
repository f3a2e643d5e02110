"""Writing any model as an ARPA file."""

import os
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jlrlm.core.arpa import write_table
from jlrlm.core.backoff import BackoffModel
from jlrlm.core.model import Model
from jlrlm.core.ngrams import HIGHEST_ORDER
from jlrlm.core.perplexity import Evaluation
from jlrlm.errors import SettingError, check_whole, notice
from jlrlm.export import decoders, pruning, tables
from jlrlm.formats.alphabet import read_alphabet
from jlrlm.formats.files import PathLike, check_writable
from jlrlm.models.task import Progress
from jlrlm.text.scopes import Label
from jlrlm.text.tokenizer import Tokenizer


class Export(NamedTuple):
    """What was written.

    Attributes:
        ngrams: The entries of each order.
        exact: Whether the file holds the model's own probabilities.
        model: With dev text, how the model itself predicts it.
        table: With dev text, how the file predicts it.
    """

    ngrams: list[int]
    exact: bool
    model: Evaluation | None = None
    table: Evaluation | None = None


def export(
    model: Model,
    tokenizer: Tokenizer,
    path: PathLike,
    *,
    size: int | None,
    order: int | None,
    decoder: str | None,
    alphabet: PathLike | Iterable[str] | None,
    case: str | None,
    unk: str | None,
    labels: Sequence[Label],
    progress: Progress,
) -> tuple[BackoffModel, bool]:
    """Check the request, then make and write the table. Returns it, and whether it is exact."""
    rules, words = decoders.decoder_named(decoder), len(model.vocabulary)
    if order is not None:
        check_whole("The order", order, 1, HIGHEST_ORDER)
    order = min(order or model.order, model.order)
    if order not in rules.orders:
        raise SettingError(
            f"{decoder} reads orders {rules.orders[0]} to {rules.orders[-1]}, and this table would "
            f"have order {order}. Give --order, or train at another."
        )
    if rules.suffix and not os.fspath(path).endswith(rules.suffix):
        raise SettingError(f"{decoder} finds the words only in a plain file named *{rules.suffix}.")
    if size is not None:
        check_whole("The size", size, 1)
        if size < words + rules.orders[0] - 1:
            raise SettingError(
                f"The size is {size:,}, but the vocabulary alone takes {words:,} entries. "
                f"Give a larger size, or train with a smaller --vocab-size."
            )
    known = None if alphabet is None else read_alphabet(alphabet)
    spellings = decoders.spell(
        model.vocabulary, tokenizer, rules, unk=unk, case=case, alphabet=known
    )
    check_writable(path)

    size = size or tables.usual_size(model, order)
    table = tables.rich_table(model, order, size, labels, progress)
    is_exact = tables.is_exact(model) and order == model.order
    if rules.floor or rules.lone_unknown:
        table = tables.with_suffixes(table)
    banned = decoders.holding_unknown(table) if rules.lone_unknown else []
    if (
        sum(table.index.sizes) > size
        or any(level.any() for level in banned)
        or (rules.floor and decoders.lies_below_backoff(table))
    ):
        table = pruning.prune(tables.with_suffixes(table), size, floor=rules.floor, banned=banned)
        orders = sum(entries > 0 for entries in table.index.sizes)
        table, is_exact = table.truncated(max(orders, rules.orders[0])), False
    write_table(table, path, spellings)
    if tokenizer.nfc or (tokenizer.lowercase and not case):
        notice(
            "An ARPA file cannot ask for lower case or NFC: its decoder must be given such text."
        )
    return table, is_exact
