"""Sequential target trials (Hernán et al. 2008; Keogh et al. 2023), without the table of person-trials.

A person's weight in the trial that starts in period k, j periods on, is exp(end[k + j] - begin[k]), from
two running sums over that person's own periods. The trials' hazards at j are pooled, one j at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsurv.core.arrays import EitherArray, PyTree, divide, matmul
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.meshes import traceable
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_product, running_sum, shift
from jaxsurv.core.solver import first_guess
from jaxsurv.estimators.longitudinal.g_formula.estimator import Panel, course_values
from jaxsurv.estimators.longitudinal.g_formula.history import Function
from jaxsurv.estimators.longitudinal.marginal_structural import (
    AFTER,
    DURING,
    STOPPING,
    MarginalStructural,
    WeightingData,
    surprisal,
)
from jaxsurv.estimators.nuisance.weighting import capped


@dataclass(frozen=True)
class SequentialTrials(MarginalStructural):
    """`estimator(data, weight)`: as `MarginalStructural`, with time counted from each trial's start.

    Attributes:
        eligible: whether a trial starts for a subject, from the history before that period's treatment.
        per_protocol: follow subjects for as long as they keep to the strategy. Otherwise only the first
            period's treatment counts, as in an intention-to-treat analysis.
    """

    eligible: Function | None = None
    per_protocol: bool = True

    def prepare(self, panel: Panel, *, member: EitherArray | None = None) -> WeightingData:
        """Lay out all the periods, since a trial may start in any of them."""
        if self.eligible is None or self.outcomes or any(self.graces):
            raise ValueError(
                "sequential trials need `eligible`, and take no outcome model or grace"
            )
        return self._laid_out(panel, member, panel.followed.shape[1], self.eligible)

    def _fits(self, data: WeightingData, weight: Array) -> PyTree:
        return {
            x.name: x.fit(data.rows[x.name], weight, first_guess(data.start, x.name))
            for x in self.models
        }

    def _logs(
        self, data: WeightingData, params: dict[str, Array], forced: Array
    ) -> tuple[Array, Array]:
        """`end` and `begin` [K, n] for the strategy that leaves no choice where `forced` [K, n]."""
        logs = {name: surprisal(data, name, x) for name, x in params.items()}
        assigned = forced * (logs[self.treatment.name] + logs.get(STOPPING, 0))
        during = logs.get(DURING, jnp.zeros_like(assigned))
        steps = (
            during + (shift(logs[AFTER], 0) if AFTER in logs else 0) + self.per_protocol * assigned
        )
        end = running_sum(steps)
        return end, end - during - assigned

    def _sums(
        self, data: WeightingData, weight: Array, params: dict[str, Array], slopes: bool = False
    ) -> tuple[Array, ...]:
        """Each subject's weight [S, J, 3, n] at risk and with each event, and count of trials [S, J, n].

        With `slopes`, the derivatives [S, J, 3, G, p] of the groups' totals in the `params` follow.
        """
        assert data.departs is not None and data.eligible is not None
        steps, (periods, size) = max(self.taus), data.event.shape
        flat, named = ravel_pytree(params)

        def earlier(values: Array) -> Callable[[Array], Array]:
            """From j to the `values` [K, n] of j periods before."""
            padded = jnp.pad(values, ((steps, 0), (0, 0)))
            return lambda j: lax.dynamic_slice_in_dim(padded, steps - j, periods)

        # The first strategy is the natural course, which all follow whose outcome is known.
        known, event = jnp.asarray(data.follows[0]), jnp.asarray(data.event)
        kinds = jnp.stack([known, known & (event == 1), known & (event == 2)])
        enters, index = data.eligible & (weight > 0), jnp.arange(periods, dtype="int32")[:, None]
        member = weight[:, None] * jnp.asarray(data.member, weight.dtype)

        def of_strategy(own: tuple[Array, Array]) -> tuple[Array, ...]:
            end, begin = self._logs(data, params, own[1])
            # From each period on, the first in which the subject departs from the strategy.
            leaves = jnp.where(own[0], index, 2 * periods)
            leaves = lax.cummin(leaves, reverse=True) if self.per_protocol else leaves
            lasts, begun = earlier(jnp.where(enters, leaves - index, 0)), earlier(begin)
            if slopes:
                of_end, of_begin = jax.jacfwd(lambda x: self._logs(data, named(x), own[1]))(flat)

            @jax.checkpoint
            def at_step(j: Array) -> tuple[Array, ...]:
                """Row k holds the trial that began j periods before it."""
                counted = known & (j < lasts(j))
                factor = counted * jnp.exp(jnp.minimum(jnp.where(counted, end - begun(j), 0), 80))
                if self.truncate is not None:
                    flat = capped(factor.ravel(), (weight * counted).ravel(), self.truncate)
                    factor = counted * flat.reshape(factor.shape)
                found = _down(kinds * factor), _down(counted.astype(factor.dtype))
                if not slopes:
                    return found
                terms = (kinds * factor)[:, None] * member.T[:, None]
                at_start = jnp.roll(terms, -j, axis=2)
                by_end, by_begin = (
                    matmul(x.reshape(-1, periods * size), y.reshape(periods * size, -1))
                    for x, y in ((terms, of_end), (at_start, of_begin))
                )
                return *found, (by_end - by_begin).reshape(3, member.shape[1], -1)

            return lax.map(at_step, jnp.arange(steps))  # type: ignore[no-any-return]

        return lax.map(of_strategy, (data.departs, data.forced))  # type: ignore[no-any-return]

    def _values(self, totals: Array) -> tuple[dict[str, Array], Array]:
        """The value from the `totals` [S, J, 3, G], and survival [S, J, G] at each step's start."""
        hazards = divide(totals[:, :, 1:], totals[:, :, :1])
        alive = shift(running_product(1 - hazards.sum(axis=2).swapaxes(0, 1)), 1).swapaxes(0, 1)
        events, others = (alive[:, :, None] * hazards).transpose(2, 0, 3, 1)
        value = course_values(events, others, self.taus, self.reference, self.lived)[0]
        if self.shown is not None:
            value |= {x: value[x][..., np.array(self.shown) - 1] for x in ("survival", "risk")}
        return value, alive

    def _concluded(
        self, data: WeightingData, weight: Array, fits: PyTree, sums: Array, trials: Array
    ) -> Estimate:
        member = jnp.asarray(data.member, weight.dtype)
        totals = matmul(sums, weight[:, None] * member)
        value, alive = self._values(totals)
        share = lax.stop_gradient(divide(sums[:, :, 0] * weight, matmul(totals[:, :, 0], member.T)))
        following = matmul(trials, member)
        details = {
            "following": following,
            "effective_size": divide(1, matmul(share**2, member)),
            "mean_weight": divide(totals[:, :, 0], following),
            "largest_share": jnp.max(share[..., None] * member, axis=2),
            "models": fits,
            "leverage": jnp.max(share, axis=(0, 1)),
        }
        empty = jnp.any((following == 0) & (alive > 0))
        return conclude(
            value, {x: y.solution for x, y in fits.items()}, details, {Status.EMPTY_GROUP: empty}
        )

    @traceable
    @promoting
    def __call__(self, data: WeightingData, weight: Array) -> Estimate:
        fits = self._fits(data, weight)
        sums = self._sums(data, weight, {name: x.solution.params for name, x in fits.items()})
        return self._concluded(data, weight, fits, *sums)

    def named_influence(self, data: WeightingData, weight: Array) -> tuple[Estimate, PyTree] | None:
        """The estimate, and each of its arrays' influence values [..., n].

        The models' few coefficients are differentiated forwards, so that no estimate needs its own pass
        over the trials.
        """
        if self.truncate is not None:
            return None

        def coefficients(weight: Array) -> tuple[Array, PyTree]:
            fits = self._fits(data, weight)
            return ravel_pytree({name: x.solution.params for name, x in fits.items()})[0], fits

        of_weights, fits = jax.jacrev(coefficients, has_aux=True)(weight)
        params = {name: x.solution.params for name, x in fits.items()}
        member = weight[:, None] * jnp.asarray(data.member, weight.dtype)
        sums, trials, of_models = self._sums(data, weight, params, slopes=True)
        by_subject = sums[..., None, :] * member.T + matmul(of_models, of_weights * weight)
        slopes = jax.jacrev(lambda x: self._values(x)[0])(matmul(sums, member))
        values = jax.tree.map(
            partial(jnp.tensordot, b=by_subject, axes=4, precision="highest"), slopes
        )
        return self._concluded(data, weight, fits, sums, trials), values


def _down(values: Array) -> Array:
    """[..., n] the sums of `values` [..., K, n] over the periods, which a product does faster."""
    return jnp.einsum(
        "k,...kn->...n", jnp.ones(values.shape[-2], values.dtype), values, precision="highest"
    )
