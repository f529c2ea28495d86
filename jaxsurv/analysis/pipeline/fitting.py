"""Run an estimator on a sample, with whichever kind of variance the user chose."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv.analysis.pipeline.clusters import (
    bootstrap_correction,
    corrects_clusters,
    influence_correction,
    jackknife_correction,
    warn_of_few_clusters,
)
from jaxsurv.analysis.pipeline.options import Settings, scheduler_errors
from jaxsurv.analysis.pipeline.precision import check_rounding, in_float64
from jaxsurv.core.estimate import Estimate, Status
from jaxsurv.core.protocols import (
    Estimator,
    HasClassicVariance,
    HasQuickInfluence,
    HasReplicateForm,
    PyTree,
    Refinable,
    cost_of,
)
from jaxsurv.core.solver import Solution
from jaxsurv.data.sample import Sample
from jaxsurv.errors import FitError, InputError, counted, warn
from jaxsurv.execution.compiling import Program, compiled
from jaxsurv.execution.retracing import is_constant
from jaxsurv.execution.waiting import doing
from jaxsurv.inference import Replicates, bootstrap, influence, jackknife
from jaxsurv.inference.bootstrap import start_bootstrap
from jaxsurv.inference.few_clusters import Correction
from jaxsurv.inference.outputs import NOT_FINITE, warm_started
from jaxsurv.results.origins import Part

MAX_JACKKNIFE_WORK = 10**10

Explanation = Callable[[Solution], str]

_FAILURES = {
    Status.EMPTY_GROUP: "lost a whole group",
    Status.NOT_CONVERGED: "did not converge",
    Status.INACCURATE: "had risks too far apart to average accurately",
    Status.INVALID: "had propensity scores that are not probabilities",
    NOT_FINITE: "gave no finite estimate",
}


@dataclass(frozen=True)
class Fitted:
    """k estimates and their uncertainty, as NumPy arrays.

    Attributes:
        output: the estimator's whole output on the full sample.
        value: [k] the estimates, flattened.
        covariance: [k, k]; NaN when no variance was asked for.
        influence: [k, units] influence values by row or cluster, where they were computed.
        leverage: [units] where intervals get the small-sample correction for heavy weights.
        draws: [B, k] the bootstrap replicates that succeeded, where there was a bootstrap.
        note: where the intervals come from, as a sentence.
        diagnostics: counts of failed replicates, where there was a bootstrap; in float32, the
            rounding error.
        correction: where intervals get the small-sample correction by cluster instead.
        part: the fit, as the rows of a summary refer to it. `value` is `matrix` times its estimates.
        bundles: as in `Sample`.
    """

    output: Estimate
    value: np.ndarray
    covariance: np.ndarray
    settings: Settings
    note: str
    influence: np.ndarray | None = None
    leverage: np.ndarray | None = None
    draws: np.ndarray | None = None
    diagnostics: Mapping[str, object] = dataclasses.field(default_factory=dict)
    correction: Correction | None = None
    part: Part | None = None
    matrix: np.ndarray | None = None
    bundles: np.ndarray | None = None

    def checked_against(self, exact: np.ndarray | None) -> "Fitted":
        """The same, with a diagnostic of how far the estimates are from those `exact` to float64."""
        rounding = check_rounding(self.value, exact, np.sqrt(np.abs(np.diag(self.covariance))))
        return dataclasses.replace(self, diagnostics={**self.diagnostics, **rounding})

    def without_noise(self) -> "Fitted":
        """The same with no variance at all for the estimates whose variance is only rounding."""
        # Models are fitted to standardised columns, so their standard errors are on the scale of 1.
        eps = float(np.finfo(self.settings.precision).eps)
        least = np.maximum(1e-13 * np.abs(self.value), max(1e-13, 4 * eps) * bool(self.output.fits))
        noise = np.sqrt(np.abs(np.diag(self.covariance))) < least
        if not noise.any():
            return self
        kept = np.diag(1.0 * ~noise)
        return dataclasses.replace(
            self,
            covariance=kept @ self.covariance @ kept,
            influence=None if self.influence is None else self.influence * ~noise[:, None],
            draws=None if self.draws is None else np.where(noise, self.value, self.draws),
            correction=self.correction and self.correction.transformed(kept),
        )

    def transformed(self, matrix: np.ndarray) -> "Fitted":
        """The same for `matrix @ value`; influence values only where intervals or tests use them."""
        users = (self.draws, self.leverage, self.settings.cluster, self.settings.survey_strata)
        needed = any(x is not None for x in users)
        return dataclasses.replace(
            self,
            value=matrix @ self.value,
            covariance=matrix @ self.covariance @ matrix.T,
            influence=matrix @ self.influence if needed and self.influence is not None else None,
            draws=None if self.draws is None else self.draws @ matrix.T,
            correction=self.correction and self.correction.transformed(matrix),
            matrix=matrix if self.matrix is None else matrix @ self.matrix,
        )


def evaluate(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Run a hashable array function, compiled once for each shape, and return NumPy arrays."""
    return jax.device_get(compiled(function)(*arguments))


