"""A paper's table of outcomes."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Unpack, cast

import jax
import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.comparison import WeightingOptions, comparison
from jaxsurv.analysis.contrasts.figures import forest_plot
from jaxsurv.analysis.contrasts.methods import TiesOptions
from jaxsurv.analysis.contrasts.study import Comparison
from jaxsurv.analysis.pipeline.calling import analysis, capable_of, composite
from jaxsurv.analysis.pipeline.censoring import suspects
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.hypotheses import hypothesis
from jaxsurv.analysis.pipeline.methods import Capabilities
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import MAX_INFLUENCE_VALUES, Horizon
from jaxsurv.analysis.pipeline.summary import Rows, summarise
from jaxsurv.arguments import Columns, Labels, Terms
from jaxsurv.core.curves import horizons
from jaxsurv.core.padding import Padding
from jaxsurv.core.risk_sets import risk_sets
from jaxsurv.data.events import as_list, is_censored, one_cause
from jaxsurv.data.sample import as_frame, follow_up
from jaxsurv.data.times import one_time
from jaxsurv.errors import InputError, holding_warnings, listing, warn
from jaxsurv.estimators.contrasts.outcomes import Outcome, OutcomeData, Outcomes
from jaxsurv.results.calls import level_of
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.result import Result
from jaxsurv.results.scales import DF_COLUMN, LOG, ORIGIN_COLUMN, RISK, SCALE_COLUMN

# With any of these, the rows or the weights depend on the outcome.
_ONE_AT_A_TIME = {
    "entry",
    "subject",
    "origin",
    "landmark",
    "censoring_covariates",
    "censoring_strata",
}
# The test for informative censoring takes longer than an outcome's estimates do.
_MOST_CHECKED = 10
_MOST_DRAWN = 60


class _Columns(NamedTuple):
    name: Hashable
    time: str
    event: str


@composite
def outcome_table(
    data: pd.DataFrame,
    *,
    exposure: Columns,
    tau: float,
    time: Columns | None = None,
    event: Columns | None = None,
    outcomes: Mapping[str, tuple[str, str]] | None = None,
    confounders: Terms | None = None,
    negative_controls: Labels = None,
    **options: Unpack[TiesOptions],
) -> Result:
    """Events, rates, risks and effects up to `tau`, for one outcome or many.

    The weights are fitted once, on the rows that have every outcome. With imputation, a landmark, delayed
    entry or a censoring model they depend on the outcome, so each is then analysed by itself.

    Args:
        data, exposure, confounders: as in `rmst`.
        tau: the horizon. Later events and person-time do not count.
        time: the column of follow-up times, or one for each of `event`.
        event: the column of events, or several, which then name the outcomes. With `cause`, a column's
            other events compete with that one.
        outcomes: in place of those two, a mapping from each outcome's name to its time and event columns.
        negative_controls: outcomes that the exposure cannot affect. They are marked, and an apparent effect
            on them is warned of.

    Returns:
        By `outcome` and `group`, the crude `patients`, `events`, `person_time` and `rate`, and the adjusted
        `risk`, `risk_difference`, `number_needed_to_treat`, `rmst_difference` and `hazard_ratio`. A
        negative number needed to treat is a number needed to harm; if `conf_low` exceeds `conf_high`, its
        interval passes through infinity. Under competing risks, the hazard ratio is cause-specific, and
        `rmtl_difference` stands in place of `rmst_difference`.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> result = jaxsurv.outcome_table(gbsg, **call, tau=1826)
        >>> result.summary().tail(3)[["term", "estimate"]].round(2)
                              term  estimate
        11  number_needed_to_treat      5.93
        12         rmst_difference    152.56
        13            hazard_ratio      0.65

    Command:
        jaxsurv outcome-table gbsg.csv --time rfstime --event status --exposure hormon
            --confounders 'age + size + nodes' --tau 1826
    """
    wanted = _named(time, event, outcomes)
    names = [x.name for x in wanted]
    if unknown := [x for x in as_list(negative_controls) if x not in names]:
        raise InputError(
            f"{listing(unknown)} of `negative_controls` is not among {listing(names)}."
        )
    apart = options.keys() & _ONE_AT_A_TIME or options.get("missing") == "impute"
    shared = {"exposure": exposure, "confounders": confounders, "tau": tau, **options}
    found, frame = [], as_frame(data)
    for batch in [[x] for x in wanted] if apart else [wanted]:
        # The rows are checked with an outcome that has events.
        lead = next(
            (x for x in batch if x.event in frame and frame[x.event].nunique() > 1), batch[0]
        )
        first = {"time": lead.time, "event": lead.event}
        with holding_warnings() as notes:
            found.append(_batch(data, **first, outcomes=batch, **shared))  # type: ignore[arg-type]
        for note in notes:
            warn(f"For {batch[0].name!r}: {note}" if apart and len(wanted) > 1 else note)
    result = found[0] if len(found) == 1 else _stacked(dict(zip(names, found, strict=True)))
    table = _with_numbers_needed(result._table)
    _check_controls(table, as_list(negative_controls), level_of(found[0].call))
    return replace(result, _table=table)


def _named(
    time: Columns | None, event: Columns | None, outcomes: Mapping[str, tuple[str, str]] | None
) -> list[_Columns]:
    times, events = as_list(time), as_list(event)
    if outcomes is not None and not times + events:
        if (
            isinstance(outcomes, Mapping)
            and outcomes
            and all(len(as_list(x)) == 2 for x in outcomes.values())
        ):
            return [_Columns(name, *as_list(own)) for name, own in outcomes.items()]
    elif (
        outcomes is None
        and events
        and len(times) in (1, len(events))
        and len(set(events)) == len(events)
    ):
        return list(map(_Columns, events, times * (len(events) // len(times)), events))
    raise InputError(
        "Give distinct columns in `event`, with one column or as many in `time`; or else `outcomes`, a "
        "mapping such as {'Death': ('days', 'dead')}."
    )


def _stacked(results: Mapping[Hashable, Result]) -> Result:
    """The results of outcomes that were analysed apart."""
    first = next(iter(results.values()))
    forests = [
        x for each in results.values() if isinstance(x := each._plots.get("forest"), ForestPlot)
    ]
    plots = {}
    if len(forests) == len(results) and not forests[0].sections:
        pairs = [(name, x) for name, own in zip(results, forests, strict=True) for x in own.labels]
        labels = [x if x.startswith(str(name)) else f"{name}: {x}" for name, x in pairs]
        plots["forest"] = replace(
            forests[0], table=pd.concat(x.table for x in forests), labels=labels, note=""
        )
    tests = [
        x.diagnostics["interaction"] for x in results.values() if "interaction" in x.diagnostics
    ]
    return Result(
        pd.concat([x._table for x in results.values()], ignore_index=True),
        first.description,
        " ".join(f"{name}: {x.inference}" for name, x in results.items()),
        first.source,
        {
            "outcomes": dict(results),
            **({"interaction": pd.concat(tests, ignore_index=True)} if tests else {}),
        },
        plots,
        _hypotheses=[x for each in results.values() for x in each._hypotheses],
    )


def _with_numbers_needed(table: pd.DataFrame) -> pd.DataFrame:
    """Each risk difference is followed by minus its reciprocal, with Altman's (1998) interval."""
    gaps = table[table["term"] == "risk_difference"]
    with np.errstate(divide="ignore"):
        needed = gaps.assign(
            term="number_needed_to_treat",
            std_error=gaps["std_error"] / gaps["estimate"] ** 2,
            **{
                x: -1 / gaps[x].mask(gaps[x] == 0, -0.0)
                for x in ("estimate", "conf_low", "conf_high")
            },
            **{ORIGIN_COLUMN: None},
        )
    return pd.concat([table, needed]).sort_index(kind="stable").reset_index(drop=True)


