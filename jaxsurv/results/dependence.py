"""The covariance and the influence values of a summary's rows, which may come from several fits."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.results.origins import SAVED, Block, Origin, Part, Subjects, blocks_of, row_names
from jaxsurv.results.scales import ORIGIN_COLUMN

# A larger covariance is not computed unless it is asked for, and so is neither saved nor pooled.
MOST_ENTRIES = 10**6
_PLACE = "place among the rows of other samples"
NO_ORIGIN = (
    "its rows are not smooth functions of one estimator. That is so of quantiles, test statistics and "
    "descriptive tables, and of results that were saved in format 1 or 2"
)


class Component(NamedTuple):
    """Some `rows` of a summary that are independent of all others, with their `covariance`."""

    rows: np.ndarray
    covariance: np.ndarray
    subjects: Sequence[Subjects] = ()


class Union(NamedTuple):
    """The rows of several fits together.

    Attributes:
        rows: for each fit, where its own are among them.
        unit: each one's independent unit: its cluster, or else itself.
        outside: for each fit, where the rows of any other sample are among all such rows.
        strata: in a survey, each unit's stratum, and the number of units in each stratum.
        has_one_design: False if the fits are of different surveys, or only some are of one.
    """

    rows: list[np.ndarray]
    unit: np.ndarray
    outside: list[np.ndarray]
    strata: tuple[np.ndarray, np.ndarray] | None
    has_one_design: bool

    @classmethod
    def of(cls, subjects: Sequence[Subjects], keys: Iterable[np.ndarray | pd.Index]) -> "Union":
        """Rows with the same key are the same; where one repeats, they pair off in order."""
        cuts = np.cumsum([len(x.place) for x in subjects])[:-1]
        first, *rest = map(pd.Index, keys)
        parts = np.split(pd.factorize(first.append(rest), use_na_sentinel=False)[0], cuts)
        nth = np.concatenate([pd.Series(x).groupby(x).cumcount() for x in parts])
        rows = np.split(pd.factorize(np.concatenate(parts) * (nth.max() + 1) + nth)[0], cuts)
        unit = np.arange(max(x.max() for x in rows) + 1)
        clustered = [
            (own, x.cluster) for own, x in zip(rows, subjects, strict=True) if x.cluster is not None
        ]
        if clustered:
            where = np.concatenate([own for own, _ in clustered])
            codes = (
                len(unit)
                + pd.factorize(np.concatenate([x.astype(object) for _, x in clustered]))[0]
            )
            unit[where] = codes
            if (unit[where] != codes).any():
                raise InputError(
                    "The results put the same rows in different clusters. Use one `cluster`."
                )
        unit, outside = pd.factorize(unit)[0], outside_places([x.outside for x in subjects])
        strata = _strata(subjects, unit[np.concatenate(rows)])
        return cls(
            rows, unit, outside, strata, bool(strata) or all(x.strata is None for x in subjects)
        )

    def by_unit(self, fit: int, values: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """[r, terms] whose products are covariances, from a fit's `values` [r, n] and `outside` [r, m]."""
        own, count = self.unit[self.rows[fit]], self.unit.max() + 1
        found = np.stack([np.bincount(own, row, count) for row in values])
        others = np.zeros((len(values), max(x.max(initial=-1) for x in self.outside) + 1))
        others[:, self.outside[fit]] = outside
        return np.hstack(
            [found if self.strata is None else within_strata(found, *self.strata), others]
        )


def within_strata(values: np.ndarray, stratum: np.ndarray, size: np.ndarray) -> np.ndarray:
    """[k, units] whose squares add up to a survey's variance, from influence `values` [k, units].

    In a stratum of n units with the sum S, that is n / (n - 1) (sum of squares - S² / n). The `size` n
    of each stratum also counts its units that are absent.
    """
    present = np.bincount(stratum)
    share = (1 - np.sqrt(1 - present / size)) / present
    totals = np.stack([np.bincount(stratum, row) for row in values])
    return np.asarray((values - (share * totals)[:, stratum]) * np.sqrt(size / (size - 1))[stratum])


