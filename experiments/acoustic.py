"""The acoustic models that Hutchinson (2013, section 6.2) proposes, and their three uses."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from scipy.stats import multivariate_normal

import jlrlm
from experiments.bench import Bench, Row
from jlrlm import acoustic
from jlrlm.acoustic.features import analyse
from jlrlm.acoustic.speech import SpeechReader
from jlrlm.clustering import ward
from jlrlm.inference.bootstrap import Interval

THIRD: Row = {"stride": 3}
POOLED_FRAMES = 100  # A Gaussian's covariance starts from this much of the pooled one.


def models(bench: Bench) -> Iterator[Row]:
    """Each acoustic model on `speech` with default settings, and the whole command's cost."""
    path, lm = bench.scratch / "am.jlm", _phone_model(bench, "kn", 3)
    cases = [(kind, "--model", kind) for kind in ("linear", "second-order", "low-rank")]
    for name, *options in bench.chosen([*cases, ("factored", "--factored")]):
        cost = bench.jlrlm(
            "acoustic", "train", _training(bench), "--fold=timit", "-o", path, *options
        )
        model = acoustic.load(path)
        scores = model.evaluate(_files(bench, "test"), lm)
        yield {
            "model": name,
            "states": len(model.states),
            "tensor": _spell(model.info()["shape"]),
            "n-rank": _spell(model.info()["n_rank"]),
            "frame accuracy": round(scores.frame_accuracy, 1),
            "frame perplexity": round(scores.frame_perplexity, 2),
            "phone error rate": round(scores.phone_error_rate or 0, 1),
            "CPU s": round(cost.cpu_seconds),
            "peak GB": round(cost.peak_gb, 1),
        }


def penalties(bench: Bench) -> Iterator[Row]:
    """The nuclear norms against a ridge on the same acoustic tensor, each tuned on dev speech."""
    dev, test = _files(bench, "dev"), _files(bench, "test")
    cases = [
        ("linear", ["linear"], {}),
        ("plain", ["second-order", "low-rank"], {}),
        ("factored, stride=3", ["second-order", "low-rank"], {"factored": True, "settings": THIRD}),
    ]
    for name, kinds, options in bench.chosen(cases):
        accuracies = []
        for kind in kinds:
            model = _train(bench, model=kind, dev=dev, tune=True, **options)
            scores = model.evaluate(test)
            accuracies.append(_resampled_accuracy(model, test))
            row = {
                "tensor": name,
                "penalty": "nuclear" if kind == "low-rank" else "ridge",
                "strength": round(model.info()["settings"]["strength"]),
                "dev perplexity": round(model.info()["dev"]["frame_perplexity"], 2),
                "frame perplexity": round(scores.frame_perplexity, 2),
                "frame accuracy": round(scores.frame_accuracy, 1),
            }
            if kind == "low-rank":
                gain = Interval.of(accuracies[-1] - accuracies[0])
                row["gain, 95% interval"] = f"{gain.low:.1f} to {gain.high:.1f}"
            yield row


def ranks(bench: Bench) -> Iterator[Row]:
    """What a stronger nuclear weight does to the acoustic tensor's n-rank, and to its accuracy."""
    for strength in (120, 400, 1000, 2500):
        model = _train(bench, settings={"strength": strength})
        tucker = model.tucker()
        yield {
            "strength": strength,
            "n-rank": _spell(tucker.core.shape),
            "Tucker weights": tucker.core.size + sum(factor.size for factor in tucker.factors),
            "frame accuracy": round(model.evaluate(_files(bench, "test")).frame_accuracy, 1),
        }


def decoding(bench: Bench) -> Iterator[Row]:
    """Phone error rates under several phone models, with the decoder's weights chosen on dev."""
    model, dev, test = _train(bench), _files(bench, "dev"), _files(bench, "test")

    def errors(files: list[Path], lm: jlrlm.LanguageModel, *weights: float) -> float:
        options: Row = dict(zip(("lm_weight", "phone_bonus", "prior_weight"), weights, strict=True))
        return round(model.evaluate(files, lm, **options).phone_error_rate or 0, 1)

    cases = [("kn", 1, 0.5), ("kn", 2, 0.5), ("kn", 3, 0.5), ("slr", 3, 0.5), ("slr", 3, 1)]
    for family, order, prior in cases:
        lm = _phone_model(bench, family, order)
        grid = product((1, 2, 3), (-2, 0, 2))
        least, weight, bonus = min((errors(dev, lm, *pair, prior), *pair) for pair in grid)
        yield {
            "phone model": f"{lm.family}, order {order}",
            "its perplexity": round(lm.evaluate(_text(bench, "test")).perplexity, 1),
            "prior weight": prior,
            "lm weight": weight,
            "phone bonus": bonus,
            "dev errors": least,
            "test errors": errors(test, lm, weight, bonus, prior),
        }


