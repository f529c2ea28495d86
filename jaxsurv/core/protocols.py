"""The estimator's contract: what it must be, and the parts that it may have.

Inference, the DataFrame functions and simulation studies ask for each optional part with
`isinstance`, so an estimator need inherit from nothing.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, Self, TypeAlias, runtime_checkable

from jax import Array

from jaxsurv.core.arrays import PyTree as PyTree
from jaxsurv.core.estimate import Estimate

Estimator: TypeAlias = Callable[[PyTree, Array], PyTree]
"""`estimator(data, weight)`, a pure function of arrays and case weights [n].

It returns a pytree of estimates, or a `Checked` one such as an `Estimate`. Compiled code is cached
under jaxsurv's own frozen estimators. Any other is traced on every call, since it may have changed.
"""


class External(NamedTuple):
    """A part of an estimator's data that was estimated from another, independent sample.

    Attributes:
        value: [q].
        root: [q, r] a square root of its covariance, or None if it is taken as known.
    """

    value: Array
    root: Array | None = None


@runtime_checkable
class Checked(Protocol):
    """An output that says whether its estimates can be used."""

    @property
    def value(self) -> PyTree:
        """The estimates."""

    @property
    def status(self) -> Array:
        """An integer that is 0 on success."""


@runtime_checkable
class Detailed(Protocol):
    """An output with by-products, such as an `Estimate`."""

    @property
    def details(self) -> Mapping[str, PyTree]:
        """By name. A "leverage" [n] among them allows the small-sample correction."""


@runtime_checkable
class Costly(Protocol):
    """An estimator whose replicates need smaller batches."""

    @property
    def cost(self) -> int:
        """The work for each row, in units of one weighted curve's."""


@runtime_checkable
class HasClassicVariance(Protocol):
    """An estimator with a variance formula of its own."""

    def classic_covariance(self, data: PyTree, weight: Array, estimate: Estimate) -> Array:
        """[k, k] for the flattened estimates."""


@runtime_checkable
class HasQuickInfluence(Protocol):
    """An estimator whose influence values may have a closed form."""

    def quick_influence(self, data: PyTree, weight: Array) -> tuple[Estimate, Array] | None:
        """The estimate and its influence values [k, n]; None leaves them to autodiff."""


@runtime_checkable
class HasReplicateForm(Protocol):
    """An estimator with a quicker form that is good enough for the bootstrap."""

    @property
    def for_replicates(self) -> Estimator:
        """That form."""


@runtime_checkable
class Refinable(Protocol):
    """An estimator whose output can show that it needs a finer approximation."""

    def refined(self, estimate: Estimate) -> Self:
        """The estimator to use in view of a concrete `estimate`; itself if that will do."""


@runtime_checkable
class Restartable(Protocol):
    """Data with a place for first guesses, which replicates fill from the full sample's fits."""

    @property
    def start(self) -> dict[str, PyTree]:
        """A guess for each model, by the name that it has in `Estimate.fits`."""

    def _replace(self, *, start: dict[str, PyTree]) -> Self: ...


def cost_of(estimator: Estimator) -> int:
    """An estimator's `Costly.cost`, or 1."""
    return estimator.cost if isinstance(estimator, Costly) else 1
