"""Correct a regression estimate for one unmeasured confounder (Lin, Psaty and Kronmal 1998)."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.arguments import Numbers
from jaxsurv.errors import InputError, choice
from jaxsurv.inference.intervals import p_from_limits
from jaxsurv.results.calls import derived_call, level_of
from jaxsurv.results.origins import Origin
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.ratios import as_logarithms, as_ratios
from jaxsurv.results.result import Result
from jaxsurv.results.scales import DF_COLUMN, ORIGIN_COLUMN


def lin_psaty_kronmal(
    result: Result,
    *,
    effect: Numbers,
    exposed: Numbers,
    unexposed: Numbers,
    confounder: str = "binary",
    term: str | None = None,
    effect_unexposed: Numbers | None = None,
) -> Result:
    """What a regression would have estimated with an unmeasured confounder U in it (Lee 2023, C.1).

    U is taken as independent of the measured covariates within each exposure group. For a Cox model
    the correction is approximate, and good when events are rare. Lists give every combination.

    Args:
        result: from `rmst` with "pseudo" or "ipcw", from a regression of a restricted mean with the
            identity or log link, or from `cox`.
        effect: U's coefficient on the model's scale: time for the identity link, else a log ratio.
        exposed, unexposed: U's prevalence, or its mean, in each group.
        confounder: "binary", or "normal" with variance 1.
        term: the exposure's coefficient; not needed for `rmst`.
        effect_unexposed: U's coefficient among the unexposed, where it differs from `effect`.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> fit = jaxsurv.rmst(gbsg, **call, tau=1826, method="pseudo")
        >>> result = jaxsurv.lin_psaty_kronmal(fit, effect=[100, 200], exposed=0.5, unexposed=0.3)
        >>> result.summary()[["effect", "estimate"]].round(0)
           effect  estimate
        0   100.0     120.0
        1   200.0     100.0
    """
    logarithmic, ratios = _scale(result), bool(result.call["arguments"].get("hazard_ratios"))
    if ratios:
        result = replace(result, _table=as_logarithms(result._table))
    row = _row(result, term)
    choice("confounder", confounder, ("binary", "normal"))
    given = {"effect": effect, "exposed": exposed, "unexposed": unexposed}
    if effect_unexposed is not None:
        given["effect_unexposed"] = effect_unexposed
    table = pd.DataFrame(
        itertools.product(*(_numbers(*pair) for pair in given.items())), columns=list(given)
    )
    means = table[["unexposed", "exposed"]].to_numpy()
    if confounder == "binary" and ((means < 0) | (means > 1)).any():
        raise InputError(
            "`exposed` and `unexposed` are prevalences of a binary confounder: from 0 to 1."
        )
    effects = np.column_stack([table.get("effect_unexposed", table["effect"]), table["effect"]])
    shift = effects * means
    if logarithmic:
        shift = (
            np.log1p(means * np.expm1(effects))
            if confounder == "binary"
            else shift + effects**2 / 2
        )
    bias = shift[:, 1] - shift[:, 0]

    labels = [
        ", ".join(f"{name} {value:g}" for name, value in each.items())
        for _, each in table.iterrows()
    ]
    table.insert(0, "term", row["term"])
    for name in ("estimate", "std_error", "conf_low", "conf_high"):
        table[name] = row[name] - (0 if name == "std_error" else bias)
    estimate, low, high = (
        table[name].to_numpy(float) for name in ("estimate", "conf_low", "conf_high")
    )
    df = np.full(len(table), row["df"])
    table["p_value"] = p_from_limits(estimate, low, high, df, level_of(result.call))
    table[DF_COLUMN] = df
    if isinstance(origin := result._table.get(ORIGIN_COLUMN, {}).get(row.name), Origin):
        table[ORIGIN_COLUMN] = [replace(origin, shift=origin.shift - x) for x in bias]
    return Result(
        as_ratios(table) if ratios else table,
        f"The {'hazard ratio' if ratios else 'estimate'} of {row['term']}, corrected for one "
        f"unmeasured {confounder} confounder.",
        result.inference,
        "Lin, Psaty and Kronmal (1998); Lee (2023), appendix C",
        _plots={
            "forest": ForestPlot(table, labels, "Corrected estimates", row["term"], logarithmic)
        },
        warnings=result.warnings,
        call=derived_call(
            "lin_psaty_kronmal", result.call, **given, confounder=confounder, term=row["term"]
        ),
    )


def _numbers(name: str, values: Numbers) -> np.ndarray:
    numbers = pd.to_numeric(np.ravel(values), errors="coerce").astype(float)
    if not len(numbers) or not np.isfinite(numbers).all():
        raise InputError(f"`{name}` must be a number or a list of them, not {values!r}.")
    return numbers


def _scale(result: Result) -> bool:
    """Whether the model is multiplicative."""
    function, arguments = result.call.get("function"), result.call.get("arguments", {})
    link = "log" if function == "cox" else arguments.get("link", "identity")
    direct = function == "rmst" and arguments.get("method") in ("pseudo", "ipcw")
    if link == "logit" or not (direct or function in ("cox", "rmst_regression", "rmtl_regression")):
        raise InputError(
            "This correction is for a regression with the identity or log link, a Cox model, or rmst "
            "with the method 'pseudo' or 'ipcw'. For weighting, use rmst_sensitivity."
        )
    return link == "log"


def _row(result: Result, term: str | None) -> pd.Series:
    table = result.summary().assign(df=result.scales()["df"])
    terms = ["difference"] if result.call["function"] == "rmst" else list(table["term"])
    rows = table[
        table["term"] == choice("term", terms[0] if len(terms) == 1 and not term else term, terms)
    ]
    if len(rows) != 1:
        raise InputError(
            "The correction takes one difference: use two groups, one `tau` and no `by`."
        )
    return rows.iloc[0]
