"""Pins a release: its interface, and small model files with their scores.

    python -m tests.release.record interface    # Once test_interface.py passes.
    python -m tests.release.record models tests/release/format-N

A model file that exists is never written again. Only public names are used here, so that internal
modules are free to move.
"""

import csv
import dataclasses
import inspect
import json
import sys
import tempfile
from contextlib import chdir
from functools import partial, reduce
from pathlib import Path

import click
import jax
import numpy as np
from click.testing import CliRunner

import jlrlm
from jlrlm import acoustic, tagging
from jlrlm.cli import jlrlm as commands
from jlrlm.optim import apg, cmle, prox, tree_prox
from tests.support import labelled_story, story

HERE = Path(__file__).parent
SAVED = HERE / "format-1"
INTERFACE = HERE / "interface.json"
# Those that docs/research/optim.md and docs/research/cmle.md name, and the types that they return.
OPTIM = {
    prox: "soft_threshold singular_value_threshold partial_svd partial_threshold Svd",
    tree_prox: "Forest l2 linf TreeL2 TreeLinf",
    apg: "init step iterate Smooth Penalty L1 SquaredL2 Nuclear NonNegative ApgState",
    cmle: "solve init step iterate objective Nuclear Entrywise Penalty n_rank tucker check_tensor "
    "State Info Solution",
}
# Users do not construct these, and the parts named here are internal.
OPAQUE = {
    "jlrlm.LanguageModel": {"model"},
    "jlrlm.tagging.Tagger": {"crf", "extractor", "conventions"},
    "jlrlm.acoustic.AcousticModel": {"classifier", "front_end", "tandem"},
    "LanguageModel.scorer()": None,
    "LanguageModel.tokenizer": None,
    "LanguageModel.vocabulary": None,
}
DOCUMENTED = {"advance", "start", "window", "vocabulary_size", "ids", "words", "split", "join"}
WITH_JSON = [
    "eval kn.jlm text.txt --bootstrap 10",
    "score kn.jlm text.txt --per-token",
    "score slr-everything.jlm text.txt --each topic",
    "predict kn.jlm d0",
    "rescore kn.jlm nbest.tsv --references said.tsv --dev nbest.tsv --dev-references said.tsv",
    "keywords slr-everything.jlm",
    "sweep text.txt --dev text.txt --ranks 2 --set iterations=1",
    "components lrlm.jlm",
    "clusters taxonomy.jlm",
    "neighbors slr.jlm d0",
    "multiwords text.txt --method product",
    "tagger tag tagger.jlm text.txt",
    "tagger eval tagger.jlm tagged.txt",
    "acoustic eval acoustic.jlm speech.wav",
    "acoustic info acoustic.jlm",
]
WITH_HEADER = [
    "score slr-everything.jlm text.txt --each topic",
    "rescore kn.jlm nbest.tsv --weight 1",
    "keywords slr-everything.jlm --csv",
]
WITHOUT_HEADER = [
    "score kn.jlm text.txt",
    "predict kn.jlm d0",
    "neighbors slr.jlm d0",
    "multiwords text.txt --method product",
]


