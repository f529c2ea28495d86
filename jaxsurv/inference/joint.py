"""Wald tests that several contrasts are all 0, and that independent or related sets of them agree."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from jaxsurv.inference.pooling import barnard_rubin

_DIRECTIONS = 20_000


class Test(NamedTuple):
    """A statistic with its degrees of freedom. It is NaN if the contrasts have no variance.

    Where the covariance is itself uncertain, the p-value is that of `f_value` in the F distribution
    with `df` and `denominator_df` degrees of freedom. Otherwise those two are NaN.
    """

    chi_square: float
    df: int
    p_value: float
    f_value: float = np.nan
    denominator_df: float = np.nan


class Hypothesis(NamedTuple):
    """k contrasts that are 0 under a null.

    Attributes:
        index_columns: what tells this set from the others of its result, such as a time.
        value: [k].
        covariance: [k, k] with any small-sample correction.
        df: of that covariance; inf if it is as good as known.
        effects: whether they measure an effect, and are not only the scores of a test.
        clusters: the labels of the c clusters, if there are any.
        terms: [k, c] each cluster's part in the contrasts, where that is known.
        strata: [k, H] each survey stratum's part, whose products are taken off those of the `terms`.
        compared: the group that each contrast sets against the reference, if they are of groups.
        shared: whether other subgroups hold the same people, in a way that no clusters describe.
        separate: if the contrasts are k tests of one null, what tells each from the others.
        side: the sign of their alternative, or 0 for either.
    """

    index_columns: Mapping[str, object]
    value: np.ndarray
    covariance: np.ndarray
    df: float = np.inf
    effects: bool = True
    clusters: Sequence[Hashable] = ()
    terms: np.ndarray | None = None
    compared: Sequence[Hashable] = ()
    shared: bool = False
    separate: Sequence[Mapping[str, object]] = ()
    side: int = 0
    strata: np.ndarray | None = None

    def labelled(self, **more: object) -> "Hypothesis":
        """The same with `more` in front of its index."""
        return self._replace(index_columns={**more, **self.index_columns})

    def transformed(self, matrix: np.ndarray) -> "Hypothesis":
        """The same for the linear functions `matrix` [r, k] of the contrasts."""
        return self._replace(
            value=matrix @ self.value,
            covariance=matrix @ self.covariance @ matrix.T,
            terms=None if self.terms is None else matrix @ self.terms,
            strata=None if self.strata is None else matrix @ self.strata,
        )

    def test(self) -> Test:
        """Hotelling's test, which is the chi-square test if `df` is inf."""
        scale = np.sqrt(np.abs(np.diag(self.covariance)))
        if not (
            len(scale) and np.isfinite(self.covariance).all() and np.isfinite(self.value).all()
        ):
            return Test(np.nan, len(scale), np.nan)
        scale = np.where(scale > 1e-8 * scale.max(), scale, np.inf)
        sizes, axes = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        kept = sizes > 1e-10
        count = int(kept.sum())
        if not count:
            return Test(np.nan, len(scale), np.nan)
        statistic = float(np.sum((self.value / scale @ axes[:, kept]) ** 2 / sizes[kept]))
        if np.isinf(self.df):
            return Test(statistic, count, float(special.chdtrc(count, statistic)))
        df = max(self.df, count)
        rest = df - count + 1
        ratio = statistic * rest / (df * count)
        return Test(statistic, count, float(special.fdtrc(count, rest, ratio)), ratio, rest)

    def largest_z(self) -> tuple[float, float]:
        """The most extreme of the k z-scores, and its p-value under their joint distribution.

        A normal vector is a direction times a length. The length's tail is known exactly, so a mean
        over fixed directions is accurate for small p-values, and for a singular covariance too.
        """
        scale = np.sqrt(np.diag(self.covariance))
        sizes, axes = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        kept = sizes > 1e-10
        rank, axes = int(kept.sum()), axes[:, kept]
        # Projecting the draws makes them independent of the signs that LAPACK picks.
        normal = np.random.default_rng(0).standard_normal((_DIRECTIONS, len(scale))) @ axes
        unit = (
            normal / np.linalg.norm(normal, axis=1, keepdims=True) * np.sqrt(sizes[kept]) @ axes.T
        )
        scores = np.vstack([self.value / scale, unit, -unit])
        extremes = (self.side * scores if self.side else np.abs(scores)).max(axis=1)
        seen, reach = extremes[0], extremes[1:]
        squares = (seen / np.where(reach == 0, 1e-100, reach)) ** 2
        if np.isinf(self.df):
            tail = special.chdtrc(rank, squares)
        else:
            tail = special.fdtrc(rank, self.df, squares / rank)
        beyond = tail * (reach > 0) if seen >= 0 else 1 - tail * (reach < 0)
        return float((self.side or 1) * seen), float(beyond.mean())


