"""Made-up text, and slow plain implementations to test against."""

from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import VocabularyRule

CASES = Path(__file__).parent / "cases"
PATTERNS = ["DNVDN", "DANVPDN", "DNV", "DNVDAN"]
CLASS_SIZES = {"D": 3, "A": 25, "N": 80, "V": 40, "P": 5}


def story(sentences, seed):
    """Sentences in which word classes follow patterns, so that a low-rank model can gain."""
    rng = np.random.default_rng(seed)

    def word(kind):
        weights = 1 / np.arange(1, CLASS_SIZES[kind] + 1)
        return f"{kind.lower()}{rng.choice(len(weights), p=weights / weights.sum())}"

    return [" ".join(map(word, rng.choice(PATTERNS))) for _ in range(sentences)]


def articles(count, seed):
    """Running text. Every 25 sentences dwell on a few nouns and a new name of their own."""
    rng, lines = np.random.default_rng(seed), []
    for _ in range(count):
        own = [f"n{noun}" for noun in rng.choice(CLASS_SIZES["N"], 3)]
        own.append("".join(rng.choice(list("bcfghjklm"), 6)))
        for line in story(25, rng.integers(1 << 30)):
            words = line.split()
            is_own = (word[0] == "n" and rng.random() < 0.6 for word in words)
            lines.append(
                " ".join(rng.choice(own) if o else w for w, o in zip(words, is_own, strict=True))
            )
    return lines


def corpus_of(sentences):
    return Corpus.collect([[line.split() for line in sentences]]).restricted(VocabularyRule())


def ngrams_of(sentences, order):
    counts = Counter()
    for sentence in sentences:
        words = ["<s>", *sentence.split(), "</s>"]
        for end in range(1, len(words)):
            for start in range(max(end - order + 1, 0), end + 1):
                counts[tuple(words[start : end + 1])] += 1
    return counts


def plain_kneser_ney(sentences, order):
    """p(word, history), from dictionaries, straight from the definition."""
    raw = ngrams_of(sentences, order)
    before = Counter(gram[1:] for gram in raw)
    adjusted = {g: c if len(g) == order or g[0] == "<s>" else before[g] for g, c in raw.items()}
    following = defaultdict(dict)
    for gram, count in adjusted.items():
        following[gram[:-1]][gram[-1]] = count
    discounts = {}
    for length in range(order):
        n = Counter(count for gram, count in adjusted.items() if len(gram) == length + 1)
        discounts[length] = [0, 0.5, 1, 1.5]
        if n[1] and n[2] and n[3]:
            y = n[1] / (n[1] + 2 * n[2])
            estimated = [k - (k + 1) * y * n[k + 1] / n[k] for k in (1, 2, 3)]
            if min(estimated) > 0:
                discounts[length] = [0, *estimated]

    def probability(word, history):
        history = tuple(history)[max(len(history) - order + 1, 0) :]
        lower = probability(word, history[1:]) if history else 1 / len({*following[()], "<unk>"})
        if not (counts := following.get(history)):
            return lower
        discount, count = discounts[len(history)], counts.get(word, 0)
        freed = sum(discount[min(c, 3)] for c in counts.values())
        return (count - discount[min(count, 3)] + freed * lower) / sum(counts.values())

    return probability


def read_arpa_plainly(path):
    """From each n-gram to its log10 probability and back-off weight. Tabs must part the fields."""
    lines = (line.split("\t") for line in Path(path).read_text("utf-8").split("\n") if "\t" in line)
    return {
        tuple(words.split(" ")): (float(prob), float(backoff[0]) if backoff else None)
        for prob, words, *backoff in lines
    }


def backoff_path(table, gram):
    """The log10 probability of an n-gram's last word, were the n-gram itself not listed."""
    shorter = table[gram[1:]][0] if gram[1:] in table else backoff_path(table, gram[1:])
    return table.get(gram[:-1], (0, 0))[1] + shorter


def assert_every_context_sums_to_one(path):
    table = read_arpa_plainly(path)
    words = [gram for gram in table if len(gram) == 1]
    for context in [(), *(gram for gram, (_, backoff) in table.items() if backoff is not None)]:
        grams = (context + word for word in words)
        total = sum(10 ** (table[g][0] if g in table else backoff_path(table, g)) for g in grams)
        assert abs(total - 1) < 2e-5, context


PHRASES = {
    "cats": "warm milk",
    "ships": "high tide",
    "law": "burden of proof",
    "ann": "you see",
    "bob": "mind that",
}


def labelled_story(sentences, seed):
    """Each value has its phrase. Ann mostly talks of cats, so counts alone confuse the two."""
    rng, rows = np.random.default_rng(seed), []
    for line in story(sentences, seed):
        topic = rng.choice(["cats", "ships", "law"])
        row = {
            "topic": str(topic),
            "speaker": "ann" if rng.random() < (0.85 if topic == "cats" else 0.15) else "bob",
        }
        phrases = [PHRASES[value] for value in row.values() if rng.random() < 0.3]
        rows.append(row | {"text": " ".join([*phrases, line])})
    return rows
