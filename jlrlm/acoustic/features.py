"""From samples to acoustic vectors: MFCCs, stacked over time and partly whitened."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.acoustic.speech import Recording
from jlrlm.core.checks import Arrays, floats
from jlrlm.errors import InputError, import_extra

WINDOW_MS, SHIFT_MS = 25, 10
BANDS = 26
CEPSTRA = 13
HIGHEST_HZ = 8000
LENGTH = 4.0  # The root mean square norm of the components, and the constant beside them.
WHITENING = 0.75  # The power of its standard deviation by which a component is divided.


class Frames(NamedTuple):
    """An utterance as MFCCs. `segments` gives each frame its index in `phones`, or -1."""

    name: str
    cepstra: Float[np.ndarray, "frames cepstra"]
    phones: list[str]
    segments: Int[np.ndarray, " frames"]


def analyse(recording: Recording, rate: int, whose: str = "the model's") -> Frames:
    """The frames of a recording, each labelled by the phone at the centre of its window."""
    if recording.rate != rate:
        raise InputError(
            f"{recording.source} is at {recording.rate:,} Hz, but {whose} rate is {rate:,} Hz. "
            f"Resample it, as in: sox IN.wav -r {rate} OUT.wav"
        )
    cepstra = mfcc(recording.samples, rate)
    shift, window = rate * SHIFT_MS // 1000, rate * WINDOW_MS // 1000
    centres = (np.arange(len(cepstra)) * shift + window / 2) / rate
    segments = np.full(len(cepstra), -1)
    for index, segment in enumerate(recording.segments):
        segments[slice(*np.searchsorted(centres, [segment.start, segment.end]))] = index
    return Frames(recording.name, cepstra, [s.phone for s in recording.segments], segments)


def mfcc(samples: Float[np.ndarray, " samples"], rate: int) -> Float[np.ndarray, "frames cepstra"]:
    """Kaldi's MFCCs, less their mean over the utterance."""
    kaldi = import_extra("kaldi_native_fbank", "audio")
    options = kaldi.MfccOptions()
    framing, mel = options.frame_opts, options.mel_opts
    framing.samp_freq = rate
    framing.frame_length_ms = WINDOW_MS
    framing.frame_shift_ms = SHIFT_MS
    mel.num_bins = BANDS
    mel.high_freq = min(HIGHEST_HZ, rate / 2)
    # A lifter would inflate the noisy high cepstra, and the principal components would follow them.
    options.num_ceps = CEPSTRA
    options.use_energy = False
    options.cepstral_lifter = 0
    # Digital silence has no logarithm. Kaldi's own dither would differ from run to run.
    framing.dither = 0
    dither = np.random.default_rng(0).standard_normal(len(samples), np.float32)
    analyser = kaldi.OnlineMfcc(options)
    analyser.accept_waveform(rate, 2**15 * samples + dither)
    analyser.input_finished()
    frames = [analyser.get_frame(frame) for frame in range(analyser.num_frames_ready)]
    cepstra = np.array(frames, np.float32).reshape(-1, CEPSTRA)
    return cepstra - cepstra.sum(axis=0) / max(len(cepstra), 1)


def stack(
    cepstra: Float[np.ndarray, "frames cepstra"], reach: int
) -> Float[np.ndarray, "frames stacked"]:
    """Each frame beside every second one within `reach`. The first and last are repeated.

    >>> stack(np.arange(4)[:, None], reach=2).tolist()
    [[0, 0, 2], [0, 1, 3], [0, 2, 3], [1, 3, 3]]
    """
    offsets = 2 * np.arange(-(reach // 2), reach // 2 + 1)
    rows = np.clip(np.arange(len(cepstra))[:, None] + offsets, 0, len(cepstra) - 1)
    return cepstra[rows].reshape(len(cepstra), len(offsets) * cepstra.shape[1])


class Affine(NamedTuple):
    """The map `x @ matrix + offset`."""

    matrix: Float[np.ndarray, "inputs outputs"]
    offset: Float[np.ndarray, " outputs"]

    @classmethod
    def from_arrays(cls, arrays: Arrays, inputs: int) -> "Affine":
        matrix = floats(arrays, "matrix", inputs, None)
        return cls(matrix, floats(arrays, "offset", matrix.shape[1]))

    def __call__(self, x: Float[np.ndarray, "rows inputs"]) -> Float[np.ndarray, "rows outputs"]:
        return (x @ self.matrix + self.offset).astype(np.float32)


def principal_axes(
    batches: Iterable[Float[np.ndarray, "rows inputs"]],
) -> tuple[Affine, Float[np.ndarray, " inputs"]]:
    """The map that centres and decorrelates rows, and each output's variance, the largest first."""
    rows, total, products = 0, np.zeros(()), np.zeros(())
    for batch in batches:
        exact = batch.astype(np.float64)
        rows = rows + len(exact)
        total = total + exact.sum(0)
        products = products + exact.T @ exact
    mean = total / rows
    variances, axes = np.linalg.eigh(products / rows - np.outer(mean, mean))
    return Affine(axes[:, ::-1], -mean @ axes[:, ::-1]), variances[::-1]


def front_end(stacks: Iterable[Float[np.ndarray, "rows stacked"]], components: int) -> Affine:
    """The map to the acoustic vector: a constant, then principal components.

    The constant gives a second-order model its linear terms. Whitening only part of the way leaves
    the weak components small, so that a penalty on the weights trusts them less.
    """
    axes, variances = principal_axes(stacks)
    variances = np.maximum(variances[:components], 1e-6)
    gains = variances ** (-WHITENING / 2)
    gains *= LENGTH / np.sqrt(np.sum(variances * gains**2))
    matrix, offset = axes.matrix[:, :components] * gains, axes.offset[:components] * gains
    return Affine(np.pad(matrix, ((0, 0), (1, 0))), np.append(LENGTH, offset))
