"""`target_population`: the means to carry a comparison to, and whether the data can reach them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self, TypedDict

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.analysis.pipeline.imbalance import Weighted, imbalance
from jaxsurv.analysis.pipeline.options import Settings, keyword_set
from jaxsurv.analysis.pipeline.rows import CheckedRows
from jaxsurv.analysis.pipeline.terms import check_reach_of_terms
from jaxsurv.arguments import Form
from jaxsurv.core.protocols import External
from jaxsurv.data.columns import joint_levels, non_negative
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.sample import FEW_CLUSTERS, Sample, as_frame
from jaxsurv.errors import InputError, counted, listing, warn
from jaxsurv.estimators.nuisance.transport import Transport, transport_weights
from jaxsurv.results.origins import Outside

_FEWEST_EFFECTIVE, _LEAST_SHARE, _FEWEST_ROWS, _MOST_OUTSIDE = 30, 0.1, 10, 0.05
_COUNT = "(number of subjects)"


@keyword_set
class TargetOptions(TypedDict, total=False):
    """Arguments for another population:

    target_population: adjust to this population in place of the sample. It is a table of its subjects,
        with any `weights`, `counts` or `cluster`, whose sampling error is allowed for; or
        a mapping from terms of `confounders` to published means,
        which with `balancing="entropy"` gives a matching-adjusted indirect comparison (MAIC).
    """

    target_population: Annotated[
        pd.DataFrame | str | Path | Mapping[str, float], Form.FILE_OR_MEANS
    ]


def check_target_options(options: Mapping[str, object]) -> None:
    """Refuse the arguments that would choose the population in another way."""
    clashes = [x for x in ("by", "subgroups", "trim", "learner", "penalty") if x in options]
    clashes += [
        f"{name}={options[name]!r}"
        for name, refused in {
            "estimand": ("att", "overlap"),
            "balancing": ("matching",),
            "variance": ("classic",),
        }.items()
        if options.get(name) in refused
    ]
    if clashes:
        raise InputError(
            f"`target_population` cannot go with `{clashes[0]}`. Leave one of them out."
        )


def _clusters(frame: pd.DataFrame, settings: Settings) -> np.ndarray | None:
    """[N] the clusters of a target's rows, if it has the column of `cluster` and several of them."""
    if settings.cluster is None:
        return None
    names = [settings.cluster]
    if survey := settings.survey_strata:
        names = [settings.cluster.removesuffix(f" within {survey.column}")]
        names += [survey.column] * (survey.column in frame)
    if names[0] not in frame or frame[names[0]].isna().all():
        return None
    if frame[names].isna().any(axis=None):
        raise InputError(
            f"`target_population` has missing values of {listing(names)}. Fill them in."
        )
    codes = joint_levels(frame, names).codes
    if 1 < codes.max() + 1 < min(FEW_CLUSTERS, len(frame)):
        warn(
            f"`target_population` has only {codes.max() + 1} clusters, so the intervals may be too "
            f"narrow. If those clusters are the whole population, drop its column {names[0]!r}."
        )
    return codes if codes.any() else None


