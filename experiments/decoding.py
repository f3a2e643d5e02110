"""Word errors of CTC decoding, beside those of greedy decoding, pyctcdecode and flashlight."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import pairwise, product
from unittest.mock import patch

import numpy as np
from scipy.stats import mannwhitneyu

import jlrlm
from experiments.bench import Bench, Row
from experiments.ctc_baselines import DEFAULTS, baseline
from experiments.ctc_sets import OWN_TEXT, CtcSet
from jlrlm.decoding.ctc.confidence import right_words
from jlrlm.models.word_forms import WordForms

REAL = ("mboshi", "hooker", "ocean", "parakeet-ocean")
NOISY = ("ocr-tr", "ocr-tl", "ami", "libri")  # Synthetic input, or real speech with noise added.
PAIRS = (
    *product(("parakeet-libri", "libri"), (OWN_TEXT, "meetings", "200 lines", "Tagalog")),
    *product(("parakeet-ocean", "an4"), (OWN_TEXT, "books")),
    *product(("parakeet-an4", "ocean", "ami", "yue", "mboshi", "hooker"), [OWN_TEXT]),
    *product(("ocr-tl", "ocr-tr"), [OWN_TEXT]),
)
CONFIDENCE_BINS = 10


def real(bench: Bench) -> Iterator[Row]:
    """Test word error on real speech and handwriting, with and without dev references."""
    for name, has_dev in bench.chosen(product(REAL, (False, True))):
        data = CtcSet(bench, name)
        baselines = {peer: baseline(data, peer) for peer in DEFAULTS}
        peers = {
            peer: min((texts.tuned, texts.helped), key=partial(data.word_error, "test"))
            if has_dev
            else texts.default
            for peer, texts in baselines.items()
        }
        best_peer = min(peers.values(), key=partial(data.word_error, "test"))
        kn, slr = (data.decoded(model, OWN_TEXT, has_dev=has_dev) for model in ("kn", "slr"))
        yield {
            "set": name,
            "dev references": "yes" if has_dev else "no",
            "greedy": data.test_error(kn.greedy),
            **{peer: data.test_error(texts) for peer, texts in peers.items()},
            "jlrlm, `kn`": data.test_error(kn.texts),
            "jlrlm": data.test_error(slr.texts),
            "lead on the better peer, 95%": data.gain_interval(best_peer, slr.texts),
        }


def harm(bench: Bench) -> Iterator[Row]:
    """Test word error without references, with Kneser-Ney on text of the right or wrong kind."""
    for name, text in bench.chosen(PAIRS):
        data = CtcSet(bench, name)
        tuned = data.decoded("kn", text, has_dev=False)
        untuned = jlrlm.Decoder(tuned.decoder.lm, data.vocab).decode_batch(data.arrays("test"))
        yield {
            "set": name,
            "text": text,
            "greedy": data.test_error(tuned.greedy),
            "untuned": data.test_error([transcript.text for transcript in untuned]),
            "self-tuned": data.test_error(tuned.texts),
            "its gain, 95% interval": data.gain_interval(tuned.greedy, tuned.texts),
            "its weight": tuned.decoder.weights["weight"],
        }


def silence(bench: Bench) -> Iterator[Row]:
    """Words written for clips without speech, alone and as a pause between two utterances."""
    for recogniser, name in (("wav2vec2", "ami"), ("parakeet", "parakeet-libri")):
        data = CtcSet(bench, name)
        decoder = jlrlm.Decoder(data.trained("kn"), data.vocab, weight=0.9)
        with np.load(bench.data / "ctc" / "silence" / f"{recogniser}.npz") as archive:
            clips = [clip for clip in archive.values() if not decoder.decode(clip).greedy]
        in_pauses = []
        for clip, (before, after) in product(clips, pairwise(data.arrays("test")[:11])):
            words = decoder.decode(np.concatenate([before, clip, after])).words
            in_pauses.append(any(0 <= word.start - len(before) < len(clip) for word in words))
        yield {
            "recogniser": recogniser,
            "clips that greedy leaves empty": len(clips),
            "with words": sum(bool(transcript.text) for transcript in decoder.decode_batch(clips)),
            "pauses": len(in_pauses),
            "in which a word starts": sum(in_pauses),
        }


def errors(bench: Bench) -> Iterator[Row]:
    """Test word error on synthetic and noisy input, with weights fitted on dev."""
    for name, model in bench.chosen(product(NOISY, ("kn", "slr"))):
        data = CtcSet(bench, name)
        decoded = data.decoded(model, OWN_TEXT, has_dev=True)
        _, characters = decoded.decoder.errors(decoded.transcripts, data.references("test"))
        yield {
            "set": name,
            "model": model,
            "greedy": data.test_error(decoded.greedy),
            "fitted on dev": data.test_error(decoded.texts),
            "gain, 95% interval": data.gain_interval(decoded.greedy, decoded.texts),
            "character error": f"{characters.after:.2f}",
            "weights": ", ".join(f"{weight:g}" for weight in decoded.decoder.weights.values()),
        }


def peers(bench: Bench) -> Iterator[Row]:
    """Test word error of pyctcdecode and flashlight, as they come and with a blank penalty."""
    for name, peer in bench.chosen(product(NOISY, DEFAULTS)):
        data = CtcSet(bench, name)
        texts = baseline(data, peer)
        yield {
            "set": name,
            "decoder": peer,
            "tuned on dev": data.test_error(texts.tuned),
            "with a blank penalty": data.test_error(texts.helped),
            "weight, word bonus, blank penalty": ", ".join(f"{own:g}" for own in texts.point),
        }


def kinds_of_words(bench: Bench) -> Iterator[Row]:
    """How many of the references' words come out right: known ones, new ones, ones with digits."""
    for (name,) in bench.chosen(product(("mboshi", "hooker"))):
        data = CtcSet(bench, name)
        decoded, references = data.decoded("slr", OWN_TEXT, has_dev=True), data.references("test")
        said = " ".join(references).split()
        is_known = np.array([word in decoded.decoder.lm.vocabulary for word in said])
        has_digit = np.array([any(map(str.isdigit, word)) for word in said])
        kinds = {"known words": is_known, "new words": ~is_known, "words with digits": has_digit}
        decoders = {
            "the references": references,
            "greedy": decoded.greedy,
            **{peer: baseline(data, peer).helped for peer in DEFAULTS},
            "jlrlm, no references": data.decoded("slr", OWN_TEXT, has_dev=False).texts,
            "jlrlm": decoded.texts,
        }
        for decoder, texts in decoders.items():
            is_right = _matched(references, texts)
            counts = {kind: int(is_right[words].sum()) for kind, words in kinds.items()}
            yield {"set": name, "in": decoder, **counts}


