"""What every layout reads from a result: its rows, and the words and styles for them."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from jaxsurv.errors import plain
from jaxsurv.results.calls import level_of
from jaxsurv.results.documents.parts import Column, Row
from jaxsurv.results.journal import numbers
from jaxsurv.results.journal.labels import Labels
from jaxsurv.results.journal.vocabulary import IN_ANOTHERS_UNIT, METHODS, TERMS, Term, words
from jaxsurv.results.plots.units import DAYS_IN
from jaxsurv.results.ratios import as_ratios
from jaxsurv.results.record import Record
from jaxsurv.results.scales import public
from jaxsurv.results.tables import cell, period_name

Key = tuple[Hashable, ...]

# The columns that hold what is compared, and the arguments that name a column's variables.
GROUPS = ("group", "strategy")
_VARIABLES = {"group": ("exposure", "group"), "subgroup": ("by",), "cause": ("event",)}
_MODELS = ("cox", "fine_gray", "flexible_parametric", "excess_hazard", "relative_hazard")
# Their terms are named by the user.
_OWN_TERMS = ("infer", "derive")
_AGES = ("lifetime_risk", "selection_sensitivity")
_OWN_CLOCKS = {"g_formula": "periods", "marginal_structural": "periods", "relative_survival": ""}
# What is compared, by the words of a description, where the summary has only contrasts.
_DESCRIBED = {
    "rmst": "restricted mean survival time",
    "rmtl": "time lost",
    "quantile": "median survival",
    "incidence": "cumulative incidence",
    "survival": r"^survival by|difference in survival",
}


class Layout(NamedTuple):
    """The body of a table, with the notes that are particular to it."""

    columns: Sequence[Column]
    rows: Sequence[Row]
    notes: Sequence[str] = ()
    title: str = ""


def keys_of(table: pd.DataFrame, columns: Sequence[str]) -> list[Key]:
    """Each row's values in `columns`, with None for a missing one."""
    values = [[None if pd.isna(x) else plain(x) for x in table[name]] for name in columns]
    return list(zip(*values, strict=True)) if values else [()] * len(table)  # type: ignore[arg-type]


def rows_by(table: pd.DataFrame, columns: Sequence[str]) -> dict[Key, pd.DataFrame]:
    """The rows for each of those keys, in order of appearance."""
    places: dict[Key, list[int]] = {}
    for place, key in enumerate(keys_of(table, columns)):
        places.setdefault(key, []).append(place)
    return {key: table.iloc[own] for key, own in places.items()}


def row_by(table: pd.DataFrame, columns: Sequence[str]) -> dict[Key, pd.Series]:
    """The row of each key; none for a key that has several, or if a column is absent."""
    if not set(columns) <= set(table.columns):
        return {}
    return {key: x.iloc[0] for key, x in rows_by(table, columns).items() if len(x) == 1}


def nested(keys: Iterable[Key]) -> list[Key]:
    """The distinct keys, sorted so that each column keeps the order in which its values appear."""
    keys = list(dict.fromkeys(keys))
    ranks = [{x: i for i, x in enumerate(dict.fromkeys(own))} for own in zip(*keys, strict=True)]
    return sorted(keys, key=lambda key: [rank[x] for rank, x in zip(ranks, key, strict=True)])


def without_repeats(lines: Sequence[Sequence[str]]) -> list[list[str]]:
    """Rows of stub cells, blank as far as they repeat the row above. The last cell always stays."""
    return [
        [
            "" if own[: i + 1] == above[: i + 1] and i < len(own) - 1 else x
            for i, x in enumerate(own)
        ]
        for above, own in zip([[], *lines], lines, strict=False)
    ]


