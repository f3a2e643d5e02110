"""Taggers: linear-chain conditional random fields with sparse, low rank or tensor weights.

They follow section 6.1 of Hutchinson (2013); see docs/models/tagger.md. `features`, `design` and
`batches` turn tokens into arrays on the host; `chain` and `likelihood` compute on the device; `fit`
joins the two. Importing this package does not load JAX.
"""

from jlrlm.tagging.accuracy import Accuracy
from jlrlm.tagging.features import FEATURE_SETS
from jlrlm.tagging.tagger import Tagger, load
from jlrlm.tagging.training import train

__all__ = ["FEATURE_SETS", "Accuracy", "Tagger", "load", "train"]
