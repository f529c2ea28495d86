"""A design that resembles pilot data, with any effect that is asked for."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, special

from jaxsurv.analysis.contrasts.comparison import WeightingOptions, comparison
from jaxsurv.analysis.contrasts.study import Comparison
from jaxsurv.analysis.pipeline.rows import Horizon
from jaxsurv.arguments import Terms
from jaxsurv.core import baseline_hazard, fit_cox, fit_logistic, kaplan_meier, risk_sets
from jaxsurv.data.arguments import table_for
from jaxsurv.data.remedies import offering
from jaxsurv.data.sample import as_frame
from jaxsurv.errors import FitError, InputError
from jaxsurv.simulation.times import censor

_LARGEST_LOG_RATIO = 5.0


@dataclass(frozen=True, eq=False)
class Pilot:
    """Draws confounders from the pilot's rows, and exposure, events and censoring from its models.

    A row's own exposure is not kept: the pilot's chance imbalance would then be part of the population,
    where the propensity model could not remove it.

    Attributes:
        propensity, confounders, risk: for each row; `risk` is its hazard ratio if it is not exposed.
        times, hazard: the times of the events up to `tau`, and the cumulative baseline hazard at them.
        losses, followed: the times of censoring, and the probability of being followed past them.
    """

    propensity: np.ndarray
    confounders: np.ndarray | None
    risk: np.ndarray
    times: np.ndarray
    hazard: np.ndarray
    losses: np.ndarray
    followed: np.ndarray
    tau: float
    phrase: str

    def _rmst(self, log_ratio: float) -> float:
        widths = np.diff(self.times, append=self.tau)
        # Quantiles of the risks stand in for very many rows.
        risk = (
            np.quantile(self.risk, (np.arange(2000) + 0.5) / 2000)
            if len(self.risk) > 2000
            else self.risk
        )
        return float(
            self.times[0]
            + widths @ np.exp(-np.outer(self.hazard * np.exp(log_ratio), risk)).mean(1)
        )

    def log_ratio(self, effect: float) -> float:
        """The exposure's log hazard ratio that changes the population's RMST by `effect`."""
        plain = self._rmst(0)
        most, least = (self._rmst(side * _LARGEST_LOG_RATIO) - plain for side in (-1, 1))
        if not least < effect < most:
            raise InputError(
                f"An effect of {effect:g} cannot be reached. Without exposure the RMST is {plain:.4g}, so "
                f"`effects` can be from {least:.4g} to {most:.4g}."
            )
        bound = _LARGEST_LOG_RATIO
        return float(optimize.brentq(lambda x: self._rmst(x) - plain - effect, -bound, bound))

    def __call__(self, key: Array, size: int, log_ratio: Array) -> Mapping[str, Array]:
        keys = jax.random.split(key, 4)
        rows = jax.random.randint(keys[0], (size,), 0, len(self.risk))
        exposed = 1 * jax.random.bernoulli(keys[3], jnp.asarray(self.propensity)[rows])
        risk = jnp.asarray(self.risk)[rows] * jnp.exp(log_ratio * exposed)

        def first_after(times: np.ndarray, rising: np.ndarray, reached: Array) -> Array:
            return jnp.append(times, jnp.inf)[jnp.searchsorted(rising, reached)]

        death = first_after(
            self.times, self.hazard, jax.random.exponential(keys[1], (size,)) / risk
        )
        loss = first_after(self.losses, 1 - self.followed, jax.random.uniform(keys[2], (size,)))
        time, event = censor(death, jnp.minimum(loss, self.tau))
        found = {"time": time, "event": event, "exposure": exposed}
        return found | (
            {} if self.confounders is None else {"confounders": jnp.asarray(self.confounders)[rows]}
        )


@offering(["cause", "censored"])
def pilot(
    data: object, tau: float, confounders: Terms | None, options: WeightingOptions, **columns: str
) -> Pilot:
    """Fit the design to a table, in float64. `columns` names its time, event and exposure."""
    frame = table_for(
        as_frame(data, "design"), {**options, **columns, "confounders": confounders}
    ).frame
    study: Comparison = comparison(
        frame,
        options,
        time=columns["time"],
        event=columns["event"],
        exposure=columns["exposure"],
        confounders=confounders,
        horizon=Horizon("tau", np.array([tau])),
    )
    if len(study.groups) != 2:
        raise InputError(
            f"Power is for two groups, but {columns['exposure']!r} has {len(study.groups)}."
        )
    exposed, ones = 1 * (study.groups.codes != study.groups.reference), np.ones(len(study.time))
    design = np.zeros((len(ones), 0)) if study.confounders is None else study.confounders.whiten()
    design = design[:, np.abs(design).max(axis=0) > 0]
    died, end = study.event != 0, study.merged_at[-1]
    sets, terms = (
        risk_sets(study.time, died & (study.time <= end)),
        np.column_stack([exposed, design]),
    )
    fit = jax.jit(fit_cox)(terms, sets, ones)
    if not fit.converged:
        raise FitError(
            "The Cox model of the pilot data does not converge. Use fewer `confounders`."
        )
    intercepted = np.column_stack([ones, design])
    exposure = jax.jit(fit_logistic)(intercepted, exposed, ones)
    if not exposure.converged:
        raise FitError(
            "The confounders predict the exposure perfectly in some of the pilot data. Use fewer "
            "`confounders`, or merge rare categories."
        )
    effects = np.asarray(fit.params)
    steps = np.asarray(jax.jit(baseline_hazard)(terms @ effects, sets, ones))
    lost = risk_sets(study.time, ~died, leaves_first=died)
    return Pilot(
        special.expit(intercepted @ np.asarray(exposure.params)),
        design if design.size else None,
        np.exp(design @ effects[1:]),
        np.asarray(sets.time)[steps > 0],
        np.cumsum(steps[steps > 0]),
        np.asarray(lost.time),
        np.asarray(jax.jit(kaplan_meier)(lost, ones)),
        end,
        f"like {len(ones):,} pilot rows, {study.adjustment()}",
    )
