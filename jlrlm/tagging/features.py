"""What a tagger sees of each token: the ready feature sets, and the form of a custom one."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache

Features = Iterable[str] | Mapping[str, str | float]
Extractor = Callable[[Sequence[str]], Iterable[Features]]  # One `Features` for each token.

REACH = 3  # Letters on each side.
_SPANS = [
    (f"{start - REACH}:{stop - REACH}=", start, stop)
    for start in range(2 * REACH + 1)
    for stop in range(start + 1, 2 * REACH + 2)
]


def words(tokens: Sequence[str]) -> Iterator[list[str]]:
    """The word, its affixes and its shape, and two words on each side.

    >>> next(words(["Ox"]))[:6]
    ['bias', 'word=Ox', 'lower=ox', 'shape=Xx', 'prefix1=o', 'prefix2=ox']
    """
    lower = ["<s>", "<s>", *map(str.lower, tokens), "</s>", "</s>"]
    for at, token in enumerate(tokens):
        far_left, left, _, right, far_right = lower[at : at + 5]
        yield [*_spelling(token), f"-2={far_left}", f"-1={left}", f"+1={right}", f"+2={far_right}"]


@lru_cache(maxsize=1 << 16)
def _spelling(word: str) -> tuple[str, ...]:
    lower = word.lower()
    kinds = (
        "X" if c.isupper() else "x" if c.isalpha() else "d" if c.isdigit() else c for c in word
    )
    shape = re.sub(r"(.)\1+", r"\1", "".join(kinds))
    prefixes = (f"prefix{size}={lower[:size]}" for size in (1, 2, 3))
    suffixes = (f"suffix{size}={lower[-size:]}" for size in (1, 2, 3))
    return ("bias", f"word={word}", f"lower={lower}", f"shape={shape}", *prefixes, *suffixes)


def letters(tokens: Sequence[str]) -> Iterator[list[str]]:
    """Every run of tokens within three places, named by its slice. A space lies beyond each end.

    >>> [name for name in next(letters("ox")) if name.startswith("0:")]
    ['0:1=o', '0:2=ox', '0:3=ox ', '0:4=ox  ']
    """
    # Brackets keep the tokens "c", "h" apart from the token "ch".
    padded = [" "] * REACH + [t if len(t) == 1 else f"[{t}]" for t in tokens] + [" "] * REACH
    for at in range(len(tokens)):
        window = padded[at : at + 2 * REACH + 1]
        yield ["bias", *[name + "".join(window[start:stop]) for name, start, stop in _SPANS]]


def neighbors(tokens: Sequence[str]) -> Iterator[list[str]]:
    """The token, and the one on each side of it.

    >>> next(neighbors("ox"))
    ['bias', '-1=<s>', '0=o', '+1=x']
    """
    for left, token, right in zip(["<s>", *tokens], tokens, [*tokens[1:], "</s>"], strict=False):
        yield ["bias", f"-1={left}", f"0={token}", f"+1={right}"]


FEATURE_SETS: dict[str, Extractor] = {"words": words, "letters": letters, "neighbors": neighbors}
