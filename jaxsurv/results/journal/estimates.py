"""The layouts that any summary fits: a column for each term, or a row for each estimate."""

import re
from collections.abc import Sequence

import pandas as pd

from jaxsurv.results.documents.parts import Column, Row
from jaxsurv.results.journal import numbers
from jaxsurv.results.journal.source import (
    GROUPS,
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
from jaxsurv.results.journal.vocabulary import TESTS, words
from jaxsurv.results.tables import ESTIMATE_COLUMNS, cell

_MOST_TERMS = 4
REFERENCE = "Reference"


def _further(source: Source) -> list[str]:
    """The summary's columns that no layout knows of, if they hold anything."""
    known = {"term", "p_value", *ESTIMATE_COLUMNS, *source.index}
    return [x for x in source.table if x not in known and source.table[x].map(cell).any()]


def _has_band(rows: pd.DataFrame) -> bool:
    return "band_low" in rows and bool(rows["band_low"].notna().any())


def _band(source: Source, row: pd.Series | None) -> str:
    return (
        "" if row is None else source.style(row["term"]).limits(row["band_low"], row["band_high"])
    )


def _band_column(source: Source) -> Column:
    return Column(f"Simultaneous {source.interval.replace('CI', 'band')}")


def _stub(source: Source) -> list[str]:
    """The index columns with the groups last. One time is left to the footnote, if that gives it."""
    names = sorted(source.index, key=lambda x: (x in GROUPS, x == "time"))
    times = source.table["time"].dropna().unique() if "time" in names else []
    given = re.findall(
        r"(?:up to|= |\bto|\bat) ?(\d+(?:\.\d+)?)", source.result.description.partition(", ")[0]
    )
    said = len(times) == 1 and cell(times[0]) in given
    return [x for x in names if not (x == "time" and said and len(names) > 1)]


def fits_by_term(source: Source) -> bool:
    """Whether `by_term` shows every number of the summary."""
    few = len(source.terms) <= _MOST_TERMS and all(map(source.is_known, source.terms))
    distinct = len(set(keys_of(source.table, ["term", *source.index]))) == len(source.table)
    return few and distinct and bool(source.index) and not _further(source)


def _sizes(source: Source, stub: list[str], keys: list[Key]) -> list[str]:
    """Each row's events and patients, where a row is one group; otherwise none."""
    shared = [x for x in ("subgroup", "group") if x in stub]
    sizes = row_by(source.diagnostic("groups", "rows", "events"), shared)
    if "cause" in stub or source.argument("subject", "cause") is not None or "group" not in shared:
        return []
    own = [tuple(key[stub.index(x)] for x in shared) for key in keys]
    if len(set(own)) < len(own) or not set(own) <= sizes.keys():
        return []
    return [f"{numbers.count(sizes[x]['events'])}/{numbers.count(sizes[x]['rows'])}" for x in own]


def reference_keys(
    source: Source, stub: list[str], keys: list[Key], rows: Sequence[pd.Series]
) -> set[Key]:
    """The keys of the one group that is not among the `rows` of a contrast, wherever another group is."""
    if not rows or not source.term(rows[0]["term"]).contrast or not stub or stub[-1] not in GROUPS:
        return set()
    compared = keys_of(pd.DataFrame(rows), stub)
    settings = {key[:-1] for key in compared}
    lacking = {key for key in keys if key[:-1] in settings} - set(compared)
    return lacking if len({key[-1] for key in lacking}) == 1 else set()


def _with_reference_group(source: Source, stub: list[str], keys: list[Key]) -> list[Key]:
    """For a summary of contrasts alone, the keys with those of the group that it leaves out."""
    sizes = source.diagnostic("groups", "group")
    if stub[-1] != "group" or not all(source.term(x).contrast for x in source.terms):
        return keys
    groups = [x for (x,) in dict.fromkeys(keys_of(sizes, ["group"]))]
    if len(set(groups) - {key[-1] for key in keys}) != 1:
        return keys
    settings = dict.fromkeys(key[:-1] for key in keys)
    return list(dict.fromkeys([*((*x, group) for x in settings for group in groups), *keys]))


def by_term(source: Source) -> Layout:
    """A row for each group, time and so on, with its estimates and contrasts side by side."""
    stub = _stub(source)
    keys = _with_reference_group(source, stub, nested(keys_of(source.table, stub)))
    columns = [Column(source.heading(x), stub=True) for x in stub]
    lines = without_repeats([list(map(source.value, stub, key)) for key in keys])
    notes = []

    def add(column: Column, cells: list[str]) -> None:
        columns.append(column)
        for line, text in zip(lines, cells, strict=True):
            line.append(text)

    if sizes := _sizes(source, stub, keys):
        add(Column("Events/patients"), sizes)
        notes.append("Events and patients are counted without weights, over the whole follow-up.")
    for term in source.terms:
        own = source.rows_of(term)
        found = row_by(own, stub)
        references = reference_keys(source, stub, keys, list(found.values()))
        cells = [REFERENCE if x in references else source.estimate(found.get(x)) for x in keys]
        add(Column(source.with_interval(source.measure(term), own)), cells)
        if is_tested(own):
            add(Column("P value"), [p_of(found.get(x)) for x in keys])
        if _has_band(own):
            heading = _band_column(source).heading.lower()
            add(
                Column(f"{source.measure(term)}, {heading}"),
                [_band(source, found.get(x)) for x in keys],
            )
    return Layout(columns, list(map(Row, lines)), notes)


def by_row(source: Source) -> Layout:
    """A row for each estimate."""
    table, further = source.table, _further(source)
    outer = [x for x in source.index if x == "subgroup"]
    inner = [x for x in _stub(source) if x not in outer]
    keys = keys_of(table, [*outer, "term", *inner])
    ranks = {key: place for place, key in enumerate(nested(keys))}
    order = sorted(range(len(keys)), key=lambda x: ranks[keys[x]])
    stubs = [
        [source.measure(str(x)) if name == "term" else source.value(name, x) for name, x in pairs]
        for pairs in (zip([*outer, "term", *inner], keys[place], strict=True) for place in order)
    ]
    band, tested = _has_band(table), is_tested(table)
    columns = [
        *(
            Column(x, stub=True)
            for x in (*map(source.heading, outer), "Measure", *map(source.heading, inner))
        ),
        Column(source.with_interval("Estimate", table)),
        *[_band_column(source)] * band,
        *[Column("P value")] * tested,
        *(Column(words(x)) for x in further),
    ]
    lines = without_repeats(stubs)
    for line, (_, row) in zip(lines, table.iloc[order].iterrows(), strict=True):
        line += [
            source.estimate(row),
            *([_band(source, row)] if band else []),
            *[p_of(row)] * tested,
        ]
        line += [cell(row[x]) for x in further]
    return Layout(columns, list(map(Row, lines)))


def are_tests(source: Source) -> bool:
    """Whether the summary holds test statistics alone."""
    return all(x in TESTS and source.is_known(x) for x in source.terms) and not _further(source)


def tests(source: Source) -> Layout:
    """Each group's observed and expected events, and a row for each test."""
    events, rows = source.diagnostic("events", "group", "observed", "expected"), []
    names = [x for x in events if x not in ("observed", "expected")]
    for key, (_, row) in zip(keys_of(events, names), events.iterrows(), strict=True):
        counts = [numbers.count(row["observed"]), numbers.fixed(row["expected"], 1)]
        rows.append(Row([source.described(names, key), *counts]))
    counted = [Column("Observed events"), Column("Expected events")] * bool(rows)
    style = numbers.Style(2 if source.digits is None else source.digits)
    for key, (_, row) in zip(
        keys_of(source.table, source.index), source.table.iterrows(), strict=True
    ):
        name = ", ".join(
            filter(None, (source.measure(row["term"]), source.described(source.index, key)))
        )
        rows.append(Row([name, *[""] * len(counted), style.interval(row), p_of(row)]))
    stub = Column("Group or test" if counted else "Test", stub=True)
    return Layout([stub, *counted, Column("Statistic"), Column("P value")], rows)
