"""Whisper's n-best lists, with a time and a probability for each word."""

import os
from collections.abc import Iterable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.decoding.speech.audio_files import Samples
from jlrlm.decoding.speech.chunks import chunks
from jlrlm.decoding.speech.networks import Watch, load_network
from jlrlm.decoding.speech.transcripts import TimedWord
from jlrlm.errors import SettingError, import_extra, suggest
from jlrlm.text.files import PathLike
from jlrlm.text.recognisers import EXTRA, load_part, load_tokenizer, quietly

BEAMS = 5
PAUSE_SECONDS = 0.3  # A long recording is cut in the quietest stretch of this length.
TOKENS_A_SECOND = 15  # Well above any speech. It ends a hypothesis that repeats itself.
# Whisper's own rule for silence: it says so, and has little faith in what it wrote.
SILENCE_PROB, SILENCE_MEAN_LOG_PROB = 0.6, -1.0


class Entry(NamedTuple):
    """One of Whisper's hypotheses.

    Attributes:
        score: The sum of its tokens' log probabilities.
        length: The tokens of its text and its end. Beams that write the same text have the same.
    """

    words: tuple[TimedWord, ...]
    score: float
    length: int

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)


class Segment(NamedTuple):
    """Up to 30 seconds of a recording. The first entry is the one that Whisper would write."""

    language: str
    entries: list[Entry]


