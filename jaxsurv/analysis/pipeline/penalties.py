"""The arguments of a lasso or ridge penalty, and the folds that choose its strength."""

from collections.abc import Mapping
from numbers import Real
from typing import TypedDict, cast

import numpy as np

from jaxsurv.analysis.pipeline.options import keyword_set
from jaxsurv.core.penalised import Penalty
from jaxsurv.data.sample import Sample
from jaxsurv.errors import InputError


@keyword_set
class PenaltyOptions(TypedDict, total=False):
    """Arguments for many covariates:

    penalty: "lasso" or "ridge", for up to 5,000 columns. In a comparison it needs
        `method="doubly_robust"`, whose models it then cross-fits.
    penalty_strength: glmnet's lambda, for standardised columns. By default cross-validation chooses it.
    """

    penalty: Penalty
    penalty_strength: float


def penalty_of(options: Mapping[str, object]) -> tuple[Penalty, float | None] | None:
    """The checked penalty and its strength; None if there is none."""
    strength = options.get("penalty_strength")
    if "penalty" not in options:
        if strength is not None:
            raise InputError("`penalty_strength` goes with `penalty`.")
        return None
    if strength is not None and (
        isinstance(strength, bool)
        or not isinstance(strength, Real)
        or not 0 < float(strength) < np.inf
    ):
        raise InputError(f"`penalty_strength` must be a positive number, not {strength!r}.")
    return cast(Penalty, options["penalty"]), None if strength is None else float(strength)


def random_folds(sample: Sample, alike: list[np.ndarray], count: int, seed: int) -> np.ndarray:
    """[n] folds that part no cluster; without clusters, they are alike in the columns `alike`."""
    random = np.random.default_rng(seed)
    if sample.cluster is None:
        return np.argsort(np.lexsort([random.permutation(len(sample)), *alike])) % count
    return random.permutation(sample.units)[sample.cluster] % count
