"""Run a study, batch by batch."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

from jaxsurv.analysis.pipeline.options import check_level, scheduler_errors, whole_number
from jaxsurv.analysis.pipeline.precision import available_precision, working_precision
from jaxsurv.arguments import Precision, Scheduler
from jaxsurv.core.arrays import PyTree
from jaxsurv.errors import choice
from jaxsurv.execution import devices
from jaxsurv.execution.batching import progress_bar
from jaxsurv.execution.waiting import announcing
from jaxsurv.simulation.checkpoint import Checkpoint, Plan
from jaxsurv.simulation.outcome import StudyResult
from jaxsurv.simulation.parts import Part, Run
from jaxsurv.simulation.program import scenario_groups
from jaxsurv.simulation.study import Scenario, Study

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

    A data set depends on the seed, its scenario's values and its replicate number alone. It is
    generated in float64, whatever the precision of the analysis.

    Args:
        study: what to run.
        replicates: data sets for each scenario; by default the study's own number.
        seed: a whole number from 0 to 2³² - 1.
        level: the coverage of the intervals; methods find it in the scenario as "level".
        checkpoint: a folder that gets each batch as it finishes. Running again with the same folder
            resumes, and computes only what is new if there are more replicates, methods or scenarios.
        batch_size: data sets computed at once on a device; by default chosen for the backend. A
            resumed study keeps the size of its files, and computes each in parts if this is smaller.
        precision: "float64" or "float32".
        progress: show a bar with the time left; by default only for long runs on a terminal.
        scheduler: run on a Dask cluster: a Client, a cluster, an address or a scheduler file.
            Checkpoints are written here, so the workers need no shared folder.

    Example:
        >>> study = simulation.ready_study("lee-rmst").select(["ipw_km"], exposed=0.5, censored=0.3)
        >>> result = simulation.run_study(study, replicates=100)
        >>> result.summary(wide=True)[["term", "truth"]].round(3)
            term  truth
        0  tau=1 -0.027
        1  tau=3 -0.417
    """
    count = whole_number(
        "replicates", study.replicates if replicates is None else replicates, 1, MAX_REPLICATES
    )
    seed, level = whole_number("seed", seed, 0, 2**32 - 1), check_level(level)
    if batch_size is not None:
        whole_number("batch_size", batch_size, 1, 10**6)
    store = None if checkpoint is None else Checkpoint(Path(checkpoint))
    stored, used = store.plans() if store else [], available_precision(precision)
    # Format 1 generated its data in the precision of the analysis.
    wide = devices.has_float64() and not (stored and stored[0].format == 1)
    run = Run(count, seed, level, used, wide and used == "float32", batch_size, scheduler)
    with (
        working_precision("float64" if wide else used),
        scheduler_errors(),
        announcing(study.name, progress),
    ):
        studies = _parts(study, stored, store) if store else [study]
        parts = [run.planned(x, before) for x, before in zip_longest(studies, stored)]
        _check_terms(study, [x.plan for x in parts])
        done: list[list[set[int]]] = []
        for number, part in enumerate(parts):
            # What is stored comes first, and is checked before anything is added to the folder.
            if store:
                part.claim(store.part(number))
            done.append([part.finished(group) for group in range(len(part.groups))])
        for part, before in zip(parts, stored, strict=False):
            if part.store and count > before.replicates:
                part.store.store_plan(part.plan)
        return _run(parts, done, progress)


def data_set(study: Study, replicate: int = 0, *, scenario: int = 0, seed: int = 0) -> PyTree:
    """One data set of a study, as `run_study` generates it. `scenario` is a position in its list.

    Example:
        >>> study = simulation.ready_study("lee-rmst").select(["ipw_km"], exposed=0.5, censored=0.3)
        >>> simulation.data_set(study)["confounders"].shape
        (500, 2)
    """
    whole_number("replicate", replicate, 0, MAX_REPLICATES)
    whole_number("scenario", scenario, 0, len(study.scenarios) - 1)
    with working_precision("float64" if devices.has_float64() else "float32"):
        (group,) = scenario_groups(replace(study, scenarios=[study.scenarios[scenario]]), 0.95)[0]
        return group.data_set(whole_number("seed", seed, 0, 2**32 - 1), 0, replicate)


def _parts(study: Study, stored: Sequence[Plan], store: Checkpoint) -> list[Study]:
    """The study as its `stored` parts, and new ones for the methods and scenarios that those lack."""
    found = []
    lacking: dict[tuple[str, ...], list[Scenario]] = {}
    for plan in stored:
        for words, was, now in (
            ("scenarios", plan.scenarios, study.scenarios),
            ("methods and terms", plan.methods, study.methods),
        ):
            if gone := [x for x in was if x not in now]:
                raise store.refusal(f"its list of {words} has {gone[0]!r}, and this one does not")
        scenarios = [study.scenarios[study.scenarios.index(x)] for x in plan.scenarios]
        found.append(replace(study.select(plan.methods), scenarios=scenarios))
    for scenario in study.scenarios:
        had = {name for plan in stored if scenario in plan.scenarios for name in plan.methods}
        if new := tuple(name for name in study.methods if name not in had):
            lacking[new] = [*lacking.get(new, []), scenario]
    return found + [replace(study.select(new), scenarios=own) for new, own in lacking.items()]


def _check_terms(study: Study, plans: Sequence[Plan]) -> None:
    terms = list(dict.fromkeys(term for plan in plans for _, term in plan.columns))
    for term in study.null if isinstance(study.null, Mapping) else ():
        choice("null", term, terms)
    if all(x is None for plan in plans for row in plan.truth for x in row):
        with working_precision("float64"):
            study.true_value(scenario_groups(study, plans[0].level)[1][0], terms)


def _run(parts: list[Part], done: list[list[set[int]]], progress: bool | None) -> StudyResult:
    result = StudyResult(*(part.plan for part in parts))
    total = sum(part.plan.replicates * len(part.plan.scenarios) for part in parts)
    with progress_bar(total, parts[0].plan.name, progress) as bar:
        for number, (part, finished) in enumerate(zip(parts, done, strict=True)):
            for group, stored in enumerate(finished):
                with closing(part.batches(group, stored)) as batches:
                    for index, values in batches:
                        added = result._add(number, group, index, values)
                        # Stored batches take no time, and must not flatter the estimate of what is left.
                        bar.total -= added * (index in stored)
                        bar.update(added * (index not in stored))
    return result
