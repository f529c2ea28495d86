"""From a user's models and strategies to the g-formula's estimator and its data."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from jaxsurv.analysis.longitudinal.periods import Periods
from jaxsurv.data.columns import LabelList, Levels, levels, refuse, require_column
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.design import independent_columns, whitening
from jaxsurv.data.formulas.expressions import Expression, Reader
from jaxsurv.data.formulas.formula import Formula, formula, refuse_stray_words
from jaxsurv.data.subjects.panel import coded, fixed_values, refuse_subjects, text_labels
from jaxsurv.errors import InputError, choice, listing, plain, suggestion
from jaxsurv.estimators.longitudinal.g_formula import KINDS, History, Model, Panel, Rule
from jaxsurv.estimators.longitudinal.g_formula.history import Function, Schedule
from jaxsurv.estimators.longitudinal.g_formula.models import Observations

NATURAL = "natural"
LOSS = "censoring_covariates"
# The name under which a panel holds each subject's subgroup.
GROUP = "(group at the start)"
# A subgroup has slopes of its own in a model if it has this many events for each.
_EVENTS_PER_TERM = 10
_RULE_KEYS = ("value", "formula", "factor", "min", "max", "when")


def _entries(given: object, argument: str, known: tuple[str, ...] | None = None) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"`{argument}` must be a mapping (a table, in TOML), not {given!r}.")
    for key in given.keys() - set(known or given):
        raise InputError(f"`{argument}` has no setting {key!r}. {suggestion(key, known or ())}")
    return dict(given)


def _number(given: Mapping[str, object], key: str, default: float, argument: str) -> float:
    value = given.get(key, default)
    if not isinstance(value, Real) or value != value:
        raise InputError(f"{key!r} in `{argument}` must be a number, not {value!r}.")
    return float(value)


def _when_measured(given: object, period: str) -> str:
    """A condition, from one or from a list of periods."""
    if isinstance(given, str):
        return given
    if not is_list_like(given) or not all(isinstance(x, Real) for x in as_list(given)):
        raise InputError(f"'measured' must be a list of periods or a condition, not {given!r}.")
    return " | ".join(f"(`{period}` == {x})" for x in as_list(given)) or "0"


class _Watched(History):
    """A history that notes the lags that a user's function asks for."""

    def __getitem__(self, name: str) -> np.ndarray:
        return self.lag(name, 0)

    def lag(self, name: str, periods: int = 1) -> np.ndarray:
        self.now[name, periods] = "function"  # type: ignore[index]
        return np.ones(2)

    def mean(self, name: str, lag: int = 0) -> np.ndarray:
        return self.lag(name, -1) * self.lag(name, lag)


