"""Who gains: how a difference in RMST or risk varies with some characteristics."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Unpack, cast

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.comparison import BalancingOptions, comparison
from jaxsurv.analysis.contrasts.learned import LearnerOptions
from jaxsurv.analysis.contrasts.methods import (
    METHODS,
    MethodOptions,
    OutcomeOptions,
    Request,
    check_formulas,
    set_up,
)
from jaxsurv.analysis.contrasts.study import Comparison
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.coefficients import (
    check_range,
    coefficient_plot,
    error_and_margin,
    new_rows,
    through_link,
)
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.hypotheses import described, hypothesis
from jaxsurv.analysis.pipeline.methods import Capabilities
from jaxsurv.analysis.pipeline.options import LandmarkOptions, OptionsWithCensoring
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import Horizon
from jaxsurv.analysis.pipeline.summary import Rows, replicate_table, summarise
from jaxsurv.analysis.pipeline.terms import check_reach_of_terms
from jaxsurv.arguments import Column, Columns, Terms
from jaxsurv.data.formulas.design import Design, design, informative
from jaxsurv.data.formulas.formula import Formula, formula, required_formula
from jaxsurv.data.times import one_time
from jaxsurv.errors import InputError, holding_warnings, warn
from jaxsurv.estimators.contrasts.doubly_robust import DoublyRobust
from jaxsurv.estimators.contrasts.modification import (
    EffectModification,
    Modified,
    learned_modification,
)
from jaxsurv.results.plots.canvas import Deferred, Plot
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.result import Result

_METHOD, _GRID, _AVERAGED, _FEWEST = "doubly_robust", 50, 200, 10
_REFUSED = dict.fromkeys(
    ("entry", "entry_weights"), "Doubly robust scores follow everyone from time 0"
)


class ModificationOptions(
    OptionsWithCensoring,
    BalancingOptions,
    OutcomeOptions,
    LearnerOptions,
    LandmarkOptions,
    total=False,
):
    """The keywords of `effect_modification`."""


@analysis
@capable_of(Capabilities(refused=_REFUSED, runs_long=True))
def effect_modification(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    tau: float,
    exposure: Columns,
    modifiers: Terms,
    confounders: Terms | None = None,
    measure: Literal["rmst", "risk"] = "rmst",
    **options: Unpack[ModificationOptions],
) -> Result:
    """How the effect of an exposure varies with its modifiers, from doubly robust (AIPW) scores.

    The coefficients are those of the best linear approximation to the conditional average treatment
    effect (CATE). Each group has its own outcome model unless `outcome_model` says otherwise.

    Args:
        data, time, event, exposure, confounders: as in `rmst`.
        tau: the horizon.
        modifiers: a formula, or a list of columns. Its terms join `confounders` where those lack them.
        measure: the difference in "rmst" up to `tau`, or in the "risk" of the event by then.

    Returns:
        `Intercept` and a coefficient for each term, in the unit of the difference, by `group`. The
        diagnostic "modification" tests each term, and all of them together. `predict(data)` gives the
        difference for new rows, and each continuous modifier has a plot of its own name.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> result = jaxsurv.effect_modification(gbsg, **call, modifiers="age", tau=1826)
        >>> result.summary()[["term", "estimate"]].round(1)
                term  estimate
        0  Intercept     208.9
        1        age      -1.1

    Command:
        jaxsurv effect-modification gbsg.csv --time rfstime --event status --exposure hormon
            --confounders 'age + size + nodes' --modifiers age --tau 1826
    """
    model = required_formula("modifiers", modifiers)
    if options.get("balancing") == "matching" or options.get("variance") == "classic":
        raise InputError(
            "Effect modification takes neither `balancing='matching'` nor `variance='classic'`."
        )
    learned = options.keys() & {"learner", "penalty"}
    given = cast(MethodOptions, options if learned else {"outcome_model": "by_group", **options})
    outcome = formula("outcome_covariates", options.get("outcome_covariates"))
    study = comparison(
        data,
        given,
        time=time,
        event=event,
        exposure=exposure,
        confounders=_with_modifiers(
            data, formula("confounders", confounders), model, "penalty" in options
        ).text,
        horizon=Horizon("tau", np.array([one_time(tau, "tau")])),
        formulas=[outcome and _with_modifiers(data, outcome, model, "penalty" in options), model],
    )
    groups, columns, sample = study.groups, study.design("modifiers"), study.sample
    if not columns.names:
        raise InputError("`modifiers` has no term. For the average effect, use rmst.")
    _check_cells(study, columns)
    check_reach_of_terms(study, columns)
    check_formulas(_METHOD, METHODS[_METHOD], study)
    setup = set_up(
        _METHOD,
        METHODS[_METHOD],
        Request.of("rmst" if measure == "rmst" else "survival", study, given),
        study,
    )
    own, count = setup.estimator, 1 + len(columns.names)
    fitted = fit(
        EffectModification(**vars(own)) if isinstance(own, DoublyRobust) else learned_modification,
        Modified(setup.arrays, sample.pad(columns.whiten()[:, : count - 1]), {}),
        sample,
        study.settings,
        explain=setup.explain,
        strata=groups.codes,
        fixed=("the learned models",) * bool(learned),
    )
    each = np.eye(len(groups)) * (1 if measure == "rmst" else -1)
    contrasts = each[groups.compared] - each[groups.reference]
    effects = _Effects(
        study,
        columns,
        fitted.transformed(np.kron(contrasts, np.eye(count))),
        study.at[0] if measure == "rmst" else 1,
    )
    raw = fitted.transformed(np.kron(contrasts, columns.unwhiten[:, :count]))
    places, names = np.arange(len(raw.value)).reshape(-1, count), ["Intercept", *columns.names]
    blocks = [
        Rows({"term": names, "group": [level] * count}, own, tested=True)
        for level, own in zip(groups.compared_levels, places, strict=True)
    ]
    table, tests, verdict = summarise(raw, blocks), {}, ""
    if study.settings.replicates:
        terms = {**columns.recipe.terms, "all terms": list(range(count - 1))}
        found = {
            term: hypothesis(raw, Rows({}, places[:, 1:][:, own].ravel()), sample).test()
            for term, own in terms.items()
        }
        tests["modification"] = pd.DataFrame([{"term": x, **y._asdict()} for x, y in found.items()])
        verdict = f" Test of no effect modification: {described(found['all terms'])}."
    tables, plots = study.weight_diagnostics(fitted.output.details)
    what = "RMST up to" if measure == "rmst" else "risk at"
    what = f"Difference in {what} {study.settings.duration(f'{study.at[0]:g}', time)}"
    drawn: dict[str, Plot] = {
        name: Deferred(partial(effects.plot, name, what))
        for name, levels in columns.recipe.categories.items()
        if levels is None and study.frame[name].nunique() > 2
    }
    forest = coefficient_plot(table, study.settings.level, what, False) if len(groups) == 2 else {}
    return Result(
        table,
        f"{what} from {groups.labels[groups.reference]}, as a linear function of {model.text}, from "
        f"{setup.phrase(study)}.",
        f"{study.sentence()} {fitted.note}{setup.learning.caveat if setup.learning else ''}{verdict}",
        "Semenova and Chernozhukov (2021); Cui et al. (2023)",
        {
            **study.diagnostics(),
            **tests,
            **tables,
            **fitted.diagnostics,
            **replicate_table(raw, blocks),
        },
        {**drawn, **forest, **{x: y for x, y in plots.items() if x not in drawn}},
        effects.predict,
    )


def _with_modifiers(
    data: pd.DataFrame, model: Formula | None, modifiers: Formula, penalised: bool
) -> Formula:
    """The formula with the terms of the modifiers that add something to it."""
    if model is None:
        return replace(modifiers, argument="confounders")
    for texts in ((model.text, modifiers.text), (modifiers.text, model.text)):
        both = replace(model, text=" + ".join(texts))
        names = both.variables(data.columns)
        if penalised or not set(names) <= set(data.columns):
            return both
        with holding_warnings(), suppress(InputError):
            rest = informative(both, data) or both
            design(rest, data[names].dropna())
            return rest
    # Two splines of one variable overlap in either order.
    more = modifiers.without(model.variables(data.columns))
    return replace(model, text=f"{model.text} + {more.text}") if more else model


def _check_cells(study: Comparison, columns: Design) -> None:
    """A level's effect rests on the outcome model alone where some group has few of its rows."""
    for name, values in zip(columns.names, columns.raw.T, strict=True):
        if np.isin(values, (0, 1)).all():
            sizes = np.array(
                [study.sample.count_by(study.groups.codes, values == x) for x in (0, 1)]
            )
            level, code = np.unravel_index(sizes.argmin(), sizes.shape)
            if sizes.min() < _FEWEST:
                warn(
                    f"Only {sizes.min()} rows of {study.groups.name(int(code))} have {name} = {level}, so "
                    "that coefficient's confidence interval may be too narrow. Merge rare categories."
                )


