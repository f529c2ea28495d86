"""The power of an adjusted RMST comparison, and the size of study that it needs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeAlias, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import optimize, special, stats

from jaxsurv.analysis.contrasts.comparison import WeightingOptions
from jaxsurv.analysis.contrasts.methods import METHODS, Adjustment
from jaxsurv.analysis.contrasts.survival import rmst
from jaxsurv.analysis.pipeline.options import check_level, whole_number
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.arguments import Label, Labels, Numbers, Terms
from jaxsurv.data.events import as_list
from jaxsurv.data.times import one_time
from jaxsurv.errors import InputError, choice, collecting_warnings, listing, warn
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.result import Result
from jaxsurv.simulation.calls import Call, flat_columns
from jaxsurv.simulation.method import Method
from jaxsurv.simulation.pilot import pilot
from jaxsurv.simulation.runner import data_set, run_study
from jaxsurv.simulation.study import Scenario, Study, grid

Data: TypeAlias = Mapping[str, Array]
Design: TypeAlias = Callable[[Array, int, Array], Data]

_MOST_DATA_SETS = 2_000_000
_NEAREST_SIZES = 3
_MONTE_CARLO = special.ndtri(0.975)


def power(
    design: Design | pd.DataFrame | str | Path,
    *,
    tau: float,
    sizes: Numbers,
    effects: Numbers,
    target: float = 0.8,
    method: str | Adjustment = "ipw_km",
    level: float = 0.95,
    replicates: int = 1000,
    seed: int = 0,
    time: str | None = None,
    event: str | None = None,
    exposure: str | None = None,
    confounders: Terms | None = None,
    reference: Label = None,
    cause: Labels = None,
    censored: Labels = None,
    progress: bool | None = None,
) -> Result:
    """The probability that a two-sided test of the difference in RMST is significant, by simulation.

    Args:
        design: pilot data, as a table or a path. Or a JAX function `(key, size, effect)` that returns
            "time", "event" and "exposure" (0 or 1) [size], and perhaps "confounders" [size, p].
        tau: the horizon.
        sizes: numbers of people, in both groups together.
        effects: for pilot data, differences in RMST, in the unit of `time`. A function gets them as
            they are.
        target: the power for which the size is sought.
        method: any one of those of `rmst`.
        level: one less the size of the test.
        replicates: data sets for each size and effect.
        seed: a whole number.
        time, event, exposure, confounders, reference, cause, censored: for pilot data, as in `rmst`.
        progress: show a bar; by default only for long runs on a terminal.

    Returns:
        The terms `power`, by `effect` and `size`, and `size_needed`, by `effect`. Their 95% confidence
        intervals are for the error of simulation alone. The plots are "size" and "effect".

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> result = simulation.power(
        ...     gbsg, **call, tau=1826, sizes=[400, 800], effects=[140], replicates=200
        ... )
        >>> result.summary().head(2)[["size", "estimate"]].round(1)
           size  estimate
        0   400       0.5
        1   800       0.8
    """
    horizon, level = one_time(tau, "tau"), check_level(level)
    counts = sorted({whole_number("sizes", x, 10, 10**7) for x in as_list(sizes)})
    changes = sorted(set(pd.to_numeric(pd.Series(as_list(effects), dtype=object), errors="coerce")))
    if not counts or not changes or not np.isfinite(changes).all():
        raise InputError("`sizes` and `effects` must each be one or more numbers.")
    if not isinstance(target, float) or not 1 - level < target < 1:
        raise InputError(f"`target` must be a power such as 0.8, not {target!r}.")
    whole_number("replicates", replicates, 10, _MOST_DATA_SETS // (len(counts) * len(changes)))
    columns = {"time": time, "event": event, "exposure": exposure}
    coding = {"reference": reference, "cause": cause, "censored": censored}
    label = method.name if isinstance(method, Adjustment) else choice("method", method, METHODS)
    with collecting_warnings() as notes:
        if callable(design):
            given = columns | coding | {"confounders": confounders}
            for name in (name for name, value in given.items() if value is not None):
                raise InputError(
                    f"`{name}` is for pilot data; a function gives the arrays themselves."
                )
            draw, parameters, what = design, {x: x for x in changes}, "from the given design"
        else:
            for name in (name for name, value in columns.items() if value is None):
                raise InputError(f"Pilot data need `{name}`.")
            options = cast(
                WeightingOptions, {name: x for name, x in coding.items() if x is not None}
            )
            with working_precision("float64"):
                draw = pilot(design, horizon, confounders, options, **cast(dict[str, str], columns))
            horizon, what = draw.tau, draw.phrase
            parameters = {x: draw.log_ratio(x) for x in changes}
        study = Study(
            partial(_generated, draw),
            {label: Method.of(rmst)},
            grid(effect=changes, size=counts),
            static=["size"],
            derive=lambda x: {"parameter": parameters[x["effect"]]},
            name="power",
        )
        study = replace(study, methods={label: _call(study, method, horizon)})
        found = run_study(study, replicates=replicates, seed=seed, level=level, progress=progress)
        cells = _cells(found.estimates())
        needed = [_needed(rows, replicates, target, level) for _, rows in cells.groupby("effect")]
    powers = _with_limits(cells, replicates)
    table = pd.concat([powers, pd.DataFrame(needed)], ignore_index=True).assign(p_value=np.nan)
    arguments = {
        "tau": tau,
        "sizes": counts,
        "effects": changes,
        "target": target,
        "method": label,
    }
    arguments |= {"level": level, "replicates": replicates, "seed": seed, **columns, **coding}
    title, shown = "Power, with Monte Carlo intervals", powers.astype({"size": int})
    plots = {
        "size": LinesPlot(shown, "size", ["effect"], title, "People", "Power", target),
        "effect": LinesPlot(shown, "effect", ["size"], title, "Effect", "Power", target),
    }
    return Result(
        table.astype({"size": "Int64"}),
        f"Power to find a difference in RMST up to {tau:g} by {label} at the "
        f"{100 * (1 - level):g}% level, "
        f"and the size needed for {100 * target:g}%, in studies {what}.",
        f"{replicates:,} data sets for each size and effect. 95% Monte Carlo intervals.",
        "",
        {"simulated": cells.drop(columns="significant")},
        dict(reversed(plots.items())) if len(counts) == 1 else plots,
        warnings=tuple(notes),
        call={
            "function": "simulation.power",
            "arguments": {
                k: x for k, x in (arguments | {"confounders": confounders}).items() if x is not None
            },
        },
    )


def _generated(draw: Design, key: Array, scenario: Scenario) -> Data:
    data = draw(key, scenario["size"], scenario["parameter"])
    needed, known = {"time", "event", "exposure"}, {"confounders", "weight"}
    if not isinstance(data, Mapping) or not needed <= data.keys() <= needed | known:
        raise InputError(
            f"`design` must return a mapping with {listing(sorted(needed))}, and perhaps 'confounders'."
        )
    # An exposure that is not 0 or 1 spoils its data set.
    time = jnp.where(jnp.isin(1 * data["exposure"], jnp.arange(2)).all(), data["time"], -1)
    return {
        **data,
        "time": time,
        "event": 1 * (data["event"] != 0),
        "exposure": 1 * data["exposure"],
    }


def _call(study: Study, method: str | Adjustment, tau: float) -> Call:
    """`rmst` with all the columns that the study generates."""
    data = data_set(study)
    confounders = [name for name in flat_columns(data) if name.startswith("confounders")]
    return Method.of(
        rmst,
        terms="difference",
        time="time",
        event="event",
        exposure="exposure",
        confounders=confounders or None,
        weights="weight" if "weight" in data else None,
        tau=tau,
        method=method,
    )


def _cells(estimates: pd.DataFrame) -> pd.DataFrame:
    """For each effect and size, what was found. A data set without a result is not significant."""
    failed = estimates["estimate"].isna()
    marked = estimates.assign(
        failed=failed,
        significant=~failed & ((estimates["conf_low"] > 0) | (estimates["conf_high"] < 0)),
    )
    if failed.all():
        raise InputError(
            "No simulated study gave a result. Check that `tau` is within follow-up, and the design."
        )
    if failed.mean() > 0.01:
        warn(
            f"{100 * failed.mean():.0f}% of the simulated studies gave no result, as a model failed or a "
            "group was not followed up to `tau`. They count as not significant."
        )
    summaries = {"difference": ("estimate", "mean"), "std_error": ("std_error", "mean")}
    sums = {name: (name, "sum") for name in ("significant", "failed")}
    return marked.groupby(["effect", "size"], as_index=False).agg(**summaries, **sums)


def _with_limits(cells: pd.DataFrame, count: int) -> pd.DataFrame:
    share = cells["significant"] / count
    limits = np.array(
        [stats.binomtest(x, count).proportion_ci(method="wilson") for x in cells["significant"]]
    )
    table = cells[["effect", "size"]].assign(
        estimate=share, std_error=np.sqrt(share * (1 - share) / count)
    )
    table.insert(0, "term", "power")
    return table.assign(conf_low=limits[:, 0], conf_high=limits[:, 1])


def _needed(cells: pd.DataFrame, count: int, target: float, level: float) -> dict[str, object]:
    """From the curve Φ(b√n - z) + Φ(-b√n - z), fitted to the sizes whose power is nearest the target."""
    effect, critical = cells["effect"].iloc[0], special.ndtri((1 + level) / 2)
    row = {"term": "size_needed", "effect": effect}

    def chance(shift: np.ndarray | float) -> np.ndarray:
        return np.clip(
            special.ndtr(shift - critical) + special.ndtr(-shift - critical), 1e-12, 1 - 1e-12
        )

    shares, floor = cells["significant"].to_numpy() / count, 1 - level
    telling = (shares < 1) & (shares > floor + 4 * np.sqrt(floor * level / count))
    if not telling.any():
        if effect:
            warn(
                f"For the effect {effect:g}, no size gave a power between {floor:.2g} and 1. "
                f"Try other `sizes`."
            )
        return row
    nearest = np.argsort(np.where(telling, np.abs(shares - target), np.inf))[
        : min(_NEAREST_SIZES, telling.sum())
    ]
    roots, shares = np.sqrt(cells["size"].to_numpy(float)[nearest]), shares[nearest]

    def deviance(slope: float) -> float:
        fitted = chance(slope * roots)
        return float(-np.sum(shares * np.log(fitted) + (1 - shares) * np.log1p(-fitted)))

    slope = optimize.minimize_scalar(
        deviance, bounds=(0, 8 / roots.max()), options={"xatol": 1e-10}
    ).x
    fitted = chance(slope * roots)
    rise = roots * (
        stats.norm.pdf(slope * roots - critical) - stats.norm.pdf(slope * roots + critical)
    )
    spread = 2 / slope / np.sqrt(count * np.sum(rise**2 / (fitted * (1 - fitted))))
    size = (optimize.brentq(lambda x: chance(x) - target, 0, 20) / slope) ** 2
    if not roots.min() ** 2 / 2 <= size <= 2 * roots.max() ** 2:
        warn(
            f"For the effect {effect:g}, the size needed is far from the simulated `sizes`. Try {size:.0f}."
        )
    low, high = np.ceil(size * np.exp(np.array([-1, 1]) * _MONTE_CARLO * spread))
    return row | {
        "estimate": np.ceil(size),
        "std_error": size * spread,
        "conf_low": low,
        "conf_high": high,
    }
