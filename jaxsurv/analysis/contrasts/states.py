"""The mean time in each state of a multi-state model."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Unpack, cast

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.comparison import BalancingOptions, WeightingOptions, comparison
from jaxsurv.analysis.contrasts.figures import difference_forest
from jaxsurv.analysis.contrasts.study import Comparison
from jaxsurv.analysis.contrasts.transport import TargetOptions
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.censoring import suspects
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.methods import Capabilities
from jaxsurv.analysis.pipeline.options import (
    AlternativeOptions,
    CensoringOptions,
    Shared,
    SubgroupOptions,
)
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import Horizon
from jaxsurv.analysis.pipeline.summary import Rows, replicate_table, summarise
from jaxsurv.arguments import Column, Columns, Label, Labels, Numbers, Terms
from jaxsurv.core.curves import horizons
from jaxsurv.core.risk_sets import risk_sets
from jaxsurv.data.columns import column_names, require_column
from jaxsurv.data.formulas.formula import formula
from jaxsurv.data.sample import FIRST_ROW, select
from jaxsurv.data.subjects.panel import fixed_values
from jaxsurv.data.subjects.stays import Stays, stays
from jaxsurv.data.times import requested_times
from jaxsurv.errors import InputError, counted, holding_warnings, listing, plain, warn
from jaxsurv.estimators.contrasts.multi_state import MultiState, Paths
from jaxsurv.estimators.nuisance.cohort import Cohort
from jaxsurv.results.plots.competing import StackedPlot
from jaxsurv.results.result import Result
from jaxsurv.results.scales import IDENTITY, RISK

QUALITY = "quality-adjusted"
_SUBJECT, _GRID = "(subject)", 200
_REFUSED = {"cause": "Every state is reported", "entry_weights": "Everyone is followed from time 0"}


class StateOptions(
    Shared,
    CensoringOptions,
    BalancingOptions,
    TargetOptions,
    SubgroupOptions,
    AlternativeOptions,
    total=False,
):
    """The keywords of `time_in_state`."""


@analysis
@capable_of(Capabilities(refused=_REFUSED))
def time_in_state(
    data: pd.DataFrame,
    *,
    subject: Column,
    time: Column,
    event: Column,
    initial: Label,
    tau: Numbers,
    exposure: Columns | None = None,
    confounders: Terms | None = None,
    absorbing: Labels = None,
    utilities: Mapping[str, Hashable] | None = None,
    **options: Unpack[StateOptions],
) -> Result:
    """The mean time in each state up to `tau`, by the weighted multi-state Aalen-Johansen estimator.

    States may be left and entered again. Confounders are read from each subject's first row.

    Args:
        data: start-stop rows, which run from `entry` to `time` and follow each subject from time 0.
        subject: the column that joins the rows of one subject.
        time: the column of the times at which the rows end.
        event: the column of the state that is entered then, or of the value `censored` if none is.
        initial: the state in which everyone starts, or a column that has it in each subject's first row.
        tau, exposure, confounders: as in `rmst`.
        absorbing: the states that cannot be left, so that a later row is an error. By default they are
            those called "dead" or "death".
        utilities: a weight for each state, as in {"well": 1, "ill": 0.6}. Absorbing states have 0 by
            default. The weighted sum of the times is reported as the state "quality-adjusted".

    Returns:
        The terms `time_in_state` and `difference`, by `group`, `state` and `time`. The diagnostic
        "probabilities" has the probability of each state at `tau`, with confidence intervals, "curves"
        has it at all times, and "transitions" counts the transitions.

    Example:
        >>> mgus = jaxsurv.load_dataset("mgus2").reset_index(names="id").assign(start=0)
        >>> mgus["to"] = mgus["cause"].map({0: "censored", 1: "cancer", 2: "dead"})
        >>> call = dict(subject="id", time="time", event="to", censored="censored", initial="well")
        >>> result = jaxsurv.time_in_state(mgus, **call, entry="start", tau=240)
        >>> result.summary().head(3)[["term", "state", "estimate"]].round(1)
                    term   state  estimate
        0  time_in_state    well     110.4
        1  time_in_state  cancer      14.3
        2  time_in_state    dead     115.4

    Command:
        jaxsurv time-in-state stays.csv --subject id --entry start --time stop --event to
            --censored censored --initial well --exposure male --tau 240
    """
    if (entry := options.get("entry")) is None:
        raise InputError("time_in_state needs `entry`: the column in which each row starts.")
    if options.get("variance") == "classic":
        raise InputError("time_in_state has no classic variance. Use `variance='influence'`.")
    names, taus = (subject, entry, time, event), requested_times(tau, "tau")
    roles = dict(zip(("subject", "entry", "time", "event"), names, strict=True))
    used = select(data, roles, missing=options.get("missing", "drop"), subject=subject).used
    paths = stays(data[used], names, options.get("censored"), initial, absorbing, taus)
    own = {x: y for x, y in options.items() if x not in ("entry", "censored")}
    table = _subjects(data, used, paths, (time, event), exposure, own)
    with holding_warnings() as notes:
        study = comparison(
            table,
            cast(WeightingOptions, own),
            time=time,
            event=event,
            exposure=exposure,
            confounders=confounders,
            horizon=Horizon("tau", paths.at),
            columns={"subject": [_SUBJECT, FIRST_ROW]},
        )
    for note in notes:
        if paths.absorbing.any() or not note.startswith("There is no event"):
            warn(note.replace("no event", "no entry into an absorbing state"))
    study, censoring = replace(study, at=taus), study.censoring_for_weights()
    check = censoring.curve_check(suspects(study.confounders), study.groups, area=True)
    arrays, transitions = _arrays(study, paths, study.cohort(censoring.if_asked()))
    fitted = fit(
        MultiState(study.weighting),
        arrays,
        study.sample,
        study.settings,
        explain=study.explanations | censoring.explanations,
        strata=study.groups.codes,
        fixed=study.fixed,
    )
    check(fitted)
    details, groups, states = fitted.output.details, study.groups, list(paths.states.values)
    fitted, places = _with_quality(fitted, paths, utilities)
    states += [QUALITY] * (utilities is not None)

    def rows(term: str, measure: int) -> list[Rows]:
        by_state = [
            groups.rows(
                term,
                places[measure, : len(taus), :, code],
                ratio=False,
                state=x,
                time=taus,
                scale=RISK if measure else IDENTITY,
            )
            for code, x in enumerate(states[: len(paths.absorbing) if measure else None])
        ]
        return [x for alike in zip(*by_state, strict=True) for x in alike]

    blocks = rows("time_in_state", 0)
    summary, (tables, plots) = summarise(fitted, blocks), study.weight_diagnostics(details)
    curves, stacked = _curves(study, paths, details)
    _check_followed(study, paths, stacked)
    horizon = study.settings.duration(", ".join(f"{x:g}" for x in taus), time)
    return Result(
        summary,
        f"Mean time in each state up to {horizon}{study.by}, by the Aalen-Johansen estimator, "
        f"{study.adjustment()}{censoring.phrase}.",
        f"{counted(round(study.sample.subjects.sum()), 'subject')}, "
        f"{counted(int(transitions['count'].sum()), 'transition')}. {fitted.note}",
        "Aalen and Johansen (1978); Datta and Satten (2001)",
        {
            **study.diagnostics(),
            "probabilities": summarise(fitted, rows("probability", 1)),
            "curves": curves,
            "transitions": transitions,
            **tables,
            **study.censoring_diagnostics(censoring),
            **fitted.diagnostics,
            **replicate_table(fitted, blocks),
        },
        {
            "stacked": stacked,
            "forest": difference_forest(study, "time in state", True, summary),
            **plots,
        },
        _hypotheses=[
            each
            for code, state in enumerate(states)
            for each in study.hypotheses(fitted, places[0, : len(taus), :, code], state=state)
        ],
    )


def _subjects(
    data: pd.DataFrame,
    used: np.ndarray,
    paths: Stays,
    names: tuple[str, str],
    exposure: Columns | None,
    options: Mapping[str, object],
) -> pd.DataFrame:
    """Each subject's first row, with the end of follow-up and whether that is an absorption."""
    rows, lasts = np.flatnonzero(used)[paths.rows], paths.lasts
    constant = {
        x: column_names(data, cast(str, options.get(x))) for x in ("weights", "counts", "cluster")
    }
    for argument, own in {"exposure": column_names(data, exposure), **constant}.items():
        for name in own:
            require_column(data, name, argument)
            values = pd.factorize(data[name])[0][rows]
            fixed_values(paths.subjects, values, name, "It must belong to the whole subject.")
    model = formula("censoring_covariates", cast(str, options.get("censoring_covariates")))
    for name in (x for x in model.variables(data.columns) if x in data) if model else ():
        values = pd.factorize(data[name])[0][rows]
        fixed_values(
            paths.subjects, values, name, "The censoring model takes baseline values only."
        )
    ended = paths.absorbing[paths.entered[lasts]]
    if (
        not ended.any()
    ):  # no one who reaches the horizon is censored, and an analysis needs some such row
        ended = paths.time[lasts] >= min(paths.at[-1], paths.time.max())
        if paths.time.max() < paths.at[-1]:
            raise InputError(
                f"`tau` is beyond the follow-up, which ends at {paths.time.max():.10g}."
            )
    table = data.iloc[rows[paths.firsts]].copy(deep=False)
    table[names[0]], table[names[1]] = paths.time[lasts], 1 * ended
    table[_SUBJECT], table[FIRST_ROW] = np.arange(len(lasts)), rows[paths.firsts]
    if isinstance(closed := options.get("administrative"), str) and closed in data:
        table[closed] = data[closed].to_numpy()[rows[lasts]]
    return table.set_axis(pd.Index(paths.subjects.values, name=paths.subjects.name))


