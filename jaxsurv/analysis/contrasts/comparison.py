"""The checked data of a comparison between exposure groups, and its common diagnostics."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.late_entry import check_early_risk_sets, entry_diagnostics
from jaxsurv.analysis.contrasts.weighting import (
    Estimand,
    known_propensity,
    population,
    propensity_columns,
    separation,
    weight_diagnostics,
    weighting,
)
from jaxsurv.analysis.pipeline.censoring import LossModel, loss_model, suspects
from jaxsurv.analysis.pipeline.clusters import corrects_clusters
from jaxsurv.analysis.pipeline.fitting import Explanation, Fitted
from jaxsurv.analysis.pipeline.groups import (
    check_events,
)
from jaxsurv.analysis.pipeline.options import OptionsWithLoss, Variance, keyword_set, settings
from jaxsurv.analysis.pipeline.rows import (
    CheckedRows,
    Coding,
    Grouping,
    Horizon,
    checked_rows,
    default_times,
)
from jaxsurv.arguments import Label, Numbers, Propensity, Terms
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.formulas.formula import Formula, formula
from jaxsurv.data.times import requested_times
from jaxsurv.errors import InputError, plain
from jaxsurv.estimators.nuisance.cohort import Cohort, cohort
from jaxsurv.estimators.nuisance.follow_up import FollowUp
from jaxsurv.estimators.nuisance.weighting import Weighting
from jaxsurv.results.result import Plot


@keyword_set
class WeightingOptions(OptionsWithLoss, total=False):
    """Arguments for weighting:

    reference: the exposure level that the others are compared with; by default the first.
    estimand: the population to adjust to: "ate" (everyone), "att" (the treated) or "overlap".
    treated: the level that "att" targets; with two groups, the one that is not the reference.
    stabilise: scale the weights to average 1 (default). It changes estimates only with `truncate`.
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


@dataclass(frozen=True)
class Comparison(CheckedRows):
    """Checked rows, with how to balance their groups.

    Attributes:
        propensity: [n, G] the user's own scores, or None.
    """

    propensity: np.ndarray | None = None
    weighting: Weighting = Weighting()

    @property
    def confounders(self) -> Design | None:
        """Their columns."""
        return self.design_if_given("confounders")

    @property
    def outcome_covariates(self) -> Design | None:
        """The columns of an outcome model."""
        return self.design_if_given("outcome_covariates") or self.confounders

    def cohort(
        self, rows: FollowUp | None = None, outcome_covariates: Design | None = None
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
        )
        return arrays._replace(unit=np.asarray(self.sample.weight.min()))

    def loss_for_weights(self) -> LossModel:
        """The model of loss for weighted curves, which has a baseline in each group."""
        if self.settings.variance == "classic" and self.settings.models_loss:
            raise InputError("`censoring_strata` needs a variance other than 'classic'.")
        return loss_model(self, [self.groups])

    def weight_diagnostics(self, fitted: Fitted) -> tuple[dict[str, object], dict[str, Plot]]:
        """The tables and plots of the weights for confounding and for late entry."""
        details, rows = fitted.output.details, len(self.sample)
        restoring = details["entry_weight"][:rows] if "entry_weight" in details else np.ones(rows)
        tables, plots = weight_diagnostics(
            self.sample, self.groups, self.confounders, details, restoring
        )
        weighted = details.get("propensity") is not None
        design = self.confounders if weighted else self.outcome_covariates
        return tables | entry_diagnostics(self, design, restoring, weighted), plots

    def loss_diagnostics(self, loss: LossModel) -> dict[str, Callable[[], pd.DataFrame]]:
        """The diagnostic "loss"."""
        return loss.diagnostics(suspects(self.confounders or self.outcome_covariates, self.groups))

    @property
    def positions(self) -> np.ndarray:
        """[T, G] where each horizon and group is among the flattened estimates."""
        return np.arange(len(self.at) * len(self.groups)).reshape(len(self.at), -1)

    @property
    def explanations(self) -> dict[str, Explanation]:
        """What to say if the propensity model fails."""
        if self.confounders is None:
            return {}
        return {"propensity": separation(self.groups, self.confounders)}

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
            return f"adjusted {basis} to {population(self.groups, self.weighting)}"
        weights = self.settings.weights
        return "not adjusted for confounders" if weights is None else f"weighted by {weights}"

    def diagnostics(self) -> dict[str, object]:
        """The diagnostics "sample" and "groups"."""
        codes = self.groups.codes
        table = {
            "group": self.groups.levels.values,
            "rows": np.bincount(codes),
            "events": np.bincount(codes[self.event != 0], minlength=len(self.groups)),
            "follow_up": [self.time[codes == code].max() for code in range(len(self.groups))],
        }
        return {"sample": self.counts(), "groups": partial(pd.DataFrame, table)}


def comparison(
    data: object,
    options: WeightingOptions,
    *,
    time: str,
    event: str,
    exposure: str | None,
    confounders: Terms | None,
    horizon: Horizon,
    columns: Mapping[str, object] | None = None,
    formulas: Sequence[Formula | None] = (),
    variance: Variance = "influence",
    coding: Coding = "event",
    index_age: float | None = None,
) -> Comparison:
    """Check a comparison's arguments, and its rows as `checked_rows` does.

    `variance` is the function's own default.
    """
    chosen = settings(options, variance=variance)
    model, propensity = formula("confounders", confounders), options.get("propensity")
    if exposure is None and (model or propensity is not None):
        raise InputError("Adjusting needs `exposure`: the column of the groups to compare.")
    rows = checked_rows(
        data,
        chosen,
        time=time,
        event=event,
        coding=coding,
        horizon=horizon,
        grouping=Grouping("exposure", exposure, options.get("reference")),
        columns={**(columns or {}), "propensity": propensity_columns(propensity)},
        formulas=[model, *formulas],
        index_age=index_age,
    )
    groups, sample, last = rows.groups, rows.sample, rows.merged_at[-1]
    if not rows.causes:
        check_events(groups, rows.time, rows.event, last)
    for code, name in enumerate(rows.causes[: None if chosen.cause is None else 1], start=1):
        check_events(groups, rows.time, rows.event == code, last, f"event of cause {plain(name)!r}")
    check_early_risk_sets(rows)
    if model is None and propensity is None:
        if (
            np.ptp(sample.weight) == 0
            and not corrects_clusters(sample, chosen)
            and not chosen.models_loss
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
    weights = replace(weights, censoring=chosen.models_loss, entry=restored)
    known = known_propensity(rows.frame, groups, propensity)
    return Comparison(**vars(rows), propensity=known, weighting=weights)


def curve_times(at: Numbers | None) -> Horizon:
    """The times `at`, or else the event times within every group's follow-up."""
    if at is None:
        return Horizon(
            "at", lambda rows: default_times(rows.time[rows.event != 0], rows.ends.min())
        )
    return Horizon("at", requested_times(at, "at", zero=True))