def run(line):
    result = CliRunner().invoke(commands, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, f"{line}: {result.stderr}"
    return result.stdout


def first_cells(table):
    return [row.split()[0] for row in table.splitlines()]


def families():
    return first_cells(run("models"))


def tagged(sentences):
    return [(words, [word[0].upper() for word in words]) for words in map(str.split, sentences)]


def speech(count):
    """Three phones, each a tone over a fixed hiss."""
    time = np.arange(800) / 8000
    for number in range(count):
        said = [(number + at * (1 + number % 2)) % 3 for at in range(7)]
        tones = np.concatenate([np.sin(2 * np.pi * (400 + 900 * own) * time) for own in said])
        hiss = np.random.RandomState(number).normal(size=len(tones))  # Its stream never changes.
        phones = [(at / 10, (at + 1) / 10, ("aa", "iy", "s")[own]) for at, own in enumerate(said)]
        yield acoustic.Utterance(f"u{number}", 0.1 * tones + 0.05 * hiss, 8000, phones)


def signature(function):
    """Each parameter as `name kind required|optional`."""
    return [
        f"{p.name} {p.kind.name.lower()} "
        + ("required" if p.default is p.empty and "VAR" not in p.kind.name else "optional")
        for p in inspect.signature(function).parameters.values()
    ]


def describe(name, thing):
    if not inspect.isclass(thing):
        return {"signature": signature(thing)} if callable(thing) else {}
    hidden = OPAQUE.get(name) or set()
    own = [base for base in thing.__mro__ if base.__module__.startswith("jlrlm")]
    names = {key for base in own for key in [*vars(base), *inspect.get_annotations(base)]}
    protocols = {"__call__", "__contains__", "__getitem__", "__iter__", "__len__"}
    public = sorted(key for key in names - hidden if key[0] != "_" or key in protocols)
    found = {
        "members": public,
        "methods": {
            key: describe(key, getattr(thing, key))
            for key in public
            if inspect.isroutine(getattr(thing, key, None))
            and not hasattr(getattr(thing, key), "attrname")  # A cached property.
        },
    }
    if issubclass(thing, Exception):
        found["bases"] = sorted(base.__name__ for base in thing.__mro__[1:])
    elif name in OPAQUE and OPAQUE[name] is None:
        return found
    elif issubclass(thing, tuple):
        found["tuple"] = list(thing._fields)
    elif dataclasses.is_dataclass(thing):
        found["fields"] = [f.name for f in dataclasses.fields(thing) if f.name in public]
    if name not in OPAQUE and ("tuple" in found or "fields" in found):
        found["signature"] = signature(thing)
    return found


def names():
    modules = {module: module.__all__ for module in (jlrlm, tagging, acoustic)}
    modules |= {module: own.split() for module, own in OPTIM.items()}
    found = {
        (label := f"{prefix}.{name}"): describe(label, getattr(module, name))
        for prefix, (module, own) in zip(
            ["jlrlm", "jlrlm.tagging", "jlrlm.acoustic", "prox", "tree_prox", "apg", "cmle"],
            modules.items(),
            strict=True,
        )
        for name in own
    }
    found["jlrlm.tagging.FEATURE_SETS"] = {"members": list(tagging.FEATURE_SETS)}
    return found


def results():
    """The types that public calls return, though no `__all__` names them."""
    kn, slr, lrlm = (jlrlm.load(f"{name}.jlm") for name in ("kn", "slr", "lrlm"))
    tagger = tagging.load("tagger.jlm")
    rescored = jlrlm.rescore(kn, "nbest.tsv", weight=1, references="said.tsv")
    once = {"settings": {"iterations": 1}}
    found = {
        "demo_text()": jlrlm.demo_text(),
        "rescore()": rescored,
        "rescore().errors": rescored.errors,
        "neighbors()": jlrlm.neighbors(slr, ["d0"])[0],
        "sweep_ranks()": jlrlm.sweep_ranks("text.txt", dev="text.txt", ranks=[2], **once)[0],
        "LanguageModel.bootstrap()": kn.bootstrap("text.txt", 10),
        "LanguageModel.components()": lrlm.components()[0],
        "LanguageModel.export()": kn.export("kn.arpa"),
        "LanguageModel.scorer()": kn.scorer(),
        "LanguageModel.summary": slr.summary,
        "LanguageModel.summary.comparison": slr.summary.comparison,
        "LanguageModel.tokenizer": kn.tokenizer,
        "LanguageModel.vocabulary": kn.vocabulary,
        "Tagger.embeddings()": tagger.embeddings(),
        "Accuracy.labels": tagger.evaluate("tagged.txt").labels["N"],
        "AcousticModel.tucker()": acoustic.load("acoustic.jlm").tucker(),
    }
    types = {name: type(result) for name, result in found.items()}
    types["adapt()"] = inspect.get_annotations(jlrlm.adapt, eval_str=True)["return"]
    described = {name: describe(name, kind) for name, kind in types.items()}
    for name in ("scorer()", "tokenizer", "vocabulary"):  # Most of their members are internal.
        own = described[f"LanguageModel.{name}"]
        own["members"] = [key for key in own["members"] if key in DOCUMENTED or key[0] == "_"]
        own["methods"] = {
            key: own["methods"][key] for key in own["methods"] if key in own["members"]
        }
    return described


def command_line(command=commands, path="jlrlm"):
    own = {"signature": [], "flags": {}}
    for param in command.params:
        need = "required" if param.required else "optional"
        choices = {"choices": list(param.type.choices)} if hasattr(param.type, "choices") else {}
        if isinstance(param, click.Argument):
            kind = "positional" if param.nargs == 1 else "positional_many"
            own["signature"].append(f"{param.name} {kind} {need}")
            own |= choices
            continue
        takes = "nothing" if param.is_flag else "values" if param.multiple else "value"
        for flag in [*param.opts, *param.secondary_opts]:
            own["flags"][flag] = {"takes": takes, **choices}
    own["required_flags"] = [
        max(p.opts, key=len) for p in command.params if isinstance(p, click.Option) and p.required
    ]
    found = {path: own}
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            found |= command_line(command.get_command(context, name), f"{path} {name}")
    return found


def settings():
    found = {}
    for family in families():
        table = run(f"models {family}").split("\n\n")[1]
        found[family] = [] if "no settings" in table else first_cells(table)
    for kind in ("tagger", "acoustic"):
        found[kind] = first_cells(run(f"{kind} train --help").split("Settings:\n")[1].rstrip())
    found["tagger models"] = first_cells(
        run("tagger train --help").split("Models:\n")[1].split("\n\n")[0]
    )
    return found


def paths_in(value, path=""):
    """The path of every field in a JSON value."""
    if isinstance(value, list):
        return reduce(set.union, (paths_in(item, f"{path}[]") for item in value), set())
    if isinstance(value, dict):
        inner = (paths_in(item, f"{path}.{key}") | {f"{path}.{key}"} for key, item in value.items())
        return reduce(set.union, inner, set())
    return set()


def kind_of(cell):
    try:
        float(cell)
    except ValueError:
        return "text"
    return "number"


def outputs():
    saved = [path.stem for path in sorted(SAVED.glob("*.json"))]
    infos = [
        f"info {name}.jlm"
        for name in saved
        if not name.startswith(("tagger", "acoustic")) and "x64" not in name
    ]
    found = {}
    for line in [*WITH_JSON, *infos]:
        printed = json.loads(run(f"{line} --json").splitlines()[0])
        found[f"{line} --json"] = {"json": sorted(paths_in(printed))}
    for line in [*WITH_HEADER, *WITHOUT_HEADER]:
        rows = run(line).removeprefix("\ufeff").splitlines()
        cells = next(csv.reader(rows, delimiter="," if "--csv" in line else "\t"))
        found[line] = {"columns": cells if line in WITH_HEADER else list(map(kind_of, cells))}
    found["Tagger.info()"] = {"json": sorted(paths_in(tagging.load("tagger.jlm").info()))}
    return found


def write_inputs():
    import soundfile

    for path in SAVED.glob("*.jlm"):
        Path(path.name).write_bytes(path.read_bytes())
    lines = story(30, seed=2)
    Path("text.txt").write_text("\n".join(lines) + "\n")
    rows = ("".join(f"{w}\t{t}\n" for w, t in zip(*pair, strict=True)) for pair in tagged(lines))
    Path("tagged.txt").write_text("\n".join(rows))
    Path("nbest.tsv").write_text("utterance\tscore\ttext\nu\t-1\tn0 d0 v0\nu\t-2\td0 n0 v0\n")
    Path("said.tsv").write_text("utterance\ttext\nu\td0 n0 v0\n")
    ((_, samples, rate, phones),) = speech(1)
    soundfile.write("speech.wav", samples, rate)
    spans = (f"{round(start * rate)} {round(end * rate)} {name}\n" for start, end, name in phones)
    Path("speech.phn").write_text("".join(spans))


SECTIONS = {f.__name__: f for f in (names, results, command_line, settings, outputs)}


def observe(section):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_inputs()
        return SECTIONS[section]()


def load(path):
    kind = path.stem.split("-")[0]
    return {"tagger": tagging, "acoustic": acoustic}.get(kind, jlrlm).load(path)


def scores(model, text):
    """What a model makes of some text, or of `speech`, as a flat list of numbers."""
    if isinstance(model, tagging.Tagger):
        return np.concatenate(model.marginals(text)).ravel().tolist()
    if isinstance(model, acoustic.AcousticModel):
        kinds = (dict(model.posteriors(list(speech(1)), kind)) for kind in ("posteriors", "tandem"))
        return np.concatenate([own["u0"][::10].ravel() for own in kinds]).tolist()
    return model.score(text).tolist()


def recipes():
    """From each file's name to the call that trains it."""
    text, dev = story(60, seed=0), story(30, seed=1)

    def lm(model, options=None, **settings):
        return partial(jlrlm.train, text, dev=dev, model=model, settings=settings, **options or {})

    small = {"vocab_size": 30}
    exact = {"order": 2, "vocab_size": 15}
    return {family: lm(family, small) for family in families()} | {
        "slr": lm("slr", small, rank=4),
        "lrlm": lm("lrlm", small, rank=4, sparse=True),
        "gaussian": lm("gaussian", small, dimensions=4, word_dimensions=6),
        "taxonomy": lm("taxonomy", small, branching=4),
        "mixture": lambda: jlrlm.mix(
            [lm("kn", small)(), lm("slr", small, rank=4)()], weights=[0.4, 0.6]
        ),
        "slr-everything": partial(
            jlrlm.train,
            labelled_story(150, seed=0),
            dev=labelled_story(60, seed=1),
            factors="topic,speaker",
            features=["affixes", lambda word: [word[0]]],
            vocab_size=30,
            settings={
                "rank": 4,
                "factor_rank": 2,
                "nuclear": 0.1,
                "epochs": 20,
                "bag": 4,
                "tensor": 3,
                "tensor_penalty": 0.01,
                "calibrate": False,
            },
        ),
        "slr-exact": lm("slr", exact, solver="apg", iterations=30),
        "slr-x64": lm("slr", small, rank=4),
        "slr-x64-cmle": lm(
            "slr", small, rank=4, tensor=3, solver="cmle", calibrate=False, iterations=30
        ),
        "kn-chars": lm("kn", {"tokens": "chars"}),
        "kn-subwords": lm("kn", {"tokens": 24}),
        "tagger": partial(
            tagging.train, tagged(text[:20]), model="slr", settings={"nuclear": 0.2, "l1": 0.05}
        ),
        "tagger-tensor": partial(
            tagging.train,
            tagged(text[:20]),
            model="sparse-tensor",
            settings={"nuclear": 0.02, "iterations": 30},
        ),
        "acoustic": partial(
            acoustic.train, list(speech(4)), settings={"components": 4, "reach": 2, "strength": 1}
        ),
    }


def record_models(folder, *only):
    """The scores are those of the model in memory, before it is saved."""
    (folder := Path(folder)).mkdir(exist_ok=True)
    for name, train in recipes().items():
        if (path := folder / f"{name}.jlm").exists() or (only and name not in only):
            continue
        with jax.enable_x64("x64" in name):
            model = train()
            text = [*story(5, seed=3), "d0 unheard v1"]
            if getattr(model, "factors", None):
                text = labelled_story(10, seed=3)
            kept = {"text": text, "scores": [round(score, 6) for score in scores(model, text)]}
            model.save(path)
        path.with_suffix(".json").write_text(json.dumps(kept) + "\n")
        print(f"{path}: {path.stat().st_size:,} bytes")


def record_interface():
    INTERFACE.write_text(json.dumps({name: observe(name) for name in SECTIONS}, indent=1) + "\n")


if __name__ == "__main__":
    {"interface": record_interface, "models": record_models}[sys.argv[1]](*sys.argv[2:])
