"""Word error rates after rescoring, with the two weights fitted on dev."""

import math
import wave
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import jlrlm
from experiments.bench import Bench, Row
from jlrlm.api.rescoring import BEAM, Rescoring
from jlrlm.decoding.rescoring import Rescorer
from jlrlm.decoding.text_scorer import History, Step, TextScorer
from jlrlm.decoding.weights import Weights
from jlrlm.decoding.word_errors import ErrorRates
from jlrlm.formats.hypotheses import read_utterances
from jlrlm.formats.references import read_transcripts

SPHINX_WEIGHTS = Weights(9.5, -0.63)  # Its defaults: bestpathlw, and ln(wip) * bestpathlw / lw.
# Every TIMIT speaker reads these two prompts. The sample has no words for the others.
PROMPTS = {
    "sa1": "she had your dark suit in greasy wash water all year",
    "sa2": "don't ask me to carry an oily rag like that",
}


def _interval(errors: ErrorRates) -> str:
    return "{:.2f} to {:.2f}".format(*errors.gain_interval)


def lists(bench: Bench) -> Iterator[Row]:
    """LibriSpeech 10-best lists, rescored with trigrams."""
    data, arpa = bench.dataset("nbest"), bench.scratch / "lm.arpa"
    bench.lmplz(data.for_kenlm("train", bench.scratch), 3, arpa)
    models = {
        "KenLM": jlrlm.load(arpa),
        "slr": jlrlm.train(data.path("train"), dev=data.path("dev")),
    }
    for name, decoder in (("slr, exported", None), ("slr, exported for Kaldi", "kaldi")):
        models["slr"].export(arpa, decoder=decoder)
        models[name] = jlrlm.load(arpa)
    test, dev = (data.folder / f"{split}.nbest.tsv.gz" for split in ("test", "dev"))
    for name, lm in models.items():
        perplexity = lm.evaluate(data.path("test")).perplexity_known
        for is_open in (False,) if "exported" in name else (False, True):
            result = jlrlm.rescore(
                lm, test, data.path("test"), dev=dev, dev_references=data.path("dev"), open=is_open
            )
            assert result.errors
            yield {
                "model": name + ", `--open`" * is_open,
                "WER before": f"{result.errors.before:.2f}",
                "after": f"{result.errors.after:.2f}",
                "oracle": f"{result.errors.oracle:.2f}",
                "gain, 95% interval": _interval(result.errors),
                "weight": result.weight,
                "word penalty": result.word_penalty,
                "perplexity": None if is_open else round(perplexity, 1),
            }


def _decode(recordings: list[Path], folder: Path) -> Path:
    """Have pocketsphinx fill a folder with lattices, the `references` and its `transcripts`."""
    from pocketsphinx import Decoder

    folder.mkdir()
    decoder, references, transcripts = Decoder(loglevel="ERROR"), [], []
    for path in recordings:
        with wave.open(str(path)) as audio:
            decoder.start_utt()
            decoder.process_raw(audio.readframes(audio.getnframes()), full_utt=True)
            decoder.end_utt()
        name = f"{path.parent.name}-{path.stem}"
        transcripts.append(f"{name} {decoder.hyp().hypstr}\n")  # This computes the posteriors too.
        decoder.get_lattice().write_htk(str(folder / f"{name}.slf"))
        references.append(f"{name} {PROMPTS[path.stem]}\n")
    (folder / "references").write_text("".join(references))
    (folder / "transcripts").write_text("".join(transcripts))
    return folder


class _SphinxScorer(TextScorer):
    """Scores by the trigrams that come with pocketsphinx, in place of those of its model."""

    @cached_property
    def _trigrams(self) -> Any:
        from pocketsphinx import Config, NGramModel

        return NGramModel.readfile(Config()["lm"])

    def steps(self, steps: Sequence[Step]) -> list[tuple[History, float]]:
        ngrams = [("<s>", *history, word or "</s>")[-3:] for history, word in steps]
        unit = math.log(1.0001)  # Its logarithms have this base.
        return [(own[1:], unit * self._trigrams.prob(list(own[::-1]))) for own in ngrams]


def _control(lm: jlrlm.LanguageModel, folder: Path) -> Rescoring:
    """Our search with pocketsphinx's model and weights, which should give its own transcripts."""
    scorer = _SphinxScorer(lm.model, lm.tokenizer, np.empty((1, 0), np.int32))
    found = {name: own.hypotheses for name, own in read_utterances([folder], None, bool).items()}
    rescorer = Rescorer.of(scorer, found, beam=BEAM, keep_lm=False, silences=())
    texts = rescorer.choose(SPHINX_WEIGHTS)
    said, own = (read_transcripts(folder / n, found, None) for n in ("references", "transcripts"))
    errors, baseline_errors = rescorer.error_rates(texts, said, own)
    result = Rescoring(dict(zip(found, texts, strict=True)), *SPHINX_WEIGHTS, errors, None)
    result.baseline_errors = baseline_errors
    return result


def _lattice_row(name: str, result: Rescoring) -> Row:
    assert result.errors
    assert result.baseline_errors
    return {
        "model": name,
        "WER of pocketsphinx": f"{result.baseline_errors.before:.2f}",
        "likeliest path": f"{result.errors.before:.2f}",
        "after": f"{result.errors.after:.2f}",
        "oracle": f"{result.errors.oracle:.2f}",
        "gain on pocketsphinx, 95% interval": _interval(result.baseline_errors),
        "weight": result.weight,
        "word penalty": result.word_penalty,
    }


def lattices(bench: Bench) -> Iterator[Row]:
    """Lattices that pocketsphinx writes for TIMIT's two shared prompts, rescored with trigrams."""
    speech, text = bench.dataset("speech").folder, bench.dataset("nbest")
    dev = _decode(sorted(speech.glob("dev/*/sa?.wav")), bench.scratch / "dev")
    test = _decode(sorted(speech.glob("t*/*/sa?.wav")), bench.scratch / "test")
    for model in ("kn", "slr"):
        lm = jlrlm.train(text.path("train"), model=model, dev=text.path("dev"))
        if model == "kn":
            yield _lattice_row("pocketsphinx's own", _control(lm, test))
        for keep_lm in (False, True):
            result = jlrlm.rescore(
                lm,
                test,
                test / "references",
                dev=dev,
                dev_references=dev / "references",
                baseline=test / "transcripts",
                keep_lm=keep_lm,
            )
            yield _lattice_row(model + ", `--keep-lm`" * keep_lm, result)
