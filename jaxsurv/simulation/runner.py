"""Run a study, batch by batch."""

import dataclasses
from collections.abc import Generator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from jaxsurv.analysis.pipeline.options import check_level, scheduler_errors, whole_number
from jaxsurv.analysis.pipeline.precision import available_precision, working_precision
from jaxsurv.arguments import Precision, Scheduler
from jaxsurv.errors import InputError
from jaxsurv.execution.batching import default_size, progress_bar, run_batches
from jaxsurv.execution.jobs import Job
from jaxsurv.execution.waiting import announcing
from jaxsurv.simulation.checkpoint import Checkpoint, Plan
from jaxsurv.simulation.method import Method, NamesVariance
from jaxsurv.simulation.outcome import StudyResult
from jaxsurv.simulation.performance import completed
from jaxsurv.simulation.program import Group, scenario_groups
from jaxsurv.simulation.study import Study

MAX_REPLICATES = 10**9


def run_study(
    study: Study,
    *,
    replicates: int | None = None,
    seed: int = 0,
    level: float = 0.95,
    checkpoint: str | Path | None = None,
    batch_size: int | None = None,
    precision: Precision = "float64",
    progress: bool | None = None,
    scheduler: Scheduler | None = None,
) -> StudyResult:
    """Generate and analyse every data set of a study, in compiled batches on every device.

    A data set depends on the seed, its scenario's values and its replicate number alone.

    Args:
        study: what to run.
        replicates: data sets for each scenario; by default the study's own number.
        seed: a whole number from 0 to 2³² - 1.
        level: the coverage of the intervals; methods find it in the scenario as "level".
        checkpoint: a folder that gets each batch as it finishes. Running again with the same folder
            resumes, or extends the study if `replicates` has grown.
        batch_size: data sets computed at once on a device; by default chosen for the backend. A
            resumed study keeps the size of its files, and computes each in parts if this is smaller.
        precision: "float64" or "float32".
        progress: show a bar with the time left; by default only for long runs on a terminal.
        scheduler: run on a Dask cluster: a Client, a cluster, an address or a scheduler file.
            Checkpoints are written here, so the workers need no shared folder.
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
    used = available_precision(precision)
    with working_precision(used), scheduler_errors(), announcing(study.name, progress):
        jobs = [dataclasses.replace(group.job(seed), most_lanes=batch_size) for group in groups]
        if stored and len(stored.groups) == len(groups):
            sizes = stored.batch_sizes
        else:
            sizes = [
                batch_size or _batch_size(study, group, job, count, scheduler)
                for group, job in zip(groups, jobs, strict=True)
            ]
        columns = _columns(study, groups, jobs, [min(x, batch_size or x) for x in sizes])
        with working_precision("float64"):
            truth = [study.true_value(each, [term for _, term in columns]) for each in scenarios]
        plan = Plan(
            study.name,
            seed,
            level,
            study.null,
            used,
            [dict(each) for each in study.scenarios],
            columns,
            [group.members for group in groups],
            sizes,
            [[None if np.isnan(value) else value for value in row] for row in truth],
            count,
        )
        if store:
            stored = store.claim(plan)
            plan = dataclasses.replace(plan, batch_sizes=stored.batch_sizes, format=stored.format)
        work = [
            _Work(plan, *each, scheduler)
            for each in zip(range(len(jobs)), groups, jobs, strict=True)
        ]
        # Every group's stored batches are checked before anything is added to the folder.
        done = [_finished(each, store) if store else set() for each in work]
        if store and stored and count > stored.replicates:
            store.store_plan(plan)
        return _run(plan, work, store, done, progress)


def _batch_size(
    study: Study, group: Group, job: Job, replicates: int, scheduler: Scheduler | None
) -> int:
    # A method that bootstraps takes the room of all its replicates.
    inner = [
        getattr(method, "replicates", Method.replicates)
        for method in study.methods.values()
        if isinstance(method, NamesVariance) and method.variance == "bootstrap"
    ]
    job = dataclasses.replace(job, rows=job.rows * max([1, *inner]))
    return default_size(job, replicates * len(group.members), group.any_batch, scheduler)


def _columns(
    study: Study, groups: list[Group], jobs: list[Job], sizes: list[int]
) -> list[list[str]]:
    """Each method and term. Tracing every group now finds mistakes early, and starts the compilers."""
    found = [
        list(job.program.start(job.shared, group.any_batch(size)).out_info)
        for group, job, size in zip(groups, jobs, sizes, strict=True)
    ]
    if any(each != found[0] for each in found):
        raise InputError("A method must report the same terms in every scenario.")
    return [[list(study.methods)[method], term] for method, term in found[0]]


@dataclasses.dataclass(frozen=True)
class _Work:
    """The batches of the group at position `number`."""

    plan: Plan
    number: int
    group: Group
    job: Job
    scheduler: Scheduler | None

    def compute(self, indices: Sequence[int]) -> Generator[np.ndarray, None, None]:
        batches = (self.group.batch(*self.plan.lanes(self.number, index)) for index in indices)
        for found in run_batches(self.job, batches, len(indices), self.scheduler):
            yield completed(np.stack(list(found.values()), axis=1), self.plan.level, self.plan.null)


def _run(
    plan: Plan,
    work: list[_Work],
    store: Checkpoint | None,
    finished: list[set[int]],
    progress: bool | None,
) -> StudyResult:
    result = StudyResult(plan)
    with progress_bar(plan.replicates * len(plan.scenarios), plan.name, progress) as bar:
        for number, each in enumerate(work):
            indices, done = plan.batches(number), finished[number]
            with closing(
                each.compute([i for i in indices if i not in done] if done else indices)
            ) as fresh:
                for index in indices:
                    if store and index in done:
                        # Stored batches take no time, and must not flatter the estimate of what is left.
                        bar.total -= result._add(number, index, _reloaded(each, store, index))
                        continue
                    values = next(fresh)
                    if store:
                        store.save(plan, number, index, values)
                    bar.update(result._add(number, index, values))
    return result


def _reloaded(work: _Work, store: Checkpoint, index: int) -> np.ndarray:
    """A stored batch, computed again if its file has gone in the meantime."""
    values = store.load(work.plan, work.number, index)
    return next(work.compute([index])) if values is None else values


def _finished(work: _Work, store: Checkpoint) -> set[int]:
    """The stored batches. One is computed again, which shows whether the code is still the same."""
    plan, number = work.plan, work.number
    done = {i for i in plan.batches(number) if store.load(plan, number, i) is not None}
    if done:
        store.check_batch(plan, _reloaded(work, store, min(done)), *work.compute([min(done)]))
    return done
