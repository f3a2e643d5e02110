"""Training and scoring on one corpus under one convention, for tables that compare families."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jlrlm
from experiments.bench import Row, cpu_seconds, fair_perplexity
from experiments.corpora import Dataset
from jlrlm.api.families import family_named
from jlrlm.core.perplexity import token_log_probs
from jlrlm.models.task import Task
from jlrlm.text.corpus import Corpus
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import VocabularyRule


@dataclass(frozen=True)
class Trials:
    """A rule that cuts the vocabulary makes `<unk>` an ordinary word."""

    data: Dataset
    rule: VocabularyRule = field(default_factory=VocabularyRule)

    @cached_property
    def corpora(self) -> dict[str, Corpus]:
        texts = {s: [line.split() for line in self.data.lines(s)] for s in ("train", "dev", "test")}
        vocabulary = Corpus.collect([texts["train"]]).restricted(self.rule).vocabulary
        return {split: Corpus.encode(text, vocabulary) for split, text in texts.items()}

    def timed(self, model: str, order: int, **settings: Any) -> tuple[float, jlrlm.LanguageModel]:
        """A model, and the CPU seconds of its counting and fit, with the choices on dev text."""
        family, task = family_named(model), Task(self.corpora["train"], order, self.corpora["dev"])
        own = family.settings().updated(settings).resolved(len(task.corpus))
        seconds, fit = cpu_seconds(lambda: family.fit(replace(task), own))
        return seconds, jlrlm.LanguageModel(model, fit.model, Tokenizer())

    def timed_warm(
        self, model: str, order: int, **settings: Any
    ) -> tuple[float, jlrlm.LanguageModel]:
        """Without compilation, which a fit of one iteration does first."""
        self.train(model, order, **settings | {"iterations": 1})
        return self.timed(model, order, **settings)

    def train(self, model: str, order: int, **settings: Any) -> jlrlm.LanguageModel:
        return self.timed(model, order, **settings)[1]

    def fair(self, result: jlrlm.Evaluation) -> float:
        is_cut = self.rule != VocabularyRule()
        return round(result.perplexity if is_cut else fair_perplexity(result, self.data), 1)

    def perplexity(self, lm: jlrlm.LanguageModel, split: str = "test") -> float:
        return self.fair(lm.evaluate(self.data.path(split)))

    def mixed(self, *lms: jlrlm.LanguageModel) -> float:
        """The test perplexity of their mixture, with weights fitted on dev text."""
        return self.perplexity(jlrlm.mix(lms, dev=self.data.path("dev")))

    def tokens_a_second(self, lm: jlrlm.LanguageModel, repeats: int = 5) -> float:
        """Of test text that is already word ids. The median, after a run to warm up."""
        test = self.corpora["test"]
        times = [
            cpu_seconds(lambda: token_log_probs(lm.model, test))[0] for _ in range(1 + repeats)
        ]
        return len(test) / sorted(times[1:])[repeats // 2]


def spell(settings: Row) -> str:
    return " ".join(f"{name}={str(value).lower()}" for name, value in settings.items())
