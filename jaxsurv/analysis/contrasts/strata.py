"""`strata` in a comparison: the groups are compared within them."""

from collections.abc import Mapping, Sequence
from typing import TypeVar, cast

import pandas as pd

from jaxsurv.arguments import Columns, Terms
from jaxsurv.data.columns import column_names, crossed_column, require_column
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.formula import formula, model_columns, quoted
from jaxsurv.data.sample import as_frame
from jaxsurv.errors import InputError

Options = TypeVar("Options", bound=Mapping[str, object])


def strata_names(frame: pd.DataFrame, strata: Columns | None) -> list[str]:
    """The columns that `strata` names."""
    names = column_names(frame, strata)
    for name in names:
        require_column(frame, name, "strata")
    return names


def with_strata(frame: pd.DataFrame, confounders: Terms | None, names: Sequence[str]) -> str | None:
    """The formula with the strata in it, without which weights would not balance groups within them."""
    model = formula("confounders", confounders)
    if model is None:
        return None
    known = model.variables(frame.columns)
    more = [f"C({quoted(x)})" for x in names if x not in known and frame[x].nunique() > 1]
    return " + ".join([model.text, *more])


def standardised(
    data: pd.DataFrame, strata: Columns | None, confounders: Terms | None, options: Options
) -> tuple[pd.DataFrame, Terms | None, Options]:
    """The table, the confounders and the options under which curves are averaged over the `strata`.

    Weights for the stratum, with a distribution of censoring in each, give exactly the mean of the strata's
    Kaplan-Meier curves in proportion to their sizes (Satten and Datta 2001).
    """
    frame = as_frame(data)
    if not (names := strata_names(frame, strata)):
        return data, confounders, options
    if "propensity" in options:
        raise InputError("`strata` joins the propensity model, so it cannot go with `propensity`.")
    if options.get("variance") == "classic":
        raise InputError("`strata` needs a variance other than 'classic'.")
    column = crossed_column(frame, names, "strata")
    if column.nunique() < 2:
        return data, confounders, options
    name, frame = " by ".join(map(str, names)), frame.copy(deep=False)
    frame[name] = column.array

    def extended(argument: str, given: Terms | None) -> str:
        model, term = formula(argument, given), f"C({quoted(name)})"
        if model is None or not set(names) & set(model.variables(frame.columns)):
            return f"{model.text} + {term}" if model else term
        # Products of a stratum with another variable stay. Its own terms give way, unless they span it.
        others = model.without(set(model.variables(frame.columns)) - set(names))
        own = {str(x) for x in model.parsed} & {str(x) for x in (others or model).parsed}
        alone = model.without((), {str(x) for x in model.parsed} - own)
        complete = frame[names].dropna()
        if alone and model_columns(alone, complete)[0].shape[1] == column.nunique() - 1:
            return model.text
        rest = model.without((), own)
        return f"{rest.text} + {term}" if rest else term

    changed = {"censoring_strata": [*as_list(options.get("censoring_strata")), name]}
    more = {
        x: extended(x, cast(Terms, options[x])) for x in {"outcome_covariates"} & options.keys()
    }
    return (
        frame,
        extended("confounders", confounders),
        cast(Options, {**options, **changed, **more}),
    )
