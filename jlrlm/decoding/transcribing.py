"""`transcribe`: from recordings to text, with a recogniser of transformers and a language model."""

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jlrlm.api.language_model import LanguageModel, load
from jlrlm.decoding.ctc.posteriors import References, Utterances
from jlrlm.decoding.ctc.transcripts import Transcript
from jlrlm.decoding.ctc.weighted_lists import read_weighted
from jlrlm.decoding.decoder import (
    HOT_WEIGHT,
    OPTIONS,
    ORACLE_LIST,
    Decoder,
    check_tuning,
    read_saved,
)
from jlrlm.decoding.rescoring import LARGEST_WEIGHT, checked_weights
from jlrlm.decoding.speech.audio_files import Recordings, named_files
from jlrlm.decoding.speech.hearing import Listener, identity_of, read_segments
from jlrlm.decoding.speech.networks import CtcNetwork, is_whisper
from jlrlm.decoding.speech.passages import RECORDING, Passages
from jlrlm.decoding.speech.transcripts import Transcription
from jlrlm.decoding.speech.whisper import WhisperNetwork
from jlrlm.decoding.speech.whisper_rescoring import Weights, WhisperLists
from jlrlm.errors import SettingError, notice, suggest
from jlrlm.models.task import Progress, silent
from jlrlm.text.alphabet import Alphabet
from jlrlm.text.alphabet_files import Listing
from jlrlm.text.files import PathLike, check_writable

WHISPER_OPTIONS = ("weight", "word_penalty", "hot_words", "hot_weight", "encoding")


def transcribe(
    lm: LanguageModel | Decoder | PathLike,
    recordings: Recordings,
    references: References | None = None,
    *,
    recogniser: PathLike,
    language: str | None = None,
    dev: Recordings | None = None,
    dev_references: References | None = None,
    posteriors: PathLike | None = None,
    save: PathLike | None = None,
    length_weight: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Transcription:
    """Transcribe recordings of any length. It needs the extra `transcribe`.

    A CTC recogniser's posteriors are decoded as by `Decoder`, and Whisper's n-best lists are
    rescored. A file that cannot be read is left out with a notice, and is listed in `failures`.

    Args:
        lm: A model, a decoder, or the file of either. A decoder keeps its weights, calibration and
            lists, and must have been made for the recogniser's labels.
        recordings: Audio files, or folders of them, at any rate and with any number of channels.
        references: What was said, to report error rates: a file, a mapping by name, or a list.
        recogniser: A CTC model of transformers or Whisper, by its name or its folder.
        language: One of the recogniser's codes, such as "tur" for MMS or "tr" for Whisper.
        dev: Other recordings, to fit the weights on. Without them, a `weight` or a decoder, the
            weights are set from `recordings` themselves.
        dev_references: What was said in those.
        posteriors: A folder in which to keep the network's outputs. Those that it already holds
            for the same recording and recogniser are used again.
        save: A file in which to keep the tuned decoder, as `Decoder.save` does. Not for Whisper.
        length_weight: For Whisper. At 1, the default, a hypothesis counts by the mean of its
            tokens' log probabilities, as in Whisper itself; at 0, by their sum.
        progress: Wraps each long loop; pass `tqdm` to see progress bars.
        options: Those of `Decoder`: weights, the beam, `words` and `hot_words`. With a decoder's
            file, they take the place of the saved ones, as in `Decoder.load`.
    """
    options = _given(options)
    for_whisper = {} if length_weight is None else {"length_weight": length_weight}
    check_tuning(options | for_whisper, dev, dev_references)
    if save is not None:
        check_writable(save)
    lm = _opened(lm, options)
    test = _Set.of(recordings, references, options.get("encoding"))
    tuning = None if dev is None else _Set.of(dev, dev_references, options.get("encoding"))
    progress = progress or silent

    # What follows each kind of network checks its options before the long work begins.
    second_pass: _Decoding | _Rescoring
    if is_whisper(recogniser):
        if isinstance(lm, Decoder) or save is not None:
            raise SettingError(
                f"A saved decoder is for a CTC recogniser, and {recogniser} is Whisper. Give a "
                f"model that train wrote, and leave out --save."
            )
        second_pass = _Rescoring(lm, options, 1.0 if length_weight is None else length_weight)
        network: CtcNetwork | WhisperNetwork = WhisperNetwork(recogniser, language)
    else:
        if length_weight is not None:
            notice("--length-weight has no effect with a CTC recogniser.")
        network = CtcNetwork(recogniser, language)
        if isinstance(lm, Decoder) and not lm.listing.agrees_with(Listing.read(network.labels)):
            raise SettingError(
                f"The decoder was made for other labels than those of {recogniser}. Give the "
                f"recogniser and language that it was made for, or a model that train wrote."
            )
        second_pass = _Decoding(lm, network, options, save, progress)
    listener = Listener(network, identity_of(recogniser, language), progress)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary if posteriors is None else posteriors)
        tuning = tuning and tuning.heard(listener, folder / "dev")
        test = test.heard(listener, folder)
        listener.notice_failures()
        return replace(second_pass(test, tuning), failures=listener.failures)


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `Decoder` that have a value."""
    for name in options.keys() - OPTIONS:
        raise SettingError(f"There is no option {name!r}. {suggest(name, OPTIONS)}")
    return {name: value for name, value in options.items() if value is not None}


def _opened(
    lm: LanguageModel | Decoder | PathLike, options: Mapping[str, Any]
) -> LanguageModel | Decoder:
    if isinstance(lm, Decoder) and (idle := sorted(options.keys() - {"encoding"})):
        raise SettingError(
            f"A Decoder cannot be changed. Give {idle[0]} to Decoder or Decoder.load instead."
        )
    if isinstance(lm, LanguageModel | Decoder):
        return lm
    return Decoder.load(lm, **options) if read_saved(lm) else load(lm)


class _Set(NamedTuple):
    """Each recording's file, or later that of the network's output, and what was said in it."""

    files: dict[str, Path]
    references: dict[str, str]

    @classmethod
    def of(cls, recordings: Recordings, said: References | None, encoding: str | None) -> "_Set":
        files = named_files(recordings)
        if said is None:
            return cls(files, {})
        utterances = Utterances.of(dict.fromkeys(files))
        placed = replace(utterances, places={name: str(file) for name, file in files.items()})
        return cls(files, dict(zip(files, placed.references(said, encoding), strict=True)))

    def heard(self, listener: Listener, folder: Path) -> "_Set":
        return self._replace(files=listener.hear(self.files, folder))

    @property
    def said(self) -> list[str]:
        return [self.references[name] for name in self.files if self.references]


class _Decoding:
    """From a CTC recogniser's posteriors to transcripts."""

    def __init__(
        self,
        lm: LanguageModel | Decoder,
        network: CtcNetwork,
        options: dict[str, Any],
        save: PathLike | None,
        progress: Progress,
    ) -> None:
        self._decoder = lm if isinstance(lm, Decoder) else Decoder(lm, network.labels, **options)
        self._alphabet = Alphabet.of(
            network.labels, options.get("blank"), self._decoder.listing.gap
        )
        self._frame_seconds = network.frame_seconds
        self._has_cache = self._decoder.lm.cache is not None
        self._tunes_itself = not isinstance(lm, Decoder) and "weight" not in options
        self._save = save
        self._progress = progress

    def __call__(self, test: _Set, dev: _Set | None) -> Transcription:
        decoder = self._decoder
        dev_errors = None
        if dev:
            decoder = decoder.tuned(list(dev.files.values()), dev.said, progress=self._progress)
            dev_errors = decoder.errors(self._decoded(decoder, dev)[1], dev.said)
        elif self._tunes_itself:
            decoder = decoder.tuned(self._passages(test))
        if self._save is not None:
            decoder.save(self._save)
        passages, transcripts = self._decoded(decoder, test)
        errors = decoder.errors(transcripts, test.said) if test.said else None
        return Transcription(
            tuple(passages.timed(transcripts)), decoder.weights, errors, dev_errors
        )

    def _passages(self, recordings: _Set) -> Passages:
        return Passages(recordings.files, self._alphabet, self._frame_seconds)

    def _decoded(self, decoder: Decoder, recordings: _Set) -> tuple[Passages, list[Transcript]]:
        passages = self._passages(recordings)
        carries_cache = self._has_cache and len(passages) > len(recordings.files)
        transcripts = decoder.decode_batch(
            passages,
            nbest=ORACLE_LIST if recordings.said else 1,
            recordings=RECORDING if carries_cache else None,
            progress=self._progress,
        )
        return passages, passages.whole(transcripts)


