"""Acoustic models: the state of each frame of speech, by a tensor of low n-rank.

See docs/models/acoustic.md. Importing this package loads neither JAX nor an audio library.
"""

from jlrlm.acoustic.classifier import Scores
from jlrlm.acoustic.matrices import write_matrices
from jlrlm.acoustic.model import AcousticModel, load
from jlrlm.acoustic.speech import Utterance, transcripts
from jlrlm.acoustic.training import train

__all__ = ["AcousticModel", "Scores", "Utterance", "load", "train", "transcripts", "write_matrices"]
