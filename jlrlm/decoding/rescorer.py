"""The second pass: choosing among a recogniser's hypotheses, and fitting the weights to do it."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby, islice

import numpy as np

from jlrlm.core.model import Contextual
from jlrlm.decoding.fitting import Choice, Pool, Prior, fit_weights
from jlrlm.decoding.hypotheses.lattice import Lattice
from jlrlm.decoding.hypotheses.reading import Hypotheses
from jlrlm.decoding.lattice_search import Candidate, LatticeSearch, Weights, batches, first_pass
from jlrlm.decoding.text_scorer import TextScorer
from jlrlm.decoding.word_errors import (
    Control,
    ErrorRates,
    error_rates,
    notice_unwritable,
    oracle_errors,
    reference_length,
    scored_form,
    word_errors,
)
from jlrlm.errors import notice
from jlrlm.runtime.workers import ordered_map
from jlrlm.text.casing import advice_on_case, case_that_matches
from jlrlm.text.fillers import SILENCES, find_fillers

# A lattice has too many paths to list, so fitting starts from its best under each of these.
INITIAL_WEIGHTS = [Weights(w, w * p) for w in (0.1, 0.3, 1, 3, 9, 27) for p in (-2, 2)]
# In a unit in which the recogniser's scores vary within a list as much as the model's do.
PRIOR = Prior(means=(1.0, 0.0), strengths=(0.5, 0.05), tolerances=(0.05, 0.25))
LEAST_KNOWN_SHARE = 0.05  # Of the hypotheses' words. Below it, the model is for other text.
UTTERANCES_JUDGED = 200

Scored = list[Candidate] | Lattice


@dataclass(frozen=True, eq=False)
class Rescorer:
    """Each utterance's hypotheses: a list with the model's scores, or a lattice to search."""

    scorer: TextScorer
    utterances: dict[str, Scored]
    searches: dict[str, LatticeSearch]  # Of the utterances that have lattices.
    words: frozenset[str]  # Those of all hypotheses, normalised.
    silences: frozenset[str]  # Named by the user. Errors are counted without them.
    fillers: frozenset[str]  # Labels that the model does not score.
    jobs: int = 1  # Processes that search the lattices.

    @classmethod
    def of(
        cls,
        scorer: TextScorer,
        utterances: Mapping[str, Hypotheses],
        *,
        beam: float,
        keep_lm: bool,
        silences: Collection[str] | None,
    ) -> "Rescorer":
        """Score the lists, and set up a search of each lattice.

        Args:
            silences: Labels that are not words. By default a lattice's usual names for silence
                are not, unless the model knows them.
        """
        lattices = [own for own in utterances.values() if isinstance(own, Lattice)]
        listed = [h for own in utterances.values() if not isinstance(own, Lattice) for h in own]
        in_lattices = {word for lattice in lattices for word in lattice.words}
        in_lists = {word for hypothesis in listed for word in hypothesis.text.split()}
        fillers = _fillers(scorer, in_lattices, SILENCES if silences is None else ())
        fillers |= _fillers(scorer, in_lists, ()) | set(silences or ())
        if silences is None and (kept := sorted(SILENCES & in_lattices - fillers)):
            notice(
                f"{kept[0]!r} is read as a word, because the model knows it. If it marks silence, "
                f"add --filler {kept[0]}."
            )
        spoken = [[word for word in h.text.split() if word not in fillers] for h in listed]
        log_probs = scorer.sentences([" ".join(words) for words in spoken]).tolist()
        candidates = (
            Candidate(text, score, log_prob, len(text.split()) - len(words))
            for (text, score), log_prob, words in zip(listed, log_probs, spoken, strict=True)
        )
        scored = {
            name: own.without(fillers)
            if isinstance(own, Lattice)
            else [next(candidates) for _ in own]
            for name, own in utterances.items()
        }
        search = LatticeSearch(scorer, beam, keep_lm)
        searches = {name: search for name, own in scored.items() if isinstance(own, Lattice)}
        words = frozenset(map(scorer.tokenizer.normalise, (in_lattices | in_lists) - fillers))
        named = frozenset(silences or ())
        rescorer = cls(scorer, scored, searches, words, named, frozenset(fillers))
        rescorer._notice_unknown_words()
        return rescorer

    @property
    def has_lattices(self) -> bool:
        return bool(self.searches)

    @property
    def keeps_lm(self) -> bool:
        return any(search.keep_lm for search in self.searches.values())

    def choose(self, weights: Weights) -> list[str]:
        """The best text of each utterance."""
        return [_highest(listed, weights) for listed in self._all_candidates([weights])]

    def along(
        self, recordings: Sequence[str], start: Contextual, weights: Weights | None
    ) -> "Rescorer":
        """Score each utterance again, after the transcripts of its recording's earlier ones.

        Args:
            recordings: That of each utterance.
            start: The model before a recording's first utterance.
            weights: They choose those transcripts. Without any, the recogniser's own are taken.
        """
        utterances: dict[str, Scored] = {}
        searches: dict[str, LatticeSearch] = {}
        models = dict.fromkeys(recordings, start)
        for (name, own), recording in zip(self.utterances.items(), recordings, strict=True):
            scorer = replace(self.scorer, model=models[recording])
            if isinstance(own, Lattice):
                searches[name] = replace(self.searches[name], scorer=scorer)
            else:
                scores = scorer.sentences([self._spoken(c.text) for c in own]).tolist()
                own = [c._replace(log_prob=score) for c, score in zip(own, scores, strict=True)]
            utterances[name] = own
            if weights is None:
                said = _first(own)
            elif isinstance(own, Lattice):
                said = searches[name].best([weights], [own])[0][0].text
            else:
                said = _highest(own, weights)
            tokens = scorer.tokenizer.split(self._spoken(said))
            models[recording] = models[recording].after([tokens])
        # Each utterance has a model of its own, which is not worth sending to a worker.
        return replace(self, utterances=utterances, searches=searches, jobs=1)

    def fit(self, references: Sequence[str]) -> Weights:
        """The weights that make the fewest word errors."""
        references = list(map(self._scored, references))
        initial = self._all_candidates(INITIAL_WEIGHTS)
        spreads = np.array([np.std([c.terms for c in listed], axis=0) for listed in initial])
        of_scores, of_model = (np.median(s[s > 0]) if s.any() else 1.0 for s in spreads.T[:2])
        unit = float(of_scores / of_model)

        def scaled(numbers: list[float]) -> Weights:
            return Weights(*(float(f"{unit * number:.3g}") for number in numbers))

        def search(numbers: list[float]) -> Iterator[Pool]:
            latest = self._all_candidates([scaled(numbers)])
            for listed, more, said in zip(initial, latest, references, strict=True):
                candidates = list({*listed, *more})
                errors = self._errors((candidate.text for candidate in candidates), said)
                yield {
                    c.text: Choice(c.score / unit, c.terms[1:], count)
                    for c, count in sorted(zip(candidates, errors, strict=True))
                }

        return scaled(fit_weights(search, PRIOR))

    def without_model(self) -> "Rescorer":
        """The lists, as if the model gave every hypothesis the same probability."""
        lists: dict[str, Scored] = {
            name: [candidate._replace(log_prob=0.0) for candidate in own]
            for name, own in self.utterances.items()
            if not isinstance(own, Lattice)
        }
        return replace(self, utterances=lists)

    def control(
        self, texts: Sequence[str], references: Sequence[str], word_penalty: float
    ) -> Control:
        """The errors of `texts`, beside those of the lists ranked with a word penalty alone."""
        weights = Weights(0.0, word_penalty)
        rates = self._rates(self.choose(weights), texts, list(map(self._scored, references)))
        return Control(weights._asdict(), rates)

    def error_rates(
        self, texts: Sequence[str], references: Sequence[str], baseline: Sequence[str] | None = None
    ) -> ErrorRates:
        """The errors of `texts`, beside those of the recogniser's own transcripts.

        Those are the `baseline`, or else each list's first entry. A lattice does not say what the
        recogniser wrote, and its best path can be far worse. Then `before` and the gain are NaN.
        """
        references = list(map(self._scored, references))
        if self.words and self.words.isdisjoint(" ".join(references).split()):
            notice("The references share no word with the hypotheses. Check their letter case.")
        else:
            notice_unwritable(references, "".join(self.words))
        rates = self._rates(baseline or map(_first, self.utterances.values()), texts, references)
        if self.has_lattices and not self.keeps_lm and rates.after > rates.before:
            notice(
                "The model does worse than the recogniser's own, whose place it takes in a "
                "lattice. To use the two together, add --keep-lm."
            )
        if self.has_lattices and not baseline:
            return rates._replace(before=math.nan, gain_interval=(math.nan, math.nan))
        return rates

    def _rates(
        self, before: Iterable[str], after: Iterable[str], references: Sequence[str]
    ) -> ErrorRates:
        oracle = []
        for own, reference in zip(self.utterances.values(), references, strict=True):
            if isinstance(own, Lattice):
                oracle.append(oracle_errors(own, reference, self._scored))
            else:
                oracle.append(min(self._errors((c.text for c in own), reference)))

        def errors(texts: Iterable[str]) -> list[int]:
            return list(map(word_errors, map(self._scored, texts), references))

        lengths = list(map(reference_length, references))
        return error_rates(errors(before), errors(after), oracle, lengths)

    def _all_candidates(self, tried: list[Weights]) -> list[list[Candidate]]:
        """Each list's entries, and each lattice's best path under each of the weights."""
        lattices = {name: own for name, own in self.utterances.items() if isinstance(own, Lattice)}
        found: list[list[Candidate]] = []
        for search, names in groupby(lattices, self.searches.__getitem__):
            tasks = batches(map(lattices.__getitem__, names), len(tried))
            found += chain.from_iterable(ordered_map(partial(search.best, tried), tasks, self.jobs))
        paths = iter(found)
        return [
            list(dict.fromkeys(next(paths))) if isinstance(own, Lattice) else own
            for own in self.utterances.values()
        ]

    def _notice_unknown_words(self) -> None:
        """Judge by the recogniser's best texts, since a lattice is full of words nobody said."""
        texts = map(_first, islice(self.utterances.values(), UTTERANCES_JUDGED))
        split, vocabulary = self.scorer.tokenizer.split, self.scorer.model.vocabulary
        counts = Counter(token for text in texts for token in split(self._spoken(text)))
        known = sum(count for token, count in counts.items() if token in vocabulary)
        if case := case_that_matches(counts, vocabulary):
            notice(advice_on_case(case, "the model", "the hypotheses"))
        elif known < LEAST_KNOWN_SHARE * counts.total():
            notice("The model knows hardly any word of the hypotheses. Check that it is for them.")

    def _spoken(self, text: str) -> str:
        return " ".join(word for word in text.split() if word not in self.fillers)

    def _scored(self, text: str) -> str:
        words = " ".join(word for word in text.split() if word not in self.silences)
        return scored_form(words, self.scorer.tokenizer)

    def _errors(self, texts: Iterable[str], reference: str) -> list[int]:
        return [word_errors(self._scored(text), reference) for text in texts]


def _first(hypotheses: Scored) -> str:
    return first_pass(hypotheses) if isinstance(hypotheses, Lattice) else hypotheses[0].text


def _highest(candidates: list[Candidate], weights: Weights) -> str:
    return max(candidates, key=lambda candidate: candidate.total(weights)).text


def _fillers(scorer: TextScorer, labels: Collection[str], silences: Collection[str]) -> set[str]:
    return find_fillers(labels, scorer.model.vocabulary, scorer.tokenizer.normalise, silences)
