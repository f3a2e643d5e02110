"""The report, in a real browser if Chromium is on the path."""

import json
import re
import shutil
from pathlib import Path

import pytest

import jlrlm
from jlrlm.analysis.report import page as report_page
from tests.support import labelled_story

MARKUP = '</script><img/src=x/onerror="document.title=1"> <!--$data'
HEBREW = "\u05d2\u05d0\u05d5\u05ea \u05d4\u05d9\u05dd"
LONG = "law" + "_and_order" * 60
CHANGES = {"warm milk": MARKUP, "cats": '@x"onclick="<b>', "high tide": HEBREW, "law": LONG}
ROWS = [
    {key: re.sub("|".join(CHANGES), lambda m: CHANGES[m[0]], cell) for key, cell in row.items()}
    for row in labelled_story(400, seed=0)
]


@pytest.fixture(scope="module")
def lm():
    return jlrlm.train(ROWS, dev=["d0 d0"], factors="topic,speaker", settings={"rank": 4})


def data_in(path):
    html = Path(path).read_text("utf-8")
    assert html.count("</script>") == 2
    assert "<img" not in html
    return json.loads(re.search(r'"application/json">(.*?)</script>', html)[1])


@pytest.mark.parametrize("with_text", [True, False])
def test_the_page_holds_the_texts_own_counts(run, lm, with_text):
    lm.save("lm.jlm")
    Path("rows.jsonl").write_text("\n".join(map(json.dumps, ROWS)))
    run("report", "lm.jlm", *["rows.jsonl"] * with_text, "-o", "page.html")
    data = data_in("page.html")
    assert ([text for _, text in data["sentences"]] == [r["text"] for r in ROWS]) == with_text
    for value in data["factors"][0]["values"]:
        texts = [
            [row["text"].split() for row in ROWS if (row["topic"] == value["name"]) == is_inside]
            for is_inside in (True, False)
        ]
        assert [value["tokens"], value["others"]] == [sum(map(len, own)) for own in texts]
        for term, *counts in (own[:3] for own in value["words"] + value["keywords"][:1]):
            ngram = term.split()
            assert counts == [
                sum(s[n : n + len(ngram)] == ngram for s in own for n in range(len(s)))
                for own in texts
            ]


def test_a_long_text_is_thinned_evenly(monkeypatch):
    monkeypatch.setattr(report_page, "MOST_TOKENS", 30)
    kept, stride = report_page.thinned(report_page.Sentence((), [str(n)]) for n in range(100))
    assert (stride, [int(own.tokens[0]) for own in kept]) == (4, list(range(0, 100, 4)))


@pytest.fixture
def page():
    if not (program := shutil.which("chromium")):
        pytest.skip("Chromium is not on the path")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser.new_page(offline=True, viewport={"width": 1000, "height": 800})
        browser.close()


def test_in_a_browser_text_stays_text_and_any_word_leads_to_its_sentences(page, lm, tmp_path):
    jlrlm.report(lm, tmp_path / "page.html", ROWS)
    faults = []
    for event in ("pageerror", "console", "requestfailed"):
        page.on(event, lambda fault: faults.append(fault))
    page.goto((tmp_path / "page.html").as_uri())
    assert page.locator("#inside mark").first.text_content() == MARKUP
    assert page.locator("img, b").count() == 0

    page.select_option("#value", "ships")
    page.locator("#keywords button", has_text=HEBREW).first.click()
    total = sum(HEBREW in row["text"] for row in ROWS)
    assert page.text_content("#inside h3") == f"ships: {total} sentences"
    assert page.locator("#inside p").first.evaluate("e => getComputedStyle(e).direction") == "rtl"
    page.locator("#inside button").click()
    assert page.locator("#inside figure").count() == min(total, 30)

    page.select_option("#value", LONG)
    page.fill("#search", "D0  N0")
    total = sum(" d0 n0 " in f" {row['text']} " for row in ROWS if row["topic"] != LONG)
    assert page.text_content("#outside h3") == f"Elsewhere: {total} sentences"
    page.locator("svg text.label", has_text="burden of proof").click()
    assert page.input_value("#search") == "burden of proof"
    assert page.evaluate("document.documentElement.scrollWidth") <= 1000
    assert not faults