@dataclass(frozen=True)
class Source:
    """A `result` that is being laid out with those `labels` and `digits`."""

    result: Record
    labels: Labels = field(default_factory=Labels)
    digits: int | None = None

    @cached_property
    def table(self) -> pd.DataFrame:
        """The summary."""
        table = self.result.summary().reset_index(drop=True)
        if self._corrected == "cox" and not self.argument("hazard_ratios"):
            table = public(as_ratios(table))
        return (
            table
            if "term" in table
            else table.reindex(columns=["term", *table]).fillna({"term": ""})
        )

    @cached_property
    def index(self) -> list[str]:
        """The columns, besides `term`, that say what each row is."""
        names = list(self.table.columns)
        before = names[: names.index("estimate")]
        return [x for x in before if x not in ("term", "note") and self.table[x].notna().any()]

    @property
    def terms(self) -> list[str]:
        """The distinct terms."""
        return list(dict.fromkeys(self.table["term"]))

    @property
    def function(self) -> str:
        """The name of the analysis."""
        return str(self.result.call.get("function", ""))

    @property
    def is_regression(self) -> bool:
        """Whether the terms are a model's coefficients."""
        return self.function in _MODELS or self.function.endswith(("_regression", "_modification"))

    @property
    def _corrected(self) -> str:
        """The analysis whose estimate is corrected for a confounder; empty for any other result."""
        inner = self.argument("result") if self.function == "lin_psaty_kronmal" else None
        return str((inner or {}).get("function", ""))

    def argument(self, *names: str) -> Any:
        """The first of `names` that the call has, or that of the result which it was made from."""
        call = self.result.call
        while arguments := call.get("arguments"):
            for name in names:
                if arguments.get(name) is not None:
                    return arguments[name]
            call = arguments.get("result") if isinstance(arguments.get("result"), dict) else {}
        return None

    def diagnostic(self, name: str, *columns: str) -> pd.DataFrame:
        """A diagnostic table with those columns; empty if the result has none, as when it was loaded."""
        found = self.result.diagnostics.get(name)
        usable = isinstance(found, pd.DataFrame) and set(columns) <= set(found.columns)
        return found if usable else pd.DataFrame(columns=list(columns))

    @property
    def interval(self) -> str:
        """'95% CI'."""
        return f"{100 * level_of(self.result.call):g}% CI"

    @property
    def unit(self) -> str:
        """The unit of time; empty if it is not known."""
        if self.function in _OWN_CLOCKS:
            return _OWN_CLOCKS[self.function]
        return str(self.argument("time_unit") or "days" * (self.argument("origin") is not None))

    def time(self, value: object) -> str:
        """'5 years', or 'time 5'."""
        if self.function in _AGES:
            return f"age {cell(value)}"
        unit = self.unit
        if unit == "days" and isinstance(value, float) and not value.is_integer():
            years = round(value / DAYS_IN["years"], 9)  # the default times of a registry's table
            value, unit = (years, "years") if years.is_integer() else (value, unit)
        unit = unit.removesuffix("s") if value == 1 else unit
        return f"{cell(value)} {unit}" if unit else f"time {cell(value)}"

    def variables(self, column: str) -> list[str]:
        """The columns of the data whose levels are in a `column` of the summary."""
        by = _as_list(self.argument("by"))
        return [column] if column in by else _as_list(self.argument(*_VARIABLES.get(column, ())))

    def heading(self, column: str) -> str:
        """The heading of one of the `index` columns."""
        if column == "time":
            return "Age" if self.function in _AGES else "Time" + f", {self.unit}" * bool(self.unit)
        names = self.variables(column)
        if names and column != "cause":
            return self.labels.variables(names)
        return words(column)

    def value(self, column: str, value: object, named: bool = False) -> str:
        """One of its cells. If `named`, it is understood without that heading."""
        if value is None:
            return ""
        if column == "time":
            return self.time(value) if named else cell(value)
        if column == "period":
            return self.labels.level([column], period_name(cell(value)))
        if column == "outcome":
            return self.labels.variable(value)
        if column in (*GROUPS, "method", "analysis") and (own := self.labels.given(value)):
            return own
        if column in ("method", "analysis"):
            return METHODS.get(str(value)) or words(value)
        names = self.variables(column) or [column]
        if named and (column == "cause" or column not in (*GROUPS, *_VARIABLES)):
            text = self.labels.level(names, value)
            return f"{self.heading(column)} = {text}" if text == cell(value) else text
        return (self.labels.named_level if named else self.labels.level)(names, value)

    def described(self, columns: Sequence[str], key: Key, term: object = None) -> str:
        """Several such cells as one phrase, for a row of that `term`."""
        against = self._against if term is not None and self.term(str(term)).contrast else ""
        return ", ".join(
            self.value(name, x, named=True) + against * (name == "group")
            for name, x in zip(columns, key, strict=True)
            if x is not None
        )

    @cached_property
    def _against(self) -> str:
        """' vs Placebo': the one group that has no contrast."""
        if "group" not in self.table:
            return ""
        contrasts = self.table[[self.term(x).contrast for x in self.table["term"]]]
        tables = self.table, *(self.diagnostic(x, "group") for x in ("groups", "subgroup_sizes"))
        groups = {key for table in tables for key in keys_of(table, ["group"])}
        left = [x for (x,) in groups - {(None,), *keys_of(contrasts, ["group"])}]
        reference = left[0] if len(left) == 1 else self.argument("reference")
        return (
            f" vs {'the reference' if reference is None else self.value('group', reference, True)}"
        )

    @cached_property
    def _compared(self) -> Term | None:
        """What the groups' own estimates are."""
        known = [TERMS[x] for x in self.terms if x in TERMS and x not in IN_ANOTHERS_UNIT]
        own = [x for x in known if not x.contrast and (x.timed or x.kind == "percent")]
        if own:
            return max(own, key=lambda x: x.timed)
        if self._corrected:
            return TERMS["rmst"]
        opening = self.result.description.partition(", ")[0]
        found = (x for x, text in _DESCRIBED.items() if re.search(text, opening, re.IGNORECASE))
        return TERMS.get(next(found, ""))

    def is_known(self, term: str) -> bool:
        """Whether the term is one of the library's own."""
        named_by_user = self.function in _OWN_TERMS or self._corrected not in ("", "rmst")
        return term in TERMS and not named_by_user and not self.is_regression

    def term(self, term: str) -> Term:
        """What a term is called and how it is written."""
        if not self.is_known(term):
            own = self.labels.term(str(term))
            if self._corrected == "cox":
                return Term(f"HR for {own}", "ratio")
            return Term(words(term) if own == term and "_" in own else own)
        found, compared = TERMS[term], self._compared
        if compared and term in IN_ANOTHERS_UNIT:
            found = found._replace(kind=compared.kind, timed=compared.timed)
        if (
            compared
            and term in ("difference", "ratio")
            and set(self.terms) <= {"difference", "ratio"}
        ):
            found = found._replace(name=f"{compared.name} {term}")
        if term == "net_survival" and "elative survival" in self.result.description[:40]:
            found = TERMS["relative_survival"]
        return found._replace(name=self.labels.given(term) or found.name)

    def measure(self, term: str) -> str:
        """A term's name with its unit, as in "RMST, days"."""
        own = self.term(term)
        points = own.contrast or term in IN_ANOTHERS_UNIT
        unit = (
            ("percentage points" if points else "%")
            if own.kind == "percent"
            else self.unit * own.timed
        )
        return own.name + f", {unit}" * bool(unit)

    def with_interval(self, heading: str, rows: pd.DataFrame) -> str:
        """A `heading` for those rows, with "(95% CI)" if they have intervals."""
        limits = rows.reindex(columns=["conf_low", "conf_high"]).notna().any(axis=None)
        return heading + f" ({self.interval})" * bool(limits)

    def rows_of(self, term: str) -> pd.DataFrame:
        """The summary's rows of one term."""
        return self.table[self.table["term"] == term]

    @cached_property
    def _styles(self) -> dict[str, numbers.Style]:
        styles = {
            x: numbers.Style.of(self.rows_of(x), self.term(x).kind, self.digits) for x in self.terms
        }
        # Times are rounded alike, so that a difference can be checked against its two estimates.
        timed = [x for x in styles if self.term(x).timed and x != "total_gain"]
        if timed and self.digits is None:
            own = [x for x in timed if not self.term(x).contrast] or timed
            least = (numbers.places_to_tell_apart(self.rows_of(x)) for x in timed)
            places = max(*(styles[x].places for x in own), *least)
            styles |= {x: styles[x]._replace(places=places) for x in timed}
        if self.is_known("quantile") and "quantile" in styles:
            styles["quantile"] = styles["quantile"]._replace(absent=numbers.NOT_REACHED)
        return styles

    def style(self, term: str) -> numbers.Style:
        """How a term's numbers are written."""
        return self._styles[term]

    def estimate(self, row: pd.Series | None) -> str:
        """A row of the summary as "estimate (low to high)"; empty if there is no row."""
        if row is None:
            return ""
        if row["term"] == "number_needed_to_treat" and self.is_known(row["term"]):
            return numbers.number_needed(row)
        return self.style(row["term"]).interval(row)


def _as_list(names: object) -> list[str]:
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [str(names)]


def is_tested(rows: pd.DataFrame) -> bool:
    """Whether any of a summary's rows has a p-value."""
    return "p_value" in rows and bool(rows["p_value"].notna().any())


def p_of(row: pd.Series | None) -> str:
    """A row's p-value; empty if there is none."""
    return "" if row is None else numbers.p_value(row.get("p_value"))
