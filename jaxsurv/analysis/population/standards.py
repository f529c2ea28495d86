"""Age standardisation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.groups import Groups
from jaxsurv.analysis.pipeline.registry import Registry
from jaxsurv.arguments import Form
from jaxsurv.data.columns import Levels, refuse
from jaxsurv.errors import InputError, choice, counted, warn
from jaxsurv.estimators.population.net_survival import AgeClasses

Standard = Annotated[str | Mapping[float, float], Form.NAME_OR_SHARES]
# The International Cancer Survival Standards (Corazziari et al. 2004), by the first age of each class.
_ICSS = {
    name: dict(zip((15, 45, 55, 65, 75), shares, strict=True))
    for name, shares in {
        "icss1": (7, 12, 23, 29, 29),
        "icss2": (28, 17, 21, 20, 14),
        "icss3": (60, 10, 10, 10, 10),
    }.items()
}
# A class needs this many patients, and three times as many if it carries most of the variance.
_FEWEST = 10


@dataclass(frozen=True)
class Standardisation:
    """The `cells` in which to estimate, and the `shares` [C] that average each group's own.

    Under Brenner's method the cells are the groups, and `ages` gives each row a weight.
    """

    cells: Groups
    shares: np.ndarray
    ages: AgeClasses | None = None

    def averaged(self, fitted: Fitted, times: int, groups: int) -> Fitted:
        """From estimates [padded T, cells, ...] to the groups' [T, G, ...]."""
        shape = fitted.output.value.shape
        by_group = np.kron(np.eye(times * groups, shape[0] * groups), self.shares)
        return fitted.transformed(np.kron(by_group, np.eye(int(np.prod(shape[2:])))))

    def of_curves(self, values: np.ndarray) -> np.ndarray:
        """The same for curves [m, cells, ...]."""
        by_class = values.reshape(len(values), -1, len(self.shares), *values.shape[2:])
        return np.tensordot(by_class, self.shares, (2, 0))


def standardisation(study: Registry, standard: Standard | None, brenner: bool) -> Standardisation:
    """Check the arguments `standardise` and `brenner`."""
    groups = study.groups
    if standard is None:
        if brenner:
            raise InputError("`brenner` is a way to `standardise`; name the standard there.")
        return Standardisation(groups, np.ones(1))
    if str(standard).lower() == "icss":
        raise InputError(
            "Name the standard in `standardise`: 'icss1' for most cancers, 'icss2' for those whose "
            "incidence varies little with age, or 'icss3' for those of young adults."
        )
    given = (
        standard if isinstance(standard, Mapping) else _ICSS[choice("standardise", standard, _ICSS)]
    )
    try:
        first, shares = np.array(sorted((float(age), x) for age, x in given.items()), float).T
    except (TypeError, ValueError):
        first = shares = np.zeros(1)
    if not (shares > 0).all() or not np.isfinite(shares + first).all():
        raise InputError("`standardise` must map the first age of each class to a positive weight.")
    age, column = np.asarray(study.population.age), study.sample.frame[study.matching.age]
    refuse(
        column,
        age < first[0],
        f"is below the standard's first age, {first[0]:g},",
        "Leave those rows out.",
    )
    classes, shares = np.searchsorted(first, age, side="right") - 1, shares / shares.sum()
    codes = groups.codes * len(first) + classes
    names = [
        f"{start:g}+" + (f", {label}" if len(groups) > 1 else "")
        for label in groups.labels
        for start in first
    ]
    sizes = np.bincount(codes, study.from_start if brenner else None, len(names))
    for code in np.flatnonzero(sizes == 0):
        if not brenner:
            raise InputError(
                f"No one is in the age class {names[code]}. Use `brenner=True`, or merge classes through "
                "your own `standardise`."
            )
        warn(
            f"No one in the age class {names[code]} is followed from diagnosis, so its "
            f"{shares[code % len(first)]:.0%} of the standard is shared among the other classes."
        )
    _note_thin_classes(sizes.reshape(len(groups), -1), shares, names)
    if brenner:
        pad = study.sample.pad
        return Standardisation(
            groups, np.ones(1), AgeClasses(pad(classes), shares, pad(study.from_start))
        )
    return Standardisation(Groups(Levels("age class", codes, [*names]), 0), shares)


def _note_thin_classes(sizes: np.ndarray, shares: np.ndarray, names: list[str]) -> None:
    """Warn of a class among `sizes` [G, C] whose few patients stand for much of the standard."""
    variance = shares**2 / np.where(sizes > 0, sizes, np.inf)
    part = variance / np.maximum(variance.sum(axis=1, keepdims=True), 1e-300)
    thin = ((sizes < _FEWEST) & (part > 0.2)) | ((sizes < 3 * _FEWEST) & (part > 0.6) & (part < 1))
    for code in np.flatnonzero(thin).tolist():
        warn(
            f"The age class {names[code]} has only {counted(int(sizes.flat[code]), 'patient')} but "
            f"{shares[code % len(shares)]:.0%} of the standard, so the estimate rests on them and its "
            "interval may be much too narrow. Merge classes through your own `standardise`."
        )
