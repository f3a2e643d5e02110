"""Word error rates after rescoring, with the two weights fitted on dev."""

import wave
from collections.abc import Iterator
from pathlib import Path

import jlrlm
from experiments.bench import Bench, Row
from jlrlm.api.rescoring import Rescoring

# Every TIMIT speaker reads these two prompts. The sample has no words for the others.
PROMPTS = {
    "sa1": "she had your dark suit in greasy wash water all year",
    "sa2": "don't ask me to carry an oily rag like that",
}


def _row(name: str, result: Rescoring) -> Row:
    assert result.errors
    before, after, oracle, interval, *_ = result.errors
    return {
        "model": name,
        "WER before": f"{before:.2f}",
        "after": f"{after:.2f}",
        "oracle": f"{oracle:.2f}",
        "gain, 95% interval": "{:.2f} to {:.2f}".format(*interval),
        "weight": result.weight,
        "word penalty": result.word_penalty,
    }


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
    for name, lm in models.items():
        test, dev = (data.folder / f"{split}.nbest.tsv.gz" for split in ("test", "dev"))
        result = jlrlm.rescore(
            lm, test, data.path("test"), dev=dev, dev_references=data.path("dev")
        )
        yield _row(name, result) | {
            "perplexity": round(lm.evaluate(data.path("test")).perplexity_known, 1)
        }


def _decode(recordings: list[Path], folder: Path) -> tuple[Path, Path]:
    """Have pocketsphinx write a lattice for each; their folder, and the references' file."""
    from pocketsphinx import Decoder

    folder.mkdir()
    decoder, references = Decoder(loglevel="ERROR"), []
    for path in recordings:
        with wave.open(str(path)) as audio:
            decoder.start_utt()
            decoder.process_raw(audio.readframes(audio.getnframes()), full_utt=True)
            decoder.end_utt()
        name = f"{path.parent.name}-{path.stem}"
        decoder.hyp()  # This computes the links' posteriors.
        decoder.get_lattice().write_htk(str(folder / f"{name}.slf"))
        references.append(f"{name} {PROMPTS[path.stem]}\n")
    (folder / "references").write_text("".join(references))
    return folder, folder / "references"


def lattices(bench: Bench) -> Iterator[Row]:
    """Lattices that pocketsphinx writes for TIMIT's two shared prompts, rescored with trigrams."""
    speech, text = bench.dataset("speech").folder, bench.dataset("nbest")
    dev, dev_references = _decode(sorted(speech.glob("dev/*/sa?.wav")), bench.scratch / "dev")
    test = _decode(sorted(speech.glob("t*/*/sa?.wav")), bench.scratch / "test")
    for model in ("kn", "slr"):
        lm = jlrlm.train(text.path("train"), model=model, dev=text.path("dev"))
        yield _row(model, jlrlm.rescore(lm, *test, dev=dev, dev_references=dev_references))
