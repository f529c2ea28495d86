"""Standard errors and intervals for any `estimator(data, weight)`; see `core.protocols`."""

from jaxsurv.inference.bootstrap import bootstrap
from jaxsurv.inference.delta import delta_method
from jaxsurv.inference.influence import Influence, influence
from jaxsurv.inference.intervals import (
    bca_interval,
    normal_interval,
    percentile_interval,
    simultaneous_quantile,
)
from jaxsurv.inference.jackknife import jackknife
from jaxsurv.inference.replicates import Replicates
from jaxsurv.inference.resampling import resample

__all__ = [
    "Influence",
    "Replicates",
    "bca_interval",
    "bootstrap",
    "delta_method",
    "influence",
    "jackknife",
    "normal_interval",
    "percentile_interval",
    "resample",
    "simultaneous_quantile",
]
