"""Find, check and convert single columns."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from jaxsurv.errors import BadValueError, InputError, counted, listing, plain, suggestion

# The key in `attrs` of a table read from a file: why some of its columns cannot be used.
UNSETTLED = "jaxsurv_unsettled"
# For columns with value labels, a pair for each level: itself, and its code or its label.
OTHER_NAMES = "jaxsurv_other_names"
# For columns of text that an analysis takes as numbers, their decimal mark.
NUMERIC_TEXT = "jaxsurv_numeric_text"
ANSWERS = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}


def require_column(frame: pd.DataFrame, name: object, argument: str) -> None:
    """Check that exactly one column is called `name`."""
    if not isinstance(name, str | int):
        raise InputError(f"`{argument}` must be the name of a column, not a {type(name).__name__}.")
    if name not in frame.columns:
        raise InputError(
            f"Column {name!r} (in `{argument}`) is not in the data. "
            f"{suggestion(name, frame.columns)}"
        )
    if not isinstance(frame.columns.get_loc(name), int):
        raise InputError(f"More than one column is called {name!r}. Rename all but one.")
    if name in frame.attrs.get(UNSETTLED, ()) and frame[name].dtype.kind not in "biufM":
        raise InputError(frame.attrs[UNSETTLED][name])


def first_row(index: pd.Index, bad: np.ndarray) -> str:
    """Where the first offender is: 'row 12', or 'line 13' for data read from a file."""
    return f"{'line' if index.name == 'line' else 'row'} {plain(index[int(np.argmax(bad))])}"


def refuse(column: pd.Series, bad: ArrayLike, fault: str, remedy: str) -> None:
    """Raise if any row is `bad`, naming the column, the count, the first offender and a remedy."""
    bad = np.asarray(bad)
    if bad.any():
        value = plain(column.iloc[int(np.argmax(bad))])
        value = str(value).removesuffix(" 00:00:00") if column.dtype.kind == "M" else value
        raise BadValueError(
            f"Column {column.name!r} {fault} in {counted(int(bad.sum()), 'row')} "
            f"(first at {first_row(column.index, bad)}: {value!r}). {remedy}"
        )


def numbers(column: pd.Series) -> np.ndarray:
    """A column without missing values as finite floats."""
    if column.dtype.kind in "mMc":
        raise InputError(
            f"Column {column.name!r} holds {column.dtype} values, where plain numbers are needed. "
            "For a time, name the column of starting dates in `origin`; otherwise convert it."
        )
    parsed = column
    if not types.is_numeric_dtype(column):
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
        refuse(
            column, parsed.isna(), "is not a number", "Correct those values or leave them empty."
        )
    values = parsed.to_numpy(float)
    refuse(column, ~np.isfinite(values), "is infinite", "Correct or remove those rows.")
    return values


def non_negative(column: pd.Series, remedy: str) -> np.ndarray:
    """A column as finite floats, none below 0."""
    values = numbers(column)
    refuse(column, values < 0, "is negative", remedy)
    return values


class Levels(NamedTuple):
    """A column as codes [n] into its distinct `values`: sorted, or in a categorical's own order.

    `other_names` pairs a level with the code or the label that it also has in its file.
    """

    name: Hashable
    codes: np.ndarray
    values: list[Hashable]
    other_names: Sequence[tuple[Hashable, Hashable]] = ()

    def find(self, wanted: object, argument: str) -> int:
        """The code of the level `wanted`, which may be spelt as text, as on a command line."""
        tests: list[Callable[[Hashable], bool]] = [
            lambda value: bool(value == wanted),
            lambda value: str(wanted) in (str(value), str(plain(value))),
            lambda value: str(wanted).strip().casefold() == str(value).casefold(),
            lambda value: self.also_called(value, wanted),
            lambda value: bool(value == ANSWERS.get(str(wanted).casefold())),
        ]
        for same in tests:
            for code, value in enumerate(self.values):
                if same(value):
                    return code
        raise InputError(
            f"`{argument}={plain(wanted)!r}` does not occur in column {self.name!r}, "
            f"which holds {listing(self.values)}."
        )

    def also_called(self, value: Hashable, name: object) -> bool:
        """Whether `name` is the code of the label `value`, or the label of that code."""
        spelt = str(plain(name)).strip().casefold()
        return any(own == value and str(x).casefold() == spelt for own, x in self.other_names)

    def label(self, code: int) -> str:
        """'hormon = 1'."""
        return f"{self.name} = {plain(self.values[code])}"


class LabelList(list[Hashable]):
    """The levels of a column, without its rows. `coded` finds one by any of its names."""

    def __init__(self, coded: Levels) -> None:
        super().__init__(coded.values)
        self.coded = coded._replace(codes=coded.codes[:0].copy())


def levels(column: pd.Series) -> Levels:
    """Code a column without missing values. Categories that do not occur are left out."""
    codes, values = pd.factorize(column, sort=True)
    if (
        len(values)
        and isinstance(values[0], str)
        and not isinstance(column.dtype, pd.CategoricalDtype)
    ):
        order = np.argsort([str(value).casefold() for value in values], kind="stable")
        codes, values = np.argsort(order)[codes], values[order]
    return Levels(column.name, codes.astype("int32"), values.tolist(), other_names(column))


def other_names(column: pd.Series) -> list[tuple[Hashable, Hashable]]:
    """The pairs of `Levels.other_names` for a column that was read from a file."""
    return [(own, x) for own, x in column.attrs.get(OTHER_NAMES, {}).get(column.name, ())]


def joint_levels(frame: pd.DataFrame, names: Sequence[Hashable]) -> Levels:
    """Code the combinations of the columns `names` that occur; with several, values are tuples."""
    if len(names) == 1:
        return levels(frame[names[0]])
    codes = frame.groupby(list(names), sort=True, observed=True).ngroup().to_numpy("int32")
    example = np.unique(codes, return_index=True)[1]
    return Levels(
        tuple(names), codes, list(frame[list(names)].iloc[example].itertuples(False, None))
    )


def crossed_column(frame: pd.DataFrame, names: Sequence[str], argument: str) -> pd.Series:
    """One column, or the combinations of several as labels such as "1, female". NaN if any is missing."""
    for name in names:
        require_column(frame, name, argument)
    if len(names) == 1:
        return frame[names[0]]
    known = frame[list(names)].notna().all(axis=1).to_numpy()
    parts = [levels(frame[name][known]) for name in names]
    found = joint_levels(pd.DataFrame({i: x.codes for i, x in enumerate(parts)}), range(len(parts)))
    labels = [
        joint_label([x.values[code] for x, code in zip(parts, codes, strict=True)])  # type: ignore[call-overload]
        for codes in found.values
    ]
    if len(set(labels)) < len(labels):
        raise InputError(
            f"Some combinations of `{argument}` have the same label. Rename the levels."
        )
    codes = np.full(len(frame), -1)
    codes[known] = found.codes
    return pd.Series(pd.Categorical.from_codes(codes, labels), frame.index, name=joint_label(names))


def joint_label(values: Sequence[object]) -> str:
    """The label of a combination."""
    return ", ".join(str(plain(value)) for value in values)


def column_names(frame: pd.DataFrame, given: str | Sequence[str] | None) -> list[str]:
    """The columns that an argument names. A command line splits a name at its commas; this mends that."""
    if given is None or not types.is_list_like(given):
        return [] if given is None else [given]  # type: ignore[list-item]
    parts = [str(name) for name in given]
    whole = [x for x in frame.columns if [part.strip() for part in str(x).split(",")] == parts]
    return whole[:1] if whole and not set(parts) <= set(frame.columns) else list(given)


def imputed_marker(name: Hashable) -> str:
    """The name of the column that marks which values of the column `name` were imputed."""
    return f"{name} (imputed by jaxsurv)"
