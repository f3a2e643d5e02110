"""`classify`: the likeliest value of a factor for each line or document."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jlrlm.api.language_model import LanguageModel, encoder_for
from jlrlm.arrays.softmax import logsumexp
from jlrlm.core.perplexity import LN_10
from jlrlm.inference.scoring import totals_by_value
from jlrlm.models.cache.model import notice_base_only
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.factors import labels_in
from jlrlm.text.reading import LINES, Documents, no_text
from jlrlm.text.records import Reader, Record, Text
from jlrlm.text.scopes import Label


@dataclass(frozen=True, eq=False)
class Classification:
    """A row for each document.

    Attributes:
        values: The factor's values, which are the columns of `posteriors`.
        truths: Each document's values in the table's own column; none if it has no such cell.
        openings: Each document's first line.
    """

    values: list[str]
    posteriors: Float[np.ndarray, "documents values"]
    truths: list[list[str]]
    openings: list[str]

    @property
    def likeliest(self) -> list[str]:
        return [self.values[column] for column in self.posteriors.argmax(axis=1)]

    @property
    def accuracy(self) -> float | None:
        """The share that is right, of the documents whose true value is given."""
        hits = [v in truth for v, truth in zip(self.likeliest, self.truths, strict=True) if truth]
        return sum(hits) / len(hits) if hits else None


def classify(
    lm: LanguageModel,
    text: Text,
    factor: str,
    *,
    documents: str = LINES,
    format: str | None = None,
    text_column: str | None = None,
    encoding: str | None = None,
) -> Classification:
    """The posterior of each of a factor's values, by Bayes' rule.

    A value's prior is its share of the training sentences; under a mixture, the priors are equal.

    Args:
        text: As for `score`, a string is a sentence and a `Path` is a file.
        documents: What is classified as one: "lines", "paragraphs", "files", or a column's name.
    """
    encoder = encoder_for(lm.without_cache().given({factor: None}))
    notice_base_only(lm.cache, "Each value is scored by")
    marker = Documents(documents)
    records: list[Record] = []
    numbers: list[int] = []
    scores = []
    reader = Reader(format, text_column, encoding)
    for chunk in encoder.chunks(reader.sentences(text), blanks=False):
        records += chunk.records
        numbers += map(marker.number, chunk.records)
        scores.append(totals_by_value(lm.model, chunk.corpus, factor))
    if not records:
        raise no_text(text)
    _, firsts, which = np.unique(numbers, return_index=True, return_inverse=True)
    values = lm.factors[factor]
    joint = np.zeros((len(firsts), len(values)))
    np.add.at(joint, which, LN_10 * np.vstack(scores))
    if isinstance(model := lm.model, SlrModel):
        ids = [model.scopes.ids[Label(factor, value)] for value in values]
        joint += np.log(model.phrases.sentences(len(model.scopes))[None, ids].clip(min=1))
    truths = [dict[str, None]() for _ in firsts]
    for number, record in zip(numbers, records, strict=True):
        truths[number - 1] |= {label.value: None for label in labels_in(record.row, [factor])}
    openings = (records[first].text for first in firsts)
    return Classification(
        values,
        np.exp(joint - logsumexp(joint.copy())[:, None]),
        list(map(list, truths)),
        [line if isinstance(line, str) else lm.tokenizer.join(line) for line in openings],
    )
