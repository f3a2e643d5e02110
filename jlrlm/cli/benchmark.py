"""`jlrlm benchmark`."""

import click

from jlrlm.api import benchmark as measuring
from jlrlm.cli.devices import device_options
from jlrlm.cli.display import progress_bar, table, to_json
from jlrlm.cli.options import json_option, settings_option


@click.command(short_help="Measure how fast this CPU, GPU or TPU trains and scores.")
@click.option(
    "--tokens",
    default=300_000,
    show_default=True,
    type=click.IntRange(10_000, 30_000_000),
    help="Of synthetic text. Give an accelerator a few million.",
)
@settings_option
@json_option
@device_options
def benchmark(tokens: int, settings: dict[str, object], as_json: bool) -> None:
    """Train and score an slr trigram on synthetic text, beside a plain matrix product."""
    rates = measuring.benchmark(tokens, settings, progress_bar)
    if as_json:
        click.echo(to_json(rates))
        return
    peak = rates["matmul_gflops"]
    rows = [["", "tokens a second", "GFLOP/s", "of matmul"], ["matmul", "", f"{peak:,.0f}", ""]]
    for job in ("training", "scoring"):
        speed, flops = rates[f"{job}_tokens_a_second"], rates[f"{job}_gflops"]
        rows.append([job, f"{speed:,.0f}", f"{flops:,.0f}", f"{flops / peak:.0%}"])
    click.echo(
        f"{rates['devices']} x {rates['device']}, JAX {rates['jax']}, float32, batches of "
        f"{rates['batch_size']:,}\n{table(rows, '<>>>')}\n"
        f"The host was busy for {rates['host_share']:.0%} of the training time."
    )