@dataclass
class Specification:
    """The models and strategies, read against one data set.

    Attributes:
        models: by name, the covariates' in causal order and then the events'.
        terms: the names of each model's columns.
        labels: the labels of the columns that hold text.
        loss: the columns of the model of loss to follow-up by name, if the user chose them.
        allowed: for each column that a strategy sets, the values that it can have; none for any.
        groups: the subgroups that are reported apart, if any.
        extended: the models that were given terms for those, which their formulas lack.
    """

    period: str
    start: int
    before_start: str | None
    labels: dict[str, LabelList]
    kinds: dict[str, dict[str, Any]]
    formulas: dict[str, Formula]
    readers: list[tuple[str, Reader]]
    strategies: dict[str, tuple[Rule, ...]]
    models: dict[str, Model]
    terms: dict[str, list[str]]
    categories: set[str] = field(default_factory=set)
    loss: dict[str, Function] | None = None
    allowed: dict[str, tuple[float, ...]] = field(default_factory=dict)
    groups: Levels | None = None
    extended: list[str] = field(default_factory=list)

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        period: str,
        start: int,
        before_start: str | None,
        covariates: object,
        events: Mapping[str, object],
        strategies: object,
    ) -> "Specification":
        """Parse everything, and check that nothing is used before it is generated."""
        self = cls(
            period, start, before_start, text_labels(frame), {}, {}, [], {NATURAL: ()}, {}, {}
        )
        self.categories = {
            name for name, x in frame.dtypes.items() if isinstance(x, pd.CategoricalDtype)
        }
        for name, given in _entries(covariates, "covariates").items():
            require_column(frame, name, "covariates")
            if name in self.labels and before_start == "zero":
                raise InputError(
                    f"Column {name!r} holds labels, so `before_start='zero'` has no meaning."
                )
            if isinstance(given, tuple | list) and len(given) == 2:
                given = {"kind": given[0], "model": given[1]}
            self.kinds[name] = _entries(
                given, f"covariates.{name}", ("kind", "model", "min", "max", "measured")
            )
            choice(f"covariates.{name}.kind", self.kinds[name].get("kind"), KINDS)
        for name in self.kinds.keys() & events.keys():
            raise InputError(f"A covariate may not be called {name!r}. Rename that column.")
        texts = {
            name: (f"covariates.{name}", given.get("model")) for name, given in self.kinds.items()
        }
        for name, (argument, text) in (
            texts | {key: (key, text) for key, text in events.items()}
        ).items():
            model = formula(argument, text)  # type: ignore[arg-type]
            if model is None:
                raise InputError(
                    f"`{argument}` has no model. Give a formula, or '1' for an intercept alone."
                )
            self.formulas[name] = model
            self._reader(name, argument).scan(model)
        for name, given in self.kinds.items():
            if "measured" in given:
                reader = self._reader(name, f"covariates.{name}.measured")
                given["measured"] = reader.expression(_when_measured(given["measured"], period))
        self.read_strategies(strategies)
        self._check_order(frame)
        return self

    def read_strategies(self, strategies: object) -> None:
        """Parse the rules."""
        for label, rules in _entries(strategies or {}, "strategies").items():
            rules = _entries(rules, f"strategies.{label}")
            if label == NATURAL and rules:
                raise InputError(
                    f"The strategy {NATURAL!r} is the one that changes nothing. Rename yours."
                )
            self.strategies[label] = tuple(
                self._rule(label, name, rule) for name, rule in rules.items()
            )

    def _reader(self, name: str, argument: str) -> Reader:
        self.readers.append((name, Reader(argument, self.period, self.start, self.labels)))
        return self.readers[-1][1]

    def _rule(self, label: str, name: str, given: object) -> Rule:
        argument = f"strategies.{label}.{name}"
        models = [reader for owner, reader in self.readers[: len(self.formulas)] if owner != LOSS]
        known = dict.fromkeys([*self.kinds, *(used for each in models for used, _ in each.uses)])
        if name not in known:
            raise InputError(
                f"`{argument}` sets what is not in `covariates` and is not a baseline term of any "
                f"model, so it could have no effect. {suggestion(name, known)}"
            )
        given = _entries(
            given if isinstance(given, Mapping) else {"value": given}, argument, _RULE_KEYS
        )
        reader = self._reader(name, argument)

        def function(each: object) -> Function | None:
            if not callable(each):
                return None if each is None else reader.expression(str(each))
            each(_Watched(np.ones(2), reader.uses, {}, {}))  # type: ignore[arg-type]
            return each

        value = given.get("value")
        if is_list_like(value):
            value = self._schedule(name, as_list(value), argument)
        elif name in self.labels and (callable(value) or given.keys() - {"value", "when"}):
            raise InputError(
                f"Column {name!r} holds labels, so `{argument}` takes only a label, and 'when'."
            )
        if isinstance(value, Schedule):
            pass
        elif "formula" in given or callable(value):
            value = function(given.get("formula", value))
        elif value is not None and name in self.labels:
            value = float(self.labels[name].coded.find(value, argument))
        elif value is not None:
            value = _number(given, "value", 0, argument)
        factor, low, high = (
            _number(given, key, default, argument)
            for key, default in (("factor", 1), ("min", -np.inf), ("max", np.inf))
        )
        if low > high or {"value", "formula"} <= given.keys():
            raise InputError(f"`{argument}` contradicts itself: {given}.")
        return Rule(name, value, factor, low, high, function(given.get("when")))

    def _schedule(self, name: str, entries: list[object], argument: str) -> Schedule:
        def number(entry: object) -> float | None:
            if entry is None or (entry == NATURAL and NATURAL not in self.labels.get(name, ())):
                return None
            if name in self.labels:
                return float(self.labels[name].coded.find(entry, argument))
            return _number({"schedule": entry}, "schedule", 0, argument)

        if not entries or name not in self.kinds:
            raise InputError(
                f"`{argument}` is a schedule, so it needs values, and a column that changes."
            )
        return Schedule(name, tuple(map(number, entries)))

    def _check_order(self, frame: pd.DataFrame) -> None:
        order = list(self.kinds)
        for owner, reader in self.readers:
            own = reader.argument.startswith("strategies")
            ready = order[: order.index(owner) + own] if owner in order else order
            for (name, lag), term in reader.uses.items():
                require_column(frame, name, reader.argument)
                where = f"The term {term!r} of `{reader.argument}`"
                if lag and name not in order:
                    raise InputError(
                        f"{where} looks back at {name!r}, which is not in `covariates`. Give it a model."
                    )
                if not lag and name in order and name not in ready:
                    raise InputError(
                        f"{where} uses {name!r} before it is generated. Use lag({name}), or put it "
                        "earlier in `covariates`."
                    )

    def panel(self, frame: pd.DataFrame, periods: Periods, event: np.ndarray) -> Panel:
        """The arrays of one data set, with enough history for every lag."""
        uses = [(reader, *key) for _, reader in self.readers for key in reader.uses]
        values, sparse = {}, [name for name, given in self.kinds.items() if "measured" in given]
        order = np.lexsort((periods.period, periods.subjects.codes)) if sparse else np.zeros(0, int)
        for name in dict.fromkeys([*self.kinds, *(name for *_, name, _ in uses)]):
            column = frame[name]
            if name in self.labels and self.kinds.get(name, {}).get("kind") != "categorical":
                refuse_stray_words(column.dropna().astype(str).astype("category"))
            remedy = "Fill it in, as `jaxsurv.person_periods` does."
            values[name] = coded(column, self.labels)
            if "measured" in self.kinds.get(name, {}):
                values[name] = (
                    pd.Series(values[name][order])
                    .groupby(periods.subjects.codes[order])
                    .ffill()
                    .to_numpy()[np.argsort(order)]
                )
            refuse(column, np.isnan(values[name]) & (periods.period >= 0), "is missing", remedy)
        begun = periods.period >= 0
        subjects = periods.subjects._replace(codes=periods.subjects.codes[begun])
        fixed = {
            name: fixed_values(
                subjects,
                x[begun],
                name,
                "If it changes over time, give it a model in `covariates`.",
            )
            for name, x in values.items()
            if name not in self.kinds
        }
        depth = max([1, *(lag for *_, lag in uses)])
        varying = {name: values[name] for name in self.kinds}
        panel = periods.panel(varying, fixed, event, depth, self.before_start)
        everyone = periods.subjects._replace(codes=np.arange(len(periods.subjects.values)))
        for reader, name, lag in uses:
            # Covariates are as observed in the first period, so their models begin a period later.
            needed = lag - reader.argument.startswith("covariates")
            if needed > 0:
                unknown = np.isnan(
                    panel.varying[name][: len(everyone.codes), depth - needed : depth]
                )
                refuse_subjects(
                    everyone,
                    unknown.any(axis=1),
                    f"has too little history for the term {reader.uses[name, lag]!r} of "
                    f"`{reader.argument}`",
                    f"Add rows from {self.period} = {self.start - needed} on, or say what came before with "
                    "`before_start='first'` or `before_start='zero'`.",
                )
        for name, given in self.kinds.items():
            self._check_values(frame[name], varying[name], given, periods)
            if given["kind"] == "absorbing":
                path = panel.varying[name][: len(everyone.codes), depth:]
                falls = (np.diff(path) < 0) & panel.followed[: len(path), 1:]
                refuse_subjects(
                    everyone,
                    falls.any(axis=1),
                    f"has {name!r} return to 0",
                    "Model it as 'binary'.",
                )
        for name in sparse:
            rows = order[periods.period[order] > 0]
            history, column = (
                panel.history(periods.subjects.codes[rows], periods.period[rows]),
                frame[name].iloc[rows],
            )
            measured = np.asarray(self.kinds[name]["measured"](history)) != 0
            refuse(
                column, measured & column.isna(), "is missing where it is 'measured'", "Fill it in."
            )
            changed = ~measured & (history[name] != history.lag(name))
            refuse(column, changed, "changes where it is not 'measured'", "Leave it empty there.")
        # What is still unknown is never used, but must be a value that every term can take.
        return panel._replace(
            varying={
                name: np.where(np.isnan(x), x[:, [depth]], x) for name, x in panel.varying.items()
            }
        )

    def _check_values(
        self, column: pd.Series, values: np.ndarray, given: Mapping[str, object], periods: Periods
    ) -> None:
        kind, argument = given["kind"], f"covariates.{column.name}"
        remedy = f"Correct it, or choose another kind than {kind!r}."
        if column.name in self.labels and kind not in ("binary", "absorbing", "categorical"):
            refuse(column, column.notna(), "is not a number", remedy)
        if kind in ("binary", "absorbing"):
            refuse(column, ~np.isin(values, (0, 1)) & ~np.isnan(values), "is not 0 or 1", remedy)
        if kind == "zero_inflated":
            refuse(column, values < 0, "is negative", remedy)
        limited = given.keys() & {"min", "max"}
        if (kind == "truncated" and not limited) or (
            limited and kind not in ("bounded", "truncated")
        ):
            raise InputError(
                f"In `{argument}`, 'min' and 'max' are needed for 'truncated' and allowed for 'bounded'."
            )
        outside = (values < _number(given, "min", -np.inf, argument)) | (
            values > _number(given, "max", np.inf, argument)
        )
        refuse(column, outside & (periods.period > 0), "lies outside its limits", remedy)

    def with_groups(self, panel: Panel, groups: Levels | None) -> Panel:
        """The panel with each subject's subgroup, for the models to use."""
        self.groups = groups
        if groups is None:
            return panel
        codes = np.pad(1.0 * groups.codes, (0, len(panel.followed) - len(groups.codes)), "edge")
        return panel._replace(fixed={**panel.fixed, GROUP: codes})

    def within_groups(
        self,
        name: str,
        reader: Reader,
        columns: dict[str, Expression],
        history: History,
        response: np.ndarray,
    ) -> dict[str, Expression]:
        """The `columns` of the model `name`, with the terms that they lack for the subgroups.

        A formula that mentions the group keeps its own slopes, and only gets any missing intercepts.
        """
        groups = self.groups
        if groups is None or any(
            x.name == groups.name for rules in self.strategies.values() for x in rules
        ):
            return columns
        indicators = {
            f"{groups.name}[{plain(value)}]": Expression(f"1.0 * (h[{GROUP!r}] == {code})")
            for code, value in list(enumerate(groups.values))[1:]
        }
        if any(used == groups.name for used, _ in reader.uses):
            found = with_columns(columns, indicators, history)
        else:
            found = crossed_with(columns, indicators, history, response)
        self.extended += [name] * (len(found) > len(columns))
        return found

    @property
    def group_note(self) -> str:
        """A sentence on the models that were extended, or nothing."""
        if self.groups is None or not self.extended:
            return ""
        return (
            f" Terms for {self.groups.name!r} were added to the models of "
            f"{', '.join(dict.fromkeys(self.extended))}; see the diagnostic 'coefficients'."
        )

    def build(self, panel: Panel, outcome_kind: str) -> None:
        """Fix the models' columns, with the levels, knots and ranges of this data set."""
        history = panel.history(*np.nonzero(panel.followed))
        categorical = {name for name, given in self.kinds.items() if given["kind"] == "categorical"}
        for name, reader in self.readers[: len(self.formulas)]:
            given = self.kinds.get(name) or {
                "kind": outcome_kind if name == "outcome" else "binary"
            }
            fitted = history.period >= (name in self.kinds)
            if given["kind"] == "absorbing":
                fitted &= history.lag(name) == 0
            if "measured" in given:
                fitted &= np.asarray(given["measured"](history)) != 0
            if not fitted.any():
                raise InputError(f"`{reader.argument}` has no rows to be fitted to.")
            seen = panel.history(*(x[fitted] for x in np.nonzero(panel.followed)))
            columns = reader.columns(
                self.formulas[name], seen, categorical | self.labels.keys() | self.categories
            )
            if name == LOSS and name not in self.kinds:
                self.loss = dict(columns)
                continue
            # How a modelled covariate acts on the others is for the formulas alone to say.
            if self.groups is not None and self.groups.name not in self.kinds:
                code = 1 if name == "outcome" else 2
                response = seen[name] if name in self.kinds else panel.event[panel.followed] == code
                columns = self.within_groups(name, reader, columns, seen, np.asarray(response))
            model = Model(
                name,
                given["kind"],
                tuple(columns.values()),
                measured=given.get("measured"),
                penalised=name in self.extended,
            )
            if model.kind == "categorical":
                model = replace(model, levels=tuple(np.unique(history[name]).tolist()))
            if model.kind in ("bounded", "truncated"):
                span = (history[name].min(), history[name].max())
                low, high = span if model.kind == "bounded" else (-np.inf, np.inf)
                model = replace(
                    model, low=float(given.get("min", low)), high=float(given.get("max", high))
                )
            self.models[name], self.terms[name] = model, list(columns)
        at_start = panel.history(*np.nonzero(panel.followed[:, :1]))
        for label, rules in self.strategies.items():
            for rule in rules:
                allowed = self.allowed[rule.name] = self._values_of(rule.name, at_start)
                with np.errstate(all="ignore"):
                    assigned = np.asarray(rule(history if rule.name in self.kinds else at_start))
                if not (np.isin(assigned, allowed) if allowed else np.isfinite(assigned)).all():
                    known = f"; it takes {listing(allowed)}" if allowed else ""
                    raise InputError(
                        f"The strategy {label!r} gives {rule.name!r} a value that it cannot have{known}."
                    )

    def _values_of(self, name: str, at_start: History) -> tuple[float, ...]:
        if name in self.kinds:
            model = self.models[name]
            return model.levels or ((0, 1) if model.kind in ("binary", "absorbing") else ())
        seen = tuple(np.unique(at_start[name]).tolist())
        # A level that no one has would pass for the reference level.
        factor = any(
            f"C({name})[" in term.replace("`", "") for each in self.terms.values() for term in each
        )
        discrete = factor or seen == (0, 1) or name in self.labels.keys() | self.categories
        return seen if discrete else ()

    def censoring_design(self, history: History) -> np.ndarray:
        """[r, p] the columns of the censoring model; by default those of the outcome's."""
        columns = self.models["outcome"].columns if self.loss is None else self.loss.values()
        design = np.empty((len(history.period), len(columns)))
        with np.errstate(all="ignore"):
            for index, column in enumerate(columns):
                design[:, index] = column(history)
        finite = np.isfinite(design)
        if self.loss is not None and not finite.all():
            term = list(self.loss)[finite.all(axis=0).argmin()]
            raise InputError(
                f"The term {term!r} of `{LOSS}` is not finite in some rows. "
                "Change it, as from log(x) to log(x + 1)."
            )
        # The outcome's terms need be finite only in the rows that its model is fitted to.
        for index in np.flatnonzero(~finite.all(axis=0)).tolist():
            known = design[finite[:, index], index]
            design[~finite[:, index], index] = known.sum() / max(len(known), 1)
        return design

    def check_designs(self, rows_by_model: Mapping[str, Observations]) -> None:
        """Refuse a model without rows, or with a term that is not finite, constant or collinear."""
        for name, rows in rows_by_model.items():
            argument, design = self.formulas[name].argument, rows.design[rows.live > 0, 1:]
            if len(design) <= design.shape[1] + 1 and not (
                len(design) and self.models[name].penalised
            ):
                raise InputError(
                    f"`{argument}` has {len(design)} rows to be fitted to, too few for its terms."
                )
            for column in np.flatnonzero(~np.isfinite(design).all(axis=0)):
                raise InputError(
                    f"The term {self.terms[name][column]!r} of `{argument}` is not finite in some rows. "
                    "Change it, as from log(x) to log(x + 1)."
                )
            whitening(np.asarray(design / rows.scale + rows.centre), self.terms[name], argument)


