"""The `simulate` command."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from jaxsurv.cli.flags import FILE, LazyCommand, Values, flags_of
from jaxsurv.cli.output import carry_out, check_destinations, messages, write_table, write_with


def _condition(text: str) -> tuple[str, list[float | str]]:
    name, equals, values = text.partition("=")
    if not equals:
        raise click.BadParameter(f"write it as NAME=VALUE, not {text!r}", param_hint="--where")

    def parsed(value: str) -> float | str:
        try:
            return float(value)
        except ValueError:
            return value

    return name.strip(), [parsed(value.strip()) for value in values.split(",")]


def _run_flags() -> list[click.Option]:
    from jaxsurv.simulation import run_study

    return [each for each in flags_of(run_study) if each.name != "checkpoint"]


@click.command(cls=LazyCommand, derive=_run_flags)
@click.argument("name", required=False)
@click.option("--list", "listing", is_flag=True, help="Describe the ready studies.")
@click.option("--methods", type=Values(click.STRING, "name"), help="Run only these methods.")
@click.option(
    "--where", multiple=True, metavar="NAME=VALUE[,...]", help="Run only these scenarios."
)
@click.option(
    "--checkpoint",
    type=click.Path(path_type=Path),
    help="Save batches in this folder, and resume from it.",
)
@click.option(
    "--output",
    type=FILE,
    help="Write every measure, with its Monte Carlo error, as CSV or a document.",
)
@click.option("--plot", type=FILE, help="Write a nested-loop plot.")
@click.option("--measure", default="bias", help="The measure to plot; by default bias.")
def simulate(
    name: str | None,
    listing: bool,
    methods: list[str] | None,
    where: tuple[str, ...],
    output: Path | None,
    plot: Path | None,
    measure: str,
    **options: Any,
) -> None:
    """Run a published simulation study.

    \b
    Example:
      jaxsurv simulate conner-rmst --where n=500 --where hazards=proportional \\
        --replicates 200 --checkpoint study
    """
    from jaxsurv.simulation import ready_study, run_study
    from jaxsurv.simulation.designs import READY

    if listing or name is None:
        click.echo("\n".join(f"{key:24}{entry[2]}" for key, entry in READY.items()))
        return
    with messages():
        check_destinations((), output, plot)
        study = ready_study(name).select(methods, **dict(map(_condition, where)))
        result = run_study(
            study, **{key: value for key, value in options.items() if value is not None}
        )
        carry_out(
            [
                lambda: write_table(result.summary(), output) if output else None,
                lambda: write_with(partial(result.plot, measure=measure), plot),
                lambda: click.echo(repr(result)),
            ]
        )