def _check_controls(table: pd.DataFrame, controls: Sequence[Hashable], level: float) -> None:
    rows = table[table["outcome"].isin(controls) & (table["term"] == "hazard_ratio")]
    limit = (1 - level) / max(rows["p_value"].notna().sum(), 1)
    if affected := rows["outcome"][rows["p_value"] < limit].unique().tolist():
        warn(
            f"The exposure appears to affect the negative control {listing(affected)}, even allowing for "
            "the number of controls. That suggests residual confounding or another bias."
        )


@analysis
@capable_of(Capabilities(refused={"at_risk": "A table of outcomes has no curves"}))
def _batch(
    data: pd.DataFrame,
    *,
    time: str,
    event: str,
    outcomes: Sequence[_Columns],
    exposure: Columns,
    confounders: Terms | None = None,
    tau: float,
    **options: Unpack[TiesOptions],
) -> Result:
    """The `outcomes`, of which one has that `time` and `event`, under one set of weights."""
    if options.get("variance") == "classic":
        raise InputError("A table of outcomes has no classic variance. Use `variance='influence'`.")
    study = comparison(
        data,
        cast(WeightingOptions, options),
        time=time,
        event=event,
        exposure=exposure,
        confounders=confounders,
        horizon=Horizon("tau", np.array([one_time(tau, "tau")])),
        columns={
            "outcomes": [name for x in outcomes for name in x[1:] if name not in (time, event)]
        },
        coding="one_cause",
    )
    groups, sample = study.groups, study.sample
    if len(groups) < 2:
        raise InputError("`exposure` must name the column of the groups to compare.")
    most = MAX_INFLUENCE_VALUES // (3 * len(groups) * len(sample))
    if len(outcomes) > most:
        raise InputError(f"With {len(sample):,} rows, give at most {most:,} outcomes at a time.")
    studies = [study if x[1:] == (time, event) else _with_outcome(study, x) for x in outcomes]
    plans = [x.censoring_for_weights() for x in studies[:_MOST_CHECKED]]
    checks = [x.curve_check(suspects(study.confounders), groups, area=True) for x in plans]
    counts = [_counts(x) for x in studies]
    has_ratio = np.array([x["events"].all() for x in counts])
    fitted = fit(
        Outcomes(study.weighting, options.get("ties", "efron"), groups.reference),
        OutcomeData(
            replace(study, causes=[]).cohort(plans[0].if_asked()), _arrays(studies, has_ratio), {}
        ),
        sample,
        study.settings,
        explain=study.explanations | plans[0].explanations,
        strata=groups.codes,
        fixed=study.fixed,
    )
    for check, outcome in zip(checks, outcomes, strict=False):
        with holding_warnings() as notes:
            check(fitted)
        for note in notes:
            warn(f"For {outcome.name!r}: {note}" if len(outcomes) > 1 else note)
    names = [x.name for x in outcomes]
    if lacking := [name for name, x in zip(names, has_ratio, strict=True) if not x]:
        warn(
            f"Some group has no event of {listing(lacking)} by `tau`, so there is no hazard ratio, and the "
            "other confidence intervals are too narrow."
        )
    competing = [bool((x.event[x.time <= x.merged_at[0]] == 2).any()) for x in studies]
    table = _summary(study, fitted, names, counts, has_ratio, competing)
    tables, plots = study.weight_diagnostics(fitted.output.details)
    ratios = table[table["term"] == "hazard_ratio"][:_MOST_DRAWN]
    forest = forest_plot(
        study, ratios, "Hazard ratios", f"Hazard ratio versus {groups.labels[groups.reference]}"
    )
    labels = [str(x) for x in ratios["outcome"]]
    if len(groups) > 2:
        labels = [f"{x}: {y}" for x, y in zip(labels, forest.labels, strict=True)]
    size, compared = 3 * len(groups) - 2, np.arange(2 * len(groups) - 1, 3 * len(groups) - 2)
    tested = np.flatnonzero(has_ratio & bool(study.in_subgroup and study.settings.replicates))
    unchecked = f" Only the first {_MOST_CHECKED} outcomes were tested for informative censoring."
    return Result(
        table,
        f"Outcomes up to {study.settings.duration(f'{study.at[0]:g}', 'time')}{study.by}, from "
        f"product-limit curves and Cox models, {study.adjustment()}{plans[0].phrase}. Patients, events, "
        "person-time and rates are crude.",
        f"{study.sentence()} {fitted.note}{unchecked * (len(outcomes) > _MOST_CHECKED)}",
        "Xie and Liu (2005); Altman (1998); Austin (2016)",
        {**study.diagnostics(), **tables, **fitted.diagnostics},
        {"forest": replace(forest, labels=labels, log_axis=True), **plots},
        _hypotheses=[
            hypothesis(
                fitted, Rows({"outcome": names[x]}, size * x + compared, scale=LOG), sample, groups
            )
            for x in tested
        ],
    )