def column_values(columns: Mapping[str, Function], history: History) -> np.ndarray:
    """[r, p] the columns at each history."""
    values = np.empty((len(history.period), len(columns)), order="F")
    with np.errstate(all="ignore"):
        for own, column in zip(values.T, columns.values(), strict=True):
            own[:] = column(history)
    return values


def with_columns(
    columns: Mapping[str, Expression], more: Mapping[str, Expression], history: History
) -> dict[str, Expression]:
    """A model's `columns`, and those of some `more` that add something to them."""
    joined = {**columns, **{name: x for name, x in more.items() if name not in columns}}
    if (
        len(joined) == len(columns)
        or not np.isfinite(values := column_values(joined, history)).all()
    ):
        return dict(columns)
    kept = independent_columns(values)
    return {
        name: x
        for (name, x), new in zip(joined.items(), kept, strict=True)
        if new or name in columns
    }


def crossed_with(
    columns: Mapping[str, Expression],
    indicators: Mapping[str, Expression],
    history: History,
    response: np.ndarray,
) -> dict[str, Expression]:
    """A model's `columns`, with an intercept for each of some exclusive `indicators`.

    If every class of rows has enough events, each gets its own slopes too.
    """
    if not indicators:
        return dict(columns)
    classes = (column_values(indicators, history) @ np.arange(1, len(indicators) + 1)).astype(int)
    sizes = np.bincount(classes)
    if np.isin(response, (0, 1)).all():
        sizes = np.minimum(np.bincount(classes, response), np.bincount(classes, 1 - response))
    more = dict(indicators)
    if sizes[np.unique(classes)].min() >= _EVENTS_PER_TERM * (1 + len(columns)):
        more |= {
            f"{level}:{term}": Expression(f"({inside.source}) * ({column.source})")
            for level, inside in indicators.items()
            for term, column in columns.items()
        }
    return with_columns(columns, more, history)


def subject_levels(frame: pd.DataFrame, periods: Periods, name: str, argument: str) -> Levels:
    """A column's level for each subject, as it is at the start."""
    require_column(frame, name, argument)
    first = periods.period == 0
    column = frame[name][first].iloc[np.argsort(periods.subjects.codes[first])]
    refuse(column, column.isna(), "is missing", "Fill it in.")
    return levels(column)
