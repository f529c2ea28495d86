"""The functions that formulas may call, beyond formulaic's own."""

from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.typing import ArrayLike

from jaxsurv.core import splines


def hinge(x: ArrayLike, knot: float) -> np.ndarray:
    """max(x - knot, 0)."""
    return splines.hinge(np.asarray(x, float), knot)


@stateful_transform
def rcs(x: ArrayLike, knots: Any = 4, _state: Any = None) -> dict[int, np.ndarray]:
    """A restricted cubic spline with the given knots, or that many at Harrell's quantiles of `x`.

    Quantiles that coincide make one knot. The knots found in fitting are used again in prediction.
    """
    values = np.asarray(x, float)
    if "knots" not in _state:
        if np.ndim(knots) == 0:
            knots = np.unique(
                np.quantile(values, splines.knot_quantiles(knots)) if knots >= 3 else []
            )
        if len(knots) < 3 or len(np.unique(knots)) < len(knots):
            raise ValueError("rcs needs 3 or more distinct knots; ask for fewer, or list them")
        _state["knots"] = np.sort(np.asarray(knots, float))
    return dict(enumerate(splines.restricted_cubic(values, _state["knots"]).T, start=1))


FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p, "hinge": hinge, "rcs": rcs}
