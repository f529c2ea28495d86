"""The middle of every analysis: `fit`, which leaves a model that can be run again under other weights."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.external import (
    external_errors,
    external_part,
    with_external_variance,
)
from jaxsurv.analysis.pipeline.fitting import (
    Explanation,
    Fitted,
    estimate,
    influence_values,
    refuse_failure,
    run_once,
)
from jaxsurv.analysis.pipeline.options import Settings
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.summary import Rows, summarise
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.protocols import Estimator, PyTree
from jaxsurv.data.sample import FIRST_ROW, Sample
from jaxsurv.errors import InputError, holding_warnings
from jaxsurv.inference.few_clusters import Correction
from jaxsurv.inference.small_sample import MOST_LEVERAGE
from jaxsurv.results.origins import Origin, Part, Readout, Subjects


@dataclass(frozen=True, eq=False)
class Model:
    """An estimator with its padded data, the `sample` behind them, and how its intervals were made.

    Attributes:
        leverage, correction: as in `Fitted`.
        fixed: phrases for what was learnt from the data beforehand, and does not follow the weights.
    """

    estimator: Estimator
    data: PyTree
    sample: Sample
    settings: Settings
    strata: np.ndarray | None = None
    leverage: np.ndarray | None = None
    correction: Correction | None = None
    fixed: tuple[str, ...] = ()

    @property
    def frame(self) -> pd.DataFrame:
        """The rows, in the columns that the analysis names."""
        return self.sample.frame

    @property
    def weight(self) -> np.ndarray:
        """The padded case weights."""
        return self.sample.pad(self.sample.weight, 0)

    @property
    def source(self) -> np.ndarray:
        """The row of the sample that each padded row is, or copies."""
        return self.sample.pad(np.arange(len(self.sample)))

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """[k, n] from `values` [k, padded rows]."""
        found, live = np.zeros((len(values), len(self.sample))), self.weight > 0
        found[:, self.source[live]] = values[:, live]
        return found

    def fitted(self, part: Part) -> Fitted:
        """What is still known of the fit that left this model in `part`."""
        output = Estimate(part.value, np.zeros((), int), {}, {})  # type: ignore[arg-type]
        known = (output, part.value, part.covariance, self.settings, "")
        return Fitted(*known, draws=part.draws, correction=self.correction)

    def people(self) -> np.ndarray:
        """[n] codes that join the rows of one subject."""
        if self.sample.bundles is not None:
            raise InputError("A frequency table this large has no single subjects to remove.")
        if self.settings.subject in self.frame and self.sample.firsts is None:
            return pd.factorize(self.frame[self.settings.subject])[0]
        return np.arange(len(self.sample))

    def names(self) -> pd.Index:
        """[n] the subjects' identifiers if the call named them, and otherwise the rows' labels."""
        named = self.settings.subject in self.frame
        return pd.Index(self.frame[self.settings.subject]) if named else self.frame.index

    def influence(self) -> np.ndarray:
        """[k, n] for the flattened estimates."""
        with working_precision(self.settings.precision):
            return self.by_row(influence_values(self.estimator, self.data, self.weight))

    def outside_influence(self) -> np.ndarray:
        """[k, m] the same for the rows of another sample."""
        rows = self.settings.outside
        assert rows is not None
        with working_precision(self.settings.precision):
            return np.asarray(
                external_errors(self.estimator, self.data, self.weight) @ rows.shares.T
            )

    def corrected(self, influence: np.ndarray) -> tuple[np.ndarray, Correction | None] | None:
        """The same as the intervals' small-sample correction has them; None if there is none."""
        unit = np.arange(len(self.sample)) if self.sample.cluster is None else self.sample.cluster
        if self.correction is not None and self.correction.terms is not None:
            # A cluster's term is shared among its rows, to be summed again.
            return self.correction.terms[:, unit] / np.bincount(unit)[unit], self.correction
        if self.correction is not None:
            return influence * self.correction.inflation**0.5, self.correction
        if self.leverage is None:
            return None
        leverage = self.leverage[unit]
        if self.sample.cluster is None and self.sample.order is not None:
            leverage = self.sample.unpad(self.leverage)
        return influence / np.sqrt(1 - leverage.clip(0, MOST_LEVERAGE)), None

    def without(self, rows: np.ndarray, origin: Origin, test: bool) -> tuple[float, float]:
        """One row's estimate and, to `test`, its p-value once the `rows` [n] are left out."""
        if getattr(self.data, "matches", None) is not None:
            raise InputError(
                "Without some subjects others would be matched, so there is no fragility. Use weighting."
            )
        for check in self.sample.checks:
            check(~rows)
        sample, readout = (
            replace(self.sample, weight=self.sample.weight * ~rows),
            Readout.of([origin]),
        )
        with working_precision(self.settings.precision), holding_warnings():
            if not test:
                output = run_once(self.estimator, self.data, sample.pad(sample.weight, 0))
                refuse_failure(output, {})
                return float(readout(np.ravel(output.value).astype(float))[0]), np.nan
            quiet = replace(self.settings, progress=False, scheduler=None)
            fitted = estimate(self.estimator, self.data, sample, quiet, strata=self.strata)[1]
            weight = sample.pad(sample.weight, 0)
            fitted = with_external_variance(fitted, self.estimator, self.data, weight)
        if origin.matrix is not None:
            fitted = fitted.transformed(origin.matrix)
        null = (origin.null - origin.shift) / origin.factor
        picks, against = np.array([[origin.pick], [origin.against]])
        row = summarise(fitted, [Rows({}, picks, origin.kind, against, origin.scale, True, null)])
        return origin.factor * row["estimate"].item() + origin.shift, row["p_value"].item()


