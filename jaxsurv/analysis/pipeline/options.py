"""The arguments that mean the same thing in every analysis."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Literal, TypedDict, TypeVar

import numpy as np

from jaxsurv.analysis.pipeline.survey import SurveyDesign
from jaxsurv.arguments import Column, Columns, Labels, Numbers, Precision, Scheduler, Terms
from jaxsurv.data.conditions import Conditions
from jaxsurv.data.events import as_list
from jaxsurv.errors import InputError
from jaxsurv.execution.remote import SchedulerError
from jaxsurv.results.origins import Outside

Keywords = TypeVar("Keywords", bound=type)
Variance = Literal["influence", "classic", "jackknife", "bootstrap"]
MAX_REPLICATES = 1_000_000
KEYWORD_SETS: list[type] = []


def keyword_set(keywords: Keywords) -> Keywords:
    """Register a TypedDict of keywords, whose docstring joins the help of functions that take them."""
    KEYWORD_SETS.append(keywords)
    return keywords


@keyword_set
class RowOptions(TypedDict, total=False):
    """Arguments that describe the rows:

    where: a condition that selects rows, such as "PARAMCD == 'OS' and AGE >= 65" or just PARAMCD=OS.
        Several must all hold.
    entry: column of entry times, for delayed entry or start-stop rows.
    origin: column of starting dates, where `time` and `entry` are dates. Times are then in days.
    weights: column of case weights, taken as known sampling weights.
    counts: column of how many identical subjects a row stands for, in a frequency table.
    cause: the value of `event`, or list of values, that is the event. Not needed for 0/1.
    censored: the value or values of `event` that mean censoring; by default 0, or for CDISC's CNSR
        every code but 0.
    missing: "drop" leaves out incomplete rows with a warning; "raise" refuses them. Where there is
        `imputations`, "impute" imputes the variables of the formulas and pools the results.
    time_unit: the unit of the times, such as "days".
    precision: "float64" or "float32", whose estimates are checked against float64.
    """

    where: Conditions | None
    entry: Column | None
    origin: Column | None
    weights: Column | None
    counts: Column | None
    cause: Labels
    censored: Labels
    missing: Literal["drop", "raise", "impute"]
    time_unit: str | None
    precision: Precision


@keyword_set
class Shared(RowOptions, total=False):
    """Arguments for inference:

    variance: "influence" (default), "classic", "jackknife" or "bootstrap".
    cluster: column whose equal values mark dependent rows.
    survey_strata: column of a survey's design strata, within which `cluster` numbers the sampling
        units. The variance is taken within them, and intervals use the design degrees of freedom.
    small_sample: widen intervals for few clusters, and for heavy weights and small groups; the
        default if there are clusters or balancing weights.
    level: the coverage of the intervals, 0.95.
    replicates: bootstrap samples, 1000. Giving it selects the bootstrap; 0 gives estimates alone.
    resampling: "ordinary", "stratified" or "bayesian".
    interval: the bootstrap interval, "percentile", "normal" or "bca".
    seed: the seed of all random draws, 0.
    batch_size: replicates computed at once. It changes speed and memory, not results.
    progress: say what a long wait is for, and show a bar; by default in a terminal or a notebook.
    scheduler: run replicates on a Dask cluster: a Client, a cluster, an address or a scheduler file.
    """

    variance: Variance
    cluster: Column | None
    survey_strata: Column | None
    small_sample: bool
    level: float
    replicates: int
    resampling: Literal["ordinary", "stratified", "bayesian"]
    interval: Literal["percentile", "normal", "bca"]
    seed: int
    batch_size: int | None
    progress: bool | None
    scheduler: Scheduler | None


@keyword_set
class SubjectOptions(TypedDict, total=False):
    """Arguments for start-stop rows:

    subject: column that joins rows into one person, so that splitting follow-up changes nothing.
    """

    subject: Column | None


@keyword_set
class CensoringOptions(TypedDict, total=False):
    """Arguments for loss to follow-up:

    censoring_strata: columns within which censoring is independent of the outcome.
    censoring_covariates: the formula of a Cox censoring model, within any such strata.
    administrative: a column that is 1 where follow-up ended with the study. The censoring model leaves
        those rows out. A closing time or date that many rows share is found without it.
    """

    censoring_strata: Columns | None
    censoring_covariates: Terms | None
    administrative: Column | None


@keyword_set
class ImputationOptions(TypedDict, total=False):
    """Arguments for multiple imputation:

    imputations: how many completed data sets `missing="impute"` analyses, 20.
    """

    imputations: int


@keyword_set
class SubgroupOptions(TypedDict, total=False):
    """Arguments for subgroups:

    by: columns within whose levels to repeat the analysis. Differences between groups, and the
        terms of `covariates`, get a test of interaction and a forest plot.
    subgroups: the same for one column at a time, after the overall result.
    """

    by: Columns | None
    subgroups: Columns | None


@keyword_set
class LandmarkOptions(TypedDict, total=False):
    """Arguments for a landmark analysis:

    landmark: keep those still at risk after this time, and count all times from it, horizons included.
    """

    landmark: float | None


@keyword_set
class AlternativeOptions(TypedDict, total=False):
    """Arguments for tests:

    alternative: "two_sided" (default); or "less" or "greater", for one-sided p-values that a group's
        value, or in a rank test its hazard, is so compared with the reference's. Confidence intervals
        stay two-sided.
    """

    alternative: Literal["two_sided", "less", "greater"]


class RepeatOptions(SubgroupOptions, ImputationOptions, total=False):
    """The keywords that repeat an analysis."""


class Options(Shared, SubjectOptions, total=False):
    """The keywords of an analysis with one row for each subject."""


class OptionsWithCensoring(Options, CensoringOptions, total=False):
    """Those of one that loss to follow-up can bias."""


@dataclass(frozen=True)
class Settings:
    """The shared arguments, checked and with their defaults filled in.

    `outside` is the sample behind any `External` part of the data.
    """

    entry: str | None = None
    origin: str | None = None
    weights: str | None = None
    counts: str | None = None
    subject: str | None = None
    censoring_strata: Columns | None = None
    censoring_covariates: Terms | None = None
    administrative: str | None = None
    cluster: str | None = None
    survey_strata: SurveyDesign | None = None
    cause: Labels = None
    censored: Labels = None
    missing: str = "drop"
    time_unit: str | None = None
    variance: str = "influence"
    level: float = 0.95
    replicates: int = 1000
    resampling: str = "ordinary"
    interval: str = "percentile"
    seed: int = 0
    precision: str = "float64"
    batch_size: int | None = None
    progress: bool | None = None
    scheduler: Scheduler | None = None
    small_sample: bool = True
    outside: Outside | None = field(default=None, compare=False)

    @property
    def models_censoring(self) -> bool:
        """Whether the user has said what loss to follow-up depends on."""
        return bool(as_list(self.censoring_strata) or as_list(self.censoring_covariates))

    def duration(self, value: str, column: str) -> str:
        """A time for a sentence: '365 days', or 'time = 365' when the unit is not known."""
        return f"{value} {self.time_unit}" if self.time_unit else f"{column} = {value}"

    def time_label(self, column: str) -> str:
        """The label of a time axis."""
        unit = self.time_unit or column
        return "Time" if str(unit).lower() == "time" else f"Time ({unit})"


def settings(options: RowOptions, *, variance: Variance = "influence") -> Settings:
    """Check the shared arguments against each other. `variance` is the function's own default."""
    shared = {each.name for each in fields(Settings)}
    given = {name: x for name, x in options.items() if name in shared and x is not None}
    asked = [name for name in ("replicates", "resampling", "interval") if name in given]
    surveyed = "survey_strata" in given
    given.setdefault("variance", "bootstrap" if asked else "influence" if surveyed else variance)
    chosen = Settings(**given)  # type: ignore[arg-type]
    if surveyed and not isinstance(chosen.survey_strata, SurveyDesign):
        raise InputError("`survey_strata` must name a column of one table.")
    if surveyed and chosen.variance != "influence" and chosen.replicates:
        raise InputError(
            "The variance within `survey_strata` is by linearisation. Leave out `variance` and "
            "`replicates`."
        )

    if asked and chosen.variance != "bootstrap":
        raise InputError(
            f"`{asked[0]}` belongs to the bootstrap, but `variance={chosen.variance!r}` was given. "
            "Leave one of them out."
        )
    check_level(chosen.level)
    whole_number("replicates", chosen.replicates, 0, MAX_REPLICATES)
    if chosen.replicates == 1:
        raise InputError("One replicate has no spread. Use `replicates=1000`, or 0 for none.")
    whole_number("seed", chosen.seed, 0, 2**32 - 1)
    if chosen.batch_size is not None:
        whole_number("batch_size", chosen.batch_size, 1, MAX_REPLICATES)
    if chosen.scheduler is not None and chosen.variance not in ("bootstrap", "jackknife"):
        raise InputError(
            "`scheduler` runs the replicates of a bootstrap or jackknife, and there are none. Give "
            "`replicates`, or leave it out."
        )
    if chosen.variance == "classic" and chosen.cluster is not None:
        raise InputError(
            "`variance='classic'` takes rows as independent, so it cannot honour `cluster`. "
            "Use `variance='influence'`."
        )
    if chosen.administrative is not None and chosen.censoring_covariates is None:
        raise InputError("`administrative` goes with `censoring_covariates`.")
    if chosen.variance == "classic" and as_list(chosen.censoring_covariates):
        raise InputError("`censoring_covariates` needs a variance other than 'classic'.")
    return chosen


def check_level(level: object, argument: str = "level") -> float:
    """Return `level` if it is a coverage."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"`{argument}` must lie between 0 and 1, not {level!r}.")
    return float(level)


def whole_number(argument: str, value: object, least: int, most: int) -> int:
    """Return `value` if it is an integer from `least` to `most`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(
            f"`{argument}` must be a whole number from {least} to {most:,}, not {value!r}."
        )
    return int(value)


def truncation(truncate: Numbers | None) -> tuple[float, float] | None:
    """The quantiles at which to cap weights, from one share for each tail or from both."""
    if truncate is None:
        return None
    try:
        shares = np.asarray(truncate, float).ravel().tolist()
        low, high = shares if len(shares) != 1 else (shares[0], 1 - shares[0])
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < 0.5 < high <= 1:
        raise InputError(
            "`truncate` must be the share to cap in each tail, such as 0.01, or a lower and an "
            f"upper quantile, such as 0 and 0.99; not {truncate!r}."
        )
    return low, high


@contextmanager
def scheduler_errors() -> Iterator[None]:
    """Report a cluster that cannot be used as a fault of the argument that named it."""
    try:
        yield
    except SchedulerError as error:
        raise InputError(f"`scheduler` cannot be used. {error}") from None
