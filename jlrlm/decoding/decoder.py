"""`Decoder`: from a CTC recogniser's posteriors to text."""

import copy
import inspect
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import chain, islice, starmap
from numbers import Real
from typing import Any

from jlrlm.api import storage
from jlrlm.api.language_model import LanguageModel, full_model, load, to_state, value_ids
from jlrlm.core import checks, model_file
from jlrlm.core.model import Contextual
from jlrlm.decoding.ctc.confidence import TEMPERED, Calibration
from jlrlm.decoding.ctc.dev_tuning import fit_to_references
from jlrlm.decoding.ctc.posteriors import Posteriors, References, Utterances
from jlrlm.decoding.ctc.scoring import Scoring
from jlrlm.decoding.ctc.self_tuning import MOST_UTTERANCES, fit_to_posteriors
from jlrlm.decoding.ctc.stream import Stream
from jlrlm.decoding.ctc.transcriber import SecondPass, Transcriber
from jlrlm.decoding.ctc.transcripts import Transcript, check_list_length
from jlrlm.decoding.ctc.weighted_lists import Weighted, read_weighted, read_weighted_words
from jlrlm.decoding.ctc.weights import CAUTIOUS, Weights
from jlrlm.decoding.recordings import recordings_of
from jlrlm.decoding.text_scorer import TextScorer
from jlrlm.decoding.word_errors import Errors, notice_unwritable, without_punctuation
from jlrlm.errors import InputError, SettingError, check_whole, notice
from jlrlm.models.task import Progress, silent
from jlrlm.runtime.workers import check_jobs, ordered_map
from jlrlm.text.alphabet_files import Labels, Listing
from jlrlm.text.files import STANDARD_STREAM, PathLike, display_name, is_stream, reading

BEAM_WIDTH, WIDEST_BEAM, BEAM = 32, 100_000, 12.0
HOT_WEIGHT = 5.0
LARGEST_WEIGHT = 1e6
ORACLE_LIST = 10  # The oracle's error rate is that of the best of so many hypotheses.


