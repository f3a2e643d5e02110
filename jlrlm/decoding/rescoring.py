"""`rescore`: better transcripts from a recogniser's n-best lists or lattices."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from jlrlm.api.language_model import LanguageModel, full_model, load, value_ids
from jlrlm.core.model import Contextual
from jlrlm.decoding.hypotheses.reading import read_utterances
from jlrlm.decoding.lattice_search import Weights
from jlrlm.decoding.recordings import recordings_of
from jlrlm.decoding.references import read_references, read_transcripts
from jlrlm.decoding.rescorer import Rescorer
from jlrlm.decoding.text_scorer import TextScorer
from jlrlm.decoding.word_errors import Control, ErrorRates
from jlrlm.errors import SettingError, notice
from jlrlm.runtime.workers import check_jobs
from jlrlm.text.files import PathLike

BEAM = 12.0
LARGEST_WEIGHT = 1e12  # Keeps every total finite.

Paths = PathLike | Sequence[PathLike]


class Rescoring(NamedTuple):
    """The best text for each utterance, the weights used, and any error rates.

    In those, `before` is the rate of the recogniser's own transcripts. A lattice does not hold
    them, so for lattices `before` and the gain are NaN unless `baseline` is given.

    For lists with references, `control` ranks them again with no language model. Its word penalty
    is fitted if the weights are, and is otherwise 0.
    """

    transcripts: dict[str, str]
    weight: float
    word_penalty: float
    errors: ErrorRates | None
    dev_errors: ErrorRates | None
    control: Control | None = None


def rescore(
    lm: LanguageModel | PathLike,
    hypotheses: Paths,
    references: PathLike | None = None,
    *,
    dev: Paths | None = None,
    dev_references: PathLike | None = None,
    baseline: PathLike | None = None,
    weight: float | None = None,
    word_penalty: float | None = None,
    open: bool = False,
    recordings: str | None = None,
    keep_lm: bool = False,
    fillers: Iterable[str] | None = None,
    beam: float = BEAM,
    encoding: str | None = None,
    jobs: int = 1,
) -> Rescoring:
    """Choose the hypotheses with the highest `score + weight * ln p(text) + word_penalty * words`.

    Args:
        hypotheses: N-best lists (tables, Moses, SRILM), lattices (HTK, Kaldi), or folders of them.
        references: What was really said, to report word error rates.
        dev: Other hypotheses, to fit the two weights on; or give `weight` and `word_penalty`.
        dev_references: What was said in those.
        baseline: The recogniser's own transcripts of `hypotheses`, to measure the gain against.
        open: Whether an unknown word is scored by its spelling instead of as `<unk>`.
        recordings: Carry a cache along each recording's utterances, in the order given. It is
            "one" for a single recording, "prefix" for names such as `talk-001`, or a regular
            expression that finds the recording in an utterance's name.
        keep_lm: In a lattice, add the model to the recogniser's own language model. By default it
            takes that one's place.
        fillers: The labels that mark silence, in place of `sil`, `sp` and `SILENCE`.
        beam: In a lattice, how far a history may fall behind, in nats of the language model.
        jobs: How many processes read and search lattices, as for `Decoder.decode_batch`.
    """
    is_fitted = None not in (dev, dev_references) and weight is None and word_penalty is None
    if not is_fitted and (dev or dev_references or weight is None):
        raise SettingError(
            "Give either --dev and --dev-references, to fit the weights, or else --weight "
            "and perhaps --word-penalty."
        )
    weights = checked_weights(weight, word_penalty)
    check_jobs(jobs)
    if not beam > 0:
        raise SettingError(f"The beam is {beam!r}; it must be a margin above 0, in nats.")
    if baseline is not None and references is None:
        raise SettingError("To count the errors of --baseline, give --references too.")
    lm = lm if isinstance(lm, LanguageModel) else load(lm)
    values = value_ids(lm)
    model = full_model(lm, open)
    if lm.cache and not (recordings or lm.document):
        notice("Each utterance is scored alone. To carry the cache along, add --recordings.")
    # Along a recording the cache's scores come later, so the first are the cheaper base model's.
    scorer = TextScorer(lm.model if lm.cache and recordings else model, lm.tokenizer, values)
    silences = None if fillers is None else {fillers} if isinstance(fillers, str) else set(fillers)

    def read(paths: Paths, said: PathLike | None) -> tuple[Rescorer, list[str]]:
        paths = [paths] if isinstance(paths, str | os.PathLike) else paths
        utterances = read_utterances(paths, encoding, scorer.is_known, jobs)
        places = {name: own.place for name, own in utterances.items()}
        texts = [] if said is None else read_references(said, places, encoding, places)
        found = {name: own.hypotheses for name, own in utterances.items()}
        rescorer = Rescorer.of(scorer, found, beam=beam, keep_lm=keep_lm, silences=silences)
        return replace(rescorer, jobs=jobs), texts

    def carried(rescorer: Rescorer, weights: Weights | None) -> Rescorer:
        if recordings and isinstance(model, Contextual):
            return rescorer.along(recordings_of(rescorer.utterances, recordings), model, weights)
        return rescorer

    test, said = read(hypotheses, references)
    own_texts = read_transcripts(baseline, test.utterances, encoding) if baseline else None
    if not test.has_lattices and (keep_lm or beam != BEAM):
        notice("--beam and --keep-lm change only the search of a lattice, and these are lists.")
    dev_errors = None
    control_penalty = 0.0
    if dev is not None:
        tuning, dev_said = read(dev, dev_references)
        tuning = carried(tuning, None)
        weights = tuning.fit(dev_said)
        dev_errors = tuning.error_rates(tuning.choose(weights), dev_said)
        if said and not (test.has_lattices or tuning.has_lattices):
            control_penalty = tuning.without_model().fit(dev_said).word_penalty
    texts = carried(test, weights).choose(weights)
    errors = test.error_rates(texts, said, own_texts) if said else None
    control = test.control(texts, said, control_penalty) if said and not test.has_lattices else None
    transcripts = dict(zip(test.utterances, texts, strict=True))
    return Rescoring(transcripts, *weights, errors, dev_errors, control)


def checked_weights(weight: float | None, word_penalty: float | None) -> Weights:
    weights = Weights(weight or 0.0, word_penalty or 0.0)
    if not all(abs(own) <= LARGEST_WEIGHT for own in weights):
        raise SettingError(
            f"The weight and the word penalty must be numbers within ±{LARGEST_WEIGHT:g}."
        )
    return weights
