"""Compile the programs of the commonest analyses before anyone waits for them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxsurv.analysis.contrasts.competing import cumulative_incidence, rmtl
from jaxsurv.analysis.contrasts.survival import rmst, survival_curves
from jaxsurv.analysis.regression.cox import cox, fine_gray
from jaxsurv.analysis.regression.mean_regression import rmst_regression
from jaxsurv.bench import synthetic


def common_analyses(rows: int) -> dict[str, Callable[[], object]]:
    """By name, calls whose programs also serve real data in the same class of size."""
    data = synthetic(rows)
    data = data.assign(cause=data["event"] * (1 + np.arange(rows) % 2), site=np.arange(rows) % 3)
    outcome: dict[str, Any] = {"time": "time", "event": "event"}
    causes: dict[str, Any] = outcome | {"event": "cause"}
    groups = {"exposure": "treated"}
    comparisons: dict[str, dict[str, Any]] = {
        "one group": {},
        "two groups": groups,
        "adjusted": groups | {"confounders": "x0"},
    }
    calls: dict[str, Callable[..., object]] = {}
    for name, given in comparisons.items():
        calls[f"rmst, {name}"] = partial(rmst, **outcome, **given, tau=1)
        calls[f"survival_curves, {name}"] = partial(survival_curves, **outcome, **given)
        calls[f"survival_curves at a few times, {name}"] = partial(
            survival_curves, **outcome, **given, at=1
        )
    for name in ("two groups", "adjusted"):
        given = causes | comparisons[name]
        calls[f"cumulative_incidence, {name}"] = partial(cumulative_incidence, **given, at=1)
        calls[f"rmtl, {name}"] = partial(rmtl, **given, tau=1)
    calls |= {
        "rmst, every method": partial(calls["rmst, adjusted"], method="all"),
        "cox": partial(cox, **outcome, covariates="x0"),
        "cox, stratified": partial(cox, **outcome, covariates="x0", strata="site"),
        "fine_gray": partial(fine_gray, **causes, cause=1, covariates="x0"),
        "rmst_regression": partial(rmst_regression, **outcome, covariates="x0", tau=1),
    }
    return {name: partial(call, data) for name, call in calls.items()}
