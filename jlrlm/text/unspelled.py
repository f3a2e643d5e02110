"""Keeping, in text to score, the words that a model's alphabet cannot spell.

Training turns such a word into `<unk>`, and drops what is only symbols. Scored in that way, foreign
text would be a few `<unk>`s and junk an empty line, and both would beat real sentences.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

from jlrlm.text.fillers import is_tag
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import MARKS, UNK


def split_keeping_unspelled(tokenizer: Tokenizer, sentence: str | Sequence[str]) -> list[str]:
    """As `Tokenizer.split`, with what was written in place of each `<unk>` that the alphabet made.

    Words that the alphabet drops are added at the end if they are most of the sentence.

    >>> tokenizer = Tokenizer(alphabet=" abc", verbatim=True)
    >>> split_keeping_unspelled(tokenizer, "a x9 , cab")
    ['a', 'x9', 'cab']
    >>> split_keeping_unspelled(tokenizer, "!!! a ###")
    ['a', '!!!', '###']
    """
    tokens = tokenizer.split(sentence)
    if not tokenizer.alphabet:
        return tokens
    words = Tokenizer().split(sentence)
    originals = (part for word in words for part in _unspelled_parts(tokenizer, word) or ())
    tokens = [next(originals, token) if token == MARKS[UNK] else token for token in tokens]
    dropped = [word for word in words if _unspelled_parts(tokenizer, word) is None]
    return tokens + dropped if 2 * len(dropped) > len(words) else tokens


@lru_cache(maxsize=1 << 16)
def _unspelled_parts(tokenizer: Tokenizer, word: str) -> tuple[str, ...] | None:
    """What each `<unk>` among a word's tokens stands for. None if the word is only symbols."""
    if word in MARKS:
        return (word,) * (word == MARKS[UNK])
    if not (tokens := tokenizer.split(word)):
        return () if is_tag(word) else None
    count = tokens.count(MARKS[UNK])
    if count < 2:
        return (word,) * count
    lost = "".join(letter for letter in word if MARKS[UNK] in tokenizer.split(letter))
    cuts = [len(lost) * number // count for number in range(count + 1)]
    return tuple(lost[start:stop] or word for start, stop in pairwise(cuts))
