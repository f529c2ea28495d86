"""What delayed entry does to a comparison: warnings and a diagnostic."""

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.analysis.pipeline.rows import CheckedRows
from jaxsurv.core.tally import Tally, ratio
from jaxsurv.data.formulas.design import Design
from jaxsurv.errors import Evidence, listing, warn

# An early event among so few moves the whole curve, and its standard error does not show it.
_FEWEST_AT_RISK = 5
# Weighting for entry should leave a group this share of its rows' information.
_LEAST_EFFECTIVE_SHARE = 0.5
_MOST_P = 0.002


def check_early_risk_sets(rows: CheckedRows) -> None:
    """Warn of an event among a few early entrants, on which the later ones' curve then rests."""
    if rows.entry is None:
        return
    for code in range(len(rows.groups)):
        inside = rows.groups.codes == code
        tally, entry = Tally.of(rows.time[inside], rows.entry[inside]), np.sort(rows.entry[inside])
        at_risk = tally.at_risk(np.ones(len(entry)))
        to_enter = len(entry) - np.searchsorted(entry, tally.time)
        frail = (at_risk < _FEWEST_AT_RISK) & (to_enter > 4 * _FEWEST_AT_RISK)
        frail &= (tally.sums(1.0 * (rows.event[inside] != 0)) > 0) & (
            tally.time <= rows.merged_at[-1]
        )
        for place in np.flatnonzero(frail)[:1].tolist():
            warn(
                f"At time {tally.time[place]:g}, {rows.groups.name(code)} has an event with only "
                f"{at_risk[place]:.0f} at risk, and its whole curve rests on that. Start later."
            )


def entry_diagnostics(
    rows: CheckedRows, design: Design | None, restoring: np.ndarray, weighted: bool
) -> dict[str, pd.DataFrame]:
    """The diagnostic "entry", for the inverse probabilities `restoring` [n] of surviving to entry.

    `weighted` curves also need entry not to depend on the `design`.
    """
    if rows.entry is None or design is None or np.ptp(restoring) == 0:
        return {}
    groups, weight = rows.groups, rows.sample.weight * restoring
    table = []
    for code in range(len(groups)):
        own = restoring[groups.codes == code]
        effective = own.sum() ** 2 / (own @ own)
        table.append((groups.levels.values[code], len(own), effective, own.max()))
        if effective < _LEAST_EFFECTIVE_SHARE * len(own) or own.max() > max(20, 0.1 * own.sum()):
            warn(
                f"Allowing for those in {groups.name(code)} who did not live to enter rests on few "
                f"people: one row has a weight of {own.max():,.0f}, and its {len(own):,} rows have an "
                f"effective sample size of {effective:,.0f}. Start the analysis later."
            )
    if weighted:
        _check_independence(rows, design, weight)
    return {"entry": pd.DataFrame(table, columns=["group", "rows", "effective_size", "max"])}


def _check_independence(rows: CheckedRows, design: Design, weight: np.ndarray) -> None:
    """A test of no correlation between entry and the design in the population that started."""
    codes = rows.groups.codes

    def centred(values: np.ndarray) -> np.ndarray:
        return (
            values - ratio(np.bincount(codes, weight * values), np.bincount(codes, weight))[codes]
        )

    assert rows.entry is not None
    columns = np.stack([centred(x) for x in design.standardise().T], axis=1)
    terms = (weight * centred(rows.entry))[:, None] * columns
    score, variance = terms.sum(axis=0), terms.T @ terms
    if (
        special.chdtrc(len(score), score @ np.linalg.pinv(variance, hermitian=True) @ score)
        < _MOST_P
    ):
        squares = ratio(score**2, np.diag(variance))
        names = np.array(design.names)[squares >= min(squares.max(), 6.6)]
        warn(
            Evidence(
                f"When rows enter depends on {listing(names)}, so the early and late risk sets are unlike "
                "even after weighting, and the curves may be biased. Use a model of the outcome, such as "
                "`method='g_computation'` in rmst, or compare within levels."
            )
        )
