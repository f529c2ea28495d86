"""Figures, colours and the look that all plots share."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from jaxsurv.errors import InputError
from jaxsurv.results.plots.style import StyleOptions
from jaxsurv.writing import write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Plot = Callable[["Axes"], None]

# Okabe and Ito's colours. Line styles and markers vary too, so that colour is never the only cue.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES = ("-", "--", "-.", ":")
_MARKERS = "osD^vPX"
GREY = "#555555"


@dataclass(frozen=True)
class Deferred:
    """A plot whose numbers are worked out when it is drawn."""

    make: Callable[[], Plot]

    def __call__(self, ax: "Axes") -> None:
        self.make()(ax)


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


def render(
    draw: Plot,
    ax: "Axes | None",
    path: str | Path | io.BytesIO | None,
    style: StyleOptions | None = None,
) -> "Axes":
    """Call `draw` on `ax`, or on a new figure of the plot's own `size`, and save it to `path`."""
    import matplotlib
    from matplotlib.figure import Figure

    if ax is None:
        options = {"figsize": getattr(draw, "size", (7.5, 4.8)), "layout": "constrained"}
        if path is None:
            from matplotlib import pyplot

            # A notebook's first figure turns on the setting that shows them, which a context would undo.
            figure = pyplot.figure(**options)
        else:
            figure = Figure(**options)
    # Labels come from the user's data, where a dollar sign is a dollar sign.
    with matplotlib.rc_context({"text.parse_math": False}):
        ax = figure.subplots() if ax is None else ax
        ax.spines[["top", "right"]].set_visible(False)
        draw(ax)
        if style and "title" in style:
            ax.set_title(style["title"], loc="left", fontsize=11)
        if isinstance(path, io.BytesIO):
            ax.figure.savefig(path, dpi=150, format="png")
        elif path is not None:
            stream = io.BytesIO()
            try:
                ax.figure.savefig(stream, dpi=150, format=Path(path).suffix[1:] or "png")
            except ValueError as error:
                raise InputError(f"The plot cannot be written to {path}: {error}") from None
            write_atomically(path, stream.getvalue())
    return ax
