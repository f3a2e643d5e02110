"""A recogniser's network, on the GPU if there is one, and the posteriors of a CTC one."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from jlrlm.decoding.speech.audio_files import Samples
from jlrlm.decoding.speech.chunks import LogProbs, chunks, joined
from jlrlm.errors import InputError, import_extra
from jlrlm.text.files import PathLike
from jlrlm.text.recognisers import EXTRA, load_part, load_tokenizer, loading, quietly

Watch = Callable[[Iterable[Samples]], Iterable[Samples]]  # Sees each chunk pass, for progress.

# Frames of 10, 20, 30, 40, 60, 80, 120 and 160 ms all fit a whole number of times in this.
WHOLE_FRAMES_SECONDS = 1.92
STEP_SECONDS = 8 * WHOLE_FRAMES_SECONDS
OVERLAP_SECONDS = 2 * WHOLE_FRAMES_SECONDS
SHORTEST_SECONDS = 0.25  # Less is padded, since convolutions need some input.
_UNUSED_WEIGHTS = ("masked_spec_embed",)  # Only training reads them, and many models omit them.


def is_whisper(recogniser: PathLike) -> bool:
    """Whether it is Whisper. A model that is neither that nor CTC is refused."""
    import_extra("torch", EXTRA)
    import_extra("soundfile", EXTRA)
    config = load_part("AutoConfig", recogniser)
    is_ctc = type(config) in import_extra("transformers", EXTRA).MODEL_FOR_CTC_MAPPING
    if not is_ctc and config.model_type != "whisper":
        raise InputError(
            f"{os.fspath(recogniser)} is a {config.model_type} model. Give a CTC recogniser, "
            f"such as wav2vec2, MMS or Parakeet CTC, or else Whisper."
        )
    return not is_ctc


def load_network(class_name: str, recogniser: PathLike) -> Any:
    """In full precision. The attention is named, so that the model's files cannot name another."""
    torch = import_extra("torch", EXTRA)
    network, report = load_part(
        class_name,
        recogniser,
        dtype=torch.float32,
        attn_implementation="eager",
        output_loading_info=True,
    )
    if missing := sorted(k for k in report["missing_keys"] if not k.endswith(_UNUSED_WEIGHTS)):
        raise InputError(
            f"{os.fspath(recogniser)} lacks weights such as {missing[0]}, so it would write at "
            f"random. Give a model that was fine-tuned for speech recognition."
        )
    with quietly(), suppress(ValueError):  # This is faster, but some architectures lack it.
        network.set_attn_implementation("sdpa")
    return network.to(torch.accelerator.current_accelerator(check_available=True) or "cpu").eval()


class CtcNetwork:
    """Attributes:
    labels: What each column of its posteriors stands for.
    frame_seconds: The time from one frame to the next.
    """

    step_seconds = STEP_SECONDS

    def __init__(self, recogniser: PathLike, language: str | None) -> None:
        tokenizer = load_tokenizer(recogniser, language)
        self._extractor = load_part("AutoFeatureExtractor", recogniser)
        self._network = load_network("AutoModelForCTC", recogniser)
        if language and getattr(tokenizer, "target_lang", None):
            with loading(recogniser):
                self._network.load_adapter(language)
        self.rate: int = self._extractor.sampling_rate
        self.blank: int = self._network.config.pad_token_id
        # Each architecture states its frame rate in its own way, so it is measured.
        short, long = (
            self._log_probs(np.zeros(round(seconds * self.rate), np.float32))
            for seconds in (SHORTEST_SECONDS, SHORTEST_SECONDS + WHOLE_FRAMES_SECONDS)
        )
        self.frame_seconds = WHOLE_FRAMES_SECONDS / (len(long) - len(short))
        self.labels = _labels(tokenizer, short.shape[1], self.blank)

    def posteriors(self, blocks: Iterable[Samples], watch: Watch = iter) -> LogProbs:
        """Log probabilities in half precision, for a recording of any length."""
        step = round(STEP_SECONDS * self.rate)
        overlapping = chunks(blocks, step + round(OVERLAP_SECONDS * self.rate), lambda _: step)
        outputs = map(self._log_probs, watch(overlapping))
        return joined(outputs, round(STEP_SECONDS / self.frame_seconds), self.blank)

    def _log_probs(self, samples: Samples) -> LogProbs:
        torch = import_extra("torch", EXTRA)
        padded = np.pad(samples, (0, max(round(SHORTEST_SECONDS * self.rate) - len(samples), 0)))
        inputs = self._extractor(padded, sampling_rate=self.rate, return_tensors="pt")
        with torch.inference_mode():
            logits = self._network(**inputs.to(self._network.device)).logits[0]
            return logits.log_softmax(-1).half().cpu().numpy()


def _labels(tokenizer: Any, columns: int, blank: int) -> list[str]:
    """A tokenizer may have more tokens than the network has columns, or fewer."""
    by_id = {number: token for token, number in tokenizer.get_vocab().items()} | {blank: "<pad>"}
    return [by_id.get(column, f"<unused{column}>") for column in range(columns)]
