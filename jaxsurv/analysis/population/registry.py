"""The checked data of an analysis against a life table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.censoring import LossModel, loss_model
from jaxsurv.analysis.pipeline.groups import Groups
from jaxsurv.analysis.pipeline.options import LossOptions, Options, Variance, keyword_set, settings
from jaxsurv.analysis.pipeline.rows import (
    CheckedRows,
    Grouping,
    Horizon,
    checked_rows,
)
from jaxsurv.arguments import Column, Form
from jaxsurv.core.life_table import LifeTable, Population
from jaxsurv.data.formulas.formula import Formula
from jaxsurv.data.life_tables.population import YEARS_IN, Matching, matching
from jaxsurv.errors import InputError

TableSource = Annotated[pd.DataFrame | str | Path | LifeTable, Form.FILE]
FROM_DIAGNOSIS = {"entry": "An analysis against a life table follows everyone from diagnosis"}


@keyword_set
class LifeTableOptions(Options, total=False):
    """Arguments that place patients in the life table (`time_unit` is needed too):

    date: the column of entry dates; not needed by a table without years.
    match: {table column: data column}, where the names differ. Give (data column, {data value:
        table value}) to recode as well. In a command, write sex=gender:1=male,2=female.
    """

    date: Column | None
    match: Annotated[Mapping[str, object], Form.MATCH] | None


class NetOptions(LifeTableOptions, LossOptions, total=False):
    """The keywords of an analysis against a life table that loss to follow-up can bias."""


@dataclass(frozen=True, kw_only=True)
class Registry(CheckedRows):
    """Checked rows of patients, with their lines through a life table."""

    matching: Matching
    population: Population

    @property
    def year(self) -> float:
        """A year in the unit of the times."""
        return 1 / YEARS_IN[self.matching.time_unit]

    def padded(
        self, population: Population | None = None
    ) -> tuple[np.ndarray, np.ndarray, Population]:
        """Times, events and lines, as estimators take them."""
        pad, lines = self.sample.pad, self.population if population is None else population
        padded = lines._replace(
            age=pad(lines.age), date=pad(lines.date), stratum=pad(lines.stratum)
        )
        return pad(self.time), pad(self.event, 0), padded

    def loss(self, *within: Groups, horizon: float | None = None) -> LossModel:
        """The model of loss, with a baseline in each of the groups `within`."""
        if self.settings.variance == "classic" and self.settings.models_loss and within:
            raise InputError("`censoring_strata` needs a variance other than 'classic'.")
        dated = self.matching.date is not None
        entered = np.asarray(self.population.date) if dated else None
        return loss_model(self, within, horizon=horizon, entered=entered)

    def suspects(self) -> dict[str, np.ndarray]:
        """Age, which predicts the outcome of every patient, as a term that loss may depend on."""
        age = np.asarray(self.population.age)
        return {str(self.matching.age): ((age - age.mean()) / (age.std() or 1))[:, None]}

    def diagnostics(self) -> dict[str, object]:
        """The diagnostics "sample" and "life_table"."""
        return {
            "sample": self.counts(),
            "life_table": {"read as": repr(self.matching.table)},
        }


def registry(
    data: object,
    options: LifeTableOptions,
    *,
    time: str,
    event: str,
    life_table: TableSource,
    age: str,
    horizon: Horizon | None = None,
    group: str | None = None,
    columns: Mapping[str, object] | None = None,
    formulas: Sequence[Formula] = (),
    variance: Variance = "influence",
) -> Registry:
    """Check the rows as `checked_rows` does, and place each in the life table."""
    chosen = settings(options, variance=variance)
    matched = matching(life_table, age, options.get("date"), options.get("match"), chosen.time_unit)
    rows = checked_rows(
        data,
        chosen,
        time=time,
        event=event,
        horizon=horizon,
        grouping=Grouping("group", group),
        columns={**(columns or {}), **matched.columns},
        formulas=formulas,
    )
    read = np.minimum(rows.time, rows.merged_at[-1]) if len(rows.at) else rows.time
    population = matched.population(rows.frame, read, time)
    return Registry(**vars(rows), matching=matched, population=population)
