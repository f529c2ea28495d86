"""A registry's table: one analysis in each cell of some columns and periods."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, cast

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.periods import Period, periods
from jaxsurv.analysis.pipeline.registry import LifeTableOptions, Registry, matched_to
from jaxsurv.data.bucketing import bucketed
from jaxsurv.data.columns import column_names, joint_label, joint_levels
from jaxsurv.data.life_tables.population import YEARS_IN
from jaxsurv.data.sample import as_frame, select
from jaxsurv.data.times import requested_times
from jaxsurv.errors import BadValueError, InputError, JaxsurvError, counted, holding_warnings, warn
from jaxsurv.results.origins import relocate
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.plots.trends import TrendPlot
from jaxsurv.results.result import Result
from jaxsurv.results.scales import DF_COLUMN, SCALE_COLUMN
from jaxsurv.results.tables import ESTIMATE_COLUMNS, cell, period_name

Arguments = ParamSpec("Arguments")
MAX_CELLS = 5000
_FEWEST, _MOST_DRAWN = 10, 60
_OWN_COLUMNS = ("term", "period", "group", "time", "note", "p_value", *ESTIMATE_COLUMNS)
# The diagnostics that count a cell's patients and deaths.
_COUNTED = ("at_risk", "deaths")
# The names of a column of `by` that holds calendar time.
_CALENDAR = re.compile(r"(?:^|[\W_])(?:year|yr|period|era|decade|cohort)(?:$|[\W_])", re.IGNORECASE)


def at_risk(study: Registry) -> pd.DataFrame:
    """The diagnostic "at_risk": each group's patients, and at each horizon its deaths and risk set."""
    groups, rows = study.groups, []
    entry = np.full(len(study.time), -1.0) if study.entry is None else study.entry
    for code in range(len(groups)):
        inside = groups.codes == code
        time, entered, dead = study.time[inside], entry[inside], study.event[inside] != 0
        for shown, at in zip(study.at, study.merged_at, strict=True):
            counts = {
                "deaths": np.sum(dead & (time <= at)),
                "at_risk": np.sum((entered < at) & (time >= at)),
            }
            rows.append({**groups.index("", code, time=shown), "patients": len(time), **counts})
    return pd.DataFrame(rows).drop(columns="term")


