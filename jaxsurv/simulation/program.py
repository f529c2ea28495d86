"""A study's generate-and-analyse step, as one compiled program for many scenarios."""

import json
import zlib
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.arrays import PyTree
from jaxsurv.errors import InputError
from jaxsurv.execution.compiling import compiled
from jaxsurv.execution.jobs import Job
from jaxsurv.simulation.method import Inferred, row_count
from jaxsurv.simulation.study import Analysis, Scenario, Setting, Study

# Data sets share no design, so each takes several times the cache of a bootstrap replicate.
_DATA_SET_COST = 3

# Each data set's scenario label, replicate number and traced parameters.
_Lanes = tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]


@dataclass(frozen=True)
class Program:
    """The code of a study, with its static parameters. Equal programs share compiled code.

    With `narrow` it generates in float64, and analyses in float32.
    """

    generate: Callable[[Array, Scenario], PyTree]
    methods: tuple[tuple[str, Analysis], ...]
    static: tuple[tuple[str, Setting], ...]
    narrow: bool = False

    def data_set(self, key: Array, numbers: Scenario) -> tuple[PyTree, Scenario]:
        """One data set, and its whole scenario."""
        scenario = {**numbers, **dict(self.static)}
        return self.generate(jax.random.fold_in(key, 0), scenario), scenario

    def one(self, key: Array, numbers: Scenario) -> dict[tuple[int, str], Array]:
        """The `Inferred` values [7] of one data set, by the method's position and the term."""
        data, scenario = self.data_set(key, numbers)
        found, key = {}, jax.random.fold_in(key, 1)
        if self.narrow:
            data, scenario = jax.tree.map(_narrowed, (data, scenario))
        with jax.enable_x64(False) if self.narrow else nullcontext():
            for position, (_, method) in enumerate(self.methods):
                for term, value in method(key, data, scenario).items():
                    fields = value if isinstance(value, Inferred) else Inferred(value)
                    found[position, term] = jnp.stack([jnp.asarray(x, float) for x in fields])
        return found

    def __call__(
        self, seed: Array, lanes: tuple[Array, Array, Scenario]
    ) -> dict[tuple[int, str], Array]:
        def lane(label: Array, replicate: Array, numbers: Scenario) -> dict[tuple[int, str], Array]:
            return self.one(_key(seed, label, replicate), numbers)

        return jax.vmap(lane)(*lanes)


def _key(seed: Array, label: Array, replicate: Array) -> Array:
    key = jax.random.key(seed, impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(key, label), replicate)


def _narrowed(leaf: PyTree) -> PyTree:
    kind = str(getattr(leaf, "dtype", ""))
    return leaf.astype(kind.replace("64", "32")) if kind.endswith("64") else leaf


def _generated(program: Program, seed: Array, lane: tuple[Array, Array, Scenario]) -> PyTree:
    return program.data_set(_key(seed, *lane[:2]), lane[2])[0]


@dataclass(frozen=True)
class Group:
    """Scenarios that share a program.

    Attributes:
        members: their positions in the study.
        labels: [scenarios of the study] a hash of each one's values. It seeds the scenario, so
            adding or removing others changes none of its data sets.
        numbers: each traced parameter's values [members].
    """

    program: Program
    members: list[int]
    labels: np.ndarray
    numbers: dict[str, np.ndarray]

    def batch(self, scenario: np.ndarray, replicate: np.ndarray) -> _Lanes:
        """The program's lanes for these data sets."""
        place = np.searchsorted(self.members, scenario)
        numbers = {name: values[place] for name, values in self.numbers.items()}
        return self.labels[scenario], replicate.astype("uint32"), numbers

    def data_set(self, seed: int, scenario: int, replicate: int) -> PyTree:
        """One data set, as NumPy arrays."""
        lane = jax.tree.map(itemgetter(0), self.batch(np.array([scenario]), np.array([replicate])))
        generate = compiled(_generated, replace(self.program, methods=(), narrow=False))
        return jax.device_get(generate(np.uint32(seed), lane))

    def using(self, methods: Mapping[str, Analysis], narrow: bool) -> "Group":
        """The same scenarios with a program for those methods."""
        return replace(
            self, program=replace(self.program, methods=(*methods.items(),), narrow=narrow)
        )

    def any_batch(self, size: int) -> _Lanes:
        """A batch of `size` data sets, for its shape."""
        return self.batch(np.full(size, self.members[0]), np.zeros(size))

    def rows(self) -> int:
        """The size of a data set."""
        first = {name: values[0] for name, values in self.numbers.items()}
        try:
            return row_count(
                jax.eval_shape(lambda x: self.program.data_set(jax.random.key(0), x)[0], first)
            )
        except TypeError as error:
            if "trac" not in f"{type(error).__name__} {error}".lower():
                raise
            raise InputError(
                "`generate` uses a scenario parameter as a shape or in a Python condition, but it is "
                "traced. Name that parameter in `static`."
            ) from error

    def job(self, seed: int) -> Job:
        """The work of generating and analysing batches."""
        rows = self.rows() * _DATA_SET_COST
        return Job(self.program, (), (np.uint32(seed),), rows, long_run=True)


def scenario_groups(study: Study, level: float) -> tuple[list[Group], list[Scenario]]:
    """The scenarios by their static parameters, as yet without methods; and with the derived ones."""
    whole = [{**each, **(study.derive(each) if study.derive else {})} for each in study.scenarios]
    used = [name for name in whole[0] if name not in study.labels]
    static = [
        name
        for name in used
        if name in study.static or any(isinstance(x[name], str) for x in whole)
    ]
    labels = np.array([_label(each) for each in study.scenarios], "uint32")
    members: dict[tuple[tuple[str, Setting], ...], list[int]] = {}
    for position, scenario in enumerate(whole):
        members.setdefault(
            (*((name, scenario[name]) for name in static), ("level", level)), []
        ).append(position)
    groups = [
        Group(
            Program(study.generate, (), values),
            positions,
            labels,
            # Whole numbers are traced as floats too, so that 1 and 1.5 share a program.
            {
                name: np.array([whole[i][name] for i in positions], float)
                for name in used
                if name not in static
            },
        )
        for values, positions in members.items()
    ]
    return groups, list(whole)


def _label(scenario: Scenario) -> int:
    values = {name: x if isinstance(x, str) else float(x) for name, x in scenario.items()}
    return zlib.crc32(json.dumps(values, sort_keys=True).encode())
