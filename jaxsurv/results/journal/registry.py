"""A cancer registry's table: a row for each cell, and columns for each time since diagnosis."""

import pandas as pd

from jaxsurv.results.documents.parts import Column, Row
from jaxsurv.results.journal import numbers
from jaxsurv.results.journal.estimates import REFERENCE, reference_keys
from jaxsurv.results.journal.source import (
    Layout,
    Source,
    is_tested,
    keys_of,
    nested,
    p_of,
    row_by,
    without_repeats,
)

_FUNCTIONS = ("net_survival", "crude_mortality", "life_lost", "mortality_ratio")
# With more, and no cells, the times are rows.
_MOST_TIMES = 5
_MARKS = "*†‡§"
_DEATHS = {
    "observed": "Observed deaths",
    "expected": "Expected deaths",
    "person_years": "Person-years",
}


def is_registry(source: Source) -> bool:
    """Whether the result compares patients with a life table, in cells or at a few times."""
    table = source.table
    few = "time" not in table or table["time"].nunique() <= _MOST_TIMES
    return source.function in _FUNCTIONS and "band_low" not in table and ("note" in table or few)


def registry(source: Source) -> Layout:
    """The numbers of patients and deaths come from the diagnostics, if the result has them."""
    table, stub = source.table, [x for x in source.index if x != "time"]
    timed = ["time"] * ("time" in source.index)
    keys = nested(keys_of(table, stub))
    # A cell that has no estimate at all has no groups either, and needs no row beside them.
    filled = {key[:-1] for key in keys if key[-1:] != (None,)}
    keys = [
        key for key in keys if "group" not in stub or key[-1] is not None or key[:-1] not in filled
    ]
    found = row_by(table, ["term", *timed, *stub])
    remarks = [
        x for x in dict.fromkeys(table.get("note", ())) if x and x != "no estimate" and pd.notna(x)
    ]
    marks = dict(zip(remarks, _MARKS, strict=False))
    columns = [Column(source.heading(x), stub=True) for x in stub] or [Column("", stub=True)]
    lines = without_repeats(
        [list(map(source.value, stub, key)) or ["All patients"] for key in keys]
    )

    def add(column: Column, cells: list[str]) -> None:
        if any(cells):
            columns.append(column)
            for line, text in zip(lines, cells, strict=True):
                line.append(text)

    at_risk = source.diagnostic("at_risk", "time", "patients", "deaths")
    counts, deaths = (
        row_by(at_risk, ["time", *stub]),
        row_by(source.diagnostic("deaths", *_DEATHS), stub),
    )
    patients = {key[1:]: numbers.count(row["patients"]) for key, row in counts.items()}
    add(Column("Patients"), [patients.get(key, "") for key in keys])
    for name, heading in _DEATHS.items():
        own = [deaths[key][name] if key in deaths else None for key in keys]
        add(
            Column(heading),
            [numbers.count(x and (round(x) if name == "person_years" else x)) for x in own],
        )
    for when in sorted(set(keys_of(table, timed))):
        spanner = source.described(timed, when).capitalize()
        own = [counts.get((*when, *key)) for key in keys]
        add(
            Column("Deaths", spanner),
            ["" if x is None else numbers.count(x["deaths"]) for x in own],
        )
        for term in source.terms:
            rows, whole = [found.get((term, *when, *key)) for key in keys], source.rows_of(term)
            if "group" in stub and not source.term(term).contrast:
                absent = [found.get((term, *when, *key[:-1], None)) for key in keys]
                rows = [y if x is None else x for x, y in zip(rows, absent, strict=True)]
            cells = [
                "" if x is None else source.estimate(x) + marks.get(x.get("note"), "") for x in rows
            ]
            references = reference_keys(source, stub, keys, [x for x in rows if x is not None])
            cells = [
                REFERENCE if key in references else x for key, x in zip(keys, cells, strict=True)
            ]
            add(Column(source.with_interval(source.measure(term), whole), spanner), cells)
            if is_tested(whole) and term != "excess_rate":  # which has the test of the SMR
                add(Column("P value", spanner), list(map(p_of, rows)))
    notes = ["Deaths are from any cause, counted up to each time."] * bool(counts)
    notes += [f"{mark} {text.capitalize()}." for text, mark in marks.items()]
    return Layout(columns, list(map(Row, lines)), notes)
