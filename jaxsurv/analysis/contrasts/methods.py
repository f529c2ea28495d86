"""The ways to adjust a survival curve: what each needs, and the estimator and data that it gets."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self, TypeAlias, TypedDict

import numpy as np

from jaxsurv.analysis.contrasts.comparison import WeightingOptions
from jaxsurv.analysis.contrasts.learned import LearnerOptions, Learning
from jaxsurv.analysis.contrasts.proportional import check_proportional
from jaxsurv.analysis.contrasts.study import Comparison
from jaxsurv.analysis.pipeline.censoring import CensoringPlan, censoring_plan, suspects
from jaxsurv.analysis.pipeline.curves import note_impossible_curve
from jaxsurv.analysis.pipeline.fitting import Explanation, Fitted, run_once
from jaxsurv.analysis.pipeline.methods import Capabilities, Method
from jaxsurv.analysis.pipeline.options import keyword_set, whole_number
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.terms import (
    check_log_time,
    check_reach_of_terms,
    levels_without_events,
)
from jaxsurv.arguments import Terms, Ties
from jaxsurv.core.protocols import Estimator
from jaxsurv.core.solver import Solution
from jaxsurv.data.events import as_list
from jaxsurv.errors import FitError, InputError, choice, counted, listing, plain, warn
from jaxsurv.estimators.contrasts.aalen_johansen import AalenJohansen
from jaxsurv.estimators.contrasts.cause_specific import CauseSpecific, DoublyRobustIncidence
from jaxsurv.estimators.contrasts.cross_fitting import CrossFit, augmented_mean
from jaxsurv.estimators.contrasts.direct_regression import DirectRegression
from jaxsurv.estimators.contrasts.doubly_robust import DoublyRobust
from jaxsurv.estimators.contrasts.flexible_curves import FlexibleCurves
from jaxsurv.estimators.contrasts.g_computation import GComputation
from jaxsurv.estimators.contrasts.ipw_cox import IpwCox
from jaxsurv.estimators.contrasts.ipw_km import IpwKaplanMeier
from jaxsurv.estimators.contrasts.own_curves import (
    CurveModel,
    OwnCurves,
    PropensityModel,
    UnusedArgumentError,
)
from jaxsurv.estimators.contrasts.pooled_logistic import PooledLogistic
from jaxsurv.estimators.nuisance.cohort import Cohort, OutcomeModel, Target, outcome_design
from jaxsurv.estimators.nuisance.weighting import Weighting
from jaxsurv.execution.retracing import guarded


@keyword_set
class OutcomeOptions(TypedDict, total=False):
    """Arguments for models of the outcome:

    outcome_covariates: the formula of the outcome model, where it differs from `confounders`.
    outcome_model: "pooled", one model with the exposure as a term, or "by_group", one for each
        group. The default is "by_group" for `pooled_logistic` and otherwise "pooled".
    """

    outcome_covariates: Terms | None
    outcome_model: OutcomeModel


@keyword_set
class SplineOptions(TypedDict, total=False):
    """Arguments for smooth hazards:

    intervals: how many time intervals `pooled_logistic` uses, 100.
    knots: how many knots a spline in time has, 4.
    """

    intervals: int
    knots: int


@keyword_set
class TiesOptions(WeightingOptions, total=False):
    """Arguments for Cox models:

    ties: "efron" (default) or "breslow".
    """

    ties: Ties


class IncidenceOptions(TiesOptions, OutcomeOptions, total=False):
    """The keywords of an adjusted incidence."""


class LearnedIncidenceOptions(IncidenceOptions, LearnerOptions, total=False):
    """Those of one that may also come from learned models."""


class MethodOptions(IncidenceOptions, SplineOptions, total=False):
    """Those of an adjusted survival curve."""


class LearnedOptions(MethodOptions, LearnerOptions, total=False):
    """Those of one that may also come from learned models."""


@dataclass(frozen=True)
class Request:
    """What a method is asked for: the checked options, with their defaults filled in.

    `outcome_model` is None where the default is each method's own.
    """

    target: Target
    weighting: Weighting
    outcome_model: OutcomeModel | None
    monotone: bool
    ties: Ties
    intervals: int
    knots: int
    learning: Learning | None

    @property
    def of_incidence(self) -> str:
        """The same reading of a cumulative incidence."""
        return "rmtl" if self.target == "rmst" else "incidence"

    @classmethod
    def of(cls, target: Target, study: Comparison, options: MethodOptions) -> "Request":
        """Check the user's `options`."""
        return cls(
            target,
            study.weighting,
            options.get("outcome_model"),
            False,
            options.get("ties", "efron"),
            whole_number("intervals", options.get("intervals", 100), 10, 10_000),
            whole_number("knots", options.get("knots", 4), 2, 10),
            Learning.of(study, options),
        )


