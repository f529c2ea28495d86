"""The `jaxsurv` command, and its demonstration."""

from pathlib import Path

import click

import jaxsurv
from jaxsurv.cli.analyses import analysis_commands
from jaxsurv.cli.bench import bench
from jaxsurv.cli.flags import FILE
from jaxsurv.cli.g_formula import g_formula, marginal_structural
from jaxsurv.cli.output import Delivery, messages
from jaxsurv.cli.reading import describe
from jaxsurv.cli.simulate import simulate
from jaxsurv.cli.warm import warm


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(jaxsurv.__version__, prog_name="jaxsurv")
def main() -> None:
    """How much life does a treatment or exposure give or take?

    Start with `jaxsurv demo`. Results go to standard output, and messages to standard error.
    """


for command in (
    *analysis_commands(),
    g_formula,
    marginal_structural,
    describe,
    simulate,
    bench,
    warm,
):
    main.add_command(command)


@main.command()
@click.option("--report", type=FILE, help="Write a self-contained HTML report.")
@click.option("--plot", type=FILE, default="jaxsurv-demo.png", help="Where to write the plot.")
def demo(plot: Path, report: Path | None) -> None:
    """Analyse the bundled breast cancer data, with 1,000 bootstrap replicates.

    How much recurrence-free time does hormone therapy give over five years?

    \b
    Example:
      jaxsurv demo --report demo.html
    """
    with messages():
        deliver = Delivery(plot=plot, report=report).checked()
        result = jaxsurv.rmst(
            jaxsurv.load_dataset("gbsg"),
            time="rfstime",
            event="status",
            exposure="hormon",
            confounders="age + meno + size + grade + nodes + pgr + er",
            tau=1826.25,
            time_unit="days",
            replicates=1000,
        )
        deliver(result)
