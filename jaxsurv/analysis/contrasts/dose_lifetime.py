"""`tau` in `dose_response`: the RMST and the risk along the exposure."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.censoring import Suspects, censoring_plan, suspects
from jaxsurv.analysis.pipeline.groups import Groups
from jaxsurv.analysis.pipeline.options import Settings
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import CheckedRows
from jaxsurv.analysis.pipeline.summary import Rows, summarise
from jaxsurv.core.splines import knot_quantiles, restricted_cubic
from jaxsurv.data.columns import Levels, numbers
from jaxsurv.data.formulas.formula import Formula, quoted
from jaxsurv.data.sample import Sample
from jaxsurv.errors import InputError
from jaxsurv.estimators.contrasts.dose_lifetime import DoseFollowUp, DoseLifetime
from jaxsurv.estimators.contrasts.dose_response import DoseData, DoseResponse, family
from jaxsurv.results.plots.canvas import Plot
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.result import Result
from jaxsurv.results.scales import IDENTITY, RISK

_CENTILES, _SHOWN, _FEWEST_EVENTS = np.arange(5, 100, 5), (10, 25, 50, 75, 90), 20
_MOST_BANDS, _ROWS_IN_A_BAND = 10, 200


def with_lifetimes(
    result: Result,
    rows: CheckedRows,
    exposure: str,
    fitting: tuple[DoseResponse, DoseData, Sample, Settings],
    knots: int,
) -> Result:
    """The result with those curves, splines of `knots` knots under the weights of its own `fitting`."""
    estimator, arrays, sample, settings = fitting
    dose, tau = numbers(rows.frame[exposure]), rows.merged_at[:1]
    if rows.entry is not None and rows.entry.any():
        raise InputError(
            "The RMST along a dose needs everyone followed from time 0, so not `entry`."
        )
    ended = (rows.event != 0) & (rows.time <= tau[0])
    if min(ended.sum(), np.sum(~ended & (rows.time >= tau[0]))) < _FEWEST_EVENTS:
        raise InputError(
            f"A curve along the dose needs {_FEWEST_EVENTS} events by `tau={rows.at[0]:g}`, and as many "
            "subjects who are followed until then. Choose another horizon."
        )
    doses = np.percentile(dose, _CENTILES, method="inverted_cdf")
    grid, places = np.unique(doses), np.unique(np.quantile(dose, knot_quantiles(knots)))
    if len(places) < 3:
        raise InputError(
            f"Most values of {exposure!r} are equal. Compare groups of them with rmst."
        )
    rows = _with_censoring_model(replace(rows, entry=None), exposure)
    rows.check_reach(_bands(dose, exposure, _MOST_BANDS))
    bands = _bands(dose, exposure, min(max(len(dose) // _ROWS_IN_A_BAND, 1), _MOST_BANDS))
    censoring = censoring_plan(rows, [bands], horizon=float(tau[0]))
    if rows.settings.censoring_strata:
        rows.check_reach(censoring.strata)
    doubted = _doubted_terms(rows, exposure, dose)
    spline = family(*(restricted_cubic(x, places)[None] for x in (sample.pad(dose), grid)))
    data = DoseFollowUp(arrays._replace(families=(spline,)), censoring.follow_up(sample), tau, {})  # type: ignore[arg-type]
    explain = {
        "lifetime": lambda _: "Some doses have no event by `tau`, or no survivor. Choose another."
    }
    fitted = fit(
        DoseLifetime(estimator), data, sample, settings, explain=explain | censoring.explanations
    )
    censoring.regression_check(doubted)(fitted)
    median, blocks = doses[len(doses) // 2], []
    for place, (term, scale) in enumerate({"rmst": IDENTITY, "risk": RISK}.items()):
        picks, other = place * len(grid) + np.arange(len(grid)), grid != median
        index = {"term": term, "exposure": grid, "time": rows.at[0]}
        against = {"term": f"{term}_difference", "exposure": grid[other], "time": rows.at[0]}
        blocks += [
            Rows(index, picks, scale=scale),
            Rows(
                against, picks[other], "difference", picks[~other].repeat(other.sum()), tested=True
            ),
        ]
    curves = summarise(fitted, blocks, band=bool(settings.replicates))
    shown = curves[curves["exposure"].isin(doses[np.isin(_CENTILES, _SHOWN)])]
    table = pd.concat([result._table, shown], ignore_index=True)[shown.columns]
    when = rows.settings.duration(f"{rows.at[0]:g}", rows.time_name)
    plots: dict[str, Plot] = {}
    for term, label in {"rmst": f"RMST up to {when}", "risk": f"Risk by {when}"}.items():
        own = curves[curves["term"] == term]
        own = own.assign(conf_low=own.get("band_low"), conf_high=own.get("band_high")).astype(
            {"conf_low": float, "conf_high": float}
        )
        title = f"{label}, with a simultaneous {100 * settings.level:g}% confidence band"
        plots[term] = LinesPlot(own, "exposure", [], title, str(exposure), label)
    return replace(
        result,
        _table=table,
        description=f"{result.description} The RMST and the risk up to {when} are splines of {len(places)} "
        f"knots, with censoring weights; differences are from the median, {median:.4g}.",
        inference=f"{result.inference} For the RMST and the risk: {fitted.note}",
        diagnostics=result.diagnostics | {"lifetime": curves} | censoring.diagnostics(doubted),  # type: ignore[operator]
        _plots={**result._plots, **plots},
    )


def _bands(dose: np.ndarray, name: str, count: int) -> Groups:
    """About that many groups of like size. Follow-up can differ among them in any way."""
    edges = np.unique(np.quantile(dose, np.arange(count) / count, method="inverted_cdf"))
    codes = np.searchsorted(edges, dose, side="right") - 1
    return Groups(
        Levels(
            name,
            codes,
            [f"{x:.4g} to {y:.4g}" for x, y in zip(edges, [*edges[1:], dose.max()], strict=True)],
        ),
        0,
    )


def _doubted_terms(rows: CheckedRows, exposure: str, dose: np.ndarray) -> Suspects:
    """The exposure, the confounders, and their products, which an additive censoring model lacks."""
    main, centred = suspects(rows.design_if_given("confounders")), (dose - dose.mean())[:, None]
    products = {
        f"{quoted(exposure)}:{name}": centred * (x - x.mean(axis=0)) for name, x in main.items()
    }
    return {quoted(exposure): centred, **main, **products}


def _with_censoring_model(rows: CheckedRows, exposure: str) -> CheckedRows:
    """By default censoring depends on the exposure and the confounders, if enough rows are censored."""
    if "censoring_covariates" in rows.formulas:
        return rows
    if np.sum((rows.event == 0) & (rows.time < rows.merged_at[0])) < _FEWEST_EVENTS:
        return rows
    model = Formula(
        "censoring_covariates", usual_censoring(exposure, rows.formulas.get("confounders"))
    )
    return replace(rows, formulas={**rows.formulas, model.argument: model})


def usual_censoring(exposure: str, confounders: Formula | None) -> str:
    """The default `censoring_covariates`."""
    return f"rcs({quoted(exposure)}, 4)" + (f" + {confounders.text}" if confounders else "")
