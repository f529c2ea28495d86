"""The user's side of propensity weighting: its arguments, its failures and its diagnostics."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.balance import balance_table
from jaxsurv.analysis.pipeline.fitting import Explanation
from jaxsurv.analysis.pipeline.groups import Groups
from jaxsurv.analysis.pipeline.imbalance import Weighted, imbalance
from jaxsurv.analysis.pipeline.options import truncation
from jaxsurv.arguments import Label, Numbers, Propensity
from jaxsurv.core.solver import Solution
from jaxsurv.data.columns import first_row, numbers, refuse
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.sample import Sample
from jaxsurv.errors import Evidence, InputError, listing, warn
from jaxsurv.estimators.nuisance.weighting import Weighting
from jaxsurv.results.plots.weights import BalancePlot, HistogramPlot
from jaxsurv.results.result import Plot

Estimand = Literal["ate", "att", "overlap"]
# Warn when weighting leaves a group less than this share of its rows' information.
_LOW_EFFECTIVE_SHARE = 0.1
# Intervals cover too seldom when uneven weights leave a group like fewer subjects; see docs/studies.md.
_FEWEST_EFFECTIVE, _UNEVEN = 20, 0.6


def weighting(
    groups: Groups, estimand: Estimand, treated: Label, stabilise: bool, truncate: Numbers | None
) -> Weighting:
    """Check the arguments that shape the weights."""
    if estimand != "att" and treated is not None:
        raise InputError("`treated` names the target group of `estimand='att'`; give both.")
    if estimand == "att" and treated is None and len(groups) != 2:
        raise InputError("With more than two groups, `estimand='att'` needs `treated`: its target.")
    target = 1
    if estimand == "att":
        target = groups.compared[0] if treated is None else groups.levels.find(treated, "treated")
    return Weighting(estimand, target, bool(stabilise), truncation(truncate))


def population(groups: Groups, chosen: Weighting, restricted: bool = False) -> str:
    """The target population, for a sentence that goes on to say how it was `restricted`, if it was."""
    if chosen.estimand == "att":
        return f"those with {groups.levels.label(chosen.treated)}"
    if chosen.estimand == "overlap":
        return "the overlap population"
    return "all those" if restricted else "the whole sample"


def propensity_columns(propensity: Propensity | None) -> str | list[str] | None:
    """The column or columns that the `propensity` argument names."""
    return list(propensity.values()) if isinstance(propensity, Mapping) else propensity


def known_propensity(
    frame: pd.DataFrame, groups: Groups, propensity: Propensity | None
) -> np.ndarray | None:
    """[n, G] the user's own propensity scores, or None."""
    if propensity is None:
        return None

    def read(name: str) -> np.ndarray:
        scores = numbers(frame[name])
        remedy = "A propensity must lie strictly between them; remove those rows or refit it."
        refuse(frame[name], (scores <= 0) | (scores >= 1), "is at or beyond 0 or 1", remedy)
        return scores

    if not isinstance(propensity, Mapping):
        propensity = {groups.levels.values[-1]: propensity}
    columns = {groups.levels.find(level, "propensity"): name for level, name in propensity.items()}
    if len(groups) > 2 and len(columns) != len(groups):
        raise InputError(
            f"With {len(groups)} groups, `propensity` must map each of "
            f"{listing(groups.levels.values)} to the column that holds its probability."
        )
    given = {code: read(name) for code, name in columns.items()}
    scores = np.column_stack(
        [given[code] if code in given else 1 - given[1 - code] for code in range(len(groups))]
    )
    off = np.abs(scores.sum(axis=1) - 1) > 0.02
    if off.any():
        raise InputError(
            f"The columns {listing(columns.values())} of `propensity` do not add up to 1 "
            f"(first at {first_row(frame.index, off)}). Check that each is its group's probability."
        )
    for code, name in columns.items():
        inside = groups.codes == code
        if scores[inside, code].mean() < scores[~inside, code].mean() - 1e-9:
            warn(
                f"Column {name!r} is taken as the probability of {groups.levels.label(code)}, but "
                "is lower in that group than outside it. If it is another group's, map that level "
                "to it in `propensity`."
            )
    return scores


def separation(groups: Groups, confounders: Design) -> Explanation:
    """What to say when the propensity model does not converge."""

    def explain(solution: Solution) -> str:
        direction = np.reshape(solution.direction, (len(groups) - 1, -1))[:, 1:]
        return (
            f"There is separation: {listing(confounders.blame(direction))} can predict "
            f"{groups.levels.name!r} perfectly for some rows, which then have no counterpart in "
            "the other group. Merge rare categories, leave the term out, or restrict the data to "
            "where the groups overlap."
        )

    return explain


def no_exact_balance(groups: Groups, confounders: Design) -> Explanation:
    """What to say when entropy balancing has no solution."""

    def explain(solution: Solution) -> str:
        code = int(np.argmin(solution.converged))
        return (
            f"No positive weights give {groups.name(code)} the population's mean of "
            f"{listing(confounders.blame(solution.direction[code]))}. Merge rare categories, leave the "
            "term out, or restrict the data to where the groups overlap."
        )

    return explain


def population_weights(propensity: np.ndarray, chosen: Weighting) -> np.ndarray:
    """[n] how much each row counts in the target population."""
    if chosen.estimand == "overlap":
        return 1 / np.sum(1 / np.maximum(propensity, 1e-300), axis=1)
    return propensity[:, chosen.treated] if chosen.estimand == "att" else np.ones(len(propensity))


