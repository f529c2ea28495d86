"""The design-based variance of a stratified survey, with sampling units drawn with replacement."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from jaxsurv.data.columns import crossed_column, require_column
from jaxsurv.data.sample import Sample
from jaxsurv.errors import InputError, counted, listing
from jaxsurv.results.dependence import within_strata


@dataclass(frozen=True)
class SurveyDesign:
    """The `column` of design strata, and how many sampling `units` each has in the whole table.

    Units that an analysis leaves out still count, as they must in a subpopulation.
    """

    column: str
    units: Mapping[Hashable, int]

    def _strata(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """The stratum of each of the sample's units, as `by_unit` orders them, and the strata's sizes."""
        if self.column not in sample.frame:
            raise InputError("This analysis cannot use `survey_strata`.")
        codes, labels = pd.factorize(sample.frame[self.column])
        sizes = np.array([self.units[x] for x in labels])
        if sample.cluster is None:
            return sample.pad(codes)[: len(sample)], sizes
        return codes[np.unique(sample.cluster, return_index=True)[1]], sizes

    def terms(self, sample: Sample, values: np.ndarray) -> np.ndarray:
        """[k, units] whose squares add up to the variance, from influence `values` [k, units]."""
        return within_strata(values, *self._strata(sample))

    def parted(self, sample: Sample, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From those `terms`, ones for the units [k, units] and for all the strata [k, H].

        The covariance of any two subpopulations is the product of the first less that of the second.
        """
        stratum, size = self._strata(sample)
        present, sums = np.bincount(stratum), np.stack([np.bincount(stratum, row) for row in terms])
        absent = np.sqrt(1 - present / size)
        totals = sums / np.where(absent > 0, absent, np.inf)
        places = pd.Index([*self.units]).get_indexer(sample.frame[self.column].unique())
        of_strata = np.zeros((len(terms), len(self.units)))
        of_strata[:, places] = totals / np.sqrt(size)
        return terms + (totals * (1 - absent) / present)[:, stratum], of_strata

    def sizes(self, sample: Sample) -> pd.Series:
        """[n] the number of units in each row's stratum, indexed by stratum."""
        labels = sample.frame[self.column].to_numpy(object)
        return pd.Series(pd.Series(labels).map(self.units).to_numpy(), pd.Index(labels))

    def df(self, sample: Sample) -> int:
        """The design degrees of freedom: the sample's units less its strata."""
        stratum, size = self._strata(sample)
        return max(len(stratum) - len(size), 1)


def with_survey_design(
    whole: pd.DataFrame, frame: pd.DataFrame, given: Mapping[str, object]
) -> tuple[pd.DataFrame, dict[str, object]]:
    """Some rows of the `whole` table, and the arguments, with clusters numbered across the strata."""
    name, changed = cast(str, given["survey_strata"]), dict(given)
    require_column(whole, name, "survey_strata")
    if "counts" in given:
        raise InputError("`survey_strata` needs a row for each subject, so it cannot use `counts`.")
    strata, argument = whole[name], "cluster" if "cluster" in given else "subject"
    if (unit := cast(str | None, given.get(argument))) is None:
        sizes = strata.value_counts()
    else:
        require_column(whole, unit, argument)
        sizes = whole[unit].groupby(strata.to_numpy()).nunique()
    if lone := sizes.index[sizes == 1].tolist():
        raise InputError(
            f"In {counted(len(lone), 'level')} of `survey_strata` ({listing(lone)}) there is only one "
            "sampling unit, so there is no variance within it. Merge each with a similar stratum."
        )
    if "cluster" in given:
        changed["cluster"] = f"{unit} within {name}"
        nested = crossed_column(frame, [name, cast(str, unit)], "cluster")
        frame = frame.copy(deep=False)
        frame[changed["cluster"]] = nested.array
    return frame, changed | {"survey_strata": SurveyDesign(name, sizes.to_dict())}
