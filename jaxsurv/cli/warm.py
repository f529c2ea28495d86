"""The `warm` command."""

import warnings

import click

from jaxsurv.cli.output import messages
from jaxsurv.errors import InputError, JaxsurvWarning


@click.command()
@click.option(
    "--rows",
    type=click.IntRange(100, 4096),
    default=1000,
    help="The size of your data; by default 1,000, which serves any up to 1,024.",
)
def warm(rows: int) -> None:
    """Compile and keep the common programs, so that no first call waits.

    \b
    Example:
      jaxsurv warm --rows 3000
    """
    from jaxsurv.execution.store import cache_folder
    from jaxsurv.warming import common_analyses

    with messages():
        if (folder := cache_folder()) is None:
            raise InputError(
                "There is nowhere to keep programs. Set JAXSURV_CACHE to a folder that only you can write."
            )
        warnings.simplefilter("ignore", JaxsurvWarning)
        for name, call in common_analyses(rows).items():
            click.echo(name, err=True)
            call()
        click.echo(f"The programs are in {folder}")
