import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
from rapidfuzz.distance import Levenshtein

import jlrlm
from jlrlm.api.language_model import full_model, value_ids
from jlrlm.decoding import lattice_search as lattices
from jlrlm.decoding.hypotheses.reading import read_utterances
from jlrlm.decoding.text_scorer import TextScorer
from jlrlm.decoding.word_errors import reference_length, word_errors
from tests.support import story

WORDS = ["d0", "d1", "n0", "n1", "v0", "zzz", "!NULL"]
SMALL = "VERSION=1.0\nN=3 L=2\nI=0\nI=1\nI=2\nJ=0 S=0 E=1 W=red a=-1\nJ=1 S=1 E=2 W=fox a=-1\n"


def best_path(folder):
    (utterance,) = read_utterances([folder], None, WORDS.__contains__).values()
    return lattices.first_pass(utterance.hypotheses)


def random_lattice(seed, on_nodes, choices=WORDS):
    """Its text, and each of its paths as (words, acoustic score, first-pass score)."""
    rng, size = np.random.default_rng(seed), 7
    node_words = ["!NULL", *rng.choice(choices, size - 1)]
    edges = [
        (a, b)
        for a in range(size)
        for b in range(a + 1, size)
        for _ in range(2)
        if b == a + 1 or rng.random() < 0.2
    ]
    links = [
        (a, b, node_words[b] if on_nodes else rng.choice(choices), *(-3 * rng.random(2)))
        for a, b in edges
    ]
    names = rng.permutation(size)
    lines = ["# a comment", "VERSION=1.0 base=10 lmscale=2.0", f"N={size} L={len(links)}"]
    lines += [f"I={names[n]}\tt=0.{n}" + f"\tW={node_words[n]}" * on_nodes for n in range(size)]
    for j in rng.permutation(len(links)):
        a, b, word, acoustic, language = links[j]
        lines.append(
            f"J={j} S={names[a]} E={names[b]} a={acoustic} l={language}"
            + f' W="{word}"' * (not on_nodes)
        )

    def paths(node):
        if node == size - 1:
            yield [], 0, 0
        for _, target, word, acoustic, language in (link for link in links if link[0] == node):
            for words, total, first in paths(target):
                yield (
                    [word] * (word != "!NULL") + words,
                    total + acoustic,
                    first + acoustic + 2 * language,
                )

    return "\n".join(lines), [
        (" ".join(words), total * math.log(10), first) for words, total, first in paths(0)
    ]


@pytest.fixture(scope="module")
def characters():
    return jlrlm.train(story(100, seed=0), model="kn", tokens="chars", order=5)


@pytest.mark.parametrize("model", ["slr", "kn", "characters"])
@pytest.mark.parametrize("seed", range(6))
def test_the_best_path_and_the_oracle_equal_enumeration(request, tmp_path, model, seed):
    lm, (text, paths) = request.getfixturevalue(model), random_lattice(seed, on_nodes=seed % 2 == 1)
    (tmp_path / "u1.slf").write_text(text)
    (tmp_path / "refs").write_text(f"u1 {(reference := 'd0 n1 v0 d1 n0')}\n")
    result = jlrlm.rescore(lm, tmp_path, tmp_path / "refs", weight=1.5, word_penalty=4, beam=1e9)
    texts, acoustic, first_pass = zip(*paths, strict=True)
    totals = acoustic + 1.5 * math.log(10) * lm.score(texts) + [4 * len(t.split()) for t in texts]
    assert result.transcripts == {"u1": texts[totals.argmax()]}
    assert result.errors.oracle == 20 * min(word_errors(text, reference) for text in texts)
    assert best_path(tmp_path) == texts[np.argmax(first_pass)]


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("model", ["kn", "slr", "affixes"])
def test_lattices_and_weights_that_share_a_search_each_get_their_best_path(
    request, tmp_path, model, is_open
):
    """Their unknown words differ, which some models can tell and others cannot."""
    if model == "affixes":
        words = ["walked", "walks", "talked", "talks", "jumped", "jumps"]
        text = [f"{word} {'d0' if word.endswith('ed') else 'n1'}" for word in words] * 20
        lm = jlrlm.train(text, settings={"affixes": True, "calibrate": False, "epochs": 5})
    else:
        lm = request.getfixturevalue(model)
    choices = ["d0", "n1", "barked", "barks", "zzz", "!NULL"]
    made = [random_lattice(seed, on_nodes=False, choices=choices) for seed in range(4)]
    for number, (text, _) in enumerate(made):
        (tmp_path / f"u{number}.slf").write_text(text)
    found = [
        own.hypotheses for own in read_utterances([tmp_path], None, choices.__contains__).values()
    ]
    scorer = TextScorer(full_model(lm, is_open), lm.tokenizer, value_ids(lm))
    tried = [lattices.Weights(0.2, -1), lattices.Weights(3, 9), lattices.Weights(9, 60)]
    results = lattices.LatticeSearch(scorer, 1e9, keep_lm=False).best(tried, found)
    for (_, paths), candidates in zip(made, results, strict=True):
        texts, acoustic, _ = zip(*paths, strict=True)
        log_probs = math.log(10) * lm.score(texts, open=is_open)
        lengths = np.array([len(text.split()) for text in texts])
        for weights, best in zip(tried, candidates, strict=True):
            totals = acoustic + weights.weight * log_probs + weights.word_penalty * lengths
            assert best.total(weights) == pytest.approx(totals.max(), abs=1e-3)
            assert best.log_prob == pytest.approx(log_probs[texts.index(best.text)], abs=1e-4)


