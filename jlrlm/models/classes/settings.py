"""The settings of the class-based model."""

from dataclasses import dataclass, replace
from typing import Self

from jlrlm.models.settings import Settings, setting


@dataclass(frozen=True)
class ClassSettings(Settings):
    classes: int | None = setting(
        None, "Classes of words, the sentence marks aside", int, least=1, most=8192, steps=(2, 0.5)
    )
    passes: int = setting(4, "Most passes of the exchange algorithm over the words")

    def resolved(self, tokens: int) -> Self:
        return replace(self, classes=self.classes or min(round(tokens**0.5), 1024))

    def memory(self, tokens: int, words: int, order: int) -> int:
        return 40 * min(self.classes or 1024, words) ** 2 + 70 * tokens * order
