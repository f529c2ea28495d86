"""The way into every analysis: its arguments checked, its table read, and its call recorded."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, ParamSpec, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from jaxsurv.analysis.pipeline.factors import one_factor_at_a_time
from jaxsurv.analysis.pipeline.flow import Eligible, eligible, with_flow
from jaxsurv.analysis.pipeline.hypotheses import with_coefficients, with_joint_tests
from jaxsurv.analysis.pipeline.imputing import OWN_IMPUTATIONS, with_imputation
from jaxsurv.analysis.pipeline.methods import Capabilities, has_own, recorded
from jaxsurv.analysis.pipeline.one_sided import one_sided
from jaxsurv.analysis.pipeline.options import KEYWORD_SETS
from jaxsurv.analysis.pipeline.precision import available_precision, refuse_fork, working_precision
from jaxsurv.analysis.pipeline.subgroups import within_subgroups
from jaxsurv.analysis.pipeline.survey import with_survey_design
from jaxsurv.arguments import LIFE_TABLES
from jaxsurv.data.arguments import read_for, respelt, table_for
from jaxsurv.data.bucketing import SMALL, bucketed
from jaxsurv.data.formulas.formula import formula
from jaxsurv.data.formulas.references import with_references
from jaxsurv.data.identifiers import identifier
from jaxsurv.data.life_tables.tables import Source, life_table
from jaxsurv.data.reading.labels import recorded_labels
from jaxsurv.data.reading.memory import is_table
from jaxsurv.data.reading.options import Reading
from jaxsurv.data.remedies import offering
from jaxsurv.data.sample import as_frame
from jaxsurv.errors import InputError, JaxsurvError, choice, collecting_warnings, suggestion
from jaxsurv.execution.jobs import out_of_memory
from jaxsurv.execution.waiting import announcing
from jaxsurv.results.origins import identify, relocate
from jaxsurv.results.result import Result

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Function = TypeVar("Function", bound=Callable[..., object])
# `infer` takes these as arrays. Elsewhere `select` refuses them.
_MAY_BE_ARRAYS = ("weights", "cluster")
# What some analyses call the exposure, the first that they have. Sustained strategies have a `group` too.
_EXPOSURES = ("treatment", "group")
# The analyses in which a person's rows may go on after an event.
_RECURRENT = ("cox", "flexible_parametric", "excess_hazard", "mortality_ratio")
_CAPABILITIES: dict[str, Capabilities] = {}


def capable_of(capabilities: Capabilities) -> Callable[[Function], Function]:
    """Enter an analysis in the table of what each method takes. It goes below `@analysis`."""

    def enter(function: Function) -> Function:
        _CAPABILITIES[function.__name__] = capabilities
        return function

    return enter


def capabilities_of(function: Callable[..., object]) -> Capabilities:
    """An analysis's rows of that table."""
    return _CAPABILITIES.get(function.__name__, Capabilities())