def handwriting(bench: Bench) -> Iterator[Row]:
    """What sharing among a word's forms, and outside text, do to test word error on hooker."""
    data = CtcSet(bench, "hooker")
    plain = data.decoded("slr", OWN_TEXT, has_dev=True)
    letters = plain.decoder.lm
    # This copy of the Brown Corpus is in lower case, and sets its punctuation apart.
    lines = (re.sub(r" ([,.;:!?])", r"\1", line) for line in bench.dataset("genres").lines("train"))
    brown = jlrlm.train(lines, model="kn", alphabet=data.vocab)
    mixed = jlrlm.mix([letters, brown], dev=data.references("dev"))
    with patch.object(WordForms, "of", return_value=None):
        unshared = data.decoder(letters, has_dev=True)
    yield {"model": "slr", "word error": data.test_error(plain.texts)}
    for name, decoder in (
        ("without sharing among forms", unshared),
        ("mixed with `kn` of the Brown Corpus", data.decoder(mixed, has_dev=True)),
    ):
        texts = [transcript.text for transcript in decoder.decode_batch(data.arrays("test"))]
        yield {
            "model": name,
            "word error": data.test_error(texts),
            "gain on the first row, 95% interval": data.gain_interval(plain.texts, texts),
        }


def confidences(bench: Bench) -> Iterator[Row]:
    """How well the test words' confidences match their share of right words, and rank them."""
    for name, has_dev in bench.chosen(product(("hooker", "libri"), (False, True))):
        data = CtcSet(bench, name)
        decoded = data.decoded("slr", OWN_TEXT, has_dev=has_dev)
        probs = np.array([word.confidence for own in decoded.transcripts for word in own.words])
        is_right = _matched(decoded.texts, data.references("test"))
        bins = np.minimum(probs * CONFIDENCE_BINS, CONFIDENCE_BINS - 1).astype(int)
        miscalibration = np.abs(np.bincount(bins, probs - is_right)).sum() / len(probs)
        wins = mannwhitneyu(probs[is_right], probs[~is_right]).statistic
        yield {
            "set": name,
            "dev references": "yes" if has_dev else "no",
            "expected calibration error, points": f"{100 * miscalibration:.1f}",
            "AUC": f"{wins / (is_right.sum() * (~is_right).sum()):.3f}",
        }


def _matched(texts: list[str], others: list[str]) -> np.ndarray:
    """For each word of the texts, whether the other text has it in the same place."""
    pairs = zip(texts, others, strict=True)
    return np.concatenate([right_words(text.split(), other.split()) for text, other in pairs])


def cached(bench: Bench) -> Iterator[Row]:
    """Test word error when a cache is carried along each recording, in the order of the names."""
    for name, model in bench.chosen(product(NOISY, ("kn", "slr"))):
        data = CtcSet(bench, name)
        tuned = data.decoder(data.trained(model, with_cache=True), has_dev=True)
        names, recordings = data.names("test"), "one"
        if name == "libri":  # With the noise named first, each copy of a chapter is a recording.
            names, recordings = ["-".join(reversed(own.split("_"))) for own in names], "prefix"
        test = dict(sorted(zip(names, data.arrays("test"), strict=True)))
        alone, along = (
            dict(zip(test, tuned.decode_batch(test, recordings=own), strict=True))
            for own in (None, recordings)
        )
        before, after = ([found[own].text for own in names] for found in (alone, along))
        yield {
            "set": name,
            "model": model,
            "no cache": data.test_error(before),
            "with the cache": data.test_error(after),
            "gain, 95% interval": data.gain_interval(before, after),
        }


def bits(bench: Bench) -> Iterator[Row]:
    """Bits for each character of the test text: open word trigrams, beside character models."""
    for (name,) in bench.chosen(product(("ami-100k", "tl", "tr"))):
        train, dev, test = map(bench.dataset(name).path, ("train", "dev", "test"))
        spelled = [jlrlm.train(train, model="kn", tokens="chars", order=n) for n in (6, 8, 10)]
        models = {
            "characters, kn": min(spelled, key=lambda lm: lm.evaluate(dev).perplexity),
            "words, kn": jlrlm.train(train, model="kn"),
            "words, slr": jlrlm.train(train, dev=dev),
        }
        results = {kind: lm.evaluate(test, open=True).to_dict() for kind, lm in models.items()}
        yield {"text": name} | {k: f"{own['bits_per_character']:.3f}" for k, own in results.items()}
