"""The hazard as a function of a continuous exposure, and the exposure at which it is least."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Literal, Unpack

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy import special

import jaxsurv.estimators.contrasts.dose_response as model
from jaxsurv.analysis.contrasts.dose_lifetime import usual_censoring, with_lifetimes
from jaxsurv.analysis.contrasts.dose_weighting import Weights, check_weights, exposure_scales
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.methods import Capabilities
from jaxsurv.analysis.pipeline.options import (
    OptionsWithCensoring,
    SubgroupOptions,
    check_level,
    settings,
    truncation,
    whole_number,
)
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import (
    Horizon,
    checked_rows,
)
from jaxsurv.analysis.pipeline.summary import Rows, replicate_table, summarise, wald_test
from jaxsurv.arguments import Column, Form, Numbers, Terms, Ties
from jaxsurv.core.risk_sets import risk_sets
from jaxsurv.core.splines import knot_quantiles, restricted_cubic
from jaxsurv.data.columns import numbers
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.formula import formula
from jaxsurv.data.times import one_time
from jaxsurv.errors import InputError, choice, warn
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.plots.weights import ScatterPlot
from jaxsurv.results.result import Plot, Result

_GRID = 201

Knots = int | str | Sequence[float] | Sequence[Sequence[float]]
_CENTILES = (
    *((edge, 50, 100 - edge) for edge in (5, 10, 20, 25, 30)),
    *((10, 30, last) for last in (70, 50, 40)),
    *((30, 50, 70, 90), (10, 30, 70, 90), (5, 27.5, 50, 72.5, 95)),
)


class DoseOptions(OptionsWithCensoring, SubgroupOptions, total=False):
    """The keywords of `dose_response`."""


@analysis
@capable_of(Capabilities(runs_long=True))
def dose_response(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    exposure: Column,
    confounders: Terms | None = None,
    basis: Literal["fractional_polynomial", "spline"] = "fractional_polynomial",
    powers: Numbers | None = None,
    knots: Annotated[Knots, Form.COUNT_OR_WORD] | None = None,
    density: Literal["balanced", "normal"] = "balanced",
    entry_weights: bool = True,
    truncate: Numbers | None = None,
    within: Numbers | None = None,
    alpha: float = 0.05,
    ties: Ties = "efron",
    tau: float | None = None,
    **options: Unpack[DoseOptions],
) -> Result:
    """The marginal structural Cox model of a continuous exposure (Nguyen 2023, chapter 3).

    Rows are weighted to make the exposure independent of the confounders. The default variance is
    the bootstrap, which refits the weights and repeats the choice of model in every replicate.

    Args:
        data, time, event, confounders: as in `rmst`.
        exposure: a numeric column.
        basis: "fractional_polynomial", chosen among all 44 by the closed test; or "spline", a
            restricted cubic one with 3, 4 or 5 knots by AIC.
        powers: one or two powers, to fix the polynomial.
        knots: a number of knots or their places, to fix the spline; a list of such places, to choose
            among by AIC; or "search" for Nguyen's eleven sets of centiles (Table 2.3).
        density: "balanced" takes a ratio of normal densities on a scale where the exposure is about
            normal, and adjusts it to balance the confounders; "normal" is the published ratio.
        entry_weights: under delayed entry, fit the weights to the population of time 0, and not
            only to those who survived to enter. False is the published form.
        truncate: cap the ratio at quantiles, as in `rmst`. Balanced weights are adjusted afterwards.
        within: the range in which to seek the optimum; by default that of the data.
        alpha: the level of the closed test.
        ties: "efron" or "breslow".
        tau: also give the RMST and the risk up to this horizon along the exposure. They are splines with
            4 knots, or the number in `knots`. The arguments for loss to follow-up apply to these
            curves alone. By default their censoring model has a spline of the exposure and the confounders.

    Returns:
        The term `optimum`, then the chosen model's coefficients, whose standard errors take it as
        given. The diagnostic "curve" has the log hazard ratio to the median exposure, with its
        confidence limits. With `tau`, the terms `rmst`, `risk` and their differences from the median
        follow, at five centiles of the `exposure`. The diagnostic "lifetime" has them at 19, with
        simultaneous confidence bands.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status")
        >>> result = jaxsurv.dose_response(gbsg, **call, exposure="age", variance="influence")
        >>> result.summary().head(1)[["term", "estimate"]].round(0)
              term  estimate
        0  optimum      49.0

    Command:
        jaxsurv dose-response gbsg.csv --time rfstime --event status --exposure age
            --confounders 'size + nodes'
    """
    adjusted = formula("confounders", confounders)
    if "administrative" in options and "censoring_covariates" not in options:
        options["censoring_covariates"] = usual_censoring(exposure, adjusted)
    chosen = settings(options, variance="bootstrap")
    if tau is None and chosen.models_censoring:
        raise InputError(
            "`censoring_covariates`, `censoring_strata` and `administrative` are for the RMST and the risk "
            "along the exposure, so they need `tau`."
        )
    spline = basis == "spline"
    if (powers if spline else knots) is not None:
        raise InputError(
            "`powers` go with a fractional polynomial, and `knots` with `basis='spline'`."
        )
    rows = checked_rows(
        data,
        chosen,
        time=time,
        event=event,
        columns={"exposure": exposure},
        formulas=[adjusted],
        horizon=None if tau is None else Horizon("tau", np.array([one_time(tau, "tau")])),
    )
    dose = numbers(rows.frame[exposure])
    if len(np.unique(dose)) < 6:
        raise InputError(
            f"Column {exposure!r} has fewer than six values. Compare them as groups with rmst or cox."
        )
    grid = np.linspace(*_range(dose, within), _GRID)
    columns = rows.design_if_given("confounders")
    sample = rows.sample.sorted_by(rows.time)
    pad = sample.pad
    families, names = (
        _splines(pad(dose), grid, dose, knots, exposure)
        if spline
        else _polynomials(pad(dose), grid, powers, exposure)
    )

    sets = risk_sets(pad(rows.time), pad(rows.event, 0), entry=pad(rows.entry))
    standardised = (dose - dose.mean()) / dose.std()
    balanced = density == "balanced"
    scales = (
        exposure_scales(dose, columns.whiten(), sample.weight)
        if balanced and columns is not None
        else None
    )
    arrays = model.DoseData(
        sets,
        pad(standardised),
        None if columns is None else pad(columns.whiten()),
        families,
        grid,
        {},
        None if scales is None else pad(scales.columns),
    )
    # Deviances count rows, so case weights are scaled to average 1.
    sample = replace(sample, weight=sample.weight / sample.weight.mean())
    rule = "aic" if spline or powers is not None else "closed"
    estimator = model.DoseResponse(
        rule,
        ties,
        truncation(truncate),
        check_level(alpha, "alpha"),
        density=density,
        entry=bool(entry_weights),
    )
    fitted = fit(estimator, arrays, sample, chosen)
    details, index = fitted.output.details, int(fitted.output.details["chosen"])
    optimum = [Rows({"term": "optimum"}, np.array([0]))]
    table = summarise(fitted, optimum)
    table[["conf_low", "conf_high"]] = table[["conf_low", "conf_high"]].clip(grid[0], grid[-1])
    edge = np.isin(fitted.value[0], grid[[0, -1]].astype(details["weight"].dtype))
    if edge:
        warn(
            f"The hazard is least at the edge of the range, {exposure} = {fitted.value[0]:g}, so "
            "the data show no optimum inside it."
        )
    slope = np.diff(fitted.value[1:])
    dips = grid[1:-1][(slope[:-1] < 0) & (slope[1:] >= 0)]
    if len(dips) > 1:
        warn(
            f"The curve dips at {exposure} = {' and '.join(f'{x:.3g}' for x in dips)}, and the optimum "
            "is only the deepest of these. A spline can turn one broad valley into two; compare "
            "`knots=3` or `basis='fractional_polynomial'`."
        )

    candidates = [
        model.Family(*(part[None] for part in each))
        for group in families
        for each in zip(*group, strict=True)
    ]
    given = (
        chosen
        if chosen.variance == "bootstrap" and not chosen.replicates
        else replace(chosen, variance="influence")
    )
    fixed = fit(
        replace(estimator, rule="aic", coefficients=True),
        arrays._replace(families=(candidates[index],)),
        sample,
        given,
        fixed=("the form of the dose-response curve, for its coefficients",),
    )
    coefficients = _coefficients(fixed, names[index], np.asarray(candidates[index].rotation[0]))
    if not edge and _has_no_effect(details, fixed, estimator.alpha):
        warn(
            f"The data show no effect of {exposure} on the hazard at the level {estimator.alpha:g}, so "
            "the place of the optimum may be chance alone."
        )
    curve = _curve(fitted, grid, float(np.median(dose)))
    tables: dict[str, pd.DataFrame] = {}
    plots: dict[str, Plot] = {}
    if columns is not None:
        parts = (sample.unpad(details[x]) for x in ("entry_weight", "uncapped_weight", "weight"))
        tables, plots = check_weights(dose, columns, Weights(sample.weight, *parts), balanced)
        plots["weights_by_exposure"] = ScatterPlot(
            dose, sample.unpad(details["weight"]), str(exposure)
        )
    modelled = "" if scales is None else f" The weights model {exposure} on {scales.name}."
    least, low, high = table.iloc[0][["estimate", "conf_low", "conf_high"]]
    mark = (f"Least hazard at {least:.4g}", least, low, high)
    result = Result(
        pd.concat([table, coefficients], ignore_index=True),
        f"The {exposure} of least hazard, from a Cox model of {' and '.join(names[index])}, "
        + (f"weighted for {adjusted.text}." if adjusted else "not adjusted for confounders."),
        f"{rows.sentence()}{modelled} {fitted.note}",
        "Nguyen (2023), chapter 3; Royston and Altman (1994)",
        {
            "sample": rows.counts(),
            "curve": curve,
            **_selection(details, names),
            **tables,
            **fitted.diagnostics,
            **replicate_table(fitted, optimum),
        },
        {
            "curve": LinesPlot(
                curve,
                "exposure",
                [],
                "Dose-response curve",
                str(exposure),
                "Log hazard ratio versus the median",
                0,
                mark,
            ),
            **plots,
        },
    )
    if tau is None:
        return result
    count = knots if isinstance(knots, int) else 4
    return with_lifetimes(result, rows, exposure, (estimator, arrays, sample, given), count)


def _has_no_effect(details: Mapping[str, np.ndarray], chosen: Fitted, alpha: float) -> bool:
    """By the closed test's first step, or else by a Wald test of the `chosen` model."""
    if "statistics" in details:
        return bool(details["statistics"][0] < special.chdtri(4, alpha))
    return wald_test(chosen.value, chosen.covariance, chosen.correction)[1] > alpha


