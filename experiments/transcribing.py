"""`transcribe` on real recordings. The networks' outputs are kept in the scratch folder."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jlrlm
from experiments.bench import Bench, Row
from experiments.ctc_sets import OWN_TEXT, CtcSet
from jlrlm.errors import import_extra
from jlrlm.text.audio import read_audio

WAV2VEC2 = "facebook/wav2vec2-base-960h"
WHISPER = "openai/whisper-tiny"
RATE = 16_000


def ctc(bench: Bench) -> Iterator[Row]:
    """Test word error from recordings, one by one and joined, beside that from saved posteriors."""
    for (name,) in bench.chosen([("an4",), ("ocean",)]):
        data = CtcSet(bench, name)
        lm = data.trained("kn")
        said = data.references("test")
        files = recordings(data, "test")
        folder = bench.scratch / name
        apart = jlrlm.transcribe(lm, files, said, recogniser=WAV2VEC2, posteriors=folder)
        whole = joined(files, bench.scratch / f"{name}-test.wav")
        together = jlrlm.transcribe(
            lm, whole, [" ".join(said)], recogniser=WAV2VEC2, posteriors=folder / "joined"
        )
        assert apart.errors
        assert together.errors
        yield {
            "set": name,
            "`decode`": data.test_error(data.decoded("kn", has_dev=False).texts),
            "`transcribe`": f"{apart.errors.words.after:.2f}",
            "joined into one": f"{together.errors.words.after:.2f}",
            "greedy": f"{apart.errors.words.before:.2f}",
            "greedy, joined": f"{together.errors.words.before:.2f}",
        }


def whisper(bench: Bench) -> Iterator[Row]:
    """Test word error of whisper-tiny on an4: alone, ranked again with no model, and rescored."""
    data = CtcSet(bench, "an4")
    dev = {"dev": recordings(data, "dev"), "dev_references": data.references("dev")}
    cases: list[tuple[str, dict[str, Any]]] = [(OWN_TEXT, dev), (OWN_TEXT, {}), ("books", {})]
    for text, tuning in cases:
        result = jlrlm.transcribe(
            jlrlm.train(data.lines(text), model="kn", lowercase=True),
            recordings(data, "test"),
            data.references("test"),
            recogniser=WHISPER,
            language="en",
            posteriors=bench.scratch / "whisper-an4",
            **tuning,
        )
        assert result.errors
        assert result.control
        rates, control = result.errors.words, result.control.errors
        yield {
            "text": text,
            "weights": "fitted on dev" if tuning else "default",
            "Whisper": f"{rates.before:.2f}",
            "control": f"{control.before:.2f}",
            "rescored": f"{rates.after:.2f}",
            "oracle": f"{rates.oracle:.2f}",
            "gain on Whisper, 95%": "{:.2f} to {:.2f}".format(*rates.gain_interval),
            "gain on the control, 95%": "{:.2f} to {:.2f}".format(*control.gain_interval),
        }


def memory(bench: Bench) -> Iterator[Row]:
    """The whole command on a long stereo recording at 44.1 kHz, with a tiny untrained wav2vec2."""
    data = CtcSet(bench, "an4")
    model, sound = bench.scratch / "kn.jlm", bench.scratch / "long.wav"
    data.trained("kn").save(model)
    recogniser = untrained_wav2vec2(bench.scratch / "tiny", json.loads(data.vocab.read_bytes()))
    speech = np.concatenate([read_audio(file)[0] for file in recordings(data, "test")])
    minute = import_extra("soxr", "transcribe").resample(speech[: 60 * RATE], RATE, 44_100)
    for minutes in (10, 60):
        with import_extra("soundfile", "audio").SoundFile(sound, "w", 44_100, 2) as file:
            for _ in range(minutes):
                file.write(np.tile(minute, 2))
        output = "-o", bench.scratch / "long.srt"
        spent = bench.jlrlm("transcribe", model, sound, "--recogniser", recogniser, *output)
        sound.unlink()
        yield {"minutes": minutes, "peak GB": round(spent.peak_gb, 2)}


def recordings(data: CtcSet, split: str) -> list[Path]:
    return [data.folder / "audio" / f"{name}.ogg" for name in data.names(split)]


def joined(files: Iterable[Path], path: Path) -> Path:
    """End to end, with nothing between them."""
    samples = np.concatenate([read_audio(file)[0] for file in files])
    import_extra("soundfile", "audio").write(path, samples, RATE)
    return path


def untrained_wav2vec2(folder: Path, labels: dict[str, int], **settings: Any) -> Path:
    """Save a recogniser with wav2vec2's frames, and a few thousand random weights.

    Like a trained one, it writes short words, and about half of its frames are blank.
    """
    torch = import_extra("torch", "transcribe")
    transformers = import_extra("transformers", "transcribe")
    torch.manual_seed(0)
    config = transformers.Wav2Vec2Config(
        vocab_size=len(labels),
        conv_dim=(8,) * 7,
        hidden_size=16,
        intermediate_size=16,
        num_attention_heads=1,
        num_hidden_layers=1,
        num_conv_pos_embedding_groups=1,
        **settings,
    )
    network = transformers.Wav2Vec2ForCTC(config)
    network.lm_head.weight.data *= 100
    network.lm_head.bias.data[config.pad_token_id] = 20
    network.lm_head.weight.data[labels["|"]] *= 3
    network.lm_head.bias.data[labels["|"]] = 10
    network.save_pretrained(folder)
    (folder / "vocab.json").write_text(json.dumps(labels), "utf-8")
    transformers.Wav2Vec2CTCTokenizer(str(folder / "vocab.json")).save_pretrained(folder)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    return folder
