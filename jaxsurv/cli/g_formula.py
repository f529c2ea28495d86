"""The commands `g-formula` and `marginal-structural`, whose models and strategies come from a TOML file."""

import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxsurv
from jaxsurv.cli.analyses import file_flags
from jaxsurv.cli.flags import FILE, LazyCommand, flags_of, names
from jaxsurv.cli.output import Delivery, messages, take
from jaxsurv.cli.plot_flags import plot_style
from jaxsurv.cli.reading import read_inputs
from jaxsurv.errors import InputError, suggestion

if TYPE_CHECKING:
    from jaxsurv.results.result import Result


def _checked(function: Callable[..., object], given: dict[str, Any], path: Path) -> dict[str, Any]:
    _, *parameters = inspect.signature(inspect.unwrap(function)).parameters.values()
    named = [each for each in parameters if each.kind is each.KEYWORD_ONLY]
    for each in named:
        if each.default is each.empty and each.name not in given:
            raise InputError(f"{path} must set {each.name!r} for {function.__name__}.")
    known = [each.name for each in named]
    for name in given.keys() - known if len(named) == len(parameters) else ():
        raise InputError(f"{function.__name__} has no setting {name!r}. {suggestion(name, known)}")
    return given


@click.command(
    "g-formula",
    cls=LazyCommand,
    derive=lambda: [*flags_of(jaxsurv.g_formula, optional=True), *file_flags()],
)
@click.argument("file", type=FILE)
@click.option("--specification", type=FILE, required=True, help="The TOML file.")
def g_formula(file: Path, specification: Path, **flags: Any) -> None:
    """Survival under sustained strategies, by the parametric g-formula.

    The TOML file sets the arguments of jaxsurv.g_formula. If FILE holds examinations, its table
    [person_periods] sets those of jaxsurv.person_periods. Flags override the file.

    \b
    Example:
      jaxsurv g-formula periods.csv --specification model.toml
    \b
    with model.toml:
      subject = "id"
      period = "year"
      event = "dead"
      outcome = "bmi + age + year"
      covariates.bmi = {kind = "normal", model = "lag(bmi) + age"}
      strategies.lean.bmi = {max = 29.9}
    """
    _run(jaxsurv.g_formula, file, specification, flags)


@click.command(
    "marginal-structural",
    cls=LazyCommand,
    derive=lambda: [*flags_of(jaxsurv.marginal_structural, optional=True), *file_flags()],
)
@click.argument("file", type=FILE)
@click.option("--specification", type=FILE, required=True, help="The TOML file.")
def marginal_structural(file: Path, specification: Path, **flags: Any) -> None:
    """Survival under sustained strategies, by weighting for treatment and censoring.

    The TOML file sets the arguments of jaxsurv.marginal_structural, as for g-formula.

    \b
    Example:
      jaxsurv marginal-structural periods.csv --specification weights.toml
    \b
    with weights.toml:
      subject = "id"
      period = "year"
      event = "dead"
      treatment = "statin"
      confounders = "bmi + age + year"
      strategies.never.statin = 0
      strategies.always.statin = 1
    """
    _run(jaxsurv.marginal_structural, file, specification, flags)


def _run(
    function: Callable[..., "Result"], file: Path, specification: Path, flags: dict[str, Any]
) -> None:
    with messages():
        deliver = Delivery(
            style=plot_style(flags), **take(flags, names(flags_of(Delivery)))
        ).checked(file, specification)
        try:
            given = tomllib.loads(specification.read_text("utf-8-sig"))
        except (OSError, ValueError) as error:
            raise InputError(f"{specification} cannot be read as TOML: {error}") from None
        data = read_inputs(file, flags, [given])
        given |= {name: value for name, value in flags.items() if value is not None}
        if (visits := given.pop("person_periods", None)) is not None:
            if not isinstance(visits, dict):
                raise InputError(f"In {specification}, write [person_periods] as a table.")
            visits = {
                name: given[name] for name in ("subject", "event", "seed") if name in given
            } | visits
            data = jaxsurv.person_periods(
                data, **_checked(jaxsurv.person_periods, visits, specification)
            )
            given = (
                {"period": "period"}
                | ({"imputation": "imputation"} if visits.get("imputations") else {})
                | given
            )
        deliver(function(data, **_checked(function, given, specification)))