@dataclass(frozen=True, kw_only=True, repr=False)
class Adjustment(Method):
    """A way to adjust curves, for `method=`. Make your own with `from_propensity` or `from_curves`.

    Attributes:
        censoring: how censoring can bias it. Weighted "curves" suffer if censoring depends on a
            predictor of the outcome, and a "regression" if it depends on any covariate. A "conditional"
            model of the hazard is safe from censoring that depends on its own terms.
        follow_up: whether it always needs each row's own follow-up.
        pooled_censoring: whether it takes censoring to be alike in all groups, unless told otherwise.
        steps: whether its curves are step functions of the event times.
        proportional: the name of the fit, if any, whose pooled form needs proportional hazards.
    """

    estimator: Callable[[Request], Estimator]
    censoring: Literal["curves", "regression", "conditional"] = "curves"
    follow_up: bool = False
    pooled_censoring: bool = False
    steps: bool = True
    proportional: str | None = None

    @classmethod
    def from_propensity(
        cls, function: PropensityModel, *, name: str | None = None, source: str = ""
    ) -> Self:
        """Weighted Kaplan-Meier or Aalen-Johansen curves with your own propensity scores.

        Args:
            function: `(cohort, weight) -> [n, G]` each row's probability of each group, or with two
                groups [n] that of the second. It fits its model under the case weights `weight`.
                Return `core.conclude(scores, fits)` to have a failed fit refused.
            name: for tables; by default the function's.
            source: the publication to cite.
        """
        name, own = _named(function, name), guarded(function)
        return cls(
            f"curves weighted by {name}",
            source,
            ("truncate", "stabilise", "at_risk", *_ENTRY),
            name,
            estimator=lambda x: OwnCurves(None, own, x.target, x.weighting),
        )

    @classmethod
    def from_curves(
        cls,
        function: CurveModel,
        *,
        needs: Collection[str],
        name: str | None = None,
        source: str = "",
    ) -> Self:
        """Any estimator of each group's curve.

        Args:
            function: `(cohort, weight, models) ->` survival [m, G] at `cohort.sets.time`, or under
                competing risks cumulative incidence [m, G, K]; or `core.conclude` of that. `models`
                is an `estimators.Nuisances`, with the weights and the covariates. `cohort.rows` has
                each row's `time` and `event`.
            needs: "weights" if it balances the groups by weighting, "outcome" if it models the outcome,
                or both; and "entry" if it allows for delayed entry. Other arguments are refused.
            name, source: as in `from_propensity`.
        """
        name, own = _named(function, name), guarded(function)
        needs = {choice("needs", x, _NEEDS) for x in as_list(needs)}
        if not needs & {"weights", "outcome"}:
            raise InputError("`needs` must have 'weights', 'outcome' or both.")
        return cls(
            f"the curves of {name}",
            source,
            tuple(x for need in sorted(needs) for x in _NEEDS[need]),
            name,
            estimator=lambda x: OwnCurves(own, None, x.target, x.weighting),
            follow_up=True,
        )

    @property
    def weighs(self) -> bool:
        """Whether it balances the groups by weighting."""
        return "truncate" in self.takes

    def __repr__(self) -> str:
        return f"Adjustment({self.name or self.phrase!r})"


def _named(function: object, name: str | None) -> str:
    if not callable(function):
        raise InputError("An adjustment is made from a function.")
    return name or str(getattr(function, "__name__", type(function).__name__)).strip("<>")


