"""Several results in one plot."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from jaxsurv.errors import InputError, choice, listing
from jaxsurv.results.plots.canvas import render, unwrapped
from jaxsurv.results.plots.merging import merged
from jaxsurv.results.plots.style import StyleOptions
from jaxsurv.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_together(
    results: Mapping[str, Result],
    kind: str | None = None,
    *,
    ax: "Axes | None" = None,
    path: str | Path | None = None,
    **style: Unpack[StyleOptions],
) -> "Axes":
    """Draw the curves or the forests of several results, by name, in one plot.

    Each keeps its confidence intervals. Time is shown in the first result's unit.

    Args:
        results: such as {"all": one, "elective": another}.
        kind: a plot that all of them have; by default the first one's first.
        ax, path, style: as in `Result.plot`.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> fits = {x: jaxsurv.hazard_ratio(gbsg, **call, estimand=x) for x in ("ate", "att")}
        >>> ax = jaxsurv.plot_together(fits, path="both.png")
        >>> ax.get_xscale()
        'log'
    """
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(x, Result) and x.plots for x in results.values())
    ):
        raise InputError("`results` must map names to results that have plots.")
    kind = kind or next(iter(results.values())).plots[0]
    found = {
        str(name): unwrapped(x._plots[choice("kind", kind, x.plots)]) for name, x in results.items()
    }
    plot = merged({name + remark: each for name, (each, remark) in found.items()})
    if plot is None:
        raise InputError(
            f"The plots {kind!r} of {listing(found)} are not curves or forests of one kind."
        )
    return render(plot, ax, path, style)
