"""The `bench` command."""

import json
import os
from pathlib import Path

import click

import jaxsurv
from jaxsurv.cli.flags import FILE, LazyCommand, flags_of
from jaxsurv.cli.output import messages
from jaxsurv.errors import warn
from jaxsurv.writing import write_atomically

_MOST_ERROR = 0.02


@click.command(cls=LazyCommand, derive=lambda: flags_of(jaxsurv.rmst, ["precision"]))
@click.option(
    "--rows",
    type=click.IntRange(1000, 10**7),
    default=100_000,
    help="The size of the large data; by default 100,000.",
)
@click.option(
    "--replicates",
    type=click.IntRange(2, 10**6),
    default=1000,
    help="Replicates on the small data, 1,000 by default; the large data get a tenth.",
)
@click.option(
    "--output",
    type=FILE,
    default="jaxsurv-bench.json",
    help="The file for these figures, which you can send us; by default jaxsurv-bench.json.",
)
def bench(precision: str | None, rows: int, replicates: int, output: Path) -> None:
    """Print the hardware, and the speed and accuracy of the main workloads on it.

    The error is the largest distance from the CPU's answer in float64, in per cent of a standard error.

    \b
    Example:
      jaxsurv bench --rows 1000000 --precision float32
    """
    from jaxsurv.analysis.pipeline.precision import available_precision
    from jaxsurv.bench import hardware, timings

    # A first call should include compiling, whatever has been run before.
    os.environ["JAXSURV_CACHE"] = "off"
    with messages():
        precision = available_precision(precision)
        click.echo(f"{hardware()}; {precision}\n")
        heads = f"{'first call':>12}{'compiled':>12}{'error':>9}{'per second':>13}"
        click.echo(f"{'work':34}{'size':>22}{heads}")
        found = []
        for each in timings(rows, replicates, precision):
            found.append(each._asdict())
            size, times = (
                f"{each.size:,} {each.unit}",
                f"{each.first:10.2f} s{each.compiled:10.3f} s",
            )
            rate = each.size / each.compiled
            click.echo(f"{each.work:34}{size:>22}{times}{each.error:9.2%}{rate:13,.0f}")
            if not each.error < _MOST_ERROR:
                warn(f"{each.work}: the answer on this device is not that of the CPU in float64.")
        record = {"format_version": 1, "hardware": hardware(), "precision": precision}
        write_atomically(output, json.dumps(record | {"workloads": found}, indent=1).encode())
        click.echo(f"These figures are in {output}.", err=True)
