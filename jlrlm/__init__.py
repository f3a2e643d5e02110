"""Low-rank and sparse language models for small corpora.

Examples:
    >>> import jlrlm
    >>> lm = jlrlm.train(["red fox", "red hen"], model="kn", order=2)
    >>> round(lm.evaluate(["red fox"]).perplexity, 2)
    1.94
    >>> [prediction.word for prediction in lm.predict("red", top=2)]
    ['fox', 'hen']
"""

from jlrlm.analysis.clusters import Cluster, clusters
from jlrlm.analysis.embeddings import neighbors, plot, vectors
from jlrlm.analysis.keywords import Keyword, keywords
from jlrlm.analysis.multiwords import Multiwords, multiwords
from jlrlm.analysis.report.page import report
from jlrlm.analysis.sweep import sweep_ranks
from jlrlm.api.adaptation import adapt
from jlrlm.api.classification import Classification, classify
from jlrlm.api.keystrokes import keystrokes
from jlrlm.api.language_model import LanguageModel, load
from jlrlm.api.mixing import mix
from jlrlm.api.training import train
from jlrlm.core.perplexity import Evaluation
from jlrlm.decoding.ctc.transcripts import Transcript
from jlrlm.decoding.decoder import Decoder
from jlrlm.decoding.demo import demo_text
from jlrlm.decoding.rescoring import rescore
from jlrlm.decoding.speech.transcripts import TimedTranscript, TimedWord, Transcription
from jlrlm.decoding.transcribing import transcribe
from jlrlm.errors import DivergenceError, InputError, JlrlmError, SettingError
from jlrlm.inference.bootstrap import Interval
from jlrlm.inference.completion import Prediction
from jlrlm.inference.scoring import SentenceScore
from jlrlm.runtime.hosts import devices
from jlrlm.text.history_features import HistoryFeature
from jlrlm.text.tables import skipping_bad_rows
from jlrlm.version import __version__

__all__ = [
    "Classification",
    "Cluster",
    "Decoder",
    "DivergenceError",
    "Evaluation",
    "HistoryFeature",
    "InputError",
    "Interval",
    "JlrlmError",
    "Keyword",
    "LanguageModel",
    "Multiwords",
    "Prediction",
    "SentenceScore",
    "SettingError",
    "TimedTranscript",
    "TimedWord",
    "Transcript",
    "Transcription",
    "__version__",
    "adapt",
    "classify",
    "clusters",
    "demo_text",
    "devices",
    "keystrokes",
    "keywords",
    "load",
    "mix",
    "multiwords",
    "neighbors",
    "plot",
    "report",
    "rescore",
    "skipping_bad_rows",
    "sweep_ranks",
    "train",
    "transcribe",
    "vectors",
]
