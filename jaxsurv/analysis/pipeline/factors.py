"""`subgroups=`: the whole sample, and then the subgroups of one factor at a time."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.hypotheses import drawn_interaction
from jaxsurv.analysis.pipeline.imputing import Analysis
from jaxsurv.analysis.pipeline.subgroups import within_subgroups
from jaxsurv.data.columns import column_names
from jaxsurv.errors import InputError, plain
from jaxsurv.results.plots.canvas import Plot
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.result import Result
from jaxsurv.results.tables import p_value

OVERALL = "Overall"


def one_factor_at_a_time(
    analyse: Analysis, frame: pd.DataFrame, given: Mapping[str, Any], compares: bool
) -> Result:
    """`analyse(frame, given)` overall, and within the levels of each column in `subgroups`."""
    names = list(dict.fromkeys(column_names(frame, given["subgroups"])))
    if "by" in given:
        raise InputError(
            "`by` crosses its columns, and `subgroups` takes them one at a time. Give only one of them."
        )
    if not names or OVERALL in names:
        raise InputError(f"`subgroups` must name one or more columns, none of them {OVERALL!r}.")
    overall = analyse(frame, given)
    factors = {
        name: within_subgroups(analyse, frame, {**given, "by": name}, compares, "subgroups")
        for name in names
    }
    table = _with_factor({OVERALL: overall._table, **{x: y._table for x, y in factors.items()}})
    absent = {
        x: y for each in factors.values() for x, y in each.diagnostics.get("absent", {}).items()
    }
    notes = "".join(f" No result where {label}; see the diagnostic 'absent'." for label in absent)
    return Result(
        table,
        f"{overall.description.removesuffix('.')}, overall and within subgroups of "
        f"{', '.join(map(str, names))}.",
        overall.inference + notes,
        overall.source,
        {
            "overall": overall,
            "subgroups": {name: x.diagnostics["subgroups"] for name, x in factors.items()},
            "subgroup_sizes": partial(_sizes, overall, factors),
            **({"absent": absent} if absent else {}),
        },
        _forest(overall, factors),
        _hypotheses=[x.labelled(factor=name) for name, y in factors.items() for x in y._hypotheses],
    )


def _with_factor(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    parts = []
    for name, table in tables.items():
        levels = table["subgroup"].astype(object) if "subgroup" in table else None
        table, place = table.drop(columns="subgroup", errors="ignore"), int("term" in table)
        table.insert(place, "factor", name)
        table.insert(place + 1, "subgroup", pd.Series(levels, table.index, object))
        parts.append(table)
    return pd.concat(parts, ignore_index=True)


def _size(result: Result) -> pd.DataFrame:
    """The patients and events of each group, or of all if the analysis has no groups."""
    if "rows" in result.diagnostics.get("groups", ()):
        table = result.diagnostics["groups"]
        matched = "matched" in table
        names = ["group", *(("matched", "matched_events") if matched else ("rows", "events"))]
        return table[names].set_axis(["group", "patients", "events"], axis=1)
    sample = result.diagnostics.get("sample", {})
    patients = sample.get("subjects", sample.get("rows", np.nan))
    return pd.DataFrame({"group": [None], "patients": patients, "events": sample.get("events")})


def _sizes(overall: Result, factors: Mapping[str, Result]) -> pd.DataFrame:
    tables = {
        name: pd.concat(_size(x).assign(subgroup=level) for level, x in own.items())
        for name, own in ((name, x.diagnostics["subgroups"]) for name, x in factors.items())
    }
    return _with_factor(
        {OVERALL: _size(overall), **{x: y.reset_index(drop=True) for x, y in tables.items()}}
    )


def _forest(overall: Result, factors: Mapping[str, Result]) -> dict[str, Plot]:
    """The usual forest, with events and patients, and each factor's test of interaction."""
    whole = overall._plots.get("forest")
    if not isinstance(whole, ForestPlot) or not all("forest" in x.plots for x in factors.values()):
        return {x: y for x, y in overall._plots.items() if x != "forest"}
    parts: list[tuple[str, str, Result]] = [("", OVERALL, overall)]
    for name, result in factors.items():
        levels = result.diagnostics["subgroups"].items()
        parts += [(str(name), str(plain(level)), x) for level, x in levels]
    groups, single = _size(overall)["group"].tolist(), len(whole.labels) == 1
    tables, rows = [], []
    for section, label, result in parts:
        forest, size = result._plots["forest"], _size(result).set_index("group").reindex(groups)
        assert isinstance(forest, ForestPlot)
        cells = [
            f"{y:,.0f}/{x:,.0f}" if pd.notna(x) and pd.notna(y) else "" for x, y in size.to_numpy()
        ]
        tables.append(forest.table)
        for place, own in enumerate(forest.labels):
            shown = cells if place == 0 else [""] * len(cells)
            rows.append((section, label if single else f"{label}: {own}", *shown))
    sections, labels, *counts = map(list, zip(*rows, strict=True))
    headers = list(overall.diagnostics.get("sample", {}).get("by_group", [""]))
    columns = {
        f"{header}\nEvents/patients".strip(): own
        for header, own in zip(headers, counts, strict=True)
    }
    tests = {str(name): drawn_interaction(x) for name, x in factors.items()}
    if any(tests.values()):
        columns["P for interaction"] = [
            p_value(test.p_value) if (test := tests.get(x)) and x not in sections[:row] else ""
            for row, x in enumerate(sections)
        ]
    table = pd.concat(tables, ignore_index=True)
    more = {"sections": sections, "columns": columns, "overall": 0 if single else None}
    return {"forest": replace(whole, table=table, labels=labels, note="", **more)}  # type: ignore[arg-type]