_EVENTS_PER_TERM, _MANY_ROWS = 10, 100_000
_WEIGHTS = ("propensity", "truncate", "stabilise", "balancing", "at_risk")
_ENTRY = ("entry", "entry_weights")
_OUTCOME = ("outcome_covariates", "outcome_model")
_NEEDS = {"weights": _WEIGHTS, "outcome": _OUTCOME[:1], "entry": _ENTRY}
METHODS = {
    "ipw_km": Adjustment(
        "Kaplan-Meier curves",
        "Xie and Liu (2005); Conner (2021), chapter 2",
        (*_WEIGHTS, *_ENTRY),
        estimator=lambda x: IpwKaplanMeier(x.target, x.weighting),
    ),
    "ipw_cox": Adjustment(
        "a Cox model stratified by group",
        "Cole and Hernán (2004); Lee (2023), section 3.2.2.1",
        (*_WEIGHTS, *_ENTRY, "ties"),
        estimator=lambda x: IpwCox(x.target, x.weighting, x.ties),
    ),
    "pooled_logistic": Adjustment(
        "a pooled logistic model of the hazard",
        "Hernán (2010); Lee (2023), appendix A.4",
        (*_WEIGHTS, *_ENTRY, "outcome_model", "intervals", "knots"),
        estimator=lambda x: PooledLogistic(
            x.target, x.weighting, x.outcome_model or "by_group", x.intervals, x.knots
        ),
        proportional="hazard",
        follow_up=True,
        steps=False,
    ),
    "g_computation": Adjustment(
        "G-computation with a Cox model",
        "Chatton et al. (2022); Lee (2023), section 3.2.3",
        (*_OUTCOME, *_ENTRY, "ties"),
        censoring="conditional",
        proportional="outcome",
        estimator=lambda x: GComputation(
            x.target, x.weighting, x.outcome_model or "pooled", x.ties, monotone=x.monotone
        ),
    ),
    "doubly_robust": Adjustment(
        "doubly robust augmented weighting",
        "Robins and Rotnitzky (1992)",
        (*_WEIGHTS, *_OUTCOME, "ties"),
        estimator=lambda x: DoublyRobust(
            x.target, x.weighting, x.outcome_model or "pooled", x.ties, monotone=x.monotone
        ),
        censoring="conditional",
        follow_up=True,
    ),
    "pseudo": Adjustment(
        "a linear model of pseudo-values",
        "Andersen, Hansen and Klein (2004); Lee (2023), section 3.2.1.1",
        (*_OUTCOME, "ties"),
        estimator=lambda x: DirectRegression(
            x.target, "pseudo", x.weighting, x.outcome_model or "pooled", x.ties
        ),
        censoring="regression",
        follow_up=True,
        pooled_censoring=True,
        steps=False,
    ),
    "ipcw": Adjustment(
        "a censoring-weighted linear model",
        "Tian, Zhao and Wei (2014); Lee (2023), section 3.2.1.2",
        (*_OUTCOME, "ties"),
        estimator=lambda x: DirectRegression(
            x.target, "ipcw", x.weighting, x.outcome_model or "pooled", x.ties
        ),
        censoring="regression",
        follow_up=True,
        steps=False,
    ),
    "flexible_parametric": Adjustment(
        "a standardised flexible parametric model",
        "Royston and Parmar (2002, 2011)",
        (*_OUTCOME, *_ENTRY, "knots"),
        estimator=lambda x: FlexibleCurves(
            x.target, x.weighting, x.outcome_model or "pooled", knots=x.knots
        ),
        proportional="flexible",
        censoring="conditional",
        follow_up=True,
        steps=False,
    ),
}
_OZENNE = "Ozenne, Scheike, Stærk and Gerds (2020)"
INCIDENCE_METHODS = {
    "aalen_johansen": Adjustment(
        "the Aalen-Johansen estimator",
        "Aalen and Johansen (1978); Conner (2021), chapter 4",
        (*_WEIGHTS, *_ENTRY),
        estimator=lambda x: AalenJohansen(x.of_incidence, x.weighting),
    ),
    "g_computation": replace(
        METHODS["g_computation"],
        phrase="G-computation with a Cox model of each cause",
        source=_OZENNE,
        estimator=lambda x: CauseSpecific(
            x.of_incidence, x.weighting, x.outcome_model or "pooled", x.ties
        ),
    ),
    "doubly_robust": replace(
        METHODS["doubly_robust"],
        source=_OZENNE,
        estimator=lambda x: DoublyRobustIncidence(
            x.of_incidence, x.weighting, x.outcome_model or "pooled", x.ties
        ),
    ),
}
CAPABILITIES = Capabilities(METHODS, essential=["entry"], extensible=True)
_LEARNING = ("learner", "folds", "penalty", "penalty_strength")


