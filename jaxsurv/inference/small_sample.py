"""The small-sample correction of influence-function intervals under weighting."""

from typing import TypeVar

import numpy as np
from jax import Array

_Kind = TypeVar("_Kind", np.ndarray, Array)

# A unit that is nearly a whole group would otherwise inflate the interval without limit.
MOST_LEVERAGE = 0.75


def small_sample_correction(
    influence: _Kind, leverage: _Kind, copies: np.ndarray | None = None
) -> tuple[_Kind, _Kind]:
    """The spread [k] and degrees of freedom [k] of the interval estimate ± t(df) spread.

    A heavy unit pulls the fit towards itself and so hides part of its own variance. Dividing its
    squared influence value by 1 - leverage restores that part, as in the HC2 sandwich. And a
    variance that rests on a few large terms is itself uncertain: with V those terms, Satterthwaite's
    degrees of freedom are 2 (sum V)² / sum V².

    Args:
        influence: [k, units], a NumPy or a JAX array.
        leverage: [units] each unit's share in its own fitted value.
        copies: [units] among how many identical subjects each squared influence value is shared.
    """
    squares = influence**2 / (1 - leverage.clip(0, MOST_LEVERAGE))
    variance = squares.sum(axis=-1)
    shares = squares / (variance + (variance == 0))[..., None]
    shares = shares if copies is None else shares / copies**0.5
    return variance**0.5, 2 / ((shares**2).sum(axis=-1) + (variance == 0))
