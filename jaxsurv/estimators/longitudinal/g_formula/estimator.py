"""Fit the models of a panel, and simulate it forward under each strategy."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core import loops
from jaxsurv.core.arrays import EitherArray, PyTree, divide, matmul, namespace
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.glm import fit_logistic
from jaxsurv.core.meshes import traceable
from jaxsurv.core.padding import bucket
from jaxsurv.core.promotion import promoting
from jaxsurv.core.solver import first_guess
from jaxsurv.estimators.longitudinal.g_formula.history import History, Rule
from jaxsurv.estimators.longitudinal.g_formula.models import Fit, Model, Observations


class Panel(NamedTuple):
    """n subjects over K periods.

    Attributes:
        varying: each time-varying variable [n, H + K], of which H >= 1 periods come before the
            start. Cells outside a subject's follow-up may hold any finite number.
        fixed: each baseline variable [n].
        followed: [n, K] whether the subject is at risk at the start of the period.
        event: [n, K] 1 for the event in that period, 2 for a competing one, 3 for being lost during
            it, and otherwise 0.
    """

    varying: Mapping[str, EitherArray]
    fixed: Mapping[str, EitherArray]
    followed: EitherArray
    event: EitherArray

    def history(self, subject: EitherArray, period: EitherArray) -> History:
        """The observed history of each pair of `subject` [r] and `period` [r]."""
        now = {name: values[subject] for name, values in self.fixed.items()}
        past, totals = {}, {}
        for name, values in self.varying.items():
            depth = values.shape[1] - self.followed.shape[1]
            now[name], *earlier = (values[subject, period + depth - k] for k in range(depth + 1))
            past[name] = tuple(earlier)
            totals[name] = values[:, depth:].cumsum(axis=1)[subject, period] - now[name]
        return History(period, now, past, totals)


class GData(NamedTuple):
    """What `GFormula.prepare` makes of a `Panel`."""

    rows: dict[str, Observations]
    first: History
    member: EitherArray
    ranges: dict[str, Array]
    seed: Array
    start: dict[str, PyTree]


# The history, the probability of being free of events, and whether a rule has changed anything.
_State = tuple[History, Array, Array]


@jax.custom_jvp
def _likelihood_ratio(log_density: Array) -> Array:
    """1, with the derivative of the log density: the score-function derivative of a draw."""
    return jnp.ones_like(log_density)


_likelihood_ratio.defjvps(lambda change, value, _: value * change)


@dataclass(frozen=True)
class GFormula:
    """`estimator(data, weight)`: outcomes under S strategies in G subgroups, for weights of subjects.

    In each period the covariates come in their order, then the competing event, then the event.
    Events are not drawn: each simulated person carries the probability of being free of them. Strategies
    and replicates share random numbers. Derivatives are exact but for Monte Carlo error.

    The value maps "survival" and "risk" to [S, G, horizon], at the ends of the periods, and "rmst",
    "rmtl", "hazard_ratio" and "intervened" to [S, G, len(taus)].

    Attributes:
        covariates: the models of the time-varying variables, in causal order.
        outcome, competing: the models of the event, and of a competing one unless it censors.
        strategies: each one's rules; none for the natural course. A rule for a fixed variable acts
            once, on the observed values of period 0.
        taus: horizons, in periods.
        copies: how many people are simulated from each subject's baseline.
        reference: the strategy that hazard ratios compare with.
        lived: the share of its period that is lived before an event, in the restricted means.
    """

    covariates: tuple[Model, ...]
    outcome: Model
    strategies: tuple[tuple[Rule, ...], ...]
    taus: tuple[int, ...]
    competing: Model | None = None
    copies: int = 1
    reference: int = 0
    lived: float = 1.0

    @property
    def models(self) -> tuple[Model, ...]:
        """Every model that is fitted."""
        return (*self.covariates, self.outcome, *filter(None, [self.competing]))

    @property
    def cost(self) -> int:
        """The work for each subject, in rows of a simple estimator."""
        return max(self.taus) * max(self.copies, 2)

    def prepare(
        self, panel: Panel, *, member: EitherArray | None = None, seed: ArrayLike = 0
    ) -> GData:
        """Lay out the designs. `member` [n, G] marks subgroups; by default there is one of all."""
        xp = namespace(panel)
        panel = jax.tree.map(xp.asarray, panel)
        subjects, periods = panel.followed.shape
        subject, period = np.divmod(np.arange(subjects * periods), periods)
        if xp is np:
            subject, period = np.nonzero(panel.followed)
        history = panel.history(subject, period)
        followed, event = panel.followed[subject, period], panel.event[subject, period]
        rows = {}
        for model in self.models:
            if model is self.outcome:
                response, live = event == 1, event < 2
            elif model is self.competing:
                response, live = event == 2, event < 3
            else:
                response, live = history[model.name], period > 0
                live = live & (history.lag(model.name) == 0) if model.kind == "absorbing" else live
                live = live if model.measured is None else live & (model.measured(history) != 0)
            rows[model.name] = observations(model, history, response, subject, followed & live)
        ranges = {
            name: xp.stack(
                [xp.where(followed, x, np.inf).min(), xp.where(followed, x, -np.inf).max()]
            )
            for name in panel.varying
            for x in [history[name]]
        }
        first = replace(panel.history(np.arange(subjects), np.zeros(subjects, int)), period=None)
        member = np.ones((subjects, 1)) if member is None else member
        return GData(rows, first, 1.0 * member, ranges, xp.asarray(seed, "uint32"), {})

    @traceable
    @promoting
    def __call__(self, data: GData, weight: Array) -> Estimate:
        fits = {
            model.name: model.fit(
                data.rows[model.name], weight, first_guess(data.start, model.name)
            )
            for model in self.models
        }
        # Summed before it is tiled: some compilers sum a tiled array wrongly.
        size = matmul(weight, data.member.astype(weight.dtype))
        share = divide(weight[:, None] * data.member, self.copies * size)
        mass = jnp.tile(share, (self.copies, 1))
        runs = [self._simulate(rules, fits, data, mass) for rules in self.strategies]
        flows = jax.tree.map(lambda *parts: jnp.moveaxis(jnp.stack(parts), 1, -1), *runs)
        value, at_start = course_values(
            flows["events"], flows["others"], self.taus, self.reference, self.lived
        )
        value["intervened"] = jnp.cumsum(flows["first_change"], axis=-1)[
            ..., np.array(self.taus) - 1
        ]
        details = {
            "means": jax.tree.map(lambda x: divide(x, at_start), flows["sums"]),
            "outside": jax.tree.map(
                lambda x: x.sum(axis=-1) / at_start.sum(axis=-1), flows["outside"]
            ),
            "models": fits,
        }
        solutions = {name: fit.solution for name, fit in fits.items()}
        return conclude(value, solutions, details, {Status.EMPTY_GROUP: jnp.any(size <= 0)})

    def _simulate(
        self, rules: tuple[Rule, ...], fits: dict[str, Fit], data: GData, mass: Array
    ) -> dict[str, PyTree]:
        """Each period's sums [horizon, G] over the simulated people."""
        first = jax.tree.map(lambda x: jnp.tile(x, self.copies).astype(mass.dtype), data.first)
        key = jax.random.key(data.seed, impl="threefry2x32")
        fixed = {name: x for name, x in first.now.items() if name not in first.past}
        at_start = replace(first, period=jnp.zeros((), mass.dtype))
        given_once = {rule.name: rule(at_start) for rule in rules if rule.name in fixed}

        def period(state: _State, _: None) -> tuple[_State, dict[str, PyTree]]:
            history, alive, touched = state
            before, begun = touched, history.period > 0
            for name, value in given_once.items():
                touched |= value != fixed[name]
            for index, model in enumerate(self.covariates):
                name, own = model.name, jax.random.fold_in(key, index)
                own = jax.random.fold_in(own, history.period.astype("uint32"))
                drawn, density = model.draw(own, fits[name], data.rows[name], history)
                if model.measured is not None:
                    seen = model.measured(history) != 0
                    drawn, density = jnp.where(seen, drawn, history.lag(name)), seen * density
                natural = jnp.where(begun, drawn, first[name])
                alive *= _likelihood_ratio(begun * density)
                history = history.having(name, natural)
                for rule in rules:
                    history = history.having(name, rule(history)) if rule.name == name else history
                if model.kind == "absorbing":
                    history = history.having(
                        name, jnp.maximum(history[name], begun * history.lag(name))
                    )
                touched |= history[name] != natural

            def chance(model: Model | None) -> Array | int:
                return (
                    model.hazard(fits[model.name], data.rows[model.name], history) if model else 0
                )

            others = alive * chance(self.competing)
            events = (alive - others) * chance(self.outcome)
            flows = {
                "events": events,
                "others": others,
                "first_change": alive * (touched & ~before),
                "sums": {name: alive * history[name] for name in history.past},
                "outside": {
                    name: alive * ((history[name] < low) | (history[name] > high))
                    for name, (low, high) in data.ranges.items()
                },
            }
            state = history.advanced(), alive - others - events, touched
            return state, jax.tree.map(lambda x: matmul(x, mass), flows)

        history = History(at_start.period, fixed | given_once, first.past, first.totals)
        start = history, jnp.ones(len(mass), mass.dtype), jnp.zeros(len(mass), bool)
        return loops.scan(jax.checkpoint(period), start, length=max(self.taus))[1]