def _with_learning(methods: dict[str, Adjustment]) -> Capabilities:
    learned = replace(methods["doubly_robust"], takes=(*methods["doubly_robust"].takes, *_LEARNING))
    return Capabilities(
        methods | {"doubly_robust": learned},
        essential=["entry", "learner", "penalty"],
        extensible=True,
    )


LEARNED_CAPABILITIES, INCIDENCE_CAPABILITIES = map(_with_learning, (METHODS, INCIDENCE_METHODS))
UNLEARNED_INCIDENCE = Capabilities(INCIDENCE_METHODS, essential=["entry"], extensible=True)
Methods: TypeAlias = str | Adjustment | Sequence[str | Adjustment]


class Setup(NamedTuple):
    """A method's estimator, its data, its censoring model, and what to say if a model fails."""

    name: str
    method: Adjustment
    estimator: Estimator
    data: Cohort
    censoring: CensoringPlan
    explain: dict[str, Explanation]
    learning: Learning | None = None
    scores: CrossFit | None = None

    @property
    def arrays(self) -> Cohort | CrossFit:
        """What the estimator is given."""
        return self.data if self.scores is None else self.scores

    def fitted(self, study: Comparison, area: bool) -> Fitted:
        """Run the method, and warn if censoring that it ignores would bias its curves or their `area`."""
        check, kind = None, self.method.censoring
        if kind == "curves":
            check = self.censoring.curve_check(suspects(study.confounders), study.groups, area=area)
        elif kind == "regression":
            check = self.censoring.regression_check(
                suspects(study.outcome_covariates, study.groups)
            )
        if isinstance(self.estimator, OwnCurves):
            _check_weighted(self, study)
        fitted = fit(
            self.estimator,
            self.arrays,
            study.sample,
            study.settings,
            explain=self.explain,
            strata=study.groups.codes,
            fixed=("the learned models",) * bool(self.learning) + study.fixed,
        )
        if check:
            check(fitted)
        if self.learning:
            fitted = replace(fitted, note=fitted.note + self.learning.caveat)
        model = self.method.proportional
        if (
            model
            and len(study.groups) > 1
            and getattr(self.estimator, "outcome_model", "") == "pooled"
        ):
            check_proportional(study, *self._relative_hazards(model, study, fitted))
        return fitted

    def _relative_hazards(
        self, model: str, study: Comparison, fitted: Fitted
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log relative hazards [K, n] of a pooled `model`, and the weights [n] of its fit."""
        params, rows = np.atleast_2d(fitted.output.fits[model].params), len(study.sample)
        member, weight = np.asarray(self.data.member[:rows]), study.sample.weight
        if model == "hazard":  # a level for each group comes first, and the rows are balanced
            balancing = fitted.output.details["weight"][:rows]
            return params[:, : member.shape[1]] @ member.T, weight * balancing
        design = np.hstack([member[:, 1:], outcome_design(self.data)[:rows]])
        return params[:, -design.shape[1] :] @ design.T, weight

    def phrase(self, study: Comparison) -> str:
        """'Kaplan-Meier curves, adjusted for age to the whole sample', for a description."""
        method = self.method
        adjustment = study.adjustment(method.weighs, "outcome_covariates" in method.takes)
        if self.learning:
            return f"{method.phrase}{self.learning.phrase}, {adjustment}"
        return f"{method.phrase}, {adjustment}{self.censoring.phrase}"


def _check_weighted(setup: Setup, study: Comparison) -> None:
    """Refuse a user's function that rows without weight can move, or that no covariate does."""
    weight, data = study.sample.pad(study.sample.weight, 0), setup.data
    idle = (np.arange(len(weight)) % 8 == 0)[:, None]
    names = ("confounders", "outcome_covariates", "propensity")
    given = {name: x for name in names if (x := getattr(data, name)) is not None}
    shuffled = {name: np.roll(x, 1, axis=0) for name, x in given.items()}
    moved = {name: np.where(idle, 0.5 - x, x) for name, x in given.items() if name != "propensity"}
    moved["member"] = np.where(idle, np.roll(data.member, 1, axis=1), data.member)
    try:
        first, *others = (
            run_once(setup.estimator, data._replace(**x), weight * ~idle[:, 0])  # type: ignore[arg-type]
            for x in ({}, moved, shuffled)
        )
    except UnusedArgumentError as error:
        raise InputError(str(error)) from None
    change, response = (np.abs(x.value - first.value).max() for x in others)
    if change > np.finfo(first.value.dtype).eps ** 0.5 * np.abs(first.value).max():
        raise InputError(
            f"Rows with a weight of 0 change the estimates of {setup.name!r}, so its standard errors "
            "would be wrong. Use `weight` in every sum, mean and fit of that function."
        )
    if response == 0 and any(np.ptp(x, axis=0).any() for x in given.values()):
        raise InputError(
            f"The estimates of {setup.name!r} do not depend on the covariates, so they are not adjusted."
        )
    curves = first.details.get("survival", 1 - first.details.get("incidence", 0))
    if (within := curves[first.details["time"] <= study.merged_at[-1]]).size:
        note_impossible_curve(within, f"The curve of {setup.name!r}", "Check its function.")


def check_formulas(name: str, method: Adjustment, study: Comparison) -> None:
    """Refuse formulas that leave a method with nothing to adjust by."""
    if not method.weighs:
        if study.outcome_covariates is None and study.propensity is not None:
            raise InputError(f"`method={name!r}` adjusts through `confounders`, which are missing.")
    elif study.outcome_covariates and study.confounders is None and study.propensity is None:
        raise InputError(
            f"`method={name!r}` needs `confounders` or `propensity` for its weights; "
            "`outcome_covariates` does not give it any."
        )


def set_up(name: str, method: Adjustment, request: Request, study: Comparison) -> Setup:
    """Check what the method `name` needs of the rows, and lay them out for it."""
    if request.learning:
        # Each group has a baseline hazard of censoring of its own in any case.
        strata = [study.groups] if study.settings.censoring_strata is not None else []
        censoring, learning = censoring_plan(study, strata), request.learning
        data = study.cohort(censoring.follow_up(), study.design_if_given("outcome_covariates"))
        scores = learning.trained(study, data, request.target)
        return Setup(name, method, augmented_mean, data, censoring, {}, learning, scores)
    explain = study.explanations
    models, censoring = "outcome_covariates" in method.takes, _censoring_model(name, method, study)
    if models:
        explain["outcome"] = _outcome_failure(study, request, needs_events=True)
        explain["regression"] = _outcome_failure(study, request, needs_events=False)
    if method.censoring == "regression":
        check_reach_of_terms(study, study.outcome_covariates)
    if method.censoring == "conditional" and study.outcome_covariates:
        for code, cause in enumerate(study.causes or [None], start=1):
            empty = levels_without_events(
                study.outcome_covariates, study.frame, study.event == code
            )
            if empty and "knots" in method.takes:
                raise FitError(
                    f"There is no event where {' or '.join(empty)}. Merge rare categories."
                )
            if empty:
                what = "event" if cause is None else f"event of cause {plain(cause)!r}"
                warn(
                    f"There is no {what} where {' or '.join(empty)}, so the model gives them no hazard."
                )
                request = replace(request, monotone=True)
    if models and request.outcome_model == "by_group" and not method.weighs:
        _note_small_models(study)
    if "intervals" in method.takes:
        whole_number("knots", request.knots, 3, 10)
    if "knots" in method.takes:
        _note_grouped_times(name, study, request.intervals)
    if "knots" in method.takes and models:
        check_log_time(study.time, study.event, study.time_name)
    explain["hazard"] = explain["flexible"] = lambda _: (
        "There are too few events, or distinct event times, for its spline. Use `knots=3` or "
        "`outcome_model='pooled'`."
    )

    weighs_censoring = method.censoring == "curves" and study.settings.models_censoring
    rows = censoring.follow_up() if method.follow_up or weighs_censoring else None
    data = study.cohort(rows, study.design_if_given("outcome_covariates") if models else None)
    explain |= censoring.explanations
    estimator = method.estimator(request)
    if isinstance(estimator, GComputation) and len(study.sample) > _MANY_ROWS:
        # Each node is a pass over the rows, and `fit` adds more if these are too few.
        estimator = replace(estimator, nodes=48)
    return Setup(name, method, estimator, data, censoring, explain)


def _censoring_model(name: str, method: Adjustment, study: Comparison) -> CensoringPlan:
    settings = study.settings
    if method.censoring == "curves":
        return study.censoring_for_weights()
    if method.censoring == "regression":
        pooled = method.pooled_censoring and not settings.models_censoring
        return censoring_plan(
            study, [] if pooled or settings.censoring_strata is not None else [study.groups]
        )
    if method.weighs:
        return censoring_plan(study, [study.groups])
    covariates, known = study.outcome_covariates, {study.groups.levels.name}
    known |= set(covariates.recipe.categories if covariates else ())
    named = study.formulas.get("censoring_covariates")
    columns = dict.fromkeys(as_list(settings.censoring_strata), "censoring_strata")
    if named:
        columns |= dict.fromkeys(named.variables(study.frame.columns), "censoring_covariates")
    for column, argument in columns.items():
        if column not in known:
            raise InputError(
                f"`method={name!r}` allows for censoring through its model of the outcome alone, and "
                f"{column!r} is not in that. Move it from `{argument}` to `outcome_covariates`, or "
                "use `method='doubly_robust'`."
            )
    return censoring_plan(study, used=False)


def _note_small_models(study: Comparison) -> None:
    """A group's own model is carried to everyone else, and its robust variance needs many events."""
    terms = len(study.outcome_covariates.names) if study.outcome_covariates else 0
    events = np.bincount(study.groups.codes, study.event != 0)
    if study.settings.replicates and events.min() < _EVENTS_PER_TERM * terms:
        warn(
            f"The outcome model of {study.groups.name(int(events.argmin()))} has {events.min():.0f} events "
            f"for {counted(terms, 'term')}, so a 95% interval may cover as little as 83% of the time. "
            "Intervals from weighting do cover with `estimand='overlap'`, or `estimand='att'` for a "
            "rare group."
        )


def _note_grouped_times(name: str, study: Comparison, intervals: int) -> None:
    """A smooth curve passes between the steps of one whose times are rounded up or down."""
    horizon = study.merged_at[-1]
    times = study.time[(study.event != 0) & (study.time <= horizon)]
    distinct = len(np.unique(times))
    if 2 * distinct < intervals and len(times) > 4 * distinct:
        warn(
            f"Events fall on only {distinct} times up to {horizon:g}. `method={name!r}` smooths "
            "over them, so it estimates another curve than theirs. Use `method='ipw_km'`."
        )


def _outcome_failure(study: Comparison, request: Request, needs_events: bool) -> Explanation:
    def explain(solution: Solution) -> str:
        events = np.bincount(study.groups.codes, study.event, len(study.groups))
        if needs_events and not events.all():
            return f"There is no event in {study.groups.name(int(np.argmin(events)))}."
        failed = solution.direction[~solution.converged]
        terms, covariates = [study.groups.levels.name], study.outcome_covariates
        if covariates is not None and covariates.names:
            terms = [*covariates.blame(failed[:, -covariates.width :])]
        where = " within a group" if request.outcome_model == "by_group" else ""
        return (
            f"The effect of {listing(terms)} cannot be estimated{where}: it is collinear with "
            f"{study.groups.levels.name!r}, or one of its levels has no events (a monotone "
            "likelihood). Merge rare categories or leave the term out."
        )

    return explain
