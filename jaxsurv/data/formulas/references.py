"""The reference levels of a model's categorical variables."""

import re
from collections.abc import Hashable, Mapping

import pandas as pd

from jaxsurv.data.columns import levels, require_column
from jaxsurv.data.formulas.formula import Formula, Recipe
from jaxsurv.errors import InputError, plain, suggestion

# A numeric column with more values is taken for a measurement, unless it is wrapped in C().
_MOST_LEVELS = 20


def with_references(
    frame: pd.DataFrame, model: Formula, reference: object
) -> tuple[pd.DataFrame, dict[str, Hashable]]:
    """The table with each level of `reference` as its variable's first category, and those levels."""
    if reference is None:
        return frame, {}
    if not isinstance(reference, Mapping):
        raise InputError(
            "`reference` must map variables to their reference levels, as in {'grade': 2}, "
            f"not {reference!r}."
        )
    frame, variables = frame.copy(deep=False), model.variables(frame.columns)
    found = {}
    for name, wanted in reference.items():
        if name not in variables:
            if name in frame and frame[name].nunique() == 1:  # a subgroup's formula has lost it
                continue
            raise InputError(
                f"{name!r} (in `reference`) is not a variable of `{model.argument}`. "
                f"{suggestion(name, variables)}"
            )
        require_column(frame, name, model.argument)
        if others := [x for x in model.factors_of(name) if not _is_plain(x, name)]:
            raise InputError(
                f"`reference` cannot set the level of {name!r}, because `{model.argument}` uses it in "
                f"{others[0]}. Write it as C({name}) alone."
            )
        if not pd.api.types.is_scalar(wanted):
            raise InputError(f"`reference` must give one level of {name!r}, not {wanted!r}.")
        column = frame[name]
        coded = levels(column.dropna())
        if (
            column.dtype.kind in "iuf"
            and len(coded.values) > _MOST_LEVELS
            and not model.declares_categorical(name)
        ):
            raise InputError(
                f"Column {name!r} (in `reference`) has {len(coded.values):,} values, so it is taken for a "
                f"measurement, which has no reference level. If it is categorical, write C({name})."
            )
        first = coded.values[coded.find(wanted, "reference")]
        order = [first, *(x for x in coded.values if x != first)]
        ordered = pd.Categorical(column.astype(object), order)
        frame[name] = (
            ordered.rename_categories([plain(x) for x in order])
            if column.dtype.kind == "f"
            else ordered
        )
        found[name] = first
    return frame, found


def _is_plain(factor: str, name: str) -> bool:
    return factor == name or bool(re.fullmatch(rf"C\(`?{re.escape(name)}`?\)", factor))


def reference_levels(recipe: Recipe, wanted: Mapping[str, Hashable]) -> dict[str, Hashable]:
    """The level that each categorical variable's terms are compared with.

    `wanted` has those that were asked for, which the rows that were analysed must hold.
    """
    found = {}
    for name, known in recipe.categories.items():
        own = re.compile(
            rf"(?:C\(`?{re.escape(name)}`?(?:,[^:]*)?\)|`?{re.escape(name)}`?)\[T\.(.*)\]"
        )
        having = {x[1] for column in recipe.names if (x := own.fullmatch(column))}
        lacking = [x for x in known or () if str(x) not in having]
        if len(lacking) == 1:
            found[name] = lacking[0]
    for name, level in wanted.items():
        if level not in (recipe.categories.get(name) or ()):
            raise InputError(
                f"No row that is analysed has the reference level {name} = {plain(level)}. Choose "
                "another in `reference`."
            )
    return found
