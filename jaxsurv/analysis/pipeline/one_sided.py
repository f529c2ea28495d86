"""One-sided p-values."""

from dataclasses import replace

import numpy as np

from jaxsurv.results.origins import Origin
from jaxsurv.results.result import Result
from jaxsurv.results.scales import ORIGIN_COLUMN

# These are not symmetric tests of a signed estimate.
_UNSIGNED = ("chi_square", "max_combo")


def one_sided(result: Result, alternative: object) -> Result:
    """The result with p-values for the `alternative` "less" or "greater"; otherwise as it is."""
    if alternative not in ("less", "greater"):
        return result
    table = result._table
    null = 1.0 * (result.scales()["scale"] == "log").to_numpy()
    for row, origin in enumerate(table.get(ORIGIN_COLUMN, ())):
        if isinstance(origin, Origin) and np.isfinite(origin.null):
            null[row] = origin.null
    half, gap = table["p_value"] / 2, table["estimate"] - null
    p_values = half.where(gap < 0 if alternative == "less" else gap > 0, 1 - half)
    tested = table["term"][table["p_value"].notna()]
    compared = (
        "hazard"
        if tested.isin(("z", "hazard_ratio", *_UNSIGNED)).all()
        else "estimate of each measure"
    )
    return replace(
        result,
        _table=table.assign(p_value=p_values.mask(table["term"].isin(_UNSIGNED), 2 * half)),
        inference=f"{result.inference} The p-values of contrasts are one-sided, for the alternative "
        f"that a group's {compared} is {alternative} than the reference's.",
    )
