"""`trim`: keep the rows whose propensity scores lie in a range."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxsurv.analysis.pipeline.groups import Groups
from jaxsurv.analysis.pipeline.rows import CheckedRows, Window
from jaxsurv.arguments import Numbers
from jaxsurv.data.sample import Sample
from jaxsurv.errors import InputError


def trimming_range(trim: Numbers) -> tuple[float, float]:
    """The least and the most, from both or from the first alone."""
    try:
        ends = np.asarray(trim, float).ravel().tolist()
        low, high = ends if len(ends) != 1 else (ends[0], 1 - ends[0])
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high <= 1:
        raise InputError(
            "`trim` must be the least and the most of the propensity scores to keep, such as 0.1 and 0.9, "
            f"or the first of those alone; not {trim!r}."
        )
    return low, high


def scored_groups(groups: Groups) -> list[int]:
    """The groups whose probabilities must lie in the range: of two, the one that is compared."""
    return groups.compared if len(groups) == 2 else list(range(len(groups)))


@dataclass(frozen=True)
class Trimming:
    """A `Window` that keeps the rows of the table that are `inside`, and then applies another."""

    inside: np.ndarray
    reason: str
    then: Window | None

    @classmethod
    def of(
        cls,
        rows: CheckedRows,
        propensity: np.ndarray,
        ends: tuple[float, float],
        then: Window | None,
    ) -> Self:
        """From the `propensity` [n, G] of all the `rows`."""
        groups, sample = rows.groups, rows.sample
        scores = propensity[:, scored_groups(groups)]
        kept = np.asarray(((scores >= ends[0]) & (scores <= ends[1])).all(axis=1))
        for code in np.flatnonzero(np.bincount(groups.codes, kept) == 0).tolist():
            own = scores[groups.codes == code]
            raise InputError(
                f"`trim` leaves no one in {groups.name(code)}, whose propensity scores run from "
                f"{own.min():.3g} to {own.max():.3g}."
            )
        inside = sample.used.copy()
        inside[sample.used] = kept if sample.firsts is None else kept[sample.firsts]
        return cls(inside, f"a propensity score outside {ends[0]:g} to {ends[1]:g}", then)

    def __call__(
        self, sample: Sample, exits: np.ndarray, entries: np.ndarray | None
    ) -> tuple[Sample, np.ndarray, np.ndarray | None, np.ndarray]:
        kept = self.inside[sample.used]
        sample, exits = sample.without(~kept, self.reason), exits[kept]
        entries = None if entries is None else entries[kept]
        if self.then is not None:
            sample, exits, entries, kept[kept.copy()] = self.then(sample, exits, entries)
        return sample, exits, entries, kept
