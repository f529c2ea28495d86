"""The parametric g-formula on a person-period table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Literal, Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.longitudinal import g_results
from jaxsurv.analysis.longitudinal.g_specification import (
    GROUP,
    LOSS,
    NATURAL,
    Specification,
    subject_levels,
)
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
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.methods import Capabilities
from jaxsurv.analysis.pipeline.options import Shared, settings, whole_number
from jaxsurv.analysis.pipeline.pooled_tables import pooled_summary, pooled_table
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import (
    checked_subjects,
)
from jaxsurv.arguments import Column, Numbers, Terms
from jaxsurv.data.columns import require_column
from jaxsurv.data.events import as_list
from jaxsurv.data.sample import Sample
from jaxsurv.data.subjects.panel import each_subject
from jaxsurv.errors import InputError, choice, counted, warn
from jaxsurv.estimators.longitudinal.g_formula import GFormula, Panel
from jaxsurv.results.result import Result

MAX_SIMULATED = 5_000_000
# Shares of person-periods past which a strategy counts as far from the data.
_OUTSIDE, _FOLLOWED = 0.05, 0.01
# A baseline column with no more values than this is a choice among them, not a measurement.
_FEW_VALUES = 10


@analysis
@capable_of(
    Capabilities(refused={"entry": "The g-formula follows everyone from `start`"}, runs_long=True)
)
def g_formula(
    data: pd.DataFrame | Sequence[pd.DataFrame],
    *,
    subject: Column,
    period: Column,
    event: Column,
    covariates: Mapping[str, Sequence[str] | Mapping[str, object]],
    outcome: str,
    strategies: Mapping[str, Mapping[str, object]] | None = None,
    tau: Numbers | None = None,
    competing: str | None = None,
    censoring_covariates: Terms | None = None,
    outcome_kind: Literal["logistic", "count"] = "logistic",
    reference: str = NATURAL,
    group: Column | None = None,
    simulated: int = 10_000,
    start: int = 0,
    before_start: Literal["first", "zero"] | None = None,
    imputation: Column | None = None,
    competing_event: Column | None = None,
    event_time: EventTime = "end",
    **options: Unpack[Shared],
) -> Result:
    """Survival, risk and RMST under sustained strategies, with time-varying confounding.

    Formulas may use the period, columns that never change, `lag(x, k)`, `cummean(x)`,
    `cummean(x, lag=1)`, `rcs`, `hinge`, `C` and arithmetic. The default variance is the bootstrap
    of whole subjects, with 500 replicates.

    Args:
        data: a row for each subject and period at risk; or a list of imputed tables, to be pooled.
        subject: the column that identifies subjects.
        period: the column of whole periods.
        event: the column that marks an event during the period; see `cause` if there are several.
        covariates: in causal order, each time-varying column with `(kind, formula)` or with a
            mapping of "kind", "model", "min" and "max". The kinds are "normal", "bounded",
            "truncated", "binary", "absorbing", "categorical" and "zero_inflated". With "measured", a
            list of periods or a condition, a covariate keeps its last value in the other periods.
        outcome: the formula of the event's hazard.
        strategies: by name, a mapping from covariates to rules. A rule is a value, a list of
            values by period, a JAX function of a `History`,
            or a mapping of "value" or "formula", "factor", "min", "max" and "when".
            A column that never changes, such as a treatment given once, needs no model: its rule
            acts once, on the values at the start. The natural course is always there, as "natural".
        tau: the horizon in periods, or several; by default the longest follow-up.
        competing: the formula of the hazard of the other causes. Without it, they censor.
        censoring_covariates: the formula of loss to follow-up, by default that of `outcome`. It
            weights the observed curves of the "natural_course" check, and changes no estimate.
        outcome_kind: "logistic", or "count" for a log-linear hazard.
        reference: the strategy that the others are compared with.
        group: a column whose values at the start form subgroups. Models that lack it get terms for it.
        simulated: the least number of people to simulate, the same number from each subject.
        start: the first period of follow-up. Earlier rows serve only as history.
        before_start: what lags find where there are no earlier rows: the "first" value, or "zero".
        imputation: a column that numbers imputed tables stacked in `data`.
        competing_event: a column that is 1 for a competing event; `event` may then be missing.
        event_time: where in its period an event falls, for the restricted means: at the "end", or in
            the "middle", which is nearer the truth if events can happen at any time.

    Returns:
        By `strategy` and `time`: `survival`, `risk` and `rmst` (with `competing`, `rmtl` too);
        the differences and ratios of the last two or three; `hazard_ratio`; and `intervened`, the
        share ever changed. The diagnostics are "curves", "natural_course" and "coefficients".

    Example:
        >>> rng = np.random.default_rng(0)
        >>> rows = pd.DataFrame({"id": np.repeat(range(500), 3), "period": np.tile(range(3), 500)})
        >>> rows["marker"], rows["treated"] = rng.normal(size=1500), rng.binomial(1, 0.5, 1500)
        >>> rows["dead"] = rng.binomial(1, 0.2 - 0.1 * rows["treated"])
        >>> rows = rows[rows.groupby("id")["dead"].cumsum() == rows["dead"]]
        >>> call = dict(subject="id", period="period", event="dead", before_start="zero")
        >>> strategies = {"never": {"treated": 0}, "always": {"treated": 1}}
        >>> call |= dict(covariates={"treated": ("binary", "1")}, outcome="treated", replicates=0)
        >>> result = jaxsurv.g_formula(rows, **call, strategies=strategies)
        >>> result.summary().query("term == 'risk'")[["strategy", "estimate"]].round(2)
          strategy  estimate
        3  natural      0.39
        4    never      0.53
        5   always      0.21
    """
    bootstrap = (options.get("variance") or "bootstrap") == "bootstrap"
    chosen = settings(options, variance="bootstrap")
    if bootstrap and options.get("replicates") is None:
        chosen = replace(chosen, replicates=500)
    whole_number("simulated", simulated, 1, MAX_SIMULATED)
    whole_number("start", start, -(10**6), 10**6)
    count = outcome_kind == "count"
    frames = data_sets(data, imputation)
    for argument, name in {"subject": subject, "period": period, "event": event}.items():
        for frame in frames:
            require_column(frame, name, argument)
    events = {"outcome": outcome} | ({} if competing is None else {"competing": competing})
    losses = {LOSS: censoring_covariates} if as_list(censoring_covariates) else {}
    # One table at a time, since counts can make each of them large.
    counts, chosen = chosen.counts, replace(chosen, counts=None)
    tables = (each_subject(frame, subject, counts) for frame in frames)
    first = next(tables)
    spec = Specification.read(
        first[0], period, start, before_start, covariates, events | losses, strategies
    )
    names = list(spec.strategies)
    base = names.index(choice("reference", reference, names))

    runs = []
    for number, (frame, subjects) in enumerate(chain([first], tables)):
        periods = Periods.read(frame, subjects, period, start)
        ended = event_codes(frame, event, competing_event, periods, chosen)
        _check_competing(ended, competing_event or event, competing)
        groups = None if group is None else subject_levels(frame, periods, group, "group")
        panel = spec.with_groups(spec.panel(frame, periods, ended), groups)
        if not number:
            spec.build(panel, "count" if count else "binary")
            taus = horizons_of(tau, panel)
        panel, sample = _in_order_of_data(panel, checked_subjects(frame, periods.subjects, chosen))
        estimator = GFormula(
            tuple(spec.models[name] for name in spec.kinds),
            spec.models["outcome"],
            tuple(spec.strategies.values()),
            taus,
            spec.models.get("competing"),
            -(-simulated // len(sample)),
            base,
            EVENT_TIMES[event_time][0],
        )
        codes = np.asarray(panel.fixed.get(GROUP, np.zeros(len(sample))), int)[: len(sample)]
        own = replace(chosen, seed=(chosen.seed + number) % 2**32)
        with np.errstate(all="ignore"):
            member = sample.pad(codes[:, None] == np.arange(codes.max() + 1))
            arrays = estimator.prepare(panel, member=member, seed=own.seed)
        spec.check_designs(arrays.rows)
        explain = {name: explanation(terms) for name, terms in spec.terms.items()}
        fitted = fit(
            Flat(estimator),
            arrays,
            sample,
            own,
            explain=explain,
            strata=None if groups is None else codes,
            fixed=("the random numbers of the simulation",),
        )
        _check_support(spec, panel, fitted)
        index = [{}] if groups is None else [{"group": value} for value in groups.values]
        summary, curves = g_results.tables(fitted, taus, base, names, index, competing is not None)
        check = g_results.natural_course(
            fitted, estimator, panel, sample.pad(sample.weight, 0), arrays, spec
        )
        runs.append(
            (summary, curves, check, g_results.coefficient_table(fitted, arrays.rows, spec))
        )

    summary, curves, check, coefficients = runs[0]
    note = f"{counted(len(sample), 'subject')}, {estimator.copies * len(sample):,} simulated. {fitted.note}"
    diagnostics = dict(fitted.diagnostics)
    if len(runs) > 1:
        summaries, all_curves, checks, fits = (list(each) for each in zip(*runs, strict=True))
        summary, diagnostics["imputation"] = pooled_summary(summaries, chosen.level)
        curves = pooled_table(all_curves, chosen.level)[0]
        check, coefficients = (
            each[0].assign(estimate=np.mean([x["estimate"] for x in each], axis=0))
            for each in (checks, fits)
        )
        note = (
            f"{counted(len(sample), 'subject')}. {100 * chosen.level:g}% confidence intervals "
            "by Rubin's rules "
            f"over {len(runs)} imputed data sets, each with the {chosen.variance} variance."
        )
    diagnostics |= {"curves": curves, "natural_course": check, "coefficients": coefficients}
    others = "" if competing is None else ", with competing events modelled"
    return Result(
        summary,
        f"Survival, risk and restricted mean survival time in periods, had everyone followed each "
        f"strategy, by the parametric g-formula{others}; contrasts are with {reference!r}."
        f"{EVENT_TIMES[event_time][1]}",
        note + spec.group_note,
        "Robins (1986); Conner (2021), chapter 3",
        diagnostics,
        g_results.plots(curves, check, f"Follow-up ({chosen.time_unit or 'periods'})"),
    )


def _in_order_of_data(panel: Panel, sample: Sample) -> tuple[Panel, Sample]:
    """The subjects sorted by their own data, so that their labels do not decide their random numbers."""
    count, width = len(sample), panel.followed.shape[1]
    uneven = np.sqrt(np.arange(width) + np.pi)
    courses = [
        np.sum(x[:, -width:] * panel.followed * uneven, axis=1) for x in panel.varying.values()
    ]
    keys = [panel.followed.sum(axis=1), panel.event.max(axis=1), *courses, *panel.fixed.values()]
    order = np.lexsort([sample.weight, *(key[:count] for key in reversed(keys))])
    padded = np.append(order, np.arange(count, len(panel.followed)))
    cluster = None if sample.cluster is None else sample.cluster[order]
    sample = replace(
        sample, frame=sample.frame.iloc[order], weight=sample.weight[order], cluster=cluster
    )
    varying, fixed = ({name: x[padded] for name, x in part.items()} for part in panel[:2])  # type: ignore[union-attr]
    return Panel(varying, fixed, panel.followed[padded], panel.event[padded]), sample


def _check_competing(codes: np.ndarray, column: str, competing: str | None) -> None:
    if competing is not None and not (codes == 2).any():
        raise InputError(f"`competing` was given, but column {column!r} holds one cause only.")
    if competing is None and (codes == 2).any():
        warn(
            f"The other causes in {column!r} count as censoring, so the result describes a world "
            "without them. Model them with `competing`, or list them in `censored` to confirm this."
        )


def _check_support(spec: Specification, panel: Panel, fitted: Fitted) -> None:
    history = panel.history(*np.nonzero(panel.followed))
    at_start = panel.history(*np.nonzero(panel.followed[:, :1]))
    for place, (label, rules) in enumerate(spec.strategies.items()):
        for rule in rules:
            once = rule.name not in spec.kinds
            seen, units = (at_start, "subjects") if once else (history, "person-periods")
            observed = seen[rule.name]
            with np.errstate(all="ignore"):
                assigned = np.asarray(rule(seen))
            if once:
                outside = np.mean((assigned < observed.min()) | (assigned > observed.max()))
                discrete = bool(spec.allowed[rule.name]) or len(np.unique(observed)) <= _FEW_VALUES
            else:
                outside = fitted.output.details["outside"][rule.name][place].max()
                discrete = bool(spec.allowed[rule.name])
            if outside > _OUTSIDE:
                warn(
                    f"Under the strategy {label!r}, {rule.name!r} lies outside its observed range in "
                    f"{outside:.0%} of {units}. The result rests on extrapolation."
                )
            elif discrete or (rule.value is None and rule.factor == 1):
                followed = np.mean(assigned == observed)
                if followed < _FOLLOWED:
                    warn(
                        f"Only {followed:.1%} of the observed {units} have {rule.name!r} as the "
                        f"strategy {label!r} would. The result rests on extrapolation."
                    )
