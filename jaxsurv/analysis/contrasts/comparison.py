"""The checked data of a comparison between exposure groups, and its common diagnostics."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypedDict

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.characteristics import Gaps, characteristics, gaps
from jaxsurv.analysis.contrasts.late_entry import check_early_risk_sets, entry_diagnostics
from jaxsurv.analysis.contrasts.overlap import NO_COUNTERPART, Overlap
from jaxsurv.analysis.contrasts.weighting import (
    Estimand,
    check_balance,
    check_effective_sizes,
    known_propensity,
    no_exact_balance,
    population,
    population_weights,
    propensity_columns,
    separation,
    weight_diagnostics,
    weighting,
)
from jaxsurv.analysis.pipeline.censoring import CensoringPlan, censoring_plan, suspects
from jaxsurv.analysis.pipeline.clusters import corrects_clusters
from jaxsurv.analysis.pipeline.fitting import Explanation, Fitted
from jaxsurv.analysis.pipeline.groups import (
    check_events,
)
from jaxsurv.analysis.pipeline.hypotheses import hypothesis
from jaxsurv.analysis.pipeline.options import (
    OptionsWithCensoring,
    RepeatOptions,
    Variance,
    keyword_set,
    settings,
)
from jaxsurv.analysis.pipeline.rows import (
    CheckedRows,
    Coding,
    Grouping,
    Horizon,
    checked_rows,
    default_times,
)
from jaxsurv.analysis.pipeline.summary import Rows
from jaxsurv.arguments import Columns, Label, Numbers, Propensity, Terms
from jaxsurv.core.tally import Tally
from jaxsurv.data.columns import column_names, crossed_column, joint_label
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.design import Design, informative
from jaxsurv.data.formulas.formula import Formula, formula
from jaxsurv.data.sample import as_frame
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import InputError, plain
from jaxsurv.estimators.nuisance.cohort import Cohort, cohort
from jaxsurv.estimators.nuisance.follow_up import FollowUp
from jaxsurv.estimators.nuisance.weighting import Weighting
from jaxsurv.inference.joint import Hypothesis
from jaxsurv.results.plots.curves import AtRisk
from jaxsurv.results.result import Plot

# A curve this near to a height is at it.
TOLERANCE = 1e-9


@keyword_set
class BalancingOptions(TypedDict, total=False):
    """Arguments for weighting:

    reference: the exposure level that the others are compared with; by default the first.
    estimand: the population to adjust to: "ate" (everyone), "att" (the treated) or "overlap".
    treated: the level that "att" targets; with two groups, the one that is not the reference.
    balancing: "logistic" (default), weights from a propensity model; or "entropy", the most even
        weights that give every group the population's means of the confounders exactly.
    stabilise: scale the weights to average 1 (default). This leaves curves alone, unless `truncate`
        caps the weights. It moves hazard ratios and rank tests, which weigh the groups against each other.
    truncate: cap the weights at quantiles: 0.01 for both tails, or a pair such as (0, 0.99).
    propensity: a column of known probabilities of the last exposure level (1, of 0 and 1), or a
        mapping from levels to columns. They are taken as fixed, and no model is fitted.
    entry_weights: under delayed entry, adjust to the population that started, not to those who
        survived to enter (default). The published methods do not.
    """

    entry_weights: bool
    reference: Label
    estimand: Estimand
    treated: Label
    stabilise: bool
    truncate: Numbers | None
    propensity: Propensity | None
    balancing: Literal["logistic", "entropy"]


@keyword_set
class PlotOptions(TypedDict, total=False):
    """Arguments for plots:

    at_risk: the numbers under the curves: "rows" (default), or "weighted" for sums of the weights.
    """

    at_risk: Literal["rows", "weighted"]


class WeightingOptions(
    OptionsWithCensoring, BalancingOptions, RepeatOptions, PlotOptions, total=False
):
    """The keywords of a comparison by weighting."""


@dataclass(frozen=True)
class Comparison(CheckedRows):
    """Checked rows, with how to balance their groups.

    Attributes:
        propensity: [n, G] the user's own scores, or None.
        absent: the missing values of the formulas' variables.
        in_subgroup: whether its effects will be set against those of other subgroups.
    """

    propensity: np.ndarray | None = None
    weighting: Weighting = Weighting()
    absent: Gaps = Gaps({})  # noqa: RUF009
    weighted_at_risk: bool = False
    in_subgroup: bool = False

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
        return arrays._replace(unit=np.min(self.sample.weight / self.sample.subjects))

    def censoring_for_weights(self) -> CensoringPlan:
        """The model of loss for weighted curves, which has a baseline in each group."""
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
        return AtRisk(self.time, self.entry, codes, weight, self.sample.bundles)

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
        """The baseline table, and the tables and plots of the weights for confounding and late entry.

        It warns of weights that fail to balance, or that are too uneven for any `intervals`.
        """
        rows = len(self.sample)
        restoring = details["entry_weight"][:rows] if "entry_weight" in details else np.ones(rows)
        tables, plots = weight_diagnostics(
            self.sample, self.groups, self.confounders, details, restoring
        )
        weighted = details.get("propensity") is not None
        design = self.confounders if weighted else self.outcome_covariates
        if weighted and self.confounders is not None:
            found = {**details, "entry_weight": restoring}
            check_balance(self.sample, self.groups, self.confounders, self.weighting, found)
        if weighted and intervals and self.settings.replicates:
            check_effective_sizes(self.groups, self.sample, details["weight"][:rows])
        if len(self.groups) > 1:
            tables["baseline"] = partial(self._baseline, self.final_weights(details))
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
            return f"adjusted {basis} to {population(self.groups, self.weighting)}{how}"
        weights = self.settings.weights
        return "not adjusted for confounders" if weights is None else f"weighted by {weights}"

    def diagnostics(self) -> dict[str, object]:
        """The diagnostics "sample" and "groups"."""
        return {"sample": self.counts(), "groups": self._groups}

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


def one_exposure(
    data: object, exposure: Columns | None, reference: Label, models: Sequence[Formula | None]
) -> tuple[pd.DataFrame, Grouping]:
    """The table and its column of groups, which for several columns holds their combinations."""
    frame = as_frame(data)
    names = column_names(frame, exposure)
    if len(names) < 2:
        return frame, Grouping("exposure", names[0] if names else None, reference)
    for model in filter(None, models):
        for name in set(names) & set(model.variables(frame.columns)):
            raise InputError(
                f"Column {name!r} is in `exposure`, so it cannot also be in `{model.argument}`."
            )
    column, frame = crossed_column(frame, names, "exposure"), frame.copy(deep=False)
    frame[column.name] = column.array
    parts = reference.split(",") if isinstance(reference, str) else reference
    if isinstance(parts, list | tuple):
        reference = joint_label([x.strip() if isinstance(x, str) else x for x in parts])
    return frame, Grouping("exposure", column.name, reference)


def comparison(
    data: object,
    options: WeightingOptions,
    *,
    time: str,
    event: str,
    exposure: Columns | None,
    confounders: Terms | None,
    horizon: Horizon,
    columns: Mapping[str, object] | None = None,
    formulas: Sequence[Formula | None] = (),
    variance: Variance = "influence",
    coding: Coding = "event",
    index_age: float | None = None,
    method: object = None,
) -> Comparison:
    """Check a comparison's arguments, and its rows as `checked_rows` does.

    `variance` is the function's own default, and `method` the one that reads the curves.
    """
    chosen = settings(options, variance=variance)
    model, propensity = formula("confounders", confounders), options.get("propensity")
    frame, grouping = one_exposure(data, exposure, options.get("reference"), [model, *formulas])
    if grouping.column is None and (model or propensity is not None):
        raise InputError("Adjusting needs `exposure`: the column of the groups to compare.")
    overlap = Overlap.of(model, grouping, options)
    rows = checked_rows(
        frame,
        chosen,
        time=time,
        event=event,
        coding=coding,
        horizon=horizon,
        grouping=grouping,
        columns={**(columns or {}), "propensity": propensity_columns(propensity)},
        formulas=[model, *formulas],
        index_age=index_age,
        window=overlap,
        weights_count=as_list(method) in (["ipw_km"], ["aalen_johansen"]),
    )
    if NO_COUNTERPART in rows.sample.left_out:
        rests = {name: informative(x, rows.frame) for name, x in rows.formulas.items()}
        kept = {
            name: rest or replace(rows.formulas[name], text="1") for name, rest in rests.items()
        }
        rows = replace(rows, formulas=kept)
    groups, sample, last = rows.groups, rows.sample, rows.merged_at[-1]
    if not rows.causes:
        check_events(groups, rows.time, rows.event, last)
    for code, name in enumerate(rows.causes[: None if chosen.cause is None else 1], start=1):
        check_events(groups, rows.time, rows.event == code, last, f"event of cause {plain(name)!r}")
    check_early_risk_sets(rows)
    if model is None and propensity is None:
        if (
            np.ptp(sample.weight / sample.subjects) == 0
            and not corrects_clusters(sample, chosen)
            and not chosen.models_censoring
            and options.get("small_sample") is None
        ):
            rows = replace(rows, settings=replace(rows.settings, small_sample=False))
        # An outcome model can be averaged over the treated without any propensity.
        allowed = (None, "ate", "att" if "outcome_covariates" in rows.formulas else None)
        for name in ("estimand", "truncate"):
            if options.get(name) not in allowed:
                raise InputError(f"`{name}` shapes weights from `confounders` or `propensity`.")

    weights = weighting(
        groups,
        options.get("estimand", "ate"),
        options.get("treated"),
        options.get("stabilise", True),
        options.get("truncate"),
    )
    # With no event before the last entry, everyone's chance of surviving to it is 1.
    late = rows.entry is not None and (rows.time[rows.event != 0] <= rows.entry.max()).any()
    restored = bool(late and options.get("entry_weights", True))
    balancing = options.get("balancing", "logistic")
    if balancing == "entropy" and (
        model is None or propensity is not None or weights.estimand == "overlap"
    ):
        raise InputError(
            "`balancing='entropy'` needs `confounders`, and takes neither `propensity` nor "
            "`estimand='overlap'`, whose logistic weights balance two groups exactly as they are."
        )
    weights = replace(
        weights, censoring=chosen.models_censoring, entry=restored, balancing=balancing
    )
    known = known_propensity(rows.frame, groups, propensity)
    return Comparison(
        **vars(rows),
        propensity=known,
        weighting=weights,
        absent=gaps(frame, rows, described(rows)),
        weighted_at_risk=options.get("at_risk") == "weighted",
        in_subgroup=options.get("by") is not None,
    )


def _last_event(rows: CheckedRows) -> np.ndarray:
    return np.asarray(rows.time[rows.event != 0].max(keepdims=True))


def _event_times(rows: CheckedRows) -> np.ndarray:
    return default_times(rows.time[rows.event != 0], rows.ends.min())


def whole_follow_up(tau: float | None) -> Horizon:
    """The horizon of a sum over event times: `tau`, or else the last event. No group need reach it."""
    if tau is None:
        return Horizon("tau", _last_event, False)
    return Horizon("tau", np.array([one_time(tau, "tau")]), False)


def curve_times(at: Numbers | None) -> Horizon:
    """The times `at`, or else the event times within every group's follow-up."""
    if at is None:
        return Horizon("at", _event_times)
    return Horizon("at", requested_times(at, "at", zero=True))
