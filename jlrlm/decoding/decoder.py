"""`Decoder`: from a CTC recogniser's posteriors to text."""

import copy
import os
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice, starmap
from numbers import Real
from typing import Any

import numpy as np

from jlrlm.api.language_model import LanguageModel, full_model, load, value_ids
from jlrlm.core.model import Contextual
from jlrlm.decoding.ctc.confidence import TEMPERED
from jlrlm.decoding.ctc.dev_tuning import fit_to_references
from jlrlm.decoding.ctc.frames import Frames
from jlrlm.decoding.ctc.lattice import Lattice
from jlrlm.decoding.ctc.posteriors import Posteriors, References, Utterances
from jlrlm.decoding.ctc.scoring import Scoring
from jlrlm.decoding.ctc.self_tuning import MOST_UTTERANCES, fit_to_posteriors
from jlrlm.decoding.ctc.stream import Stream
from jlrlm.decoding.ctc.transcripts import (
    HYPOTHESES,
    Hypothesis,
    SecondPass,
    Transcript,
    Word,
    check_list_length,
)
from jlrlm.decoding.ctc.weighted_lists import Weighted, read_weighted, read_weighted_words
from jlrlm.decoding.ctc.weights import CAUTIOUS, Weights
from jlrlm.decoding.recordings import recordings_of
from jlrlm.decoding.text_scorer import TextScorer
from jlrlm.decoding.word_errors import Errors, notice_unwritable
from jlrlm.errors import SettingError, check_whole, notice
from jlrlm.models.task import Progress, silent
from jlrlm.text.alphabet_files import Labels, read_alphabet
from jlrlm.text.files import PathLike

BEAM_WIDTH, WIDEST_BEAM, BEAM = 32, 100_000, 12.0
HOT_WEIGHT = 5.0
LARGEST_WEIGHT = 1e6