def _arrays(study: Comparison, paths: Stays, cohort: Cohort) -> tuple[Paths, pd.DataFrame]:
    """The stays before the horizon of the subjects who are analysed, and a count of their transitions."""
    sample, whose, count = study.sample, study.frame[_SUBJECT].to_numpy(), len(paths.absorbing)
    lengths = (paths.lasts - paths.firsts + 1)[whose]
    subject = np.repeat(np.arange(len(whose)), lengths)
    rows = np.arange(len(subject)) + (paths.firsts[whose] - np.cumsum(lengths) + lengths)[subject]
    early = paths.entry[rows] < paths.at[-1]
    subject, rows = subject[early], rows[early]
    state, entered = paths.state[rows], paths.entered[rows]
    moves = (entered != state) & (paths.time[rows] <= paths.at[-1])
    kinds = np.flatnonzero(np.bincount((state * count + entered)[moves], minlength=1))
    if not len(kinds):
        raise InputError(
            f"No one changes state up to `tau={study.at[-1]:g}`. Choose a later horizon."
        )
    (source, into), left = np.divmod(kinds, count), np.arange(np.sum(~paths.absorbing))
    transition = moves[:, None] & ((state * count + entered)[:, None] == kinds)
    spare, each = sample.padding.length(len(rows)) - len(rows), np.eye(count)

    def padded(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, values[-1:].repeat(spare, axis=0)])

    sets = risk_sets(
        padded(paths.time[rows]),
        padded(moves),
        entry=padded(paths.entry[rows]),
        padding=sample.padding,
    )
    arrays = (
        np.append(subject, np.full(spare, sample.padding.length(len(sample)))).astype("int32"),
        padded(state[:, None] == left),
        padded(transition),
        source[:, None] == left,
        each[source],
        each[into] - each[source],
        sample.pad(each[paths.state[paths.firsts[whose]]]),
    )
    names, groups = paths.states.values, study.groups
    counts = [
        {**groups.index("", code), "from": names[x], "to": names[y], "count": int(number)}
        for code in range(len(groups))
        for x, y, number in zip(
            source,
            into,
            transition[(study.matched & (groups.codes == code))[subject]].sum(axis=0),
            strict=True,
        )
    ]
    at = horizons(sets.time, paths.at)
    return Paths(cohort, sets, at, *arrays, {}), pd.DataFrame(counts).drop(columns="term")  # type: ignore[arg-type, call-arg]


