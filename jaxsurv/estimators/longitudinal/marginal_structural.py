"""Sustained strategies by inverse-probability weighting (Robins, Hernán and Brumback 2000).

Whether a subject has followed a strategy up to a period does not depend on the weights, so it is a mask
[S, K, n] made once. That mask stands in for the table of clones.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core import loops
from jaxsurv.core.arrays import EitherArray, PyTree, divide, linear_predictor, matmul, namespace
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.meshes import traceable
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_product, running_sum, shift
from jaxsurv.core.risk_sets import at_slot
from jaxsurv.core.solver import first_guess
from jaxsurv.estimators.longitudinal.g_formula.estimator import Panel, course_values, observations
from jaxsurv.estimators.longitudinal.g_formula.history import Function, History, Rule
from jaxsurv.estimators.longitudinal.g_formula.models import Fit, Model, Observations
from jaxsurv.estimators.nuisance.weighting import capped

# The censoring models: after a period, and during one whose outcome is then not known.
AFTER, DURING = "censoring", "censoring within a period"
STOPPING = "stopping"


class WeightingData(NamedTuple):
    """What `MarginalStructural.prepare` makes of a `Panel`, for K periods up to the last horizon.

    Attributes:
        rows: each model's, by name.
        places: [K, n] where each person-period is among those rows; past their end if it is not there.
        event: [K, n] as in the panel.
        follows: [S, K, n] whether the subject has kept to the strategy so far, and has a known outcome.
        forced: [S, K, n] whether the strategy left no choice in that period.
        first: the history of period 0.
        member: [n, G] the subgroups.
        departs: [S, K, n] whether the treatment is against the strategy in that period.
        eligible: for sequential trials, [K, n] whether the subject enters that period's.
    """

    rows: dict[str, Observations]
    places: dict[str, EitherArray]
    event: EitherArray
    follows: EitherArray
    forced: EitherArray
    first: History
    member: EitherArray
    start: dict[str, PyTree]
    departs: EitherArray | None = None
    eligible: EitherArray | None = None


@dataclass(frozen=True)
class MarginalStructural:
    """`estimator(data, weight)`: outcomes under S strategies in G subgroups, for weights of subjects.

    The value is as `GFormula`'s, without "intervened", and with its curves at the periods `shown`.

    Attributes:
        treatment: the model of the 0/1 treatment, "binary" or "absorbing", under its name. Outside the
            periods in which it is `measured`, the treatment cannot change.
        strategies: each one's rule for it; None for the natural course.
        graces: for each, how many periods a start that it asks for may be put off.
        losses: the models `AFTER` and `DURING`, or some of them, or none.
        outcomes: none; or a model "outcome" and perhaps a "competing" one, in the treatment's history.
        stabiliser: with those, a model of the treatment given its own past and their baseline terms.
        truncate: quantiles at which to cap the weights within each period and strategy.
        shown: the periods, from 1, at whose ends the curves are estimates; by default all.
        stopping: with an "absorbing" `treatment`, which is then the model of starting, the model
            `STOPPING` of those who were treated in the last period. Without it, no one stops.
        lived: as in `GFormula`.
    """

    treatment: Model
    strategies: tuple[Rule | None, ...]
    taus: tuple[int, ...]
    graces: tuple[int, ...] = ()
    losses: tuple[Model, ...] = ()
    outcomes: tuple[Model, ...] = ()
    stabiliser: Model | None = None
    truncate: tuple[float, float] | None = None
    reference: int = 0
    shown: tuple[int, ...] | None = None
    stopping: Model | None = None
    lived: float = 1.0

    @property
    def cost(self) -> int:
        """The work for each subject, in rows of a simple estimator."""
        return max(self.taus)

    def prepare(self, panel: Panel, *, member: EitherArray | None = None) -> WeightingData:
        """Lay out the designs, and find who follows each strategy."""
        return self._laid_out(panel, member, max(self.taus))

    def _laid_out(
        self,
        panel: Panel,
        member: EitherArray | None,
        horizon: int,
        eligible: Function | None = None,
    ) -> WeightingData:
        xp, name = namespace(panel), self.treatment.name
        panel = jax.tree.map(xp.asarray, panel)
        followed, subjects = panel.followed[:, :horizon].T, len(panel.followed)
        period, subject = np.nonzero(followed if xp is np else np.ones(followed.shape, bool))

        def laid_out(values: EitherArray, fill: int = 0) -> EitherArray:
            if xp is not np:
                return xp.where(followed, values.reshape(followed.shape), fill).astype(values.dtype)
            table = np.full(followed.shape, fill, values.dtype)
            table[period, subject] = values
            return table

        history, there = panel.history(subject, period), followed[period, subject]
        event, treated = panel.event[subject, period], history[name] != 0
        before = history.lag(name) != 0
        goes_on = followed[np.minimum(period + 1, horizon - 1), subject]
        cases = {
            name: (treated, ~before if self.treatment.kind == "absorbing" else there),
            STOPPING: (~treated, before),
            AFTER: (~goes_on, (event == 0) & (period < horizon - 1)),
            DURING: (event == 3, there),
            "outcome": (event == 1, event < 2),
            "competing": (event == 2, event < 3),
        }
        cases["stabiliser"] = cases[name] if self.stopping is None else (treated, there)
        rows, places = {}, {}
        for model in self.models:
            response, live = cases[model.name][0], cases[model.name][1] & there
            live = live if model.measured is None else live & (model.measured(history) != 0)
            rows[model.name] = observations(model, history, response, subject.astype("int32"), live)
            place, end = (
                np.cumsum(live) - 1 if xp is np else np.arange(len(live)),
                len(rows[model.name].live),
            )
            places[model.name] = laid_out(xp.where(live, place, end).astype("int32"), end)

        follows, forced, departs = [], [], []
        for rule, grace in zip(
            self.strategies, self.graces or [0] * len(self.strategies), strict=True
        ):
            bound = wanted = xp.zeros(followed.shape, bool)
            if rule is not None:
                low, high = (rule(history.having(name, 0 * history[name] + x)) != 0 for x in (0, 1))
                bound, wanted = laid_out(low == high), laid_out(high)
            pending, waited = bound & wanted & ~laid_out(before), xp.zeros(subjects, int)
            free = []
            for asked in pending if grace else ():
                waited = (waited + 1) * asked
                free.append(asked & (waited <= grace))
            forced.append(bound & ~xp.stack(free) if grace else bound)
            departs.append(forced[-1] & (wanted != laid_out(treated)))
            strayed = xp.cumsum(departs[-1], axis=0, dtype="int16") > 0
            follows.append(~strayed & laid_out(event < 3))
        first = replace(panel.history(np.arange(subjects), np.zeros(subjects, int)), period=None)
        member = np.ones((subjects, 1)) if member is None else member
        events = laid_out(event.astype("int8"))
        found = WeightingData(
            rows, places, events, xp.stack(follows), xp.stack(forced), first, 1.0 * member, {}
        )
        if eligible is None:
            return found
        enters = there & (eligible(history) != 0)
        if self.treatment.measured is not None:  # there is nothing to assign in other periods
            enters &= self.treatment.measured(history) != 0
        return found._replace(departs=xp.stack(departs), eligible=laid_out(enters))

    @property
    def models(self) -> tuple[Model, ...]:
        """Every model that is fitted."""
        optional = filter(None, [self.stopping, *self.losses, self.stabiliser, *self.outcomes])
        return (self.treatment, *optional)

    @traceable
    @promoting
    def __call__(self, data: WeightingData, weight: Array) -> Estimate:
        fits: dict[str, Fit] = {}

        def surprise(model: Model) -> Array:
            rows = data.rows[model.name]
            fits[model.name] = model.fit(rows, weight, first_guess(data.start, model.name))
            return surprisal(data, model.name, fits[model.name].solution.params)

        treatment, staying = surprise(self.treatment), jnp.zeros(data.event.shape, weight.dtype)
        if self.stopping is not None:
            treatment += surprise(self.stopping)
        for model in self.losses:
            staying += shift(surprise(model), 0) if model.name == AFTER else surprise(model)
        member = jnp.asarray(data.member, weight.dtype)

        # One strategy at a time, with its weights formed again for derivatives, to bound memory.
        @jax.checkpoint
        def of_strategy(own: tuple[Array, Array]) -> tuple[Array, dict[str, Array]]:
            follows, forced = own
            factor = self._factors(forced * treatment + staying, follows, weight)
            final = factor * weight
            total = matmul(final, member)
            ended = jnp.stack([matmul(final * (data.event == code), member) for code in (1, 2)])
            return divide(ended, total), _spread(
                lax.stop_gradient(final), follows & (weight > 0), member
            )

        hazards, spreads = lax.map(of_strategy, (data.follows, data.forced))
        alive = shift(running_product(1 - jnp.sum(hazards, axis=1).swapaxes(0, 1)), 1).swapaxes(
            0, 1
        )
        flows, needed = list(alive[:, None] * hazards), np.ones(len(self.strategies), bool)
        leverage = spreads.pop("leverage")
        if self.outcomes:
            assert self.stabiliser is not None
            steps = treatment - surprise(self.stabiliser) + staying
            modelled = self._outcome_fits(data, weight, steps)
            fits |= modelled
            needed = np.array([rule is None for rule in self.strategies])
            for place in np.flatnonzero(~needed):
                flows[place] = self._predicted(self.strategies[place], modelled, data, weight)
        events, others = jnp.stack(flows).transpose(1, 0, 3, 2)
        value = course_values(events, others, self.taus, self.reference, self.lived)[0]
        if self.shown is not None:
            value |= {
                name: value[name][..., np.array(self.shown) - 1] for name in ("survival", "risk")
            }
        details = {
            **spreads,
            "models": fits,
            "leverage": jnp.max(leverage * needed[:, None], axis=0),
        }
        empty = jnp.any((spreads["following"] == 0) & needed[:, None, None] & (alive > 0))
        return conclude(
            value,
            {name: x.solution for name, x in fits.items()},
            details,
            {Status.EMPTY_GROUP: empty},
        )

    def _factors(self, steps: Array, counted: Array, weight: Array) -> Array:
        """[K, n] cumulative weights from the logs of each period's, and 0 for those not `counted`."""
        logs = jnp.where(counted & (weight > 0), running_sum(steps), 0)
        factor = counted * jnp.exp(jnp.minimum(logs, 80))
        if self.truncate is None:
            return factor
        return counted * jax.vmap(lambda x, y: capped(x, weight * y, self.truncate))(
            factor, counted
        )

    def _outcome_fits(self, data: WeightingData, weight: Array, steps: Array) -> dict[str, Fit]:
        widest = self.outcomes[-1].name
        known = jnp.asarray(data.places[widest] < len(data.rows[widest].live))
        factor = self._factors(steps, known, weight)
        # Each period keeps its own size, so that the last and thinnest do not rule the fit.
        factor *= divide(matmul(known * jnp.ones_like(factor), weight), matmul(factor, weight))[
            :, None
        ]
        fits = {}
        for model in self.outcomes:
            rows = data.rows[model.name]
            live = (
                jnp.zeros(len(rows.live), weight.dtype)
                .at[data.places[model.name]]
                .add(factor, mode="drop")
            )
            fits[model.name] = model.fit(
                rows._replace(live=live), weight, data.start.get(model.name)
            )
        return fits

    def _predicted(
        self, rule: Rule | None, fits: dict[str, Fit], data: WeightingData, weight: Array
    ) -> Array:
        """[2, K, G] the mean probabilities of the event and of a competing one under the `rule`."""
        assert rule is not None
        first, name = jax.tree.map(lambda x: jnp.asarray(x, weight.dtype), data.first), rule.name
        share = divide(
            weight[:, None] * data.member, matmul(weight, data.member.astype(weight.dtype))
        )

        def period(state: tuple[History, Array], _: None) -> tuple[tuple[History, Array], Array]:
            history, alive = state
            history = history.having(name, jnp.zeros_like(alive))
            history = history.having(name, rule(history))
            chances = {
                x.name: x.hazard(fits[x.name], data.rows[x.name], history) for x in self.outcomes
            }
            others = alive * chances.get("competing", 0)
            events = (alive - others) * chances["outcome"]
            return (history.advanced(), alive - others - events), matmul(
                jnp.stack([events, others]), share
            )

        fixed = {key: x for key, x in first.now.items() if key not in first.past}
        start = History(
            jnp.zeros((), weight.dtype), fixed, {name: first.past[name]}, {name: first.totals[name]}
        )
        flows = loops.scan(
            jax.checkpoint(period), (start, jnp.ones_like(weight)), length=max(self.taus)
        )[1]
        return flows.swapaxes(0, 1)


def surprisal(data: WeightingData, name: str, params: Array) -> Array:
    """[K, n] -log of the probability of what was seen, and 0 outside the rows of the model `name`."""
    rows = data.rows[name]
    predictor = linear_predictor(rows.design, params)
    return at_slot(jax.nn.softplus((1 - 2 * rows.response) * predictor), data.places[name])


def _spread(final: Array, follows: Array, member: Array) -> dict[str, Array]:
    """For each period and subgroup [K, G] how the weights are spread; and each subject's leverage [n]."""
    total = matmul(final, member)
    share = divide(final, matmul(total, member.T))
    return {
        "following": matmul(follows.astype(final.dtype), member),
        "effective_size": divide(1, matmul(share**2, member)),
        "mean_weight": divide(total, matmul(follows.astype(final.dtype), member)),
        "largest_share": jnp.stack(
            [jnp.max(share * inside, axis=1) for inside in member.T], axis=1
        ),
        "leverage": jnp.max(share, axis=0),
    }
