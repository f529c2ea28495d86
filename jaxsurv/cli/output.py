"""Results to standard output and files; warnings and errors to standard error."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from jaxsurv.errors import InputError, JaxsurvError, JaxsurvWarning, choice
from jaxsurv.writing import write_atomically


def as_flags(message: str) -> str:
    """Rewrite a message's `name=value` as --name value."""

    def rewrite(match: re.Match[str]) -> str:
        name = "--" + match[1].replace("_", "-")
        return name if match[2] is None else f"{name} {match[2]}"

    return re.sub(r"`([a-z_]+)(?:=([^`]*))?`", rewrite, message)


@contextmanager
def messages() -> Iterator[None]:
    """Show our warnings and errors without tracebacks. Bad input exits with 2, a failed fit with 1."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxsurvWarning)
        warnings.showwarning = lambda message, *_, **__: click.echo(
            f"Warning: {as_flags(str(message))}", err=True
        )
        try:
            yield
        except JaxsurvError as error:
            click.echo(f"Error: {as_flags(str(error))}", err=True)
            raise SystemExit(2 if isinstance(error, InputError) else 1) from None


def check_destinations(source: Path | None, *destinations: Path | None) -> None:
    """Refuse, before any work is done, to write where it would fail or destroy the input."""
    for path in filter(None, destinations):
        if not path.parent.is_dir():
            raise InputError(f"{path} cannot be written: there is no folder {path.parent}.")
        if source and path.exists() and path.samefile(source):
            raise InputError(f"{path} is the input file. Choose another name for the output.")


def write_csv(table: Any, path: Path) -> None:
    """Write a table without its index."""
    write_atomically(path, table.to_csv(index=False).encode())
    click.echo(f"Wrote {path}", err=True)


def deliver(result: Any, output: Path | None, plot: Path | None, show: list[str]) -> None:
    """Print a result and the diagnostics to `show`, and write its table and plot where asked."""
    import pandas as pd

    from jaxsurv.results.tables import diagnostic_text

    if isinstance(result, pd.DataFrame):
        if plot or show:
            raise InputError("This command gives a table alone; leave out `plot` and `show`.")
        click.echo(result.to_csv(output) or "", nl=False)
        return
    extras = [choice("show", name, result.diagnostics) for name in show]
    click.echo(repr(result))
    for name in extras:
        click.echo(f"\n{name}\n{diagnostic_text(result.diagnostics[name])}")
    if output:
        write_csv(result.summary(), output)
    if plot:
        result.plot(path=plot)
        click.echo(f"Wrote {plot}", err=True)
