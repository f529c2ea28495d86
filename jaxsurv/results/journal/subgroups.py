"""The table of subgroup analyses: the main contrast within the levels of each factor."""

import pandas as pd

from jaxsurv.results.documents.parts import Column, Row
from jaxsurv.results.journal import numbers
from jaxsurv.results.journal.coefficients import Effects
from jaxsurv.results.journal.source import (
    Key,
    Layout,
    Source,
    keys_of,
    row_by,
    rows_by,
)
from jaxsurv.results.journal.vocabulary import TERMS

OVERALL = "Overall"


def main_contrast(source: Source) -> str | None:
    """The term that is compared among subgroups."""
    known = [x for x in TERMS if x in source.terms and source.is_known(x)]
    return next((x for x in known if TERMS[x].contrast), None)


def _interaction(tests: pd.DataFrame, factor: object, setting: dict[str, object]) -> str:
    """The p-value of the one test for that factor that nothing in the `setting` rules out."""
    names = ["factor", *(x for x in setting if x in tests)]
    wanted = [factor, *(setting[x] for x in names[1:])]
    found = [
        value
        for key, value in zip(keys_of(tests, names), tests["p_value"], strict=True)
        if all(x is None or x == y for x, y in zip(key, wanted, strict=True))
    ]
    return numbers.p_value(found[0]) if len(found) == 1 else ""


def subgroups(source: Source) -> Layout:
    """If there are several such contrasts, as at several times, each is a section."""
    labels, effects = source.labels, Effects(source) if source.is_regression else None
    main = None if effects else main_contrast(source)
    table = effects.table if effects else source.rows_of(main) if main else source.table
    outer = ["term", *(x for x in source.index if x not in ("factor", "subgroup"))]
    sections, one_term = rows_by(table, outer), table["term"].nunique() == 1
    tests = source.diagnostic("interaction", "factor", "p_value")
    counted = source.diagnostic("subgroup_sizes", "factor", "subgroup", "patients", "events")
    counted = counted.reindex(columns=["factor", "subgroup", "group", "patients", "events"])
    sizes = row_by(counted, ["factor", "subgroup", "group"])
    groups = [x for (x,) in dict.fromkeys(keys_of(counted, ["group"]))]

    def cells(key: Key, row: pd.Series) -> list[str]:
        own = (sizes.get((*key, group)) for group in groups)
        shown = [
            "" if x is None else f"{numbers.count(x['events'])}/{numbers.count(x['patients'])}"
            for x in own
        ]
        return [*shown, (effects or source).estimate(row)]

    def name(term: object) -> str:
        return labels.term(str(term)) if effects else source.measure(str(term))

    rows = []
    for setting, part in sections.items():
        if len(sections) > 1:
            texts = [
                name(setting[0]) * (not one_term),
                source.described(outer[1:], setting[1:], setting[0]),
            ]
            rows.append(Row([", ".join(filter(None, texts))], heading=True))
        for (factor,), own in rows_by(part, ["factor"]).items():
            levels = row_by(own, ["factor", "subgroup"])
            if (whole := levels.pop((factor, None), None)) is not None:
                rows.append(Row([labels.variable(factor), *cells((factor, None), whole)]))
            if levels:
                p_value = _interaction(tests, factor, dict(zip(outer, setting, strict=True)))
                blank = [""] * (len(groups) + 1)
                rows.append(
                    Row(
                        [labels.variable(factor), *blank, *[p_value] * bool(len(tests))],
                        heading=len(sections) == 1,
                    )
                )
            rows += [
                Row([labels.level([factor], key[1]), *cells(key, row)], indented=True)
                for key, row in levels.items()
            ]
    measure = name(table["term"].iloc[0]) if one_term else "Estimate"
    columns = [
        Column("Subgroup", stub=True),
        *(
            Column("Events/patients")
            if x is None
            else Column(source.value("group", x, True), "Events/patients")
            for x in groups
        ),
        Column(effects.heading if effects else source.with_interval(measure, table)),
        *[Column("P value for interaction")] * bool(len(tests)),
    ]
    notes = list(effects.notes) if effects else []
    if len(sections) == 1:
        setting = next(iter(sections))
        texts = [
            name(setting[0]) * bool(effects),
            source.described(outer[1:], setting[1:], setting[0]),
        ]
        notes += [f"Estimates are for {', '.join(filter(None, texts))}."] * any(texts)
    return Layout(columns, rows, notes)
