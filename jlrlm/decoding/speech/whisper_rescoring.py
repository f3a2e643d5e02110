"""Choosing among Whisper's hypotheses with a language model.

The model reads each as it would be spoken. The transcript stays as Whisper wrote it, with its
capitals, punctuation and digits.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from jlrlm.api.language_model import LanguageModel, full_model, value_ids
from jlrlm.decoding.ctc.matching import letter_probs_of
from jlrlm.decoding.ctc.scoring import WORD_END_SURPRISAL
from jlrlm.decoding.fitting import Choice, Pool, Prior, fit_weights
from jlrlm.decoding.speech.transcripts import TimedTranscript
from jlrlm.decoding.speech.whisper import Entry, Segment
from jlrlm.decoding.text_scorer import LOG_ZERO, TextScorer
from jlrlm.decoding.word_errors import Control, Errors, word_errors
from jlrlm.errors import notice
from jlrlm.models.novelty import novelty_of
from jlrlm.text import numbers
from jlrlm.text.fillers import is_tag
from jlrlm.text.respelling import APOSTROPHES, is_punctuation
from jlrlm.text.tokenizer import SPACE, Tokenizer
from jlrlm.text.vocabulary import MARKS

# Without references, the model has the weight at which it charges this much for a usual word, in
# nats. So it counts for less the worse it fits. Chosen on dev, with fitting and unfitting text.
WORD_COST, HIGHEST_WEIGHT = 0.5, 0.3
# The model is not used if it charges more than this share of the letters' surprisal. On dev, text
# that gained had 0.57 or less, and text of the wrong kind that did harm had 0.69 or more.
HIGHEST_COST = 0.65
TIE = 1e-6  # Keeps Whisper's own choice ahead.
PRIOR = Prior(means=(0.2, 0.0, 1.0), strengths=(0.5, 0.05, 0.5), tolerances=(0.05, 0.25, 0.05))


class Weights(NamedTuple):
    """The defaults are Whisper alone.

    Attributes:
        length_weight: At 1, Whisper's own score counts by its mean over tokens, as Whisper ranks
            its beams. At 0 it counts by its sum.
    """

    weight: float = 0.0
    word_penalty: float = 0.0
    length_weight: float = 1.0


class Scored(NamedTuple):
    """An entry, with what the weights multiply.

    Attributes:
        score: Whisper's, with the bonuses of any hot words.
        log_prob: The model's, for the likeliest way to say the entry.
        spoken: Its plain words, with its numbers in their usual reading.
        for_length: What its score gains by being taken at the length of the list's first entry.
    """

    entry: Entry
    score: float
    log_prob: float
    spoken: str
    for_length: float

    @property
    def words(self) -> int:
        return len(self.spoken.split())

    def total(self, weights: Weights) -> float:
        terms = self.log_prob, self.words, self.for_length
        return self.score + sum(weight * term for weight, term in zip(weights, terms, strict=True))


class Recording(NamedTuple):
    name: str
    language: str
    lists: list[list[Scored]]  # One for each segment.

    def best(self, weights: Weights) -> list[Entry]:
        return [max(own, key=lambda scored: scored.total(weights)).entry for own in self.lists]

    @property
    def firsts(self) -> list[Entry]:
        return [own[0].entry for own in self.lists]

    def closest(self, text: str, reference: str) -> str:
        """The reading of a text that is nearest to the reference, as errors are counted in it."""
        forms = map(plain_words, _readings(text, self.language))
        return min(forms, key=lambda form: word_errors(form, reference))

    def reference(self, said: str) -> str:
        return plain_words(_readings(said, self.language)[0])

    def errors_by_entry(self, reference: str) -> Iterator[list[int]]:
        """For each list, the whole recording's errors with each entry in the first one's place."""
        firsts = self.firsts
        for at, own in enumerate(self.lists):
            texts = (_text([*firsts[:at], scored.entry, *firsts[at + 1 :]]) for scored in own)
            yield [word_errors(self.closest(text, reference), reference) for text in texts]


@dataclass(frozen=True)
class WhisperLists:
    lm: LanguageModel
    recordings: list[Recording]

    @classmethod
    def of(
        cls, lm: LanguageModel, heard: Mapping[str, list[Segment]], hot_words: Mapping[str, float]
    ) -> "WhisperLists":
        model = full_model(lm, is_open=lm.tokenizer.unit == "words")
        scorer = TextScorer(model, _spoken_tokenizer(lm), value_ids(lm))
        bonuses = {tuple(plain_words(text).split()): bonus for text, bonus in hot_words.items()}
        recordings = []
        for name, segments in heard.items():
            language = lm.tokenizer.numbers or segments[-1].language
            lists = [
                [_scored(entry, own.entries[0], scorer, language, bonuses) for entry in own.entries]
                for own in segments
            ]
            recordings.append(Recording(name, language, lists))
        written = {r.language for r in recordings if numbers.has_digits(_text(r.firsts))}
        for language in sorted(written.difference(numbers.languages())):
            notice(f"Numbers cannot be written as words in {language!r}, so digits stay digits.")
        return cls(lm, recordings)

    def default_weights(self, weight: float | None = None) -> Weights:
        """The word penalty refunds a usual word, or the model would prefer the shortest text."""
        firsts = [own[0] for r in self.recordings for own in r.lists if own[0].log_prob > LOG_ZERO]
        total = -sum(first.log_prob for first in firsts)
        cost = total / max(sum(first.words + 1 for first in firsts), 1)
        if weight is None:
            if total > HIGHEST_COST * _surprisal([first.spoken for first in firsts], self.lm):
                notice(
                    "The language model predicts these recordings poorly, so Whisper's own choices "
                    "are kept. Train it on text like theirs, or give --dev or --weight."
                )
                return Weights()
            weight = round(min(WORD_COST / max(cost, TIE), HIGHEST_WEIGHT), 3)
        return Weights(weight, round(weight * cost, 2))

    def fit(self, references: Sequence[str], *, with_model: bool = True) -> Weights:
        """The weights with the fewest expected errors; for the control, all but the model's."""
        pools: list[Pool] = []
        for recording, said in zip(self.recordings, references, strict=True):
            errors = recording.errors_by_entry(recording.reference(said))
            for own, counts in zip(recording.lists, errors, strict=True):
                choices = (
                    Choice(s.score, (s.log_prob * with_model, s.words, s.for_length), count)
                    for s, count in zip(own, counts, strict=True)
                )
                pools.append({str(rank): choice for rank, choice in enumerate(choices)})
        weight, *others = fit_weights(lambda _: pools, PRIOR)
        return Weights(weight * with_model, *others)

    def transcripts(self, weights: Weights) -> list[TimedTranscript]:
        transcripts = []
        for recording in self.recordings:
            best = recording.best(weights)
            words = tuple(word for entry in best for word in entry.words)
            transcripts.append(
                TimedTranscript(recording.name, _text(best), words, _text(recording.firsts))
            )
        return transcripts

    def errors(
        self, weights: Weights, references: Sequence[str], baseline: Weights | None = None
    ) -> Errors:
        """Beside Whisper's own choice, or the one that the `baseline` weights make."""
        before, lists, said = [], [], []
        for recording, text in zip(self.recordings, references, strict=True):
            said.append(reference := recording.reference(text))
            errors = recording.errors_by_entry(reference)
            pairs = zip(recording.lists, errors, strict=True)
            oracle = [own[counts.index(min(counts))].entry for own, counts in pairs]
            first = recording.firsts if baseline is None else recording.best(baseline)
            before.append(recording.closest(_text(first), reference))
            chosen = recording.best(weights), oracle
            lists.append([recording.closest(_text(entries), reference) for entries in chosen])
        return Errors.of(before, lists, said)

    def control(self, weights: Weights, references: Sequence[str], rival: Weights) -> Control:
        """Beside the `rival` weights, which give the model none."""
        return Control(rival._asdict(), self.errors(weights, references, rival).words)


