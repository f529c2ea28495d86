"""A paper's Table 2: a row for each outcome, with each group's events and the contrasts."""

import math

import pandas as pd

from jaxsurv.results.documents.parts import Column, Row
from jaxsurv.results.journal import numbers
from jaxsurv.results.journal.source import (
    Key,
    Layout,
    Source,
    is_tested,
    keys_of,
    nested,
    p_of,
    row_by,
    without_repeats,
)
from jaxsurv.results.plots.units import DAYS_IN

_YEARS_IN = {unit: days / DAYS_IN["years"] for unit, days in DAYS_IN.items() if days >= 1}
_COUNTS = ("patients", "events")
_CONTROL = "†"


def _rate_style(source: Source) -> tuple[str, numbers.Style]:
    """Rates are per 100, or per as many more as makes the typical one 1 or more."""
    rows, years = source.rows_of("rate"), _YEARS_IN.get(source.unit)
    typical = rows["estimate"][rows["estimate"] > 0].median() / (years or 1)
    power = 2 if pd.isna(typical) else min(max(-math.floor(math.log10(typical)), 2), 5)
    places = 1 if source.digits is None else source.digits
    heading = f"Rate per {10**power:,} {'person-years' if years else 'units of person-time'}"
    return heading, numbers.Style(places, 10**power / (years or 1))


def _column(source: Source, term: str, rows: list[pd.Series | None]) -> tuple[str, list[str]]:
    """A term's heading and cells."""
    years = _YEARS_IN.get(source.unit)
    if term in _COUNTS:
        return term.capitalize(), ["" if x is None else numbers.count(x["estimate"]) for x in rows]
    if term == "person_time":
        heading, style = "Person-years" if years else "Person-time", numbers.Style(0, years or 1)
    elif term == "rate":
        heading, style = _rate_style(source)
    else:
        heading = source.with_interval(source.measure(term), source.rows_of(term))
        return heading, list(map(source.estimate, rows))
    return heading, ["" if x is None else style.number(x["estimate"]) for x in rows]


def outcomes(source: Source) -> Layout:
    """The groups' columns come first, and then those of each comparison."""
    table, labels = source.table, source.labels
    times = table["time"].dropna().unique() if "time" in table else []
    stub = [x for x in source.index if x != "group" and (x != "time" or len(times) > 1)]
    stub.sort(key=lambda x: (x == "time", x == "outcome"))
    keys, found = nested(keys_of(table, stub)), row_by(table, ["term", "group", *stub])
    contrasts = [x for x in source.terms if source.term(x).contrast]
    groups = [x for (x,) in dict.fromkeys(keys_of(table, ["group"]))]
    # One p-value is shown for each comparison: that of its last contrast, the hazard ratio.
    tested = [x for x in contrasts if is_tested(source.rows_of(x))][-1:]

    controls = source.argument("negative_controls") or []
    controls = {str(x) for x in ([controls] if isinstance(controls, str) else controls)}

    def stub_of(key: Key) -> list[str]:
        own = zip(stub, key, strict=True)
        return [
            source.value(x, y) + _CONTROL * (x == "outcome" and str(y) in controls) for x, y in own
        ]

    columns = [Column(source.heading(x), stub=True) for x in stub]
    cells = [list(x) for x in zip(*without_repeats(list(map(stub_of, keys))), strict=True)]
    for contrast, group in [(x, y) for x in (False, True) for y in groups]:
        spanner = source.described(
            ["group"], (group,), contrasts[0] if contrast and contrasts else None
        )
        own = []
        for term in (x for x in source.terms if (x in contrasts) == contrast):
            rows = [found.get((term, group, *key)) for key in keys]
            if all(x is None for x in rows):
                continue
            heading, texts = _column(source, term, rows)
            if term == "patients" and len(sizes := set(texts) - {""}) == 1:
                spanner += f" (n = {sizes.pop()})"
                continue
            own.append((labels.given(term) or heading if term in _COUNTS else heading, texts))
            if term in tested:
                own.append((f"P value for {source.term(term).name}", list(map(p_of, rows))))
        columns += [Column(heading, spanner) for heading, _ in own]
        cells += [texts for _, texts in own]
    notes = [
        f"Risks and restricted means are up to {source.time(x)}." for x in times if len(times) == 1
    ]
    if controls & set(map(str, table["outcome"])):
        notes.append(f"{_CONTROL} Negative control outcome, on which no effect is expected.")
    return Layout(columns, list(map(Row, zip(*cells, strict=True))), notes)
