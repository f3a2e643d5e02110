"""How much each term of a hypothesis's score counts."""

from collections.abc import Mapping
from typing import NamedTuple

BONUS_A_WEIGHT = 0.6  # The surprisal bonus that suits a weight of 1.


class Weights(NamedTuple):
    """A hypothesis scores ln p_ctc, plus `weight` times ln p(text), plus the other four terms.

    A penalty is added, so a positive one is a bonus.

    Attributes:
        word_penalty: For each word.
        letter_penalty: For each letter.
        spelling_penalty: For each word that is in neither the vocabulary nor a word list.
        surprisal_bonus: For each nat of the letters' surprisal, which is -ln of their frequency in
            the model's text, and 2 for a word's end. The model charges for every letter, and most
            for rare ones, so the search would rather drop a doubtful letter. This makes up for it.
    """

    weight: float = 0.0
    word_penalty: float = 0.0
    letter_penalty: float = 0.0
    spelling_penalty: float = 0.0
    surprisal_bonus: float = 0.0

    def overridden(self, given: Mapping[str, float]) -> "Weights":
        """With a user's weights in place of these, and a bonus that suits them.

        >>> CAUTIOUS.overridden({"weight": 0.5}).surprisal_bonus
        0.3
        >>> CAUTIOUS.overridden({"weight": 0.5, "letter_penalty": 1.5}).surprisal_bonus
        0.0
        """
        bonus = self.surprisal_bonus
        if "weight" in given:
            bonus = round(BONUS_A_WEIGHT * given["weight"], 6)
        if "letter_penalty" in given or {"weight", "word_penalty"} <= given.keys():
            bonus = 0.0  # The user has made up for the model's charge in another way.
        return self._replace(**{"surprisal_bonus": bonus, **given})


# On dev sets, this much does no harm even with a strong recogniser and text of the wrong kind.
CAUTIOUS = Weights(0.12, surprisal_bonus=0.085)