def noisy_lists(seed):
    """Hypotheses whose own scores barely tell the reference from its corruptions."""
    rng, rows, references = np.random.default_rng(seed), [], ["utterance\ttext"]
    for number, sentence in enumerate(story(120, seed=seed)):
        references.append(f"u{number}\t{sentence}")
        for text in [sentence, *(" ".join(rng.permutation(sentence.split())) for _ in range(3))]:
            rows.append(
                {
                    "utterance": f"u{number}",
                    "score": 100 * rng.normal(0.5 * (text == sentence)),
                    "text": text,
                }
            )
    return rows, "\n".join(references)


def test_fitted_weights_cut_the_error_rate_on_other_lists(run, kn):
    kn.save("lm.jlm")
    (dev, dev_references), (test, references) = noisy_lists(11), noisy_lists(12)
    Path("dev.jsonl").write_text("\n".join(map(json.dumps, dev)))
    Path("test.tsv").write_text(
        "\n".join(["utterance\tscore\ttext", *("\t".join(map(str, r.values())) for r in test)])
    )
    Path("dev.ref.tsv").write_text(dev_references)
    Path("test.ref.tsv").write_text(references)
    command = "rescore lm.jlm test.tsv --references test.ref.tsv"
    command += " --dev dev.jsonl --dev-references dev.ref.tsv"
    result = json.loads(run(*command.split(), "--json", "-o", "best.tsv").stdout)
    errors = result["errors"]
    assert errors["oracle"] == 0 <= errors["after"] < errors["before"] / 5
    assert (
        0
        < errors["gain_interval"][0]
        < errors["before"] - errors["after"]
        < errors["gain_interval"][1]
    )
    flags = run(*command.split()).stdout.splitlines()[-1].split()[1:]
    assert run("rescore", "lm.jlm", "test.tsv", *flags).stdout == Path("best.tsv").read_text()


def test_weights_are_fitted_on_lattices_too(tiny, tmp_path):
    (tmp_path / "u.slf").write_text(SMALL.replace("L=2", "L=3") + "J=2 S=1 E=2 W=red a=30\n")
    (tmp_path / "refs").write_text("u red fox\n")
    result = jlrlm.rescore(
        tiny, tmp_path, tmp_path / "refs", dev=tmp_path, dev_references=tmp_path / "refs"
    )
    assert (best_path(tmp_path), result.errors.after) == ("red red", 0)


