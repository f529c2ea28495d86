"""The cohort flow: who was left out on the way from the table to the analysis, and why."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxsurv.data.columns import non_negative, require_column
from jaxsurv.data.conditions import Selection
from jaxsurv.data.sample import HeadCount
from jaxsurv.data.times import merge_near_ties, one_time
from jaxsurv.errors import InputError, counted
from jaxsurv.results.plots.flow import FlowPlot
from jaxsurv.results.result import Result


class Step(NamedTuple):
    """A reason for exclusion, and the number of subjects that it removed."""

    reason: str
    removed: int


class Eligible(NamedTuple):
    """The rows that an analysis is given.

    Attributes:
        places: their positions in the user's table.
        subjects: how many that table has.
        steps: what removed the others.
        sentences: the same for a result's account of its sample.
        entry: the column of entry times, if it is no longer the user's own.
    """

    frame: pd.DataFrame
    places: np.ndarray
    subjects: int
    steps: tuple[Step, ...] = ()
    sentences: tuple[str, ...] = ()
    entry: str | None = None


def _head_count(frame: pd.DataFrame, given: Mapping[str, object]) -> HeadCount:
    names = (given.get(x) for x in ("subject", "counts"))
    return HeadCount(*(x if isinstance(x, str) and x in frame else None for x in names))


def eligible(selection: Selection, given: Mapping[str, object]) -> Eligible:
    """The rows that `where` has selected, from any `landmark` on."""
    count = _head_count(selection.whole, given)
    sizes = [count(selection.whole, x) for x in (None, *selection.remaining)]
    steps = tuple(
        Step(f"Not meeting {text}", before - after)
        for text, before, after in zip(selection.removed, sizes, sizes[1:], strict=False)
    )
    sentences = (selection.sentence,) if steps else ()
    found = Eligible(selection.frame, np.flatnonzero(selection.kept), sizes[0], steps, sentences)
    return found if given.get("landmark") is None else _from_landmark(found, given, count)


def _from_landmark(rows: Eligible, given: Mapping[str, object], count: HeadCount) -> Eligible:
    landmark = one_time(given["landmark"], "landmark", zero=True)
    if "index_age" in given:
        raise InputError("`index_age` already says where follow-up starts. Leave out `landmark`.")
    if "time" not in given:
        raise InputError("`landmark` needs `time` and `event`.")
    frame, times = rows.frame, {}
    for argument in given.keys() & {"time", "entry"}:
        name = cast(str, given[argument])
        require_column(frame, name, argument)
        values, known = np.full(len(frame), np.nan), frame[name].notna().to_numpy()
        own = non_negative(frame[name][known], "Times count from the start of follow-up.")
        own, (merged,) = merge_near_ties(own, np.array([landmark]))
        values[known] = own - merged
        times[argument] = values
    kept = ~(times["time"] <= 0)
    if not kept.any():
        raise InputError(
            f"No one is followed beyond `landmark={landmark:g}`. Choose an earlier one."
        )
    when = f"{landmark:g} {given.get('time_unit') or ''}".strip()
    removed = count(frame) - count(frame, kept)
    frame = frame.copy(deep=False)
    # The user's own entry times may also be a covariate, so they stay as they are.
    entry = f"{given['entry']} from the landmark" if "entry" in given else None
    if entry in frame:
        raise InputError(f"`landmark` makes a column {entry!r}, which the table has. Rename yours.")
    for argument, values in times.items():
        frame[entry if argument == "entry" else given["time"]] = np.maximum(values, 0)
    sentence = (
        f"Time counts from the landmark at {when}, by which the follow-up of "
        f"{counted(removed, 'subject')} had ended."
    )
    return Eligible(
        frame[kept],
        rows.places[kept],
        rows.subjects,
        (*rows.steps, Step(f"Event or censoring by the landmark at {when}", removed)),
        (*rows.sentences, sentence),
        entry,
    )


def _analysed(result: Result) -> tuple[dict[str, int], Sequence[Result]] | None:
    """The subjects that each reason removed, and the results of the rest; None if that is not known."""
    parts = [result]
    if "overall" in result.diagnostics:
        parts = [result.diagnostics["overall"]]
    elif "subgroups" in result.diagnostics:
        parts = list(result.diagnostics["subgroups"].values())
    removed: dict[str, int] = {}
    for part in parts:
        sample = part.diagnostics.get("sample")
        if not isinstance(sample, Mapping) or not {"rows", "left_out"} <= sample.keys():
            return None
        steps = {**sample.get("subjects_left_out", sample["left_out"])}
        steps |= {"having no match": sample["unmatched"]} if "unmatched" in sample else {}
        for reason, number in steps.items():
            removed[reason] = removed.get(reason, 0) + number
    return removed, parts


def _table(subjects: int, steps: Sequence[Step]) -> pd.DataFrame:
    table = pd.DataFrame([Step("Subjects in the data", 0), *steps], columns=["step", "removed"])
    return table.assign(remaining=subjects - table["removed"].cumsum())


def with_flow(result: Result, rows: Eligible) -> Result:
    """The result with the diagnostic "flow", and its plot if anyone was left out."""
    if (found := _analysed(result)) is None:
        return result
    removed, parts = found
    steps = [Step(reason[0].upper() + reason[1:], x) for reason, x in removed.items()]
    samples = [x.diagnostics["sample"] for x in parts]
    analysed = sum(x.get("subjects", x["rows"]) for x in samples)
    steps = [*rows.steps, *steps]
    lost = rows.subjects - sum(x.removed for x in steps)
    lost -= analysed - sum(x.get("unmatched", 0) for x in samples)
    if lost > 0:
        reason = "In no subgroup with a result" if parts[0] is not result else "Otherwise left out"
        steps.insert(len(rows.steps), Step(reason, lost))
    plots, make = dict(result._plots), partial(_table, rows.subjects, steps)
    if any(x.removed for x in steps):
        plots["flow"] = FlowPlot(make(), _group_sizes(parts))
    return replace(result, diagnostics=result.diagnostics | {"flow": make}, _plots=plots)  # type: ignore[operator]


def _group_sizes(parts: Sequence[Result]) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for part in parts:
        for label, size in part.diagnostics["sample"].get("by_group", {}).items():
            sizes[label] = sizes.get(label, 0) + size
    return sizes
