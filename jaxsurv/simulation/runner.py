"""Run a study, batch by batch."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxsurv.analysis.options import check_level, whole_number, working_precision
from jaxsurv.errors import InputError
from jaxsurv.inference.batching import (
    default_batch_size,
    map_in_threads,
    progress_bar,
    safe_workers,
)
from jaxsurv.simulation.checkpoint import Checkpoint, Plan
from jaxsurv.simulation.outcome import StudyResult
from jaxsurv.simulation.performance import completed
from jaxsurv.simulation.program import Group, scenario_groups
from jaxsurv.simulation.study import Study

MAX_REPLICATES = 10**9
# Data sets share no design, so each takes several times the cache of a bootstrap replicate.
_DATA_SET_COST = 3


def run_study(
    study: Study,
    *,
    replicates: int | None = None,
    seed: int = 0,
    level: float = 0.95,
    checkpoint: str | Path | None = None,
    batch_size: int | None = None,
    precision: str = "float64",
    progress: bool | None = None,
) -> StudyResult:
    """Generate and analyse every data set of a study, in compiled batches on every core.

    A data set depends on the seed, its scenario's values and its replicate number alone.

    Args:
        study: what to run.
        replicates: data sets for each scenario; by default the study's own number.
        seed: a whole number from 0 to 2³² - 1.
        level: the coverage of the intervals; methods find it in the scenario as "level".
        checkpoint: a folder that gets each batch as it finishes. Running again with the same folder
            resumes, or extends the study if `replicates` has grown.
        batch_size: data sets computed at once; by default chosen for the backend.
        precision: "float64" or "float32".
        progress: show a bar with the time left; by default only for long runs on a terminal.
    """
    count = whole_number(
        "replicates", study.replicates if replicates is None else replicates, 1, MAX_REPLICATES
    )
    seed, level = whole_number("seed", seed, 0, 2**32 - 1), check_level(level)
    if batch_size is not None:
        whole_number("batch_size", batch_size, 1, 10**6)
    store = None if checkpoint is None else Checkpoint(Path(checkpoint))
    stored = store.plan() if store else None
    with working_precision("float64"):
        groups, scenarios = scenario_groups(study, level)
    with working_precision(precision):
        rows = [group.rows() for group in groups]
        sizes = [batch_size or _batch_size(study, each) for each in rows]
        if stored and len(stored.groups) == len(groups):
            sizes = stored.batch_sizes
        names = list(study.methods)
        columns = [[names[method], term] for method, term in groups[0].lowered(sizes[0]).out_info]
        with working_precision("float64"):
            truth = [study.true_value(each, [term for _, term in columns]) for each in scenarios]
        plan = Plan(
            study.name,
            seed,
            level,
            study.null,
            precision,
            [dict(each) for each in study.scenarios],
            columns,
            [group.members for group in groups],
            sizes,
            [[None if np.isnan(value) else value for value in row] for row in truth],
            count,
        )
        if store and stored:
            store.check_same(stored, plan)
        return _run(plan, groups, rows, store, stored, progress)


def _batch_size(study: Study, rows: int) -> int:
    # A method that bootstraps fills the machine with its own replicates.
    if any(getattr(method, "variance", "") == "bootstrap" for method in study.methods.values()):
        return 1
    return default_batch_size(rows * _DATA_SET_COST)


def _compute(plan: Plan, number: int, group: Group, program: Any, index: int) -> np.ndarray:
    found = program(*group.arguments(plan.seed, *plan.lanes(number, index)))
    if [term for _, term in found] != [term for _, term in plan.columns]:
        raise InputError("A method must report the same terms in every scenario.")
    return completed(
        np.stack([np.asarray(x) for x in found.values()], axis=1), plan.level, plan.null
    )


def _run(
    plan: Plan,
    groups: list[Group],
    rows: list[int],
    store: Checkpoint | None,
    stored: Plan | None,
    progress: bool | None,
) -> StudyResult:
    computers, workers = [], []
    for number, (group, size) in enumerate(zip(groups, plan.batch_sizes, strict=True)):
        lowered = group.lowered(size)
        computers.append(partial(_compute, plan, number, group, lowered.compile()))
        workers.append(safe_workers(group.program, lowered, rows[number] * size))
    if store:
        for number, compute in enumerate(computers if stored else ()):
            _check_same_code(plan, store, number, compute)
        most = max(plan.replicates, stored.replicates if stored else 0)
        store.begin(dataclasses.replace(plan, replicates=most))

    def obtain(number: int, index: int) -> tuple[np.ndarray, bool]:
        values = store.load(plan, number, index) if store else None
        if values is not None:
            return values, False
        values = computers[number](index)
        if store:
            store.save(number, index, values)
        return values, True

    result = StudyResult(plan)
    with progress_bar(plan.replicates * len(plan.scenarios), plan.name, progress) as bar:
        for number in range(len(groups)):
            batches = map_in_threads(partial(obtain, number), plan.batches(number), workers[number])
            for index, (values, fresh) in enumerate(batches):
                added = result._add(number, index, values)
                if fresh:
                    bar.update(added)
                else:  # stored batches take no time, and must not flatter the estimate of what is left
                    bar.total -= added
    return result


def _check_same_code(plan: Plan, store: Checkpoint, number: int, compute: Any) -> None:
    """Redo one stored batch. That notices changed code, which no name or version number would."""
    index = next((index for index in plan.batches(number) if store.has(number, index)), None)
    if index is None or (before := store.load(plan, number, index)) is None:
        return
    tolerance = 1e-6 if plan.precision == "float64" else 1e-2
    now = compute(index)
    scale = np.abs(np.nan_to_num(before, posinf=0, neginf=0)).max(axis=0)
    same = np.isclose(now, before, rtol=0, atol=tolerance * scale, equal_nan=True).all(axis=(0, 2))
    if not same.all():
        method = plan.columns[int(np.argmin(same))][0]
        raise store.refusal(
            f"the same seed now gives other results for {method!r}, so the design or the method has changed"
        )