def parameters_of(function: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """A function's parameters, with the keywords of `**options: Unpack[Keywords]` spelt out."""
    found = {}
    for name, each in inspect.signature(inspect.unwrap(function)).parameters.items():
        if each.kind is not each.VAR_KEYWORD:
            found[name] = each
            continue
        for keyword, kind in get_args(each.annotation)[0].__annotations__.items():
            found[keyword] = inspect.Parameter(
                keyword, each.KEYWORD_ONLY, default=None, annotation=kind
            )
    return found


def aliases_of(function: Callable[..., object]) -> dict[str, str]:
    """The common words that an analysis takes in place of its own, each with that own word."""
    known = parameters_of(function)
    own = next(
        (name for name in _EXPOSURES[: 1 if "strategies" in known else 2] if name in known), None
    )
    return {"exposure": own} if own and "exposure" not in known and "result" not in known else {}


def _rename(arguments: dict[str, object], aliases: Mapping[str, str]) -> None:
    for alias, name in aliases.items():
        if (value := arguments.pop(alias, None)) is not None:
            if arguments.get(name) is not None:
                raise InputError(f"`{alias}` is another name for `{name}`. Give only one of them.")
            arguments[name] = value


def analysis(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Run a public function in its precision, and record its call and warnings in its Result.

    Its last parameter is `**options: Unpack[Keywords]`. Only those keywords are let through, and
    their descriptions are added to its help. Each argument is checked against its annotation, and
    against what the method takes.
    """
    parameters, capabilities = parameters_of(function), capabilities_of(function)
    other_names = aliases_of(function)
    (keywords,) = get_args(function.__annotations__["options"])
    kinds = get_type_hints(function) | get_type_hints(keywords)
    repeats, imputes = (name in keywords.__annotations__ for name in ("by", "imputations"))

    def once(inputs: tuple[object, ...], given: Mapping[str, object]) -> Output:
        precision = cast(str, given["precision"])
        with (
            working_precision(precision),
            bucketed(_is_brief(capabilities, inputs, given), repeated=_resamples(given)),
        ):
            return function(*inputs, **given)  # type: ignore[arg-type]

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        refuse_fork()
        _rename(kwargs, other_names)
        _refuse_unknown(function.__name__, kwargs, parameters)
        # None leaves an argument at its default.
        given = {
            name: value.item() if isinstance(value, np.number | np.bool_) else value
            for name, value in kwargs.items()
            if value is not None or parameters[name].default is inspect.Parameter.empty
        }
        for name, value in given.items():
            _check_kind(name, value, kinds[name])
        progress = cast(bool | None, given.get("progress"))
        with (
            collecting_warnings() as notes,
            announcing(function.__name__, progress),
            offering(parameters, function.__name__ in _RECURRENT),
            memory_errors(parameters),
        ):
            inputs, given, rows = _read(args, given)
            _check_methods(capabilities, given, parameters, kinds, _enters_late(inputs, given))
            precision = available_precision(kwargs.get("precision"))
            given["precision"] = precision
            if given.get("missing") == "impute" and not imputes:
                raise InputError(
                    f"{function.__name__} has no imputation model that suits it, so it cannot use "
                    f"`missing='impute'`. {OWN_IMPUTATIONS}"
                )
            if repeats and len(inputs) == 1 and isinstance(inputs[0], pd.DataFrame):
                result = cast(Output, _repeated(once, inputs[0], given, "reference" in parameters))
            else:
                result = once(inputs, given)
        if not isinstance(result, Result):
            return result
        found = one_sided(result, given.get("alternative"))
        if rows is not None and isinstance(inputs[0], pd.DataFrame):
            identify(found._table, identifier(rows.frame, given.get("subject")))
            if rows.steps:
                relocate(found._table, rows.places)
            found = with_flow(found, rows)
        arguments = {name: x for name, x in kwargs.items() if name not in ("data", "scheduler")}
        arguments |= {"method": recorded(arguments["method"])} if "method" in arguments else {}
        call: dict[str, object] = {"function": function.__name__, "arguments": arguments}
        call |= recorded_labels(inputs[0] if inputs else None, arguments)
        inference = " ".join([*(rows.sentences if rows else ()), found.inference])
        predictor = result._predictor and Predictor(result._predictor, arguments)
        changes = {"inference": inference, "warnings": tuple(notes), "call": call}
        return dataclasses.replace(found, **changes, _predictor=predictor)  # type: ignore[arg-type, return-value]

    return documented(run)


def composite(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`analysis` for a public function that leaves its table to the analyses that it calls."""
    parameters = parameters_of(function)
    kinds = get_type_hints(function)

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        _refuse_unknown(function.__name__, kwargs, parameters)
        given = {name: x for name, x in kwargs.items() if x is not None}
        for name in given.keys() & kinds.keys():
            _check_kind(name, given[name], kinds[name])
        data = args[0] if args else given.pop("data", None)
        with collecting_warnings() as notes:
            if _is_source(data) and not isinstance(data, pd.DataFrame):
                data = read_for(data, given.values(), Reading())
            result = function(data, *args[1:], **given)  # type: ignore[arg-type]
        arguments = {name: x for name, x in kwargs.items() if name not in ("data", "scheduler")}
        call = {
            "function": function.__name__,
            "arguments": arguments,
            **recorded_labels(data, arguments),
        }
        return dataclasses.replace(result, warnings=tuple(notes), call=call)

    return documented(run)


def documented(run: Function) -> Function:
    """Spell out the keywords of `**options` in a function's signature and its help."""
    function = inspect.unwrap(run)
    parameters, other_names = parameters_of(function), aliases_of(function)
    (keywords,) = get_args(function.__annotations__["options"])
    included = [
        each
        for each in KEYWORD_SETS[::-1]
        if each.__annotations__.keys() <= keywords.__annotations__.keys()
    ]
    run.__doc__ = "\n\n".join(inspect.cleandoc(x.__doc__ or "") for x in [function, *included])
    aliases = [parameters[name].replace(name=x, default=None) for x, name in other_names.items()]
    if aliases:
        run.__doc__ += "\n\nOther names:" + "".join(
            f"\n    `{x}` is `{y}`." for x, y in other_names.items()
        )
    shown = [*parameters.values(), *aliases]
    run.__signature__ = inspect.signature(function).replace(parameters=shown)  # type: ignore[attr-defined]
    return run


@contextmanager
def memory_errors(arguments: Collection[str]) -> Iterator[None]:
    """Say what to reduce, of those `arguments`, if memory runs out."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not out_of_memory(error) or isinstance(error, JaxsurvError):
            raise
        fewer = [f"`{x}`" for x in ("at", "tau", "batch_size", "simulated") if x in arguments]
        raise OutOfMemoryError(
            "Memory ran out. It grows with the rows, the groups and the columns of the formulas"
            + (f", and with {' and '.join(fewer)}" if fewer else "")
            + ". Reduce one of those."
        ) from error


class OutOfMemoryError(JaxsurvError, MemoryError):
    """An analysis needs more memory than there is."""


def _repeated(
    once: Callable[[tuple[object, ...], Mapping[str, object]], object],
    frame: pd.DataFrame,
    given: Mapping[str, object],
    compares: bool,
) -> Result:
    """An analysis in each subgroup and on each imputed table, as asked, with its joint tests."""
    if "penalty" in given and (
        given.keys() & {"by", "subgroups"} or given.get("missing") == "impute"
    ):
        raise InputError(
            "`penalty` cannot go with `by`, `subgroups` or `missing='impute'`. Use `where`."
        )
    model = formula("covariates", cast(str | None, given.get("covariates")))
    if model and "exposure" not in given:
        frame = with_references(frame, model, given.get("reference"))[0]

    def analyse(table: pd.DataFrame, arguments: Mapping[str, object]) -> Result:
        result = cast(Result, once((table,), arguments))
        compared = "by" in arguments and "covariates" in given
        return with_coefficients(result) if compared else result

    split = one_factor_at_a_time if "subgroups" in given else within_subgroups
    return with_joint_tests(
        split(functools.partial(with_imputation, analyse), frame, given, compares)
    )


def _refuse_unknown(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"{owner} has no argument `{name}`. {suggestion(name, known)}")


def _check_kind(name: str, value: object, kind: object) -> None:
    if kind in (bool, bool | None) and not (isinstance(value, Hashable) and value in (0, 1)):
        raise InputError(f"`{name}` must be True or False, not {value!r}.")
    if kind in (str, str | None) and is_list_like(value) and name not in _MAY_BE_ARRAYS:
        raise InputError(f"`{name}` must be one name, not a {type(value).__name__}.")
    for each in (kind, *get_args(kind)):
        if get_origin(each) is Literal:
            choice(name, value, get_args(each))


def _check_methods(
    capabilities: Capabilities,
    given: Mapping[str, object],
    parameters: Mapping[str, inspect.Parameter],
    kinds: Mapping[str, object],
    enters_late: bool,
) -> None:
    changed = [
        name
        for name, value in given.items()
        if not (isinstance(value, str | int | float) and value == parameters[name].default)
        and (name != "entry" or enters_late)
    ]
    names = []
    if capabilities.methods:
        method = given.get("method", parameters["method"].default)
        capabilities = capabilities.with_own(method)
        if kinds["method"] is str:
            choice("method", method, capabilities.methods)
        names = capabilities.chosen(method, changed)
    capabilities.check(names, changed)


def _is_brief(
    capabilities: Capabilities, inputs: tuple[object, ...], given: Mapping[str, object]
) -> bool:
    """Whether this is light work on a small table, which compiling would take far longer than."""
    if not inputs or not isinstance(inputs[0], pd.DataFrame) or len(inputs[0]) > SMALL.rows[-1]:
        return False
    if has_own(given.get("method")):  # a user's model cannot know of padded columns
        return False
    return not capabilities.runs_long and (
        not given.keys() & {"learner", "penalty"} or given.get("replicates") == 0
    )


def _resamples(given: Mapping[str, object]) -> bool:
    asked = given.keys() & {"replicates", "resampling", "interval"}
    resampled = given.get("variance") in ("bootstrap", "jackknife") or bool(asked)
    return resampled and given.get("replicates") != 0


def _enters_late(inputs: tuple[object, ...], given: Mapping[str, object]) -> bool:
    """Whether `entry` means delayed entry, and not just where each of a subject's rows starts."""
    frame, names = inputs[0] if inputs else None, [given.get("subject"), given.get("entry")]
    if not isinstance(frame, pd.DataFrame) or not all(
        isinstance(x, str) and x in frame for x in names
    ):
        return True
    starts = pd.to_numeric(frame[names[1]], errors="coerce")
    return bool((starts.groupby(frame[names[0]], observed=True).min() > 0).any())


def _read(
    args: tuple[object, ...], kwargs: dict[str, object]
) -> tuple[tuple[object, ...], dict[str, object], Eligible | None]:
    """The arguments with `data` read and selected, if it is one or more tables in any form."""
    data = args[0] if args else kwargs.get("data")
    several = isinstance(data, list | tuple) and len(data) > 0 and all(map(_is_source, data))
    if kwargs.get("origin") is not None and not _is_source(data):
        raise InputError("`origin` needs `data` to be one table.")
    if not several and not _is_source(data):
        for name in kwargs.keys() & {"where", "landmark"}:
            raise InputError(f"`{name}` needs `data` to be a table.")
        return args, kwargs, None
    given = {name: value for name, value in kwargs.items() if name != "data"}
    for name in given.keys() & LIFE_TABLES:
        given[name] = life_table(cast(Source, given[name]))
    if given.get("origin") is not None:
        given["time_unit"] = given.get("time_unit") or "days"
    found = [table_for(each, given) for each in (cast(list, data) if several else [data])]
    rows = [eligible(each, given) for each in found]
    frames = [x.frame for x in rows]
    given |= {"entry": rows[0].entry} if rows[0].entry else {}
    if "survey_strata" in given and not several:
        frames[0], given = with_survey_design(found[0].whole, frames[0], given)
    given = {name: x for name, x in given.items() if name not in ("where", "landmark")}
    return (frames if several else frames[0], *args[1:]), given, rows[0]


def _is_source(data: object) -> bool:
    return isinstance(data, str | Path) or is_table(data)


@dataclass(frozen=True)
class Predictor:
    """A `model`'s predictions, for a table read as the analysis with those `arguments` read its own."""

    model: Callable[..., pd.DataFrame]
    arguments: Mapping[str, object]

    def __call__(self, data: object, **options: object) -> pd.DataFrame:
        known = list(inspect.signature(self.model).parameters)[1:]
        _refuse_unknown("This model's predict", options, known)
        return self.model(
            None if data is None else respelt(as_frame(data), self.arguments), **options
        )
