"""`Paris`, `paris` and `Paris,` as forms of one word, which share what was learned about it.

A form is a *core* in lower case, with a letter case and with marks before and after it. The known
words with one core are its *family*. A new form of a known core has the probability

    p(family | h) * share(form | family)

where the first factor adds up the model's probabilities of the family's words.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.ngrams import expand
from jlrlm.text.respelling import is_punctuation, stops_in
from jlrlm.text.vocabulary import MARKS, NOTHING, UNK, Vocabulary

FEWEST_FORMS = 0.05  # Of the vocabulary: the words with capitals or marks that turn sharing on.
SHARED = 0.5  # The weight of the family's prediction, beside that of the form itself.
NEW_FORMS = 2.0  # Unseen forms count as this many uses for each form that a family has.
CASE_PRIOR = 0.5  # How many forms the whole vocabulary's letter cases count as, in a family.
CASES: tuple[Callable[[str], str], ...] = (str, str.capitalize, str.upper)


class Form(NamedTuple):
    """The parts of a word. `case` indexes `CASES`.

    >>> Form.of('"Paris,', marks='",')
    Form(before='"', core='paris', case=1, after=',')
    """

    before: str
    core: str
    case: int
    after: str

    @classmethod
    def of(cls, word: str, marks: str) -> "Form":
        """A word in none of the `CASES`, or of marks alone, is its own core."""
        body = word.strip(marks) or word
        before, _, after = word.partition(body)
        core = body.lower()
        for case, recase in enumerate(CASES):
            if recase(core) == body:
                return cls(before, core, case, after)
        return cls(before, body, 0, after)


class Relatives(NamedTuple):
    """The probability of word number i is the weighted sum over the known `words` that it owns."""

    owners: Int[np.ndarray, " relatives"]
    words: Int[np.ndarray, " relatives"]
    weights: Float[np.ndarray, " relatives"]


@dataclass(frozen=True, eq=False)
class WordForms:
    """The families of a vocabulary, and the share of each form in its family.

    Attributes:
        unigram: The probability of each word after no history.
        one_use: About that of a word that was seen once.
        marks: The punctuation in the vocabulary.
    """

    vocabulary: Vocabulary
    unigram: Float[np.ndarray, " vocabulary"]
    one_use: float
    marks: str

    @classmethod
    def of(
        cls, vocabulary: Vocabulary, unigram: Float[np.ndarray, " vocabulary"], rare_share: float
    ) -> "WordForms | None":
        """None for a text in one case and without punctuation, whose words have one form each.

        Args:
            rare_share: The share of the text's tokens that were seen once.
        """
        words = vocabulary.words[len(MARKS) :]
        marks = "".join(sorted(filter(is_punctuation, set("".join(words)))))
        stops = stops_in(marks)
        punctuated = sum(0 < len(word.strip(stops)) < len(word) for word in words)
        capitalised = sum(word[0].isupper() and not word.isupper() for word in words)
        if punctuated + capitalised <= FEWEST_FORMS * len(words):
            return None
        ascending = np.sort(unigram[len(MARKS) :])
        median_rare = np.searchsorted(ascending.cumsum(), rare_share / 2, "right")
        return cls(vocabulary, unigram, float(ascending.take(median_rare, mode="clip")), marks)

    def relatives(self, words: Int[np.ndarray, " batch"], novel: Sequence[str]) -> Relatives:
        """The family of each word. Ids past the vocabulary index `novel`."""
        size, (starts, by_family) = len(self.vocabulary), self._by_family
        is_novel = words >= size
        families, shares = (x.take(words, mode="clip") for x in (self._families, self._shares))
        families[is_novel], shares[is_novel] = self._look_up(
            novel[word - size] for word in words[is_novel].tolist()
        )
        has_family = (shares > 0) & (words != UNK)
        owners, places = expand(starts[families] * has_family, starts[families + 1] * has_family)
        members = by_family[places]
        weights = SHARED * shares[owners] + (1 - SHARED) * (members == words[owners])
        return Relatives(owners, members, weights)

    def shared(
        self, probs: Float[np.ndarray, "batch vocabulary"], novel: Sequence[str]
    ) -> Float[np.ndarray, "batch _words"]:
        """Distributions after sharing, and then a column for each `novel` word.

        What the known words give up goes to `<unk>`, so each row keeps its sum.
        """
        starts, by_family = self._by_family
        pools = SHARED * np.add.reduceat(probs[:, by_family], starts[:-1], axis=1)
        known = (1 - SHARED) * probs + pools[:, self._families] * self._shares[None, :]
        known[:, UNK] += np.maximum(probs.sum(axis=1) - known.sum(axis=1), 0)
        families, shares = self._look_up(novel)
        return np.hstack([known, pools[:, families] * shares[None, :]])

    def stand_in(self, word: str) -> int | None:
        """The known form that stands for an unknown one in a history: the likeliest of those that
        end in the same marks, as they tell whether the sentence goes on."""
        form = Form.of(word, self.marks)
        return self._stand_ins.get((form.core, form.after))

    def lookahead(self, partial: str) -> float:
        """About the unigram probability of all new forms that begin with these letters."""
        body = partial.lstrip(self.marks)
        before = partial.removesuffix(body)
        if not body:
            return SHARED * self._core_prefixes[""] * self._before_prefixes.get(before, 0.0)
        mass = self._core_prefixes.get(body.lower(), 0.0)
        form = Form.of(body, self.marks)
        if form.after and form.core in self._numbers:
            whole = self._unseen_masses[self._numbers[form.core]]
            mass += whole * self._after_prefixes.get(form.after, 0.0)
        return SHARED * mass * self._befores.get(before, 0.0) * self._cases[form.case]

    def _look_up(
        self, words: Iterable[str]
    ) -> tuple[Int[np.ndarray, " words"], Float[np.ndarray, " words"]]:
        """The family of each unknown word and its share there; or -1 and 0, for a new core."""
        forms = [Form.of(word, self.marks) for word in words]
        families = np.array([self._numbers.get(form.core, NOTHING) for form in forms], np.intp)
        priors = np.array([self._prior(form) for form in forms])
        return families, self._unseen_shares[families] * priors

    @cached_property
    def _families(self) -> Int[np.ndarray, " vocabulary"]:
        return np.array([self._numbers[form.core] for form in self._forms])

    @cached_property
    def _shares(self) -> Float[np.ndarray, " vocabulary"]:
        """That of each known word in its family, smoothed as by Witten and Bell (1991)."""
        seen = self.unigram / self._totals[self._families]
        priors = np.array([self._prior(form) for form in self._forms])
        shares = seen + self._unseen_shares[self._families] * priors
        shares[: len(MARKS)] = 1
        return shares

    @cached_property
    def _forms(self) -> list[Form]:
        """Of each word. The space gives `<unk>` and the sentence marks a core that no word has."""
        special = [Form("", f"mark {number}", 0, "") for number in range(len(MARKS))]
        return special + [Form.of(word, self.marks) for word in self.vocabulary.words[len(MARKS) :]]

    @cached_property
    def _numbers(self) -> dict[str, int]:
        """Each core's family."""
        cores = dict.fromkeys(form.core for form in self._forms)
        return {core: number for number, core in enumerate(cores)}

    @cached_property
    def _by_family(self) -> tuple[Int[np.ndarray, " families+1"], Int[np.ndarray, " vocabulary"]]:
        starts = np.append(0, np.bincount(self._families).cumsum())
        return starts, np.argsort(self._families, kind="stable")

    @cached_property
    def _totals(self) -> Float[np.ndarray, " families"]:
        return np.bincount(self._families, self.unigram + NEW_FORMS * self.one_use)

    @cached_property
    def _unseen_shares(self) -> Float[np.ndarray, " families"]:
        return NEW_FORMS * self.one_use * np.bincount(self._families) / self._totals

    @cached_property
    def _unseen_masses(self) -> list[float]:
        return (np.bincount(self._families, self.unigram) * self._unseen_shares).tolist()

    def _prior(self, form: Form) -> float:
        """The probability of a word's marks and letter case, given its core."""
        if form.core not in self._numbers:
            return 0.0
        if not form.core.strip(self.marks):
            return 1.0
        case = self._family_cases[form.core][form.case]
        return self._befores.get(form.before, 0.0) * case * self._afters.get(form.after, 0.0)

    @cached_property
    def _family_cases(self) -> dict[str, list[float]]:
        """For each core, the probability of each case. `10` has only one, and `a` has two."""
        counts = defaultdict[str, list[float]](lambda: [CASE_PRIOR * p for p in self._cases])
        for form in self._forms:
            counts[form.core][form.case] += 1
        for core, weights in counts.items():
            for case, recase in enumerate(CASES):
                weights[case] *= Form.of(recase(core), self.marks)[1:3] == (core, case)
        return {core: [w / sum(weights) for w in weights] for core, weights in counts.items()}

    @cached_property
    def _cases(self) -> list[float]:
        counts = np.bincount([form.case for form in self._forms], minlength=len(CASES)) + 1
        return (counts / counts.sum()).tolist()

    @cached_property
    def _befores(self) -> dict[str, float]:
        return _frequencies([form.before for form in self._forms])

    @cached_property
    def _afters(self) -> dict[str, float]:
        return _frequencies([form.after for form in self._forms])

    @cached_property
    def _before_prefixes(self) -> dict[str, float]:
        return prefix_masses(self._befores.items())

    @cached_property
    def _after_prefixes(self) -> dict[str, float]:
        return prefix_masses(self._afters.items())

    @cached_property
    def _core_prefixes(self) -> dict[str, float]:
        return prefix_masses(zip(map(str.lower, self._numbers), self._unseen_masses, strict=True))

    @cached_property
    def _stand_ins(self) -> Mapping[tuple[str, str], int]:
        by_likelihood = np.argsort(self.unigram, kind="stable").tolist()
        return {(self._forms[n].core, self._forms[n].after): n for n in by_likelihood}


def prefix_masses(words: Iterable[tuple[str, float]]) -> dict[str, float]:
    """For each prefix, the empty one too, the total mass of the words that begin with it."""
    masses = defaultdict[str, float](float)
    for word, mass in words:
        for length in range(len(word) + 1):
            masses[word[:length]] += mass
    return dict(masses)


def _frequencies(items: Sequence[str]) -> dict[str, float]:
    return {item: count / len(items) for item, count in Counter(items).items()}
