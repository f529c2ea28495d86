"""Rubin's rules."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array

_Kind = TypeVar("_Kind", np.ndarray, Array)


class Pooled(NamedTuple, Generic[_Kind]):
    """Pooled estimates, with their degrees of freedom and the `share` of variance from imputing."""

    estimate: _Kind
    std_error: _Kind
    df: _Kind
    share: _Kind


def rubin(estimates: _Kind, std_errors: _Kind) -> Pooled[_Kind]:
    """Pool the estimates and standard errors [m, ...] of m imputed data sets, in NumPy or JAX."""
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = (std_errors**2).mean(axis=0) + between
    share = between / (total + (total == 0))
    return Pooled(estimates.mean(axis=0), total**0.5, (count - 1) / share**2, share)


def barnard_rubin(share: np.ndarray, count: int, complete: np.ndarray) -> np.ndarray:
    """Barnard and Rubin's (1999) degrees of freedom for `count` data sets.

    Where the `share` of variance from imputing is 0, nothing that matters was missing, and the
    `complete`-data degrees of freedom stand; the formula alone would take up to 2 from them.
    """
    with np.errstate(all="ignore"):
        # At a share of 1 the formula gives 0, for which there is no t distribution.
        observed = np.maximum((1 - 2 / (complete + 3)) * complete * (1 - share), 1)
        observed = np.where(np.isinf(complete), np.inf, observed)
        return np.where(share < 1e-12, complete, 1 / (share**2 / (count - 1) + 1 / observed))
