"""Subdistribution models of the lifetime risk whose effects may change with time (Conner 2021, 5.4).

In both, a row's hazard carries a factor exp(ζ u(t)), where ζ is a linear predictor and u a log
time. That factor is so smooth in u that its values at a few Chebyshev points fix it to rounding
error. Each point is then an ordinary sum over risk sets, so no data set is expanded.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core import cox
from jaxsurv.core.arrays import PyTree, linear_predictor, matmul, namespace, with_intercept
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.flexible import log_likelihood
from jaxsurv.core.glm import elementwise_slope
from jaxsurv.core.meshes import on_any_mesh, traceable
from jaxsurv.core.padding import spare_columns
from jaxsurv.core.recurrence import shift
from jaxsurv.core.risk_sets import RiskSets, at_slot, risk_sets, sum_while_lingering
from jaxsurv.core.series import Nodes, chebyshev_nodes, sum_of
from jaxsurv.core.solver import minimise
from jaxsurv.core.splines import restricted_cubic
from jaxsurv.estimators.nuisance.follow_up import FollowUp
from jaxsurv.estimators.nuisance.loss import subdistribution


class LifetimeData(NamedTuple):
    """n rows followed from an index age to tau. Build it with `lifetime_data`.

    Attributes:
        sets: risk sets of all causes, with follow-up ended at tau.
        time, entry: [n] ages.
        of_interest: [n] whether the row has the event of interest by tau.
        covariates: [n, p].
        varying: [n, q] the columns whose effects change with log time.
        active: [q] 1 for those in the model; the others' coefficients are held at 0.
        knots: of the baseline spline, in log time since the index age.
        rows: the follow-up that holds a model of censoring, or None.
    """

    sets: RiskSets
    time: Array
    entry: Array
    of_interest: Array
    covariates: Array
    varying: Array
    active: Array
    index_age: Array
    tau: Array
    knots: Array
    start: dict[str, PyTree]
    rows: FollowUp | None = None


@on_any_mesh
def lifetime_data(
    time: ArrayLike,
    event: ArrayLike,
    entry: ArrayLike,
    covariates: ArrayLike,
    *,
    index_age: ArrayLike,
    tau: ArrayLike,
    varying: ArrayLike | None = None,
    knots: int = 4,
    rows: FollowUp | None = None,
) -> LifetimeData:
    """Prepare a `LifetimeData`.

    `event` is 0 for censoring, 1 for the cause of interest and more for others. Every row must exit
    after `index_age`; one of weight 0 should be censored, since the events place the `knots`.
    """
    xp = namespace(time, event, entry, covariates, index_age, tau, varying)
    design = xp.asarray(covariates, float)
    causes = xp.where(xp.asarray(time) <= tau, event, 0)
    exits, entries = xp.minimum(time, tau), xp.clip(entry, index_age, tau)
    logs = xp.where(causes == 1, xp.log(exits - index_age), xp.nan)
    changing = design[:, :0] if varying is None else xp.asarray(varying, float)
    return LifetimeData(
        risk_sets(exits, causes, entry=entries),
        exits,
        entries,
        causes == 1,
        design,
        changing,
        xp.ones(changing.shape[1]),
        xp.asarray(index_age, float),
        xp.asarray(tau, float),
        xp.nanquantile(logs, xp.linspace(0, 1, knots)),
        {},
        rows,
    )


def _too_steep(
    data: LifetimeData, slopes: Array, weight: Array, nodes: Nodes
) -> dict[Status, Array]:
    """Whether the first neglected Chebyshev coefficient of some row's factor could matter."""
    count = len(nodes.points)
    reach = (
        jnp.max(jnp.abs(jnp.where(weight > 0, matmul(data.varying, slopes), 0)))
        * jnp.ptp(nodes.points)
        / 2
    )
    return {Status.INACCURATE: count * jnp.log(reach / 2) - lax.lgamma(count + 1.0) > jnp.log(1e-6)}


