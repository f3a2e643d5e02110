"""One self-contained HTML page: each value's keywords, and text coloured by factor."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from itertools import groupby
from typing import NamedTuple

from jlrlm.analysis.keywords import Keyword
from jlrlm.text.scopes import Label
from jlrlm.text.tokenizer import Tokenizer

COLOURS = 6  # As many as report.css defines.


class Passage(NamedTuple):
    """A sentence, its values, and for each token the keyword that explains it, if any does."""

    labels: tuple[Label, ...]
    tokens: list[str]
    causes: list[Keyword | None]


class Explainer:
    """Gives a token to the weightiest keyword, among the active values', that covers it."""

    def __init__(self, keywords: Iterable[tuple[Keyword, Sequence[str]]]) -> None:
        self._by_start: dict[tuple[Label, str], list[tuple[Keyword, list[str]]]] = defaultdict(list)
        for keyword, tokens in keywords:
            self._by_start[Label(*keyword[:2]), tokens[0]].append((keyword, list(tokens)))

    def explain(self, labels: tuple[Label, ...], tokens: list[str]) -> Passage:
        matches = [
            (keyword, start, len(phrase))
            for label in labels
            for start, token in enumerate(tokens)
            for keyword, phrase in self._by_start.get((label, token), ())
            if tokens[start : start + len(phrase)] == phrase
        ]
        causes: list[Keyword | None] = [None] * len(tokens)
        for keyword, start, length in sorted(matches, key=lambda match: match[0].weight):
            causes[start : start + length] = [keyword] * length
        return Passage(labels, tokens, causes)


def page(
    factors: dict[str, list[str]],
    keywords: Sequence[Keyword],
    passages: Sequence[Passage],
    tokenizer: Tokenizer,
    *,
    is_drawn: bool,
) -> str:
    """Every piece of the user's text passes through `escape`, and the page may run no script."""
    colours = {factor: f"f{number % COLOURS}" for number, factor in enumerate(factors)}
    by_label: dict[tuple[str, str], list[Keyword]] = defaultdict(list)
    for keyword in keywords:
        by_label[keyword[:2]].append(keyword)
    legend = sections = ""
    for number, (factor, values) in enumerate(factors.items()):
        name, colour = f"<mark>{escape(factor)}</mark>", f'class="{colours[factor]}"'
        cards = "".join(_card(value, by_label[factor, value]) for value in values)
        legend += f'<a {colour} href="#factor-{number}">{name} {len(values):,} values</a>'
        sections += f'<section {colour} id="factor-{number}"><h2>{name}</h2>\n'
        sections += f'<div class="cards">{cards}</div></section>\n'
    source = "Sentences drawn from the model" if is_drawn else "Sentences from the text"
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>What sets each value apart</title>
<style>{(files(__package__) / "report.css").read_text("utf-8")}</style></head>
<body><h1>What sets each value apart</h1>
<nav>{legend}</nav>
<h2>{source}</h2>
<p class="note">A word takes the colour of the factor whose keyword explains it best.
Point at it to see the value and its weight.</p>
{"".join(_passage(passage, colours, tokenizer) for passage in passages)}
{sections}</body></html>
"""


def _card(value: str, keywords: Sequence[Keyword]) -> str:
    rows = "".join(
        f'<li style="--share:{keyword.weight / keywords[0].weight:.0%}">'
        f"<bdi>{escape(keyword.ngram)}</bdi><span>{keyword.weight:.2f}</span></li>"
        for keyword in keywords
    )
    body = f"<ol>{rows}</ol>" if rows else '<p class="note">Nothing sets it apart.</p>'
    return f"<article><h3><bdi>{escape(value)}</bdi></h3>{body}</article>\n"


def _passage(passage: Passage, colours: dict[str, str], tokenizer: Tokenizer) -> str:
    labels = " ".join(
        f'<bdi class="{colours[factor]}">{escape(value)}</bdi>' for factor, value in passage.labels
    )
    runs = []
    for cause, run in groupby(
        zip(passage.causes, passage.tokens, strict=True), lambda pair: pair[0]
    ):
        text = escape(tokenizer.join(token for _, token in run))
        if cause:
            title = escape(f"{cause.factor}: {cause.value} ({cause.weight:.2f})")
            text = f'<mark class="{colours[cause.factor]}" title="{title}">{text}</mark>'
        runs.append(text)
    gap = "" if tokenizer.unit == "chars" else " "
    return f'<figure><figcaption>{labels}</figcaption><p dir="auto">{gap.join(runs)}</p></figure>\n'
