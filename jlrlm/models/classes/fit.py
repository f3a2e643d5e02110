"""Clustering words by their neighbours, and estimating Kneser-Ney on the classes. Free of JAX."""

import numpy as np
from jaxtyping import Int
from scipy import sparse

from jlrlm.clustering.exchange import Exchange
from jlrlm.core import kneser_ney
from jlrlm.core.counting import count_ngrams
from jlrlm.models.classes.model import ClassModel, class_vocabulary
from jlrlm.models.classes.settings import ClassSettings
from jlrlm.models.task import Fit, Task
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import BOS, EOS, NOTHING


def fit(task: Task, settings: ClassSettings) -> Fit:
    settings = settings.resolved(len(task.corpus))
    classes = cluster_words(task, settings.classes or 1, settings.passes)
    text = Corpus(classes[task.corpus.targets], class_vocabulary(classes))
    transitions = kneser_ney.estimate(count_ngrams(text, task.order)).to_backoff(text.vocabulary)
    return Fit(ClassModel.of(task, classes, transitions), settings)


def bigram_matrix(task: Task) -> sparse.csr_array:
    """[words, words]: how often the column follows the row."""
    counts = task.counts if task.order > 1 else count_ngrams(task.corpus, 2)
    places = (counts.index.contexts(1), counts.index.words(1))
    size = len(task.corpus.vocabulary)
    return sparse.csr_array((counts.counts[1], places), shape=(size, size))


def cluster_words(task: Task, count: int, passes: int) -> Int[np.ndarray, " vocabulary"]:
    """The classes, as `ClassModel` numbers them, under which a class bigram fits the text best."""
    frequencies = task.counts.counts[0]
    words = np.argsort(-frequencies, kind="stable")[: np.count_nonzero(frequencies)]
    words = words[words != EOS]
    open_classes = np.delete(np.arange(min(count, len(words)) + 2), [BOS, EOS])
    classes = np.zeros(len(frequencies), np.int32)
    classes[words] = np.resize(open_classes, len(words))  # Dealt out in turn, commonest first.
    classes[[BOS, EOS]] = BOS, EOS
    exchange = Exchange(bigram_matrix(task), classes, closed=(BOS, EOS))
    for number in range(1, passes + 1):
        desc = f"Clustering, pass {number}"
        if not exchange.sweep(task.progress(words.tolist(), desc=desc, total=len(words))):
            break
    is_used = (frequencies > 0) | (np.arange(len(frequencies)) == BOS)
    return np.where(is_used, exchange.classes, NOTHING)