def _plain(estimator: Estimator, data: PyTree, weight: Array) -> Estimate:
    output = estimator(data, weight)
    # Only influence intervals use the leverages, so they are not compiled.
    return output._replace(details={**output.details, "leverage": None})


def _influence(estimator: Estimator, data: PyTree, weight: Array) -> tuple[Estimate, Array]:
    quick = (
        estimator.quick_influence(data, weight)
        if isinstance(estimator, HasQuickInfluence)
        else None
    )
    return quick or influence(estimator, data, weight)[:2]


def _classic(estimator: HasClassicVariance, data: PyTree, weight: Array) -> tuple[Estimate, Array]:
    output = estimator(data, weight)  # type: ignore[operator]
    return output, estimator.classic_covariance(data, weight, output)


def estimate(
    estimator: Estimator,
    data: PyTree,
    sample: Sample,
    settings: Settings,
    *,
    explain: Mapping[str, Explanation] | None = None,
    strata: np.ndarray | None = None,
) -> tuple[Estimator, Fitted]:
    """Estimate, refuse a failed fit, and find the covariance. The estimator returned may be refined.

    Args:
        estimator: returns an `Estimate`, and may have any of the parts in `core.protocols`.
        data: its data, padded as `sample.pad` does, with a field `start` if it fits models.
        sample: the rows behind the data.
        settings: the user's choices.
        explain: for each model by name, what to tell the user if it does not converge.
        strata: [n] what a stratified bootstrap holds fixed.
    """
    weight = sample.pad(sample.weight, 0)
    if settings.variance == "bootstrap":
        start(estimator, data, sample, settings)
    output, values, covariance = _full_sample(estimator, data, weight, sample, settings)
    if isinstance(estimator, Refinable) and (finer := estimator.refined(output)) != estimator:
        return estimate(finer, data, sample, settings, explain=explain, strata=strata)
    exact = in_float64(settings.precision, _program(_plain, estimator), data, weight)
    if exact is not None:
        refuse_failure(exact, explain or {})
        if output.status != Status.OK or not np.isfinite(output.value).all():
            raise FitError(
                "The analysis fails in float32 on these data. Use `precision='float64'`."
            )
    refuse_failure(output, explain or {})
    if covariance is not None and not np.isfinite(covariance).all():
        raise FitError("The variance is not finite on these data. Try `variance='bootstrap'`.")
    with scheduler_errors():
        fitted = _with_variance(
            estimator, data, sample, settings, strata, output, values, covariance
        ).without_noise()
    if settings.variance == "classic" and (sample.weight != 1).any():
        _note_counted_weights(estimator, data, weight, sample, fitted)
    warn_of_few_clusters(sample, settings)
    return estimator, fitted if exact is None else fitted.checked_against(exact.value)


def _note_counted_weights(
    estimator: Estimator, data: PyTree, weight: np.ndarray, sample: Sample, fitted: Fitted
) -> None:
    """Warn of a model-based variance, which shrinks when all the weights are multiplied."""
    output, _, covariance = _full_sample(estimator, data, 4 * weight, sample, fitted.settings)
    assert covariance is not None
    grown = np.sum(np.square(output.value)) / (fitted.value @ fitted.value or np.inf) or 1
    if np.trace(covariance) < 0.6 * grown * np.trace(fitted.covariance):
        warn(
            "This model's classic variance reads `weights` as counts of subjects, so it is wrong for "
            "sampling or balancing weights. Use `variance='influence'` for those, or `counts` for a "
            "frequency table."
        )


