"""The ways to adjust a survival curve: what each needs, and the estimator and data that it gets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv.analysis.contrasts.comparison import Comparison, WeightingOptions
from jaxsurv.analysis.pipeline.censoring import censoring_failure, prepare_follow_up
from jaxsurv.analysis.pipeline.fitting import Explanation
from jaxsurv.analysis.pipeline.options import keyword_set, whole_number
from jaxsurv.core.cox import TIES
from jaxsurv.core.solver import Solution
from jaxsurv.data.formulas.design import Design
from jaxsurv.errors import InputError, choice, listing
from jaxsurv.estimators.contrasts.direct_regression import DirectRegression
from jaxsurv.estimators.contrasts.doubly_robust import DoublyRobust
from jaxsurv.estimators.contrasts.g_computation import GComputation
from jaxsurv.estimators.contrasts.ipw_cox import IpwCox
from jaxsurv.estimators.contrasts.ipw_km import IpwKaplanMeier
from jaxsurv.estimators.contrasts.pooled_logistic import PooledLogistic
from jaxsurv.estimators.nuisance.cohort import Cohort, Target

# The doubly robust correction visits every pair of row and event time.
MAX_DOUBLY_ROBUST_PAIRS = 10**10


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

    outcome_covariates: str | Sequence[str] | None
    outcome_model: str
    censoring_strata: str | Sequence[str] | None
    censoring_covariates: str | Sequence[str] | None
    ties: str
    intervals: int
    knots: int


@dataclass(frozen=True)
class Method:
    """A method's estimator, its name in a sentence, its source, and the arguments that it takes."""

    estimator: Callable[..., Any]
    phrase: str
    source: str
    arguments: str

    def takes(self, argument: str) -> bool:
        """Whether `argument` is one of the method's."""
        return argument in self.arguments.split()


_WEIGHTS = "propensity truncate stabilise"
_OUTCOME = "outcome_covariates outcome_model"
METHODS = {
    "ipw_km": Method(
        IpwKaplanMeier,
        "Kaplan-Meier curves",
        "Xie and Liu (2005); Conner (2021), chapter 2",
        f"{_WEIGHTS} entry",
    ),
    "ipw_cox": Method(
        IpwCox,
        "a Cox model stratified by group",
        "Cole and Hernán (2004); Lee (2023), section 3.2.2.1",
        f"{_WEIGHTS} entry ties",
    ),
    "pooled_logistic": Method(
        PooledLogistic,
        "a pooled logistic model of the hazard",
        "Hernán (2010); Lee (2023), appendix A.4",
        f"{_WEIGHTS} entry outcome_model intervals knots",
    ),
    "g_computation": Method(
        GComputation,
        "G-computation with a Cox model",
        "Chatton et al. (2022); Lee (2023), section 3.2.3",
        f"{_OUTCOME} entry ties",
    ),
    "doubly_robust": Method(
        DoublyRobust,
        "doubly robust augmented weighting",
        "Robins and Rotnitzky (1992)",
        f"{_WEIGHTS} {_OUTCOME} censoring_covariates ties",
    ),
    "pseudo": Method(
        DirectRegression,
        "a linear model of pseudo-values",
        "Andersen, Hansen and Klein (2004); Lee (2023), section 3.2.1.1",
        f"{_OUTCOME} censoring_strata",
    ),
    "ipcw": Method(
        DirectRegression,
        "a censoring-weighted linear model",
        "Tian, Zhao and Wei (2014); Lee (2023), section 3.2.1.2",
        f"{_OUTCOME} censoring_strata censoring_covariates ties",
    ),
}
_SPECIFIC = sorted({name for method in METHODS.values() for name in method.arguments.split()})


def chosen_methods(method: Any, options: Mapping[str, Any]) -> list[str]:
    """The methods to run. An argument that none of them would use is refused, not ignored."""
    given = [name for name in _SPECIFIC if options.get(name) is not None]
    wanted = [method] if isinstance(method, str) else list(method)
    if wanted == ["all"]:
        wanted = [name for name in METHODS if "entry" not in given or METHODS[name].takes("entry")]
    names = [choice("method", name, METHODS) for name in dict.fromkeys(wanted or [""])]
    for argument in given:
        users = [name for name in METHODS if METHODS[name].takes(argument)]
        refusing = [name for name in names if name not in users]
        if refusing == names or (refusing and argument == "entry"):
            raise InputError(
                f"`method={refusing[0]!r}` does not use `{argument}`; the methods that do are "
                f"{listing(users)}."
            )
    return names