class WhisperNetwork:
    step_seconds = 22.5  # The usual length of a segment.

    def __init__(self, recogniser: PathLike, language: str | None) -> None:
        self._tokenizer = load_tokenizer(recogniser)
        self._extractor = load_part("AutoFeatureExtractor", recogniser)
        self._network = load_network("AutoModelForSpeechSeq2Seq", recogniser)
        self._config = self._network.generation_config
        self.rate: int = self._extractor.sampling_rate
        self._is_multilingual = getattr(self._config, "is_multilingual", False)
        marks = self._config.lang_to_id if self._is_multilingual else {"<|en|>": 0}
        self._languages = {mark.strip("<|>"): number for mark, number in marks.items()}
        if language is not None and language not in self._languages:
            raise SettingError(
                f"{os.fspath(recogniser)} has no language {language!r}. "
                f"{suggest(language, sorted(self._languages))}"
            )
        self._language = language if self._is_multilingual else "en"

    def segments(self, blocks: Iterable[Samples], watch: Watch = iter) -> list[Segment]:
        """For a recording of any length. Its language is that of its first speech, if not given."""
        size = self._extractor.n_samples
        segments = []
        language = self._language
        start = 0
        for chunk in watch(chunks(blocks, size, self._pause)):
            samples = chunk[: self._pause(chunk)] if len(chunk) == size else chunk
            segments.append(self._segment(samples, start / self.rate, language))
            language = segments[-1].language if segments[-1].entries[0].words else language
            start += len(samples)
        return segments

    def _pause(self, chunk: Samples) -> int:
        """The middle of the quietest stretch in the second half."""
        half = len(chunk) // 2
        width = round(PAUSE_SECONDS * self.rate)
        energy = np.cumsum(np.square(chunk[half:], dtype=np.float64))
        return half + int((energy[width:] - energy[:-width]).argmin()) + width // 2

    def _segment(self, samples: Samples, start: float, language: str | None) -> Segment:
        torch = import_extra("torch", EXTRA)
        seconds = len(samples) / self.rate
        features = self._extractor(samples, sampling_rate=self.rate, return_tensors="pt")
        with torch.inference_mode():
            encoded = self._network.get_encoder()(features.input_features.to(self._network.device))
            states = encoded.last_hidden_state
            if language is None:
                found = self._network.detect_language(encoder_outputs=encoded).item()
                language = next(code for code, n in self._languages.items() if n == found)
            prompt = self._prompt(language)
            listed = self._search(encoded, prompt, seconds) if samples.any() else [[]]
            return Segment(language, self._entries(states, prompt, listed, start, seconds))

    def _prompt(self, language: str) -> list[int]:
        config = self._config
        task = []
        if self._is_multilingual:
            task = [self._languages[language], config.task_to_id["transcribe"]]
        no_times = self._tokenizer.convert_tokens_to_ids("<|notimestamps|>")
        return [config.decoder_start_token_id, *task, no_times]

    def _search(self, encoded: Any, prompt: list[int], seconds: float) -> list[list[int]]:
        """The tokens of the beams, ranked by their mean log probability."""
        torch = import_extra("torch", EXTRA)
        room = self._network.config.max_target_positions - len(prompt)
        # Whisper's own generate would search once for each sequence, and always return the best.
        with quietly():
            sequences = import_extra("transformers", EXTRA).GenerationMixin.generate(
                self._network,
                encoder_outputs=encoded,
                decoder_input_ids=torch.tensor([prompt], device=self._network.device),
                num_beams=BEAMS,
                num_return_sequences=BEAMS,
                do_sample=False,
                max_new_tokens=min(10 + round(TOKENS_A_SECOND * seconds), room),
                return_dict_in_generate=False,
            )
        end = self._tokenizer.eos_token_id  # Every later id is a mark or a time.
        return [[token for token in row if token < end] for row in sequences.tolist()]

    def _entries(
        self, states: Any, prompt: list[int], listed: list[list[int]], start: float, seconds: float
    ) -> list[Entry]:
        """One more pass over all the hypotheses gives their probabilities and their attention."""
        torch = import_extra("torch", EXTRA)
        end = self._tokenizer.eos_token_id
        width = max(map(len, listed)) + 1
        rows = [[*prompt, *tokens, *[end] * (width - len(tokens))] for tokens in listed]
        ids = torch.tensor(rows, device=states.device)
        self._network.set_attn_implementation("eager")  # Only this one returns its weights.
        output = self._network(
            encoder_outputs=(states.expand(len(rows), -1, -1),),
            decoder_input_ids=ids[:, :-1],
            output_attentions=True,
            use_cache=False,
        )
        self._network.set_attn_implementation("sdpa")
        log_probs = output.logits.log_softmax(-1)
        predicted = slice(len(prompt) - 1, None)
        chosen = log_probs.gather(2, ids[:, 1:, None])[:, predicted, 0].cpu().numpy()
        frame_seconds = self._extractor.chunk_length / states.shape[1]
        frames = slice(max(round(seconds / frame_seconds), 1))
        heads = [
            output.cross_attentions[n][:, head, predicted, frames] for n, head in self._heads()
        ]
        attention = torch.stack(heads, 1).cpu().numpy()

        entries = []
        for tokens, scores, own in zip(listed, chosen, attention, strict=True):
            times = start + frame_seconds * first_frames(own[:, : len(tokens) + 1])
            words = self._words(tokens, times.round(2).tolist(), scores)
            text = "".join(f" {word.text}" for word in words)
            length = len(self._tokenizer.encode(text, add_special_tokens=False)) + 1
            entries.append(Entry(words, float(scores[: len(tokens) + 1].sum()), length))
        says_silence = log_probs[0, 0, prompt[-1] - 1].exp() > SILENCE_PROB
        if says_silence and entries[0].score / entries[0].length < SILENCE_MEAN_LOG_PROB:
            return [Entry((), 0.0, 1)]
        return entries

    def _heads(self) -> list[tuple[int, int]]:
        """The layers and heads whose attention follows the speech; or all of the upper layers'."""
        layers = self._network.config.decoder_layers
        heads = range(self._network.config.decoder_attention_heads)
        upper = [(layer, head) for layer in range(layers // 2, layers) for head in heads]
        named = getattr(self._config, "alignment_heads", None) or ()
        return [(layer, head) for layer, head in named if layer < layers] or upper

    def _words(
        self, tokens: list[int], times: list[float], log_probs: Float[np.ndarray, " _tokens"]
    ) -> tuple[TimedWord, ...]:
        decode = partial(self._tokenizer.decode, clean_up_tokenization_spaces=False)
        starts = [n for n, token in enumerate(tokens) if not n or decode([token])[:1].isspace()]
        return tuple(
            TimedWord(text, times[first], times[stop], float(np.exp(log_probs[first:stop].sum())))
            for first, stop in pairwise([*starts, len(tokens)])
            for text in decode(tokens[first:stop]).split()
        )


def first_frames(attention: Float[np.ndarray, "heads tokens frames"]) -> Int[np.ndarray, " tokens"]:
    """Where each token begins, on the path forward in time that gathers the most attention.

    >>> first_frames(np.array([[[9.0, 9, 0, 0, 0], [0, 0, 9, 9, 0], [0, 0, 0, 0, 9]]])).tolist()
    [0, 2, 4]
    """
    centred = attention - attention.mean(axis=1, keepdims=True)
    gains = (centred / (centred.std(axis=1, keepdims=True) + 1e-10)).mean(axis=0)
    totals = np.pad(gains.cumsum(axis=1), ((0, 0), (1, 0)))  # Of each token, before each frame.
    best = np.zeros(totals.shape[1])  # Of the tokens so far, if they end before each frame.
    entering = []
    for own in totals:
        entering.append(best - own)
        best = own + np.maximum.accumulate(entering[-1])
    starts = [gains.shape[1]]
    for scores in reversed(entering):
        starts.append(int(scores[: starts[-1] + 1].argmax()))
    return np.array(starts[:0:-1])
