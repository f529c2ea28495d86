"""The tables and plots of fitted strategies."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxsurv.analysis.longitudinal.g_specification import Specification
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.summary import CONTRASTS, Rows, summarise
from jaxsurv.estimators.longitudinal.g_formula import GData, GFormula, Panel
from jaxsurv.estimators.longitudinal.g_formula.censoring import remaining_weights
from jaxsurv.estimators.longitudinal.g_formula.models import Observations
from jaxsurv.execution.compiling import compiled
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.scales import IDENTITY, LOG, RISK, SURVIVAL, Scale


def tables(
    fitted: Fitted,
    horizons: tuple[int, ...],
    base: int,
    names: list[str],
    groups: list[dict[str, Hashable]],
    competing: bool,
    shown: tuple[int, ...] | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The summary at the horizons, and the curves at the periods `shown`, by default all."""
    named = dict(sorted(fitted.output.details["named"].items()))
    cuts = np.cumsum([x.shape[-1] for x in named.values()])[:-1]
    flat = np.arange(len(fitted.value)).reshape(fitted.output.value.shape)
    whole = dict(zip(named, np.split(flat, cuts, axis=-1), strict=True))
    taus = np.array(horizons)
    every = np.arange(1, taus[-1] + 1) if shown is None else np.array(shown)
    place = whole | {
        name: whole[name][..., np.searchsorted(every, taus)] for name in ("survival", "risk")
    }
    compared = ["risk", "rmst", *(["rmtl"] if competing else [])]
    scales = {"survival": SURVIVAL, "risk": RISK}
    cells = [
        (s, g, {"strategy": name, **group})
        for s, name in enumerate(names)
        for g, group in enumerate(groups)
    ]

    def values(
        term: str,
        picks: np.ndarray,
        times: np.ndarray,
        skip: int = -1,
        scale: Scale = IDENTITY,
        tested: bool = False,
    ) -> list[Rows]:
        return [
            Rows(
                {"term": term, **index, "time": times},
                picks[s, g],
                scale=scales.get(term, scale),
                tested=tested,
            )
            for s, g, index in cells
            if s != skip
        ]

    blocks = [rows for term in ["survival", *compared] for rows in values(term, place[term], taus)]
    for term in compared:
        for kind, scale in CONTRASTS.items():
            blocks += [
                Rows(
                    {"term": f"{term}_{kind}", **index, "time": taus},
                    place[term][s, g],
                    kind,
                    place[term][base, g],
                    scale,
                    tested=True,
                )
                for s, g, index in cells
                if s != base
            ]
    blocks += values("hazard_ratio", place["hazard_ratio"], taus, base, scale=LOG, tested=True)
    if "intervened" in place:
        blocks += values("intervened", place["intervened"], taus, 0)
    return summarise(fitted, blocks), summarise(
        fitted, [x for term in scales for x in values(term, whole[term], every)]
    )


def natural_course(
    fitted: Fitted,
    estimator: GFormula,
    panel: Panel,
    weight: np.ndarray,
    arrays: GData,
    spec: Specification,
) -> pd.DataFrame:
    """Observed and simulated risks at the ends of the periods, and means at their starts.

    The simulation loses no one, so the observed course is weighted to undo loss to follow-up.
    """
    horizon, details = max(estimator.taus), fitted.output.details
    followed, staying = remaining_weights(
        panel,
        weight,
        horizon,
        spec.censoring_design,
        competing=bool(estimator.competing),
        jit=compiled,
    )
    event = np.asarray(panel.event)[:, :horizon]
    share = weight @ arrays.member / weight.sum()
    survival, risk = (details["named"][name][0] for name in ("survival", "risk"))
    alive = share[:, None] * np.pad(survival[:, :-1], ((0, 0), (1, 0)), constant_values=1)
    with np.errstate(all="ignore"):
        other = (
            (staying * (event == 2)).sum(axis=0)
            / (staying * (event < 3)).sum(axis=0)
            * bool(estimator.competing)
        )
        hazard = (staying * (event == 1)).sum(axis=0) / (staying * (event < 2)).sum(axis=0)
        free = np.cumprod(np.r_[1, (1 - other) * (1 - hazard)])[:-1]
        pairs = {"risk": (np.cumsum(free * (1 - other) * hazard), share @ risk)}
        for name in spec.kinds:
            observed = np.asarray(panel.varying[name])[:, -panel.followed.shape[1] :][:, :horizon]
            pairs[f"mean of {name}"] = (
                (followed * observed).sum(axis=0) / followed.sum(axis=0),
                (alive * details["means"][name][0]).sum(axis=0) / alive.sum(axis=0),
            )
    parts = [
        pd.DataFrame(
            {
                "term": term,
                "course": course,
                "time": np.arange(horizon) + (term == "risk"),
                "estimate": x,
            }
        )
        for term, pair in pairs.items()
        for course, x in zip(("observed", "simulated"), pair, strict=True)
    ]
    return pd.concat(parts, ignore_index=True)


def coefficient_table(
    fitted: Fitted, designs: Mapping[str, Observations], spec: Specification
) -> pd.DataFrame:
    """Every model's coefficients, on the scale of the data."""
    rows = []
    for name, terms in spec.terms.items():
        found, design = fitted.output.details["models"][name], designs[name]
        for part in ("discrete", "normal"):
            if getattr(found, part) is None:
                continue
            for level, own in enumerate(np.atleast_2d(getattr(found, part)), start=1):
                slopes = own[1:] * design.scale
                label = f"level {level}" if spec.models[name].levels else part
                values = [own[0] - slopes @ design.centre, *slopes]
                rows += [
                    (name, label, term, x)
                    for term, x in zip(["Intercept", *terms], values, strict=True)
                ]
        if found.spread is not None:
            rows.append((name, "normal", "Residual SD", float(found.spread)))
    return pd.DataFrame(rows, columns=["model", "part", "term", "estimate"])


def curve_plots(curves: pd.DataFrame, x_label: str) -> dict[str, LinesPlot]:
    """The curves under each strategy."""
    series = [name for name in ("strategy", "group") if name in curves]
    return {
        term: LinesPlot(
            curves[curves["term"] == term],
            "time",
            series,
            f"{label} under each strategy",
            x_label,
            label,
            start=start,
        )
        for term, label, start in (("survival", "Survival", 1.0), ("risk", "Risk", 0.0))
    }


def plots(curves: pd.DataFrame, check: pd.DataFrame, x_label: str) -> dict[str, LinesPlot]:
    """Those, and each check of the natural course."""
    plots = curve_plots(curves, x_label)
    for term, rows in check.groupby("term", sort=False):
        kind = (
            "natural_course" if term == "risk" else term.replace("mean of ", "natural_course_", 1)
        )
        title = "The observed and the simulated natural course"
        y_label, start = term[0].upper() + term[1:], 0.0 if term == "risk" else None
        plots[kind] = LinesPlot(rows, "time", ["course"], title, x_label, y_label, start=start)
    return plots