def check_balance(
    sample: Sample,
    groups: Groups,
    confounders: Design,
    chosen: Weighting,
    details: Mapping[str, np.ndarray],
    matched: np.ndarray | None,
) -> None:
    """Warn of confounding that the weights have visibly left. `matched` [n] is any matched population."""
    propensity, balancing, restoring = (
        np.asarray(details[name][: len(sample)], float)
        for name in ("propensity", "weight", "entry_weight")
    )
    case = sample.weight * restoring
    target = case * (population_weights(propensity, chosen) if matched is None else matched)
    rows = Weighted(
        confounders.raw, groups.codes, propensity, target, case * balancing, sample.cluster
    )
    if left := imbalance(rows, confounders.names, groups.reference):
        capped = ", leave out `truncate`" * (chosen.truncate is not None)
        capped += ", narrow the `caliper`" * (matched is not None)
        warn(
            Evidence(
                f"Weighting does not balance {left.term}: the groups still differ in it by "
                f"{left.difference:.2f} standard deviations, so confounding may remain. Add squares, "
                f"splines or products to `confounders`{capped}, or use `estimand='overlap'` if the "
                "groups overlap little."
            )
        )


def effective_sizes(groups: Groups, sample: Sample, final: np.ndarray) -> np.ndarray:
    """[G] Kish's, under the weights `final` [n]."""
    squares = np.bincount(groups.codes, final**2 / sample.subjects)
    return np.asarray(np.bincount(groups.codes, final) ** 2 / squares)


def check_effective_sizes(groups: Groups, sample: Sample, balancing: np.ndarray) -> None:
    """Warn of a group whose `balancing` weights [n] leave too few subjects for intervals that cover."""
    rows = sample.count_by(groups.codes, balancing > 0)
    effective = effective_sizes(groups, sample, sample.weight * balancing)
    few = (effective < _FEWEST_EFFECTIVE) & (effective < _UNEVEN * rows)
    for code in np.flatnonzero(few & (effective >= _LOW_EFFECTIVE_SHARE * rows)).tolist():
        warn(
            f"After weighting, {groups.name(code)} has an effective sample size of only "
            f"{effective[code]:.1f}, so a 95% interval may cover 90% of the time or less. Intervals "
            "do cover with `estimand='overlap'`, or with `estimand='att'` for the rare group."
        )


def weight_diagnostics(
    sample: Sample,
    groups: Groups,
    confounders: Design | None,
    details: Mapping[str, np.ndarray],
    restoring: np.ndarray,
) -> tuple[dict[str, object], dict[str, Plot]]:
    """The tables "weights", "overlap", "balance" and "rows", and their plots.

    Balance is judged in the population that started, which the weights `restoring` [n] give back.
    """
    if details.get("propensity") is None:
        return {}, {}
    rows, names = len(sample), groups.levels.values
    final = sample.weight * details["weight"][:rows]
    propensity = details["propensity"][:rows]
    members = [groups.codes == code for code in range(len(groups))]

    spread, each = [], final / sample.subjects
    counts = sample.count_by(groups.codes, final > 0)
    sizes = zip(counts, effective_sizes(groups, sample, final), strict=True)
    for code, (size, effective) in enumerate(sizes):
        own, mean = each[members[code] & (final > 0)], final[members[code]].sum() / size
        spread.append((names[code], size, effective, own.min(), mean, own.max()))
        if effective < _LOW_EFFECTIVE_SHARE * size:
            warn(
                f"A few rows dominate {groups.name(code)}: its {size:,} rows have an effective sample "
                f"size of {effective:.1f}. Look at the overlap, and consider `truncate=0.01` or "
                "`estimand='overlap'`."
            )
    own_score = propensity[np.arange(rows), 1 if len(groups) == 2 else groups.codes]
    tables: dict[str, object] = {
        "weights": partial(
            pd.DataFrame, spread, columns=["group", "rows", "effective_size", "min", "mean", "max"]
        ),
        "overlap": partial(_overlap, names, members, propensity),
        "rows": partial(
            pd.DataFrame, {"weight": each, "propensity": own_score}, sample.frame.index
        ),
    }
    of_what = groups.labels[1] if len(groups) == 2 else "the group that the row is in"
    by_group = (groups.codes, groups.labels)
    plots: dict[str, Plot] = {
        "overlap": HistogramPlot(own_score, *by_group, "Overlap", f"Probability of {of_what}"),
        "weights": HistogramPlot(each, *by_group, "Weights", "Weight"),
    }
    if confounders is not None:
        tables["balance"] = balance = partial(
            balance_table,
            groups,
            confounders,
            sample.weight * restoring,
            final * restoring,
            sample.subjects,
        )
        plots["balance"] = BalancePlot(balance)
    return tables, plots


def _overlap(
    names: list[Hashable], members: list[np.ndarray], propensity: np.ndarray
) -> pd.DataFrame:
    rows = [
        (names[of], names[code], *np.quantile(propensity[inside, of], [0, 0.05, 0.5, 0.95, 1]))
        for of in ([1] if len(names) == 2 else range(len(names)))
        for code, inside in enumerate(members)
    ]
    return pd.DataFrame(
        rows, columns=["propensity_of", "group", "min", "p05", "median", "p95", "max"]
    )