def tabulating(
    horizon: str | None,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Let an analysis take `by` and several periods. `horizon` names any argument of times."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            given: dict[str, Any] = kwargs
            if (
                given.get("by") is None
                and len(periods(given.get("period"), given.get("hybrid_from"))) < 2
            ):
                return function(*args, **kwargs)
            return _table(
                function, as_frame(args[0] if args else given.pop("data")), given, horizon
            )

        return run

    return decorate


def _cell(
    function: Callable[..., Result],
    rows: pd.DataFrame,
    given: Mapping[str, Any],
    horizon: str | None,
) -> tuple[Result | None, list[JaxsurvError]]:
    """The result at as many of the horizons as the cell reaches, and why not at more."""
    failures: list[JaxsurvError] = []
    times = given[horizon] if horizon else [None]
    for count in range(len(times), 0, -1):
        try:
            return function(
                rows, **{**given, **({horizon: times[:count]} if horizon else {})}
            ), failures
        except BadValueError:
            raise
        except JaxsurvError as error:
            failures.append(error)
    return None, failures


def _marked(result: Result) -> pd.DataFrame:
    """The summary, with a note on the rows that rest on few patients."""
    table = result._table.assign(note="")
    if "at_risk" in result.diagnostics:
        fewest = table["time"].map(result.diagnostics["at_risk"].groupby("time")["at_risk"].min())
        table.loc[fewest < _FEWEST, "note"] = f"fewer than {_FEWEST} at risk"
    elif result.diagnostics["deaths"]["observed"].min() < _FEWEST:
        table["note"] = f"fewer than {_FEWEST} deaths"
    return table


def _table(
    function: Callable[..., Result], frame: pd.DataFrame, given: dict[str, Any], horizon: str | None
) -> Result:
    names = column_names(frame, given.pop("by", None))
    for name in set(names) & set(_OWN_COLUMNS):
        raise InputError(f"The table has a column {name!r} of its own. Rename the one in `by`.")
    windows = periods(given.get("period"), given.get("hybrid_from"))
    matched = matched_to(given["life_table"], frame, given["age"], cast(LifeTableOptions, given))
    given["life_table"] = matched.table
    if horizon is not None:
        usual = np.array([1, 5]) / YEARS_IN[matched.time_unit]
        given[horizon] = requested_times(given.get(horizon, usual), horizon)
    cells: list[tuple[dict[str, object], np.ndarray]] = [({}, np.arange(len(frame)))]
    kept = np.arange(len(frame))
    if names:
        kept = kept[select(frame, {"by": names}, missing=given.get("missing", "drop")).used]
        frame = frame.iloc[kept]
        coded = joint_levels(frame, names)
        places = np.split(
            np.argsort(coded.codes, kind="stable"), np.cumsum(np.bincount(coded.codes))[:-1]
        )
        keys: list[Any] = [x if len(names) > 1 else (x,) for x in coded.values]
        cells = [
            (dict(zip(names, key, strict=True)), x) for key, x in zip(keys, places, strict=True)
        ]
    if len(cells) * max(len(windows), 1) > MAX_CELLS:
        raise InputError(
            f"`by` and `period` form more than {MAX_CELLS:,} cells. Cut measurements into groups."
        )

    found, remarks, first, error = [], [], None, None
    counts: dict[str, list[dict[str, object]]] = {}
    for key, rows in cells:
        for window in windows if len(windows) > 1 else [None]:
            index = key | ({"period": str(window)} if window else {})
            own = given | ({"period": (window.first, window.last)} if window else {})
            with holding_warnings() as notes, bucketed(many_cells=True):
                result, failures = _cell(function, frame.iloc[rows], own, horizon)
            if result is not None:
                relocate(result._table, kept[rows])
                for name in (x for x in _COUNTED if x in result.diagnostics):
                    records = result.diagnostics[name].to_dict("records")
                    counts.setdefault(name, []).extend(index | x | index for x in records)
            first, error = first or result, error or next(iter(failures), None)
            remarks += [index | {"remark": x} for x in dict.fromkeys([*map(str, failures), *notes])]
            found.append((index, None if result is None else _marked(result)))
    if first is None:
        raise type(error or InputError())(f"No cell has a result. In the first: {error}")
    table = _with_empty_rows(found, given[horizon] if horizon else None)
    if remarks:
        cells_with = len({joint_label(list(x.values())[:-1]) for x in remarks})
        warn(
            f"There are remarks on {cells_with:,} of {counted(len(found), 'cell')}, in the diagnostic "
            f"'remarks'. The first: {remarks[0]['remark']}"
        )
    columns, description = list(found[0][0]), first.description
    if len(windows) > 1:
        description = functools.reduce(
            lambda text, x: text.replace(x.phrase, ""), windows, description
        )
    return Result(
        table,
        f"{description.removesuffix('.')}; for each {', '.join(map(str, columns))}.",
        f"{counted(len(frame), 'row')} in {counted(len(found), 'cell')}. The column 'note' marks the "
        f"sparse ones. {100 * given.get('level', 0.95):g}% confidence intervals.",
        first.source,
        {
            "remarks": pd.DataFrame(remarks, columns=[*columns, "remark"]),
            **{name: pd.DataFrame(x) for name, x in counts.items()},
        },
        {
            **_forest(table, columns),
            **_trends(table, columns, windows, matched.time_unit, given.get("level", 0.95)),
        },
    )


def _with_empty_rows(
    found: list[tuple[dict[str, object], pd.DataFrame | None]], times: np.ndarray | None
) -> pd.DataFrame:
    """The cells' tables as one, with a row for each estimate that a cell could not give."""
    model = next(table for _, table in found if table is not None)
    scales = (
        model.groupby("term", sort=False)[SCALE_COLUMN].first().drop("difference", errors="ignore")
    )
    records = []
    for index, table in found:
        rows = [] if table is None else table.to_dict("records")
        absent = (
            [{}] * (not rows)
            if times is None
            else [{"time": t} for t in times if t not in {x["time"] for x in rows}]
        )
        blank = {"note": "no estimate", DF_COLUMN: np.inf}
        rows += [
            {"term": x, **when, **blank, SCALE_COLUMN: scale}
            for when in absent
            for x, scale in scales.items()
        ]
        records += [{**row, **index} for row in rows]
    columns = ["term", *found[0][0], *model.columns[1:]]
    table = pd.DataFrame(records).reindex(columns=columns)
    order = {term: place for place, term in enumerate(table["term"].unique())}
    return table.sort_values("term", key=lambda x: x.map(order), kind="stable", ignore_index=True)


def _title(term: str) -> str:
    names = {
        "smr": "Standardised mortality ratio",
        "disease": "Probability of dying of the disease",
    }
    return names.get(term) or term.replace("_", " ").capitalize()


def _middle(window: Period) -> float:
    """In years, so that a period of one calendar year is at that year's number."""
    return float(np.mean([x.year + x.day_of_year / 366 for x in (window.first, window.last)]) - 0.5)


def _trends(
    table: pd.DataFrame, columns: list[str], windows: Sequence[Period], unit: str, level: float
) -> dict[str, TrendPlot]:
    """The first term over the periods, or else over a column of `by` that is named for calendar time."""
    calendar = (
        "period" if len(windows) > 1 else next(filter(_CALENDAR.search, map(str, columns)), None)
    )
    if calendar not in table or len(values := table[calendar].unique()) < 2:
        return {}
    if len(windows) > 1:
        places = {str(x): _middle(x) for x in windows}
    else:
        numeric = table[calendar].dtype.kind in "iuf"
        places = {x: float(x if numeric else place) for place, x in enumerate(values)}
    term = table["term"].iloc[0]
    rows = table[table["term"] == term]
    # A cell without an estimate may have no group either.
    rows = rows[rows["group"].notna()] if "group" in rows else rows
    series = [x for x in (*columns, "group") if x in rows and x != calendar]
    lines = [", ".join(f"{x} = {cell(row[x])}" for x in series) for _, row in rows.iterrows()]
    title = _title(term)
    if "time" in rows:
        times = [f"{x:g} {unit.removesuffix('s') if x == 1 else unit}" for x in rows["time"]]
        if len(set(times)) > 1:
            lines = [", ".join(filter(None, pair)) for pair in zip(lines, times, strict=True)]
        else:
            title += f" at {times[0]}"
    drawn = rows.drop(columns=[*columns, "note"]).assign(
        term=lines, place=rows[calendar].map(places).astype(float)
    )
    drawn = drawn[drawn.groupby("term")["estimate"].transform("count") > 0]
    if drawn.empty:
        return {}
    plot = TrendPlot(
        drawn.sort_values("place", kind="stable"),
        "place",
        ["term"] * any(lines),
        f"{title}, with {100 * level:g}% confidence intervals",
        "Calendar period" if len(windows) > 1 else str(calendar),
        _title(term) + f" ({unit})" * (term == "life_lost"),
        1 if term == "smr" else None,
        ticks={place: period_name(cell(x)) for x, place in places.items()},
    )
    return {"trends": plot}


def _forest(table: pd.DataFrame, columns: list[str]) -> dict[str, ForestPlot]:
    term = table["term"].iloc[0]
    rows = table[(table["term"] == term) & table["estimate"].notna()]
    title, when = _title(term), ""
    if "time" in rows:
        rows, when = rows[rows["time"] == rows["time"].max()], f" at time {rows['time'].max():g}"
    if len(rows) > _MOST_DRAWN:
        return {}
    labels = [
        joint_label(x)
        for x in rows[[*columns, *["group"] * ("group" in rows)]].itertuples(False, None)
    ]
    return {
        "forest": ForestPlot(
            rows.drop(columns="note"), labels, title + when, title, log_axis=term == "smr"
        )
    }
