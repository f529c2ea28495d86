"""A paper's table of sensitivity analyses."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.competing import cumulative_incidence
from jaxsurv.analysis.contrasts.e_values import e_value
from jaxsurv.analysis.contrasts.hazards import hazard_ratio
from jaxsurv.analysis.contrasts.methods import IncidenceOptions
from jaxsurv.analysis.contrasts.sensitivity import rmst_sensitivity, rmtl_sensitivity
from jaxsurv.analysis.contrasts.survival import rmst
from jaxsurv.analysis.pipeline.calling import composite, parameters_of
from jaxsurv.arguments import Column, Columns, Terms
from jaxsurv.data.times import one_time
from jaxsurv.errors import InputError, JaxsurvError, holding_warnings, listing, plain, warn
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.result import Result

Arguments = Mapping[str, Any]
MAIN = "Main analysis"
_FUNCTIONS: dict[str, Callable[..., Result]] = {
    "rmst": rmst,
    "risk": cumulative_incidence,
    "hazard_ratio": hazard_ratio,
}
# An alternative way to adjust starts from none of the main analysis's own.
_PLAIN = dict.fromkeys(
    ("method", "balancing", "caliper", "replacement", "truncate", "stabilise", "outcome_model")
)
_WEIGHTED = _PLAIN | {"outcome_covariates": None}
_DEFAULTS = {"balancing": "logistic", "estimand": "ate", "missing": "drop"}
_LAMBDAS = np.geomspace(1, 10, 25)


@composite
def robustness(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    exposure: Columns,
    confounders: Terms,
    tau: float,
    measure: Literal["rmst", "risk", "hazard_ratio"] = "rmst",
    method: str | None = None,
    early: float | None = None,
    alternatives: Mapping[str, Arguments] | None = None,
    usual: bool = True,
    **options: Unpack[IncidenceOptions],
) -> Result:
    """Repeat a comparison under the usual alternatives, and assess unmeasured confounding.

    The alternatives are other methods and estimands, matching, trimming, truncation, complete cases or
    multiple imputation, and a landmark. One that does not apply is listed in the diagnostic "absent".

    Args:
        data, time, event, exposure, confounders, tau: as in `rmst`. With the other arguments they make the
            main analysis.
        measure: the difference in "rmst" or in "risk" at `tau`, or the "hazard_ratio" up to it.
        method: that of the main analysis; by default weighting.
        early: the time of the landmark, by default a tenth of `tau`. It ends where the others do.
        alternatives: your own, each a name with the arguments that it changes, such as
            {"Aged 50 or more": {"where": "age >= 50"}}.
        usual: run the usual alternatives too.

    Returns:
        The contrast by `analysis`. The diagnostic "analyses" has their patients, events and E-values, and
        the Λ at which the main estimate and its interval would reach 0. "results" has each in full.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> other = {"overlap weights": {"estimand": "overlap"}}
        >>> result = jaxsurv.robustness(gbsg, **call, tau=1826, alternatives=other, usual=False)
        >>> result.summary()[["analysis", "estimate"]].round(0)
                  analysis  estimate
        0    Main analysis     153.0
        1  overlap weights     144.0

    Command:
        jaxsurv robustness gbsg.csv --time rfstime --event status --exposure hormon
            --confounders 'age + size + nodes' --tau 1826 --plot robustness.png
    """
    if "at_risk" in options:
        raise InputError(
            "A table of sensitivity analyses has no curves, so it cannot use `at_risk`."
        )
    for name in options.keys() & {"by", "subgroups"}:
        raise InputError(f"robustness is for one comparison. In place of `{name}`, use `where`.")
    horizon = one_time(tau, "tau")
    landmark = horizon / 10 if early is None else one_time(early, "early")
    if early is not None and (landmark >= horizon or not usual):
        raise InputError("`early` must come before `tau`, and is for the `usual` alternatives.")
    own = {} if alternatives is None else alternatives
    if (
        not isinstance(own, Mapping)
        or not all(isinstance(x, Mapping) for x in own.values())
        or MAIN in own
    ):
        raise InputError(
            "`alternatives` must map new names to arguments, as in {'Entropy': {'balancing': 'entropy'}}."
        )
    given: dict[str, Any] = {
        "time": time,
        "event": event,
        "exposure": exposure,
        "confounders": confounders,
    }
    given |= {"tau": horizon, "method": method, **options}
    results, absent = {MAIN: _run(data, measure, given)}, {}
    changes = _usual(results[MAIN], measure, given, landmark) if usual else {}
    for name, change in {**changes, **own}.items():
        with holding_warnings() as notes:
            try:
                results[name] = _run(data, measure, given | dict(change))
            except JaxsurvError as error:
                if name in own:
                    raise type(error)(f"In the alternative {name!r}: {error}") from None
                absent[name] = str(error)
        for note in (x for x in notes if name in results and x not in results[MAIN].warnings):
            warn(f"In {name!r}: {note}")
    return _gathered(results, absent, _tipping_points(data, measure, given))


def _run(data: pd.DataFrame, measure: str, given: Arguments) -> Result:
    arguments = {name: x for name, x in given.items() if x is not None}
    if measure == "risk":
        arguments["at"] = arguments.pop("tau")
    result = _FUNCTIONS[measure](data, **arguments)
    rows = _contrasts(result)
    if rows.empty or rows["group"].duplicated().any():
        raise InputError(
            "Each analysis needs one contrast for each group: one `method`, one `tau`, no subgroups, and "
            "under competing risks a `cause`."
        )
    return result


def _contrasts(result: Result) -> pd.DataFrame:
    return result._table[result._table["term"].isin(["difference", "hazard_ratio"])]


def _usual(main: Result, measure: str, given: Arguments, landmark: float) -> dict[str, Arguments]:
    """The usual changes, but for any that would repeat the main analysis."""
    found: dict[str, Arguments] = {"Inverse probability weighting": _WEIGHTED}
    if measure != "hazard_ratio":
        found["Doubly robust"] = _PLAIN | {"method": "doubly_robust"}
        found["G-computation"] = _PLAIN | {"method": "g_computation"}
    found |= {
        "Entropy balancing": _WEIGHTED | {"balancing": "entropy"},
        "Matching, caliper 0.2": _WEIGHTED | {"balancing": "matching", "caliper": 0.2},
        "Whole sample (ATE)": _WEIGHTED | {"estimand": "ate", "treated": None},
        "The treated (ATT)": _WEIGHTED | {"estimand": "att"},
        "Overlap weights (ATO)": _WEIGHTED | {"estimand": "overlap", "treated": None},
        "Weights truncated at 1%": _WEIGHTED | {"truncate": 0.01},
        "Trimmed to 0.1-0.9": {"trim": (0.1, 0.9)},
    }
    if "target_population" in given:  # no other population is an alternative to that
        found = {
            x: y
            for x, y in found.items()
            if not (y.keys() & {"estimand", "trim"} or y.get("caliper"))
        }
    if "imputed" in main.diagnostics:
        found["Complete cases"] = {"missing": "drop", "imputations": None}
    elif "missing values" in main.diagnostics["sample"]["left_out"]:
        found["Multiple imputation"] = {"missing": "impute"}
    later = {"landmark": (given.get("landmark") or 0) + landmark, "tau": given["tau"] - landmark}
    found[f"Landmark at {later['landmark']:.4g} {given.get('time_unit') or ''}".strip()] = later

    def meaning(change: Arguments) -> dict[str, object]:
        whole = {name: x for name, x in {**given, **change}.items() if x is not None}
        weighting = whole.get("method") in (
            "ipw_km",
            "aalen_johansen",
            measure == "hazard_ratio" and "ipw_cox",
        )
        return {
            x: str(y) for x, y in (_DEFAULTS | whole).items() if not (x == "method" and weighting)
        }

    seen, distinct = [meaning({})], {}
    for name, change in found.items():
        if meaning(change) not in seen:
            seen.append(meaning(change))
            distinct[name] = change
    return distinct


def _tipping_points(data: pd.DataFrame, measure: str, given: Arguments) -> pd.DataFrame | str:
    """The Λ of each group's `range` and `interval` under weighting; or why there is none."""
    if "target_population" in given:
        return "The bounds are not available for a target population."
    function: Callable[..., Result] = rmtl_sensitivity if measure == "risk" else rmst_sensitivity
    known = parameters_of(function).keys() - {
        "method",
        "ties",
        "replicates",
        "resampling",
        "interval",
        "scheduler",
    }
    arguments = {name: x for name, x in given.items() if name in known and x is not None}
    arguments |= {"measure": "incidence"} if measure == "risk" else {}
    arguments |= {"estimand": "att"} if given.get("replacement") is False else {}
    pooled = given.get("missing") == "impute"
    with holding_warnings():
        try:
            found = function(
                data, **arguments | {"variance": "influence", "lambdas": _LAMBDAS if pooled else 1}
            )
        except JaxsurvError as error:
            return str(error)
    if (exact := found.diagnostics.get("tipping_points")) is not None:
        return exact if isinstance(exact, pd.DataFrame) else pd.DataFrame([exact])
    table = found.summary()
    parts = [x for _, x in table.groupby("group", sort=False)] if "group" in table else [table]
    return pd.DataFrame(map(_interpolated, parts))