def features(bench: Bench) -> Iterator[Row]:
    """Frame accuracy of a Gaussian for each phone, on learned features and on classical ones."""
    model = _train(bench)
    train, test = _Sample(model, _training(bench)), _Sample(model, _files(bench, "test"))
    means, pooled = _moments(train.vectors, train.phones)
    _, axes = scipy.linalg.eigh(np.cov(means[train.phones].T), pooled)
    spaces = {
        "PCA": [train.vectors, test.vectors],
        "LDA": [sample.vectors @ axes[:, ::-1] for sample in (train, test)],
        **{kind: [s.exported(kind) for s in (train, test)] for kind in ("transform", "tandem")},
    }
    for size in (5, 10, 20, 30):
        yield {"dimensions": size} | {
            name: test.accuracy(_gaussians(seen[:, :size], train.phones, heard[:, :size]))
            for name, (seen, heard) in spaces.items()
        }


def clusters(bench: Bench) -> Iterator[Row]:
    """Gaussians on tied states: tied by the tensor, by the states' mean vectors, or at random."""
    model = _train(bench, factored=True, settings=THIRD)
    states = model.classifier.states
    train, test = _Sample(model, _training(bench)), _Sample(model, _files(bench, "test"))
    own = np.searchsorted(states.seen, train.cells)
    means, pooled = _moments(train.vectors, own)
    whitened = means @ np.linalg.cholesky(np.linalg.inv(pooled))
    noise = np.random.default_rng(0).normal(size=means.shape)
    for count in (len(states.phones), 60, 100, 160, len(states.seen)):
        group_of = {name: at for at, group in enumerate(model.clusters(count)) for name in group}
        tyings = {
            "by the tensor": np.array([group_of[name] for name in model.states]),
            "by mean vectors": ward.cut(whitened, states.frames, count, states.centres),
            "at random": ward.cut(noise, states.frames, count, states.centres),
        }
        row: Row = {"tied states": count}
        for name, groups in tyings.items():
            joint = _gaussians(train.vectors, groups[own], test.vectors)
            shares = np.log(states.frames / np.bincount(groups, states.frames)[groups])
            row[name] = test.accuracy(states.by_phone(joint[:, groups] + shares))
        yield row


class _Sample:
    """The labelled frames of some speech. Vectors are without their constant."""

    def __init__(self, model: acoustic.AcousticModel, speech: Path | list[Path]) -> None:
        self.model, self.speech, states = model, speech, model.classifier.states
        corpus = [analyse(heard, model.rate) for heard in SpeechReader(model.fold).read(speech)]
        cells = np.concatenate([states.cells(utterance) for utterance in corpus])
        self.kept = cells >= 0
        self.cells = cells[self.kept]
        self.phones = self.cells // len(states.classes) ** 2
        self.vectors = np.vstack([model.classifier.vectors(u) for u in corpus])[self.kept, 1:]

    def exported(self, kind: str) -> np.ndarray:
        return np.vstack([rows for _, rows in self.model.posteriors(self.speech, kind)])[self.kept]

    def accuracy(self, scores: np.ndarray) -> float:
        return round(100 * float(np.mean(scores.argmax(axis=1) == self.phones)), 1)


def _moments(rows: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's mean, and their pooled covariance."""
    means = np.array([rows[groups == group].mean(axis=0) for group in range(groups.max() + 1)])
    return means, np.cov((rows - means[groups]).T)


def _gaussians(rows: np.ndarray, groups: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Fit a Gaussian and a prior to each group, and give their joint log density at each query."""
    means, pooled = _moments(rows, groups)
    columns = []
    for group, mean in enumerate(means):
        offsets = rows[groups == group] - mean
        covariance = (offsets.T @ offsets + POOLED_FRAMES * pooled) / (len(offsets) + POOLED_FRAMES)
        prior = np.log(len(offsets) / len(rows))
        columns.append(multivariate_normal.logpdf(queries, mean, covariance) + prior)
    return np.stack(columns, axis=1)


def _resampled_accuracy(model: acoustic.AcousticModel, files: list[Path]) -> np.ndarray:
    """A bootstrap over utterances, with the same draws for every model."""
    scores = [model.evaluate(file) for file in files]
    rates, frames = np.array([(own.frame_accuracy, own.frames) for own in scores]).T
    draws = np.random.default_rng(0).integers(len(files), size=(2000, len(files)))
    return np.average(rates[draws], axis=1, weights=frames[draws])


def _train(bench: Bench, **options: Any) -> acoustic.AcousticModel:
    return acoustic.train(_training(bench), fold="timit", **options)


def _training(bench: Bench) -> Path:
    return bench.dataset("speech").folder / "train"


def _files(bench: Bench, split: str) -> list[Path]:
    """Without the two sentences that every speaker reads."""
    return sorted(bench.dataset("speech").folder.glob(f"{split}/*/s[ix]*.wav"))


def _text(bench: Bench, split: str) -> list[list[str]]:
    return list(acoustic.transcripts(_files(bench, split), fold="timit"))


def _phone_model(bench: Bench, family: str, order: int) -> jlrlm.LanguageModel:
    return jlrlm.train(_text(bench, "train"), model=family, order=order, dev=_text(bench, "dev"))


def _spell(sizes: tuple[int, ...]) -> str:
    return " x ".join(map(str, sizes))
