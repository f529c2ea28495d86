"""The ways to adjust a survival curve: what each needs, and the estimator and data that it gets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxsurv.analysis.contrasts.comparison import Comparison, WeightingOptions
from jaxsurv.analysis.pipeline.censoring import censoring_failure, prepare_follow_up
from jaxsurv.analysis.pipeline.fitting import Explanation
from jaxsurv.analysis.pipeline.methods import Capabilities, Method
from jaxsurv.analysis.pipeline.options import keyword_set, whole_number
from jaxsurv.arguments import Columns, Terms, Ties
from jaxsurv.core.protocols import Estimator
from jaxsurv.core.solver import Solution
from jaxsurv.data.events import as_list
from jaxsurv.errors import InputError, listing
from jaxsurv.estimators.contrasts.direct_regression import DirectRegression
from jaxsurv.estimators.contrasts.doubly_robust import DoublyRobust
from jaxsurv.estimators.contrasts.g_computation import GComputation
from jaxsurv.estimators.contrasts.ipw_cox import IpwCox
from jaxsurv.estimators.contrasts.ipw_km import IpwKaplanMeier
from jaxsurv.estimators.contrasts.pooled_logistic import PooledLogistic
from jaxsurv.estimators.nuisance.cohort import Cohort, OutcomeModel, Target
from jaxsurv.estimators.nuisance.weighting import Weighting


@keyword_set
class MethodOptions(WeightingOptions, total=False):
    """Arguments of some methods:

    outcome_covariates: the formula of the outcome model, where it differs from `confounders`.
    outcome_model: "pooled", one model with the exposure as a term, or "by_group", one for each
        group. The default is "by_group" for `pooled_logistic` and otherwise "pooled".
    censoring_strata: columns within which censoring is independent of the outcome. By default
        the exposure for `ipcw` and none for `pseudo`; give [] for none.
    censoring_covariates: the formula of a Cox model for censoring, in place of Kaplan-Meier.
    ties: "efron" (default) or "breslow", for Cox models.
    intervals: how many time intervals `pooled_logistic` uses, 100.
    knots: how many knots its spline in time has, 4.
    """

    outcome_covariates: Terms | None
    outcome_model: OutcomeModel
    censoring_strata: Columns | None
    censoring_covariates: Terms | None
    ties: Ties
    intervals: int
    knots: int


@dataclass(frozen=True)
class Request:
    """What a method is asked for: the checked options, with their defaults filled in.

    `outcome_model` and `censoring_strata` are None where the default is each method's own.
    """

    target: Target
    weighting: Weighting
    outcome_model: OutcomeModel | None
    censoring_strata: list[str] | None
    ties: Ties
    intervals: int
    knots: int

    @classmethod
    def of(cls, target: Target, study: Comparison, options: MethodOptions) -> "Request":
        """Check the user's `options`."""
        strata = options.get("censoring_strata")
        return cls(
            target,
            study.weighting,
            options.get("outcome_model"),
            None if strata is None else as_list(strata),
            options.get("ties", "efron"),
            whole_number("intervals", options.get("intervals", 100), 10, 10_000),
            whole_number("knots", options.get("knots", 4), 3, 10),
        )


@dataclass(frozen=True, kw_only=True)
class Adjustment(Method):
    """A method, with its estimator and what that needs.

    Attributes:
        follow_up: whether it needs each row's own follow-up, and if so within which censoring
            strata by default.
        steps: whether its curves are step functions of the event times.
        most_pairs: the most pairs of row and event time that it can visit.
    """

    estimator: Callable[[Request], Estimator]
    follow_up: Literal["pooled", "by_group"] | None = None
    steps: bool = True
    most_pairs: float = np.inf