def _interpolated(bounds: pd.DataFrame) -> dict[str, float]:
    """Where pooled bounds reach 0. They are nearly straight in log Λ."""
    side = 1 if bounds["estimate"].iloc[0] >= 0 else -1
    rows = bounds[bounds["term"] == ("lower" if side > 0 else "upper")]
    edges = {"range": rows["estimate"], "interval": rows["conf_low" if side > 0 else "conf_high"]}
    return {
        name: float(
            np.exp(
                np.interp(
                    0, np.maximum.accumulate(-side * x.to_numpy()), np.log(_LAMBDAS), right=np.nan
                )
            )
        )
        for name, x in edges.items()
    }


def _facts(name: str, result: Result) -> pd.DataFrame:
    """The diagnostic "analyses" for one of them."""
    groups, rows = result.diagnostics["groups"], _contrasts(result)
    sizes = groups[
        ["matched", "matched_events"] if "matched" in groups else ["rows", "events"]
    ].sum()
    found = pd.DataFrame({"analysis": name, "group": rows["group"].to_numpy()})
    found = found.assign(patients=round(sizes.iloc[0]), events=round(sizes.iloc[1]))
    try:
        values = (
            e_value(result)
            .summary()
            .drop_duplicates("group")
            .set_index("group")
            .reindex(found["group"])
        )
    except InputError:  # as without a variance
        return found.assign(e_value=np.nan, e_value_limit=np.nan)
    return found.assign(
        e_value=values["estimate"].to_numpy(), e_value_limit=values["conf_low"].to_numpy()
    )


