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
