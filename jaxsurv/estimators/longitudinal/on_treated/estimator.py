"""Five Cox models, and the average of their curves over the treated."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.arrays import EitherArray, divide, linear_predictor, matmul
from jaxsurv.core.chebyshev import TOLERANCE, survival_error
from jaxsurv.core.cox import baseline_hazard, fit_cox
from jaxsurv.core.curves import area_under, horizons, value_at
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.meshes import traceable
from jaxsurv.core.mixture import average_survival
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_sum
from jaxsurv.core.risk_sets import at_slot
from jaxsurv.core.solver import first_guess
from jaxsurv.estimators.longitudinal.on_treated.free_survival import (
    Finder,
    Weights,
    deaths,
    fit_free_survival,
    risk_sums,
)
from jaxsurv.estimators.longitudinal.on_treated.layout import WaitingList

_NODES = 80


def _from_zero(hazard: Array) -> Array:
    """[m + 1] the hazard accumulated over the first 0, 1, ... slots."""
    return jnp.pad(running_sum(hazard), (1, 0))


@dataclass(frozen=True)
class EffectOnTreated:
    """`estimator(waiting_list, weight)`: survival after treatment, and without it, among the treated.

    The weights [n] are the subjects'. The value is [2, 2, G, T]: survival and then the restricted
    mean; without and then with treatment; by subgroup; at each time. Ties are Breslow's.

    Attributes:
        weighting: "stabilised" (weight B), "unstabilised" (weight A) or "none".
        cap: the greatest weight.
        fixed_weights: differentiate as though those weights and the censoring weights were known.
        strata: how many strata the data have.
    """

    weighting: str = "stabilised"
    cap: float = float("inf")
    fixed_weights: bool = False
    strata: int = 1

    cost = 100

    @traceable
    @promoting
    def __call__(self, data: WaitingList, weight: Array) -> Estimate:
        data = jax.tree.map(jnp.asarray, data)
        subjects, blocks, fits, baselines = data.subjects, data.blocks, {}, {}

        def cox(name: str, design: EitherArray, weight: Array) -> tuple[Array, Array]:
            design, sets = jnp.asarray(design), data.sets[name]
            fits[name] = fit_cox(
                design, sets, weight, ties="breslow", start=first_guess(data.start, name)
            )
            predictor = linear_predictor(design, fits[name].params)
            baselines[name] = baseline_hazard(predictor, sets, weight, ties="breslow")
            return predictor, baselines[name]

        nuisance = lax.stop_gradient(weight) if self.fixed_weights else weight
        weights = self._weights(data, nuisance, cox)
        predictor, hazard = cox("censoring", subjects.censoring, nuisance)
        inverse = jnp.exp(
            jnp.exp(predictor) * _from_zero(hazard)[data.censoring_slot] * subjects.treated
        )
        mass = (weight * subjects.treated * inverse)[:, None] * subjects.member
        share = divide(mass, mass.sum(axis=0))

        own = weight[blocks.subject] * blocks.live
        name = "treatment-free"
        fits[name] = fit_free_survival(weights, blocks, own, data.start.get(name))
        risk = own * jnp.exp(matmul(blocks.design, fits[name].params))
        at_risk, events = (
            x.reshape(-1, self.strata, data.time.size).sum(axis=0)
            for x in (risk_sums(weights, blocks, risk[..., None]), deaths(weights, blocks, own)[1])
        )
        free = linear_predictor(subjects.untreated, fits[name].params)
        post, hazard = cox("post-treatment", subjects.post, weight * subjects.treated)
        arms = (
            (data.time.ravel(), running_sum(divide(events, at_risk).T).T, free, subjects.stratum),
            (
                data.sets["post-treatment"].time,
                running_sum(hazard)[None],
                post,
                0 * subjects.stratum,
            ),
        )
        values, curves, errors = zip(*(_average(*arm, share, data.at) for arm in arms), strict=True)
        details = {
            "curves": curves,
            "arms": arms,
            "baselines": baselines,
            "weights": weights.at_exit(blocks),
            "censoring_weights": inverse,
            "leverage": None if self.fixed_weights else share.sum(axis=1),
        }
        failures = {
            Status.EMPTY_GROUP: jnp.any(mass.sum(axis=0) <= 0),
            Status.INACCURATE: jnp.maximum(*errors) > TOLERANCE,
        }
        return conclude(jnp.stack(values, axis=1), fits, details, failures)

    def _weights(
        self,
        data: WaitingList,
        weight: Array,
        cox: Callable[[str, EitherArray, Array], tuple[Array, Array]],
    ) -> Weights:
        spells, blocks = data.spells, data.blocks
        zeros, flat = (
            jnp.zeros(blocks.steps.shape, weight.dtype),
            jnp.zeros(data.day.shape, weight.dtype),
        )
        cap = jnp.log(jnp.asarray(self.cap, weight.dtype))
        tiles = jnp.asarray(data.tiles)
        weights = Weights(jnp.zeros(1, weight.dtype), zeros, zeros, flat, cap, data.day, tiles)
        if self.weighting == "none":
            return weights
        exposed = spells.eligible & (spells.stop > spells.start)
        predictor, hazard = cox("treatment", spells.design, weight[spells.subject] * exposed)
        risk, passed = jnp.exp(predictor) * exposed, _from_zero(hazard)
        begin, end = risk * passed[data.spell_slots]
        first = jnp.diff(spells.subject, prepend=-1) != 0
        base = running_sum(end - begin, first) - end
        weights = weights._replace(
            cells=base[data.cell_spell] + risk[data.cell_spell] * passed[data.cell_slot],
            origin=base[blocks.spell] + risk[blocks.spell] * passed[blocks.slot],
            finder=data.search and Finder(data.search, jnp.asarray(data.time), base, risk, passed),
        )
        if self.weighting == "unstabilised":
            return weights
        design = blocks.design.reshape(blocks.steps.size, -1)
        predictor, hazard = cox(
            "stabiliser", design, (weight[blocks.subject] * blocks.live).ravel()
        )
        stabiliser = at_slot(
            running_sum(hazard, data.sets["stabiliser"].starts), data.stabiliser_slot
        )
        return weights._replace(risk=jnp.exp(predictor).reshape(zeros.shape), stabiliser=stabiliser)


def _average(
    time: Array, cumulative: Array, predictor: Array, stratum: Array, share: Array, at: Array
) -> tuple[Array, Array, Array]:
    """The survival and the area [2, G, T], the curves [m, G], and the error of the averaging."""

    def part(cumulative: Array, weight: Array) -> tuple[Array, Array]:
        curve, half_range = average_survival(cumulative, predictor, weight, _NODES)
        return weight.sum() * curve, survival_error(half_range, _NODES)

    weights = share.T[:, None] * (stratum == jnp.arange(len(cumulative))[:, None])
    parts, errors = jax.vmap(jax.vmap(part), (None, 0))(cumulative, weights)
    curves, places = parts.sum(axis=1).T, horizons(time, at * (1 + 1e-10))._replace(time=at)
    return (
        jnp.stack([value_at(curves, places).T, area_under(time, curves, places).T]),
        curves,
        errors.max(),
    )