def _gathered(
    results: Mapping[str, Result], absent: dict[str, str], tipping: pd.DataFrame | str
) -> Result:
    main, parts = results[MAIN], []
    for name, result in results.items():
        parts.append(_contrasts(result).drop(columns="cause", errors="ignore"))
        parts[-1].insert(1, "analysis", name)
    table = pd.concat(parts, ignore_index=True)
    facts = pd.concat([_facts(*each) for each in results.items()], ignore_index=True)
    ratios = table["term"].iloc[0] == "hazard_ratio"
    what = (
        "hazard ratio"
        if ratios
        else "difference in risk"
        if main.call["function"] != "rmst"
        else "RMST difference"
    )
    notes = [f"No result from {listing(absent, 20)}; see the diagnostic 'absent'."] * bool(absent)
    if isinstance(tipping, str):
        absent["Tipping point"] = tipping
    else:
        facts["tipping_lambda"], facts["tipping_lambda_limit"] = (
            tipping["range"],
            tipping["interval"],
        )
    if len(parts[0]) == 1 and np.isfinite((first := facts.iloc[0])["e_value"]):
        notes.append(
            f"The main E-value is {first['e_value']:.2f}, and that of its confidence interval "
            f"{first['e_value_limit']:.2f}."
        )
    if len(parts[0]) == 1 and np.isfinite((first := facts.iloc[0]).get("tipping_lambda", np.nan)):
        notes.append(
            f"With inverse probability weights, the {'RMST difference' if ratios else what} reaches 0 at "
            f"Λ = {first['tipping_lambda']:.2f}, and its confidence interval at "
            f"Λ = {first['tipping_lambda_limit']:.2f}."
        )
    level, unit = (main.call["arguments"].get(x) for x in ("level", "time_unit"))
    timed, single = what == "RMST difference", len(parts[0]) == 1
    labels = [
        x if single else f"{x}: {plain(y)}"
        for x, y in zip(table["analysis"], table["group"], strict=True)
    ]
    columns = {
        "Events/patients": [
            f"{x:,}/{y:,}" for x, y in zip(facts["events"], facts["patients"], strict=True)
        ],
        "E-value": [f"{x:.2f}".replace("nan", "") for x in facts["e_value"]],
    }
    forest = ForestPlot(
        table,
        labels,
        f"Sensitivity analyses, with {100 * (level or 0.95):g}% confidence intervals",
        what[0].upper() + what[1:] + f" ({unit})" * bool(timed and unit),
        log_axis=ratios,
        columns=columns,
        overall=0 if single else None,
        measure="time" if timed else "" if ratios else "risk",
        time_name=unit or "time",
    )
    return Result(
        table,
        f"Sensitivity analyses of the {main.description[0].lower()}{main.description[1:-1]} "
        "in the main analysis.",
        " ".join([main.inference, *notes]),
        "; ".join(dict.fromkeys(y for x in results.values() for y in x.source.split("; ")))
        + "; VanderWeele and Ding (2017)",
        {"analyses": facts, "results": dict(results), "absent": absent},
        {"forest": forest},
    )