def prepare(
    name: str, target: Target, study: Comparison, options: Mapping[str, Any]
) -> tuple[Any, Cohort, dict[str, Explanation]]:
    """A method's estimator, its data, and what to say if one of its models fails."""
    method = METHODS[name]
    given = {
        key: value for key, value in options.items() if method.takes(key) and value is not None
    }
    arguments: dict[str, Any] = {"target": target, "weighting": study.weighting}
    if name in ("pseudo", "ipcw"):
        arguments["method"] = name
    for key, allowed in (("ties", TIES), ("outcome_model", ("pooled", "by_group"))):
        if key in given:
            arguments[key] = choice(key, given[key], allowed)
    for key, least, most in (("intervals", 10, 10_000), ("knots", 3, 10)):
        if key in given:
            arguments[key] = whole_number(key, given[key], least, most)
    estimator = method.estimator(**arguments)

    unweighted = study.confounders is None and study.propensity is None
    if unweighted and method.takes("propensity") and "outcome_covariates" in study.designs:
        raise InputError(
            f"`method={name!r}` needs `confounders` or `propensity` for its weights; "
            "`outcome_covariates` does not give it any."
        )
    more: dict[str, Any] = {}
    explain = study.explanations
    if method.takes("outcome_covariates"):
        covariates = study.designs.get("outcome_covariates", study.confounders)
        if covariates is None and study.propensity is not None and not method.takes("propensity"):
            raise InputError(f"`method={name!r}` adjusts through `confounders`, which are missing.")
        if "outcome_covariates" in study.designs:
            more["outcome_covariates"] = study.sample.pad(
                study.designs["outcome_covariates"].whiten()
            )
        explain["outcome"] = explain["regression"] = _outcome_failure(study, covariates, estimator)
    if name in ("pooled_logistic", "doubly_robust", "pseudo", "ipcw"):
        by_exposure = name in ("ipcw", "doubly_robust") and study.groups.levels.name is not None
        strata = given.get("censoring_strata", [study.groups.levels.name] if by_exposure else [])
        censoring = (
            study.designs.get("censoring_covariates") if "censoring_covariates" in given else None
        )
        more["rows"] = prepare_follow_up(
            study.sample,
            (study.time, study.event, study.entry),
            strata,
            censoring,
            (study.merged_at[-1], "tau" if target == "rmst" else "at", study.time_name),
        )
        explain["censoring"] = censoring_failure(censoring)
        explain["hazard"] = lambda _: (
            "There are too few events, or distinct event times, for its spline. Use `knots=3` or "
            "`outcome_model='pooled'`."
        )
    data = study.cohort(**more)
    if (
        name == "doubly_robust"
        and len(data.sets.time) * len(study.sample) > MAX_DOUBLY_ROBUST_PAIRS
    ):
        raise InputError(
            f"`method='doubly_robust'` would visit {len(study.sample):,} rows at each of about "
            f"{len(data.sets.time):,} event times. Round {study.time_name!r} to a coarser unit."
        )
    return estimator, data, explain


def _outcome_failure(study: Comparison, covariates: Design | None, estimator: Any) -> Explanation:
    def explain(solution: Solution) -> str:
        events = np.bincount(study.groups.codes, study.event, len(study.groups))
        if isinstance(estimator, GComputation) and not events.all():
            return f"There is no event in {study.groups.name(int(np.argmin(events)))}."
        failed = solution.direction[~solution.converged]
        terms = [study.groups.levels.name]
        if covariates is not None and covariates.names:
            terms = covariates.blame(failed[:, -len(covariates.names) :])
        where = " within a group" if estimator.outcome_model == "by_group" else ""
        return (
            f"The effect of {listing(terms)} cannot be estimated{where}: it is collinear with "
            f"{study.groups.levels.name!r}, or one of its levels has no events (a monotone "
            "likelihood). Merge rare categories or leave the term out."
        )

    return explain
