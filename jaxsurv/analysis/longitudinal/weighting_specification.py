"""From a user's strategies and models of treatment and censoring to the weighted estimator's parts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxsurv.analysis.longitudinal.g_specification import (
    LOSS,
    NATURAL,
    Specification,
    column_values,
    crossed_with,
    with_columns,
)
from jaxsurv.analysis.longitudinal.periods import Periods
from jaxsurv.data.columns import refuse, require_column
from jaxsurv.data.formulas.design import independent_columns
from jaxsurv.data.formulas.expressions import Expression
from jaxsurv.data.formulas.formula import Formula
from jaxsurv.data.subjects.panel import coded, first_rows, text_labels
from jaxsurv.errors import InputError
from jaxsurv.estimators.longitudinal.g_formula import History, Model, Panel, Rule
from jaxsurv.estimators.longitudinal.marginal_structural import AFTER, DURING, STOPPING

# A period without a start or a stop is closed to them if the others would suggest this many.
_EXPECTED_CHANGES = 7
ELIGIBLE = "eligible"


@dataclass
class WeightingSpecification(Specification):
    """The formulas "confounders", and perhaps "outcome" and that of censoring. Covariates need none."""

    treatment: str = ""
    eligible: Expression | None = None

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        periods: Periods,
        clock: tuple[str, int, str | None],
        treatment: str,
        formulas: Mapping[str, Formula],
        strategies: object,
        eligible: str | None = None,
    ) -> "WeightingSpecification":
        """Parse everything. `clock` holds the arguments `period`, `start` and `before_start`."""
        self = cls(*clock, text_labels(frame), {}, dict(formulas), [], {NATURAL: ()}, {}, {})
        self.treatment, self.kinds = treatment, {treatment: {"kind": "binary"}}
        self.categories = {
            name for name, x in frame.dtypes.items() if isinstance(x, pd.CategoricalDtype)
        }
        values = coded(frame[treatment], self.labels)
        refuse(
            frame[treatment],
            ~np.isin(values, (0, 1)) & ~np.isnan(values),
            "is not 0 or 1",
            "Give it two values.",
        )
        for name, model in formulas.items():
            self._reader(name, model.argument).scan(model)
        for label, rules in strategies.items() if isinstance(strategies, Mapping) else ():
            for name in set(rules) - {treatment} if isinstance(rules, Mapping) else ():
                raise InputError(
                    f"The strategy {label!r} sets {name!r} from {self.period} = {self.start} "
                    f"on, but weighting "
                    f"can set only the treatment, {treatment!r}. Use g_formula."
                )
        self.read_strategies(strategies)
        if eligible is not None:
            self.eligible = self._reader(ELIGIBLE, ELIGIBLE).expression(eligible)
        begun = periods.period >= 0
        subjects = periods.subjects._replace(codes=periods.subjects.codes[begun])
        firsts = first_rows(subjects)[subjects.codes]
        for _, reader in self.readers:
            for name, lag in reader.uses:
                require_column(frame, name, reader.argument)
                if name not in self.kinds:
                    own = coded(frame[name], self.labels)[begun]
                    if lag or (own[firsts] != own).any():
                        self.kinds[name] = {
                            "kind": "categorical" if name in self.labels else "normal"
                        }
        self._check_uses()
        return self

    def _check_uses(self) -> None:
        for owner, reader in self.readers:
            ruling = reader.argument.startswith("strategies")
            for (name, lag), term in reader.uses.items():
                where = f"The term {term!r} of `{reader.argument}`"
                if owner == "confounders" and not ruling and (name, lag) == (self.treatment, 0):
                    raise InputError(
                        f"{where} uses the treatment that it is to predict. Use lag({name})."
                    )
                if reader.argument == ELIGIBLE and (name, lag) == (self.treatment, 0):
                    raise InputError(
                        f"`eligible` uses {name!r} in the period that assigns it. Use lag({name})."
                    )
                restricted = "outcome" in self.formulas and (ruling or owner == "outcome")
                if restricted and name in self.kinds and name != self.treatment:
                    raise InputError(
                        f"{where} uses {name!r}, which changes with time. With `outcome`, models and "
                        "strategies may use only the treatment, the period and baseline columns."
                    )

    def rules(self) -> tuple[Rule | None, ...]:
        """Each strategy's rule for the treatment."""
        return tuple(own[0] if own else None for own in self.strategies.values())

    def with_untreated_past(self, panel: Panel, periods: Periods) -> Panel:
        """The panel in which everyone is untreated before their first row.

        If the first treatment stood in for the one before it, its model would take it for certain.
        """
        treatment = np.array(panel.varying[self.treatment])
        depth, first = treatment.shape[1] - panel.followed.shape[1], np.zeros(len(treatment), int)
        np.minimum.at(first, periods.subjects.codes, periods.period)
        treatment[np.arange(treatment.shape[1]) < depth + first[:, None]] = 0
        return panel._replace(varying={**panel.varying, self.treatment: treatment})

    def build_for_weights(self, panel: Panel, horizon: int) -> None:
        """Fix the models' columns on the person-periods before the `horizon`, and check the rules."""
        subject, period = np.nonzero(panel.followed[:, :horizon])
        history, event = panel.history(subject, period), np.asarray(panel.event)[subject, period]
        treated, before = (
            np.asarray(history[self.treatment]),
            np.asarray(history.lag(self.treatment) != 0),
        )
        categorical = self.labels.keys() - {self.treatment} | self.categories - {self.treatment}
        readers, argued = dict(self.readers[: len(self.formulas)]), dict(self.formulas)
        columns = {
            name: reader.columns(argued[name], history, set(categorical))
            for name, reader in readers.items()
        }

        def add(
            name: str,
            source: str,
            rows: np.ndarray,
            response: np.ndarray,
            kind: str = "binary",
            more: Mapping[str, Expression] | None = None,
            penalised: bool = False,
        ) -> None:
            """A model of the formula `source`, with the terms that it needs in these `rows`."""
            seen, own = panel.history(subject[rows], period[rows]), columns[source]
            if source == "confounders":
                own = with_columns(_varying(own, history, seen), more or {}, seen)
                if (
                    self.eligible is not None
                ):  # the eligible may be treated by other rules than the rest
                    meets = {ELIGIBLE: Expression(f"1.0 * (({self.eligible.source}) != 0)")}
                    own = crossed_with(own, meets, seen, response[rows])
            elif more:
                own = crossed_with(own, more, seen, response[rows])
            own = self.within_groups(name, readers[source], own, seen, response[rows])
            penalised = penalised or not own.keys() <= columns[source].keys()
            self.models[name] = Model(name, kind, tuple(own.values()), penalised=penalised)
            self.terms[name], self.formulas[name] = list(own), argued[source]

        everyone, baseline = np.ones(len(period), bool), {}
        if "outcome" in columns:
            add("outcome", "outcome", event < 2, 1.0 * (event == 1))
            if (event == 2).any():
                add("competing", "outcome", event < 3, 1.0 * (event == 2))
            terms = zip(self.terms["outcome"], self.models["outcome"].columns, strict=True)
            baseline = {
                term: x
                for term, x in terms
                if isinstance(x, Expression) and repr(self.treatment) not in x.source
            }
        if self.eligible is not None:  # pooling the trials makes their period a confounder
            clock = f"(1.0 * h.period + {self.start})"
            baseline = {
                self.period: Expression(clock),
                f"{self.period} ** 2": Expression(f"{clock} ** 2"),
            }
        stops = bool((before & (treated == 0)).any())
        if before.all() and not stops:
            raise InputError(
                f"Everyone has {self.treatment!r} from before the start, so there is nothing to compare."
            )
        choosing, sparse = _periods_of_choice(self.treatment, period, before, treated != before)
        free = everyone if choosing is None else np.asarray(choosing(history)) != 0
        # The weights' denominator holds whatever their numerator does.
        if before.all():
            add(self.treatment, "confounders", free, treated, more=baseline, penalised=sparse)
        else:
            add(
                self.treatment,
                "confounders",
                ~before & free,
                treated,
                "absorbing",
                baseline,
                stops or sparse,
            )
            if stops:
                add(
                    STOPPING,
                    "confounders",
                    before & free,
                    1 - treated,
                    more=baseline,
                    penalised=True,
                )
        goes_on = np.asarray(panel.followed)[subject, np.minimum(period + 1, horizon - 1)]
        losses = {
            AFTER: ((event == 0) & (period < horizon - 1), ~goes_on),
            DURING: (everyone, event == 3),
        }
        for name, (rows, lost) in losses.items():
            if LOSS in columns and (rows & lost).any():
                named = any(used == self.treatment for used, _ in readers[LOSS].uses)
                current = {self.treatment: Expression(f"h[{self.treatment!r}]")}
                add(name, LOSS, rows, 1.0 * lost, more={} if named else current)
        if "outcome" in columns:
            past = {f"lag({self.treatment})": Expression(f"h.lag({self.treatment!r})")}
            rows = free if stops else ~before & free
            own = with_columns({}, past | baseline, panel.history(subject[rows], period[rows]))
            self.models["stabiliser"] = Model(
                "stabiliser", "binary", tuple(own.values()), penalised=stops or sparse
            )
            self.terms["stabiliser"], self.formulas["stabiliser"] = list(own), argued["outcome"]
        for name in self.models.keys() & {self.treatment, STOPPING, "stabiliser"}:
            self.models[name] = replace(self.models[name], measured=choosing)
        order = [self.treatment, STOPPING, AFTER, DURING, "stabiliser", "outcome", "competing"]
        self.terms = {name: self.terms[name] for name in order if name in self.terms}
        for label, rule in zip(self.strategies, self.rules(), strict=True):
            if rule is not None:
                self._check_rule(label, rule, history)

    def _check_rule(self, label: str, rule: Rule, history: History) -> None:
        with np.errstate(all="ignore"):
            low, high = (
                rule(history.having(rule.name, np.full(len(history.period), x))) for x in (0.0, 1.0)
            )
        faults = {
            "a value other than 0 or 1": ~np.isin(low, (0, 1)) | ~np.isin(high, (0, 1)),
            "its opposite": low > high,
        }
        if "outcome" in self.models:
            faults["its natural value, which `outcome` cannot predict,"] = low != high
        for fault, bad in faults.items():
            if bad.any():
                first = np.min(history.period[bad]) + self.start
                raise InputError(
                    f"The strategy {label!r} gives {rule.name!r} {fault} at {self.period} = {first}."
                )