@pytest.mark.parametrize(
    ("hypotheses", "references", "message"),
    [
        (
            SMALL.replace("L=2", "L=3") + "J=2 S=2 E=1\n",
            "a x",
            r"a, line [78]: this link closes a cycle",
        ),
        ("start=0 end=2\n" + SMALL.replace("S=1 E=2", "S=2 E=1"), "a x", "a, line 6: no path"),
        ("base=0\n" + SMALL, "a x", "a, line 7: a= is negative, but base=0"),
        (SMALL.replace("E=2", "E=9"), "a x", "a, line 7: there is no node 9"),
        (SMALL.replace("a=-1", "a=x", 1), "a x", "a, line 6: a= is 'x'"),
        (SMALL.replace("L=2", f"L={10**12}"), "a x", "a, line 2: the header declares"),
        (SMALL, "a x\nb y", "refs, line 2: utterance 'b' has no hypotheses"),
        (SMALL, "a x\na y", "refs, line 2: utterance 'a' has a reference already"),
        (
            "utterance\tscore\ttext\nu\t1\tx\nv\t1\ty\n",
            "u x",
            "a, line 3: utterance 'v' has no reference",
        ),
        ("utterance\tscore\ttext\nu\thigh\tx\n", "u x", "a, line 2: the score is 'high'"),
        ("utterance\ttext\nu\tx\n", "u x", "a, line 1: there is no column 'score'"),
    ],
    ids=range(11),
)
def test_malformed_input_is_refused_with_its_line(tiny, tmp_path, hypotheses, references, message):
    (tmp_path / "a").write_text(hypotheses)
    (tmp_path / "refs").write_text(references)
    with pytest.raises(jlrlm.InputError, match=message):
        jlrlm.rescore(tiny, tmp_path / "a", tmp_path / "refs", weight=1)


@pytest.mark.parametrize(
    "references", ["u\t<s> red fox </s>", "red fox (u)", "utterance;text\nu;red fox"]
)
def test_references_as_toolkits_keep_them_and_no_lattice_is_overwritten(run, tiny, references):
    Path("in").mkdir()
    Path("in/u.slf").write_text(SMALL)
    Path("refs.tsv").write_text(references)
    assert jlrlm.rescore(tiny, "in", "refs.tsv", weight=1).errors.after == 0
    tiny.save("lm.jlm")
    assert "both read and written" in run.refusal(
        "rescore", "lm.jlm", "in", "--weight", 1, "-o", "in/u.slf"
    )


def test_a_gain_on_lattices_is_only_over_the_recognisers_own_transcripts(run, tiny):
    tiny.save("lm.jlm")
    Path("u.slf").write_text(SMALL)
    Path("said").write_text("u red hen\n")
    Path("own").write_text("red hen (u -3412)\n")  # As pocketsphinx writes it.
    result = jlrlm.rescore(tiny, "u.slf", "said", baseline="own", weight=1)
    assert (result.transcripts, result.errors[:3]) == ({"u": "red fox"}, (0, 50, 50))
    command = ["rescore", "lm.jlm", "u.slf", "--weight", "1", "--references", "said"]
    alone = json.loads(run(*command, "--json").stdout)["errors"]
    assert (alone["before"], alone["after"], alone["gain_interval"]) == (None, 50, [None, None])
    assert "--baseline" in run(*command).stdout
    command[-2:] = "--baseline", "own"
    printed = run(*command, "--references", "said", "--json")
    assert json.loads(printed.stdout)["errors"]["before"] == 0
    assert "--keep-lm" in printed.stderr
    assert "--references" in run.refusal(*command)


@pytest.mark.parametrize(("keep_lm", "best"), [(False, "red fox"), (True, "red hen")])
def test_a_lattices_own_language_model_is_replaced_or_kept(tiny, tmp_path, keep_lm, best):
    (tmp_path / "u.slf").write_text(
        SMALL.replace("L=2", "L=3").replace("fox a=-1", "fox a=-1 l=-5")
        + "J=2 S=1 E=2 W=hen a=-2 l=-1\n"
    )
    assert jlrlm.rescore(tiny, tmp_path, weight=1, keep_lm=keep_lm).transcripts == {"u": best}


@pytest.mark.parametrize("seed", range(4))
def test_the_best_path_under_posteriors_is_the_likeliest_of_all(tmp_path, seed):
    rng, size = np.random.default_rng(seed), 7
    edges = list(itertools.combinations(range(size), 2))
    weight = dict(zip(edges, rng.random(len(edges)) ** 0.3 + 0.1, strict=True))
    inner = (c for n in range(size - 1) for c in itertools.combinations(range(1, size - 1), n))
    paths = [list(itertools.pairwise((0, *nodes, size - 1))) for nodes in inner]
    probs = np.array([math.prod(weight[edge] for edge in path) for path in paths])
    probs /= probs.sum()
    lines = [f"I={node} W=w{node}" for node in range(size)] + [
        f"J={j} S={a} E={b} a=-1 p={probs[[(a, b) in path for path in paths]].sum()}"
        for j, (a, b) in enumerate(edges)
    ]
    (tmp_path / "u.slf").write_text("\n".join(lines))
    likeliest = " ".join(f"w{target}" for _, target in paths[probs.argmax()])
    assert best_path(tmp_path) == f"w0 {likeliest}"


