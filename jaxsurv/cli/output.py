"""Results to standard output and files; warnings and errors to standard error."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import click

from jaxsurv.arguments import Form
from jaxsurv.cli.plot_flags import write_plot
from jaxsurv.errors import InputError, JaxsurvError, JaxsurvWarning, choice
from jaxsurv.writing import is_document, refuse_formatting, write_atomically

if TYPE_CHECKING:
    import pandas as pd

    from jaxsurv.results.result import Result

_PEEKED = 4096


def as_flags(message: str, only: Collection[str] | None = None) -> str:
    """Rewrite a message's `name=value` as --name value, for any name or for `only` some."""

    message = re.sub(r"`na=\{'([^']*)': ([^`]*)\}`", r"`na=\1=\2`", message)
    message = re.sub(
        r"`(\w+)` and (`\w+` of jaxsurv\.life_table)", r"`life_table_\1` and \2", message
    )
    message = re.sub(r"`(\w+)` of jaxsurv\.life_table", r"`life_table_\1`", message)

    def rewrite(match: re.Match[str]) -> str:
        if only is not None and match[1] not in only:
            return match[0]
        name = "--" + match[1].replace("_", "-")
        return name if match[2] is None else f"{name} {match[2]}"

    return re.sub(r"`([a-z_]+)(?:=([^`]*))?`", rewrite, message)


def tell(message: str) -> None:
    """Write to standard error. If no one is reading it, the work still goes on."""
    with suppress(OSError, UnicodeError):
        click.echo(message, err=True)


@contextmanager
def messages() -> Iterator[None]:
    """Show our warnings and errors without tracebacks. Bad input exits with 2, a failed fit with 1."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxsurvWarning)
        warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {as_flags(str(message))}")
        try:
            yield
        except JaxsurvError as error:
            tell(f"Error: {as_flags(str(error))}")
            raise SystemExit(2 if isinstance(error, InputError) else 1) from None


def _is_read_from(path: Path, source: Path | str) -> bool:
    """Whether `source` is that file. Data that come through a pipe are known by their first line."""
    if str(source) not in ("-", "/dev/stdin"):
        return Path(source).exists() and path.samefile(source)
    with suppress(OSError, ValueError, AttributeError):
        if os.path.samestat(os.fstat(sys.stdin.fileno()), path.stat()):
            return path.is_file()
        head = sys.stdin.buffer.peek(_PEEKED).partition(b"\n")[0]  # type: ignore[union-attr]
        if head and path.is_file():
            with path.open("rb") as stream:
                return bool(stream.read(len(head)) == head)
    return False


def carry_out(steps: Iterable[Callable[[], object]]) -> None:
    """Take every step in order, so that one output's failure loses no other; then raise the first error."""
    errors = []
    for step in steps:
        try:
            step()
        except (JaxsurvError, OSError, UnicodeError) as error:
            errors.append(error)
    if errors:
        raise errors[0]


def write_with(write: Callable[..., object], path: Path | None) -> None:
    """Call `write(path=path)` and say so, if there is a path."""
    if path:
        write(path=path)
        tell(f"Wrote {path}")


def check_destinations(
    sources: Iterable[Path | str | None], table: Path | None, *others: Path | None
) -> None:
    """Refuse, before any work is done, to write where it would fail or destroy another file in use."""
    is_document(table or "")
    sources = list(sources)
    paths = list(filter(None, (table, *others)))
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise InputError("Two outputs have the same name. Give each its own.")
    for path in paths:
        try:
            with suppress(FileNotFoundError, NotADirectoryError):
                path.stat()
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}.") from None
        if not path.parent.is_dir():
            raise InputError(f"{path} cannot be written: there is no folder {path.parent}.")
        if path.exists() and any(_is_read_from(path, x) for x in filter(None, sources)):
            raise InputError(f"{path} is the input file. Choose another name for the output.")


def write_table(table: "pd.DataFrame", path: Path, index: bool = False, **formatting: Any) -> None:
    """Write a table as a document or as CSV, by the suffix."""
    from jaxsurv.results.export import as_csv
    from jaxsurv.results.paper import save_frame

    if is_document(path):
        save_frame(
            table.rename_axis(table.index.name or "row") if index else table, path, **formatting
        )
    else:
        write_atomically(path, as_csv(table, index).encode())
    tell(f"Wrote {path}")


def take(flags: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Remove the flags `names`, and return those of them that were given."""
    taken = {name: flags.pop(name, None) for name in names}
    return {name: value for name, value in taken.items() if value is not None}


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """Where a result is to go.

    Attributes:
        output: write a journal's table (.docx, .tex, .xlsx, .html or .md), or the numbers in full
            (.csv or .json).
        labels: in that table, the label of a variable or of a level, as in 'age=Age, years' or
            hormon:1=Tamoxifen. Give it once for each.
        digits: the decimal places of its estimates.
        title: its title.
        footnotes: a footnote for it. Give it once for each.
        plot: write the plot (PNG, PDF or SVG).
        report: write a self-contained HTML report.
        show: print these diagnostics too, such as balance.
        format: what standard output gets.
    """

    output: Annotated[Path, Form.PATH] | None = None
    labels: Mapping[Hashable, str] | None = None
    digits: int | None = None
    title: str | None = None
    footnotes: list[str] | None = None
    plot: Annotated[Path, Form.PATH] | None = None
    report: Annotated[Path, Form.PATH] | None = None
    show: Annotated[Sequence[str], Form.LEVELS] | None = None
    format: Literal["table", "csv", "json"] = "table"
    style: Mapping[str, object] | None = None

    @property
    def _formatting(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("labels", "digits", "title", "footnotes")}

    def checked(self, *sources: Path | str | None) -> "Delivery":
        """Itself, if it can be carried out without harm to the `sources`."""
        check_destinations(sources, self.output, self.plot, self.report)
        if not is_document(self.output or ""):
            refuse_formatting(self._formatting)
        elif self.digits is not None:
            from jaxsurv.results.journal.layouts import check_digits

            check_digits(self.digits)
        if self.show and self.format != "table":
            raise InputError("`show` goes with `format=table`.")
        return self

    def __call__(self, result: "Result | pd.DataFrame") -> None:
        import pandas as pd

        from jaxsurv.results.export import as_csv

        if isinstance(result, pd.DataFrame):
            as_other = self.format == "json" or (self.output and self.output.suffix == ".json")
            if self.plot or self.show or self.report or as_other:
                raise InputError(
                    "This command gives a table alone, and not as JSON; its only output is `output`."
                )
            if self.output:
                return write_table(result, self.output, index=True, **self._formatting)
            return click.echo(as_csv(result, index=True).encode(), nl=False)
        save, plot = (
            partial(result.save, **self._formatting),
            partial(write_plot, result, self.style or {}),
        )
        files = {save: self.output, plot: self.plot, result.report: self.report}
        carry_out([*(partial(write_with, *x) for x in files.items()), partial(self._print, result)])

    def _print(self, result: "Result") -> None:
        from jaxsurv.results.export import as_csv, as_json
        from jaxsurv.results.tables import diagnostic_text

        if self.format != "table":  # for programs, so in UTF-8 whatever the console has
            text = as_json(result) if self.format == "json" else as_csv(result.summary())
            return click.echo(text.encode(), nl=False)
        click.echo(repr(result))
        for name in self.show or ():
            shown = result.diagnostics[choice("show", name, result.diagnostics)]
            click.echo(f"\n{name}\n{diagnostic_text(shown)}")
