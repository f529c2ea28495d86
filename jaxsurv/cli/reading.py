"""The flags that say how to read files, and the command `describe`."""

import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxsurv
from jaxsurv.arguments import LIFE_TABLES
from jaxsurv.cli.flags import FILE, LazyCommand, flags_of, names
from jaxsurv.cli.output import as_flags, messages, take
from jaxsurv.errors import InputError, holding_warnings, warn

if TYPE_CHECKING:
    import pandas as pd

    from jaxsurv.core.life_table import LifeTable

_OWN = ("value", "kind", "span", "sheet", "age", "year", "where", "header", "comment")
_SHARED = ("encoding", "separator", "decimal", "na", "sheet")


def reading_flags() -> list[click.Option]:
    """The flags that say how to read the file."""
    return [each for each in flags_of(jaxsurv.read_table) if each.name != "strict"]


def life_table_flags() -> list[click.Option]:
    """The flags that are for life tables alone."""
    return flags_of(jaxsurv.life_table, _OWN, prefix="life_table_")


def table_paths(flags: Mapping[str, Any]) -> list[str]:
    """The files that the flags may name as life tables."""
    given = [text for name in LIFE_TABLES for text in flags.get(name) or ()]
    return [*given, *(text.partition("=")[2] for text in given)]


def table_source(texts: list[str]) -> object:
    """What the values of a life table's flag are in Python."""
    parts = [text.partition("=") if not Path(text).exists() else (text, "", "") for text in texts]
    if not any(sign for _, sign, _ in parts):
        return texts[0] if len(texts) == 1 else texts
    if not all(sign for _, sign, _ in parts):
        raise InputError("Give each life table its sex, as in male=FILE, or none of them.")
    return {sex: [path for own, _, path in parts if own == sex] for sex, _, _ in parts}


def _life_table(source: Any, own: dict[str, Any], reading: dict[str, Any]) -> "LifeTable":
    """The data's reading flags hold for a life table too, unless it can be read only without them."""
    shared = {name: x for name, x in reading.items() if name in _SHARED}
    but_sheet, errors = {name: x for name, x in shared.items() if name != "sheet"}, {}
    for given in {tuple(x): x for x in (shared, but_sheet, {})}.values():
        try:
            with holding_warnings() as notes:
                table = jaxsurv.life_table(source, **given | own)
        except InputError as error:
            errors[tuple(given)] = error
            continue
        for note in notes:
            warn(note)
        return table
    flagged, plain = errors[tuple(but_sheet)], errors[()]
    if str(flagged) == str(plain):
        raise plain
    raise InputError(f"{flagged} And without the data's reading flags: {plain}")


def read_inputs(file: Path, flags: dict[str, Any], named: Iterable[object] = ()) -> "pd.DataFrame":
    """The columns of `file` that the `flags` or `named` speak of.

    The reading flags are taken out of `flags`, and each life table in them is read.
    """
    from jaxsurv.data.arguments import read_for
    from jaxsurv.data.reading.options import Reading

    reading = take(flags, names(reading_flags()))
    own = take(flags, [f"life_table_{name}" for name in _OWN])
    if own and not flags.get("life_table"):
        raise InputError(f"`{next(iter(own))}` goes with `life_table`.")
    own = {name.removeprefix("life_table_"): x for name, x in own.items()}
    for name in LIFE_TABLES:
        if flags.get(name):
            flags[name] = _life_table(
                table_source(flags[name]), own if name == "life_table" else {}, reading
            )
    return read_for(file, [*flags.values(), *named], Reading(**reading))


@click.command(cls=LazyCommand, derive=reading_flags)
@click.argument("file", type=FILE)
def describe(file: Path, **flags: Any) -> None:
    """Show how each column of a file is read, with its missing and doubtful values.

    \b
    Example:
      jaxsurv describe patients.csv --na nodes=99
    """
    from jaxsurv.data.reading.describe import describe_file
    from jaxsurv.data.reading.options import Reading

    with messages():
        sentence, table = describe_file(file, Reading(**take(flags, names(reading_flags()))))
    doubts = table.pop("doubts")
    cells = [
        [name.replace("_", " ") for name in table],
        *table.astype(object).fillna("").to_numpy(),
    ]
    widths = [max(len(str(row[i])) for row in cells) for i in range(table.shape[1])]
    click.echo(f"{sentence}\n")
    for row in cells:
        sides = zip(row, "<<>><", widths, strict=True)
        click.echo("  ".join(f"{cell!s:{side}{width}}" for cell, side, width in sides).rstrip())
    for doubt in filter(None, doubts):
        click.echo("\n" + textwrap.fill(as_flags(doubt), 100, break_on_hyphens=False))
