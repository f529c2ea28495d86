"""The tables of a fitted effect on the treated."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.summary import Rows, replicate_table, summarise
from jaxsurv.core.protocols import PyTree
from jaxsurv.errors import warn
from jaxsurv.results.scales import IDENTITY, ORIGIN_COLUMN, SURVIVAL

_HEAVY = 100


def summary(
    fitted: Fitted, index: list[dict[str, Hashable]], at: np.ndarray, counts: np.ndarray
) -> tuple[pd.DataFrame, dict[str, object]]:
    """The table and its diagnostics, for groups named by `index` with `counts` treated."""
    place, blocks = np.arange(len(fitted.value)).reshape(fitted.output.value.shape), []
    for (without, given), name, contrast in zip(
        place, ("survival", "rmst"), ("survival_difference", "difference"), strict=True
    ):
        for code, group in enumerate(index):
            scale = SURVIVAL if name == "survival" else IDENTITY
            blocks += [
                Rows(
                    {"term": f"{name}_untreated", **group, "time": at}, without[code], scale=scale
                ),
                Rows({"term": f"{name}_treated", **group, "time": at}, given[code], scale=scale),
                Rows(
                    {"term": contrast, **group, "time": at},
                    given[code],
                    "difference",
                    without[code],
                    tested=True,
                ),
            ]
    table = summarise(fitted, blocks)
    total = table[table["term"] == "difference"].assign(term="total_gain")
    total[["estimate", "std_error", "conf_low", "conf_high"]] *= np.repeat(counts, len(at))[:, None]
    total[ORIGIN_COLUMN] = [
        replace(x, factor=count)
        for x, count in zip(total[ORIGIN_COLUMN], np.repeat(counts, len(at)), strict=True)
    ]
    return pd.concat([table, total], ignore_index=True), {
        **fitted.diagnostics,
        **replicate_table(fitted, blocks),
    }


def curves(details: PyTree, index: list[dict[str, Hashable]], tau: float) -> pd.DataFrame:
    """The steps of both survival curves up to `tau`."""
    parts = []
    for course, (time, *_), values in zip(
        ("untreated", "treated"), details["arms"], details["curves"], strict=True
    ):
        for group, curve in zip(index, values.T, strict=True):
            steps = np.r_[1, curve[time <= tau]]
            parts.append(
                pd.DataFrame(
                    {
                        "course": course,
                        **group,
                        "time": np.r_[0, time[time <= tau], tau],
                        "estimate": np.r_[steps, steps[-1]],
                    }
                )
            )
    return pd.concat(parts, ignore_index=True).drop_duplicates(ignore_index=True)


def individual_effects(
    arms: Sequence[tuple[np.ndarray, ...]], rows: np.ndarray, who: pd.DataFrame, at: np.ndarray
) -> pd.DataFrame:
    """Equations 20 and 21 for each treated subject."""
    parts = []
    for tau in at:
        survival, area = np.ones((2, 2, len(rows))) * np.array([1, 0])[:, None, None]
        for arm, (time, cumulative, predictor, stratum) in enumerate(arms):
            steps = time[time <= tau * (1 + 1e-10)]
            widths, risk = np.diff(np.r_[0, steps, tau]), np.exp(predictor[rows])
            area[arm] = widths[0]
            for step, width in enumerate(widths[1:]):
                survival[arm] = np.exp(-risk * cumulative[stratum[rows], step])
                area[arm] += width * survival[arm]
        parts.append(
            who.assign(
                time=tau,
                survival_difference=survival[1] - survival[0],
                rmst_untreated=area[0],
                rmst_treated=area[1],
                difference=area[1] - area[0],
            )
        )
    return pd.concat(parts, ignore_index=True)


def weights(treatment: np.ndarray, censoring: np.ndarray) -> pd.DataFrame:
    """The spread of both kinds of weight, with a warning for heavy ones."""
    described = {}
    for name, values in {"treatment": treatment, "censoring": censoring}.items():
        described[name] = pd.Series(values).describe(percentiles=[0.5, 0.99])
        if values.max() > _HEAVY:
            remedy = " `cap` or `stop` would tame it." * (name == "treatment")
            warn(
                f"A {name} weight reaches {values.max():,.0f}, so a few subjects may decide the "
                f"result.{remedy}"
            )
    return pd.DataFrame(described).T.rename_axis("weight").reset_index()
