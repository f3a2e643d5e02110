"""`multiwords`: joining tokens into the longer units that a text shows."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jlrlm.analysis import multiwords as rank
from jlrlm.analysis.multiwords import COMBINATIONS, JOINER, METHODS, Ranking
from jlrlm.api.language_model import LanguageModel
from jlrlm.core.ngrams import HIGHEST_ORDER
from jlrlm.data.reading import no_text
from jlrlm.errors import LARGEST_COUNT, InputError, SettingError, check_whole, notice, suggest
from jlrlm.formats.files import PathLike, display_name
from jlrlm.formats.lines import read_lines
from jlrlm.formats.records import Reader, Text
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.tokenizer import Tokenizer

MOST_ROUNDS = 1000


@dataclass(frozen=True)
class Multiwords:
    """For each round, the pairs that it joins and their scores, best first."""

    rounds: tuple[Ranking, ...]

    @property
    def units(self) -> list[str]:
        """Each unit, with `_` between its parts."""
        return [JOINER.join(pair) for ranking in self.rounds for pair in ranking]

    def resegment(self, text: Text, **reading: Any) -> list[list[str]]:
        """The tokens of each sentence, with the units joined. Blank lines stay."""
        return rank.resegment_all(_sentences(text, **reading), self.rounds)

    def precision(self, dictionary: PathLike, encoding: str | None = None) -> list[float]:
        """For each length of `units`, the share that a file of one unit a line holds."""
        return rank.precision(
            self.units, {JOINER.join(line.split()) for line in read_lines(dictionary, encoding)}
        )

    def correlation(self, other: "Multiwords") -> float:
        """Spearman's, between the lists of the first rounds."""
        return rank.spearman(self.rounds[0], other.rounds[0])

    def perplexity(self, text: Text, test: Text, order: int = 2, **reading: Any) -> float:
        """Of Kneser-Ney on the resegmented texts, for each original token that training knows.

        Every unit and training token is in the vocabulary, so all lists skip the same tokens.
        """
        check_whole("The order", order, 1, HIGHEST_ORDER)
        texts = _some_sentences(text, **reading), _some_sentences(test, **reading)
        return rank.token_perplexity(self.rounds, *texts, order)


def multiwords(
    text: Text,
    top: int = 500,
    *,
    methods: Sequence[str] = ("sparse", "product"),
    lists: PathLike | Sequence[PathLike] = (),
    combine: str = "vote",
    rounds: int = 1,
    min_count: int = 2,
    model: LanguageModel | None = None,
    **reading: Any,
) -> Multiwords:
    """Find the pairs of tokens that are most like units. Other options say how to read files.

    Args:
        top: The most pairs in a round. Each list offers twice as many to a combination.
        methods: Any of "sparse" (a model's sparse weights), "product" and "frequency".
        lists: Files of pairs from elsewhere, a pair a line and best first.
        combine: How several rankings become one: "vote" or "zipper".
        rounds: Each further round works on the resegmented text, and so finds longer units.
        model: An `slr` model of the text, for the first round. By default a bigram is trained.
    """
    check_whole("The number of multiwords", top, 1, LARGEST_COUNT // 2)
    check_whole("The number of rounds", rounds, 1, MOST_ROUNDS)
    check_whole("The minimum count", min_count, 0)
    methods = [methods] if isinstance(methods, str) else methods
    lists = [lists] if isinstance(lists, str | os.PathLike) else lists
    for name, known in (*((method, METHODS) for method in methods), (combine, COMBINATIONS)):
        if name not in known:
            raise SettingError(f"There is no method {name!r}. {suggest(name, known)}")
    if not (methods or lists):
        raise SettingError("Nothing ranks the pairs. Give a method or a list.")
    ranker = model.model if model else None
    if model and not (
        isinstance(ranker, SlrModel) and model.order > 1 and model.tokenizer.unit == "words"
    ):
        raise SettingError(
            "That model cannot rank pairs. Give an slr model of words, of order 2 or more, or none."
        )
    outside = [_read_pairs(path, reading.get("encoding")) for path in lists]
    assert ranker is None or isinstance(ranker, SlrModel)
    search = rank.Search(top, tuple(methods), combine, min_count)
    found = search.run(_some_sentences(text, **reading), rounds, ranker, outside)
    if not any(found):
        notice(f"No pair was found among those seen {min_count} times or more.")
    return Multiwords(found)


def _sentences(text: Text, **reading: Any) -> list[list[str]]:
    return [Tokenizer().split(record.text) for record in Reader(**reading).records(text)]


def _some_sentences(text: Text, **reading: Any) -> list[list[str]]:
    if not any(sentences := _sentences(text, **reading)):
        raise no_text(text)
    return sentences


def _read_pairs(path: PathLike, encoding: str | None) -> Ranking:
    pairs = []
    for line, text in enumerate(read_lines(path, encoding), 1):
        tokens, (pair, _, score) = text.split(), text.rstrip().rpartition("\t")
        # A score may follow a tab, but in "year<tab>1990" the number is the second token.
        if len(pair.replace(JOINER, " ").split()) > 1 and re.fullmatch(r"[-+.0-9e]+", score):
            del tokens[-1]
        match tokens[0].split(JOINER) if len(tokens) == 1 else tokens:
            case [first, second]:
                pairs.append((first, second))
            case [_, *_]:
                raise InputError(
                    f"{display_name(path)}, line {line}: expected two tokens, "
                    f"as in 'new york'. Mend that line."
                )
    return rank.in_order(pairs)