@dataclass(frozen=True)
class _Effects:
    """The `fitted` coefficients of the whitened `columns`, for differences of at most `largest`."""

    study: Comparison
    columns: Design
    fitted: Fitted
    largest: float

    def _at(self, whitened: np.ndarray, index: pd.Index) -> pd.DataFrame:
        rows = np.column_stack([np.ones(len(whitened)), whitened[:, : len(self.columns.names)]])
        fitted, levels, parts = self.fitted, self.study.groups.compared_levels, []
        for level, place in zip(levels, np.eye(len(levels)), strict=True):
            slopes = np.kron(place, rows)
            spread = error_and_margin(
                slopes, fitted.covariance, fitted.settings.level, fitted.correction
            )
            found = through_link(slopes @ fitted.value, *spread, "identity")
            parts.append(pd.DataFrame({"group": [level] * len(rows), **found}, index))
        return pd.concat(parts)

    def predict(self, data: pd.DataFrame | None) -> pd.DataFrame:
        """The difference for each row of `data`, in each group that is compared."""
        found = self._at(*new_rows(self.columns, data, self.study.frame.index))
        check_range(
            found["estimate"].to_numpy(),
            -self.largest,
            self.largest,
            "Check those rows' modifiers.",
        )
        return found

    def plot(self, name: str, label: str) -> Plot:
        """The difference along one modifier, averaged over the others."""
        frame = self.study.frame
        low, high = np.quantile(frame[name].astype(float), [0.025, 0.975]).tolist()
        grid = np.linspace(low, high, _GRID)
        some = frame.iloc[np.linspace(0, len(frame) - 1, min(len(frame), _AVERAGED)).astype(int)]
        stacked = some.iloc[np.tile(np.arange(len(some)), _GRID)].reset_index(drop=True)
        stacked[name] = grid.repeat(len(some))
        means = (
            new_rows(self.columns, stacked, frame.index)[0]
            .reshape(_GRID, len(some), -1)
            .mean(axis=1)
        )
        table = self._at(means, pd.Index(grid, name="modifier")).reset_index()
        title = f"Effect by {name}, with {100 * self.fitted.settings.level:g}% confidence intervals"
        return LinesPlot(
            table, "modifier", ["group"] * (len(self.study.groups) > 2), title, name, label, 0
        )