def _with_outcome(study: Comparison, outcome: _Columns) -> Comparison:
    time, _, merged = follow_up(study.frame, outcome.time, None, study.at)
    column, settings = study.frame[outcome.event], study.settings
    event = np.zeros(len(time), "int32")
    if not np.all(is_censored(column, None, settings.censored)):
        event = one_cause(column, settings.cause, settings.censored)[0]
    other = replace(study, time_name=outcome.time, time=time, event=event, merged_at=merged)
    other.check_reach(study.groups)
    return other


def _counts(study: Comparison) -> dict[str, np.ndarray]:
    """[G] the crude figures up to the horizon."""
    codes, tau, sample = study.groups.codes, study.merged_at[0], study.sample
    followed = np.minimum(study.time, tau) - (
        0 if study.entry is None else np.minimum(study.entry, tau)
    )
    events = sample.count_by(codes, study.matched & (study.event == 1) & (study.time <= tau))
    time = np.bincount(codes, followed * study.matched)
    found = {
        "patients": sample.count_by(codes, study.matched),
        "events": events,
        "person_time": time,
    }
    return found | {"rate": events / time}


def _arrays(studies: Sequence[Comparison], has_ratio: np.ndarray) -> Outcome:
    sample = studies[0].sample
    pad, events = sample.pad, [x.event * (x.time <= x.merged_at[0]) for x in studies]
    padding = Padding((sample.padding.length(max(int(np.count_nonzero(pad(x))) for x in events)),))
    causes, found = 1 + np.arange(max(x.max(initial=1) for x in events)), []
    for study, event, ratio in zip(studies, events, has_ratio, strict=True):
        sets = risk_sets(pad(study.time), pad(event), entry=pad(study.entry), padding=padding)
        found.append(
            Outcome(
                sets, horizons(sets.time, study.merged_at), pad(event)[:, None] == causes, ratio
            )
        )
    return cast(Outcome, jax.tree.map(lambda *each: np.stack(each), *found))


