"""The `bench` command."""

import os

import click

import jaxsurv
from jaxsurv.cli.flags import LazyCommand, flags_of
from jaxsurv.cli.output import messages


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
def bench(precision: str | None, rows: int, replicates: int) -> None:
    """Print the hardware, and the speed of the main workloads on it.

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
        click.echo(f"{'work':34}{'size':>22}{'first call':>12}{'compiled':>12}{'per second':>13}")
        for work, count, unit, first, compiled in timings(rows, replicates, precision):
            size = f"{count:,} {unit}"
            click.echo(
                f"{work:34}{size:>22}{first:10.2f} s{compiled:10.3f} s{count / compiled:13,.0f}"
            )
