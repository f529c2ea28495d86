"""Some methods in some scenarios of a study: their plan, their batches and their folder."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, product

import numpy as np

from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.arguments import Scheduler
from jaxsurv.core.arrays import PyTree
from jaxsurv.errors import InputError
from jaxsurv.execution.batching import default_size, run_batches
from jaxsurv.execution.jobs import Job
from jaxsurv.simulation.calls import Bound, Call
from jaxsurv.simulation.checkpoint import Checkpoint, Plan
from jaxsurv.simulation.method import Method, NamesVariance
from jaxsurv.simulation.performance import completed
from jaxsurv.simulation.program import Group, scenario_groups
from jaxsurv.simulation.study import Study

# A call's terms are learnt from the first of these that it does not refuse.
_MOST_EXAMPLES = 100
# A batch is stored whole, and a call takes far longer than compiled code.
_CALLS_IN_A_BATCH = 16


@dataclass(frozen=True)
class Run:
    """The arguments of `run_study`; `narrow` is as in `Program`."""

    replicates: int
    seed: int
    level: float
    precision: str
    narrow: bool
    batch_size: int | None
    scheduler: Scheduler | None

    def planned(self, study: Study, stored: Plan | None) -> "Part":
        """Trace the study, which finds mistakes early and starts the compilers."""
        with working_precision("float64"):
            groups, scenarios = scenario_groups(study, self.level)
        calls = {
            name: x.in_study(self.level, self.precision).bound(_examples(groups), self.level)
            for name, x in study.methods.items()
            if isinstance(x, Call)
        }
        methods = dict(study.methods)
        methods.update({name: x.in_program for name, x in calls.items()})
        groups = [x.using(methods, self.narrow) for x in groups]
        jobs = [replace(x.job(self.seed), most_lanes=self.batch_size) for x in groups]
        if stored and len(stored.groups) == len(groups):
            sizes = stored.batch_sizes
        else:
            slow = any(x.in_program.traced is None for x in calls.values())
            sizes = [
                self.batch_size or (_CALLS_IN_A_BATCH if slow else self._batch_size(study, *x))
                for x in zip(groups, jobs, strict=True)
            ]
        found = [
            list(job.program.start(job.shared, x.any_batch(min(n, self.batch_size or n))).out_info)
            for x, job, n in zip(groups, jobs, sizes, strict=True)
        ]
        if any(each != found[0] for each in found):
            raise InputError("A method must report the same terms in every scenario.")
        columns = [[list(methods)[method], term] for method, term in found[0]]
        with working_precision("float64"):
            truth = [study.true_value(x, [term for _, term in columns], False) for x in scenarios]
        plan = Plan(
            study.name,
            self.seed,
            self.level,
            _nulls(study, columns, calls),
            self.precision,
            [dict(each) for each in study.scenarios],
            columns,
            [group.members for group in groups],
            sizes,
            [[None if np.isnan(value) else value for value in row] for row in truth],
            self.replicates,
            notes={name: x.how for name, x in calls.items()},
        )
        return Part(plan, groups, jobs, calls, self.scheduler)

    def _batch_size(self, study: Study, group: Group, job: Job) -> int:
        # A method that bootstraps takes the room of all its replicates.
        inner = [
            getattr(method, "replicates", Method.replicates)
            for method in study.methods.values()
            if isinstance(method, NamesVariance) and method.variance == "bootstrap"
        ]
        job, count = replace(job, rows=job.rows * max([1, *inner])), self.replicates
        return default_size(job, count * len(group.members), group.any_batch, self.scheduler)


def _examples(groups: Sequence[Group]) -> Iterator[PyTree]:
    """They have a seed of their own, so that a run with another shares the compiled program."""
    for group in groups:
        group.rows()
    scenarios = [(group, member) for group in groups for member in group.members]
    lanes = islice(product(range(_MOST_EXAMPLES), scenarios), _MOST_EXAMPLES + len(scenarios))
    return (group.data_set(0, member, replicate) for replicate, (group, member) in lanes)


def _nulls(
    study: Study, columns: list[list[str]], calls: Mapping[str, Bound]
) -> float | list[float | None]:
    if not isinstance(study.null, Mapping) and (study.null or not calls):
        return study.null
    given = study.null if isinstance(study.null, Mapping) else {}
    own = {(name, term.name): term.null for name, x in calls.items() for term in x.terms}
    found = [given.get(term, own.get((name, term), 0.0)) for name, term in columns]
    if found[0] is not None and len(set(found)) == 1:
        return float(found[0])
    return [None if x is None else float(x) for x in found]


@dataclass
class Part:
    """The work of a plan, by group of scenarios."""

    plan: Plan
    groups: list[Group]
    jobs: list[Job]
    calls: Mapping[str, Bound]
    scheduler: Scheduler | None
    store: Checkpoint | None = None

    def claim(self, store: Checkpoint) -> None:
        """Take that folder, which must be new or this part's own."""
        stored = store.claim(self.plan)
        self.plan = replace(self.plan, batch_sizes=stored.batch_sizes, format=stored.format)
        self.store = store

    def finished(self, group: int) -> set[int]:
        """The stored batches. One is computed again, which shows whether the code is still the same."""
        if (store := self.store) is None:
            return set()
        done = {i for i in self.plan.batches(group) if store.load(self.plan, group, i) is not None}
        if done:
            before = self._reloaded(store, group, min(done))
            store.check_batch(self.plan, before, *self._computed(group, [min(done)]))
        return done

    def batches(self, group: int, done: set[int]) -> Generator[tuple[int, np.ndarray], None, None]:
        """Each index with its values, which are read if it is `done`, and otherwise computed and stored."""
        indices, store = self.plan.batches(group), self.store
        left = [i for i in indices if i not in done] if done else indices
        with closing(self._computed(group, left)) as fresh:
            for index in indices:
                if store and index in done:
                    yield index, self._reloaded(store, group, index)
                    continue
                values = next(fresh)
                if store:
                    store.save(self.plan, group, index, values)
                yield index, values

    def _reloaded(self, store: Checkpoint, group: int, index: int) -> np.ndarray:
        """A stored batch, computed again if its file has gone in the meantime."""
        values = store.load(self.plan, group, index)
        return next(self._computed(group, [index])) if values is None else values

    def _computed(self, group: int, indices: Sequence[int]) -> Generator[np.ndarray, None, None]:
        plan, own = self.plan, self.groups[group]
        batches = (own.batch(*plan.lanes(group, index)) for index in indices)
        outputs = run_batches(self.jobs[group], batches, len(indices), self.scheduler)
        for found, index in zip(outputs, indices, strict=False):
            raw = np.stack(list(found.values()), axis=1)
            values = completed(raw, plan.level, plan.nulls)
            for name, call in self.calls.items():
                columns = np.array([method == name for method, _ in plan.columns])
                data_set = partial(self._data_set, group, index)
                values[:, columns] = call.completed(raw[:, columns], data_set, plan.level)
                # Another null value than the call's own is tested by the interval.
                tested = np.array([term.null for term in call.terms], float)
                values[:, np.flatnonzero(columns)[plan.nulls[columns] != tested], -1] = np.nan
            yield values

    def _data_set(self, group: int, index: int, lane: int) -> PyTree:
        scenario, replicate = self.plan.lanes(group, index)
        return self.groups[group].data_set(self.plan.seed, scenario[lane], replicate[lane])
