"""The checked data of a comparison between exposure groups, and its common diagnostics."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.analysis.contrasts.characteristics import Gaps, characteristics
from jaxsurv.analysis.contrasts.late_entry import entry_diagnostics
from jaxsurv.analysis.contrasts.transport import TargetPopulation
from jaxsurv.analysis.contrasts.weighting import (
    check_balance,
    check_effective_sizes,
    no_exact_balance,
    population,
    population_weights,
    separation,
    weight_diagnostics,
)
from jaxsurv.analysis.pipeline.censoring import CensoringPlan, censoring_plan, suspects
from jaxsurv.analysis.pipeline.fitting import Explanation, Fitted, evaluate, refuse_failure
from jaxsurv.analysis.pipeline.groups import (
    Groups,
)
from jaxsurv.analysis.pipeline.hypotheses import hypothesis
from jaxsurv.analysis.pipeline.precision import float64_anywhere, working_precision
from jaxsurv.analysis.pipeline.rows import (
    CheckedRows,
)
from jaxsurv.analysis.pipeline.summary import Rows
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.tally import Tally
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.formulas.formula import MAX_COLUMNS
from jaxsurv.errors import InputError
from jaxsurv.estimators.nuisance.cohort import Cohort, cohort
from jaxsurv.estimators.nuisance.follow_up import FollowUp
from jaxsurv.estimators.nuisance.matching import Matches
from jaxsurv.estimators.nuisance.weighting import GroupSizes, Weighting
from jaxsurv.inference.joint import Hypothesis
from jaxsurv.results.plots.curves import AtRisk
from jaxsurv.results.result import Plot

# A curve this near to a height is at it.
TOLERANCE = 1e-9


@dataclass(frozen=True)
class Comparison(CheckedRows):
    """Checked rows, with how to balance their groups.

    Attributes:
        propensity: [n, G] the user's own scores, or None.
        absent: the missing values of the formulas' variables.
        in_subgroup: whether its effects will be set against those of other subgroups.
        matches: the outcome of any matching, without padding.
        target: another population to adjust to, and its diagnostic.
        restriction: what was done to the population, to follow its name in a sentence.
    """

    propensity: np.ndarray | None = None
    weighting: Weighting = Weighting()
    absent: Gaps = Gaps({})  # noqa: RUF009
    weighted_at_risk: bool = False
    in_subgroup: bool = False
    matches: Matches | None = None
    target: tuple[TargetPopulation, pd.DataFrame] | None = None
    restriction: str = ""

    @property
    def matched(self) -> np.ndarray:
        """[n] the rows that count: all of them, unless some have no part in any match."""
        return (
            np.ones(len(self.time), bool)
            if self.matches is None
            else np.asarray(self.matches.weight > 0)
        )

    @property
    def ends(self) -> np.ndarray:
        """[G] how far each group's curve is known."""
        return super().ends if self.matches is None else self.only(self.matched).ends

    @property
    def fixed(self) -> tuple[str, ...]:
        """As in `Model`."""
        return ("the matches",) * (self.matches is not None) + (
            "the target population's means of the covariates",
        ) * (self.target is not None)

    def only(self, rows: np.ndarray) -> CheckedRows:
        """The follow-up and the groups of some `rows` [n], for checks."""
        groups = replace(
            self.groups, levels=self.groups.levels._replace(codes=self.groups.codes[rows])
        )
        entry = None if self.entry is None else self.entry[rows]
        some = {
            "groups": groups,
            "time": self.time[rows],
            "event": self.event[rows],
            "entry": entry,
        }
        return replace(self, **some, matches=None)  # type: ignore[arg-type]

    def check_reach(self, groups: Groups, origin: float | None = None) -> None:
        """Refuse a horizon that one of `groups` does not reach, among those who are matched."""
        if self.matches is None:
            return super().check_reach(groups, origin)
        matched = replace(self, groups=groups).only(self.matched)
        present = np.unique(matched.groups.codes, return_inverse=True)
        levels = groups.levels._replace(
            codes=present[1], values=[groups.levels.values[x] for x in present[0]]
        )
        return matched.check_reach(Groups(levels, 0), origin)

    def balanced(self) -> Estimate:
        """The groups' sizes after balancing, with the weights among its details."""
        output = evaluate(
            GroupSizes(self.weighting), self.cohort(), self.sample.pad(self.sample.weight, 0)
        )
        refuse_failure(output, self.explanations)
        return cast(Estimate, output)

    def scores(self) -> tuple[np.ndarray, np.ndarray]:
        """The log propensities [n, G] in double precision, and the weights [n] of their fit."""
        plain = Weighting(entry=self.weighting.entry)
        # Who is matched or trimmed must not depend on rounding.
        with working_precision("float64" if float64_anywhere() else "float32"):
            output, rows = replace(self, weighting=plain).balanced(), len(self.time)
        weight = self.sample.weight * output.details["entry_weight"][:rows]
        if self.propensity is not None or self.confounders is None:
            return np.log(np.asarray(self.propensity)), weight
        params = np.reshape(output.fits["propensity"].params, (len(self.groups) - 1, -1)).astype(
            float
        )
        odds = params[:, 0] + self.confounders.whiten() @ params[:, 1:].T
        return special.log_softmax(np.pad(odds, ((0, 0), (1, 0))), axis=1), weight

    @property
    def confounders(self) -> Design | None:
        """Their columns."""
        return self.design_if_given("confounders")

    @property
    def outcome_covariates(self) -> Design | None:
        """The columns of an outcome model."""
        return self.design_if_given("outcome_covariates") or self.confounders

    def cohort(
        self,
        rows: FollowUp | None = None,
        outcome_covariates: Design | None = None,
        strata: np.ndarray | None = None,
    ) -> Cohort:
        """The padded arrays."""
        pad = self.sample.pad
        arrays = cohort(
            pad(self.time),
            pad(self.event),
            pad(self.groups.codes),
            at=self.padded_at,
            groups=len(self.groups),
            causes=len(self.causes) or None,
            confounders=None if self.confounders is None else pad(self.confounders.whiten()),
            entry=pad(self.entry),
            propensity=pad(self.propensity),
            outcome_covariates=None
            if outcome_covariates is None
            else pad(outcome_covariates.whiten()),
            rows=rows,
            strata=pad(strata),
            padding=self.sample.padding,
        )
        if self.matches is not None:
            arrays = arrays._replace(
                matches=Matches._make([*map(pad, self.matches[:-1]), self.matches[-1]])
            )
        if self.target is not None:
            arrays = arrays._replace(transport=self.target[0].arrays(self.sample))
        return arrays._replace(unit=np.min(self.sample.weight / self.sample.subjects))

    def censoring_for_weights(self) -> CensoringPlan:
        """The censoring model for weighted curves, which has a baseline in each group."""
        if self.settings.variance == "classic" and self.settings.models_censoring:
            raise InputError("`censoring_strata` needs a variance other than 'classic'.")
        binding = self.horizon.binding
        return censoring_plan(
            self, [self.groups], horizon=None if binding else float(self.merged_at[-1])
        )

    def final_weights(self, details: Mapping[str, np.ndarray]) -> np.ndarray | None:
        """[n] the weights under which the groups are alike at time 0; None if there are none."""
        if details.get("propensity") is None:
            return None
        return (
            self.sample.weight * (details["weight"] * details["entry_weight"])[: len(self.sample)]
        )

    def at_risk(self, details: Mapping[str, np.ndarray]) -> AtRisk:
        """The numbers to write under the curves."""
        weight, codes, case = None, self.groups.codes, self.sample.weight
        if self.weighted_at_risk:
            weight = case * details["weight"][: len(codes)]
        if weight is not None and self.weighting.stabilise and self.weighting.estimand != "ate":
            # As usual for these estimands: the treated count once and the others by their odds.
            target = population_weights(details["propensity"][: len(codes)], self.weighting)
            treated = case @ (codes == self.weighting.treated)
            size = treated if self.weighting.estimand == "att" else case @ target
            weight = weight * (size / np.bincount(codes, case))[codes]
        subjects = (
            self.sample.bundles if self.matches is None else self.sample.subjects * self.matched
        )
        return AtRisk(self.time, self.entry, codes, weight, subjects)

    def hypotheses(
        self, fitted: Fitted, positions: np.ndarray, **index: object
    ) -> list[Hypothesis]:
        """At each horizon, that the estimates at `positions` [T, G] are equal; if a test needs it."""
        groups, several = self.groups, len(self.groups) > 2 and self.horizon.argument != "at"
        if len(groups) < 2 or not (several or self.in_subgroup) or not self.settings.replicates:
            return []
        blocks = [
            Rows(
                {**index, "time": float(time)},
                own[groups.compared],
                "difference",
                own[[groups.reference] * len(groups.compared)],
            )
            for time, own in zip(self.at, positions, strict=True)
        ]
        return [hypothesis(fitted, rows, self.sample, groups) for rows in blocks]

    def weight_diagnostics(
        self, details: Mapping[str, np.ndarray], intervals: bool = True
    ) -> tuple[dict[str, object], dict[str, Plot]]:
        """The baseline table, and the tables and plots of the weights for confounding and delayed entry.

        It warns of weights that fail to balance, or that are too uneven for any `intervals`.
        """
        rows = len(self.sample)
        restoring = details["entry_weight"][:rows] if "entry_weight" in details else np.ones(rows)
        tables, plots = weight_diagnostics(
            self.sample, self.groups, self.confounders, details, restoring
        )
        weighted = details.get("propensity") is not None
        design = self.confounders if weighted else self.outcome_covariates
        if (
            weighted
            and self.confounders
            and len(self.groups) > 1
            and self.confounders.width <= MAX_COLUMNS
        ):
            found = {**details, "entry_weight": restoring}
            target = None if self.matches is None else np.asarray(self.matches.target)
            check_balance(self.sample, self.groups, self.confounders, self.weighting, found, target)
        if weighted and intervals and self.settings.replicates:
            check_effective_sizes(self.groups, self.sample, details["weight"][:rows])
        if len(self.groups) > 1:
            tables["baseline"] = partial(self._baseline, self.final_weights(details))
        else:
            tables = {x: y for x, y in tables.items() if x not in ("balance", "overlap")}
            plots = {x: y for x, y in plots.items() if x not in ("balance", "overlap")}
        return tables | entry_diagnostics(self, design, restoring, weighted), plots

    def _baseline(self, after: np.ndarray | None) -> pd.DataFrame:
        variables = {name: self.frame[name] for name in described(self)}
        return characteristics(self, variables, after, self.absent)

    def censoring_diagnostics(
        self, censoring: CensoringPlan
    ) -> dict[str, Callable[[], pd.DataFrame]]:
        """The diagnostic "loss"."""
        return censoring.diagnostics(
            suspects(self.confounders or self.outcome_covariates, self.groups)
        )

    @property
    def positions(self) -> np.ndarray:
        """[T, G] where each horizon and group is among the flattened estimates."""
        return np.arange(len(self.at) * len(self.groups)).reshape(len(self.at), -1)

    @property
    def explanations(self) -> dict[str, Explanation]:
        """What to say if the propensity model fails."""
        if self.confounders is None:
            return {}
        return {
            "matching": lambda _: "Too few distinct subjects are matched. Use weighting instead.",
            "propensity": separation(self.groups, self.confounders),
            "entropy": no_exact_balance(self.groups, self.confounders),
        }

    @property
    def by(self) -> str:
        """' by hormon', or nothing for a single group."""
        return "" if self.groups.levels.name is None else f" by {self.groups.levels.name}"

    def adjustment(self, weighted: bool = True, outcome: bool = False) -> str:
        """What a method that uses weights, an outcome model or both adjusts for, to end a sentence."""
        bases = []
        if weighted and self.propensity is not None:
            bases.append("by the given propensity scores")
        elif weighted and self.confounders is not None:
            bases.append(f"for {self.confounders.formula.text}")
        if outcome and (covariates := self.outcome_covariates):
            bases.append(f"for {covariates.formula.text}")
        if bases:
            basis = " and ".join(dict.fromkeys(bases))
            how = " by entropy balancing" * (weighted and self.weighting.balancing == "entropy")
            own = population(self.groups, self.weighting, self.restriction.startswith(" "))
            whom = self.target[0].phrase if self.target else own
            return f"adjusted {basis} and standardised to {whom}{self.restriction}{how}"
        weights = self.settings.weights
        return "not adjusted for confounders" if weights is None else f"weighted by {weights}"

    def diagnostics(self) -> dict[str, object]:
        """The diagnostics "sample" and "groups"."""
        counts, sample = self.counts(), self.sample
        if len(self.groups) > 1:
            sizes = sample.count_by(self.groups.codes, self.matched).tolist()
            counts["by_group"] = dict(zip(self.groups.labels, sizes, strict=True))
        if self.horizon.argument == "tau" and not (
            self.horizon.binding or callable(self.horizon.times)
        ):
            counts["events_by_tau"] = sample.count(self.event * (self.time <= self.merged_at[-1]))
        if self.matches is not None:
            counts["unmatched"] = sample.count(~self.matched)
        return {"sample": counts, "groups": self._groups} | (
            {"target": self.target[1]} if self.target else {}
        )

    def sentence(self, event: np.ndarray | None = None) -> str:
        """'686 rows, 299 events.', and how many are matched."""
        if self.matches is None:
            return super().sentence(event)
        sizes = self.sample.count_by(self.groups.codes, self.matched)
        each = " and ".join(
            f"{x:,} with {y}" for x, y in zip(sizes, self.groups.labels, strict=True)
        )
        return f"{super().sentence(event)} The matches use {each}."

    def _groups(self) -> pd.DataFrame:
        codes = self.groups.codes
        table = {
            "group": self.groups.levels.values,
            "rows": self.sample.count_by(codes),
            "events": self.sample.count_by(codes, self.event),
            "follow_up": [self.time[codes == code].max() for code in range(len(self.groups))],
            "median_follow_up": [
                self._median_follow_up(codes == x) for x in range(len(self.groups))
            ],
        }
        if self.matches is not None:
            table["matched"] = self.sample.count_by(codes, self.matched)
            table["matched_events"] = self.sample.count_by(codes, self.matched * self.event)
        return pd.DataFrame(table)

    def _median_follow_up(self, inside: np.ndarray) -> float:
        """By the reverse Kaplan-Meier curve (Schemper and Smith 1996); NaN if that stays above a half."""
        tally = Tally.of(self.time[inside], None if self.entry is None else self.entry[inside])
        censored = self.event[inside] == 0
        hazard = tally.censoring_hazard(self.sample.weight[inside], ~censored, censored)
        return step_quantile(tally.time, np.cumprod(1 - hazard), 0.5)


def step_quantile(time: np.ndarray, curve: np.ndarray, height: float) -> float:
    """When a falling step `curve` reaches `height`, or the middle of a stretch there; or NaN."""
    reached, passed = (time[curve <= height + side * TOLERANCE] for side in (1, -1))
    if not len(reached):
        return np.nan
    return float(reached[0] + (passed[0] if len(passed) else time[-1])) / 2


def described(rows: CheckedRows) -> list[str]:
    """The variables of the formulas that adjust."""
    models = [x for name, x in rows.formulas.items() if name != "censoring_covariates"]
    return list(dict.fromkeys(name for x in models for name in x.variables(rows.frame.columns)))
