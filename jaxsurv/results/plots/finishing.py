"""The options that any drawn plot can take: its title, axis labels, ranges and legend."""

from typing import TYPE_CHECKING

from jaxsurv.errors import InputError
from jaxsurv.results.plots.labels import Labels
from jaxsurv.results.plots.legends import place_legend
from jaxsurv.results.plots.restyling import refusal
from jaxsurv.results.plots.style import Limits, StyleOptions
from jaxsurv.results.plots.text import wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text


def finish(
    ax: "Axes", style: StyleOptions, labels: Labels | None, remark: str, may_widen: bool
) -> None:
    """Apply `style` to what is drawn on `ax`, or on its panels if it only holds those.

    The `remark` follows the plot's own title.
    """
    panels = [ax] if ax.axison else list(ax.child_axes)
    for option in ("xlabel", "ylabel", "xlim", "ylim"):
        if option in style and not panels:
            raise refusal(option, "it has no axes")
    for panel in panels:
        if "xlabel" in style:
            panel.set_xlabel(style["xlabel"])
        if "xlim" in style:
            panel.set_xlim(_range("xlim", style["xlim"], panel.get_xlim()))
        if "ylim" in style:
            panel.set_ylim(_range("ylim", style["ylim"], panel.get_ylim()))
    if "ylabel" in style:
        panels[0].set_ylabel(style["ylabel"])
    title = _title(ax)
    title.set(text=style.get("title", title.get_text() + remark), fontsize=11, parse_math=False)
    _wrap(title, ax)

    keyed = [panel for panel in panels if panel.get_legend() is not None]
    if labels is not None:
        texts = [text for panel in keyed for text in panel.get_legend().get_texts()]
        renamed = labels.of_legend([text.get_text() for text in texts]) if texts else []
        for text, new in zip(texts, renamed, strict=True):
            text.set_text(new)
        labels.check_used()
    place = style.get("legend")
    if place and not keyed:
        raise refusal("legend", "it has none")
    for panel in keyed:
        if place is False:
            panel.get_legend().remove()
        else:
            place_legend(panel, place if isinstance(place, str) else "best", may_widen)


def _title(ax: "Axes") -> "Text":
    """The title on the left. Unlike `set_title`, changing it leaves it where the plot put it."""
    from matplotlib.text import Text

    titles = [x for x in ax.get_children() if isinstance(x, Text) and x not in ax.texts]
    return next(x for x in titles if x.get_horizontalalignment() == "left")


def _wrap(title: "Text", ax: "Axes") -> None:
    """Break a title that would run past the right edge of the plot."""
    figure, needed = ax.figure.figure, title.get_window_extent().width
    if needed < 0.6 * ax.bbox.width:
        return
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    room = ax.get_tightbbox(for_layout_only=True).x1 - title.get_window_extent().x0
    if 0 < room < needed:
        longest = max(map(len, title.get_text().splitlines()))
        title.set_text(wrapped(title.get_text(), max(int(0.95 * longest * room / needed), 12)))


def _range(option: str, given: Limits, drawn: tuple[float, float]) -> tuple[float, float]:
    low, high = (end if x is None else x for x, end in zip(given, drawn, strict=True))
    if low >= high:
        raise InputError(
            f"`{option}` leaves nothing to show: the axis runs from {drawn[0]:.4g} to {drawn[1]:.4g}."
        )
    return low, high