def _predictors(params: dict[str, Array], data: LifetimeData) -> tuple[Array, Array, Array]:
    """η and ζ for each row, and a penalty that pins the inactive coefficients."""
    return (
        linear_predictor(data.covariates, params["effects"]),
        linear_predictor(data.varying, params["slopes"] * data.active),
        jnp.sum((1 - data.active) * params["slopes"] ** 2),
    )


def _spare(data: LifetimeData, knots: int) -> Array:
    return jnp.pad(spare_columns(data.covariates), (0, data.varying.shape[1] + knots))


def _zeros(data: LifetimeData) -> dict[str, Array]:
    return {
        "effects": jnp.zeros_like(data.covariates[0]),
        "slopes": jnp.zeros_like(data.varying[0]),
    }


@dataclass(frozen=True)
class TimeVaryingFineGray:
    """`estimator(lifetime_data, weight)`: the Fine-Gray model with effects linear in log age.

    The value is the effects [p] at tau, the slopes [q] in log(age / tau), and then the baseline
    hazard up to tau as masses at the details' `points`. `risk` turns it into lifetime risks.
    """

    ties: str = "efron"
    nodes: int = 20

    @property
    def cost(self) -> int:
        """Each node takes a pass over the risk sets."""
        return 2 * self.nodes

    def _denominators(
        self, params: dict[str, Array], args: tuple[LifetimeData, Array, cox.Factors, Nodes]
    ) -> Array:
        data, weight, terms, nodes = args
        eta, zeta, _ = _predictors(params, data)

        def at_node(point: Array, basis: Array) -> Array:
            share = basis if terms.slot is None else at_slot(basis, terms.slot)
            return share * cox.denominators(data.sets, terms, weight * jnp.exp(eta + zeta * point))

        return jnp.where(terms.mass > 0, sum_of(at_node, *nodes), 1)

    def _loss(
        self, params: dict[str, Array], args: tuple[LifetimeData, Array, cox.Factors, Nodes]
    ) -> Array:
        data, weight, terms, _ = args
        eta, zeta, penalty = _predictors(params, data)
        observed = jnp.sum(weight * data.of_interest * (eta + zeta * jnp.log(data.time / data.tau)))
        return penalty + jnp.sum(terms.mass * jnp.log(self._denominators(params, args))) - observed

    @traceable
    def __call__(self, data: LifetimeData, weight: Array) -> Estimate:
        sets, fits = subdistribution(
            data.sets, weight, data.of_interest, data.rows, "efron", data.start
        )
        data = data._replace(sets=sets)
        terms = cox.factors(data.sets, weight, self.ties)
        nodes = chebyshev_nodes(
            jnp.log(data.sets.time / data.tau), self.nodes if data.varying.shape[1] else 1
        )
        args = (data, weight, terms, nodes)
        fit = minimise(
            self._loss, data.start.get("Fine-Gray", _zeros(data)), args, spare=_spare(data, 0)
        )
        hazard = cox.by_slot(data.sets, terms, terms.mass / self._denominators(fit.params, args))
        value = jnp.concatenate(
            [fit.params["effects"], fit.params["slopes"], matmul(nodes.basis, hazard)]
        )
        details = {"points": nodes.points, "log_likelihood": -self._loss(fit.params, args)}
        steep = _too_steep(data, fit.params["slopes"] * fit.converged, weight, nodes)
        return conclude(value, {**fits, "Fine-Gray": fit}, details, steep)

    @staticmethod
    def risk(value: Array, details: dict[str, Array], covariates: Array, varying: Array) -> Array:
        """The lifetime risks [r] of rows with `covariates` [r, p] and `varying` [r, q]."""
        effects, slopes, masses = jnp.split(
            value, np.cumsum([covariates.shape[1], varying.shape[1]])
        )
        factor = matmul(jnp.exp(matmul(varying, slopes)[:, None] * details["points"]), masses)
        return -jnp.expm1(-jnp.exp(matmul(covariates, effects)) * factor)


