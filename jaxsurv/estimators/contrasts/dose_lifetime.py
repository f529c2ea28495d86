"""The RMST and the risk along a continuous exposure, without proportional hazards.

Each is a logistic spline in the exposure, fitted to the outcomes that are known at the horizon, under
weights for confounding and for censoring.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import PyTree, matmul, with_intercept
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.glm import fit_logistic
from jaxsurv.core.linalg import invert_symmetric, weighted_gram
from jaxsurv.core.meshes import traceable
from jaxsurv.core.promotion import promoting
from jaxsurv.estimators.contrasts.dose_response import DoseData, DoseResponse
from jaxsurv.estimators.nuisance.follow_up import FollowUp
from jaxsurv.estimators.nuisance.responses import responses


class DoseFollowUp(NamedTuple):
    """The `doses`, whose one family is the spline; their follow-up; and the horizon [1]."""

    doses: DoseData
    rows: FollowUp
    tau: Array
    start: dict[str, PyTree]


@dataclass(frozen=True)
class DoseLifetime:
    """`estimator(data, weight)`: [2, G] the RMST and the risk on the grid, under the weights of `model`."""

    model: DoseResponse

    cost = 8

    @traceable
    @promoting
    def __call__(self, data: DoseFollowUp, weight: Array) -> Estimate:
        weights, fits = self.model.weights(data.doses._replace(start=data.start), weight)
        found = responses(
            data.rows, weight, data.tau, "rmtl", "ipcw", ties=self.model.ties, start=data.start
        )
        final, (spline,) = weight * weights["weight"] * found.factor[:, 0], data.doses.families
        design, grid = with_intercept(spline.rows[0]), with_intercept(spline.grid[0])
        ended = (data.rows.event != 0) & (data.rows.time <= data.tau[0])
        outcomes = jnp.stack([found.values[:, 0] / data.tau[0], ended.astype(weight.dtype)])
        fit = jax.vmap(lambda y: fit_logistic(design, y, final))(outcomes)
        lost, risk = jax.nn.sigmoid(matmul(fit.params, grid.T))
        inverse = invert_symmetric(weighted_gram(design, final))[0]
        return conclude(
            jnp.stack([data.tau[0] * (1 - lost), risk]),
            {**fits, **found.fits, "lifetime": fit},
            {"leverage": final * jnp.sum(matmul(design, inverse) * design, axis=1)},
        )
