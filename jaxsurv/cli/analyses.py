"""A command for each public function whose docstring has a section "Command"."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

import jaxsurv
from jaxsurv.arguments import LIFE_TABLES
from jaxsurv.cli.documentation import description, example, referred_to
from jaxsurv.cli.flags import FILE, LazyCommand, flags_of, names
from jaxsurv.cli.output import Delivery, messages, take
from jaxsurv.cli.plot_flags import plot_flags, plot_style
from jaxsurv.cli.reading import (
    life_table_flags,
    read_inputs,
    reading_flags,
    table_paths,
    table_source,
)
from jaxsurv.exports import homes, own_docstring


def file_flags() -> list[click.Option]:
    """Those, and the flags that say where the result goes."""
    return [*reading_flags(), *flags_of(Delivery), *plot_flags()]


def _steps(name: str) -> list[Callable[..., Any]]:
    """The function, after the one that fits its model if it takes a result in place of a table."""
    function = getattr(jaxsurv, name)
    if "result" not in inspect.signature(function).parameters:
        return [function]
    return [referred_to(description(function, "result"))[0], function]


def _flags(name: str) -> list[click.Option]:
    flags = {each.name: each for step in _steps(name) for each in flags_of(step)}
    tables = life_table_flags() if "life_table" in flags else []
    return [*sorted(flags.values(), key=lambda each: not each.required), *tables, *file_flags()]


def _run(name: str, file: Path, **flags: Any) -> None:
    with messages():
        deliver = Delivery(
            style=plot_style(flags), **take(flags, names(flags_of(Delivery)))
        ).checked(file, *table_paths(flags))
        sources = {name: table_source(flags[name]) for name in LIFE_TABLES if flags.get(name)}
        subject = read_inputs(file, flags)
        # A flag that two steps have belongs to the later one.
        calls = [(step, take(flags, names(flags_of(step)))) for step in _steps(name)[::-1]]
        for step, given in calls[::-1]:
            subject = step(subject, **given)
            if named := {name: x for name, x in sources.items() if name in given}:
                # The record names the files, though the step got the tables.
                arguments = {**subject.call["arguments"], **named}
                subject = replace(subject, call={**subject.call, "arguments": arguments})
        deliver(subject)


def analysis_commands() -> list[click.Command]:
    """The commands. Nothing heavy is imported until one of them is used."""
    return [
        LazyCommand(
            name.replace("_", "-"),
            derive=partial(_flags, name),
            callback=partial(_run, name),
            params=[click.Argument(["file"], type=FILE)],
            help=f"{text.splitlines()[0].replace('`', '')}\n\n\b\nExample:\n{example(text)}",
        )
        for name in homes()
        if example(text := own_docstring(name))
    ]
