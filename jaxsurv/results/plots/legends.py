"""Putting a legend where it covers nothing."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsurv.results.plots.style import INSIDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path

# The id of shading and guide lines that are faint enough for a legend to lie on.
BACKDROP = "backdrop"


def place_legend(ax: "Axes", place: str, may_widen: bool) -> None:
    """Move the legend of `ax` to `place`. "best" is the first free place, or else "outside".

    With `may_widen`, the figure grows by the width of a legend that is moved outside.
    """
    legend, figure = ax.get_legend(), ax.figure.figure
    if place in INSIDE:
        legend.set_bbox_to_anchor(None)
        legend.set_loc(place)
        return
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    if legend.get_window_extent().x0 >= ax.bbox.x1 or (place == "best" and _finds_room(ax)):
        return
    legend.set_loc("upper left")
    legend.set_bbox_to_anchor((1, 1))
    if may_widen:
        figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)


def _finds_room(ax: "Axes") -> bool:
    """Try the plot's own choice and then the edges, and stop at the first that is free."""
    legend, drawn = ax.get_legend(), _drawn(ax)
    for place in (None, *INSIDE[:-1]):
        if place:
            legend.set_loc(place)
        box = legend.get_window_extent()
        fits = box.width < ax.bbox.width and box.height < ax.bbox.height
        if fits and not any(path.intersects_bbox(box, filled) for path, filled in drawn):
            return True
    return False


def _drawn(ax: "Axes") -> list[tuple["Path", bool]]:
    """The outline in pixels of everything on the axes, and whether it is filled."""
    from matplotlib.collections import LineCollection, PathCollection
    from matplotlib.path import Path

    def dots(points: np.ndarray) -> Path:
        ends = np.stack([points - 3, points + 3], axis=1).reshape(-1, 2)
        return Path(ends, [Path.MOVETO, Path.LINETO] * len(points))

    ax.get_xlim()  # settles any pending autoscaling
    found = []
    for each in [*ax.lines, *ax.patches, *ax.collections]:
        if each.get_gid() == BACKDROP:
            continue
        move = each.get_transform().transform_path
        if isinstance(each, PathCollection):
            found.append((dots(each.get_offset_transform().transform(each.get_offsets())), False))
        elif each in ax.collections:
            found += [(move(x), not isinstance(each, LineCollection)) for x in each.get_paths()]
        elif each in ax.patches:
            found.append((move(each.get_path()), each.get_fill()))
        else:
            path = move(each.get_path())
            found.append((dots(path.vertices) if each.get_linestyle() == "None" else path, False))
    boxes = [text.get_window_extent() for text in ax.texts]
    found += [(Path(box.corners()[[0, 1, 3, 2, 0]]), True) for box in boxes]
    # matplotlib would join the pieces of a path that has gaps.
    return [
        (Path(piece), filled)
        for path, filled in found
        for piece in path.to_polygons(closed_only=False)
        if len(piece) > 1
    ]