def _coefficients(fitted: Fitted, names: list[str], rotation: np.ndarray) -> pd.DataFrame:
    """The table of the raw columns' coefficients, keeping any small-sample correction."""
    raw = fitted.transformed(rotation)
    if fitted.influence is not None:
        raw = replace(raw, influence=rotation @ fitted.influence, leverage=fitted.leverage)
    return summarise(raw, [Rows({"term": names}, np.arange(len(names)), tested=True)])


def _range(dose: np.ndarray, within: Numbers | None) -> tuple[float, float]:
    limits = (
        np.array([dose.min(), dose.max()])
        if within is None
        else pd.to_numeric(np.ravel(within), errors="coerce")
    )
    if len(limits) != 2 or not dose.min() <= limits[0] < limits[1] <= dose.max():
        raise InputError(
            f"`within` must be two increasing values from {dose.min():g} to {dose.max():g}."
        )
    return limits[0], limits[1]


def _polynomials(
    dose: np.ndarray, grid: np.ndarray, powers: Numbers | None, name: str
) -> tuple[tuple[model.Family, ...], list[list[str]]]:
    shift = 0.0
    if dose.min() <= 0:
        shift = max(np.diff(np.unique(dose)).min(), 0.02 * np.ptp(dose)) - dose.min()
        warn(
            f"Powers need a positive exposure, so {shift:.6g} is added to {name!r} in the model. "
            "Results are on its own scale."
        )
    x = f"({name} + {shift:.6g})" if shift else name

    def named(each: tuple[float, ...]) -> list[str]:
        terms = [
            f"log({x})".replace("((", "(").replace("))", ")")
            if p == 0
            else x
            if p == 1
            else f"{x}^{p:g}"
            for p in each
        ]
        return (
            [terms[0], f"{terms[0]}*log({x})"] if len(each) == 2 and each[0] == each[1] else terms
        )

    if powers is None:
        return model.polynomial_families(dose + shift, grid + shift), [
            named(each) for each in model.FIRST_DEGREE + model.SECOND_DEGREE
        ]
    fixed = tuple(np.sort(pd.to_numeric(np.ravel(powers), errors="coerce").astype(float)))
    if not 1 <= len(fixed) <= 2 or not np.isfinite(fixed).all():
        raise InputError(f"`powers` must be one or two numbers, not {powers!r}.")
    return (
        model.family(
            *(model.fractional_polynomial(values + shift, fixed)[None] for values in (dose, grid))
        ),
    ), [named(fixed)]


