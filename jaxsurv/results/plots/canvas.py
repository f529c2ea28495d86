"""Figures, colours and the look that all plots share."""

import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from jaxsurv.errors import InputError
from jaxsurv.results.plots.finishing import finish
from jaxsurv.results.plots.labels import Labels
from jaxsurv.results.plots.restyling import Plot as Plot
from jaxsurv.results.plots.restyling import restyled
from jaxsurv.results.plots.style import StyleOptions, checked
from jaxsurv.writing import write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours. Line styles and markers vary too, so that colour is never the only cue.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES = ("-", "--", "-.", ":")
_MARKERS = "osD^vPX"
GREY = "#555555"
_SIZE, _DPI = (7.5, 4.8), 150
# Labels come from the user's data, where a dollar sign is a dollar sign. Journals refuse Type 3 fonts.
_SETTINGS = {"text.parse_math": False, "pdf.fonttype": 42, "ps.fonttype": 42}


@dataclass(frozen=True)
class Deferred:
    """A plot whose numbers are worked out when it is drawn."""

    make: Callable[[], Plot]

    def __call__(self, ax: "Axes") -> None:
        self.make()(ax)


@dataclass(frozen=True)
class Remarked:
    """Any plot, with a `remark` after its title."""

    plot: Plot
    remark: str

    def __call__(self, ax: "Axes") -> None:
        render(self, ax, None)


def unwrapped(plot: Plot) -> tuple[Plot, str]:
    """The record that does the drawing, and what is to follow its title."""
    if isinstance(plot, Deferred):
        return unwrapped(plot.make())
    if isinstance(plot, Remarked):
        inner, remark = unwrapped(plot.plot)
        return inner, f"{remark} {plot.remark}"
    return plot, ""


def colour(index: int) -> str:
    """The colour of series `index`."""
    return _COLOURS[index % len(_COLOURS)]


def line(index: int) -> dict[str, object]:
    """The colour and dashes of series `index`."""
    return {"color": colour(index), "linestyle": _LINES[index % len(_LINES)], "linewidth": 1.8}


def marker(index: int) -> dict[str, object]:
    """The colour and symbol of series `index`."""
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)]}


def legend(ax: "Axes", **options: object) -> None:
    """A plain legend. Unlike matplotlib's own, it keeps labels that begin with an underscore."""
    drawn = [*ax.lines, *ax.collections, *ax.patches, *ax.containers]
    named = [each for each in drawn if not str(each.get_label()).startswith(("_child", "_no"))]
    named = [each for each in named if each.get_label() and "_container" not in each.get_label()]
    if named:
        box = ax.legend(named, ["x"] * len(named), **{"frameon": False, **options})
        for text, each in zip(box.get_texts(), named, strict=True):
            text.set_text(each.get_label())


def time_ticks(ax: "Axes", label: str) -> None:
    """Tick an axis of time at round numbers of the unit in its `label`."""
    from matplotlib.ticker import MaxNLocator

    from jaxsurv.results.plots.ticks import MonthLocator

    monthly, whole = "months" in label.lower(), "periods" in label
    ax.xaxis.set_major_locator(
        MonthLocator() if monthly else MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole)
    )


def render(
    draw: Plot,
    ax: "Axes | None",
    path: str | Path | io.BytesIO | None,
    style: Mapping[str, object] | None = None,
) -> "Axes":
    """Draw a plot in a `style` on `ax`, or on a new figure of its own `size`, and save it to `path`."""
    import matplotlib

    options, own = checked(style or {}), ax is None
    if not own and ("size" in options or ("dpi" in options and path is None)):
        raise InputError(
            "With `ax` the figure is yours, so set its size and dpi when you make it, not in `plot`."
        )
    labels = Labels(options["labels"]) if "labels" in options else None
    draw, remark = unwrapped(draw)
    draw = restyled(draw, options, labels)
    # A notebook's first figure turns on the setting that shows them, which a context would undo.
    figure = _new_figure(draw, options, shown=path is None) if ax is None else ax.figure.figure
    with matplotlib.rc_context(_SETTINGS):
        ax = figure.subplots() if ax is None else ax
        ax.spines[["top", "right"]].set_visible(False)
        try:
            draw(ax)
            finish(ax, options, labels, remark, may_widen=own and "size" not in options)
        except InputError:
            if own and path is None:
                matplotlib.pyplot.close(figure)
            raise
        if path is not None:
            _save(figure, path, options.get("dpi", _DPI))
    return ax


def _new_figure(draw: Plot, style: StyleOptions, shown: bool) -> "Figure":
    from matplotlib.figure import Figure

    size = style.get("size") or getattr(draw, "size", _SIZE)
    options = {"figsize": size, "dpi": style.get("dpi"), "layout": "constrained"}
    if not shown:
        return Figure(**options)
    from matplotlib import pyplot

    return pyplot.figure(**options)


def _save(figure: "Figure", path: str | Path | io.BytesIO, dpi: float) -> None:
    if isinstance(path, io.BytesIO):
        figure.savefig(path, dpi=dpi, format="png")
        return
    stream = io.BytesIO()
    try:
        figure.savefig(stream, dpi=dpi, format=Path(path).suffix[1:] or "png")
    except ValueError as error:
        raise InputError(f"The plot cannot be written to {path}: {error}") from None
    write_atomically(path, stream.getvalue())
