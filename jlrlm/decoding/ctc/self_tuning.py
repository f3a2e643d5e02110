"""Weights from a recogniser's posteriors alone, without references.

Where the recogniser clearly prefers its best text to a rival, that text is nearly always the better
one. The model's *lead* is how strongly it agrees there. It is small if the model learned the wrong
kind of text, and small if the recogniser's rivals are fluent already. The weight grows with the
lead, and with the recogniser's *doubt* about its own letters. See docs/guides/decoding.md.
"""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from jlrlm.decoding.ctc.frames import Frames
from jlrlm.decoding.ctc.scoring import Scoring
from jlrlm.decoding.ctc.weights import CAUTIOUS, Weights
from jlrlm.decoding.fitting import LEAST_WEIGHT, Choice
from jlrlm.text.alphabet import Alphabet

MOST_UTTERANCES = 400  # That are read, spread evenly over the input.
SAMPLE_WORDS, FEWEST_WORDS = 1200, 100
PASSAGE_WORDS = 16  # Longer utterances are cut, so that their length does not change the lead.
LIST_LENGTH = 40
ENOUGH_RIVALS, FEWEST_RIVALS = 200, 30
CLEARLY_BEHIND, LEAST_BEHIND = 3.0, 1.0  # In nats.
HIGHEST_COST, LARGEST_LEAD = 2.0, 50.0  # These bound what a model's zero probabilities do.

# Fitted to dev sets: 30 pairs of a recogniser and a text, a third of them texts of the wrong kind.
# The weight was then lowered by a tenth, as too much does harm and too little does not.
WEIGHT_A_NAT = 0.09  # Of lead, for a recogniser with the usual doubt.
USUAL_DOUBT, DOUBT_POWER = 0.1, 0.6
SPREAD_SHARE = 0.25
# Near a cost of 1, the model predicts the text no better than the letters' frequencies do.
TRUSTED_COST, COST_POWER = 0.85, 6
HIGHEST_WEIGHT = 0.9
REFUND = 0.72  # The share of the model's cost that the bonus gives back, on average.


def fit_to_posteriors(scoring: Scoring, utterances: Iterable[Frames]) -> Weights:
    """Weights from a sample of the utterances, or cautious ones if there is too little."""
    passages = sample(utterances, scoring.match.written)
    none = Weights()
    lists = [
        [scoring.choice(words, scores, none) for words, scores in lattice.paths(LIST_LENGTH)]
        for _, lattice in scoring.search(none).lattices(passages)
    ]
    evidence = Evidence.of(passages, lists)
    return evidence.weights() if evidence else CAUTIOUS


class Passage(NamedTuple):
    frames: Frames
    words: int


def sample(utterances: Iterable[Frames], alphabet: Alphabet) -> list[Frames]:
    """Passages drawn at random, of `SAMPLE_WORDS` together; none if there are too few words."""
    rng, words = np.random.default_rng(0), 0
    drawn: list[tuple[float, Passage]] = []
    for frames in utterances:
        for passage in _passages(frames, alphabet):
            heapq.heappush(drawn, (rng.random(), passage))
            words += passage.words
            while words > SAMPLE_WORDS:
                words -= heapq.heappop(drawn)[1].words
    return [passage.frames for _, passage in drawn] if words >= FEWEST_WORDS else []


def _passages(frames: Frames, alphabet: Alphabet) -> Iterator[Passage]:
    """An utterance in parts of about equal length, cut where greedy decoding starts a word."""
    written = np.flatnonzero((np.diff(frames.greedy, prepend=-1) != 0) & (frames.greedy >= 0))
    labels = frames.greedy[written]
    has_letters = alphabet.has_letters[labels]
    follows_gap = np.append(True, ~has_letters[:-1])
    starts = written[has_letters & (follows_gap | np.array(alphabet.starts_word)[labels])]
    if len(starts):
        parts = np.array_split(starts, -(-len(starts) // PASSAGE_WORDS))
        cuts = [0, *(part[0] for part in parts[1:]), len(frames.times)]
        for part, (start, stop) in zip(parts, pairwise(cuts), strict=True):
            yield Passage(frames.cut(start, stop), len(part))


class Evidence(NamedTuple):
    """What a sample says of a recogniser and a model.

    Attributes:
        cost: The model's -ln p of the recogniser's best texts, over their letters' surprisal.
        lead: The mean by which the model prefers those texts to their clear rivals, in nats, less a
            share of its standard deviation. A bonus of `cost` is added first, so that a rival gains
            nothing by being shorter.
        doubt: The mean of -ln p over the letters that greedy decoding writes.
    """

    cost: float
    lead: float
    doubt: float

    @classmethod
    def of(cls, passages: Sequence[Frames], lists: Sequence[Sequence[Choice]]) -> "Evidence | None":
        """From each passage's n-best list without a model. None if it has too few rivals."""
        pairs = [(best, rival) for best, *rivals in lists for rival in rivals]
        margins = np.array([best.fixed - rival.fixed for best, rival in pairs])
        # The lists of a very weak recogniser end early, so their farthest rivals have to do.
        clear = np.sort(margins)[-ENOUGH_RIVALS:].min(initial=CLEARLY_BEHIND)
        is_clear = margins >= max(clear, LEAST_BEHIND)
        if is_clear.sum() < FEWEST_RIVALS:
            return None
        gaps = [np.subtract(best.features, r.features) for best, r in compress(pairs, is_clear)]
        totals = Weights(*np.sum([choices[0].features for choices in lists], axis=0))
        cost = min(-totals.weight / max(totals.surprisal_bonus, 1), HIGHEST_COST)
        leads = np.dot(gaps, Weights(weight=1, surprisal_bonus=cost))
        leads = leads.clip(-LARGEST_LEAD, LARGEST_LEAD)
        lead = leads.mean() - SPREAD_SHARE * leads.std()
        peaks = np.concatenate([frames.peaks[frames.greedy >= 0] for frames in passages])
        return cls(float(cost), float(lead), -float(peaks.mean()))

    def weights(self) -> Weights:
        weight = WEIGHT_A_NAT * self.lead * (max(self.doubt, 0) / USUAL_DOUBT) ** DOUBT_POWER
        weight *= (TRUSTED_COST / max(self.cost, TRUSTED_COST)) ** COST_POWER
        weight = round(min(max(weight, LEAST_WEIGHT), HIGHEST_WEIGHT), 2)
        return Weights(weight, surprisal_bonus=round(weight * REFUND * self.cost, 3))
