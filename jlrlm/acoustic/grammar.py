"""A jlrlm language model of phones, as the tables that the decoder needs."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.api.language_model import LanguageModel
from jlrlm.errors import InputError, SettingError, notice
from jlrlm.text.vocabulary import EOS, UNK

WEIGHT, BONUS, PRIOR_WEIGHT = 2.0, 0.0, 0.5  # The decoder's defaults.


class Grammar(NamedTuple):
    """Log weights of phones. As a phone before another, index -1 is the start of the utterance."""

    first: Float[np.ndarray, " phones"]
    following: Float[np.ndarray, "before phones phones"]
    last: Float[np.ndarray, "before phones"]


def tabulate(lm: LanguageModel, phones: Sequence[str], weight: float, bonus: float) -> Grammar:
    """`weight` times each log probability after two phones, plus `bonus` for each phone."""
    if isinstance(lm, str | os.PathLike):
        raise InputError(f"{lm} is a path. Open the phone model first, with jlrlm.load.")
    if not (0 <= weight < math.inf and math.isfinite(bonus)):
        raise SettingError(
            f"The language model's weight is {weight} and the phone bonus {bonus}. Both must be "
            f"finite, and the weight at least 0."
        )
    ids = np.array([*(lm.vocabulary.ids.get(phone, UNK) for phone in phones), EOS])
    lacking = [phone for phone in phones if phone not in lm.vocabulary]
    if 2 * len(lacking) > len(phones):
        raise InputError(
            f"The language model lacks most of the phones, such as {' '.join(lacking[:5])}. "
            f"Train it on what 'jlrlm acoustic transcripts' writes, with the same --fold."
        )
    if lacking:
        notice(f"The language model scores these phones as unknown: {' '.join(lacking)}.")
    if lm.order > 3:
        notice(f"The language model is of order {lm.order}; decoding shows it only two phones.")
    rows = [lm.next_log_probs([[a, b] for b in phones], bos=False)[:, ids] for a in phones]
    rows.append(lm.next_log_probs([[phone] for phone in phones])[:, ids])
    # An ARPA file may forbid a phone outright, and zero times infinity is not a number.
    start, table = (weight * np.maximum(x, -1e4) for x in (lm.next_log_probs([[]])[0, ids], rows))
    return Grammar(start[:-1] + bonus, table[..., :-1] + bonus, table[..., -1])
