"""An estimate's gradient in the arrays of its model, carried back to the user's columns and life table."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.analysis.pipeline.refitting import Model
from jaxsurv.core.arrays import PyTree
from jaxsurv.core.life_table import AGES, LifeTable
from jaxsurv.errors import InputError
from jaxsurv.inference.outputs import flat_value
from jaxsurv.results.origins import Readout


def _gradients(
    model: Model, readout: Readout, leaves: list[PyTree], places: list[int]
) -> list[np.ndarray]:
    """Those of the one estimate of `readout`, in the `leaves` of the model's data at `places`."""
    tree = jax.tree.structure(model.data)

    def estimate(chosen: list[Array], others: list[PyTree]) -> Array:
        replaced = dict(zip(places, chosen, strict=True))
        data = jax.tree.unflatten(tree, [replaced.get(i, x) for i, x in enumerate(others)])
        return readout(flat_value(model.estimator(data, jnp.asarray(model.weight))))[0]

    return jax.device_get(jax.jit(jax.grad(estimate))([leaves[i] for i in places], leaves))


def _check_complete(model: Model, what: str, unreached: Callable[[str], bool]) -> None:
    for phrase in model.fixed:
        if unreached(phrase):
            raise InputError(
                f"There is no gradient in {what}, as this analysis holds fixed {phrase}."
            )


def covariate_gradient(model: Model, readout: Readout) -> pd.DataFrame:
    """A row for each row of the sample. A column that is in several formulas moves in all of them."""
    _check_complete(model, "the covariates", lambda x: "learned" in x or "covariates" in x)
    leaves, maps = jax.tree.leaves(model.data), {}
    for design in model.sample.designs.values():
        whitened, standard = (model.sample.pad(x) for x in (design.whiten(), design.standardise()))
        for place, leaf in enumerate(leaves):
            if np.ndim(leaf) != 2 or len(leaf) != len(whitened) or not np.size(leaf):
                continue
            if np.array_equal(leaf, whitened):
                maps[place] = design.rotation, design.names
                continue
            # The columns whose effects change with time are only centred and scaled.
            same = np.array(
                [(standard == column[:, None]).all(axis=0) for column in np.asarray(leaf).T]
            )
            if (same.sum(axis=1) == 1).all():
                maps[place] = same.T / design.spread[:, None], design.names
    if not maps:
        raise InputError(
            "This analysis has no formula whose columns reach its estimator as they are, so there is no "
            "labelled gradient. Differentiate `prepared.estimator` in `prepared.data`."
        )
    found = [
        pd.DataFrame(model.by_row(matrix @ gradient.T).T, columns=names)
        for gradient, (matrix, names) in zip(
            _gradients(model, readout, leaves, [*maps]), maps.values(), strict=True
        )
    ]
    return pd.concat(found, axis=1).T.groupby(level=0, sort=False).sum().T


def life_table_gradient(model: Model, readout: Readout) -> pd.DataFrame:
    """The last age and the first and last year also stand for all that lie beyond them."""
    _check_complete(model, "the life table", lambda x: "life table" in x)
    nodes = jax.tree.leaves(model.data, is_leaf=lambda x: isinstance(x, LifeTable))
    places = [i for i, x in enumerate(nodes) if isinstance(x, LifeTable)]
    if not places:
        raise InputError(
            "This analysis has no life table, or reads it before its estimator runs, so there is no "
            "gradient in it."
        )
    table = nodes[places[0]]
    places = [i for i in places if np.array_equal(nodes[i].diagonals, table.diagonals)]
    gradient = np.sum(_gradients(model, readout, jax.tree.leaves(model.data), places), axis=0)
    # A hazard is in every later sum along its birth cohort's diagonal; see `LifeTable.from_rates`.
    along = np.cumsum(gradient[..., ::-1], axis=2)[..., ::-1][..., 1:]
    first, last = table.years or (0, 0)
    age = np.arange(AGES)
    year = np.clip(np.arange(-AGES, last - first + 2)[:, None] + age, 0, last - first)
    cells = (slice(None), np.broadcast_to(age.clip(*table.ages), year.shape), year)
    totals, hazards = np.zeros((2, len(table.strata), AGES, last - first + 1))
    np.add.at(totals, cells, along)  # type: ignore[arg-type]
    hazards[cells] = np.diff(table.diagonals, axis=2)
    stratum, ages, years = np.indices(totals.shape).reshape(3, -1)
    found = pd.DataFrame(list(table.strata), columns=list(table.columns)).iloc[stratum]
    found = found.assign(age=ages, **({"year": first + years} if table.years else {}))
    found = found.assign(hazard=hazards.ravel(), gradient=totals.ravel())
    return found[found["age"].between(*table.ages)].reset_index(drop=True)
