"""Simulation studies as one batched program: designs, the runner and performance measures."""

from jaxsurv.simulation.designs import ready_study
from jaxsurv.simulation.method import Inferred, Method
from jaxsurv.simulation.outcome import StudyResult, open_study
from jaxsurv.simulation.planning import power
from jaxsurv.simulation.plasmodes import plasmode
from jaxsurv.simulation.runner import data_set, run_study
from jaxsurv.simulation.study import Study, grid
from jaxsurv.simulation.times import (
    censor,
    delayed_entry,
    first_event,
    gompertz_times,
    inverted_times,
    piecewise_exponential_times,
    subdistribution_times,
    weibull_times,
)
from jaxsurv.simulation.tuning import censoring_for_share, intercept_for_share, simulated_truth

__all__ = [
    "Inferred",
    "Method",
    "Study",
    "StudyResult",
    "censor",
    "censoring_for_share",
    "data_set",
    "delayed_entry",
    "first_event",
    "gompertz_times",
    "grid",
    "intercept_for_share",
    "inverted_times",
    "open_study",
    "piecewise_exponential_times",
    "plasmode",
    "power",
    "ready_study",
    "run_study",
    "simulated_truth",
    "subdistribution_times",
    "weibull_times",
]