def _splines(
    padded: np.ndarray,
    grid: np.ndarray,
    dose: np.ndarray,
    knots: Knots | None,
    name: str,
) -> tuple[tuple[model.Family, ...], list[list[str]]]:
    several = isinstance(knots, str) or any(map(is_list_like, as_list(knots)))
    if isinstance(knots, str):
        choice("knots", knots, ["search"])
        places = [np.percentile(dose, each) for each in _CENTILES]
    elif knots is None or not is_list_like(knots):
        counts = (3, 4, 5) if knots is None else [whole_number("knots", knots, 3, 10)]
        places = [np.quantile(dose, knot_quantiles(count)) for count in counts]
    else:
        places = [np.sort(np.asarray(x, float)) for x in (as_list(knots) if several else [knots])]
    places = [
        each
        for each in places
        if len(each) >= 3
        and (np.diff(each) > 0).all()
        and dose.min() <= each[0]
        and each[-1] <= dose.max()
    ]
    if not places:
        raise InputError(
            f"The spline needs three or more distinct knots within the range of {name!r}. List "
            "them in `knots`."
        )
    families = tuple(
        model.family(*(restricted_cubic(values, each)[None] for values in (padded, grid)))
        for each in places
    )
    said = [f"[{', '.join(f'{x:.4g}' for x in each)}]" if several else len(each) for each in places]
    return families, [
        [f"rcs({name}, {text})[{i}]" for i in range(1, len(each))]
        for each, text in zip(places, said, strict=True)
    ]


def _curve(fitted: Fitted, grid: np.ndarray, median: float) -> pd.DataFrame:
    against = np.full(len(grid), 1 + np.abs(grid - median).argmin())
    return summarise(
        fitted,
        [Rows({"exposure": grid}, 1 + np.arange(len(grid)), "difference", against)],
        band=True,
    ).drop(columns="p_value")


def _selection(
    details: Mapping[str, np.ndarray], names: list[list[str]]
) -> dict[str, pd.DataFrame]:
    models = pd.DataFrame(
        {
            "terms": [" + ".join(each) for each in names],
            "deviance": np.concatenate(details["deviances"]),
        }
    )
    if "aic" in details:
        return {"models": models.assign(aic=details["aic"])}
    tests = pd.DataFrame(
        {
            "second_degree_against": ["no effect", "a line", "first degree"],
            "chi_square": details["statistics"],
            "df": [4, 3, 2],
        }
    )
    tests = tests.assign(
        p_value=special.chdtrc(tests["df"], np.maximum(tests["chi_square"], 0)),
        design_effect=details["design_effect"],
    )
    return {"models": models, "closed_test": tests}
