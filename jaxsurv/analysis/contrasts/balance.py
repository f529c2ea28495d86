"""How alike the groups' confounders are, before and after weighting."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.groups import Groups
from jaxsurv.data.formulas.design import Design


class Moments(NamedTuple):
    """Each group's mean [G] and variance [G], and the share [G] of a variance that its size loses."""

    mean: np.ndarray
    variance: np.ndarray
    lost: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        """[G] standard deviations, which without weights divide by n - 1."""
        with np.errstate(all="ignore"):
            return np.sqrt(self.variance / (1 - self.lost))


def group_moments(
    values: np.ndarray, groups: Groups, weight: np.ndarray, subjects: np.ndarray
) -> Moments:
    """Those of `values` [n] under `weight` [n], for rows of some `subjects` [n]; NaN without any weight."""

    def means(of: np.ndarray) -> np.ndarray:
        return np.bincount(groups.codes, weight * of, len(groups)) / totals

    totals = np.bincount(groups.codes, weight, len(groups))
    with np.errstate(all="ignore"):
        mean = means(values)
        centred = values - np.nan_to_num(mean)[groups.codes]
        return Moments(mean, means(centred**2), means(weight / subjects) / totals)


def standardised_differences(moments: Moments, before: Moments, reference: int) -> np.ndarray:
    """[G] mean differences from the reference, in units of the pooled SD `before` weighting."""
    pooled = np.sqrt(before.variance.mean()) or before.mean.std() or np.inf
    return (moments.mean - moments.mean[reference]) / pooled


def _distances(values: np.ndarray, groups: Groups, weights: list[np.ndarray]) -> list[np.ndarray]:
    """For each of the `weights`, the Kolmogorov-Smirnov distances [G] from the reference."""
    distinct, place = np.unique(values, return_inverse=True)

    def distribution(weight: np.ndarray, code: int) -> np.ndarray:
        total = np.cumsum(np.bincount(place, weight * (groups.codes == code), len(distinct)))
        return total / total[-1]

    found = []
    for weight in weights:
        base = distribution(weight, groups.reference)
        gaps = [np.abs(distribution(weight, code) - base).max() for code in range(len(groups))]
        found.append(np.array(gaps))
    return found


def balance_table(
    groups: Groups, confounders: Design, before: np.ndarray, after: np.ndarray, subjects: np.ndarray
) -> pd.DataFrame:
    """Each column's standardised mean difference, variance ratio and KS distance from the reference."""
    columns: dict[str, list[np.ndarray]] = {}
    for values in (confounders.raw - confounders.centre).T:
        moments = [group_moments(values, groups, weight, subjects) for weight in (before, after)]
        distances = _distances(values, groups, [before, after])
        # The variance of two values says no more than their mean.
        varied = not np.isin(values, [values.min(), values.max()]).all()
        for stage, own, distance in zip(("before", "after"), moments, distances, strict=True):
            with np.errstate(all="ignore"):
                ratio = (own.sd / own.sd[groups.reference]) ** 2 * (1 if varied else np.nan)
            gap = standardised_differences(own, moments[0], groups.reference)
            for prefix, found in {"": gap, "variance_ratio_": ratio, "ks_": distance}.items():
                columns.setdefault(prefix + stage, []).append(found[groups.compared])
    terms = confounders.names
    compared = [groups.levels.values[code] for code in groups.compared for _ in terms]
    order = [prefix + x for prefix in ("", "variance_ratio_", "ks_") for x in ("before", "after")]
    numbers = {name: np.ravel(columns.get(name, []), "F") for name in order}
    return pd.DataFrame({"term": terms * len(groups.compared), "group": compared, **numbers})