def outside_places(frames: Sequence[pd.DataFrame | None]) -> list[np.ndarray]:
    """`Union.outside`. Two tables are of one sample if their rows with equal labels all agree."""
    samples: list[pd.DataFrame] = []
    found, count = [np.zeros(0, int)] * len(frames), 0
    for fit, frame in ((i, x) for i, x in enumerate(frames) if x is not None):
        labels = pd.Series(frame.index.to_flat_index())
        own = frame.set_axis(
            pd.MultiIndex.from_arrays([labels, labels.groupby(labels, dropna=False).cumcount()])
        )
        places = pd.Series(count + np.arange(len(own)), own.index)
        for other in samples:
            rows = own.index.intersection(other.index)
            names = own.columns.intersection(other.columns)
            # Every table has its counts.
            if len(rows) and len(names) < 2:
                raise InputError(
                    "The results' tables of `target_population` have the same row labels but no confounder "
                    "in common, so it is not known whether they are one sample. Give different samples "
                    "different labels, or give both analyses a confounder in common."
                )
            if np.array_equal(*(x.loc[rows, names].to_numpy(object) for x in (own, other))):
                places[rows] = other.loc[rows, _PLACE]
        samples.append(own.assign(**{_PLACE: places}))
        found[fit], count = places.to_numpy(), max(count, places.max() + 1)
    return found