def _varying(
    columns: Mapping[str, Expression], history: History, seen: History
) -> dict[str, Expression]:
    """The columns that still say something in the rows `seen`, as the last treatment does not.

    One that is collinear or not finite in the whole `history` is kept, so that it will be refused.
    """
    values = column_values(columns, seen)
    if not columns or not np.isfinite(values).all():
        return dict(columns)
    kept = independent_columns(values)
    if (~kept & (varies := np.ptp(values, axis=0) > 0)).any():
        kept |= varies & ~independent_columns(np.nan_to_num(column_values(columns, history)))
    return {term: x for (term, x), needed in zip(columns.items(), kept, strict=True) if needed}


def _periods_of_choice(
    treatment: str, period: np.ndarray, before: np.ndarray, changed: np.ndarray
) -> tuple[Expression | None, bool]:
    """A function that is 0 where the treatment plainly cannot change, as between visits; or None.

    A pooled model would give those periods changes that never happen. The flag says whether other
    periods have none, which may be chance.
    """
    closed, sparse = [], False
    for state in (0, 1):
        inside = before == state
        size, count = np.bincount(period[inside]), np.bincount(period[inside], changed[inside])
        expected = size * count.sum() / max(size.sum(), 1)
        sparse |= bool(
            ((count == 0) & (size > 0) & (expected < _EXPECTED_CHANGES) & (expected > 0)).any()
        )
        for each in np.flatnonzero((count == 0) & (expected >= _EXPECTED_CHANGES)).tolist():
            closed.append(f"(h.period == {each}) * (h.lag({treatment!r}) == {state})")
    # A flat sum would be too deep for Python's compiler with very many periods.
    return Expression(f"1 - sum([{', '.join(closed)}])") if closed else None, sparse
