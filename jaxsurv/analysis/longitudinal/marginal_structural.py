"""Sustained strategies by weighting: marginal structural models and target trials."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.longitudinal import g_results, trials
from jaxsurv.analysis.longitudinal import weighting_checks as checks
from jaxsurv.analysis.longitudinal.g_specification import LOSS, NATURAL, subject_levels
from jaxsurv.analysis.longitudinal.periods import Periods
from jaxsurv.analysis.longitudinal.strategies import (
    EVENT_TIMES,
    EventTime,
    Flat,
    data_sets,
    event_codes,
    explanation,
    horizons_of,
)
from jaxsurv.analysis.longitudinal.weighting_specification import WeightingSpecification
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.methods import Capabilities
from jaxsurv.analysis.pipeline.options import Settings, Shared, settings, truncation, whole_number
from jaxsurv.analysis.pipeline.pooling import combined
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import checked_subjects
from jaxsurv.arguments import Column, Numbers, Terms
from jaxsurv.data.columns import require_column
from jaxsurv.data.formulas.formula import formula, required_formula
from jaxsurv.data.subjects.panel import each_subject
from jaxsurv.errors import InputError, choice, counted
from jaxsurv.estimators.longitudinal.marginal_structural import (
    AFTER,
    DURING,
    STOPPING,
    MarginalStructural,
    WeightingData,
)
from jaxsurv.estimators.longitudinal.sequential_trials import SequentialTrials
from jaxsurv.results.plots.canvas import Deferred, Plot
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.result import Result

# Each point of a curve costs a pass over the person-periods. Past this many, curves have few points.
_MANY_CELLS, _FEW_POINTS = 10**6, 5


@analysis
@capable_of(
    Capabilities(refused={"entry": "Weighting follows everyone from `start`"}, runs_long=True)
)
def marginal_structural(
    data: pd.DataFrame | Sequence[pd.DataFrame],
    *,
    subject: Column,
    period: Column,
    event: Column,
    treatment: Column,
    confounders: Terms,
    strategies: Mapping[str, Mapping[str, object]],
    censoring_covariates: Terms | None = None,
    outcome: str | None = None,
    grace: int | Mapping[str, int] = 0,
    tau: Numbers | None = None,
    truncate: Numbers | None = None,
    reference: str = NATURAL,
    group: Column | None = None,
    start: int = 0,
    before_start: Literal["first", "zero"] | None = None,
    imputation: Column | None = None,
    competing_event: Column | None = None,
    event_time: EventTime = "end",
    eligible: str | None = None,
    adherence: Literal["per_protocol", "intention_to_treat"] = "per_protocol",
    **options: Unpack[Shared],
) -> Result:
    """Survival, risk and RMST under sustained strategies, by weighting for treatment and censoring.

    People count under a strategy for as long as they follow it, weighted by the inverse of their
    probability of having done so. Other causes than `cause` compete. The default variance is the influence
    function through every model, by subject.

    Args:
        data, subject, period, event, tau, reference, group: as in `g_formula`.
        start, before_start, imputation, competing_event, event_time: as in `g_formula`.
        treatment: a column of 0 and 1, or of two labels. Everyone is untreated before their first row.
        confounders: the formula of the treatment in a period, with lags and running means. It is
            fitted to starting and, if anyone stops, apart to stopping.
        strategies: by name, a mapping from the treatment to a rule, as in `g_formula`.
        censoring_covariates: the formula of censoring after a period. Without it, censoring is at random.
        outcome: the formula of a pooled logistic model of the hazard, in the treatment's history, the
            period and baseline columns. It is fitted to everyone, with stabilised weights.
        grace: for how many periods a start that a strategy asks for may be put off; or that by strategy.
        truncate: cap the weights at quantiles within each period, as in `rmst`.
        eligible: a condition, such as "lag(drug) == 0". A trial starts in every period in which it holds,
            the trials' hazards are pooled, and `tau` counts from each one's start.
        adherence: with `eligible`, "per_protocol" follows people for as long as they keep to a strategy;
            "intention_to_treat" goes by the treatment in a trial's first period alone.

    Returns:
        The terms of `g_formula`, but for `intervened`. The diagnostics are "curves", "coefficients",
        "periods" (who still follows each strategy, and their weights) and "balance". Sequential trials
        add "trials" and "baseline".

    Example:
        >>> rng = np.random.default_rng(0)
        >>> rows = pd.DataFrame({"id": np.repeat(range(500), 3), "period": np.tile(range(3), 500)})
        >>> rows["marker"], rows["treated"] = rng.normal(size=1500), rng.binomial(1, 0.5, 1500)
        >>> rows["dead"] = rng.binomial(1, 0.2 - 0.1 * rows["treated"])
        >>> rows = rows[rows.groupby("id")["dead"].cumsum() == rows["dead"]]
        >>> call = dict(subject="id", period="period", event="dead", before_start="zero")
        >>> strategies = {"never": {"treated": 0}, "always": {"treated": 1}}
        >>> call |= dict(treatment="treated", confounders="marker")
        >>> result = jaxsurv.marginal_structural(rows, **call, strategies=strategies)
        >>> result.summary().query("term == 'risk'")[["strategy", "estimate"]].round(2)
          strategy  estimate
        3  natural      0.39
        4    never      0.52
        5   always      0.27
    """
    chosen, caps = settings(options), truncation(truncate)
    whole_number("start", start, -(10**6), 10**6)
    optional = {LOSS: formula(LOSS, censoring_covariates), "outcome": formula("outcome", outcome)}
    formulas = {"confounders": required_formula("confounders", confounders)}
    formulas |= {name: model for name, model in optional.items() if model}
    if treatment in (
        "outcome",
        "competing",
        "stabiliser",
        "confounders",
        AFTER,
        DURING,
        LOSS,
        STOPPING,
    ):
        raise InputError(f"The treatment may not be called {treatment!r}. Rename that column.")
    if eligible is None and adherence != "per_protocol":
        raise InputError(
            "`adherence` goes with `eligible`. For a single trial, that may be 'period == 0'."
        )
    counts, chosen, results = chosen.counts, replace(chosen, counts=None), []
    for table in data_sets(data, imputation):
        named = {"subject": subject, "period": period, "event": event, "treatment": treatment}
        for argument, name in named.items():
            require_column(table, name, argument)
        frame, subjects = each_subject(table, subject, counts)
        periods = Periods.read(frame, subjects, period, start)
        spec = WeightingSpecification.of(
            frame, periods, (period, start, before_start), treatment, formulas, strategies, eligible
        )
        panel = spec.panel(
            frame, periods, event_codes(frame, event, competing_event, periods, chosen)
        )
        groups = None if group is None else subject_levels(frame, periods, group, "group")
        panel = spec.with_groups(spec.with_untreated_past(panel, periods), groups)
        taus, names = horizons_of(tau, panel), list(spec.strategies)
        if eligible is not None:
            trials.check_arguments(spec, {"outcome": outcome, "grace": grace})
            taus = taus if tau is not None else (taus[-1] - trials.first_period(spec, panel),)
        spec.build_for_weights(panel, taus[-1] if eligible is None else panel.followed.shape[1])
        few = np.linspace(0, taus[-1], _FEW_POINTS + 1)[1:].round().astype(int).clip(1).tolist()
        estimator = MarginalStructural(
            spec.models[treatment],
            spec.rules(),
            taus,
            _graces(grace, names, outcome),
            losses=tuple(spec.models[x] for x in (AFTER, DURING) if x in spec.models),
            outcomes=tuple(spec.models[x] for x in ("outcome", "competing") if x in spec.models),
            stabiliser=spec.models.get("stabiliser"),
            truncate=caps,
            reference=names.index(choice("reference", reference, names)),
            shown=tuple(sorted({*taus, *few})) if len(frame) > _MANY_CELLS else None,
            stopping=spec.models.get(STOPPING),
            lived=EVENT_TIMES[event_time][0],
        )
        if eligible is not None:
            protocol = adherence == "per_protocol"
            estimator = SequentialTrials(
                **vars(estimator), eligible=spec.eligible, per_protocol=protocol
            )
        sample = checked_subjects(frame, subjects, chosen)
        codes = np.zeros(len(sample), int) if groups is None else groups.codes
        with np.errstate(all="ignore"):
            arrays = estimator.prepare(
                panel, member=sample.pad(codes[:, None] == np.arange(codes.max() + 1))
            )
        index: list[dict[str, Hashable]] = (
            [{}] if groups is None else [{"group": x} for x in groups.values]
        )
        weight = sample.pad(sample.weight, 0)
        spec.check_designs(arrays.rows)
        if isinstance(estimator, SequentialTrials):
            trials.check_trials(spec, estimator, panel, arrays, weight, index)
        else:
            checks.check_followers(spec, arrays, weight, index)
            checks.check_positivity(spec, panel, arrays, weight)
            del panel
        explain = {name: explanation(terms) for name, terms in spec.terms.items()}
        fitted = fit(
            Flat(estimator),
            arrays,
            sample,
            chosen,
            explain=explain,
            strata=None if groups is None else codes,
        )
        if LOSS not in formulas:
            checks.check_censoring(spec, arrays)
        checks.check_balance(spec, arrays, weight, fitted, sample.cluster)
        result = _result(spec, estimator, arrays, weight, fitted, index, chosen, len(sample))
        if eligible is not None:
            sizes = trials.trial_sizes(spec, arrays, weight)
            entered = counted(int(sizes.iloc[:, 1].sum()), "person-trial")
            tables = {
                "trials": sizes,
                "baseline": partial(trials.baseline, spec, panel, arrays, weight, fitted),
            }
            result = replace(
                result,
                description=f"{result.description} These are {adherence.replace('_', '-')} effects, "
                f"pooled over the trials that start wherever {eligible}"
                + ", but for periods in which no one changes treatment"
                * bool(estimator.treatment.measured)
                + ".",
                inference=f"{counted(len(sizes), 'trial')}, {entered}, {result.inference}",
                diagnostics=result.diagnostics | tables,  # type: ignore[operator]
            )
        results.append(replace(result, description=result.description + EVENT_TIMES[event_time][1]))
    if len(results) == 1:
        return results[0]
    pooled = combined(results, chosen.level, [chosen.level] * len(results))
    kept = {name: results[0].diagnostics[name] for name in ("coefficients", "periods", "balance")}
    note = f"{pooled.inference} Pooled over {len(results)} imputed data sets; diagnostics are the first's."
    return replace(pooled, inference=note, diagnostics={**kept, **pooled.diagnostics})


def _graces(
    grace: int | Mapping[str, int], names: list[str], outcome: str | None
) -> tuple[int, ...]:
    given = grace if isinstance(grace, Mapping) else dict.fromkeys(names, grace)
    for name in given:
        choice("grace", name, names)
    found = tuple(whole_number("grace", given.get(name, 0), 0, 10_000) for name in names)
    if outcome is not None and any(found):
        raise InputError(
            "`grace` leaves the time of starting open, so `outcome` cannot predict it. Give one."
        )
    return found


def _balance_plot(balance: "partial[pd.DataFrame]", x_label: str) -> Plot:
    worst = (
        balance()
        .set_index("period")[["before", "after"]]
        .abs()
        .groupby("period")
        .max()
        .reset_index()
    )
    table = worst.melt("period", var_name="course", value_name="estimate")
    table["course"] += " weighting"
    labels = (
        "Balance between treated and untreated",
        x_label,
        "Largest absolute standardised difference",
    )
    return LinesPlot(table, "period", ["course"], *labels, 0.1)


def _result(
    spec: WeightingSpecification,
    estimator: MarginalStructural,
    data: WeightingData,
    weight: np.ndarray,
    fitted: Fitted,
    index: list[dict[str, Hashable]],
    chosen: Settings,
    subjects: int,
) -> Result:
    names, competing = list(spec.strategies), bool((data.event == 2).any())
    summary, curves = g_results.tables(
        fitted, estimator.taus, estimator.reference, names, index, competing, estimator.shown
    )
    by_period = checks.by_period(spec, fitted, index)
    balance = partial(checks.balance, spec, data, weight, fitted)
    sizes = by_period.rename(columns={"effective_size": "estimate"})[
        ["strategy", *index[0], "period", "estimate"]
    ]
    labels = ("Who carries each strategy", str(spec.period), "Effective number of followers")
    how = (
        "a marginal structural model of " + spec.formulas["outcome"].text
        if estimator.outcomes
        else "weighting"
    )
    graces = ", with grace periods" * any(estimator.graces[1:])
    loss = f" and censoring for {spec.formulas[LOSS].text}" if estimator.losses else ""
    modelled = "No one stops the treatment, so only starting it is modelled."
    if estimator.stopping is not None:
        modelled = "Starting and stopping the treatment each have a model."
    elif estimator.treatment.kind == "binary":
        modelled = "No one is seen untreated, so only staying on the treatment is modelled."
    return Result(
        summary,
        f"Survival, risk and restricted mean survival time in periods, had everyone followed "
        f"each strategy{graces}, "
        f"by {how}. Treatment is weighted for {spec.formulas['confounders'].text}{loss}"
        f"{', and other causes compete' * competing}; contrasts are with {names[estimator.reference]!r}.",
        f"{counted(subjects, 'subject')}. {modelled}{spec.group_note} {fitted.note}",
        "Robins, Hernán and Brumback (2000); Cain et al. (2010)",
        {
            **fitted.diagnostics,
            "curves": curves,
            "periods": by_period,
            "balance": balance,
            "coefficients": g_results.coefficient_table(fitted, data.rows, spec),
        },
        {
            **g_results.curve_plots(curves, f"Follow-up ({chosen.time_unit or 'periods'})"),
            "effective_size": LinesPlot(sizes, "period", ["strategy", *index[0]], *labels, 0),
            "balance": Deferred(partial(_balance_plot, balance, str(spec.period))),
        },
    )