def plain_words(text: str) -> str:
    """In lower case, and without tags or punctuation, but for an apostrophe within a word.

    >>> plain_words("[Music] 'Don\u2019t,' said Mary-Jane.")
    "don't said mary jane"
    """
    spoken = " ".join(word for word in text.split() if not is_tag(word)).casefold()
    letters = ("'" if c in APOSTROPHES else " " if is_punctuation(c) else c for c in spoken)
    return " ".join(filter(None, (word.strip("'") for word in "".join(letters).split())))


def _spoken_tokenizer(lm: LanguageModel) -> Tokenizer:
    """The model's, made to write any text with the characters that its words have."""
    tokenizer = replace(lm.tokenizer, numbers=None)
    if tokenizer.alphabet or tokenizer.unit != "words":
        return tokenizer
    characters = set("".join(lm.vocabulary.words[len(MARKS) :]))
    return replace(tokenizer, alphabet="".join(sorted({" ", *characters})), verbatim=True)


def _scored(
    entry: Entry,
    first: Entry,
    scorer: TextScorer,
    language: str,
    bonuses: Mapping[tuple[str, ...], float],
) -> Scored:
    """Its punctuation may be unlike the model's text, so the model may read it without."""
    spoken = _readings(entry.text, language)
    forms = list(dict.fromkeys([entry.text, *spoken, *map(plain_words, spoken)]))
    writable = [text for text in forms if not _loses_digits(text, scorer.tokenizer)] or forms
    log_prob = max(float(scorer.sentences(writable).max()), LOG_ZERO)
    words = plain_words(entry.text).split()
    bonus = sum(
        weight * (tuple(words[start : start + len(phrase)]) == phrase)
        for phrase, weight in bonuses.items()
        for start in range(len(words) if phrase else 0)
    )
    stretched = entry.score * first.length / entry.length
    if entry is not first:
        stretched = min(stretched, first.score - TIE)
    usual = plain_words(spoken[0])
    return Scored(entry, entry.score + bonus, log_prob, usual, stretched - entry.score)


def _surprisal(texts: Sequence[str], lm: LanguageModel) -> float:
    """The texts' cost under the letter frequencies of the model's text, as CTC tuning counts it."""
    tokenizer = _spoken_tokenizer(lm)
    probs = letter_probs_of(lm.vocabulary, novelty_of(lm.model).unigram, tokenizer)
    rarest = min(probs.values(), default=1.0)
    words = [word for word in tokenizer.normalise(" ".join(texts)).split() if word not in MARKS]
    letters = "".join(words)
    has_gaps = tokenizer.unit != "chars" or SPACE in lm.vocabulary
    of_ends = WORD_END_SURPRISAL * len(words if has_gaps else letters)
    return of_ends - sum(math.log(probs.get(letter, rarest)) for letter in letters)


def _loses_digits(text: str, tokenizer: Tokenizer) -> bool:
    """Then every number would score alike, as `<unk>`."""
    return numbers.has_digits(text) and not numbers.has_digits(tokenizer.normalise(text))


def _readings(text: str, language: str) -> list[str]:
    is_readable = numbers.has_digits(text) and language in numbers.languages()
    return numbers.readings(text, language) if is_readable else [text]


def _text(entries: Iterable[Entry]) -> str:
    return " ".join(entry.text for entry in entries if entry.words)
