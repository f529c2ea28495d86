"""E-values: how strong an unmeasured confounder would have to be to explain an effect away."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.deriving import derive
from jaxsurv.errors import InputError
from jaxsurv.results.calls import derived_call, level_of
from jaxsurv.results.origins import index_columns
from jaxsurv.results.result import Result
from jaxsurv.results.scales import public

_LIMITS = ["estimate", "conf_low", "conf_high"]
# Below this risk, a hazard ratio is taken as a risk ratio.
_RARE = 0.15
_RATIOS = {
    **dict.fromkeys(("cumulative_incidence", "lifetime_risk"), "risk_ratio"),
    "rmtl": "time_lost_ratio",
    "rmst": "rmst_ratio",
}


def e_value(result: Result, *, rare: bool | None = None) -> Result:
    """The E-value of each ratio in a result, and of its confidence limit nearer to 1.

    It is the least risk ratio that an unmeasured confounder would need, with both the exposure and the
    outcome, to explain the ratio away: RR + sqrt(RR (RR - 1)). Survival curves give risk ratios. An RMST
    gives its own ratio, and that of the time lost, which is the one to compare with a risk ratio.

    Args:
        result: of a comparison, a comparison of strategies, `cox` or `fine_gray`.
        rare: whether a hazard ratio can be read as a risk ratio. Otherwise it is converted as in
            VanderWeele (2017). By default it can if fewer than 15% of the subjects have that row's event
            within the time that it covers.

    Returns:
        The term `e_value` by `measure`. `estimate` is the E-value of the estimate, and `conf_low` that
        of the confidence interval, which is 1 if that holds 1. The diagnostic "ratios" has the ratios.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> result = jaxsurv.e_value(jaxsurv.hazard_ratio(gbsg, **call), rare=False)
        >>> result.summary()[["term", "estimate"]].round(2)
              term  estimate
        0  e_value      1.98
    """
    if not isinstance(result, Result) or "term" not in result._table:
        raise InputError("`result` must be the result of a comparison, such as that of rmst.")
    ratios = _ratios(result)
    if ratios.empty:
        raise InputError(
            "An E-value needs a ratio of risks, hazards or mean times, and `result` has none."
        )
    hazards = (ratios["measure"] == "hazard_ratio").to_numpy()
    if rare is not None and (rare not in (True, False) or not hazards.any()):
        raise InputError("`rare` must be True or False, and is for hazard ratios.")
    given = rare is not None
    taken = np.array([rare if given else _is_rare(result, x) for _, x in ratios.iterrows()], bool)
    common = hazards & ~taken
    values = ratios[_LIMITS].to_numpy(float, copy=True)
    with np.errstate(all="ignore"):
        root = np.sqrt(values[common])
        values[common] = (1 - 0.5**root) / (1 - 0.5 ** (1 / root))
        values = np.where(values[:, :1] < 1, 1 / values[:, [0, 2, 1]], values).clip(min=1)
        found = values + np.sqrt(values * (values - 1))
    index = index_columns(ratios)
    index.insert(0, "term", "e_value")
    converted = "converted to risk ratios, as for a common outcome"
    if (hazards & taken).any():
        converted = (
            "taken as risk ratios"
            + " where the outcome is rare, and otherwise converted" * bool(common.any())
        )
    return Result(
        index.assign(
            estimate=found[:, 0],
            std_error=np.nan,
            conf_low=found[:, 1],
            conf_high=np.nan,
            p_value=np.nan,
        ),
        f"E-values for: {result.description}",
        f"`conf_low` is the E-value of the {100 * level_of(result.call):g}% confidence interval."
        + f" Hazard ratios are {converted}." * bool(hazards.any()),
        "VanderWeele and Ding (2017)",
        {"ratios": ratios},
        warnings=result.warnings,
        call=derived_call("e_value", result.call, rare=rare),
    )


def _is_rare(result: Result, row: pd.Series) -> bool:
    """By the risks that the summary has beside that `row`, or else by the events in its sample."""
    table = result._table
    risks = table[table["term"] == "risk"]
    for name in {"outcome", "factor", "subgroup", "time"} & set(risks):
        risks = risks[risks[name].astype(str) == str(row[name])]
    if len(risks):
        return bool(risks["estimate"].mean() < _RARE)
    own = result.diagnostics.get("subgroups", {})
    own = own.get(row["factor"], {}) if "factor" in row else own
    own = own.get(row.get("subgroup")) or result.diagnostics.get("overall", result)
    sample = own.diagnostics.get("sample", {})
    events = next(
        (sample[x] for x in ("weighted_events", "events_by_tau", "events") if x in sample), np.inf
    )
    return bool(events < _RARE * sample.get("subjects", sample.get("rows", 0)))


def _ratios(result: Result) -> pd.DataFrame:
    """The rows that are ratios, with `measure` in place of `term`."""
    table, function = public(result._table), result.call.get("function")
    if function in ("cox", "fine_gray"):
        values = table[_LIMITS].to_numpy(float)
        logs = (result.scales()["scale"] != "log").to_numpy()[:, None]
        table = table.assign(
            **dict(zip(_LIMITS, np.where(logs, np.exp(values), values).T, strict=True))
        )
        table.insert(0, "measure", "hazard_ratio")
        return table.rename(columns={"term": "covariate"}).drop(columns=["std_error", "p_value"])
    measures = {x: x for x in ("hazard_ratio", "risk_ratio")}
    measures |= {"ratio": _RATIOS[function]} if function in _RATIOS else {}
    parts = [table[table["term"].isin(measures)].replace({"term": measures})]
    if function in ("rmst", "survival_curves"):
        parts.insert(0, _of_complements(result, result.call["arguments"]))
    found = pd.concat(parts, ignore_index=True).rename(columns={"term": "measure"})
    return found[[*index_columns(found), *_LIMITS]]


def _of_complements(result: Result, arguments: Mapping[str, Any]) -> pd.DataFrame:
    """The ratios of 1 - survival, or of the time lost, by the delta method."""
    table = result.summary()
    index, area = index_columns(table).astype(str), (table["term"] == "rmst").any()
    cell = index.drop(columns=["term", "group"], errors="ignore").agg(tuple, axis=1)
    whole = (
        table["time"].to_numpy(float) - (arguments.get("start") or 0)
        if area
        else np.ones(len(table))
    )
    rest = whole - table["estimate"].to_numpy(float)
    pairs = []
    for _, rows in table.groupby(cell, sort=False):
        differences, own = (
            rows[rows["term"] == x] for x in ("difference", "rmst" if area else "survival")
        )
        if not differences.empty:
            compared = own["group"].isin(differences["group"])
            pairs += [(x, own.index[~compared][0]) for x in own.index[compared]]
    pairs = [x for x in pairs if rest[list(x)].min() > 1e-12 * whole[x[0]]]
    if not pairs:
        return table[:0]
    top, bottom = np.transpose(pairs)
    found = derive(lambda x: {"ratio": (whole - x)[top] / (whole - x)[bottom]}, result, scale="log")
    rows = table.iloc[top].assign(term="time_lost_ratio" if area else "risk_ratio")
    return rows.assign(**{x: found.summary()[x].to_numpy() for x in _LIMITS})
