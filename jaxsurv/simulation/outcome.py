"""What a simulation study found."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, choice, counted, suggestion, warn
from jaxsurv.results.plots.canvas import render
from jaxsurv.results.plots.study import NestedLoopPlot, ZipperPlot
from jaxsurv.simulation.checkpoint import Checkpoint, Plan
from jaxsurv.simulation.performance import FIELDS, Tally
from jaxsurv.simulation.study import Setting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Single estimates held in memory. The measures use every replicate regardless.
_MOST_KEPT = 2_000_000


def _key(scenario: Mapping[str, Setting]) -> tuple[tuple[str, Setting], ...]:
    return tuple(sorted(scenario.items()))


class StudyResult:
    """Performance measures and single estimates; `run_study` and `open_study` make one."""

    def __init__(self, plan: Plan, *added: Plan) -> None:
        """The study as it began, and any parts that were `added`."""
        plans = [plan, *added]
        self._plans, self._plan = plans, plan
        rows = {_key(each): each for plan in plans for each in plan.scenarios}
        names = dict.fromkeys(tuple(each) for plan in plans for each in plan.columns)
        self._scenarios, self._columns = list(rows.values()), list(names)
        row_of, column_of = ({x: i for i, x in enumerate(each)} for each in (rows, names))
        self._places = [
            (
                np.array([row_of[_key(x)] for x in plan.scenarios]),
                np.array([column_of[tuple(x)] for x in plan.columns]),
            )
            for plan in plans
        ]
        truth, null = np.full((len(rows), len(names)), np.nan), np.zeros(len(names))
        for part, places in zip(plans, self._places, strict=True):
            truth[np.ix_(*places)], null[places[1]] = np.array(part.truth, float), part.nulls
        self._tally = Tally(truth, self._plan.level, null)
        self._replicates = max(plan.replicates for plan in plans)
        kept = min(self._replicates, max(_MOST_KEPT // truth.size, 1))
        self._kept = np.full((len(rows), kept, len(names), len(FIELDS)), np.nan)
        self._seen = np.zeros(self._kept.shape[:3], bool)
        self._done, self._remarks = 0, ""

    def _add(self, part: int, group: int, index: int, values: np.ndarray) -> int:
        plan, (rows, columns) = self._plans[part], self._places[part]
        scenario, replicate = plan.lanes(group, index)
        scenario, wanted = rows[scenario], replicate < plan.replicates
        self._tally.add(scenario[wanted], values[wanted], columns)
        keep = wanted & (replicate < self._kept.shape[1])
        cells = (scenario[keep, None], replicate[keep, None], columns)
        self._kept[cells], self._seen[cells] = values[keep], True
        self._done += int(wanted.sum())
        return int(wanted.sum())

    @property
    def how(self) -> dict[str, str]:
        """For each `Method.of`, whether it ran compiled, or else why it ran call by call."""
        return {name: how for plan in self._plans for name, how in plan.notes.items()}

    def _labels(self, scenario: np.ndarray, column: np.ndarray) -> pd.DataFrame:
        table = pd.DataFrame(self._scenarios, index=range(len(self._scenarios))).iloc[scenario]
        names = np.array(self._columns, object)[column]
        truth = self._tally.truth[scenario, column]
        return table.reset_index(drop=True).assign(
            method=names[:, 0], term=names[:, 1], truth=truth
        )

    def summary(self, wide: bool = False) -> pd.DataFrame:
        """A tidy table: the scenario, `method`, `term`, `truth`, `measure`, `value` and `mc_error`.

        With `wide`, each measure is a column, and its Monte Carlo error another, named `..._mc_error`.
        """
        labels = self._labels(*np.indices(self._tally.truth.shape).reshape(2, -1))
        measures = {
            name: (value.ravel(), np.where(np.isnan(value), np.nan, error).ravel())
            for name, (value, error) in self._tally.measures().items()
        }
        if wide:
            for name, (value, error) in measures.items():
                labels[name], labels[f"{name}_mc_error"] = value, error
            return labels
        parts = [
            labels.assign(measure=name, value=v, mc_error=e) for name, (v, e) in measures.items()
        ]
        return (
            pd.concat(parts).dropna(subset="value").sort_index(kind="stable").reset_index(drop=True)
        )

    def estimates(self) -> pd.DataFrame:
        """A row for each data set, method and term.

        Past two million rows only the first replicates are held; a checkpoint has them all.
        """
        if self._kept.shape[1] < self._replicates:
            warn(f"Only the first {self._kept.shape[1]:,} replicates of each scenario are listed.")
        return self._estimates()

    def _estimates(self) -> pd.DataFrame:
        scenario, replicate, column = np.nonzero(self._seen)
        values = dict(zip(FIELDS, self._kept[scenario, replicate, column].T, strict=True))
        return self._labels(scenario, column).assign(replicate=replicate, **values)

    def plot(
        self,
        kind: str = "nested_loop",
        *,
        measure: str = "bias",
        ax: "Axes | None" = None,
        path: str | Path | None = None,
        **where: Setting | Sequence[Setting],
    ) -> "Axes":
        """Draw a plot and return its axes.

        Args:
            kind: "nested_loop" shows a `measure` for every method across the scenarios. "zipper"
                shows each method's intervals in one scenario, ranked by how far they miss.
            ax, path: as in `Result.plot`.
            where: values of scenario parameters, `method` or `term` to restrict the plot to. The
                first term is shown by default, and in a zipper plot the first scenario.
        """
        zipper = choice("kind", kind, ("nested_loop", "zipper")) == "zipper"
        table, factors = (
            self._estimates() if zipper else self.summary(),
            list(self._plan.scenarios[0]),
        )
        if not zipper:
            table = table[table["measure"] == choice("measure", measure, table["measure"].unique())]
        for name, value in where.items():
            if name not in (*factors, "method", "term"):
                raise InputError(f"There is no parameter {name!r}. {suggestion(name, factors)}")
            table = table[table[name] == value]
        if zipper:
            table = table.dropna(subset=["truth", "conf_low"])
        if table.empty:
            raise InputError("There is nothing to plot for that choice.")
        for name in ["term", *(factors if zipper else [])]:
            table = table[table[name] == table[name].iloc[0]]
        term, level = table["term"].iloc[0], self._plan.level
        if zipper:
            setting = ", ".join(f"{name} = {table[name].iloc[0]}" for name in factors)
            return render(ZipperPlot(table, level, f"{term}: {setting}"), ax, path)
        ideal = {"bias": 0, "relative_bias": 0, "coverage": level, "se_ratio": 1, "size": 1 - level}
        title = f"{self._plan.name}: {term}"
        return render(NestedLoopPlot(table, factors, measure, ideal.get(measure), title), ax, path)

    def __repr__(self) -> str:
        table = self.summary(wide=True)
        shown = ["truth", "mean", "bias", "rmse", "se_ratio", "coverage", "size", "power", "failed"]
        table = table[[*self._plan.scenarios[0], "method", "term", *shown]].dropna(
            axis=1, how="all"
        )
        text = table.to_string(index=False, float_format="{:.4g}".format, na_rep="", max_rows=400)
        done = counted(self._tally.data_sets(), "data set")
        notes = " ".join([*(f"{x} ran {how}." for x, how in self.how.items()), self._remarks])
        parts = (
            f"{self._plan.name}: {done}, seed {self._plan.seed}",
            text,
            textwrap.fill(notes, 100),
        )
        return "\n\n".join(filter(None, parts))


def open_study(folder: str | Path) -> StudyResult:
    """Read the finished batches of a checkpoint. The study's code is not needed.

    Example:
        >>> study = simulation.ready_study("lee-rmst").select(["ipw_km"], exposed=0.5, censored=0.3)
        >>> _ = simulation.run_study(study, replicates=10, checkpoint="lee")
        >>> simulation.open_study("lee").estimates()["replicate"].nunique()
        10
    """
    checkpoint = Checkpoint(Path(folder))
    if not (plans := checkpoint.plans()):
        raise InputError(f"There is no checkpoint in {folder}.")
    result = StudyResult(*plans)
    for part, plan in enumerate(plans):
        checkpoint.part(part).check_same(plan, plans[0], ("name", "seed", "level", "precision"))
        for group, index in plan.all_batches():
            if (values := checkpoint.part(part).load(plan, group, index)) is not None:
                result._add(part, group, index, values)
    if result._done < (planned := sum(x.replicates * len(x.scenarios) for x in plans)):
        warn(f"The study is unfinished: {result._done:,} of {planned:,} data sets are done.")
    return result
