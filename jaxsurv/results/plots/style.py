"""What a user can change in a plot, and the check of each value."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypedDict, cast

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, listing, suggestion

Limits = tuple[float | None, float | None]
Label = str | Mapping[Hashable, str] | tuple[str, Mapping[Hashable, str]]
"""A variable's text, that of its levels, or both."""

INSIDE = (
    *("lower left", "upper right", "upper left", "lower right"),
    *("center right", "center left", "lower center", "upper center", "center"),
)
_PLACES = (*INSIDE, "outside", "best")
_MOST_INCHES, _MOST_DPI, _MOST_DIGITS = 100, 2400, 10


class StyleOptions(TypedDict, total=False):
    """The keywords of `Result.plot`. One that a plot cannot honour is refused.

    Attributes:
        labels: text for group levels, terms and legend entries, as a mapping or as a list in order.
        title, xlabel, ylabel: the text to show; "" for none.
        xlim, ylim: the range of an axis, in the units shown. None leaves one end alone.
        time_unit: the unit in which to show time. If the analysis had none, this only names it.
        time_scale: how many of the data's units make one `time_unit`, such as 365.25.
        percent: show probabilities as percentages.
        risk: show 1 − survival in place of survival.
        at_risk: the times of the risk table; or whether to have one.
        censor_marks: mark the censoring times on the curves.
        digits: the decimal places of the estimates in a forest plot.
        legend: its place, such as "upper right" or "outside"; or False for none.
        size: the figure's width and height in inches.
        dpi: its resolution in dots per inch.
    """

    labels: Mapping[Hashable, Label] | Sequence[str]
    title: str
    xlabel: str
    ylabel: str
    xlim: Limits
    ylim: Limits
    time_unit: str
    time_scale: float
    percent: bool
    risk: bool
    at_risk: bool | Sequence[float]
    censor_marks: bool
    digits: int
    legend: bool | str
    size: tuple[float, float]
    dpi: float


def _is_number(x: Any, above: float = -math.inf, most: float = math.inf) -> bool:
    return (
        isinstance(x, Real)
        and not isinstance(x, bool)
        and math.isfinite(x)
        and above < float(x) <= most
    )


def _is_text(x: Any) -> bool:
    return isinstance(x, str)


def _is_flag(x: Any) -> bool:
    return isinstance(x, bool)


def _are_labels(x: Any) -> bool:
    if not isinstance(x, Mapping):
        return isinstance(x, list) and all(map(_is_text, x))
    parts = [z for y in x.values() for z in (y if isinstance(y, tuple | list) else [y])]
    return all(_is_text(z) for y in parts for z in (y.values() if isinstance(y, Mapping) else [y]))


def _are_limits(x: Any) -> bool:
    if not isinstance(x, list) or len(x) != 2:
        return False
    return all(end is None or _is_number(end) for end in x) and (None in x or x[0] < x[1])


def _are_times(x: Any) -> bool:
    return isinstance(x, list) and bool(x) and all(_is_number(t) and t >= 0 for t in x)


def _is_size(x: Any) -> bool:
    return isinstance(x, list) and len(x) == 2 and all(_is_number(y, 0.9, _MOST_INCHES) for y in x)


_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "labels": (_are_labels, "a mapping from levels or terms to text, or a list of texts"),
    **dict.fromkeys(["title", "xlabel", "ylabel"], (_is_text, "text")),
    **dict.fromkeys(
        ["xlim", "ylim"], (_are_limits, "two numbers, the lower first; either may be None")
    ),
    "time_unit": (lambda x: _is_text(x) and bool(x.strip()), "the name of a unit, such as 'years'"),
    "time_scale": (lambda x: _is_number(x, 0), "a positive number"),
    **dict.fromkeys(["percent", "risk", "censor_marks"], (_is_flag, "True or False")),
    "at_risk": (lambda x: _is_flag(x) or _are_times(x), "a list of times from 0 on, True or False"),
    "digits": (
        lambda x: isinstance(x, Integral) and _is_number(x, -1, _MOST_DIGITS),
        f"a whole number from 0 to {_MOST_DIGITS}",
    ),
    "legend": (
        lambda x: _is_flag(x) or (_is_text(x) and x in _PLACES),
        f"False or one of {listing(_PLACES, len(_PLACES))}",
    ),
    "size": (_is_size, f"a width and a height in inches, each from 1 to {_MOST_INCHES}"),
    "dpi": (lambda x: _is_number(x, 9, _MOST_DPI), f"a number from 10 to {_MOST_DPI}"),
}


def checked(style: Mapping[str, object]) -> StyleOptions:
    """The options that are not None, with sequences as lists, if all are known and well formed."""
    found = {}
    for name, given in style.items():
        if name not in _RULES:
            raise InputError(f"A plot has no option `{name}`. {suggestion(name, _RULES)}")
        if given is None:
            continue
        value = given.tolist() if isinstance(given, np.ndarray | np.generic | pd.Index) else given
        value = list(value) if isinstance(value, tuple | range) else value
        is_valid, wanted = _RULES[name]
        if not is_valid(value):
            raise InputError(f"`{name}` must be {wanted}, not {given!r}.")
        found[name] = value
    if "time_scale" in found and "time_unit" not in found:
        raise InputError("`time_scale` needs `time_unit`, the name of the unit that it gives.")
    return cast(StyleOptions, found)