@pytest.mark.parametrize(
    ("reference", "readings"),
    [
        ("a { b / c d / @ } a", ["a b a", "a c d a", "a a"]),
        ("{ a / { b / c } d } { @ / a }", ["a", "b d", "c d", "a a", "b d a", "c d a"]),
        ("a { b / c", ["a { b / c"]),
        ("{ a } @", ["{ a } @"]),
    ],
)
def test_errors_are_those_of_the_closest_reading(reference, readings):
    assert reference_length(reference) == min(len(reading.split()) for reading in readings)
    for words in (w for n in range(5) for w in itertools.product("abcd", repeat=n)):
        distances = [Levenshtein.distance(words, reading.split()) for reading in readings]
        assert word_errors(" ".join(words), reference) == min(distances)


def test_an_open_vocabulary_prefers_the_unknown_word_that_is_spelled_like_others(kn, tmp_path):
    (tmp_path / "a.tsv").write_text("utterance\tscore\ttext\nu\t0\td0 qqqq\nu\t-1\td0 n777\n")
    (tmp_path / "b.lat").write_text("v\n0 1 d0\n1 2 qqqq 0,0,\n1 2 n777 0,1,\n2\n")
    files = [tmp_path / "a.tsv", tmp_path / "b.lat"]
    assert set(jlrlm.rescore(kn, files, weight=1).transcripts.values()) == {"d0 qqqq"}
    assert set(jlrlm.rescore(kn, files, weight=1, open=True).transcripts.values()) == {"d0 n777"}


def test_the_language_model_is_recovered_from_pocketsphinxs_posteriors(tiny, tmp_path):
    # Posteriors divide acoustic scores by 20, and prefer fox. Weighted by 9.5, the model does not.
    acoustic, language = np.array([-30, -18]), np.array([-1, -2])
    fox, hen = np.exp(acoustic / 20 + language) / np.exp(acoustic / 20 + language).sum()
    links = f"J=0 S=0 E=1 W=fox a=-30 p={fox}\nJ=1 S=0 E=1 W=hen a=-18 p={hen}"
    (tmp_path / "u.slf").write_text(f"I=0\nI=1\n{links}")
    (lattice,) = (own.hypotheses for own in read_utterances([tmp_path], None, bool).values())
    first, second = (link for link in lattice.links if link.word)
    assert first.language - second.language == pytest.approx(9.5)
    assert jlrlm.rescore(tiny, tmp_path, weight=0, keep_lm=True).transcripts == {"u": "hen"}


def test_letter_case_is_blamed_only_when_it_is_the_cause(tiny, tmp_path, caplog):
    rivals = "".join(f"J={2 + n} S=0 E=1 W=other{n} a=-9\n" for n in range(99))
    (tmp_path / "u.slf").write_text(SMALL.replace("L=2", "L=101") + rivals)
    caplog.clear()
    jlrlm.rescore(tiny, tmp_path, weight=1)
    assert not caplog.text
    (tmp_path / "u.slf").write_text(SMALL.replace("red", "RED").replace("fox", "FOX"))
    jlrlm.rescore(tiny, tmp_path, weight=1)
    assert "are in lower case" in caplog.text


def test_the_control_gains_what_a_word_penalty_can_and_no_more(run, tiny):
    """Half of the lists begin with a word too many, and half with a wrong word."""
    firsts = ["red fox fox", "hen fox"] * 10
    rows = (f"u{n}\t-1\t{first}\nu{n}\t-1.2\tred fox\n" for n, first in enumerate(firsts))
    Path("lists.tsv").write_text("utterance\tscore\ttext\n" + "".join(rows))
    Path("said.txt").write_text("".join(f"u{n} red fox\n" for n in range(20)))
    tiny.save("lm.jlm")
    command = "rescore", "lm.jlm", "lists.tsv", "--references", "said.txt"
    fitted = "--dev", "lists.tsv", "--dev-references", "said.txt"
    result = json.loads(run(*command, *fitted, "--json").stdout)
    control = result["control"]["errors"]
    assert (result["errors"]["before"], control["before"], control["after"]) == (50, 25, 0)
    assert 0 < control["gain_interval"][0] < 25 < control["gain_interval"][1]
    assert "no language model, has 50.00" in run(*command, "--weight", 1).stdout
