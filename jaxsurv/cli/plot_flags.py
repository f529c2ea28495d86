"""The flags that choose and style the plot that --plot writes."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxsurv.errors import InputError

if TYPE_CHECKING:
    from jaxsurv.results.result import Result

_NONE = ("none", "no", "false")
# A key may hold " = ", as "arm = 1" does, so an equals sign without spaces is looked for first.
_EQUALS = (re.compile(r"(?<! )=(?! )"), re.compile(r"=(?!.*=)"))


def _numbers(text: str, example: str) -> list[float | None]:
    try:
        return [float(part) if part.strip() else None for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"write it as {example}, not {text!r}") from None


def _pair(_ctx: click.Context, param: click.Parameter, text: str | None) -> object:
    return None if text is None else _numbers(text, str(param.metavar))


def _times(_ctx: click.Context, _param: click.Parameter, text: str | None) -> object:
    if text is None:
        return None
    return False if text.lower() in _NONE else _numbers(text, "0,12,24 or none")


def _place(_ctx: click.Context, _param: click.Parameter, text: str | None) -> object:
    if text is None:
        return None
    return False if text.lower() in _NONE else text.replace("-", " ")


def _labels(_ctx: click.Context, _param: click.Parameter, texts: tuple[str, ...]) -> object:
    found = {}
    for text in texts:
        sign = next(filter(None, (each.search(text) for each in _EQUALS)), None)
        if sign is None:
            raise click.BadParameter(f"write it as 1=Treated, not {text!r}")
        found[text[: sign.start()].strip()] = text[sign.end() :].strip()
    return found or None


_SWITCH = {"is_flag": True, "default": None}
_RANGE = {"callback": _pair, "metavar": "LOW,HIGH"}
_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "kind": ("Which of the result's plots to write, such as forest.", {}),
    "labels": (
        "The text for a group level, a term or a legend entry. Give it once for each.",
        {"multiple": True, "callback": _labels, "metavar": "NAME=TEXT"},
    ),
    "title": ("The plot's title.", {}),
    "xlabel": ("The label of the horizontal axis.", {}),
    "ylabel": ("The label of the vertical axis.", {}),
    "xlim": ("The range of the horizontal axis; either end may be left empty.", _RANGE),
    "ylim": ("The range of the vertical axis.", _RANGE),
    "time_unit": ("The unit in which to show time, such as years.", {"metavar": "UNIT"}),
    "time_scale": ("How many of the data's units make one of those.", {"type": float}),
    "percent": ("Show probabilities as percentages.", _SWITCH),
    "risk": ("Show 1 - survival in place of survival.", _SWITCH),
    "at_risk": (
        "The times of the risk table, or none.",
        {"callback": _times, "metavar": "TIME[,...]|none"},
    ),
    "censor_marks": ("Mark the censoring times on the curves.", _SWITCH),
    "digits": ("The decimal places in a forest plot.", {"type": int}),
    "legend": (
        "The legend's place, such as upper-right or outside, or none.",
        {"callback": _place, "metavar": "PLACE|none"},
    ),
    "size": ("The figure's size in inches.", {"callback": _pair, "metavar": "WIDTH,HEIGHT"}),
    "dpi": ("The figure's resolution in dots per inch.", {"type": float}),
}


def plot_flags() -> list[click.Option]:
    """--plot-kind, and a flag such as --plot-title for each option of a plot."""
    return [
        click.Option([f"--plot-{name.replace('_', '-')}"], help=text, **parsing)
        for name, (text, parsing) in _FLAGS.items()
    ]


def _with_flag_names(error: InputError) -> InputError:
    return InputError(re.sub(rf"`({'|'.join(_FLAGS)})(?=[`=])", r"`plot_\1", str(error)))


def plot_style(flags: dict[str, Any]) -> dict[str, object]:
    """Remove those flags, and return the keywords for `Result.plot`, checked before any work is done."""
    taken = {name: flags.pop(f"plot_{name}", None) for name in _FLAGS}
    style = {name: value for name, value in taken.items() if value is not None}
    if not style:
        return style
    if not flags.get("plot"):
        raise InputError(f"`plot_{next(iter(style))}` needs `plot`, the file to write the plot to.")
    from jaxsurv.results.plots.style import checked

    try:
        checked({name: value for name, value in style.items() if name != "kind"})
    except InputError as error:
        raise _with_flag_names(error) from None
    return style


def write_plot(result: "Result", style: Mapping[str, Any], path: Path) -> None:
    """Write the plot in that `style`. A refusal names the flag."""
    try:
        result.plot(path=path, **style)
    except InputError as error:
        raise _with_flag_names(error) from None