class _Rescoring:
    """From Whisper's n-best lists to transcripts."""

    def __init__(self, lm: LanguageModel, options: dict[str, Any], length_weight: float) -> None:
        for name in options:
            if name not in WHISPER_OPTIONS:
                notice(f"--{name.replace('_', '-')} has no effect with Whisper.")
        self._lm = lm
        if not abs(length_weight) <= LARGEST_WEIGHT:
            raise SettingError(f"The length weight is {length_weight!r}; give a number, such as 1.")
        checked_weights(options.get("weight"), options.get("word_penalty"))
        self._given = {name: options[name] for name in Weights._fields if name in options}
        self._given["length_weight"] = length_weight
        self._hot_words = read_weighted(
            options.get("hot_words", ()),
            options.get("hot_weight", HOT_WEIGHT),
            options.get("encoding"),
        )

    def __call__(self, test: _Set, dev: _Set | None) -> Transcription:
        lists = self._lists(test)
        dev_errors = None
        if dev:
            tuning = self._lists(dev)
            weights = tuning.fit(dev.said)
            control = tuning.fit(dev.said, with_model=False)
            dev_errors = tuning.errors(weights, dev.said)
        else:
            weights = lists.default_weights(self._given.get("weight"))._replace(**self._given)
            control = Weights(length_weight=weights.length_weight)
        return Transcription(
            tuple(lists.transcripts(weights)),
            weights._asdict(),
            lists.errors(weights, test.said) if test.said else None,
            dev_errors,
            lists.control(weights, test.said, control) if test.said else None,
        )

    def _lists(self, recordings: _Set) -> WhisperLists:
        heard = {name: read_segments(file) for name, file in recordings.files.items()}
        return WhisperLists.of(self._lm, heard, self._hot_words)
