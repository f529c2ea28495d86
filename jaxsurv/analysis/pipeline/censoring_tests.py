"""Score tests of whether loss to follow-up depends on covariates, and of whether that matters.

They run in every analysis that censoring can bias, so they are in NumPy and fit no model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from jaxsurv.core.tally import Tally, ratio

MOST_P = 0.002
"""The level at which censoring is said to depend on something."""
_BLOCK = 2000


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left.T @ right` in blocks too short to wake BLAS's threads, which would slow the fit beside it."""
    blocks = [slice(first, first + _BLOCK) for first in range(0, len(left), _BLOCK)]
    return np.sum([left[rows].T @ right[rows] for rows in blocks], axis=0)


@dataclass(frozen=True)
class CensoringScores:
    """Each row's residuals [n] when censoring and events depend on nothing but its cell.

    Attributes:
        censoring: its martingale residual for censoring; `expected` is that residual's variance.
        pull: by how much its cell's weighted hazard sum would move, to first order, if its log
            relative risk of censoring were 1 and that were allowed for.
        variance: its part in the variance of that sum.
        cluster: the codes of the rows that may be censored together, or None.
    """

    cell: np.ndarray
    weight: np.ndarray
    censoring: np.ndarray
    expected: np.ndarray
    pull: np.ndarray
    variance: np.ndarray
    cluster: np.ndarray | None = None

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        """The columns centred in each cell, and scaled."""
        mass, cells = self.weight * self.expected, self.cell.max() + 1
        total, centred = np.bincount(self.cell, mass), np.empty(columns.shape, order="F")
        for column, own in zip(columns.T, centred.T, strict=True):
            sums = (
                np.einsum("i,i", mass, column)[None]
                if cells == 1
                else np.bincount(self.cell, mass * column)
            )
            means = ratio(sums, total)
            np.subtract(column, means[0] if cells == 1 else means[self.cell], out=own)
            # What is left of a column that is constant within the cells is rounding error.
            size = np.sqrt(np.einsum("i,i", own, own) / len(own))
            own *= 1 / size if size > 1e-12 * np.abs(means).max() else 0
        return centred

    @property
    def _spread(self) -> np.ndarray:
        """[n] half observed and half expected, which keeps a test's size with few censored rows."""
        return np.asarray(self.weight**2 * (self.censoring**2 + self.expected) / 2)

    def _score(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centred columns, their score [p], and its robust variance [p, p]."""
        centred = self._centred(columns)
        variance = _dot(centred * self._spread[:, None], centred)
        if self.cluster is not None:
            inflation = np.sqrt(self._design_effects(self.cluster, centred, np.diag(variance)))
            variance *= np.outer(inflation, inflation)
        return centred, np.einsum("i,ij", self.weight * self.censoring, centred), variance

    def _design_effects(
        self, cluster: np.ndarray, centred: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """[p] by how much the clusters raise each score's `variance`, apart from any true effect."""
        found = np.zeros(len(variance))
        for place, column in enumerate(centred.T):
            sums = np.bincount(cluster, self.weight * self.censoring * column)
            shares = np.bincount(cluster, self.weight * self.expected * column**2)
            found[place] = np.sum((sums - ratio(sums.sum() * shares, shares.sum())) ** 2)
        return np.maximum(ratio(found, variance), 1)

    def _solve(self, matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return np.linalg.pinv(matrix, 1e-9, hermitian=True) @ vector

    def beyond(self, columns: np.ndarray, others: np.ndarray) -> np.ndarray:
        """What is left of `columns` [n, q] that some `others` [n, p] cannot stand for."""
        centred, count = self._centred(np.column_stack([others, columns])), others.shape[1]
        gram = _dot(centred[:, :count] * (self.weight * self.expected)[:, None], centred)
        left = centred[:, count:] - np.einsum(
            "ip,pq", centred[:, :count], self._solve(gram[:, :count], gram[:, count:])
        )
        return np.asarray(left * (left.std(axis=0) > 1e-4))

    def test(self, columns: np.ndarray) -> tuple[float, int, float]:
        """The statistic, degrees of freedom and p-value for no effect of `columns` [n, p] on censoring."""
        _, score, variance = self._score(columns)
        df = int(
            np.sum(np.linalg.eigvalsh(variance) > 1e-9 * np.sum(self.weight**2 * self.expected))
        )
        statistic = float(score @ self._solve(variance, score)) if df else 0.0
        return statistic, df, float(special.chdtrc(df, statistic)) if df else np.nan

    def product_statistics(self, columns: np.ndarray) -> np.ndarray:
        """[p, p] a rough chi-square for the product of each two `columns` [n, p], none being formed."""
        # One factor may be what tells the cells apart.
        centred = replace(self, cell=0 * self.cell)._centred(columns)
        score = _dot(centred * (self.weight * self.censoring)[:, None], centred)
        centred **= 2
        return ratio(score**2, _dot(centred * self._spread[:, None], centred))

    def shifts(
        self, columns: np.ndarray, contrasts: np.ndarray, group: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How far allowing for `columns` would move `contrasts` [c, G] of the groups' hazard sums.

        Returns:
            The shifts [c] in units of the contrasts' standard errors, and in units of their own.
        """
        centred, score, variance = self._score(columns)
        information = _dot(centred * (self.weight * self.expected)[:, None], centred)
        pull = self.weight * self.pull
        pulls = np.stack([np.bincount(group, pull * x) for x in centred.T])
        slopes = self._solve(information, pulls @ contrasts.T).T
        shift, own = np.abs(slopes @ score), np.sum(slopes @ variance * slopes, axis=1)
        error = contrasts**2 @ np.bincount(group, self.variance)
        return ratio(shift, np.sqrt(error)), ratio(shift, np.sqrt(np.abs(own)))


def censoring_scores(
    time: np.ndarray,
    entry: np.ndarray | None,
    event: np.ndarray,
    lost: np.ndarray,
    weight: np.ndarray,
    cell: np.ndarray,
    importance: np.ndarray,
    risk: np.ndarray | None = None,
    trend: Callable[[np.ndarray], np.ndarray] = np.ones_like,
) -> CensoringScores:
    """The residuals, for the sum of the hazards at the rows' events, each times its `importance` [n].

    `risk` [n] has any relative risks of censoring that are already allowed for. The effects that are
    tested are in proportion to `trend(time)`.
    """
    risk = np.ones(len(time)) if risk is None else risk
    found = np.zeros((4, len(time)))
    order = np.argsort(cell.astype(np.min_scalar_type(cell.max())), kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(cell[order])) + 1):
        tally = Tally.of(time[rows], None if entry is None else entry[rows])
        own, ended = weight[rows], event[rows]
        hazard = tally.censoring_hazard(own, ended, lost[rows], risk[rows])
        size, at_risk = trend(tally.time), tally.at_risk(own)
        expected, information = (
            risk[rows] * tally.accrued(hazard * x, ended) for x in (size, size**2)
        )
        share = ratio(importance[rows] * ended, at_risk[tally.place])
        pull = share * tally.accrued(hazard * size, True)
        pull -= tally.accrued(ratio(tally.sums(own * pull), at_risk))
        found[:, rows] = (
            lost[rows] * size[tally.place] - expected,
            information,
            pull,
            (own * share) ** 2,
        )
    return CensoringScores(cell, weight, *found)
