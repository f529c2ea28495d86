"""The checked data of a comparison between exposure groups, and its common diagnostics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.weighting import (
    known_propensity,
    population,
    propensity_columns,
    separation,
    weighting,
)
from jaxsurv.analysis.pipeline.fitting import Explanation
from jaxsurv.analysis.pipeline.groups import (
    Groups,
    check_clusters,
    check_entries,
    check_events,
    check_horizon,
    exposure_groups,
    follow_up_ends,
)
from jaxsurv.analysis.pipeline.options import Settings, Shared, keyword_set, settings
from jaxsurv.data.events import cause_codes, event_indicator
from jaxsurv.data.formulas.design import Design, design
from jaxsurv.data.formulas.formula import Formula, formula
from jaxsurv.data.sample import Sample, follow_up, from_index_age
from jaxsurv.errors import InputError, counted, plain, warn
from jaxsurv.estimators.nuisance.cohort import Cohort, cohort
from jaxsurv.estimators.nuisance.weighting import Weighting

MAX_DEFAULT_TIMES = 100
# Each estimate has an influence value for each row: 2 GB of them at most.
MAX_INFLUENCE_VALUES = 2**28


@keyword_set
class WeightingOptions(Shared, total=False):
    """Arguments for weighting:

    reference: the exposure level that the others are compared with; by default the first.
    estimand: the population to adjust to: "ate" (everyone), "att" (the treated) or "overlap".
    treated: the level that "att" targets; with two groups, the one that is not the reference.
    stabilise: scale the weights to average 1 (default). It changes estimates only with `truncate`.
    truncate: cap the weights at quantiles: 0.01 for both tails, or a pair such as (0, 0.99).
    propensity: a column of known probabilities of the last exposure level (1, of 0 and 1), or a
        mapping from levels to columns. They are taken as fixed, and no model is fitted.
    small_sample: widen influence intervals for heavy weights and small groups; the default if there
        are weights.
    """

    small_sample: bool
    reference: Any
    estimand: str
    treated: Any
    stabilise: bool
    truncate: float | tuple[float, float] | None
    propensity: str | Mapping[Any, str] | None


@dataclass(frozen=True)
class Comparison:
    """n rows in G groups, ready for an estimator.

    Attributes:
        time_name: the column of times.
        at: [T] the horizons as the user gave them; `merged_at` has them after near ties are merged.
        ends: [G] how far each group's curve is known.
        propensity: [n, G] the user's own scores, or None.
        designs: of the other formulas in use, by argument.
        causes: the names of the causes that `event` numbers, or None without competing risks.
    """

    settings: Settings
    sample: Sample
    groups: Groups
    time_name: Any
    time: np.ndarray
    entry: np.ndarray | None
    event: np.ndarray
    at: np.ndarray
    merged_at: np.ndarray
    ends: np.ndarray
    confounders: Design | None
    propensity: np.ndarray | None
    weighting: Weighting
    designs: Mapping[str, Design]
    causes: list[Any] | None

    def cohort(self, **more: Any) -> Cohort:
        """The padded arrays."""
        pad = self.sample.pad
        return cohort(
            pad(self.time),
            pad(self.event),
            pad(self.groups.codes),
            at=self.merged_at,
            groups=len(self.groups),
            causes=None if self.causes is None else len(self.causes),
            confounders=None if self.confounders is None else pad(self.confounders.whiten()),
            entry=pad(self.entry),
            propensity=pad(self.propensity),
            **more,
        )

    @property
    def positions(self) -> np.ndarray:
        """[T, G] where each horizon and group is among the flattened estimates."""
        return np.arange(len(self.at) * len(self.groups)).reshape(len(self.at), -1)

    @property
    def explanations(self) -> dict[str, Explanation]:
        """What to say if the propensity model fails."""
        if self.confounders is None:
            return {}
        return {"propensity": separation(self.groups, self.confounders)}

    @property
    def by(self) -> str:
        """' by hormon', or nothing for a single group."""
        return "" if self.groups.levels.name is None else f" by {self.groups.levels.name}"

    def adjustment(self, weighted: bool = True, outcome: bool = False) -> str:
        """What a method that uses weights, an outcome model or both adjusts for, to end a sentence."""
        bases = []
        if weighted and self.propensity is not None:
            bases.append("by the given propensity scores")
        elif weighted and self.confounders is not None:
            bases.append(f"for {self.confounders.formula.text}")
        if outcome and (covariates := self.designs.get("outcome_covariates", self.confounders)):
            bases.append(f"for {covariates.formula.text}")
        if bases:
            basis = " and ".join(dict.fromkeys(bases))
            return f"adjusted {basis} to {population(self.groups, self.weighting)}"
        weights = self.settings.weights
        return "not adjusted for confounders" if weights is None else f"weighted by {weights}"

    def diagnostics(self) -> dict[str, Any]:
        """The diagnostics "sample" and "groups"."""
        codes = self.groups.codes
        table = {
            "group": self.groups.levels.values,
            "rows": np.bincount(codes),
            "events": np.bincount(codes[self.event != 0], minlength=len(self.groups)),
            "follow_up": [self.time[codes == code].max() for code in range(len(self.groups))],
        }
        return {"sample": sample_counts(self.sample, self.event), "groups": pd.DataFrame(table)}


def sample_counts(sample: Sample, event: np.ndarray) -> dict[str, Any]:
    """The diagnostic "sample"."""
    events = int(np.count_nonzero(event))
    return {"rows": len(sample), "events": events, "left_out": sample.left_out}


def sample_sentence(sample: Sample, event: np.ndarray) -> str:
    """'686 rows, 299 events.'"""
    lost = "; ".join(f"{count:,} left out for {why}" for why, count in sample.left_out.items())
    rows = counted(len(sample), "row") + (f" ({lost})" if lost else "")
    return f"{rows}, {counted(int(np.count_nonzero(event)), 'event')}."


def comparison(
    data: Any,
    *,
    time: Any,
    event: Any,
    exposure: Any,
    confounders: Any,
    at: np.ndarray | None,
    at_argument: str,
    options: Mapping[str, Any],
    columns: Mapping[str, Any] | None = None,
    formulas: Sequence[Formula | None] = (),
    variance: str = "influence",
    competing: bool = False,
    index_age: float | None = None,
) -> Comparison:
    """Check a comparison's data and arguments.

    Args:
        at: sorted horizons, or None for a selection of the event times.
        at_argument: what the user calls them.
        options: the user's `WeightingOptions`.
        columns: further columns in use, by argument.
        formulas: further formulas in use.
        variance: the default kind of variance.
        competing: whether the event column holds competing causes.
        index_age: where follow-up starts, if age is the time scale.
    """
    chosen = settings(options, variance=variance)
    model, propensity = formula("confounders", confounders), options.get("propensity")
    if exposure is None and (model or propensity is not None):
        raise InputError("Adjusting needs `exposure`: the column of the groups to compare.")
    named = {"time": time, "event": event, "exposure": exposure, **(columns or {})}
    named["propensity"] = propensity_columns(propensity)
    sample = chosen.select(data, named, [model, *formulas])
    frame = sample.frame
    for each in filter(None, [model, *formulas]):
        refuse_reuse(each, frame, {"exposure": exposure, "time": time, "event": event})

    entries: np.ndarray | None
    if index_age is None or at is None:
        exits, entries, merged_at = follow_up(frame, time, chosen.entry, at)
    else:
        sample, exits, entries, merged_at = from_index_age(
            sample, time, chosen.entry, index_age, at
        )
        frame = sample.frame
    if competing:
        events, causes = cause_codes(frame[event], chosen.cause, chosen.censored)
    else:
        events, causes = event_indicator(frame[event], chosen.cause, chosen.censored), None
    groups = exposure_groups(frame, exposure, options.get("reference"))
    ends = follow_up_ends(groups, exits, events)
    if at is None:
        at = merged_at = default_times(exits[events != 0], ends.min())
    check_horizon(groups, ends, merged_at[-1], at_argument, time)
    if len(at) * len(groups) * len(causes or [1]) * len(sample) > MAX_INFLUENCE_VALUES:
        raise InputError(
            f"{len(at):,} values of `{at_argument}` are too many for {len(sample):,} rows in "
            f"{counted(len(groups), 'group')}. Give at most "
            f"{MAX_INFLUENCE_VALUES // (len(groups) * len(causes or [1]) * len(sample)):,}."
        )
    if entries is not None:
        check_entries(groups, exits, entries, events, (index_age or 0, merged_at[-1]))
    if causes is None:
        check_events(groups, exits, events, merged_at[-1])
    for code, name in enumerate((causes or [])[: None if chosen.cause is None else 1], start=1):
        check_events(
            groups, exits, events == code, merged_at[-1], f"event of cause {plain(name)!r}"
        )

    if (
        model
        and entries is not None
        and sample.cluster is not None
        and np.bincount(sample.cluster).max() > 1
    ):
        warn(
            "Adjusting counts each row as one subject. If these are start-stop rows of the same "
            "subjects, that favours those with many rows: give each subject one row."
        )
    if sample.cluster is not None and len(groups) > 1 and chosen.replicates:
        check_clusters(groups, sample.cluster, chosen.cluster)
    if model is None and propensity is None:
        if np.ptp(sample.weight) == 0 and options.get("small_sample") is None:
            chosen = replace(chosen, small_sample=False)
        # An outcome model can be averaged over the treated without any propensity.
        allowed = (None, "ate", "att" if options.get("outcome_covariates") else None)
        for name in ("estimand", "truncate"):
            if options.get(name) not in allowed:
                raise InputError(f"`{name}` shapes weights from `confounders` or `propensity`.")
    weights = weighting(
        groups,
        options.get("estimand") or "ate",
        options.get("treated"),
        options.get("stabilise", True),
        options.get("truncate"),
    )
    return Comparison(
        chosen,
        sample,
        groups,
        time,
        exits,
        entries,
        events,
        at,
        merged_at,
        ends,
        None if model is None else design(model, frame),
        known_propensity(frame, groups, propensity),
        weights,
        {each.argument: design(each, frame) for each in formulas if each},
        causes,
    )


def refuse_reuse(model: Formula, frame: pd.DataFrame, roles: Mapping[str, Any]) -> None:
    """Refuse a formula that holds a column with another role, such as the outcome."""
    for role, name in roles.items():
        if name in model.variables(frame.columns):
            raise InputError(
                f"Column {name!r} is the `{role}`, so it cannot also be in `{model.argument}`."
            )


def default_times(event_times: np.ndarray, end: float) -> np.ndarray:
    """The event times up to `end`, thinned evenly."""
    times = np.unique(event_times[event_times <= end])
    if len(times) > MAX_DEFAULT_TIMES:
        return times[np.linspace(0, len(times) - 1, MAX_DEFAULT_TIMES).round().astype(int)]
    return times if len(times) else np.array([end])
