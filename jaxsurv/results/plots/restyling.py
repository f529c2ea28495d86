"""The options that change what a plot draws, and so are applied to its record before it is drawn.

A plot offers an option by having the method that `_METHODS` names. The method returns the changed
record, or None if this plot cannot honour the option after all.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxsurv.errors import InputError
from jaxsurv.results.plots.labels import Labels
from jaxsurv.results.plots.style import StyleOptions
from jaxsurv.results.plots.units import TimeUnit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Plot = Callable[["Axes"], None]

_METHODS = {
    "risk": ("as_risk", "it does not show survival probabilities"),
    "percent": ("in_percent", "it does not show probabilities"),
    "time_unit": ("in_unit", "it shows nothing in units of time"),
    "at_risk": ("with_risk_table", "it has no numbers at risk"),
    "censor_marks": ("with_censor_marks", "it does not hold each subject's censoring time"),
    "digits": ("with_digits", "it is not a forest plot"),
}


def refusal(option: str, reason: str) -> InputError:
    """The error for an option that a plot cannot honour."""
    return InputError(f"`{option}` does not apply to this plot: {reason}.")


def restyled(plot: Plot, style: StyleOptions, labels: Labels | None) -> Plot:
    """`plot` with the options of `style` that concern its numbers and names."""
    wanted: dict[str, tuple[object, ...]] = {
        name: () for name in ("risk", "percent", "censor_marks") if style.get(name)
    }
    if "time_unit" in style:
        wanted["time_unit"] = (TimeUnit(style["time_unit"], style.get("time_scale")),)
    if "digits" in style:
        wanted["digits"] = (style["digits"],)
    if "at_risk" in style and (style["at_risk"] or hasattr(plot, "with_risk_table")):
        wanted["at_risk"] = (style["at_risk"],)
    for option, (method, reason) in _METHODS.items():
        if option in wanted:
            changed = getattr(plot, method)(*wanted[option]) if hasattr(plot, method) else None
            if changed is None:
                raise refusal(option, reason)
            plot = changed
    if hasattr(plot, "within") and {"xlim", "ylim"} & set(style):
        plot = plot.within(style.get("xlim"), style.get("ylim"))
    if labels is not None and hasattr(plot, "relabelled"):
        plot = plot.relabelled(labels)
    return plot
