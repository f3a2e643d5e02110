"""Run an experiment, save its rows, and bring the docs' tables up to date."""

import sys
import tempfile
from pathlib import Path
from pkgutil import resolve_name

import click

from experiments import record
from experiments.bench import Bench
from jlrlm.errors import JlrlmError

EXPERIMENTS = {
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
    "keywords-scotus": "keywords:scotus",
    "keywords-planted": "keywords:planted",
    "exact-optimum": "exact:optimum",
    "exact-partial-svd": "exact:partial_svd",
    "thesis-sizes": "thesis:sizes",
    "thesis-neighbors": "thesis:nearest",
    "thesis-languages": "thesis:languages",
    "thesis-morphology": "thesis:morphology",
    "thesis-multiwords": "thesis:multiwords",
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
    "tensor-completion": "completion:recovery",
    "acoustic-models": "acoustic:models",
    "acoustic-penalties": "acoustic:penalties",
    "acoustic-ranks": "acoustic:ranks",
    "acoustic-decoding": "acoustic:decoding",
    "acoustic-features": "acoustic:features",
    "acoustic-clusters": "acoustic:clusters",
    "families": "choosing:families",
}


@click.command()
@click.argument("name", required=False, type=click.Choice([*EXPERIMENTS, "docs"]), metavar="[NAME]")
@click.option(
    "--data", type=click.Path(path_type=Path), default="data", help="The corpora's folder."
)
@click.option("--kenlm", type=click.Path(path_type=Path), help="The folder of lmplz and query.")
@click.option("--only", multiple=True, help="Rerun only the rows that start with this cell.")
def main(name: str | None, data: Path, kenlm: Path | None, only: tuple[str, ...]) -> None:
    """Run the experiment NAME, or list them all. 'docs' rewrites the tables from saved results."""
    if name is None:
        for key, place in EXPERIMENTS.items():
            click.echo(f"{key:20}{resolve_name(f'experiments.{place}').__doc__.splitlines()[0]}")
    elif name == "docs":
        for page in record.DOCS.glob("*.md"):
            page.write_text(record.with_current_tables(page.read_text("utf-8")), "utf-8")
    else:
        rows = []
        with tempfile.TemporaryDirectory() as scratch:
            experiment = resolve_name(f"experiments.{EXPERIMENTS[name]}")
            try:
                for row in experiment(Bench(data, kenlm, Path(scratch), only)):
                    print(row, file=sys.stderr, flush=True)
                    rows.append(row)
            except JlrlmError as error:
                raise click.ClickException(str(error)) from None
        record.save(record.RESULTS / f"{name}.json", rows, merge=bool(only))
        click.echo(record.markdown(rows))


if __name__ == "__main__":
    main()