def course_values(
    events: Array, others: Array, taus: tuple[int, ...], reference: int, lived: float
) -> tuple[dict[str, Array], Array]:
    """What each period's probabilities [S, G, K] of the two events add up to, and survival at its start."""
    risk, ends = jnp.cumsum(events, axis=-1), np.array(taus) - 1
    survival = 1 - risk - jnp.cumsum(others, axis=-1)
    at_start = jnp.pad(survival[..., :-1], ((0, 0), (0, 0), (1, 0)), constant_values=1)
    value = {
        "survival": survival,
        "risk": risk,
        "rmst": jnp.cumsum(at_start - (1 - lived) * (events + others), axis=-1)[..., ends],
        "rmtl": jnp.cumsum(risk - lived * events, axis=-1)[..., ends],
        "hazard_ratio": _hazard_ratios(events, at_start - others, taus, reference),
    }
    return value, at_start


def _hazard_ratios(events: Array, at_risk: Array, taus: tuple[int, ...], reference: int) -> Array:
    """What a Cox model with Breslow's ties would find in endless samples of two strategies."""

    def one(events: Array, at_risk: Array, base: Array, base_risk: Array, tau: Array) -> Array:
        total = (events + base) * (jnp.arange(len(events)) < tau) * (at_risk * base_risk > 0)
        offset = jnp.log(jnp.where(total > 0, divide(at_risk, base_risk), 1))
        design, share = jnp.ones((len(events), 1), events.dtype), divide(events, events + base)
        fit = fit_logistic(design, share, total, offset=offset)
        failed = jnp.where(matmul(share, total) == 0, 0, jnp.nan)
        return jnp.where(fit.converged, jnp.exp(fit.params[0]), failed)

    arrays = (events, at_risk, events[reference], at_risk[reference])
    many = jnp.vectorize(one, signature="(k),(k),(k),(k),()->()")
    return many(*(x[..., None, :] for x in arrays), jnp.array(taus))


def observations(
    model: Model, history: History, response: EitherArray, subject: EitherArray, live: EitherArray
) -> Observations:
    """The standardised rows of a `model`; of concrete arrays, only the `live` ones, in their order."""
    xp = namespace(history, response, live)
    kept: np.ndarray | slice = slice(None)
    if xp is np:
        kept = np.flatnonzero(live)
        live = np.arange(bucket(len(kept))) < len(kept)
        kept = np.resize(kept, len(live))
    columns = (
        xp.where(live, (column(history) + 0.0 * subject)[kept], 0) for column in model.columns
    )
    design = xp.stack([1.0 * live, *columns], 1)
    response, subject = response[kept], subject[kept]
    count = xp.maximum(live.sum(), 1)
    centre = (design.sum(axis=0) / count) * (np.arange(design.shape[1]) > 0)
    design -= centre
    design *= live[:, None]
    spread = xp.sqrt(
        xp.einsum("rp,rp->p", design, design) / count
        if xp is np
        else (design**2).sum(axis=0) / count
    )
    scale = 1 / xp.where(spread > 0, spread, 1)
    design *= scale
    return Observations(design, 1.0 * response, subject, 1.0 * live, centre[1:], scale[1:])
