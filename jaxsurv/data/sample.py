"""The rows that an analysis uses, checked and coded."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.core.padding import Padding
from jaxsurv.core.risk_sets import sort_order
from jaxsurv.data.bucketing import current_padding
from jaxsurv.data.columns import first_row, levels, non_negative, refuse, require_column
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.formulas.formula import Formula
from jaxsurv.data.reading.files import read_table
from jaxsurv.data.reading.limits import MAX_ROWS
from jaxsurv.data.reading.memory import in_memory, is_table
from jaxsurv.data.times import merge_near_ties
from jaxsurv.errors import InputError, counted, warn

# With fewer, a variance by cluster is noticeably too small.
FEW_CLUSTERS = 30
# Where a sample's rows are the subjects of a long table, the column with each one's first row there.
FIRST_ROW = "(first row)"


class HeadCount(NamedTuple):
    """Counts the subjects in a table, in which `subject` may join rows and `counts` multiply them."""

    subject: str | None = None
    counts: str | None = None

    def __call__(self, frame: pd.DataFrame, rows: np.ndarray | None = None) -> int:
        counted = np.ones(len(frame), bool) if rows is None else rows.copy()
        if self.subject is not None:
            people = frame[self.subject][counted]
            counted[counted] = (~people.duplicated() | people.isna()).to_numpy()
        if self.counts is None:
            return int(counted.sum())
        sizes = pd.to_numeric(frame[self.counts][counted], errors="coerce")
        return round(sizes.replace([np.inf, -np.inf], 0).sum())


@dataclass(frozen=True)
class Sample:
    """The complete rows of positive weight.

    Attributes:
        frame: those rows, in the columns that the analysis names.
        used: which rows of the data they are.
        weight: [n] case weights.
        cluster: [n] cluster codes, or None.
        left_out: how many rows of the data were not used, by reason.
        order: [n] the order in which estimators get the rows, or None for their own.
        places: [n] where the rows are in arrays that the user made, or None if `pad` makes them.
        firsts: where rows stand for several subjects, the first copy of each row that is `used`.
        padding: the buckets to which `pad` and the estimators' data round their sizes.
        designs: the columns that formulas have made of these rows, by argument.
        bundles: [n] how many identical subjects each row stands for, where a frequency table is too
            large to spell out; otherwise None. They are part of `weight`.
        head_count: what counts the subjects in its rows, before any are copied.
        subjects_left_out: `left_out` in subjects, where those are not rows.
        checks: each is given a mask [n] of rows, and raises if the analysis would refuse those alone.
    """

    frame: pd.DataFrame
    used: np.ndarray
    weight: np.ndarray
    cluster: np.ndarray | None
    left_out: dict[str, int]
    order: np.ndarray | None = None
    places: np.ndarray | None = None
    firsts: np.ndarray | None = None
    padding: Padding = field(default_factory=current_padding)
    designs: dict[str, Design] = field(default_factory=dict)
    bundles: np.ndarray | None = None
    checks: list[Callable[[np.ndarray], None]] = field(default_factory=list)
    head_count: HeadCount = HeadCount()  # noqa: RUF009
    subjects_left_out: Mapping[str, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def subjects(self) -> np.ndarray:
        """[n] how many each row stands for."""
        return np.ones(len(self)) if self.bundles is None else self.bundles

    def count(self, marked: np.ndarray) -> int:
        """The subjects in the rows that are `marked` [n]."""
        return round(self.subjects @ (marked != 0))

    def count_by(self, codes: np.ndarray, marked: np.ndarray | bool = True) -> np.ndarray:
        """The same for each of the `codes` [n]."""
        return np.bincount(codes, self.subjects * (marked != 0)).round().astype(int)

    @property
    def units(self) -> int:
        """How many independent units there are: clusters, or else rows."""
        return len(self) if self.cluster is None else int(self.cluster.max()) + 1

    def sorted_by(self, time: np.ndarray, strata: np.ndarray | None = None) -> "Sample":
        """Have `pad` put rows in order of time, which makes sums over large risk sets quicker."""
        return replace(self, order=sort_order(time, strata))

    def without(self, rows: np.ndarray, reason: str) -> "Sample":
        """The sample less the marked `rows` [n], which are counted under `reason`."""
        if not rows.any():
            return self
        if rows.all():
            raise InputError(f"No row is left: all {len(self):,} are left out for {reason}.")
        left_out = {**self.left_out, reason: self.left_out.get(reason, 0) + int(rows.sum())}
        gone = self.head_count(self.frame) - self.head_count(self.frame, ~rows)
        people = {**self.subjects_left_out, reason: self.subjects_left_out.get(reason, 0) + gone}
        return replace(self.only(~rows), left_out=left_out, subjects_left_out=people)

    def only(self, rows: np.ndarray) -> "Sample":
        """The sample of the marked `rows` [n]."""
        used = self.used.copy()
        used[used] = rows
        cluster = (
            None if self.cluster is None else np.unique(self.cluster[rows], return_inverse=True)[1]
        )
        counted = {"head_count": self.head_count, "subjects_left_out": self.subjects_left_out}
        return Sample(self.frame[rows], used, self.weight[rows], cluster, self.left_out, **counted)  # type: ignore[arg-type]

    def in_place(self) -> "Sample":
        """Have `pad` line values up with all the rows of the user's data, used or not."""
        return replace(self, places=np.flatnonzero(self.used))

    def pad(self, values: Any, fill: float | None = None) -> Any:
        """Lengthen `values` [n, ...] to a size that similar data share, so they share compiled code.

        The new rows hold `fill`, or copy the last row. They have weight 0. None stays None.
        """
        if values is None:
            return None
        if self.places is not None:
            padded = np.full(len(self.used), values[0] if fill is None else fill, values.dtype)
            padded[self.places] = values
            return padded
        padded = np.empty((self.padding.length(len(self)), *values.shape[1:]), values.dtype)
        if self.order is None:
            padded[: len(self)] = values
        else:
            np.take(values, self.order, axis=0, out=padded[: len(self)], mode="clip")
        padded[len(self) :] = padded[len(self) - 1] if fill is None else fill
        return padded

    def unpad(self, values: np.ndarray | Array) -> np.ndarray:
        """Undo `pad`."""
        if self.order is None:
            return np.asarray(values)[: len(self)]
        restored = np.empty_like(np.asarray(values)[: len(self)])
        restored[self.order] = values[: len(self)]
        return restored

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` [k, padded rows] within the independent units, in no particular order.

        A bundle's squared value becomes the sum of its subjects' squares.
        """
        live = slice(len(self)) if self.places is None else self.places
        rows = values[:, live].astype(float, copy=False)
        if self.cluster is None:
            return rows if self.bundles is None else rows / np.sqrt(self.bundles)
        cluster = self.pad(self.cluster)[live]
        return np.stack([np.bincount(cluster, row) for row in rows])


def as_frame(data: object, argument: str = "data") -> pd.DataFrame:
    """The user's table as a DataFrame with at least one row."""
    if isinstance(data, str | Path):
        data = read_table(data, strict=False)
    elif is_table(data):
        data = in_memory(data)
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"`{argument}` must be a pandas DataFrame, a Polars or Arrow table or a file's path, "
            f"not a {type(data).__name__}."
        )
    if len(data) > MAX_ROWS:
        raise InputError(f"`{argument}` has {len(data):,} rows; the limit is {MAX_ROWS:,}.")
    if not len(data):
        raise InputError(f"There are no rows in `{argument}`. Check the file or the filter.")
    return data


def select(
    data: object,
    columns: Mapping[str, object],
    formulas: Sequence[Formula | None] = (),
    *,
    weights: str | None = None,
    cluster: str | None = None,
    missing: str = "drop",
    counts: str | None = None,
    subject: str | None = None,
    remark: Callable[[pd.DataFrame, np.ndarray], str] | None = None,
) -> Sample:
    """Keep the rows that are complete in the columns used, and have positive weight.

    Args:
        data: the user's table.
        columns: the column, or list of columns, that each argument names; None for none.
        formulas: formulas whose variables are used too.
        weights: the column of case weights.
        cluster: the column of cluster labels.
        missing: "drop" or "raise".
        counts: the column of frequencies.
        subject: the column of subjects, who are left out whole if one of their rows is incomplete.
        remark: from the table and its incomplete rows, what to add to the warning about them.
    """
    frame = as_frame(data)
    single = {"weights": weights, "cluster": cluster, "counts": counts, "subject": subject}
    named = {**columns, **{name: [x] for name, x in single.items() if x is not None}}
    named |= {model.argument: model.variables(frame.columns) for model in formulas if model}
    needed = []
    for argument, names in named.items():
        for name in names if isinstance(names, list) else [] if names is None else [names]:
            require_column(frame, name, argument)
            needed.append(name)
    frame = frame[list(dict.fromkeys(needed))]
    used = _complete_rows(frame, missing, subject, remark)
    left_out, people, count = {}, {}, HeadCount(subject, counts)
    if not used.all():
        people["missing values"] = count(frame, ~used)
        frame, left_out = frame[used], {"missing values": int(np.sum(~used))}

    weight = np.ones(len(frame))
    if weights is not None:
        weight = non_negative(frame[weights], "A weight must be 0 or more.")
        if not weight.any():
            raise InputError(f"Column {weights!r} is 0 in every row, so no row has any weight.")
        if not weight.all():
            left_out["zero weight"] = int(np.sum(weight == 0))
            people["zero weight"] = count(frame) - count(frame, weight > 0)
            used[used] = weight > 0
            frame, weight = frame[weight > 0], weight[weight > 0]
    codes = None if cluster is None else cluster_codes(frame[cluster])
    sample = Sample(
        frame, used, weight, codes, left_out, head_count=count, subjects_left_out=people
    )
    if counts is None:
        return sample
    remedy = "A count must be a whole number of subjects; for other weights, use `weights`."
    times = non_negative(frame[counts], remedy)
    refuse(frame[counts], times % 1 != 0, "is not a whole number", remedy)
    return sample.without(times == 0, "a count of 0")


def cluster_codes(column: pd.Series) -> np.ndarray:
    """[n] each row's cluster."""
    codes = levels(column).codes
    if not codes.any():
        raise InputError(f"Column {column.name!r} holds one cluster; a variance needs several.")
    return codes


def _complete_rows(
    frame: pd.DataFrame,
    missing: str,
    subject: str | None,
    remark: Callable[[pd.DataFrame, np.ndarray], str] | None,
) -> np.ndarray:
    absent = frame.isna().to_numpy()
    if not absent.any():
        return np.ones(len(frame), bool)
    rows = absent.any(axis=1)
    if subject is not None:
        rows = rows | frame[subject].isin(frame[subject][rows]).to_numpy()
    by_column = ", ".join(
        f"{name!r}: {count:,}"
        for name, count in zip(frame.columns, absent.sum(axis=0), strict=True)
        if count
    )
    found = f"{counted(int(rows.sum()), 'row')} of {len(frame):,}"
    where = f"({by_column}; first at {first_row(frame.index, rows)})"
    if rows.all():
        raise InputError(f"Every row has a missing value {where}. Leave out the empty columns.")
    if missing == "raise":
        raise InputError(
            f"Values are missing in {found} {where}. Fill them in, or use `missing='drop'`."
        )
    more = remark(frame, rows) if remark else ""
    warn(f"Left out {found} for missing values {where}. {more}".strip())
    return ~rows


def follow_up(
    frame: pd.DataFrame, time: str, entry: str | None, at: Sequence[float] | np.ndarray = ()
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Exit times, entry times and the horizons `at`, with near ties among all of them merged."""
    remedy = "Times count from the start of follow-up; correct or remove those rows."
    horizons = np.asarray(as_list(at), float)
    exits = non_negative(frame[time], remedy)
    if entry is None:
        exits, horizons = merge_near_ties(exits, horizons)
        return exits, None, horizons
    exits, entries, horizons = merge_near_ties(exits, non_negative(frame[entry], remedy), horizons)
    refuse(
        frame[entry],
        entries >= exits,
        f"is not before {time!r}",
        "A row is at risk after its entry, up to its exit; correct or remove those rows.",
    )
    return exits, entries, horizons


def from_index_age(
    sample: Sample, time: str, entry: str | None, index_age: float, at: np.ndarray
) -> tuple[Sample, np.ndarray, np.ndarray, np.ndarray]:
    """The rows seen between `index_age` and the last of `at`, their exits and entries, and `at`."""
    if at[0] <= index_age:
        raise InputError(f"`tau={at[0]:g}` must be an age above `index_age={index_age:g}`.")
    exits, entries, merged = follow_up(sample.frame, time, entry, [index_age, *at])
    entries = np.full(len(exits), merged[0]) if entries is None else np.maximum(entries, merged[0])
    left, late = exits <= merged[0], entries >= merged[-1]
    sample = sample.without(left, f"leaving by age {index_age:g}")
    sample = sample.without(late[~left], f"entering from age {at[-1]:g} on")
    return sample, exits[~left & ~late], entries[~left & ~late], merged[1:]
