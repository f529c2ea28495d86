"""Rubin's rules."""

from typing import Any, NamedTuple


class Pooled(NamedTuple):
    """Pooled estimates, with their degrees of freedom and the `share` of variance from imputing."""

    estimate: Any
    std_error: Any
    df: Any
    share: Any


def rubin(estimates: Any, std_errors: Any) -> Pooled:
    """Pool the estimates and standard errors [m, ...] of m imputed data sets, in NumPy or JAX."""
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = (std_errors**2).mean(axis=0) + between
    share = between / (total + (total == 0))
    return Pooled(estimates.mean(axis=0), total**0.5, (count - 1) / share**2, share)