def start(estimator: Estimator, data: PyTree, sample: Sample, settings: Settings) -> None:
    """Begin to compile all that `fit` will run, side by side in the background."""
    if not is_constant(estimator) or (
        settings.variance == "classic" and not isinstance(estimator, HasClassicVariance)
    ):
        return
    weight = sample.pad(sample.weight, 0)
    first = _first_pass(settings)
    shapes = _program(first, estimator).start(data, weight).out_info
    if settings.variance == "bootstrap" and settings.replicates and settings.scheduler is None:
        start_bootstrap(
            _replicate_form(estimator),
            warm_started(data, shapes if first is _plain else shapes[0]),
            weight,
            settings.replicates,
            settings.resampling == "bayesian",
            settings.batch_size,
        )


def _program(function: Callable[..., PyTree], estimator: Estimator) -> Program:
    return compiled(function, estimator, cost=cost_of(estimator))


def run_once(estimator: Estimator, data: PyTree, weight: np.ndarray) -> Estimate:
    """The estimator's output alone."""
    return jax.device_get(_program(_plain, estimator)(data, weight))


def influence_values(estimator: Estimator, data: PyTree, weight: np.ndarray) -> np.ndarray:
    """[k, padded rows] by the program that the influence variance uses."""
    return np.asarray(_program(_influence, estimator)(data, weight)[1], float)


def _replicate_form(estimator: Estimator) -> Estimator:
    return estimator.for_replicates if isinstance(estimator, HasReplicateForm) else estimator


def _first_pass(settings: Settings) -> Callable[..., PyTree]:
    kind = settings.variance
    if kind == "influence" or (kind == "bootstrap" and settings.interval == "bca"):
        return _influence
    return _classic if kind == "classic" else _plain


def _full_sample(
    estimator: Estimator, data: PyTree, weight: np.ndarray, sample: Sample, settings: Settings
) -> tuple[Estimate, np.ndarray | None, np.ndarray | None]:
    """The output, with the influence values and the covariance if the same pass gives them."""
    first = _first_pass(settings)
    if first is _classic and not isinstance(estimator, HasClassicVariance):
        raise InputError("This method has no classic variance formula. Use `variance='influence'`.")
    with doing("fitting"):
        found = jax.device_get(_program(first, estimator)(data, weight))
    if first is _plain:
        return found, None, None
    if first is _classic:
        return found[0], None, found[1]
    values = sample.by_unit(found[1])
    if settings.survey_strata is not None:
        values = settings.survey_strata.terms(sample, values)
    return found[0], values, values @ values.T


def _with_variance(
    estimator: Estimator,
    data: PyTree,
    sample: Sample,
    settings: Settings,
    strata: np.ndarray | None,
    output: Estimate,
    values: np.ndarray | None,
    covariance: np.ndarray | None,
) -> Fitted:
    kind, cluster = settings.variance, sample.pad(sample.cluster)
    value = np.ravel(output.value).astype(float)
    level = f"{100 * settings.level:g}%"
    units = "" if cluster is None else f", by {counted(sample.units, 'cluster')}"
    made = partial(Fitted, output, value, settings=settings, influence=values)
    by_cluster, corrected = corrects_clusters(sample, settings), ", with a small-sample correction"
    leverage = output.details.get("leverage") if settings.small_sample else None
    if kind == "influence" and (survey := settings.survey_strata) is not None:
        df = survey.df(sample)
        note = (
            f"{level} confidence intervals from the influence function{units} within the strata of "
        )
        note += (
            f"{survey.column}{f', on {df:,} design degrees of freedom' * settings.small_sample}."
        )
        correction = Correction(df) if settings.small_sample else None
        return made(np.asarray(covariance, float), note=note, correction=correction)
    if kind == "influence" and (by_cluster or leverage is not None):
        assert values is not None
        leverage = None if leverage is None else sample.by_unit(leverage[None])[0]
        if leverage is not None and sample.bundles is not None:
            leverage = leverage / np.sqrt(sample.bundles)
        correction = None
        if by_cluster:
            correction = influence_correction(
                estimator, data, sample, settings, output, values, leverage
            )
        return made(
            np.asarray(covariance, float),
            note=f"{level} confidence intervals from the influence function{units}{corrected}.",
            leverage=None if correction else leverage,
            correction=correction,
            bundles=sample.bundles,
        )
    units += corrected * by_cluster
    if kind in ("influence", "classic"):
        origin = "the influence function" if kind == "influence" else "the classic formula"
        return made(
            np.asarray(covariance, float),
            note=f"{level} confidence intervals from {origin}{units}.",
        )
    if kind == "bootstrap" and settings.replicates == 0:
        return made(np.full((len(value),) * 2, np.nan), note="No intervals were asked for.")

    data, weight = warm_started(data, output), sample.pad(sample.weight, 0)
    # Rows are drawn by their place in the user's data, whatever order the estimator has them in.
    unit = sample.pad(np.arange(len(sample))) if cluster is None else cluster
    running = {name: getattr(settings, name) for name in ("batch_size", "progress", "scheduler")}
    running["cluster"] = unit
    if kind == "jackknife":
        left_out = _jackknife(estimator, data, weight, sample, running)
        return made(
            left_out.covariance,
            note=f"{level} confidence intervals from the jackknife{units}.",
            correction=jackknife_correction(left_out.usable) if by_cluster else None,
        )
    strata = _resampling_strata(strata, sample, settings)
    bayesian = settings.resampling == "bayesian"
    replicates = bootstrap(
        _replicate_form(estimator),
        data,
        weight,
        replicates=settings.replicates,
        seed=settings.seed,
        strata=sample.pad(strata),
        bayesian=bayesian,
        **running,
    )
    counts = _count_failures(replicates)
    lost = f", of which {replicates.failed:,} failed" if replicates.failed else ""
    interval = "BCa" if settings.interval == "bca" else settings.interval
    note = (
        f"{level} {interval} confidence intervals from {settings.replicates:,} {settings.resampling} "
        f"bootstrap replicates{units} (seed {settings.seed}){lost}."
    )
    return made(
        replicates.covariance,
        note=note,
        draws=replicates.usable,
        diagnostics={"bootstrap": counts},
        correction=bootstrap_correction(sample.units, strata, bayesian) if by_cluster else None,
    )


