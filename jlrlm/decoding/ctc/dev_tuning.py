"""Weights and confidences that are fitted to a dev set's references."""

from collections.abc import Iterator, Sequence

import numpy as np

from jlrlm.decoding.ctc.confidence import TEMPERED, Calibration, Features, right_words
from jlrlm.decoding.ctc.frames import Frames
from jlrlm.decoding.ctc.lattice import best_arcs
from jlrlm.decoding.ctc.scoring import Scoring
from jlrlm.decoding.ctc.weights import Weights
from jlrlm.decoding.fitting import Pool, Prior, fit_weights
from jlrlm.decoding.word_errors import character_errors, word_errors
from jlrlm.models.task import Progress

LIST_LENGTH = 50
# The means are near the best for weak recognisers and text of the right kind.
PRIOR = Prior(
    means=Weights(0.75, surprisal_bonus=0.45),
    strengths=Weights(8.0, 0.2, 0.25, 0.2, 2.0),
    tolerances=Weights(0.05, 0.5, 0.25, 1.0, 0.1),
)


def fit_to_references(
    scoring: Scoring, utterances: Sequence[Frames], references: Sequence[str], progress: Progress
) -> tuple[Weights, Calibration]:
    """The weights that make the fewest errors, and confidences that match those errors.

    The errors are of words or, in a script without gaps, of characters.
    """
    joiner = scoring.match.joiner
    references = list(map(scoring.scored_form, references))
    count = word_errors if joiner else character_errors
    judged: list[tuple[Features, np.ndarray]] = []  # The best paths of the latest search.

    def search(numbers: list[float]) -> Iterator[Pool]:
        weights = Weights(*numbers)
        judged.clear()
        lattices = scoring.search(weights).lattices(utterances)
        progress_bar = progress(lattices, desc="Fitting the weights", total=len(utterances))
        for (frames, lattice), reference in zip(progress_bar, references, strict=True):
            best = best_arcs(lattice.end)
            written = [scoring.scored_form(arc.word) for arc in best]
            is_right = right_words(written, reference.split() if joiner else list(reference))
            judged.append((scoring.word_features(frames, lattice, best), is_right))
            pool = {}
            for words, scores in lattice.paths(LIST_LENGTH):
                text = scoring.match.join(words)
                errors = count(scoring.scored_form(text), reference)
                pool[text] = scoring.choice(words, scores, weights)._replace(errors=errors)
            yield pool

    weights = Weights(*fit_weights(search, PRIOR))
    return weights, TEMPERED.fitted(*map(np.concatenate, zip(*judged, strict=True)))