def _strata(subjects: Sequence[Subjects], unit: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """`Union.strata`, from the `unit` of each row of each fit in turn."""
    if any(x.strata is None for x in subjects):
        return None
    sizes = pd.concat([x.strata for x in subjects])
    codes = pd.factorize(sizes.index)[0]
    stratum, size = np.zeros(unit.max() + 1, int), np.zeros(codes.max() + 1, int)
    stratum[unit], size[codes] = codes, sizes
    alike = (stratum[unit] == codes).all() and (size[codes] == sizes).all()
    return (stratum, size) if alike and (np.bincount(stratum) <= size).all() else None


def influence_of(block: Block, wanted: str = "influence function") -> np.ndarray:
    """[r, n] NaN for an estimate that varies but has no derivative, such as the best point of a grid."""
    values = block.slopes @ block.part.require(wanted).influence()
    jumps = ~values.any(axis=1) & (np.diag(_own_covariance(block)) > 0)
    return np.where(jumps[:, None], np.nan, values)


def outside_influence_of(block: Block) -> np.ndarray:
    """[r, m] the influence of the rows of another sample."""
    if block.part.subjects[0].outside is None:
        return np.zeros((len(block.rows), 0))
    return np.asarray(block.slopes @ block.part.require("joint variance").outside_influence())


def _own_covariance(block: Block) -> np.ndarray:
    with np.errstate(all="ignore"):
        if block.part.draws is not None:
            return np.atleast_2d(np.cov(block.readout(block.part.draws), rowvar=False))
        if all(x.matrix is None and x.kind == "value" and not x.exponential for x in block.origins):
            # Picking, unlike multiplying, lets an unknown entry spoil no other.
            picks, factor = np.array([[x.pick, x.factor] for x in block.origins]).T
            places = picks.astype(int)
            return np.asarray(
                block.part.covariance[np.ix_(places, places)] * np.outer(factor, factor)
            )
        slopes = block.slopes
        return np.asarray(slopes @ block.part.covariance @ slopes.T)


def with_errors(covariance: np.ndarray, std_error: np.ndarray) -> np.ndarray:
    """A covariance with the same correlations, and these standard errors."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    factor = std_error / np.where(spread > 0, spread, np.inf)
    found = np.where(np.outer(std_error, std_error) == 0, 0, covariance * np.outer(factor, factor))
    np.fill_diagonal(found, std_error**2)
    return np.asarray((found + found.T) / 2)


def _dependent_sets(blocks: list[Block]) -> list[list[Block]]:
    """The blocks, grouped so that no two groups share a subject, a cluster or a survey's stratum."""
    owners = [(i, x) for i, block in enumerate(blocks) for x in block.part.subjects]
    if len(blocks) < 2 or not owners:
        return [[block] for block in blocks]
    from scipy import sparse

    union = Union.of([x for _, x in owners], (x.place for _, x in owners))
    owner = np.repeat([i for i, _ in owners], list(map(len, union.rows)))
    unit = union.unit[np.concatenate(union.rows)]
    unit = len(blocks) + (unit if union.strata is None else union.strata[0][unit])
    links = sparse.coo_array((np.ones(len(unit)), (owner, unit)), shape=(unit.max() + 1,) * 2)
    codes = sparse.csgraph.connected_components(links, directed=False)[1]
    found: dict[int, list[Block]] = {}
    for code, block in zip(codes, blocks, strict=False):
        found.setdefault(code, []).append(block)
    return list(found.values())


def _joint(blocks: list[Block], std_error: np.ndarray, refit: bool) -> Component:
    rows = np.concatenate([x.rows for x in blocks])
    subjects = [x for block in blocks for x in block.part.subjects]
    ends, found = np.cumsum([len(x.rows) for x in blocks]), np.full((len(rows),) * 2, np.nan)
    known = len(blocks) > 1 and all(x.part.model and (refit or x.part.exact) for x in blocks)
    if known and (union := Union.of(subjects, (x.place for x in subjects))).has_one_design:
        own = ((i, influence_of(x), outside_influence_of(x)) for i, x in enumerate(blocks))
        values = np.vstack([union.by_unit(*x) for x in own])
        found = values @ values.T
    else:
        for block, end in zip(blocks, ends, strict=True):
            span = slice(end - len(block.rows), end)
            found[span, span] = _own_covariance(block)
    return Component(rows, with_errors(found, std_error[rows]), subjects)


def components(table: pd.DataFrame, *, refit: bool = True, most: float = np.inf) -> list[Component]:
    """The covariance of the rows that have an origin; none if it has over `most` entries.

    Fits on the same subjects get their correlations from influence values. Without `refit`, those are
    NaN for a fit that has another kind of variance, and so would have to be compiled for them.
    """
    sets = _dependent_sets(blocks_of(table))
    if not sets or sum(sum(len(x.rows) for x in each) ** 2 for each in sets) > most:
        return []
    return [_joint(each, table["std_error"].to_numpy(float), refit) for each in sets]


def as_matrix(found: Sequence[Component], std_error: np.ndarray) -> np.ndarray:
    """The whole covariance. A row that is in no component has only its variance."""
    known = np.concatenate([x.rows for x in found])
    matrix = np.full((len(std_error),) * 2, np.nan)
    matrix[np.ix_(known, known)] = 0
    for each in found:
        matrix[np.ix_(each.rows, each.rows)] = each.covariance
    np.fill_diagonal(matrix, std_error**2)
    return matrix


def covariance_table(table: pd.DataFrame) -> pd.DataFrame:
    """See `Result.covariance`."""
    if not (found := components(table)):
        raise InputError(f"This result has no covariance: {NO_ORIGIN}.")
    names = row_names(table)
    return pd.DataFrame(as_matrix(found, table["std_error"].to_numpy(float)), names, names)


def with_components(
    table: pd.DataFrame, found: Sequence[Component], lacking: str = SAVED
) -> pd.DataFrame:
    """The summary with origins that hold those covariances, and no data."""
    origins = np.full(len(table), None)
    for each in found:
        value = table["estimate"].to_numpy(float)[each.rows]
        part = Part(value, each.covariance, subjects=each.subjects, lacking=lacking)
        origins[each.rows] = [Origin(part, pick) for pick in range(len(value))]
    return (
        table.assign(**{ORIGIN_COLUMN: origins})
        if found
        else table.drop(columns=ORIGIN_COLUMN, errors="ignore")
    )


def analysed_rows(blocks: Sequence[Block]) -> tuple[pd.Index, list[np.ndarray]]:
    """The labels of the rows that any block uses, in the table's order, and each block's among them."""
    subjects = [block.part.subjects[0] for block in blocks]
    _, first, where = np.unique(np.concatenate([x.place for x in subjects]), True, True)
    labels = subjects[0].labels.append([x.labels for x in subjects[1:]])[first]
    return labels, np.split(where, np.cumsum([len(x.place) for x in subjects])[:-1])


def modelled_blocks(table: pd.DataFrame, wanted: str) -> list[Block]:
    """A summary's blocks, or an error if the thing `wanted` cannot be had from them."""
    if not (blocks := blocks_of(table)):
        raise InputError(f"There is no {wanted} for this result: {NO_ORIGIN}.")
    for block in blocks:
        block.part.require(wanted)
    return blocks


def influence_table(table: pd.DataFrame) -> pd.DataFrame:
    """See `Result.influence`."""
    blocks = modelled_blocks(table, "influence function")
    labels, places = analysed_rows(blocks)
    found = np.full((len(table), len(labels)), np.nan)
    for block, own in zip(blocks, places, strict=True):
        for row, values in zip(block.rows, influence_of(block), strict=True):
            found[row] = np.bincount(own, values, len(labels))
    return pd.DataFrame(found.T, labels, row_names(table))
