"""The rows of a baseline table."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from jaxsurv.analysis.contrasts.balance import group_moments, standardised_differences
from jaxsurv.analysis.contrasts.weighting import effective_sizes
from jaxsurv.analysis.pipeline.groups import MAX_GROUPS, Groups
from jaxsurv.analysis.pipeline.rows import CheckedRows
from jaxsurv.data.columns import imputed_marker, levels, numbers
from jaxsurv.errors import InputError, plain
from jaxsurv.results.baseline import COLUMNS


class Gaps(NamedTuple):
    """The missing values of some variables.

    Attributes:
        by_variable: how many subjects [G] of each group lack each.
        left_out: how many [G] were left out for a gap.
        imputed: for each variable that was imputed, in which of the rows [n] that are analysed.
    """

    by_variable: Mapping[str, np.ndarray]
    left_out: np.ndarray | None = None
    imputed: Mapping[str, np.ndarray] = {}


def gaps(source: pd.DataFrame, rows: CheckedRows, variables: Sequence[str]) -> Gaps:
    """Count them in the user's own table, in which imputed values are marked."""
    settings, groups, dropped = rows.settings, rows.groups, "missing values" in rows.sample.left_out
    marked = {name: source.get(imputed_marker(name)) for name in variables}
    if not dropped and all(name in rows.frame and mark is None for name, mark in marked.items()):
        return Gaps({})
    codes = np.zeros(len(source), int)
    if groups.levels.name is not None:
        known = pd.Index(groups.levels.values, dtype=object)
        codes = known.get_indexer(source[groups.levels.name].astype(object))
    size = np.ones(len(source))
    if settings.counts is not None:
        size = pd.to_numeric(source[settings.counts], errors="coerce").fillna(0).to_numpy(float)

    def count(absent: pd.Series) -> np.ndarray:
        chosen = absent.to_numpy(bool) & (codes >= 0)
        if settings.subject is not None:
            chosen[chosen] = ~source[settings.subject][chosen].duplicated().to_numpy()
        return np.bincount(codes[chosen], size[chosen], len(groups))

    found = {
        name: count(source[name].isna() | (False if mark is None else mark))
        for name, mark in marked.items()
    }
    left_out = count(source[rows.frame.columns].isna().any(axis=1)) if dropped else None
    used = rows.sample.used
    imputed = {name: x.to_numpy(bool)[used] for name, x in marked.items() if x is not None}
    return Gaps({name: x for name, x in found.items() if x.any()}, left_out, imputed)


def _quantiles(values: np.ndarray, groups: Groups, weight: np.ndarray) -> np.ndarray:
    """[3, G] quartiles. Where a share falls between two values it is their mean, as for a median."""
    found = np.full((3, len(groups)), np.nan)
    for code in range(len(groups)):
        inside = np.flatnonzero((groups.codes == code) & (weight > 0))
        if len(inside):
            inside = inside[np.argsort(values[inside])]
            share = np.cumsum(weight[inside]) / weight[inside].sum()
            places = np.searchsorted(share, np.add.outer([0.25, 0.5, 0.75], [-1e-11, 1e-11]))
            found[:, code] = values[inside[places]].mean(axis=1)
    return found


def _readings(column: pd.Series, categorical: bool) -> Iterator[tuple[str | None, np.ndarray]]:
    """A measurement's values [n] under None, or each level's indicator; 0 where it is missing."""
    seen, values = column.notna().to_numpy(), np.zeros(len(column))
    numeric = types.is_numeric_dtype(column) and not categorical
    if numeric and (len(pd.unique(column[seen][:200])) > 2 or column.nunique() > 2):
        values[seen] = numbers(column[seen])
        yield None, values
        return
    coded = levels(column[seen])
    if len(coded.values) > 4 * MAX_GROUPS:
        raise InputError(
            f"Column {column.name!r} has {len(coded.values):,} levels, too many to list."
        )
    # Of 0 and 1, the 1 says it all.
    for code in range(int(numeric and coded.values == [0, 1]), len(coded.values)):
        values = np.zeros(len(column))
        values[seen] = coded.codes == code
        yield str(plain(coded.values[code])), values


def characteristics(
    rows: CheckedRows,
    variables: Mapping[str, pd.Series],
    after: np.ndarray | None,
    absent: Gaps,
    *,
    medians: Collection[str] = (),
    events: bool = True,
) -> pd.DataFrame:
    """The tidy table of the columns `variables` [n], under the case weights and those `after` [n]."""
    groups, table = rows.groups, []
    stages = {"before": rows.sample.weight} | ({} if after is None else {"after": after})
    sample = rows.sample
    sizes, exposure = sample.count_by(groups.codes), str(groups.levels.name)

    def add(term: str, level: str | None, statistic: str, stage: str, **found: np.ndarray) -> None:
        for code, group in enumerate(groups.levels.values):
            index = {"term": term, "level": level, "statistic": statistic, "stage": stage}
            table.append({**index, "group": group, **{x: own[code] for x, own in found.items()}})

    add(exposure, None, "subjects", "before", estimate=sizes)
    for stage, weight in stages.items():
        if stage == "after" or np.ptp(weight / sample.subjects):
            effective = effective_sizes(groups, sample, weight)
            add(exposure, None, "effective_size", stage, estimate=effective)
    if absent.left_out is not None:
        add(exposure, None, "left_out", "before", estimate=absent.left_out)
    for name, column in variables.items():
        # Before weighting, the table describes what was observed, so that its counts add up.
        known = column.notna().to_numpy()
        seen = {"before": known & ~absent.imputed.get(name, ~known), "after": known}
        declared = any(model.declares_categorical(name) for model in rows.formulas.values())
        for level, values in _readings(column, declared):
            moments = {
                stage: group_moments(values, groups, x * seen[stage], sample.subjects)
                for stage, x in stages.items()
            }
            for stage, own in moments.items():
                smd = standardised_differences(own, moments["before"], groups.reference)
                smd[groups.reference] = np.nan
                if level is not None:
                    counted = values * seen[stage] * (1 if stage == "before" else np.nan)
                    count = np.bincount(groups.codes, counted * sample.subjects).round()
                    add(name, level, "proportion", stage, estimate=own.mean, count=count, smd=smd)
                elif name in medians:
                    low, middle, high = _quantiles(values, groups, stages[stage] * seen[stage])
                    quartiles = {"lower_quartile": low, "upper_quartile": high}
                    add(name, None, "median", stage, estimate=middle, smd=smd, **quartiles)
                else:
                    add(name, None, "mean", stage, estimate=own.mean, sd=own.sd, smd=smd)
        if name in absent.by_variable:
            add(name, None, "missing", "before", estimate=absent.by_variable[name])
    if events:
        ended = sample.count_by(groups.codes, rows.event)
        add(exposure, None, "events", "before", estimate=ended / sizes, count=ended)
    return pd.DataFrame(table, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[5:], float))