def refuse_failure(output: Estimate, explain: Mapping[str, Explanation]) -> None:
    """Turn the status of a full-sample estimate into an error."""
    for name, solution in output.fits.items():
        if not np.all(solution.converged):
            reason = explain[name](solution) if name in explain else "Try a simpler model."
            raise FitError(f"The {name} model did not converge. {reason}")
    if output.status != Status.OK or not np.isfinite(output.value).all():
        raise FitError(f"The analysis {_FAILURES[int(output.status) or NOT_FINITE]} on these data.")


def _jackknife(
    estimator: Estimator, data: PyTree, weight: np.ndarray, sample: Sample, running: dict[str, Any]
) -> Replicates:
    units = sample.units
    if units * len(sample) > MAX_JACKKNIFE_WORK:
        raise InputError(
            f"The jackknife would refit {len(sample):,} rows {units:,} times. At this size "
            "`variance='influence'` gives practically the same answer."
        )
    left_out = jackknife(estimator, data, weight, **running)
    if left_out.failed:
        raise FitError(
            f"{left_out.failed:,} of {units:,} jackknife fits failed, so there is no jackknife "
            "variance. Simplify the model, or use `variance='influence'`."
        )
    return left_out


def _resampling_strata(
    strata: np.ndarray | None, sample: Sample, settings: Settings
) -> np.ndarray | None:
    if settings.resampling != "stratified":
        return None
    if strata is None:
        raise InputError("`resampling='stratified'` needs groups or strata, and there are none.")
    if sample.cluster is not None:
        of_cluster = np.zeros(sample.units, strata.dtype)
        of_cluster[sample.cluster] = strata
        if (of_cluster[sample.cluster] != strata).any():
            raise InputError(
                f"Some clusters of {settings.cluster!r} span more than one group, so they cannot be "
                "resampled within groups. Use `resampling='ordinary'`."
            )
        # A stratum that is one cluster, as a matched set is, would be the same in every replicate.
        alone = np.bincount(of_cluster)[strata] == 1
        strata = np.where(alone, strata[alone.argmax()], strata)
    return strata


def _count_failures(replicates: Replicates) -> dict[str, int]:
    total = len(replicates.status)
    reasons = {text: int(np.sum(replicates.status == code)) for code, text in _FAILURES.items()}
    reasons = {text: count for text, count in reasons.items() if count}
    if reasons:
        listed = "; ".join(f"{count:,} {text}" for text, count in reasons.items())
        message = f"{replicates.failed:,} of {total:,} bootstrap replicates failed ({listed})"
        remedy = "`resampling='bayesian'` keeps every row in every replicate."
        if total - replicates.failed < max(2, total / 2):
            raise FitError(f"{message}, too many for an interval. {remedy}")
        warn(f"{message}. The intervals use the others and may be too narrow. {remedy}")
    return {"replicates": total, "failed": replicates.failed, **reasons}
