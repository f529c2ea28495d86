"""Reading back what a plot shows."""

import io

import numpy as np

from jaxsurv.results.plots.canvas import render
from jaxsurv.results.plots.risk_table import RiskTable


def drawn(plot, kind=None, **style):
    """The axes of a Result's plot, or of a plot itself, after a full drawing."""
    if hasattr(plot, "plots"):
        return plot.plot(kind, path=io.BytesIO(), **{"dpi": 40, **style})
    return render(plot, None, io.BytesIO(), {"dpi": 40, **style})


def legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def row_labels(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def texts(ax):
    return [text.get_text() for text in ax.texts if text.get_text()]


def risk_table(ax):
    """Each group's counts by their times; None if there is no table."""
    for table in ax.findobj(RiskTable):
        rows = {}
        for text in table.get_children()[1:]:
            if text.get_horizontalalignment() == "right":
                row = rows[text.get_text()] = {}
            else:
                row[text.get_position()[0]] = int(text.get_text().replace(",", ""))
        return rows
    return None


def bars(collection):
    """[n, 2] the lower and upper ends of vertical bars."""
    return np.array([segment[:, 1] for segment in collection.get_segments()])
