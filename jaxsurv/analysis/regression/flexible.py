"""Flexible parametric models of the hazard, or of the excess hazard."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Annotated, Unpack

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from jaxsurv.analysis.pipeline.calling import analysis
from jaxsurv.analysis.pipeline.coefficients import (
    coefficient_plot,
    coefficient_table,
    effects_over_time,
    plotted_times,
)
from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.analysis.pipeline.options import RepeatOptions, settings, whole_number
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.registry import LifeTableOptions, Registry, TableSource, registry
from jaxsurv.analysis.pipeline.rows import CheckedRows, checked_rows
from jaxsurv.analysis.pipeline.terms import check_log_time, levels_without_events, varying_columns
from jaxsurv.analysis.regression.flexible_model import FlexibleModel, Spline
from jaxsurv.arguments import Column, Form, Terms
from jaxsurv.core.flexible import Lives
from jaxsurv.core.life_table import Population
from jaxsurv.core.solver import Solution
from jaxsurv.data.formulas.formula import formula, required_formula
from jaxsurv.data.formulas.references import reference_levels, with_references
from jaxsurv.data.times import requested_times
from jaxsurv.errors import FitError, InputError, choice, listing
from jaxsurv.estimators.regression.flexible import FlexibleData, FlexibleParametric
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.ratios import ratio_name, shown_as_ratios
from jaxsurv.results.references import reference_sentence
from jaxsurv.results.result import Result

_SEARCHED = range(2, 9)


class FlexibleOptions(LifeTableOptions, RepeatOptions, total=False):
    """The keywords of `flexible_parametric`."""


@analysis
def flexible_parametric(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    covariates: Terms | None = None,
    knots: Annotated[int | str | Sequence[float], Form.COUNT_OR_WORD] = 5,
    time_varying: Terms | None = None,
    varying_knots: int = 2,
    life_table: TableSource | None = None,
    age: Column | None = None,
    hazard_ratios: bool = False,
    reference: Mapping[str, Hashable] | None = None,
    **options: Unpack[FlexibleOptions],
) -> Result:
    """Royston and Parmar's model: the log cumulative hazard is a spline in log time, plus covariates.

    With a `life_table` the model is of the excess hazard, and its survival is net survival.

    Args:
        data, time, event, covariates: as in `cox`.
        knots: how many, with the two at the first and last event, so that 2 is the Weibull model and
            k is k - 1 degrees of freedom. They lie at the distinct ones among even centiles of the
            events. Or their times; or
            "aic" for the best of 2 to 8.
        time_varying: terms of `covariates` whose effects change with time.
        varying_knots: how many of the knots those effects have. With 2 they are linear in log time.
        life_table, age: as in `net_survival`.
        hazard_ratios, reference: as in `cox`. The baseline's terms stay as they are.

    Returns:
        Log hazard ratios, then the baseline's terms. A term that changes with time is a log ratio of
        cumulative hazards, at time 1. `predict(data, at=..., kind=...)` gives "survival" (default),
        "hazard", "cumulative_hazard" or "rmst"; with a life table also "all_cause_survival" and
        "life_lost", which without `at` is the loss in expectation of life. With `others="average"` the
        rows are profiles that set some variables, averaged over the sample's others; without `data`,
        that is the sample's mean. `difference=True` or `ratio=True` compares later rows with the first.
        `conditional_on` is a time already survived.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status")
        >>> result = jaxsurv.flexible_parametric(gbsg, **call, covariates="hormon", knots=3)
        >>> result.summary().query("term == 'hormon'")[["term", "estimate"]].round(3)
             term  estimate
        0  hormon    -0.359

    Command:
        jaxsurv flexible-parametric gbsg.csv --time rfstime --event status
            --covariates 'hormon + nodes' --knots 4 --time-varying hormon
    """
    model = formula("covariates", covariates) or required_formula("covariates", "1")
    data, wanted = with_references(data, model, reference)
    rows: CheckedRows
    if life_table is None:
        for name in sorted(
            {*options, *["age"] * (age is not None)}
            & {"age", "date", "match", "period", "hybrid_from"}
        ):
            raise InputError(f"`{name}` goes with `life_table`.")
        rows = checked_rows(
            data, settings(options), time=time, event=event, formulas=[model], pieces="spells"
        )
    elif age is None:
        raise InputError("A life table needs `age`: the column of ages at time 0, in years.")
    else:
        rows = registry(
            data,
            options,
            time=time,
            event=event,
            life_table=life_table,
            age=age,
            formulas=[model],
            pieces="spells",
        )
    check_log_time(rows.time, rows.event, time)
    columns, sample, pad = rows.design("covariates"), rows.sample, rows.sample.pad
    references = reference_levels(columns.recipe, wanted)
    if empty := levels_without_events(columns, rows.frame, rows.event != 0):
        raise InputError(f"There is no event where {' or '.join(empty)}. Merge rare categories.")
    varying = varying_columns(columns, time_varying)
    if whole_number("varying_knots", varying_knots, 2, 10) > 2 and not varying:
        raise InputError("`varying_knots` goes with `time_varying`.")
    background = None
    if isinstance(rows, Registry):
        background = evaluate(Population.hazard, rows.padded()[2], pad(rows.time))
    lives = Lives(pad(rows.time), pad(rows.event, 0), pad(rows.entry), background)

    def arrays(spline: Spline) -> FlexibleData:
        terms = spline.terms()
        terms = terms._replace(covariates=pad(terms.covariates), varying=pad(terms.varying))
        return FlexibleData(lives, terms, spline.knots, {})

    splines = [
        Spline(columns, varying, x, varying_knots) for x in _knots(rows, knots, varying_knots)
    ]
    spline, selection = splines[0], {}
    # The AIC counts rows, so weights are scaled to average 1.
    scale = sample.weight.mean()
    if len(splines) > 1:
        outputs = (
            evaluate(FlexibleParametric(), arrays(x), pad(sample.weight / scale, 0))
            for x in splines
        )
        likelihoods = [
            float(x.details["log_likelihood"]) if x.converged else np.nan for x in outputs
        ]
        table = pd.DataFrame([_quality(*pair) for pair in zip(splines, likelihoods, strict=True)])
        if table["aic"].isna().all():
            raise FitError(
                "The flexible model converged for no number of knots. Simplify `covariates`."
            )
        spline, selection = splines[table["aic"].idxmin()], {"selection": table}
    explain = {"flexible": partial(_failure, spline, background is not None)}
    fitted = fit(FlexibleParametric(), arrays(spline), sample, rows.settings, explain=explain)

    names, matrix = spline.coefficients()
    table, diagnostics = coefficient_table(fitted, names, matrix)
    found, x_label = FlexibleModel(rows, spline, fitted), rows.settings.time_label(time)
    found.check_hazards()
    what = "hazard" if background is None else "excess hazard"
    times = plotted_times(rows.time[rows.event != 0])
    y_label = f"Log ratio of cumulative {what}s"
    effects, plots = effects_over_time(fitted, spline.effects(times), times, x_label, y_label)
    fixed = table.iloc[[i for i in range(len(columns.names)) if i not in varying]]
    plots |= coefficient_plot(fixed, rows.settings.level, f"{what.capitalize()} ratio", ratios=True)
    baseline = found.at_means(times)
    plots["hazard"] = LinesPlot(
        baseline, "time", [], f"The {what} at the covariates' means", x_label, what.capitalize()
    )
    quality = _quality(spline, float(fitted.output.details["log_likelihood"]) / scale)
    count = len(spline.knots)
    kind = "a Weibull model" if count == 2 else f"a flexible parametric model with {count} knots"
    if hazard_ratios:
        table, diagnostics = shown_as_ratios(table, diagnostics, len(names) - count)
    return Result(
        table,
        f"{ratio_name(what, hazard_ratios)} ratios from {kind}, of "
        f"{model.text}{rows.against if isinstance(rows, Registry) else ''}.",
        f"{rows.sentence()} {fitted.note}{reference_sentence(references)}",
        "Royston and Parmar (2002)" + "; Nelson et al. (2007)" * (background is not None),
        {
            "sample": rows.counts(),
            "fit": quality,
            "knots": pd.DataFrame({"time": np.exp(spline.knots)}),
            "baseline_hazard": baseline,
            **selection,
            **diagnostics,
            **effects,
        },
        plots,
        found,
    )


def _quality(spline: Spline, likelihood: float) -> dict[str, float]:
    size = len(spline.coefficients()[0])
    aic = 2 * (size - likelihood)
    return {
        "knots": len(spline.knots),
        "log_likelihood": likelihood,
        "parameters": size,
        "aic": aic,
    }


def _knots(rows: CheckedRows, knots: int | str | Sequence[float], least: int) -> list[np.ndarray]:
    """The candidates, in log time."""
    logs = np.log(rows.time[rows.event != 0])
    if is_list_like(knots):
        found = [np.log(requested_times(knots, "knots"))]
    else:
        searched = isinstance(knots, str) and choice("knots", knots, ["aic"])
        counts = _SEARCHED if searched else [whole_number("knots", knots, 2, 12)]
        # Centiles that coincide, as they do among tied times, make one knot.
        places = [np.unique(np.quantile(logs, np.linspace(0, 1, x))) for x in counts if len(logs)]
        found = list({tuple(each): each for each in places}.values())
    found = [x for x in found if len(x) >= least and (np.diff(x) > 0).all()]
    if not found:
        raise InputError(
            f"The spline needs {least} or more distinct knots, and no fewer than "
            f"`varying_knots`. The events "
            f"fall on {len(np.unique(logs)):,} times; give fewer `knots`, or list their times."
        )
    return found


def _failure(spline: Spline, excess: bool, solution: Solution) -> str:
    size, width = len(spline.knots), spline.design.width
    if size <= int(np.argmax(np.abs(solution.direction))) < size + width:
        terms = listing(spline.design.blame(solution.direction[size : size + width]))
        lacking = "no excess mortality" if excess else "too few events"
        return f"At some values of {terms} there is {lacking} to model. Merge rare categories."
    beyond = " beyond those that the life table expects" * excess
    return f"There are too few deaths{beyond} for its splines. Use fewer `knots`, or less `time_varying`."
