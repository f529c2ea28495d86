"""The table of sensitivity analyses: a row for each analysis."""

import pandas as pd

from jaxsurv.results.documents.parts import Column, Row
from jaxsurv.results.journal import numbers
from jaxsurv.results.journal.source import Layout, Source, is_tested, p_of, rows_by
from jaxsurv.results.journal.vocabulary import words

_STRENGTHS = {
    "e_value": "The E-value is the least risk ratio that an unmeasured confounder would need with both "
    "the exposure and the outcome to explain away the estimate, or its limit nearer to the null.",
    "e_value_limit": "",
    "tipping_lambda": "The tipping Λ is the least factor by which unmeasured confounding would have to "
    "change the odds of exposure to overturn the finding.",
}


def robustness(source: Source) -> Layout:
    """If there are several contrasts, each is a section."""
    table, about = source.table, source.diagnostic("analyses", "analysis")
    outer = ["term", *(x for x in source.index if x != "analysis")]
    # The horizon of a landmark analysis may differ from the others', and opens no section.
    if not table.duplicated([x for x in ("analysis", *outer) if x != "time"]).any():
        outer = [x for x in outer if x != "time"]
    sections = rows_by(table, outer)
    if list(about["analysis"]) != list(table["analysis"]):
        # Sizes belong to an analysis, but the other numbers to just one of its contrasts.
        own = about if len(sections) == 1 else about.drop(columns=list(_STRENGTHS), errors="ignore")
        about = (
            own.drop_duplicates("analysis", keep=False)
            .set_index("analysis")
            .reindex(table["analysis"])
        )
    counts, strengths = (
        [x for x in names if x in about and about[x].notna().any()]
        for names in (("patients", "events"), _STRENGTHS)
    )
    times = table["time"].dropna().unique() if "time" in table and "time" not in outer else []
    timed, tested, one_term = len(times) > 1, is_tested(table), len(source.terms) == 1
    places = 2 if source.digits is None else source.digits
    rows = []
    for (term, *key), own in sections.items():
        if len(sections) > 1:
            words_of = [
                source.measure(str(term)) * (not one_term),
                source.described(outer[1:], tuple(key), term),
            ]
            rows.append(Row([", ".join(filter(None, words_of))], heading=True))
        for place, row in own.iterrows():
            more = about.iloc[place]
            cells = [
                source.value("analysis", row["analysis"]),
                *[source.value("time", row.get("time"))] * timed,
                *(numbers.count(more[x]) for x in counts),
                source.estimate(row),
                *[p_of(row)] * tested,
                *("" if pd.isna(more[x]) else numbers.fixed(more[x], places) for x in strengths),
            ]
            rows.append(Row(cells, indented=len(sections) > 1))
    headings = [
        *[source.heading("time")] * timed,
        *map(words, counts),
        source.with_interval(source.measure(source.terms[0]) if one_term else "Estimate", table),
        *["P value"] * tested,
        *map(words, strengths),
    ]
    setting = [
        source.described(outer[1:], key[1:], key[0]) for key in sections if len(sections) == 1
    ]
    setting = [*filter(None, setting), *(source.time(x) for x in times if not timed)]
    notes = [f"Estimates are for {', at '.join(setting)}."] * bool(setting)
    notes += [_STRENGTHS[x] for x in strengths]
    return Layout([Column("Analysis", stub=True), *map(Column, headings)], rows, notes)
