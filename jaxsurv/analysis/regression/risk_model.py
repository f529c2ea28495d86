"""Predictions and calibration of a fitted model of the lifetime risk."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from jaxsurv.analysis.pipeline.coefficients import check_range, error_and_margin
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.summary import wald_limits
from jaxsurv.core import product_limit
from jaxsurv.core.curves import value_at
from jaxsurv.core.protocols import PyTree
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.sample import Sample
from jaxsurv.errors import InputError, choice, listing
from jaxsurv.estimators.nuisance.cohort import Cohort, cohort
from jaxsurv.execution.compiling import compiled
from jaxsurv.results.scales import IDENTITY, RISK, Scale

_CALIBRATION_GROUPS = 10


def _with_slopes(risk: Callable[..., Array], value: Array, *rest: PyTree) -> tuple[Array, Array]:
    return risk(value, *rest), jax.jacfwd(risk)(value, *rest)


def _observed(data: Cohort, weight: Array) -> tuple[Array, Array]:
    """Each group's Aalen-Johansen risk of the first cause, and its variance."""
    assert data.causes is not None
    by_group = data.member * weight[:, None]
    hazards = product_limit.cause_hazards(data.sets, by_group, data.causes)

    def read(incidence: Array) -> Array:
        return value_at(incidence, data.at, 0)[0, ..., 0]

    variance = jax.vmap(partial(product_limit.incidence_covariance, read), 1)(
        hazards, product_limit.inverse_effective_size(data.sets, by_group)
    )
    return read(product_limit.incidence_from_hazards(hazards)), variance.ravel()


def _limits(
    estimate: np.ndarray, error: np.ndarray, margin: np.ndarray, scale: Scale
) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        low, high = wald_limits(estimate, margin, 1, scale)
    return {"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high}


@dataclass(frozen=True)
class RiskModel:
    """A model whose risks are `risk(fitted.value, details, whitened columns, varying columns)`.

    Attributes:
        varying: which of the design's columns have effects that change with time.
        outcome: the rows' exit ages, causes and entry ages.
    """

    risk: Callable[..., Array]
    fitted: Fitted
    details: dict[str, np.ndarray]
    design: Design
    varying: list[int]
    sample: Sample
    outcome: tuple[np.ndarray, np.ndarray, np.ndarray]
    tau: float

    def _risks(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The risks [r] of raw design rows, and their derivatives [r, k] in the estimates."""
        columns = (self.design.whiten(raw), self.design.standardise(raw)[:, self.varying])
        with working_precision(self.fitted.settings.precision):
            return jax.device_get(
                compiled(_with_slopes, self.risk)(self.fitted.value, self.details, *columns)
            )

    def _profiles(self, frame: pd.DataFrame, others: str) -> tuple[np.ndarray, np.ndarray]:
        """Each profile's risk, with the variables that it leaves out taken from the sample."""
        known = list(self.design.recipe.categories)
        if unknown := [name for name in frame.columns if name not in known]:
            raise InputError(f"A profile may set {listing(known)}, not {listing(unknown)}.")
        share, found = self.sample.weight / self.sample.weight.sum(), []
        for profile in frame.to_dict("records"):
            raw = self.design.recipe.columns(self.sample.frame.assign(**profile))
            risk, slope = self._risks((share @ raw)[None] if others == "means" else raw)
            found.append(
                (risk[0], slope[0]) if others == "means" else (share @ risk, share @ slope)
            )
        risks, slopes = zip(*found, strict=True)
        return np.array(risks), np.array(slopes)

    def __call__(
        self, data: pd.DataFrame | None, others: str | None = None, difference: bool = False
    ) -> pd.DataFrame:
        frame = self.sample.frame if data is None else data
        if others is None:
            risk, slope = self._risks(self.design.recipe.columns(frame))
        else:
            risk, slope = self._profiles(frame, choice("others", others, ("means", "average")))
        check_range(risk, 0, 1, "Check those rows' covariates, or fit with `link='logit'`.")
        index, scale = frame.index, RISK
        if difference:
            if len(frame) < 2:
                raise InputError(
                    "`difference` compares each later row with the first, so it needs two."
                )
            risk, slope, index, scale = (
                risk[1:] - risk[0],
                slope[1:] - slope[0],
                index[1:],
                IDENTITY,
            )
        fitted = self.fitted
        spread = error_and_margin(
            slope, fitted.covariance, fitted.settings.level, fitted.correction
        )
        return pd.DataFrame(_limits(risk, *spread, scale), index)

    def calibration(self) -> pd.DataFrame:
        """The mean predicted and the Aalen-Johansen risk in each tenth of the predicted risks."""
        predicted, weight, pad = (
            self._risks(self.design.raw)[0],
            self.sample.weight,
            self.sample.pad,
        )
        cuts = np.quantile(predicted, np.arange(1, _CALIBRATION_GROUPS) / _CALIBRATION_GROUPS)
        group = np.unique(
            np.searchsorted(cuts.round(12), predicted.round(12)), return_inverse=True
        )[1]
        time, event, entry = self.outcome
        arrays = cohort(
            pad(time),
            pad(event),
            pad(group),
            at=self.tau,
            groups=group.max() + 1,
            causes=2,
            entry=pad(entry),
        )
        with working_precision(self.fitted.settings.precision):
            observed, variance = jax.device_get(compiled(_observed)(arrays, pad(weight, 0)))
        mean = np.bincount(group, weight * predicted) / np.bincount(group, weight)
        error = np.sqrt(np.maximum(variance, 0))
        margin = special.ndtri((1 + self.fitted.settings.level) / 2) * error
        table = pd.DataFrame(
            {
                "rows": np.bincount(group),
                "predicted": mean,
                **_limits(observed, error, margin, RISK),
            }
        )
        return table.rename(columns={"estimate": "observed"})
