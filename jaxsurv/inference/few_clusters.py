"""The small-sample correction by cluster: a jackknife of the clusters that matter, and Student's t."""

from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array
from scipy import special

from jaxsurv.core.arrays import namespace
from jaxsurv.inference.small_sample import MOST_LEVERAGE

_Kind = TypeVar("_Kind", np.ndarray, Array)

MOST_REFITS = 50
# Among more clusters than that, only one that is large or carries much of a variance is refitted.
_LARGE_SHARE = 0.02
_LARGE_VARIANCE = 0.1
# Fewer rows are more likely one subject's, whose results should not depend on how they are split.
LEAST_ROWS = 10
# Degrees of freedom for each prediction would take a pass over all the clusters.
_MOST_FOR_EACH_ROW = 200


def refit_priority(influence: _Kind, share: _Kind, rows: _Kind) -> _Kind:
    """[g] how much each cluster needs a refit without it; 0 if its influence value will do.

    Args:
        influence: [k, g] influence values summed within clusters.
        share: [g] each cluster's share of the weight.
        rows: [g] its number of rows.
    """
    total = (influence**2).sum(axis=1, keepdims=True)
    carried = (influence**2 / (total + (total == 0))).max(axis=0)
    dominant = (carried >= _LARGE_VARIANCE) & (rows >= LEAST_ROWS)
    needed = ((rows > 0).sum() <= MOST_REFITS) | (share >= _LARGE_SHARE) | dominant
    return needed * (share + carried)


def cluster_terms(influence: _Kind, change: _Kind, share: _Kind, leverage: _Kind) -> _Kind:
    """[k, g] terms whose squares sum to the jackknife variance about the estimate.

    Args:
        influence, share: as in `refit_priority`.
        change: [k, g] the estimates less those without each cluster. Where it is NaN, the influence
            value over 1 - leverage stands in, which is exact for a mean.
        leverage: [g] what the estimator reports, summed within clusters, or 0.
    """
    xp, count = namespace(influence, change, share), (share > 0).sum()
    guess = influence / (1 - xp.maximum(share, leverage).clip(0, MOST_LEVERAGE))
    terms: _Kind = xp.where(xp.isnan(change), guess, change) * (1 - 1 / count) ** 0.5
    return terms


def spread_and_df(terms: _Kind, most_df: float | Array) -> tuple[_Kind, _Kind]:
    """The spread [k] and degrees of freedom [k] of the interval estimate ± t(df) spread.

    With V the squared `terms` [k, g], (sum V)² / sum V² is about (g + 2) / 3 for g normal terms of
    one variance. Solving for g gives Satterthwaite's count of the clusters that carry a variance.
    """
    variance = (terms**2).sum(axis=-1)
    shares = terms**2 / (variance + (variance == 0))[..., None]
    count = 3 / ((shares**2).sum(axis=-1) + 1e-30) - 2
    # One term can dominate by chance, and t with one degree of freedom would then say nothing.
    return variance**0.5, namespace(terms, most_df).minimum(count.clip(2), most_df)


class Correction(NamedTuple):
    """How the intervals of k estimates are widened for the number of clusters.

    Attributes:
        df: the most degrees of freedom that an interval can have.
        terms: [k, g] see `cluster_terms`; None for a bootstrap.
        inflation: without terms, what the plain variance is multiplied by.
    """

    df: float
    terms: np.ndarray | None = None
    inflation: float = 1.0

    def transformed(self, matrix: np.ndarray) -> "Correction":
        """The same for the linear functions `matrix` [r, k] of the estimates."""
        return self if self.terms is None else self._replace(terms=matrix @ self.terms)

    def picked(self, which: np.ndarray | slice) -> "Correction":
        """The same for some of the estimates."""
        return self if self.terms is None else self._replace(terms=self.terms[which])

    def covariance(self, plain: np.ndarray) -> np.ndarray:
        """[k, k] the corrected form of the `plain` covariance."""
        return self.inflation * plain if self.terms is None else self.terms @ self.terms.T

    def widened(self, std_error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The spread [k] and degrees of freedom [k] of estimates with this plain `std_error`."""
        if self.terms is None:
            return self.inflation**0.5 * std_error, np.full(len(std_error), self.df, float)
        return spread_and_df(self.terms, self.df)

    def predicted(self, slopes: np.ndarray, std_error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for any number of predictions with the derivatives `slopes` [r, k]."""
        if self.terms is None:
            return self.widened(std_error)
        if self.terms.shape[1] > _MOST_FOR_EACH_ROW:
            variance = np.sum(slopes @ (self.terms @ self.terms.T) * slopes, axis=1)
            df = spread_and_df(self.terms, self.df)[1].min()
            return np.sqrt(np.maximum(variance, 0)), np.full(len(slopes), df)
        blocks = np.array_split(slopes, len(slopes) // 10_000 + 1)
        spread, df = np.hstack([spread_and_df(block @ self.terms, self.df) for block in blocks])
        return spread, df

    def joint_p(self, chi_square: float, count: int) -> float:
        """Hotelling's p-value for a Wald statistic of `count` estimates with `covariance`.

        Its degrees of freedom are the mean of those of the estimates, made uncorrelated.
        """
        df = self.df
        if self.terms is not None and np.isfinite(chi_square):
            left, _, right = np.linalg.svd(self.terms, full_matrices=False)
            df = float(spread_and_df(left @ right, self.df)[1].mean())
        # The estimated degrees of freedom can be fewer than the clusters allow the test.
        df = min(max(df, count), self.df)
        rest = df - count + 1
        return float(special.fdtrc(count, rest, chi_square * rest / (df * count)))
