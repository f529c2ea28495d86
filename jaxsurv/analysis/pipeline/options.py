"""The arguments that mean the same thing in every analysis."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ParamSpec, TypedDict, TypeVar, get_args

import pandas as pd
from pandas.api.types import is_list_like

from jaxsurv.analysis.pipeline.precision import available_precision, working_precision
from jaxsurv.data.arguments import respelt, since_origin
from jaxsurv.data.formulas.formula import Formula
from jaxsurv.data.sample import Sample, as_frame, select
from jaxsurv.errors import InputError, choice, collecting_warnings, suggestion
from jaxsurv.execution.remote import SchedulerError
from jaxsurv.results.result import Result

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

MAX_REPLICATES = 1_000_000
# `infer` takes these as arrays. Elsewhere `select` refuses them.
_MAY_BE_ARRAYS = ("weights", "cluster")


class RowOptions(TypedDict, total=False):
    """Arguments that describe the rows:

    entry: column of entry times, for delayed entry or start-stop rows.
    origin: column of starting dates, where `time` and `entry` are dates. Times are then in days.
    weights: column of case weights, taken as known sampling weights.
    cause: the value of `event`, or list of values, that is the event. Not needed for 0/1.
    censored: the value or values of `event` that mean censoring; 0 by default.
    missing: "drop" leaves out incomplete rows with a warning; "raise" refuses them.
    time_unit: the unit of the times, such as "days".
    precision: "float64" or "float32", whose estimates are checked against float64.
    """

    entry: str | None
    origin: str | None
    weights: str | None
    cause: Any
    censored: Any
    missing: str
    time_unit: str | None
    precision: str


class Shared(RowOptions, total=False):
    """Arguments for inference:

    variance: "influence" (default), "classic", "jackknife" or "bootstrap".
    cluster: column whose equal values mark dependent rows.
    level: the coverage of the intervals, 0.95.
    replicates: bootstrap samples, 1000. Giving it selects the bootstrap; 0 gives estimates alone.
    resampling: "ordinary", "stratified" or "bayesian".
    interval: the bootstrap interval, "percentile", "normal" or "bca".
    seed: the seed of all random draws, 0.
    batch_size: replicates computed at once. It changes speed and memory, not results.
    progress: show a progress bar; by default only for long runs on a terminal.
    scheduler: run replicates on a Dask cluster: a Client, a cluster, an address or a scheduler file.
    """

    variance: str
    cluster: str | None
    level: float
    replicates: int
    resampling: str
    interval: str
    seed: int
    batch_size: int | None
    progress: bool | None
    scheduler: Any


@dataclass(frozen=True)
class Settings:
    """The shared arguments, checked and with their defaults filled in."""

    entry: str | None = None
    weights: str | None = None
    cluster: str | None = None
    cause: Any = None
    censored: Any = None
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
    scheduler: Any = None
    small_sample: bool = True

    def select(
        self, data: Any, columns: Mapping[str, Any], formulas: Sequence[Formula | None] = ()
    ) -> Sample:
        """The rows of `data` that an analysis of these columns and formulas can use."""
        return select(
            data,
            {**columns, "entry": self.entry},
            formulas,
            weights=self.weights,
            cluster=self.cluster,
            missing=self.missing,
        )

    def duration(self, value: Any, column: Any) -> str:
        """A time for a sentence: '365 days', or 'time = 365' when the unit is not known."""
        return f"{value} {self.time_unit}" if self.time_unit else f"{column} = {value}"

    def time_label(self, column: Any) -> str:
        """The label of a time axis."""
        return f"Time ({self.time_unit or column})"


def settings(shared: Mapping[str, Any], *, variance: str = "influence") -> Settings:
    """Check the shared arguments. `variance` is the function's own default."""
    given = {
        name: shared[name] for name in Settings.__annotations__ if shared.get(name) is not None
    }
    asked = [name for name in ("replicates", "resampling", "interval") if name in given]
    given.setdefault("variance", "bootstrap" if asked else variance)
    chosen = Settings(**given)
    choice("variance", chosen.variance, ("influence", "classic", "jackknife", "bootstrap"))
    choice("missing", chosen.missing, ("drop", "raise"))
    choice("resampling", chosen.resampling, ("ordinary", "stratified", "bayesian"))
    choice("interval", chosen.interval, ("percentile", "normal", "bca"))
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
    return chosen


