"""Design matrices on a scale that is safe to fit, and the way back to the user's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.core.padding import Padding
from jaxsurv.data.bucketing import current_padding
from jaxsurv.data.formulas.formula import Formula, Recipe, model_columns
from jaxsurv.errors import InputError, holding_warnings, listing

# A column is redundant when the earlier ones leave less than this share of its variance.
_COLLINEAR = 1e-12
# Long designs are whitened in blocks of this size, which stay in cache.
_BLOCK_ELEMENTS = 2**15


@dataclass(frozen=True)
class Design:
    """A formula's columns, without the intercept.

    Models are fitted to `(raw - centre) @ rotation`, whose columns are uncorrelated with variance
    1. That keeps dates, values near 1e9 and polynomial terms well conditioned, in either precision.
    The rotation may have further columns of zeros, as its `padding` asks. A penalty acts on each column
    by itself, so those of a penalised formula are only standardised.
    """

    formula: Formula
    names: list[str]
    recipe: Recipe
    raw: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    rotation: np.ndarray
    padding: Padding

    @property
    def width(self) -> int:
        """How many columns are fitted, padding included."""
        return self.rotation.shape[1]

    def whiten(self, raw: np.ndarray | None = None) -> np.ndarray:
        """The columns to fit, of the data or of other `raw` rows."""
        raw = self.raw if raw is None else raw
        if self.formula.penalised:
            return np.pad(self.standardise(raw), ((0, 0), (0, self.width - len(self.names))))
        whitened, size = np.empty((len(raw), self.width)), _BLOCK_ELEMENTS // max(self.width, 1)
        for rows in (slice(first, first + size) for first in range(0, len(raw), size)):
            np.matmul(raw[rows] - self.centre, self.rotation, out=whitened[rows])
        return whitened

    def standardise(self, raw: np.ndarray | None = None) -> np.ndarray:
        """The columns centred and scaled, but not mixed."""
        return ((self.raw if raw is None else raw) - self.centre) / self.spread

    @property
    def unwhiten(self) -> np.ndarray:
        """[1 + p, 1 + width] from a fitted intercept and coefficients to those of the raw columns."""
        matrix = np.eye(1 + len(self.names), 1 + self.width)
        matrix[0, 1:], matrix[1:, 1:] = -self.centre @ self.rotation, self.rotation
        return matrix

    def blame(self, direction: np.ndarray | Array) -> list[str]:
        """The terms that carry a `direction` [..., width] of the whitened coefficients."""
        if not self.names:
            return ["Intercept"]
        size = (
            np.abs(direction @ self.rotation.T * self.spread)
            .reshape(-1, len(self.names))
            .max(axis=0)
        )
        if not np.isfinite(size).all() or not size.any():
            return self.names
        return [name for name, s in zip(self.names, size, strict=True) if s > 0.1 * size.max()]


def design(model: Formula, frame: pd.DataFrame) -> Design:
    """Evaluate a formula on rows without missing values; refuse constant or collinear columns."""
    raw, recipe = model_columns(model, frame)
    padding, count = current_padding(), raw.shape[1]
    padded = np.zeros((count, padding.width(count)))
    if model.penalised:
        centre, spread = raw.mean(axis=0), raw.std(axis=0)
        _refuse_constants(raw, centre, spread, recipe.names, model.argument)
        np.fill_diagonal(padded, 1 / spread)
    else:
        centre, spread, padded[:, :count] = whitening(raw, recipe.names, model.argument)
    return Design(model, recipe.names, recipe, raw, centre, spread, padded, padding)


def _refuse_constants(
    raw: np.ndarray, centre: np.ndarray, spread: np.ndarray, names: list[str], argument: str
) -> None:
    for column in np.flatnonzero(spread <= 1e-9 * np.abs(centre)).tolist():
        if np.ptp(raw[:, column]) <= 1e-14 * abs(centre[column]):
            raise InputError(
                f"The term {names[column]!r} of `{argument}` is constant: it is "
                f"{raw[0, column]:g} in every row. Leave it out."
            )


def whitening(
    raw: np.ndarray, names: list[str], argument: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centre [p], spread [p] and rotation [p, p] of the columns `raw`."""
    centre = np.ones(len(raw)) @ raw / len(raw)
    centred = raw - centre
    covariance = centred.T @ centred / len(raw)
    spread = np.sqrt(np.diag(covariance))
    _refuse_constants(raw, centre, spread, names, argument)
    correlation = covariance / np.outer(spread, spread)
    # Gram-Schmidt, a column at a time, so that the first redundant one can be named.
    basis = np.eye(len(names))
    for column, name in enumerate(names):
        earlier = basis[:, :column]
        basis[:, column] -= earlier @ (earlier.T @ correlation[:, column])
        left = basis[:, column] @ correlation @ basis[:, column]
        if left < _COLLINEAR:
            sources = [names[i] for i in np.flatnonzero(np.abs(basis[:column, column]) > 1e-4)]
            raise InputError(
                f"The term {name!r} of `{argument}` is collinear with {listing(sources)}: it adds "
                "nothing to them. Leave one of them out."
            )
        basis[:, column] /= np.sqrt(left)
    return centre, spread, basis / spread[:, None]


def independent_columns(raw: np.ndarray) -> np.ndarray:
    """[p] which of the columns `raw` [n, p] are neither constant nor collinear with earlier ones."""
    kept = np.ptp(raw, axis=0) > 1e-14 * np.abs(raw).max(axis=0)
    centred = raw - raw.mean(axis=0)
    left = centred.T @ centred
    scale = np.diag(left).copy()
    for column in range(len(kept)):
        kept[column] &= left[column, column] > 100 * _COLLINEAR * scale[column]
        if kept[column]:
            left -= np.outer(left[:, column], left[column] / left[column, column])
    return kept


def informative(model: Formula, frame: pd.DataFrame) -> Formula | None:
    """The formula without the terms that are constant or collinear in these rows; None if all are."""
    names = model.variables(frame.columns)
    if not set(names) <= set(frame.columns) or (rows := frame[names].dropna()).empty:
        return model
    constant = [name for name in names if rows[name].nunique() == 1]
    if (rest := model.without(constant) if constant else model) is None:
        return None
    with holding_warnings():
        raw, recipe = model_columns(rest, rows)
    kept = independent_columns(raw)
    idle = [term for term, own in recipe.terms.items() if not kept[own].any()]
    return rest.without((), idle) if idle else rest
