"""From a user's models of treatment and loss, and strategies, to the parts of the weighted estimator."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv.analysis.longitudinal.g_specification import LOSS, NATURAL, Specification
from jaxsurv.analysis.longitudinal.periods import Periods
from jaxsurv.core.arrays import EitherArray
from jaxsurv.data.columns import refuse, require_column
from jaxsurv.data.formulas.expressions import Expression
from jaxsurv.data.formulas.formula import Formula
from jaxsurv.data.subjects.panel import coded, first_rows, text_labels
from jaxsurv.errors import InputError
from jaxsurv.estimators.longitudinal.g_formula import History, Model, Panel, Rule
from jaxsurv.estimators.longitudinal.g_formula.history import Function
from jaxsurv.estimators.longitudinal.marginal_structural import AFTER, DURING


@dataclass
class WeightingSpecification(Specification):
    """The formulas "confounders", and perhaps that of loss and "outcome". Covariates need no models."""

    treatment: str = ""

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        periods: Periods,
        clock: tuple[str, int, str | None],
        treatment: str,
        formulas: Mapping[str, Formula],
        strategies: object,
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
                restricted = "outcome" in self.formulas and (ruling or owner == "outcome")
                if restricted and name in self.kinds and name != self.treatment:
                    raise InputError(
                        f"{where} uses {name!r}, which changes with time. With `outcome`, models and "
                        "strategies may use only the treatment, the period and baseline columns."
                    )

    def rules(self) -> tuple[Rule | None, ...]:
        """Each strategy's rule for the treatment."""
        return tuple(own[0] if own else None for own in self.strategies.values())

    def build_for_weights(self, panel: Panel, horizon: int) -> None:
        """Fix the models' columns on the person-periods before the `horizon`, and check the rules."""
        subject, period = np.nonzero(panel.followed[:, :horizon])
        history, event = panel.history(subject, period), panel.event[subject, period]
        treated, before = history[self.treatment], history.lag(self.treatment)
        lasting = not (treated < before).any() and bool((before * (period > 0)).any())
        categorical = self.labels.keys() - {self.treatment} | self.categories - {self.treatment}
        columns = {
            name: reader.columns(self.formulas[name], history, set(categorical))
            for name, reader in self.readers[: len(self.formulas)]
        }
        argued = dict(self.formulas)

        def add(
            name: str,
            source: str,
            kind: str,
            own: Mapping[str, Function],
            rows: EitherArray | None = None,
        ) -> None:
            if rows is not None:  # such as the last treatment, among those who have not yet begun
                with np.errstate(all="ignore"):
                    own = {
                        term: x
                        for term, x in own.items()
                        if np.ptp((x(history) + 0.0 * period)[rows]) != 0
                    }
            self.models[name], self.terms[name] = Model(name, kind, tuple(own.values())), list(own)
            self.formulas[name] = argued[source]

        kind, choosing = ("absorbing", before == 0) if lasting else ("binary", None)
        if choosing is not None and not choosing.any():
            raise InputError(
                f"Everyone has {self.treatment!r} from before the start, so there is nothing to compare."
            )
        add(self.treatment, "confounders", kind, columns["confounders"], choosing)
        goes_on = panel.followed[subject, np.minimum(period + 1, horizon - 1)]
        for name, lost in {AFTER: (event == 0) & ~goes_on, DURING: event == 3}.items():
            if LOSS in columns and lost.any():
                add(name, LOSS, "binary", columns[LOSS])
        if "outcome" in columns:
            baseline = {
                term: x
                for term, x in columns["outcome"].items()
                if repr(self.treatment) not in x.source
            }
            past = {f"lag({self.treatment})": Expression(f"h.lag({self.treatment!r})")}
            add(
                "stabiliser",
                "outcome",
                kind,
                {**past, **baseline},
                period >= 0 if choosing is None else choosing,
            )
            for name in ["outcome", *["competing"] * bool((event == 2).any())]:
                add(name, "outcome", "binary", columns["outcome"])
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
