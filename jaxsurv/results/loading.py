"""Open saved results, in the present format or an earlier one."""

import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, listing
from jaxsurv.results.dependence import Component, with_components
from jaxsurv.results.export import FORMAT, KIND
from jaxsurv.results.result import Result
from jaxsurv.results.scales import DF_COLUMN, SCALE_COLUMN, SCALES, ScaleName
from jaxsurv.results.tables import ESTIMATE_COLUMNS

# These describe the code that wrote format 1, so they do not grow with new analyses.
_FORMAT_1_SCALES: dict[str, ScaleName] = {
    **dict.fromkeys(("ratio", "risk_ratio", "rmst_ratio", "rmtl_ratio", "hazard_ratio"), "log"),
    **dict.fromkeys(("net_survival", "relative_survival"), "log"),
    **dict.fromkeys(("survival", "survival_treated", "survival_untreated"), "survival"),
    **dict.fromkeys(("risk", "incidence", "lifetime_risk"), "risk"),
}
# The functions whose terms are the user's own names, which may be any of the above by chance.
_FORMAT_1_COEFFICIENTS = (
    "cox",
    "excess_hazard",
    "fine_gray",
    "infer",
    "lifetime_risk_regression",
    "net_survival_regression",
    "relative_hazard",
    "rmst_regression",
    "rmtl_regression",
)
# `lin_psaty_kronmal` corrects a coefficient too, but it recorded no call.
_FORMAT_1_CORRECTION = "Lin, Psaty and Kronmal"


def _format_1_scales(terms: Iterable[str], function: str | None, source: str) -> list[ScaleName]:
    """The scales that format 1 left out."""
    coefficients = function in _FORMAT_1_COEFFICIENTS or source.startswith(_FORMAT_1_CORRECTION)
    known = {} if coefficients else _FORMAT_1_SCALES
    return [known.get(term, "identity") for term in terms]


def _with_scales(table: pd.DataFrame, scales: pd.DataFrame) -> pd.DataFrame:
    if len(scales) != len(table):
        raise ValueError(f"it has {len(scales):,} scales for {len(table):,} rows")
    scales = scales.reindex(columns=["scale", "df"])
    if unknown := [name for name in scales["scale"].unique() if name not in SCALES]:
        raise ValueError(f"its scales include {listing(unknown)}, not just {listing(SCALES)}")
    df = scales["df"].astype(float)
    if not (df >= 0).all():
        raise ValueError("its degrees of freedom are missing or negative")
    return table.assign(**{SCALE_COLUMN: scales["scale"], DF_COLUMN: df})


def _component(block: Mapping[str, list]) -> Component:
    rows = np.array(block["rows"], int)
    lower, matrix = np.tril_indices(len(rows)), np.zeros((len(rows),) * 2)
    matrix[lower] = matrix[lower[::-1]] = np.array(
        [x for row in block["lower"] for x in row], float
    )
    return Component(rows, matrix)


def load_result(path: str | Path) -> Result:
    """Open a result saved as JSON. It has its summary, covariance, texts and call, but no plots.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status")
        >>> jaxsurv.rmst(gbsg, **call, tau=1826).save("rmst.json")
        >>> result = jaxsurv.load_result("rmst.json")
        >>> result.summary()[["term", "estimate"]].round(1)
           term  estimate
        0  rmst    1318.9
    """
    try:
        saved = json.loads(Path(path).read_bytes())
        if saved["format"] != KIND or saved["format_version"] not in range(1, FORMAT + 1):
            raise ValueError(
                f"it is in format {saved['format_version']}, and this release reads 1 to {FORMAT}"
            )
        table = pd.DataFrame(saved["summary"])
        table = table.astype(
            {name: float for name in (*ESTIMATE_COLUMNS, "p_value") if name in table}
        )
        if saved["format_version"] == 1:
            names = _format_1_scales(table["term"], saved["call"].get("function"), saved["source"])
            scales = pd.DataFrame({"scale": names, "df": math.inf})
        else:
            scales = pd.DataFrame(saved["scales"])
        blocks = saved["covariance"] if saved["format_version"] > 2 else []
        texts = saved["description"], saved["inference"], saved["source"]
        return Result(
            with_components(_with_scales(table, scales), list(map(_component, blocks))),
            *texts,
            warnings=tuple(saved["warnings"]),
            call=saved["call"],
        )
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} cannot be opened as a jaxsurv result: {error}") from None