_WEIGHTS = ("propensity", "truncate", "stabilise")
_OUTCOME = ("outcome_covariates", "outcome_model")
METHODS = {
    "ipw_km": Adjustment(
        "Kaplan-Meier curves",
        "Xie and Liu (2005); Conner (2021), chapter 2",
        (*_WEIGHTS, "entry"),
        estimator=lambda x: IpwKaplanMeier(x.target, x.weighting),
    ),
    "ipw_cox": Adjustment(
        "a Cox model stratified by group",
        "Cole and Hernán (2004); Lee (2023), section 3.2.2.1",
        (*_WEIGHTS, "entry", "ties"),
        estimator=lambda x: IpwCox(x.target, x.weighting, x.ties),
    ),
    "pooled_logistic": Adjustment(
        "a pooled logistic model of the hazard",
        "Hernán (2010); Lee (2023), appendix A.4",
        (*_WEIGHTS, "entry", "outcome_model", "intervals", "knots"),
        estimator=lambda x: PooledLogistic(
            x.target, x.weighting, x.outcome_model or "by_group", x.intervals, x.knots
        ),
        follow_up="pooled",
        steps=False,
    ),
    "g_computation": Adjustment(
        "G-computation with a Cox model",
        "Chatton et al. (2022); Lee (2023), section 3.2.3",
        (*_OUTCOME, "entry", "ties"),
        estimator=lambda x: GComputation(
            x.target, x.weighting, x.outcome_model or "pooled", x.ties
        ),
    ),
    "doubly_robust": Adjustment(
        "doubly robust augmented weighting",
        "Robins and Rotnitzky (1992)",
        (*_WEIGHTS, *_OUTCOME, "censoring_covariates", "ties"),
        estimator=lambda x: DoublyRobust(
            x.target, x.weighting, x.outcome_model or "pooled", x.ties
        ),
        follow_up="by_group",
        most_pairs=10**10,
    ),
    "pseudo": Adjustment(
        "a linear model of pseudo-values",
        "Andersen, Hansen and Klein (2004); Lee (2023), section 3.2.1.1",
        (*_OUTCOME, "censoring_strata"),
        estimator=lambda x: DirectRegression(
            x.target, "pseudo", x.weighting, x.outcome_model or "pooled"
        ),
        follow_up="pooled",
        steps=False,
    ),
    "ipcw": Adjustment(
        "a censoring-weighted linear model",
        "Tian, Zhao and Wei (2014); Lee (2023), section 3.2.1.2",
        (*_OUTCOME, "censoring_strata", "censoring_covariates", "ties"),
        estimator=lambda x: DirectRegression(
            x.target, "ipcw", x.weighting, x.outcome_model or "pooled", x.ties
        ),
        follow_up="by_group",
        steps=False,
    ),
}
CAPABILITIES = Capabilities(METHODS, essential=["entry"])


def prepare(
    name: str, request: Request, study: Comparison
) -> tuple[Estimator, Cohort, dict[str, Explanation]]:
    """A method's estimator, its data, and what to say if one of its models fails."""
    method, explain = METHODS[name], study.explanations
    weighs, models = "propensity" in method.takes, "outcome_covariates" in method.takes
    own_covariates = study.design_if_given("outcome_covariates")
    if weighs and own_covariates and study.confounders is None and study.propensity is None:
        raise InputError(
            f"`method={name!r}` needs `confounders` or `propensity` for its weights; "
            "`outcome_covariates` does not give it any."
        )
    if models:
        if study.outcome_covariates is None and study.propensity is not None and not weighs:
            raise InputError(f"`method={name!r}` adjusts through `confounders`, which are missing.")
        explain["outcome"] = _outcome_failure(study, request, needs_events=True)
        explain["regression"] = _outcome_failure(study, request, needs_events=False)

    rows = None
    if method.follow_up:
        exposure = study.groups.levels.name
        strata = as_list(exposure if method.follow_up == "by_group" else None)
        if "censoring_strata" in method.takes and request.censoring_strata is not None:
            strata = request.censoring_strata
        censoring = None
        if "censoring_covariates" in method.takes:
            censoring = study.design_if_given("censoring_covariates")
        rows = prepare_follow_up(study, strata, censoring)
        explain["censoring"] = censoring_failure(censoring)
        explain["hazard"] = lambda _: (
            "There are too few events, or distinct event times, for its spline. Use `knots=3` or "
            "`outcome_model='pooled'`."
        )
    data = study.cohort(rows, own_covariates if models else None)
    if len(data.sets.time) * len(study.sample) > method.most_pairs:
        raise InputError(
            f"`method={name!r}` would visit {len(study.sample):,} rows at each of about "
            f"{len(data.sets.time):,} event times. Round {study.time_name!r} to a coarser unit."
        )
    return method.estimator(request), data, explain


def _outcome_failure(study: Comparison, request: Request, needs_events: bool) -> Explanation:
    def explain(solution: Solution) -> str:
        events = np.bincount(study.groups.codes, study.event, len(study.groups))
        if needs_events and not events.all():
            return f"There is no event in {study.groups.name(int(np.argmin(events)))}."
        failed = solution.direction[~solution.converged]
        terms, covariates = [study.groups.levels.name], study.outcome_covariates
        if covariates is not None and covariates.names:
            terms = [*covariates.blame(failed[:, -len(covariates.names) :])]
        where = " within a group" if request.outcome_model == "by_group" else ""
        return (
            f"The effect of {listing(terms)} cannot be estimated{where}: it is collinear with "
            f"{study.groups.levels.name!r}, or one of its levels has no events (a monotone "
            "likelihood). Merge rare categories or leave the term out."
        )

    return explain