class Decoder:
    """CTC prefix search with a language model whose vocabulary is open. It is immutable.

    It finds the text with the highest `ln p_ctc + weight * ln p(text)` plus the other terms. Its
    default weights are cautious: they do no harm, and give only part of the gain. `tuned` finds
    better ones, with or without references.

    Args:
        lm: A model of words, characters or subwords, or its file. If it has a cache, `lm.after`
            gives the text that came before.
        alphabet: The recogniser's labels: a list, a mapping to their columns, or a file.
        weight: Of the model. 0 leaves the recogniser alone.
        word_penalty: Added for each word.
        letter_penalty: Added for each letter.
        spelling_penalty: Added for each word that is in neither the vocabulary nor `words`.
        surprisal_bonus: Added for each nat of -ln p(letter), by the letters' frequencies in the
            model's text. By default it suits `weight`. It is 0 if `letter_penalty` is given, or
            both `weight` and `word_penalty`.
        beam_width: The most hypotheses to keep.
        beam: How far a hypothesis may fall behind the best, in nats.
        words: More words that are known to exist, perhaps with their relative frequencies.
        hot_words: Words or phrases to favour, perhaps each with its bonus in nats.
        hot_weight: The bonus of those that have none.
        blank: Its label or column, if it has no usual name; or "first" or "last" for a column
            that has no label.
        gap: The label between words, if it has no usual name.
        encoding: Of word lists and references, if it is not UTF-8.

    Examples:
        >>> import jlrlm
        >>> lm = jlrlm.train(["no", "no no"], model="kn", order=2)
        >>> frames = [[0, 0, 0.48, 0.52], [0, 0, 0.52, 0.48]]
        >>> transcript = jlrlm.Decoder(lm, ["<pad>", "|", "N", "O"]).decode(frames)
        >>> transcript.greedy, transcript.text
        ('on', 'no')
    """

    def __init__(
        self,
        lm: LanguageModel | PathLike,
        alphabet: Labels,
        *,
        weight: float | None = None,
        word_penalty: float | None = None,
        letter_penalty: float | None = None,
        spelling_penalty: float | None = None,
        surprisal_bonus: float | None = None,
        beam_width: int = BEAM_WIDTH,
        beam: float = BEAM,
        words: Weighted | None = None,
        hot_words: Weighted | None = None,
        hot_weight: float = HOT_WEIGHT,
        blank: int | str | None = None,
        gap: str | None = None,
        encoding: str | None = None,
    ) -> None:
        numbers = weight, word_penalty, letter_penalty, spelling_penalty, surprisal_bonus
        self._given = {n: x for n, x in zip(Weights._fields, numbers, strict=True) if x is not None}
        _check_numbers(self._given | {"hot_weight": hot_weight}, beam)
        self._weights = CAUTIOUS.overridden(self._given)
        check_whole("The beam's width", beam_width, 1, WIDEST_BEAM)
        self.lm = lm = lm if isinstance(lm, LanguageModel) else load(lm)
        self._scoring = Scoring.of(
            lm.model,
            lm.tokenizer,
            value_ids(lm),
            read_alphabet(alphabet, blank, gap),
            read_weighted_words(words or (), encoding),
            read_weighted(hot_words or (), hot_weight, encoding),
            beam_width,
            beam,
        )
        self._cache = _second_pass(lm) if lm.document else None
        self._calibration = TEMPERED
        self._encoding = encoding

    @property
    def weights(self) -> dict[str, float]:
        """As arguments of `Decoder`, so that tuned ones can be kept and given again."""
        return self._weights._asdict()

    def decode(self, posteriors: Any, *, nbest: int = 1) -> Transcript:
        """One utterance.

        Args:
            posteriors: [frames, labels] of logits, log probabilities or probabilities, as an array
                of NumPy, JAX or PyTorch.
            nbest: How many hypotheses to list.
        """
        is_file = isinstance(posteriors, str | os.PathLike)
        found = self.decode_batch(posteriors if is_file else [posteriors], nbest=nbest)
        if len(found) != 1:
            raise SettingError(f"{posteriors} holds {len(found)} utterances. Use decode_batch.")
        return found[0]

    def decode_batch(
        self,
        posteriors: Posteriors,
        lengths: Sequence[int] | None = None,
        *,
        nbest: int = 1,
        recordings: str | None = None,
        progress: Progress | None = None,
    ) -> list[Transcript]:
        """Many utterances, in their order. This is several times faster than one at a time.

        Args:
            posteriors: Arrays in a list or a mapping, a padded [utterances, frames, labels], or
                the paths of `.npz` files, `.npy` files or folders.
            lengths: The frames of each utterance, if they are padded.
            recordings: Carry a cache along each recording's utterances. It is "one" for a single
                recording, "prefix" for names such as `talk-001`, or a regular expression that finds
                the recording in an utterance's name.
            progress: Wraps the loop; pass `tqdm` to see a progress bar.
        """
        check_list_length(nbest)
        utterances = Utterances.of(posteriors, lengths)
        search = self._scoring.search(self._weights)
        lattices = search.lattices(search.frames(*utterance) for utterance in utterances)
        lattices = iter(
            (progress or silent)(lattices, desc="Decoding", total=len(utterances.places))
        )
        if not (recordings and (cache := _second_pass(self.lm))):
            if recordings:
                notice("The model has no cache to carry along a recording. Train it with --cache.")
            return [self._transcript(*pair, nbest, self._cache) for pair in lattices]
        names = recordings_of(utterances.places, recordings)
        caches, transcripts = dict.fromkeys(names, cache), []
        for (frames, lattice), name in zip(lattices, names, strict=True):
            transcripts.append(self._transcript(frames, lattice, nbest, caches[name]))
            caches[name] = caches[name].after(transcripts[-1].text)
        return transcripts

    def stream(self) -> Stream:
        """Start an utterance that is fed chunk by chunk."""
        transcript = partial(self._transcript, cache=self._cache)
        return Stream(self._scoring.search(self._weights), self._scoring.match.joiner, transcript)

    def tuned(
        self,
        posteriors: Posteriors,
        references: References | None = None,
        *,
        progress: Progress | None = None,
    ) -> "Decoder":
        """A decoder whose weights suit the recogniser that made these posteriors.

        Without references, a sample of about a thousand words sets `weight` and `surprisal_bonus`.
        Under a hundred words give the cautious ones. With references, all five weights are fitted
        for the fewest errors, and the confidences are calibrated.

        Args:
            posteriors: As for `decode_batch`.
            references: What was said: texts in the same order, a mapping by name, or a file.
        """
        if references is None and isinstance(posteriors, Iterator):
            posteriors = list(islice(posteriors, MOST_UTTERANCES))
        utterances, tuned = Utterances.of(posteriors), copy.copy(self)
        read = self._scoring.search(self._weights).frames
        if references is None:
            spread = islice(utterances, 0, None, len(utterances.places) // MOST_UTTERANCES + 1)
            weights = fit_to_posteriors(self._scoring, starmap(read, spread))
            penalties = {name: x for name, x in self._given.items() if name.endswith("penalty")}
            tuned._weights = weights.overridden(penalties)
        else:
            said = utterances.references(references, self._encoding)
            tuned._weights, tuned._calibration = fit_to_references(
                self._scoring, list(starmap(read, utterances)), said, progress or silent
            )
        return tuned

    def errors(self, transcripts: Sequence[Transcript], references: Iterable[str]) -> Errors:
        """Word and character error rates, beside greedy decoding's, with a 95% interval."""
        form = self._scoring.scored_form
        said = list(map(form, references))
        if len(said) != len(transcripts) or not said:
            raise SettingError(
                f"There are {len(transcripts):,} transcripts and {len(said):,} references. Give "
                f"one reference for each."
            )
        notice_unwritable(said, self._scoring.match.characters)
        lists = [[form(hypothesis.text) for hypothesis in own.nbest] for own in transcripts]
        return Errors.of([form(own.greedy) for own in transcripts], lists, said)

    def __repr__(self) -> str:
        weights = ", ".join(f"{name} {value:g}" for name, value in self.weights.items())
        return f"<Decoder with {self.lm.family}, {weights}>"

    def _transcript(
        self, frames: Frames, lattice: Lattice, nbest: int, cache: SecondPass | None
    ) -> Transcript:
        match = self._scoring.match
        listed = max(nbest, HYPOTHESES) if cache else nbest
        paths, scores = zip(*lattice.arcs(listed), strict=True)
        texts = [match.joiner.join(arc.word for arc in path) for path in paths]
        totals = np.stack(scores) @ [1, *self._scoring.factors(self._weights)]
        order = np.arange(len(texts))
        if cache:
            totals += self._weights.weight * cache.gains(texts)
            order = np.argsort(-totals, kind="stable")[:nbest]
        ranked = tuple(Hypothesis(texts[n], float(scores[n][0]), float(totals[n])) for n in order)
        best = paths[order[0]]
        confidences = self._calibration.confidences(
            self._scoring.word_features(frames, lattice, best)
        ).tolist()
        words = tuple(
            Word(arc.word, arc.start, arc.end, confidence)
            for arc, confidence in zip(best, confidences, strict=True)
        )
        greedy = match.joiner.join(frames.greedy_words(match.written))
        return Transcript(ranked[0].text, words, ranked, greedy)


def _second_pass(lm: LanguageModel) -> SecondPass | None:
    is_open = lm.tokenizer.unit == "words"
    if not (lm.cache and isinstance(cached := full_model(lm, is_open), Contextual)):
        return None
    base = full_model(lm.without_cache(), is_open)
    return SecondPass(TextScorer(base, lm.tokenizer, value_ids(lm)), cached)


def _check_numbers(weights: dict[str, float], beam: float) -> None:
    for name, value in weights.items():
        least = 0 if name == "weight" else -LARGEST_WEIGHT
        if not (isinstance(value, Real) and least <= float(value) <= LARGEST_WEIGHT):
            raise SettingError(
                f"The {name.replace('_', ' ')} is {value!r}; it must be a number from "
                f"{least:,.0f} to {LARGEST_WEIGHT:,.0f}."
            )
    if not (isinstance(beam, Real) and float(beam) > 0):
        raise SettingError(f"The beam is {beam!r}; it must be a margin above 0, in nats.")
