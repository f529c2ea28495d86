"""The influence of each row on one estimate."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELLED, _MOST_DRAWN = 3, 4000


@dataclass(frozen=True)
class InfluencePlot:
    """A normal quantile plot of influence `values`, on which rows that carry the estimate stand out."""

    values: pd.Series

    def __call__(self, ax: "Axes") -> None:
        own = self.values[self.values != 0]
        ranked = (own / np.linalg.norm(own)).sort_values()
        count, heights = len(ranked), ranked.to_numpy()
        normal = special.ndtri((np.arange(count) + 0.5) / count)
        # The tails are drawn whole, and the middle thinly.
        shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _MOST_DRAWN)))
        ax.plot(
            normal[[0, -1]],
            normal[[0, -1]] / count**0.5,
            color="0.6",
            label="Normal influence values",
        )
        ax.plot(normal[shown], heights[shown], ".", markersize=4, label="Rows")
        for rank, place in enumerate(np.argsort(-np.abs(heights))[:_LABELLED]):
            side = np.sign(heights[place])
            ax.annotate(
                str(ranked.index[place]),
                (normal[place], heights[place]),
                (-side * (8 + 8 * rank), 0),
                textcoords="offset points",
                ha="right" if side > 0 else "left",
                va="center",
                fontsize="small",
            )
        ax.set_title(f"Influence of each row on {self.values.name}", loc="left", fontsize=11)
        ax.set(xlabel="Normal quantile", ylabel="Influence (standard errors)")
        ax.legend(loc="lower right", frameon=False)