def _summary(
    study: Comparison,
    fitted: Fitted,
    names: Sequence[Hashable],
    counts: Sequence[Mapping[str, np.ndarray]],
    has_ratio: np.ndarray,
    competing: Sequence[bool],
) -> pd.DataFrame:
    groups, tau = study.groups, float(study.at[0])
    count, levels = len(groups), groups.levels.values
    first = (3 * count - 2) * np.arange(len(names))

    def rows(term: object, code: int, picks: np.ndarray, **how: object) -> Rows:
        index = {
            "term": term,
            "outcome": list(names),
            "group": [levels[code]] * len(names),
            "time": tau,
        }
        return Rows(index, first + picks, **how)  # type: ignore[arg-type]

    blocks = [rows("risk", code, np.array(code), scale=RISK) for code in range(count)]
    areas = ["rmtl_difference" if x else "rmst_difference" for x in competing]
    for place, code in enumerate(groups.compared):
        own, against = np.array(count + place), first + groups.reference
        blocks += [
            rows(
                "risk_difference",
                code,
                np.array(code),
                kind="difference",
                against=against,
                tested=True,
            ),
            rows(areas, code, own, tested=True),
            rows("hazard_ratio", code, own + count - 1, scale=LOG, tested=True),
        ]
    table = summarise(fitted, blocks)
    # Without competing risks, time lost is time not lived.
    lived = table["term"] == "rmst_difference"
    table.loc[lived, ["estimate", "conf_low", "conf_high"]] = -table.loc[
        lived, ["estimate", "conf_high", "conf_low"]
    ].to_numpy()
    table.loc[lived, ORIGIN_COLUMN] = [
        replace(x, factor=-1.0) for x in table.loc[lived, ORIGIN_COLUMN]
    ]
    infinite = (table["term"] == "hazard_ratio") & ~np.tile(has_ratio, len(blocks))
    table.loc[infinite, ["estimate", "std_error", "conf_low", "conf_high", "p_value"]] = np.nan
    crude = pd.DataFrame(
        [
            (term, name, level, tau, float(value))
            for name, own in zip(names, counts, strict=True)
            for term, values in own.items()
            for level, value in zip(levels, values, strict=True)
        ],
        columns=table.columns[:5],
    ).assign(**{SCALE_COLUMN: "identity", DF_COLUMN: np.inf})
    whole, places = pd.concat([crude, table])[table.columns], dict(map(reversed, enumerate(names)))  # type: ignore[arg-type, var-annotated]
    return whole.sort_values(
        "outcome", key=lambda x: x.map(places), kind="stable", ignore_index=True
    )