@dataclass(frozen=True)
class TargetPopulation:
    """The q terms of a `design` at the `places` [q], and their `means` [q] in another population.

    Attributes:
        rows: [N, q] that population's own, if it has any.
        weight, count: [N] their sampling weights, and how many subjects each stands for.
        frame: their variables and counts, by whose labels and values results that share rows are paired.
        cluster: [N] the codes of their clusters, or None.
    """

    design: Design
    places: list[int]
    means: np.ndarray
    rows: np.ndarray | None
    weight: np.ndarray = field(default_factory=lambda: np.ones(0))
    count: np.ndarray = field(default_factory=lambda: np.ones(0))
    frame: pd.DataFrame | None = None
    cluster: np.ndarray | None = None

    @classmethod
    def of(cls, given: object, design: Design | None, settings: Settings) -> Self:
        """Read a mapping, or a table with any columns of `weights`, `counts` and `cluster` that it has."""
        if design is None or not design.names:
            raise InputError(
                "`target_population` needs `confounders`: the characteristics in which it differs."
            )
        if not isinstance(given, Mapping):
            frame = as_frame(given, "target_population")
            if absent := [x for x in design.recipe.categories if x not in frame]:
                raise InputError(f"`target_population` has no column {listing(absent)}.")
            if settings.weights is not None and settings.weights not in frame:
                warn(
                    f"`target_population` has no column {settings.weights!r}, so its rows are not "
                    "weighted. Give its weights that name, or add a column of ones to confirm this."
                )
            weight, count = (
                non_negative(frame[x], "Correct it in `target_population`.")
                if x in frame
                else np.ones(len(frame))
                for x in (settings.weights, settings.counts)
            )
            if count @ (weight > 0) < _FEWEST_ROWS:
                raise InputError(
                    f"`target_population` has {counted(len(frame), 'row')}, and each is taken as a "
                    "subject. Give published means as a mapping, such as {'age': 56}."
                )
            try:
                rows = design.recipe.columns(frame)
            except InputError as error:
                raise InputError(f"In `target_population`: {error}") from None
            kept, means = weight * count > 0, np.average(rows, 0, weight * count)
            variables = frame[[*design.recipe.categories]].assign(**{_COUNT: count})
            own = (rows[kept], weight[kept], count[kept], variables[kept])
            cluster = _clusters(frame[kept], settings)
            return cls(design, list(range(len(design.names))), means, *own, cluster)
        if not given or not set(given) <= set(design.names):
            raise InputError(
                f"`target_population` must give the means of some terms of `{design.formula.argument}`, "
                f"which are {listing(design.names)}, but it names {listing(given)}."
            )
        numeric = pd.to_numeric(pd.Series(list(given.values()), dtype=object), errors="coerce")
        if not np.isfinite(numeric.to_numpy(float)).all():
            raise InputError("The means in `target_population` must be finite numbers.")
        return cls(design, [design.names.index(x) for x in given], numeric.to_numpy(float), None)

    @property
    def names(self) -> list[str]:
        """The terms."""
        return [self.design.names[x] for x in self.places]

    @property
    def phrase(self) -> str:
        """Its name in a sentence."""
        if self.rows is not None:
            return (
                f"a target population of {counted(round(self.count.sum()), 'subject')}"
                + " with weights" * bool(np.ptp(self.weight))
            )
        means = ", ".join(f"{x} {y:g}" for x, y in zip(self.names, self.means, strict=True))
        return f"a population with the means {means}"

    @cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The rows' shares [N, r] in the independent errors of the means, and their effects [q, r]."""
        if self.rows is None:
            return None
        share = self.weight / (self.weight @ self.count)
        pulls = (self.rows - self.means) @ self._rotation * share[:, None]
        if self.cluster is None:
            pulls, units = pulls * np.sqrt(self.count)[:, None], self.count.sum()
        else:
            # A cluster's error is shared among its rows so that their squares add up to its own.
            sums = np.stack([np.bincount(self.cluster, self.count * x) for x in pulls.T], axis=1)
            pulls, units = (
                (sums / np.sqrt(np.bincount(self.cluster))[:, None])[self.cluster],
                len(sums),
            )
        shares, sizes, axes = np.linalg.svd(pulls / np.sqrt(1 - 1 / units), False)
        return shares, axes.T * sizes

    @cached_property
    def _rotation(self) -> np.ndarray:
        """[q, q] makes the terms uncorrelated in the data."""
        sizes, axes = np.linalg.eigh(
            np.atleast_2d(np.corrcoef(self.design.raw[:, self.places], rowvar=False))
        )
        return np.asarray(axes / np.sqrt(sizes) / self.design.spread[self.places, None])

    @property
    def outside(self) -> Outside | None:
        """Its rows, if it has any, with their shares in those errors."""
        return self._errors and Outside(self.frame, self._errors[0])

    def arrays(self, sample: Sample) -> Transport:
        """What an estimator takes, on uncorrelated columns."""
        raw, centre = self.design.raw[:, self.places], self.design.centre[self.places]
        means = External((self.means - centre) @ self._rotation, self._errors and self._errors[1])  # type: ignore[arg-type]
        return Transport(sample.pad((raw - centre) @ self._rotation), means)

    def checked(self, rows: CheckedRows) -> pd.DataFrame:
        """The diagnostic "target", with an error or a warning where the populations do not overlap."""
        raw, sample, groups = self.design.raw[:, self.places], rows.sample, rows.groups
        if rows.horizon.binding and not callable(rows.horizon.times):
            check_reach_of_terms(rows, self.design)
        for code in range(len(groups)):
            own = raw[groups.codes == code]
            low, high = own.min(axis=0), own.max(axis=0)
            for place in np.flatnonzero((self.means <= low) | (self.means >= high)):
                raise InputError(
                    f"`target_population` has a mean of {self.means[place]:g} for {self.names[place]!r}, "
                    f"but in {groups.name(code)} that runs from {low[place]:g} to {high[place]:g}, and the "
                    "mean must lie strictly inside. Check its unit. If the target lacks a category, leave "
                    "out those rows with `where`."
                )
        factor = sample.unpad(
            evaluate(transport_weights, self.arrays(sample), sample.pad(sample.weight, 0))
        )
        if not np.isfinite(factor).all():
            raise InputError(
                f"No weights give the data all the means of {listing(self.names)} in `target_population` "
                "at once, so the populations do not overlap. Leave out a term."
            )
        final = sample.weight * factor
        effective, size = (
            final.sum() ** 2 / np.sum(final**2 / sample.subjects),
            sample.subjects.sum(),
        )
        if effective < max(_LEAST_SHARE * size, min(_FEWEST_EFFECTIVE, size / 2)):
            warn(
                f"The data overlap little with `target_population`: their {size:,.0f} rows have an "
                f"effective sample size of {effective:.1f} there, so the intervals may be too narrow."
            )
        if self.rows is not None:
            self._compare(raw, self.rows, final)
        table = {
            "term": self.names,
            "sample": np.average(raw, 0, sample.weight),
            "target": self.means,
        }
        return pd.DataFrame(table).assign(effective_size=effective)

    def _compare(self, raw: np.ndarray, rows: np.ndarray, final: np.ndarray) -> None:
        mass = self.weight * self.count
        outside = np.average((rows < raw.min(axis=0)) | (rows > raw.max(axis=0)), 0, mass)
        if outside.max() > _MOST_OUTSIDE + 5 / len(raw) + 1 / len(rows):
            warn(
                f"The populations do not overlap: {outside.max():.0%} of `target_population` lies outside "
                f"the data's range of {self.names[outside.argmax()]!r}. Restrict it to that range."
            )
        # The test's variance comes from the rows themselves, so no propensity scores are needed.
        group = np.repeat([0, 1], [len(raw), len(rows)])
        both = np.append(final, mass)
        stacked = Weighted(
            np.vstack([raw, rows]), group, np.ones((len(group), 2)), both * group, both
        )
        if left := imbalance(stacked, self.names):
            warn(
                f"The weighted data still differ from `target_population` in {left.term}, by "
                f"{left.difference:.2f} standard deviations. Add that to `confounders`."
            )
