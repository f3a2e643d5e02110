"""Word error rates after rescoring, with the two weights fitted on dev."""

from collections.abc import Iterator
from pathlib import Path

import jlrlm
from experiments.bench import Bench, Row
from experiments.ctc_sets import CtcSet
from jlrlm.decoding.rescoring import Rescoring
from jlrlm.decoding.word_errors import ErrorRates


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


def lattices_of(data: CtcSet, split: str) -> Path:
    """The folder that `write_lattices` fills. That of an earlier run is used again."""
    folder = data.bench.scratch / f"lattices-{split}"
    if not (folder / "transcripts").exists():
        write_lattices(data, split)
    return folder


def write_lattices(data: CtcSet, split: str) -> None:
    """Have pocketsphinx write a split's lattices, and its own `transcripts`."""
    import soundfile
    from pocketsphinx import Decoder

    folder = data.bench.scratch / f"lattices-{split}"
    folder.mkdir(exist_ok=True)
    decoder, transcripts = Decoder(loglevel="ERROR"), []
    for name in data.names(split):
        samples, _ = soundfile.read(data.folder / "audio" / f"{name}.ogg", dtype="int16")
        decoder.start_utt()
        decoder.process_raw(samples.tobytes(), full_utt=True)
        decoder.end_utt()
        transcripts.append(f"{name} {decoder.hyp().hypstr}\n")  # This computes the posteriors too.
        decoder.get_lattice().write_htk(str(folder / f"{name}.slf"))
    (folder / "transcripts").write_text("".join(transcripts))


def rescored_lattices(data: CtcSet, lm: jlrlm.LanguageModel, is_open: bool = False) -> Rescoring:
    """The test set's, with the weights fitted on dev."""
    test = lattices_of(data, "test")
    return jlrlm.rescore(
        lm,
        test,
        data.folder / "test.ref.tsv",
        dev=lattices_of(data, "dev"),
        dev_references=data.folder / "dev.ref.tsv",
        baseline=test / "transcripts",
        open=is_open,
    )


def lattices(bench: Bench) -> Iterator[Row]:
    """Lattices that pocketsphinx writes for an4 with its general model, rescored with trigrams."""
    data = CtcSet(bench, "an4")
    lm = jlrlm.train(data.lines(), model="kn")
    for is_open in (False, True):
        result = rescored_lattices(data, lm, is_open)
        assert result.errors
        yield {
            "model": "kn" + ", `--open`" * is_open,
            "WER of pocketsphinx": f"{result.errors.before:.2f}",
            "after": f"{result.errors.after:.2f}",
            "oracle": f"{result.errors.oracle:.2f}",
            "gain, 95% interval": _interval(result.errors),
            "weight": result.weight,
            "word penalty": result.word_penalty,
        }