@dataclass(frozen=True)
class FlexibleSubdistribution:
    """`estimator(lifetime_data, weight)`: the Royston-Parmar model (Lambert et al. 2017).

    log Λ(t) = s(u) + η + ζ u, for a restricted cubic spline s of u, the log of the time since the
    index age as a share of the time to tau. The value is the effects [p] at tau, the slopes [q],
    and the coefficients of s, of which the first is s at tau.
    """

    nodes: int = 24

    @property
    def cost(self) -> int:
        """Each node takes a pass over the risk sets."""
        return 2 * self.nodes

    @staticmethod
    def _spline(data: LifetimeData, coefficients: Array, u: Array) -> Array:
        knots = data.knots - jnp.log(data.tau - data.index_age)
        basis = restricted_cubic(u, knots) - restricted_cubic(jnp.zeros_like(u[0]), knots)
        return matmul(with_intercept(basis), coefficients)

    @staticmethod
    def _log_time(data: LifetimeData, age: Array) -> Array:
        elapsed = (age - data.index_age) / (data.tau - data.index_age)
        return jnp.log(jnp.where(elapsed > 0, elapsed, 1))

    def _loss(self, params: dict[str, Array], args: tuple[LifetimeData, Array, Nodes]) -> Array:
        data, weight, nodes = args
        eta, zeta, penalty = _predictors(params, data)

        def baseline(u: Array) -> Array:
            return self._spline(data, params["spline"], u)

        exit_u, entry_u = self._log_time(data, data.time), self._log_time(data, data.entry)
        at_exit = baseline(exit_u) + eta + zeta * exit_u
        at_entry = jnp.exp(baseline(entry_u) + eta + zeta * entry_u) * (data.entry > data.index_age)
        counted = data.of_interest & (weight > 0)
        growth, elapsed = (
            elementwise_slope(baseline, exit_u) + zeta,
            jnp.exp(exit_u) * (data.tau - data.index_age),
        )
        on_slots = jnp.exp(baseline(self._log_time(data, data.sets.time)))

        def lingering(point: Array, basis: Array) -> Array:
            steps = on_slots * basis - shift(on_slots * basis, 0)
            return jnp.sum(
                weight * jnp.exp(eta + zeta * point) * sum_while_lingering(data.sets, steps)
            )

        own = -jnp.sum(weight * log_likelihood(at_exit, growth, elapsed, at_entry, counted))
        return penalty + own + sum_of(lingering, *nodes)

    @traceable
    def __call__(self, data: LifetimeData, weight: Array) -> Estimate:
        sets, fits = subdistribution(
            data.sets, weight, data.of_interest, data.rows, "efron", data.start
        )
        data = data._replace(sets=sets)
        nodes = chebyshev_nodes(
            self._log_time(data, data.sets.time), self.nodes if data.varying.shape[1] else 1
        )
        # A constant hazard, which is positive everywhere, as the likelihood needs.
        share = jnp.sum(weight * data.of_interest) / jnp.sum(weight)
        spline = (
            jnp.zeros_like(data.knots).at[:2].set(jnp.stack([jnp.log(share), jnp.ones_like(share)]))
        )
        args = (data, weight, nodes)
        fit = minimise(
            self._loss,
            data.start.get("flexible", {**_zeros(data), "spline": spline}),
            args,
            spare=_spare(data, len(spline)),
        )
        value = jnp.concatenate([fit.params[name] for name in ("effects", "slopes", "spline")])
        steep = _too_steep(data, fit.params["slopes"] * fit.converged, weight, nodes)
        return conclude(
            value,
            {**fits, "flexible": fit},
            {"log_likelihood": -self._loss(fit.params, args)},
            steep,
        )

    @staticmethod
    def risk(value: Array, details: dict[str, Array], covariates: Array, varying: Array) -> Array:
        """The lifetime risks [r] of rows with `covariates` [r, p] and `varying` [r, q]."""
        size = covariates.shape[1]
        return -jnp.expm1(
            -jnp.exp(matmul(covariates, value[:size]) + value[size + varying.shape[1]])
        )
