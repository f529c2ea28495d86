"""The description of a simulation study."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import (
    Any,
    NamedTuple,
    Protocol,
    SupportsFloat,
    TypeAlias,
    cast,
    runtime_checkable,
)

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import PyTree
from jaxsurv.errors import InputError, listing, suggestion

Setting: TypeAlias = float | str
"""The value of one parameter, as a study states it."""

Scenario = Mapping[str, Any]
"""Parameters by name. Which are text, whole numbers or traced arrays is for each study to say."""

Truth: TypeAlias = SupportsFloat | Mapping[str, SupportsFloat]
"""One true value for every term, or one for each."""


Nulls: TypeAlias = float | Mapping[str, float | None]


class Inferred(NamedTuple):
    """One estimate with whatever is known of its uncertainty. A NaN estimate is a failure.

    Confidence limits that are left out become estimate ± t(df) spread, where `spread` defaults to
    `std_error` and `df` to infinity. A p-value that is left out comes from the same statistic.
    """

    estimate: ArrayLike
    std_error: ArrayLike = jnp.nan
    conf_low: ArrayLike = jnp.nan
    conf_high: ArrayLike = jnp.nan
    p_value: ArrayLike = jnp.nan
    spread: ArrayLike = jnp.nan
    df: ArrayLike = jnp.inf


Analysis: TypeAlias = Callable[[Array, PyTree, Scenario], Mapping[str, Inferred | ArrayLike]]
"""`(key, data, scenario) -> {term: Inferred}`; a bare number is an estimate alone."""


def grid(**factors: Iterable[Setting]) -> list[dict[str, Setting]]:
    """Every combination of the factors' values, the first factor changing slowest.

    Example:
        >>> simulation.grid(n=[100], effect=[0, 1])
        [{'n': 100, 'effect': 0}, {'n': 100, 'effect': 1}]
    """
    return [
        dict(zip(factors, values, strict=True)) for values in itertools.product(*factors.values())
    ]


@dataclass(frozen=True, eq=False)
class Study:
    """What to simulate, how to analyse it, and what the right answer is.

    Attributes:
        generate: `(key, scenario) -> data`, a JAX function that returns a pytree of arrays. If it
            is a mapping with "weight", those are the case weights, and 0 pads.
        methods: by name, `Method.of` a call, a `Method`, or any JAX function
            `(key, data, scenario) -> {term: Inferred}`.
        scenarios: mappings with the same keys, whose values are numbers or text; see `grid`.
        truth: a number, a mapping from terms to numbers, or a function of the scenario that
            returns either.
        static: the numeric parameters that set shapes, such as the sample size. Each of their values
            is compiled separately, as is each value of a text parameter. All others are traced.
        derive: `scenario -> {name: number}`: further parameters, such as a tuned intercept,
            computed once for each scenario outside compiled code.
        labels: text parameters that only `derive` and `truth` read, so they need no compiling.
        replicates: data sets for each scenario.
        name: for progress bars, plots and checkpoints.
        null: the value whose rejection gives size and power, or a mapping from terms to such values or
            None. By default it is 0, and for `Method.of` whatever the call tests.
    """

    generate: Callable[[Array, Scenario], PyTree]
    methods: Mapping[str, Analysis]
    scenarios: Sequence[Scenario] = field(default_factory=lambda: [{}])
    truth: Truth | Callable[[Scenario], Truth] = float("nan")
    static: Sequence[str] = ()
    derive: Callable[[Scenario], Scenario] | None = None
    replicates: int = 1000
    name: str = "study"
    null: Nulls = 0.0
    labels: Sequence[str] = ()

    def __post_init__(self) -> None:
        scenarios = [
            {name: _simple(name, x) for name, x in each.items()} for each in self.scenarios
        ]
        object.__setattr__(self, "scenarios", scenarios)
        if not scenarios or not self.methods:
            raise InputError("A study needs at least one scenario and one method.")
        if any(each.keys() != scenarios[0].keys() for each in scenarios):
            raise InputError("Every scenario must have the same parameters.")
        if len({tuple(sorted(each.items())) for each in scenarios}) < len(scenarios):
            raise InputError("Two scenarios are the same. Remove one.")
        nulls = self.null.values() if isinstance(self.null, Mapping) else [self.null]
        if not all(x is None or (isinstance(x, Real) and abs(x) < math.inf) for x in nulls):
            raise InputError("`null` must be a number, or a mapping from terms to numbers or None.")
        for name in self.static:
            self._require(name, "static")
        if taken := scenarios[0].keys() & RESERVED:
            raise InputError(
                f"The results have their own column {listing(taken)}. Rename that parameter."
            )

    def _require(self, name: str, argument: str) -> None:
        if name not in self.scenarios[0]:
            known = suggestion(name, self.scenarios[0])
            raise InputError(f"The scenarios have no parameter {name!r} (in `{argument}`). {known}")

    def select(
        self, methods: Sequence[str] | None = None, **where: Setting | Sequence[Setting]
    ) -> "Study":
        """The study with only some `methods`, and the scenarios with the given value or values."""
        scenarios = self.scenarios
        for name, wanted in where.items():
            self._require(name, "where")
            values = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
            present = dict.fromkeys(each[name] for each in scenarios)
            for value in set(values) - present.keys():
                raise InputError(
                    f"No scenario has {name} = {value!r}; there are {listing(present)}."
                )
            scenarios = [each for each in scenarios if each[name] in values]
        for name in set(methods or ()) - self.methods.keys():
            raise InputError(f"The study has no method {name!r}. {suggestion(name, self.methods)}")
        kept = self.methods if methods is None else {name: self.methods[name] for name in methods}
        return replace(self, scenarios=scenarios, methods=kept)

    def true_value(
        self, scenario: Scenario, terms: Sequence[str], strict: bool = True
    ) -> list[float]:
        """The truth of each term; NaN for one that has none."""
        truth = self.truth(scenario) if callable(self.truth) else self.truth
        if not isinstance(truth, Mapping):
            return [float(truth)] * len(terms)
        if not truth.keys() & set(terms) and strict:
            raise InputError(f"`truth` names {listing(truth)}, but the terms are {listing(terms)}.")
        return [float(truth.get(term, "nan")) for term in terms]


RESERVED = {
    *("method", "term", "truth", "measure", "value", "mc_error", "replicate", "level"),
    *("estimate", "std_error", "conf_low", "conf_high", "p_value"),
}


@runtime_checkable
class _HasItem(Protocol):
    shape: tuple[int, ...]

    def item(self) -> object: ...


def _simple(name: str, value: object) -> Setting:
    value = value.item() if isinstance(value, _HasItem) and value.shape == () else value
    if not isinstance(value, Real | str) or value != value:
        raise InputError(
            f"The scenario parameter {name!r} must be a number or text, not {value!r}."
        )
    return cast(Setting, value)
