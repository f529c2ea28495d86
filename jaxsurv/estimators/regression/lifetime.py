"""Subdistribution models of the lifetime risk whose effects may change with time (Conner 2021, 5.4).

In both, a row's hazard carries a factor exp(ζ u(t)), where ζ is a linear predictor and u a log
time. That factor is so smooth in u that its values at a few Chebyshev points fix it to rounding
error. Each point is then an ordinary sum over risk sets, so no data set is expanded.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core import cox
from jaxsurv.core.arrays import PyTree, linear_predictor, matmul, namespace, with_intercept
from jaxsurv.core.chebyshev import TOLERANCE, Nodes, chebyshev_nodes, exponential_error
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.flexible import log_likelihood
from jaxsurv.core.glm import elementwise_slope
from jaxsurv.core.meshes import on_any_mesh, traceable
from jaxsurv.core.padding import TIGHT, Padding
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import shift
from jaxsurv.core.risk_sets import RiskSets, risk_sets, sum_after_competing_event
from jaxsurv.core.series import sum_of
from jaxsurv.core.solver import minimise
from jaxsurv.core.splines import restricted_cubic
from jaxsurv.estimators.nuisance.censoring import subdistribution
from jaxsurv.estimators.nuisance.follow_up import FollowUp
from jaxsurv.estimators.regression.cox import cox_data
from jaxsurv.estimators.regression.time_varying import likelihood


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
        padding: how the arrays are padded.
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
    padding: Padding = TIGHT


@on_any_mesh
@promoting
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
    padding: Padding = TIGHT,
) -> LifetimeData:
    """Prepare a `LifetimeData`.

    `event` is 0 for censoring, 1 for the cause of interest and more for others. Every row must exit
    after `index_age`; one of weight 0 should be censored, since the events place the `knots`.

    Example:
        >>> mgus = jaxsurv.load_dataset("mgus2").query("age >= 65")
        >>> age, months, cause, male = (mgus[x].to_numpy() for x in ("age", "time", "cause", "male"))
        >>> data = estimators.lifetime_data(
        ...     age + months / 12, cause, age, 1.0 * male[:, None], index_age=65, tau=90
        ... )
        >>> np.asarray(
        ...     estimators.TimeVaryingFineGray()(data, np.ones(len(age))).value, float
        ... ).round(2).tolist()
        [-0.52, 0.14]
    """
    xp = namespace(time, event, entry, covariates, index_age, tau, varying)
    design = xp.asarray(covariates, float)
    causes = xp.where(xp.asarray(time) <= tau, event, 0)
    exits, entries = xp.minimum(time, tau), xp.clip(entry, index_age, tau)
    logs = xp.where(causes == 1, xp.log(exits - index_age), xp.nan)
    changing = design[:, :0] if varying is None else xp.asarray(varying, float)
    return LifetimeData(
        risk_sets(exits, causes, entry=entries, padding=padding),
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
        padding,
    )


def _too_steep(
    data: LifetimeData, slopes: Array, weight: Array, nodes: Nodes
) -> dict[Status, Array]:
    """Whether some row's factor changes too fast for the nodes."""
    steepest = jnp.max(jnp.abs(jnp.where(weight > 0, matmul(data.varying, slopes), 0)))
    error = exponential_error(steepest * jnp.ptp(nodes.points) / 2, len(nodes.points))
    return {Status.INACCURATE: error > TOLERANCE}


def _predictors(params: dict[str, Array], data: LifetimeData) -> tuple[Array, Array, Array]:
    """η and ζ for each row, and a penalty that pins the inactive coefficients."""
    return (
        linear_predictor(data.covariates, params["effects"]),
        linear_predictor(data.varying, params["slopes"] * data.active),
        jnp.sum((1 - data.active) * params["slopes"] ** 2),
    )


def _zeros(data: LifetimeData) -> dict[str, Array]:
    return {
        "effects": jnp.zeros_like(data.covariates[0]),
        "slopes": jnp.zeros_like(data.varying[0]),
    }


@dataclass(frozen=True)
class TimeVaryingFineGray:
    """`estimator(lifetime_data, weight)`: the Fine-Gray model with effects linear in log age.

    It maximises the likelihood that `fine_gray` does, with the data and the value of a lifetime risk.
    The value is the effects [p] at tau, the slopes [q] in log(age / tau), and then the baseline
    hazard up to tau as masses at the details' `points`. `risk` turns it into lifetime risks.
    """

    ties: str = "efron"
    nodes: int = 20

    @property
    def cost(self) -> int:
        """Each node takes a pass over the risk sets."""
        return 2 * self.nodes

    @traceable
    @promoting
    def __call__(self, data: LifetimeData, weight: Array) -> Estimate:
        sets, fits = subdistribution(
            data.sets, weight, data.of_interest, data.rows, "efron", data.start
        )
        rows = cox_data(sets, data.covariates, padding=data.padding)
        rows = rows._replace(varying=data.varying * data.active)
        points = self.nodes if data.varying.shape[1] else 1
        model = likelihood(rows, weight, self.ties, jnp.log(sets.time / data.tau), 1, points)
        start = data.start.get("Fine-Gray", _zeros(data))
        fit = model.maximise(
            jnp.append(start["effects"], start["slopes"] * data.active), spare=data.active == 0
        )
        hazard = cox.by_slot(sets, model.terms, model.increments(fit.params))
        effects, slopes = jnp.split(fit.params, [data.covariates.shape[1]])
        return conclude(
            jnp.append(fit.params, matmul(model.basis, hazard)),
            {**fits, "Fine-Gray": fit._replace(params={"effects": effects, "slopes": slopes})},
            {"points": model.points[0], "log_likelihood": model.log_value(fit.params)},
            model.failures(fit),
        )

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
                weight * jnp.exp(eta + zeta * point) * sum_after_competing_event(data.sets, steps)
            )

        own = -jnp.sum(weight * log_likelihood(at_exit, growth, elapsed, at_entry, counted))
        return penalty + own + sum_of(lingering, *nodes)

    @traceable
    @promoting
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
            spare=jnp.pad(data.padding.spare(data.covariates), (0, len(data.active) + len(spline))),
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