def pooled_hypothesis(imputed: Sequence[Hypothesis]) -> Hypothesis:
    """One set of contrasts over imputed data sets, by the D1 rule of Li, Raghunathan and Rubin (1991)."""
    values, first = np.array([each.value for each in imputed]), imputed[0]
    count, size = values.shape
    within = np.mean([each.covariance for each in imputed], axis=0)
    between = (1 + 1 / count) * np.atleast_2d(np.cov(values - values[0], rowvar=False))
    known = np.isfinite(within).all() and np.isfinite(between).all()
    rise = np.trace(between @ np.linalg.pinv(within)) / size if known else np.nan
    with np.errstate(divide="ignore"):
        complete = 1 / np.mean([1 / each.df for each in imputed])
    df = barnard_rubin(np.asarray(rise / (1 + rise)), size * (count - 1) + 1, complete)
    terms = [x.terms for x in imputed if x.terms is not None and x.clusters == first.clusters]
    strata = [x.strata for x in imputed if x.strata is not None]
    return first._replace(
        strata=np.mean(strata, axis=0) if len(strata) == count else None,
        value=values.mean(axis=0),
        covariance=within + between if first.separate else (1 + rise) * within,
        df=float(df),
        terms=np.mean(terms, axis=0) if len(terms) == count else None,
    )


def agreement(parts: Sequence[Hypothesis]) -> Hypothesis:
    """The differences between the same contrasts in several subgroups.

    Subgroups are independent but for the clusters and the survey strata that they share. If those
    are not known to say how, the covariance is NaN. Each contrast is compared among the subgroups
    that have it.
    """
    covariance = linalg.block_diag(*(each.covariance for each in parts))
    labels = [label for each in parts for label in each.clusters]
    place = {label: code for code, label in enumerate(dict.fromkeys(labels))}
    variances = np.array([np.trace(each.covariance) for each in parts])
    dfs = np.array([each.df for each in parts])
    with np.errstate(all="ignore"):  # Welch and Satterthwaite's
        df = variances.sum() ** 2 / np.sum(variances**2 / dfs)
    centring = np.zeros_like(covariance)
    if strata := [each.strata for each in parts if each.strata is not None]:
        centring = np.vstack(strata) @ np.vstack(strata).T
        covariance -= centring - linalg.block_diag(*(x @ x.T for x in strata))
    if len(place) < len(labels):
        terms, df = [np.zeros((len(each.value), len(place))) for each in parts], dfs.min()
        for row, each in zip(terms, parts, strict=True):
            row[:, [place[x] for x in each.clusters]] = np.nan if each.terms is None else each.terms
        products = np.vstack(terms) @ np.vstack(terms).T - centring
        with np.errstate(all="ignore"):
            scale = np.sqrt(np.diag(covariance) / np.diag(products))
        covariance = products * np.outer(scale, scale)
    value = np.concatenate([each.value for each in parts])
    names = [name for each in parts for name in each.compared or range(len(each.value))]
    alike = [np.eye(len(names))[[x == name for x in names]] for name in dict.fromkeys(names)]
    steps = np.vstack([np.diff(rows, axis=0) for rows in alike])
    return Hypothesis({}, value, covariance, float(df)).transformed(steps)
