"""Regression models: a row for each term, and the levels of a category below its name."""

import re

import numpy as np
import pandas as pd

from jaxsurv.results.documents.parts import Column, Row
from jaxsurv.results.journal import numbers
from jaxsurv.results.journal.labels import factor_of
from jaxsurv.results.journal.source import Layout, Source, is_tested, p_of, row_by, rows_by
from jaxsurv.results.journal.vocabulary import SHORT
from jaxsurv.results.references import stated_references

_RATIOS = re.compile(r"(?:^|: the coefficients are )(log )?([a-z ]*?ratio)s\b", re.IGNORECASE)
# These describe the baseline, and are no ratios.
_BASELINE = re.compile(r"Intercept|log\(time\)|rcs\(log\(time\)\)\[\d+\]")
_OVER_TIME = re.compile(r".*:(log\(time\)|rcs\(log\(time\)\)\[\d+\])")


def unlogged(text: str) -> str:
    """The description of a model, once its log ratios are shown as ratios."""
    text = re.sub(r"^Log (?=[a-z ]*ratios)(\w)", lambda x: x[1].upper(), text)
    return text.replace("the coefficients are log ", "the estimates are ")


class Effects:
    """A model's coefficients as they are printed, which is as ratios if they are log ratios.

    Attributes:
        table: the summary's rows on that scale, without those of the baseline.
        name: what they are, such as "HR".
    """

    def __init__(self, source: Source) -> None:
        found, table = _RATIOS.search(source.result.description), source.table
        baseline = table["term"].map(lambda x: bool(_BASELINE.fullmatch(str(x))))
        self.source, self.ratios = source, bool(found) and not baseline.all()
        self.table, self.name, self.notes = table, "Coefficient", []
        if found and self.ratios:
            self.table, what = table[~baseline].copy(), found[2].lower()
            self.name = SHORT.get(what, what.capitalize())
            if found[1]:
                limits = [x for x in ("estimate", "conf_low", "conf_high") if x in table]
                with np.errstate(over="ignore"):
                    self.table[limits] = np.exp(self.table[limits].astype(float))
            terms = map(str, self.table["term"])
            if not all(factor_of(x) or source.labels.names_both(x) for x in terms):
                self.notes.append(
                    "For a numeric variable, the ratio is for an increase of one unit."
                )
            if any(_OVER_TIME.fullmatch(str(x)) for x in table["term"]):
                self.notes.append(
                    "For an effect that changes with time, its own row is the ratio at time 1, and "
                    "the rows of its products with log(time) multiply that."
                )
        self._styles = {
            term: numbers.Style.of(rows, "ratio" if self.ratios else "number", source.digits)
            for (term,), rows in rows_by(self.table, ["term"]).items()
        }

    @property
    def heading(self) -> str:
        """'HR (95% CI)'."""
        return self.source.with_interval(self.name, self.table)

    def estimate(self, row: pd.Series | None) -> str:
        """One of those rows as text. A ratio of 0 or infinity is where the likelihood has no maximum."""
        if row is None:
            return ""
        if np.isinf(row["estimate"]) or (self.ratios and row["estimate"] == 0):
            return numbers.NOT_ESTIMABLE
        return self._styles[row["term"]].interval(row)


def coefficients(source: Source) -> Layout:
    """Several fits, as with `by`, are side by side."""
    effects, labels = Effects(source), source.labels
    fits = {key: row_by(x, ["term"]) for key, x in rows_by(effects.table, source.index).items()}
    tested, columns = is_tested(effects.table), [Column("Variable", stub=True)]
    for key in fits:
        spanner = source.described(source.index, key)
        columns += [Column(effects.heading, spanner), *[Column("P value", spanner)] * tested]

    def cells(term: str) -> list[str]:
        found = (each.get((term,)) for each in fits.values())
        return [x for row in found for x in (effects.estimate(row), *[p_of(row)] * tested)]

    references = stated_references(source.result.inference)
    variables: dict[tuple[str, bool], dict[str, str]] = {}
    for term in map(str, effects.table["term"].unique()):
        name, level = factor_of(term) or (term, None)
        if level is None and labels.names_both(term):
            level, references[term] = "1", "0"
        variables.setdefault((name, level is not None), {})[term] = level or ""
    rows = []
    for (name, categorical), levels in variables.items():
        if not categorical:
            rows.append(Row([labels.term(name), *cells(name)]))
            continue
        rows.append(Row([labels.variable(name)], heading=True))
        if name in references:
            word = "1 (reference)" if effects.ratios else "0 (reference)"
            used = [any((term,) in each for term in levels) for each in fits.values()]
            own = [x for has in used for x in (word * has, *[""] * tested)]
            rows.append(Row([labels.level([name], references[name]), *own], indented=True))
        rows += [
            Row(
                [
                    (term != name and labels.given(term)) or labels.level([name], level),
                    *cells(term),
                ],
                indented=True,
            )
            for term, level in levels.items()
        ]
    return Layout(columns, rows, effects.notes)
