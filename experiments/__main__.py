"""Run an experiment, save its rows, and bring the docs' tables up to date."""

import sys
import tempfile
from dataclasses import replace
from itertools import islice
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import click

from experiments import made_up, record
from experiments.bench import Bench
from jlrlm.errors import JlrlmError

EXPERIMENTS = {
    "decode-real": "decoding:real",
    "decode-harm": "decoding:harm",
    "decode-silence": "decoding:silence",
    "decode-words": "decoding:kinds_of_words",
    "decode-handwriting": "decoding:handwriting",
    "decode-confidence": "decoding:confidences",
    "decode-errors": "decoding:errors",
    "decode-cache": "decoding:cached",
    "decode-peers": "decoding:peers",
    "decode-cost": "decoding_cost:cost",
    "decode-speed": "decoding_cost:speed",
    "jobs-speed": "decoding_cost:jobs",
    "decode-tuning": "decoding_cost:self_tuning",
    "decode-long": "decoding_cost:long_utterance",
    "transcribe-ctc": "transcribing:ctc",
    "transcribe-whisper": "transcribing:whisper",
    "transcribe-memory": "transcribing:memory",
    "kenlm-speed": "kenlm_speed:speed",
    "open-bits": "decoding:bits",
    "cache-perplexity": "cache:perplexity",
    "cache-keystrokes": "cache:keystrokes",
    "kn-parity": "perplexity:kn_parity",
    "slr-default": "perplexity:slr_default",
    "slr-tuned": "perplexity:slr_tuned",
    "slr-hard-cases": "perplexity:slr_hard_cases",
    "training-cost": "cost:training",
    "kernel-speed": "cost:kernels",
    "smoothers": "perplexity:smoothers",
    "arpa-parity": "arpa:parity",
    "arpa-conversion": "arpa:conversion",
    "arpa-cost": "arpa:cost",
    "rescore-lists": "rescoring:lists",
    "rescore-lattices": "rescoring:lattices",
    "factors-perplexity": "factors:perplexity",
    "factors-adaptation": "factors:adaptation",
    "factors-small-domain": "factors:small_domain",
    "factors-many-values": "factors:many_values",
    "keywords-use": "retrieval:keywords",
    "classify": "retrieval:classes",
    "keywords-scotus": "keywords:scotus",
    "keywords-planted": "keywords:planted",
    "exact-optimum": "exact:optimum",
    "exact-partial-svd": "exact:partial_svd",
    "thesis-sizes": "thesis:sizes",
    "thesis-neighbors": "thesis:nearest",
    "thesis-languages": "thesis:languages",
    "thesis-sparsity": "thesis:sparsity",
    "thesis-spectra": "spectra:singular_values",
    "thesis-morphology": "morphology:table",
    "thesis-norms": "morphology:norms",
    "thesis-multiwords": "multiwords:lists",
    "multiword-settings": "multiwords:settings",
    "thesis-topics": "topics:joint_and_adapted",
    "full-softmax": "full_softmax:race",
    "plre-baselines": "plre:baselines",
    "plre-orders": "plre:orders",
    "plre-powers": "plre:powers",
    "plre-cost": "plre:cost",
    "lrlm-recipes": "lrlm:recipes",
    "lrlm-ranks": "lrlm:ranks",
    "lrlm-components": "lrlm:components",
    "lrlm-adaptation": "lrlm:adaptation",
    "gaussian-recipes": "gaussian:recipes",
    "gaussian-variants": "gaussian:variants",
    "tensor-lm": "tensor_lm:perplexity",
    "scale-growth": "scale:growth",
    "scale-largest": "scale:largest",
    "scale-cores": "scale:cores",
    "scale-devices": "scale:devices",
    "scale-distributions": "scale:distributions",
    "tree-orders": "tree:orders",
    "tree-recipes": "tree:recipes",
    "tree-languages": "tree:languages",
    "tree-solvers": "tree:solvers",
    "tree-cost": "tree:cost",
    "taxonomy-trees": "tree:taxonomies",
    "tagger-small": "tagger:small",
    "tagger-tensor": "tagger:tensor",
    "tagger-cost": "tagger:cost",
    "tagger-perceptron": "tagger:perceptron",
    "tagger-latency": "tagger:latency",
    "tensor-completion": "completion:recovery",
    "acoustic-models": "acoustic:models",
    "acoustic-penalties": "acoustic:penalties",
    "acoustic-ranks": "acoustic:ranks",
    "acoustic-decoding": "acoustic:decoding",
    "acoustic-features": "acoustic:features",
    "acoustic-clusters": "acoustic:clusters",
    "families": "choosing:families",
}


FOLDER = click.Path(path_type=Path, file_okay=False)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*EXPERIMENTS, "docs"]), metavar="[NAME]...")
@click.option("--data", type=FOLDER, default="data", help="The corpora's folder.")
@click.option("--download", is_flag=True, help="Fetch a missing corpus, if it is public.")
@click.option("--kenlm", type=FOLDER, help="The folder of lmplz and query.")
@click.option("--only", multiple=True, help="Rerun only the rows that start with this cell.")
@click.option("--quick", is_flag=True, help="Rehearse: one row, on made-up text, and not saved.")
@click.option("--scratch", type=FOLDER, help="Keep working files here.")
def main(names: tuple[str, ...], scratch: Path | None, **options: Any) -> None:
    """Run each experiment NAME, or list them all. 'docs' remakes the docs' tables and figures."""
    for name, place in EXPERIMENTS.items() if not names else ():
        click.echo(f"{name:22}{resolve_name(f'experiments.{place}').__doc__.splitlines()[0]}")
    with tempfile.TemporaryDirectory() as temporary:
        (scratch := scratch or Path(temporary)).mkdir(exist_ok=True)
        bench = Bench(scratch=scratch, figures=record.FIGURES, **options)
        if bench.quick:
            own = Path(temporary)
            bench = replace(bench, data=made_up.corpora(own / "data"), scratch=own, figures=own)
        try:
            for name in names:
                record.update_docs() if name == "docs" else run(name, bench)
        except JlrlmError as error:
            raise click.ClickException(str(error)) from None


def run(name: str, bench: Bench) -> None:
    rows, experiment = [], resolve_name(f"experiments.{EXPERIMENTS[name]}")
    for row in islice(experiment(bench), 1 if bench.quick else None):
        print(row, file=sys.stderr, flush=True)
        rows.append(row)
    if not rows:
        raise JlrlmError(f"No row of {name} starts with {' or '.join(bench.only)}. See its table.")
    if not bench.quick:
        record.save(record.RESULTS / f"{name}.json", rows, merge=bool(bench.only))
    click.echo(record.markdown(rows))


if __name__ == "__main__":
    main()