class Decoder:
    """CTC prefix search with a language model whose vocabulary is open. It is immutable.

    It finds the text with the highest `ln p_ctc + weight * ln p(text)` plus the other terms. Its
    default weights are cautious: they seldom do harm, and give only part of the gain. `tuned` finds
    better ones, with or without references.

    Args:
        lm: A model of words, characters or subwords, or its file. If it has a cache, `lm.after`
            gives the text that came before.
        alphabet: The recogniser's labels: a list, a mapping to their columns, or a file. A
            recogniser of transformers may be given by its name, folder, tokenizer or processor.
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
        known_only: Write only the words of the vocabulary, of `words` and of `hot_words`.
        blank: Its label or column, if it has no usual name; or "first" or "last" for a column
            that has no label.
        gap: The label between words, if it has no usual name; or "last" for such a column. Both
            default to what `train` was given with the same alphabet.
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
        known_only: bool = False,
        blank: int | str | None = None,
        gap: str | None = None,
        encoding: str | None = None,
    ) -> None:
        numbers = weight, word_penalty, letter_penalty, spelling_penalty, surprisal_bonus
        self._given = {n: x for n, x in zip(Weights._fields, numbers, strict=True) if x is not None}
        _check_numbers(self._given | {"hot_weight": hot_weight}, beam)
        check_whole("The beam's width", beam_width, 1, WIDEST_BEAM)
        self.lm = lm = lm if isinstance(lm, LanguageModel) else load(lm)
        self.listing = lm.tokenizer.listing(alphabet, blank, gap)
        self._hot_weight, self._encoding = hot_weight, encoding
        scoring = Scoring.of(
            lm.model,
            lm.tokenizer,
            value_ids(lm),
            self.listing.alphabet(),
            beam_width,
            beam,
            known_only,
        )
        scoring = scoring.with_words(read_weighted_words(words or (), encoding))
        scoring = scoring.with_hot_words(read_weighted(hot_words or (), hot_weight, encoding))
        cache = _second_pass(lm) if lm.document else None
        self._transcriber = Transcriber(scoring, CAUTIOUS.overridden(self._given), TEMPERED, cache)

    @property
    def weights(self) -> dict[str, float]:
        """As arguments of `Decoder`, so that tuned ones can be kept and given again."""
        return self._transcriber.weights._asdict()

    @property
    def is_calibrated(self) -> bool:
        """Whether confidences are probabilities, since it was tuned with references."""
        return self._transcriber.calibration != TEMPERED

    def decode(
        self, posteriors: Any, *, nbest: int = 1, hot_words: Weighted | None = None
    ) -> Transcript:
        """One utterance.

        Args:
            posteriors: [frames, labels] of logits, log probabilities or probabilities, as an array
                of NumPy, JAX or PyTorch.
            nbest: How many hypotheses to list.
            hot_words: More of them, for this call only.
        """
        is_file = isinstance(posteriors, str | os.PathLike)
        found = self.decode_batch(
            posteriors if is_file else [posteriors], nbest=nbest, hot_words=hot_words
        )
        if len(found) != 1:
            raise SettingError(f"{posteriors} holds {len(found)} utterances. Use decode_batch.")
        return found[0]

    def decode_batch(
        self,
        posteriors: Posteriors,
        lengths: Iterable[Any] | None = None,
        *,
        nbest: int = 1,
        hot_words: Weighted | None = None,
        recordings: str | None = None,
        jobs: int = 1,
        progress: Progress | None = None,
    ) -> list[Transcript]:
        """Many utterances, in their order. This is several times faster than one at a time.

        Args:
            posteriors: Arrays in a list or a mapping, a padded [utterances, frames, labels], or
                the paths of `.npz` files, `.npy` files, Kaldi archives or folders.
            lengths: The frames of each utterance, if they are padded; or its share of the frames.
            hot_words: More of them, for this call only.
            recordings: Carry a cache along each recording's utterances. It is "one" for a single
                recording, "prefix" for names such as `talk-001`, or a regular expression that finds
                the recording in an utterance's name.
            jobs: How many processes share the work. A script that gives more than one needs the
                usual `if __name__ == "__main__"`. A cache along recordings takes only one.
            progress: Wraps the loop; pass `tqdm` to see a progress bar.
        """
        check_list_length(nbest)
        utterances = Utterances.of(posteriors, lengths)
        more = read_weighted(hot_words or (), self._hot_weight, self._encoding)
        transcriber = replace(self._transcriber, scoring=self._scoring.with_hot_words(more))
        check_jobs(jobs)
        progress_bar = partial(progress or silent, desc="Decoding", total=len(utterances.places))
        cache = _second_pass(self.lm) if recordings else None
        if recordings and not cache:
            notice("The model has no cache to carry along a recording. Train it with --cache.")
        if jobs > 1 and not cache:
            decode = partial(_decoded, transcriber, nbest)
            return list(
                progress_bar(
                    chain.from_iterable(ordered_map(decode, utterances.shares(jobs), jobs))
                )
            )
        if not (recordings and cache):
            return list(progress_bar(transcriber.transcripts(utterances, nbest)))
        search = transcriber.scoring.search(transcriber.weights)
        lattices = progress_bar(search.lattices(starmap(search.frames, utterances)))
        names = recordings_of(utterances.places, recordings)
        caches, transcripts = dict.fromkeys(names, cache), []
        for (frames, lattice), name in zip(lattices, names, strict=True):
            transcript = replace(transcriber, cache=caches[name]).transcript(frames, lattice, nbest)
            transcripts.append(transcript)
            caches[name] = caches[name].after(transcript.text)
        return transcripts

    def stream(self, *, hot_words: Weighted | None = None) -> Stream:
        """Start an utterance that is fed chunk by chunk, perhaps with more hot words."""
        more = read_weighted(hot_words or (), self._hot_weight, self._encoding)
        return Stream(replace(self._transcriber, scoring=self._scoring.with_hot_words(more)))

    def tuned(
        self,
        posteriors: Posteriors,
        references: References | None = None,
        *,
        lengths: Iterable[Any] | None = None,
        progress: Progress | None = None,
    ) -> "Decoder":
        """A decoder whose weights suit the recogniser that made these posteriors.

        Without references, a sample of about a thousand words sets `weight` and `surprisal_bonus`.
        Under a hundred words give the cautious ones. With references, all five weights are fitted
        for the fewest errors, and the confidences are calibrated.

        Args:
            posteriors: As for `decode_batch`.
            references: What was said: texts in the same order, a mapping by name, or a file.
            lengths: As for `decode_batch`.
        """
        if references is None and lengths is None and isinstance(posteriors, Iterator):
            posteriors = list(islice(posteriors, MOST_UTTERANCES))
        utterances = Utterances.of(posteriors, lengths)
        if references is None:
            spread = islice(utterances, 0, None, len(utterances.places) // MOST_UTTERANCES + 1)
            scoring = replace(self._scoring, hot_words={}, known_only=False)
            weights = fit_to_posteriors(scoring, starmap(scoring.search(Weights()).frames, spread))
            penalties = {name: x for name, x in self._given.items() if name.endswith("penalty")}
            if len(self._given) == len(Weights._fields):  # As `weights` has them, zeros and all.
                penalties = {name: x for name, x in penalties.items() if x}
            return self._with(weights.overridden(penalties), self._transcriber.calibration)
        said = utterances.references(references, self._encoding)
        frames = list(starmap(self._scoring.search(Weights()).frames, utterances))
        return self._with(*fit_to_references(self._scoring, frames, said, progress or silent))

    def errors(
        self,
        transcripts: Sequence[Transcript],
        references: Iterable[str],
        *,
        punctuation: bool = True,
    ) -> Errors:
        """Word and character error rates, beside greedy decoding's, with a 95% interval.

        Args:
            punctuation: Whether it counts. If not, only apostrophes and hyphens do.
        """

        def form(text: str) -> str:
            text = self._scoring.scored_form(text)
            return text if punctuation else without_punctuation(text)

        said = list(map(form, references))
        if len(said) != len(transcripts) or not said:
            raise SettingError(
                f"There are {len(transcripts):,} transcripts and {len(said):,} references. Give "
                f"one reference for each."
            )
        if punctuation:
            notice_unwritable(said, self._scoring.match.characters)
        lists = [[form(hypothesis.text) for hypothesis in own.nbest] for own in transcripts]
        return Errors.of([form(own.greedy) for own in transcripts], lists, said)

    def save(self, path: PathLike) -> None:
        """Write one file with the model, the alphabet, the weights, the calibration and the lists.

        It is a model file too, which `jlrlm.load` opens.
        """
        scoring, transcriber = self._scoring, self._transcriber
        saved = Saved(
            self.listing,
            self.weights,
            transcriber.calibration._asdict(),
            dict(scoring.words),
            dict(scoring.hot_words),
            self._hot_weight,
            scoring.width,
            scoring.margin,
            scoring.known_only,
        )
        header, arrays = to_state(self.lm)
        state = model_file.State({**header, "decoder": asdict(saved)}, arrays)
        model_file.write_model(path, state, _restored)

    @classmethod
    def load(cls, path: PathLike, lm: LanguageModel | None = None, **changes: Any) -> "Decoder":
        """Open what `save` wrote.

        Args:
            lm: The model in that file, if it is loaded already, or has been `given` values.
            changes: Arguments of `Decoder`, in place of the saved ones. Hot words are added.
        """
        if (saved := read_saved(path)) is None:
            raise InputError(
                f"{display_name(path)} is not a saved decoder's file. With a language model, give "
                f"the recogniser's labels too: --alphabet, or Decoder(lm, alphabet) in Python."
            )
        with model_file.reporting_damage(display_name(path)):
            calibration = Calibration(**saved.calibration)
            weights = Weights(**saved.weights)
        settings = {name: getattr(saved, name) for name in _SETTINGS}
        if "weight" not in changes:
            settings |= weights._asdict()
        decoder = cls(lm or path, saved.listing, **settings | changes)
        if calibration != TEMPERED:  # The saved weights were fitted, and no user chose them.
            decoder._given = {name: x for name, x in decoder._given.items() if name in changes}
        scoring = decoder._scoring
        words = scoring.words if "words" in changes else saved.words
        scoring = replace(scoring, words=words, hot_words={**saved.hot_words, **scoring.hot_words})
        decoder._transcriber = replace(
            decoder._transcriber, scoring=scoring, calibration=calibration
        )
        return decoder

    def __repr__(self) -> str:
        weights = ", ".join(f"{name} {value:g}" for name, value in self.weights.items())
        return f"<Decoder with {self.lm.family}, {weights}>"

    @property
    def _scoring(self) -> Scoring:
        return self._transcriber.scoring

    def _with(self, weights: Weights, calibration: Calibration) -> "Decoder":
        decoder = copy.copy(self)
        decoder._transcriber = replace(self._transcriber, weights=weights, calibration=calibration)
        return decoder


OPTIONS = tuple(inspect.getfullargspec(Decoder).kwonlyargs)
_SETTINGS = ("hot_weight", "beam_width", "beam", "known_only")


def check_tuning(options: Mapping[str, Any], dev: object, dev_references: object) -> None:
    """Refuse to get the weights in two ways, or half of one. `options` are those given."""
    if (dev is None) != (dev_references is None):
        raise SettingError("To fit the weights, give both --dev and --dev-references.")
    if dev is not None and options.keys() & {*Weights._fields, "length_weight"}:
        raise SettingError("Give either --dev, to fit the weights, or the weights; not both.")
    if "surprisal_bonus" in options and "weight" not in options:
        raise SettingError("--surprisal-bonus goes with a weight. Give --weight too.")


@dataclass(frozen=True)
class Saved:
    """What a decoder adds to its model's file. The lists are in the model's spelling."""

    listing: Listing
    weights: dict[str, float]
    calibration: dict[str, float]
    words: dict[str, float]
    hot_words: dict[str, float]
    hot_weight: float
    beam_width: int
    beam: float
    known_only: bool


def read_saved(path: PathLike) -> Saved | None:
    """None for any file but a decoder's, and for a pipe, which only the model is read from."""
    if os.fspath(path) == STANDARD_STREAM or is_stream(path):
        return None
    name = display_name(path)
    with reading(path) as (head, stream):
        if not model_file.is_model_file(head):
            return None
        state = model_file.read_model(head, stream, name)
    with model_file.reporting_damage(name):
        return _saved_in(state) if "decoder" in state.header else None


def _saved_in(state: model_file.State) -> Saved:
    return checks.typed(state.header["decoder"], Saved, "decoder")


def _restored(state: model_file.State) -> tuple[storage.Parts, Saved]:
    return storage.from_state(state), _saved_in(state)


def _decoded(
    transcriber: Transcriber, nbest: int, share: list[tuple[str, Any]]
) -> list[Transcript]:
    return list(transcriber.transcripts(share, nbest))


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