def _subjects(sample: Sample, settings: Settings) -> Subjects:
    frame = sample.frame
    place = frame[FIRST_ROW].to_numpy() if FIRST_ROW in frame else np.flatnonzero(sample.used)
    if sample.firsts is not None and FIRST_ROW not in frame:
        place = np.repeat(place, np.diff(sample.firsts, append=len(sample)))
    if sample.cluster is None:
        return Subjects(frame.index, place, None)
    name = settings.cluster if settings.cluster is not None else settings.subject
    named = isinstance(name, str | int) and name in frame and frame[name].nunique() == sample.units
    if named:
        return Subjects(frame.index, place, frame[name].to_numpy())
    # Matched sets, or the copies of a subject, go by the label of their first row.
    first = np.unique(sample.cluster, return_index=True)[1]
    labels = pd.Series(frame.index.to_flat_index()[first]).astype(str)
    labels += " " + labels.groupby(labels).cumcount().astype(str)
    return Subjects(frame.index, place, labels.to_numpy()[sample.cluster])


def kept(fitted: Fitted, model: Model) -> Fitted:
    """`fitted`, with the part that lets the rows of its summary find the `model` again."""
    survey, outside = fitted.settings.survey_strata, model.settings.outside
    subjects = _subjects(model.sample, model.settings)
    subjects.strata = survey and survey.sizes(model.sample)
    if outside is not None and external_part(model.data) is not None:
        subjects.outside = outside.frame
    exact = fitted.settings.variance == "influence" and model.sample.bundles is None
    exact &= survey is None and subjects.outside is None
    part = Part(fitted.value, fitted.covariance, fitted.draws, [subjects], exact=exact)
    # A life table is shared by many fits, and is not counted.
    arrays = jax.tree.leaves(model.data, is_leaf=lambda x: hasattr(x, "diagonals"))
    size = sum(getattr(x, "nbytes", 0) for x in arrays) + 8 * model.frame.size
    part.keep(replace(model, leverage=fitted.leverage, correction=fitted.correction), size)
    return replace(fitted, part=part)


def fit(
    estimator: Estimator,
    data: PyTree,
    sample: Sample,
    settings: Settings,
    *,
    explain: Mapping[str, Explanation] | None = None,
    strata: np.ndarray | None = None,
    fixed: tuple[str, ...] = (),
) -> Fitted:
    """`fitting.estimate`, for an analysis. `fixed` is as in `Model`."""
    estimator, fitted = estimate(estimator, data, sample, settings, explain=explain, strata=strata)
    fitted = with_external_variance(fitted, estimator, data, sample.pad(sample.weight, 0))
    return kept(fitted, Model(estimator, data, sample, settings, strata, fixed=fixed))
