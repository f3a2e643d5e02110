"""`train`."""

from collections.abc import Mapping
from dataclasses import replace

from jlrlm.errors import InputError, SettingError, notice, suggest
from jlrlm.models.task import Progress, Untrained, silent
from jlrlm.models.tuning import Budget, search
from jlrlm.tagging.features import FEATURE_SETS, Extractor
from jlrlm.tagging.layout import Conventions, Request
from jlrlm.tagging.settings import Kind, TaggerSettings, kind_named
from jlrlm.tagging.tagger import CUSTOM, Tagger
from jlrlm.tagging.text import Tagged, TaggedText, read_tagged
from jlrlm.text.files import name_of

MANY_LABELS = 200  # More than this, and mostly on one token each, are no labels.


def train(
    tagged: Tagged,
    *,
    model: str = "l1",
    features: str | Extractor | None = None,
    settings: Mapping[str, object] | None = None,
    dev: Tagged | None = None,
    tune: bool = False,
    budget: int | str | None = None,
    format: str | None = None,
    token_column: str | int | None = None,
    tag_column: str | int | None = None,
    encoding: str | None = None,
    progress: Progress = silent,
) -> Tagger:
    """Train a linear-chain conditional random field.

    Args:
        tagged: A path, several paths, or pairs of tokens and tags.
        model: "l1", "l2", "nuclear", "slr", "tensor" or "sparse-tensor".
        features: "words", "letters", "neighbors", or a function from a sentence's tokens to a list
            of strings, or a dictionary, for each. By default the tokens' lengths choose between
            the first two, and the model "tensor" takes the third.
        dev: Tagged text to report the accuracy on, and with `tune` to choose the penalties by.
        budget: For that search, a number of trials or a time such as "10m". It implies `tune`.
        format: "conllu", "columns" or "table", if a file's content does not tell.
        token_column: A name, or a number from 1; likewise `tag_column`.

    Examples:
        >>> tagger = train([(["red", "fox"], ["ADJ", "NOUN"]), (["hen"], ["NOUN"])])
        >>> tagger.tag(["red hen"])
        [['ADJ', 'NOUN']]
    """
    kind = kind_named(model)
    changes = settings or {}
    start = kind.settings(changes)
    allowance = Budget.requested(tune, budget)
    if allowance and dev is None:
        raise SettingError("Tuning needs tagged text to judge by. Add --dev.")
    if not (features is None or callable(features) or str(features) in FEATURE_SETS):
        advice = suggest(str(features), FEATURE_SETS)
        raise SettingError(f"There is no feature set {features!r}. {advice}")
    request = Request(format, token_column, tag_column, encoding)
    text = read_tagged(tagged, request)
    conventions = _conventions(text, name_of(tagged))
    held_out = None if dev is None else read_tagged(dev, replace(request, conventions=conventions))
    features = features or _usual_features(kind, conventions)
    extractor = FEATURE_SETS[features] if isinstance(features, str) else features

    from jlrlm.tagging.fit import TrainingText

    problem = TrainingText(text.sentences, text.tags, extractor, kind.parts, start)

    def trial(trying: TaggerSettings) -> tuple[float, tuple[Tagger, str | None]]:
        fit = problem.untrained() if isinstance(model, Untrained) else problem.fit(trying, progress)
        summary = {
            "model": str(model),
            "feature_set": features if isinstance(features, str) else CUSTOM,
            "read_as": text.layout and text.layout.description,
            "settings": {name: getattr(trying, name) for name in kind.setting_names()},
            "sentences": len(text.sentences),
            "tokens": len(problem.targets),
            "loss": fit.loss,
            "iterations": fit.iterations,
            "converged": fit.converged,
        }
        tagger = Tagger(fit.model, extractor, conventions, summary)
        if held_out is None:
            return 0.0, (tagger, fit.remark)
        accuracy = tagger.evaluate(zip(held_out.sentences, held_out.tags, strict=True)).accuracy
        tagger = replace(tagger, summary=summary | {"dev_accuracy": accuracy})
        return 100 * (1 - accuracy), (tagger, fit.remark)

    if allowance:
        tagger, remark = search(trial, start, start.moves(changes), allowance, "dev error %")
    else:
        _, (tagger, remark) = trial(start)
    if remark:
        notice(remark)
    return tagger


def _conventions(text: TaggedText, name: str) -> Conventions:
    labels = tuple(sorted({tag for tags in text.tags for tag in tags}))
    tokens = sum(map(len, text.tags))
    if len(labels) > max(tokens / 2, MANY_LABELS):
        raise InputError(
            f"{name} has {len(labels):,} different tags on {tokens:,} tokens, such as "
            f"{text.tags[0][0]!r:.40}. Check --tag-column or, if a row holds a whole sequence, "
            f"put spaces between its tags."
        )
    has_letters = all(len(token) == 1 for sentence in text.sentences for token in sentence)
    if (layout := text.layout) is None:
        return Conventions(labels, has_letters)
    return Conventions(
        labels, has_letters, *map(layout.name_of, (layout.token_column, layout.tag_column))
    )


def _usual_features(kind: Kind, conventions: Conventions) -> str:
    if kind.parts == ("tensor",):
        return "neighbors"
    return "letters" if conventions.has_letters else "words"