def check_level(level: Any, argument: str = "level") -> float:
    """Return `level` if it is a coverage."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"`{argument}` must lie between 0 and 1, not {level!r}.")
    return float(level)


def whole_number(argument: str, value: Any, least: int, most: int) -> int:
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


@contextmanager
def scheduler_errors() -> Iterator[None]:
    """Report a cluster that cannot be used as a fault of the argument that named it."""
    try:
        yield
    except SchedulerError as error:
        raise InputError(f"`scheduler` cannot be used. {error}") from None


_KEYWORD_SETS: list[Any] = [RowOptions, Shared]


def keyword_set(keywords: Output) -> Output:
    """Register a TypedDict of keywords, whose docstring joins the help of functions that take them."""
    _KEYWORD_SETS.append(keywords)
    return keywords


def _prepared(args: Any, kwargs: Any) -> tuple[Any, Any]:
    """The arguments with `data` read, if it is a table in any form, and dates turned into times."""
    data = args[0] if args else kwargs.get("data")
    if not isinstance(data, pd.DataFrame | str | Path) and not hasattr(data, "to_pandas"):
        if kwargs.get("origin") is not None:
            raise InputError("`origin` needs `data` to be one table.")
        return args, kwargs
    given = {name: value for name, value in kwargs.items() if name != "data"}
    frame = respelt(as_frame(data), given)
    if given.get("origin") is not None:
        given["time_unit"] = given.get("time_unit") or "days"
        frame = since_origin(frame, given)
    return (frame, *args[1:]), given


def _refuse_unknown(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"{owner} has no argument `{name}`. {suggestion(name, known)}")


def _checked(kwargs: Mapping[str, Any], kinds: Mapping[str, Any], required: set[str]) -> Any:
    """The arguments without those that None leaves at their defaults; a wrong kind is refused."""
    for name, value in kwargs.items():
        if (
            value is not None
            and kinds[name] in (bool, bool | None)
            and not (isinstance(value, Hashable) and value in (0, 1))
        ):
            raise InputError(f"`{name}` must be True or False, not {value!r}.")
        if kinds[name] in (str, str | None) and is_list_like(value) and name not in _MAY_BE_ARRAYS:
            raise InputError(f"`{name}` must be one name, not a {type(value).__name__}.")
    return {name: x for name, x in kwargs.items() if x is not None or name in required}


@dataclass(frozen=True)
class Predictor:
    """A `model`'s predictions, for a table read as the analysis with those `arguments` read its own."""

    model: Callable[..., Any]
    arguments: Mapping[str, Any]

    def __call__(self, data: Any, **options: Any) -> Any:
        known = list(inspect.signature(self.model).parameters)[1:]
        _refuse_unknown("This model's predict", options, known)
        return self.model(
            None if data is None else respelt(as_frame(data), self.arguments), **options
        )


def analysis(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Run a public function in its precision, and record its call and warnings in its Result.

    Its last parameter is `**options: Unpack[Keywords]`. Only those keywords are let through, and
    their descriptions are added to its help.
    """
    *own, rest = inspect.signature(function).parameters.values()
    (keywords,) = get_args(rest.annotation)
    known = {each.name: each.annotation for each in own} | keywords.__annotations__
    required = {each.name for each in own if each.default is each.empty}

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        _refuse_unknown(function.__name__, kwargs, known)
        with collecting_warnings() as notes:
            inputs, keywords = _prepared(args, _checked(kwargs, known, required))
            precision = available_precision(kwargs.get("precision"))
            with working_precision(precision):
                result = function(*inputs, **{**keywords, "precision": precision})
        if not isinstance(result, Result):
            return result
        arguments = {name: x for name, x in kwargs.items() if name not in ("data", "scheduler")}
        call = {"function": function.__name__, "arguments": arguments}
        predictor = result._predictor and Predictor(result._predictor, arguments)
        return dataclasses.replace(result, warnings=tuple(notes), call=call, _predictor=predictor)

    described = [function] + [
        each
        for each in _KEYWORD_SETS[::-1]
        if each.__annotations__.keys() <= keywords.__annotations__.keys()
    ]
    run.__doc__ = "\n\n".join(inspect.cleandoc(each.__doc__ or "") for each in described)
    return run
