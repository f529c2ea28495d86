"""The uncertainty that estimates inherit from other samples than their own."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.core.protocols import Estimator, External, PyTree, cost_of
from jaxsurv.execution.compiling import compiled

# Each direction of error is shared among this many terms, lest it be taken for one heavy subject.
_TERMS = 100


def _is_external(leaf: PyTree) -> bool:
    return isinstance(leaf, External)


def external_part(data: PyTree) -> External | None:
    """The one part of `data`, if any, that has a sampling error of its own."""
    leaves = jax.tree.leaves(data, is_leaf=_is_external)
    return next((x for x in leaves if _is_external(x) and x.root is not None), None)


def _errors(estimator: Estimator, data: PyTree, weight: Array) -> Array:
    part = external_part(data)
    assert part is not None and part.root is not None
    root = part.root

    def estimates(change: Array) -> Array:
        moved = part._replace(value=part.value + jnp.sum(root * change, axis=1))
        own = jax.tree.map(lambda x: moved if _is_external(x) else x, data, is_leaf=_is_external)
        return jnp.ravel(estimator(own, weight).value)

    return jax.jacrev(estimates)(jnp.zeros_like(root[0]))  # type: ignore[no-any-return]


def external_errors(estimator: Estimator, data: PyTree, weight: np.ndarray) -> np.ndarray:
    """[k, r] how the estimates move with each independent error in that part."""
    return np.asarray(compiled(_errors, estimator, cost=cost_of(estimator))(data, weight), float)


def with_external_variance(
    fitted: Fitted, estimator: Estimator, data: PyTree, weight: np.ndarray
) -> Fitted:
    """The fit with that part's variance added by the delta method, whatever its own kind of variance."""
    if external_part(data) is None or not fitted.settings.replicates:
        return fitted
    errors = external_errors(estimator, data, weight)
    terms = np.repeat(errors, _TERMS, axis=1) / _TERMS**0.5

    def extended(values: np.ndarray | None, more: np.ndarray | float) -> np.ndarray | None:
        if values is None:
            return None
        return np.hstack([values, np.broadcast_to(more, (*values.shape[:-1], terms.shape[1]))])

    draws, correction = fitted.draws, fitted.correction
    if draws is not None:
        random = np.random.default_rng(fitted.settings.seed)
        draws = draws + random.standard_normal((len(draws), errors.shape[1])) @ errors.T
    return replace(
        fitted,
        covariance=fitted.covariance + errors @ errors.T,
        influence=extended(fitted.influence, terms),
        leverage=extended(fitted.leverage, 0.0),
        bundles=extended(fitted.bundles, 1.0),
        draws=draws,
        correction=correction and correction._replace(terms=extended(correction.terms, terms)),
    )