def _with_quality(
    fitted: Fitted, paths: Stays, utilities: Mapping[str, Hashable] | None
) -> tuple[Fitted, np.ndarray]:
    """The fit with any quality-adjusted sum as a last state, and its estimates' places [2, T, G, K]."""
    *shape, count = fitted.output.value.shape
    if utilities is not None:
        if not isinstance(utilities, Mapping):
            raise InputError(
                "`utilities` must map states to numbers, as in {'well': 1, 'ill': 0.6}."
            )
        values = np.where(paths.absorbing, 0.0, np.nan)
        for state, value in utilities.items():
            values[paths.states.find(state, "utilities")] = pd.to_numeric(
                str(value), errors="coerce"
            )
        if lacking := [
            x for x, y in zip(paths.states.values, values, strict=True) if not np.isfinite(y)
        ]:
            raise InputError(f"`utilities` needs a number for {listing(lacking)}.")
        fitted = fitted.transformed(
            np.kron(np.eye(np.prod(shape)), np.vstack([np.eye(count), values]))
        )
    return fitted, np.arange(len(fitted.value)).reshape(*shape, -1)


def _check_followed(study: Comparison, paths: Stays, curves: StackedPlot) -> None:
    """A state that no one in a group is followed in cannot be left, however many should leave it."""
    grid = (np.arange(_GRID) + 0.5) / _GRID * paths.at[-1]
    probability = curves.incidence[np.searchsorted(curves.time, grid) - 1]
    for code in range(len(study.groups)):
        own, inside = (
            study.matched & (study.groups.codes == code),
            np.zeros(len(paths.subjects.values), bool),
        )
        inside[study.frame[_SUBJECT].to_numpy()[own]] = True
        for state in np.flatnonzero(~paths.absorbing):
            rows = inside[paths.subjects.codes] & (paths.state == state)
            entered, left = (
                np.searchsorted(np.sort(x[rows]), grid) for x in (paths.entry, paths.time)
            )
            stranded = probability[:, code, state] * (entered == left)
            # A standard error of a share of the time is at most half of 1 / sqrt(n).
            if (size := stranded.mean() * own.sum() ** 0.5) > 0.15:
                found = (
                    f"From time {grid[stranded.argmax()]:.3g}, {stranded.max():.0%} of "
                    f"{study.groups.name(code)} are in the state {plain(paths.states.values[state])!r}, "
                    "but no one there is followed, so none can leave it. Add the rows after they enter "
                    "it, or choose an earlier `tau`."
                )
                if size > 1:
                    raise InputError(found)
                warn(found)


def _curves(
    study: Comparison, paths: Stays, details: Mapping[str, np.ndarray]
) -> tuple["partial[pd.DataFrame]", StackedPlot]:
    keep = (np.diff(details["time"], prepend=-1) > 0) & (
        details["time"] <= paths.at[-1] * (1 + 1e-6)
    )
    time = np.append(0, details["time"][keep])
    values = np.concatenate([details["initial"][None], details["probability"][keep]])
    groups, states = study.groups, paths.states.values
    columns = pd.MultiIndex.from_product([groups.levels.values, states], names=["group", "state"])
    plot = StackedPlot(
        time,
        values,
        groups.labels,
        [str(plain(x)) for x in states],
        np.full(len(groups), study.at[-1]),
        "Probability of each state, stacked",
        study.settings.time_label(study.time_name),
        y_label="Probability",
    )
    return partial(
        pd.DataFrame, values.reshape(len(time), -1), pd.Index(time, name="time"), columns
    ), plot
