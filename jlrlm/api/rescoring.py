"""`rescore`: better transcripts from a recogniser's n-best lists or lattices."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from jlrlm.api.language_model import LanguageModel, load
from jlrlm.core.model import scopes_of
from jlrlm.core.perplexity import LN_10
from jlrlm.data.factors import labels_in
from jlrlm.decoding.lattices import Search, first_pass
from jlrlm.decoding.weights import Candidate, Weights, fit_weights
from jlrlm.decoding.word_errors import ErrorRates, error_rates, oracle_errors, word_errors
from jlrlm.errors import SettingError, notice
from jlrlm.formats.files import PathLike
from jlrlm.formats.hypotheses import read_references, read_utterances
from jlrlm.formats.lattice import Lattice

# A lattice has too many paths to list, so weights are fitted on the best under each of these, and
# then under each fit in turn (Och, 2003).
PROBES = [Weights(w, w * p) for w in (0.3, 1, 3, 9, 27) for p in (-2, 2)]
MOST_FITS = 5


class Rescoring(NamedTuple):
    """The best text for each utterance, the weights used, and any error rates."""

    transcripts: dict[str, str]
    weight: float
    word_penalty: float
    errors: ErrorRates | None
    dev_errors: ErrorRates | None


def rescore(
    lm: LanguageModel | PathLike,
    hypotheses: PathLike | Sequence[PathLike],
    references: PathLike | None = None,
    *,
    dev: PathLike | Sequence[PathLike] | None = None,
    dev_references: PathLike | None = None,
    weight: float | None = None,
    word_penalty: float | None = None,
    beam: float = 12.0,
    encoding: str | None = None,
) -> Rescoring:
    """Choose the hypotheses with the highest `score + weight * ln p(text) + word_penalty * words`.

    Args:
        hypotheses: N-best tables (utterance, score, text), HTK lattices, or a folder of lattices.
        references: What was really said, to report word error rates.
        dev: Other hypotheses, to fit the two weights on; or give `weight` and `word_penalty`.
        dev_references: What was said in those.
        beam: In a lattice, how far a history may fall behind, in nats of the language model.
    """
    is_fitted = (
        dev is not None and dev_references is not None and weight is None and word_penalty is None
    )
    if not is_fitted and (dev or dev_references or weight is None):
        raise SettingError(
            "Give either --dev and --dev-references, to fit the weights, or else --weight "
            "and perhaps --word-penalty."
        )
    weights = Weights(weight or 0.0, word_penalty or 0.0)
    if not (all(map(math.isfinite, weights)) and beam > 0):
        raise SettingError("The weight and the word penalty must be finite, and the beam above 0.")
    lm = lm if isinstance(lm, LanguageModel) else load(lm)
    test, dev_errors = _Job(lm, hypotheses, references, beam, encoding), None
    if dev is not None:
        tuning = _Job(lm, dev, dev_references, beam, encoding)
        weights = tuning.fit()
        dev_errors = tuning.error_rates(tuning.choose(weights))
    texts = test.choose(weights)
    errors = test.error_rates(texts) if references else None
    return Rescoring(dict(zip(test.names, texts, strict=True)), *weights, errors, dev_errors)


class _Job:
    """Utterances, each as a scored list or as a search through its lattice."""

    def __init__(
        self,
        lm: LanguageModel,
        paths: PathLike | Sequence[PathLike],
        references: PathLike | None,
        beam: float,
        encoding: str | None,
    ) -> None:
        utterances = read_utterances(
            [paths] if isinstance(paths, str | os.PathLike) else paths, encoding
        )
        self.lm, self.beam, self.names = lm, beam, list(utterances)
        texts = read_references(references, utterances, encoding) if references else []
        self.references = [self._spoken(text) for text in texts]
        choices = [utterance.choices for utterance in utterances.values()]
        listed = [h.text for c in choices if not isinstance(c, Lattice) for h in c]
        log_probs = iter((LN_10 * lm.score(listed)).tolist())
        values = scopes_of(lm.model).encode([labels_in(lm.values, lm.values)])
        self.choices = [
            Search(c, lm.model, lm.tokenizer, values)
            if isinstance(c, Lattice)
            else [Candidate(*h, next(log_probs)) for h in c]
            for c in choices
        ]
        words = {
            link.word for c in choices if isinstance(c, Lattice) for link in c.links if link.word
        }
        words = {lm.tokenizer.normalise(word) for word in words.union(*map(str.split, listed))}
        tokens = [token for word in words for token in lm.tokenizer.split(word)]
        if sum(token in lm.vocabulary for token in tokens) < len(tokens) / 20:
            notice("The model knows hardly any word of the hypotheses. Check their letter case.")
        if self.references and words.isdisjoint(" ".join(self.references).split()):
            notice("The references share no word with the hypotheses. Check their letter case.")

    def _spoken(self, text: str) -> str:
        """Normalised as the model's text is, and without sentence marks."""
        return " ".join(replace(self.lm.tokenizer, unit="words", pieces=None).split(text))

    def _best(self, choice: Search | list[Candidate], weights: Weights) -> Candidate:
        if isinstance(choice, Search):
            return choice.best(weights, self.beam)
        return max(choice, key=lambda candidate: candidate.total(weights))

    def choose(self, weights: Weights) -> list[str]:
        return [self._best(choice, weights).text for choice in self.choices]

    def _errors(self, texts: Sequence[str], reference: str) -> list[int]:
        return [word_errors(self._spoken(text), reference) for text in texts]

    def fit(self) -> Weights:
        pools = [{} if isinstance(c, Search) else dict.fromkeys(c) for c in self.choices]
        probes, weights = PROBES, Weights(0, 0)
        for turn in range(MOST_FITS):
            before = sum(map(len, pools))
            for pool, choice in zip(pools, self.choices, strict=True):
                if isinstance(choice, Search):
                    pool |= dict.fromkeys(choice.best(probe, self.beam) for probe in probes)
            if turn and sum(map(len, pools)) == before:
                break
            errors = [
                self._errors([c.text for c in pool], r)
                for pool, r in zip(pools, self.references, strict=True)
            ]
            weights = fit_weights(list(map(list, pools)), errors)
            probes = [weights]
        return weights

    def error_rates(self, texts: list[str]) -> ErrorRates:
        rows = []
        for choice, text, reference in zip(self.choices, texts, self.references, strict=True):
            if isinstance(choice, Search):
                before, after = self._errors([first_pass(choice.lattice), text], reference)
                oracle = oracle_errors(choice.lattice, reference, self.lm.tokenizer.normalise)
            else:
                after, *listed = self._errors([text, *(c.text for c in choice)], reference)
                before, oracle = listed[0], min(listed)
            rows.append((before, after, oracle, len(reference.split())))
        return error_rates(*zip(*rows, strict=True))
