"""Where each row of a summary comes from.

`summarise` gives every row an `Origin` in a hidden column, which stays with it as tables are filtered,
sorted and stacked. That is all that covariances, influence values and `prepare` need of an analysis.
"""

import threading
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxsurv.core.arrays import SameArray, namespace
from jaxsurv.errors import InputError, plain
from jaxsurv.results.scales import IDENTITY, ORIGIN_COLUMN, Scale

if TYPE_CHECKING:
    from jaxsurv.inference.few_clusters import Correction

Kind = Literal["value", "difference", "ratio"]
MOST_KEPT_BYTES = 2**30
SAVED = "was saved or pickled, which keeps its covariance but not its data"
POOLED = "is pooled over imputations, so no one data set lies behind it"
RELEASED = "has let go of its data, as results do once newer ones hold 1 GB. Run the analysis again"


class Outside(NamedTuple):
    """The m rows of another sample that a fit rests on, such as a target population.

    Attributes:
        frame: their labels and variables.
        shares: [m, r] each one's share in the r independent errors that the fit inherits from them.
    """

    frame: pd.DataFrame
    shares: np.ndarray


@dataclass(eq=False)
class Subjects:
    """The n rows of a fit.

    Attributes:
        labels: [n] their labels in the user's table; for a long table, the subjects' identifiers.
        place: [n] their positions there. The copies of a row with `counts` share one.
        cluster: [n] the labels of their clusters, or None.
        people: [n] the table's column of identifiers, or None.
        strata: [n] in a survey, the number of sampling units in each row's stratum, indexed by stratum.
        outside: the frame of any `Outside` sample.
    """

    labels: pd.Index
    place: np.ndarray
    cluster: np.ndarray | None
    people: pd.Series | None = None
    strata: pd.Series | None = None
    outside: pd.DataFrame | None = None


class Model(Protocol):
    """An estimator with its data, as `analysis.pipeline.refitting` keeps them."""

    @property
    def frame(self) -> pd.DataFrame:
        """The rows, in the columns that the analysis names."""

    def people(self) -> np.ndarray:
        """[n] codes that join the rows of one subject."""

    def names(self) -> pd.Index:
        """[n] the subjects' identifiers if the call named them, and otherwise the rows' labels."""

    def influence(self) -> np.ndarray:
        """[k, n] for the flattened estimates."""

    def outside_influence(self) -> np.ndarray:
        """[k, m] the same for the rows of an `Outside` sample."""

    def corrected(self, influence: np.ndarray) -> "tuple[np.ndarray, Correction | None] | None":
        """The same as the intervals' small-sample correction has them; None if there is none."""

    def without(self, rows: np.ndarray, origin: "Origin", test: bool) -> tuple[float, float]:
        """One row's estimate and, to `test`, its p-value once the `rows` are left out."""


@dataclass(eq=False, repr=False)
class Part:
    """One fit: k estimates with their covariance, and what is still known of the data behind them.

    Attributes:
        draws: [B, k] any bootstrap replicates.
        lacking: why there is no `model`, to follow "This result".
        exact: whether the covariance is that of the influence values.
    """

    value: np.ndarray
    covariance: np.ndarray
    draws: np.ndarray | None = None
    subjects: Sequence[Subjects] = ()
    model: Model | None = None
    lacking: str = SAVED
    exact: bool = False

    def keep(self, model: Model, size: int) -> None:
        """Hold a model of `size` bytes, until newer results need the room."""
        self.model, self.lacking = model, RELEASED
        with _turn:
            _kept[self] = size
            excess = sum(_kept.values()) - MOST_KEPT_BYTES
            for part in list(_kept)[:-1] if excess > 0 else ():
                if excess > 0:
                    part.model, excess = None, excess - _kept.pop(part)

    def require(self, wanted: str) -> Model:
        """The model, or an error that says why the thing `wanted` cannot be had."""
        if self.model is None:
            raise InputError(f"There is no {wanted}: this result {self.lacking}.")
        return self.model

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "model": None, "lacking": SAVED, "subjects": ()}


_kept: "weakref.WeakKeyDictionary[Part, int]" = weakref.WeakKeyDictionary()
_turn = threading.Lock()


@dataclass(frozen=True, eq=False)
class Origin:
    """A row's estimate: the entry `pick` of `matrix @ part.value`, or its contrast with `against`.

    That is then multiplied by `factor` and moved by `shift`, and exponentiated if `exponential`.
    `null` is the value that is tested.
    """

    part: Part
    pick: int
    matrix: np.ndarray | None = None
    kind: Kind = "value"
    against: int = 0
    scale: Scale = field(default=IDENTITY)
    null: float = np.nan
    factor: float = 1.0
    shift: float = 0.0
    exponential: bool = False

    def __repr__(self) -> str:
        return "Origin"

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "scale": None}  # its functions cannot be pickled

    def combination(self, index: int) -> np.ndarray:
        """[k] the weights of the part's estimates in one entry."""
        if self.matrix is not None:
            return self.matrix[index]
        return 1.0 * (np.arange(len(self.part.value)) == index)


@dataclass(frozen=True, eq=False)
class Readout:
    """r rows as a function of their part's k estimates: `top` [r, k], perhaps over `bottom`.

    `exponential` [r] marks the rows that are then exponentiated, and is None if there are none.
    """

    top: np.ndarray
    bottom: np.ndarray
    ratio: np.ndarray
    shift: np.ndarray
    exponential: np.ndarray | None = None

    def __iter__(self) -> Iterator[np.ndarray]:
        """The arrays that it has, from which it can be made again."""
        return (x for x in vars(self).values() if x is not None)

    @classmethod
    def of(cls, origins: Sequence[Origin]) -> "Readout":
        """For rows of one part."""
        own, other = (
            np.array([x.combination(getattr(x, side)) for x in origins])
            for side in ("pick", "against")
        )
        kinds, factor = np.array([x.kind for x in origins]), np.array([[x.factor] for x in origins])
        top = factor * (own - other * (kinds == "difference")[:, None])
        shift, raised = (
            np.array([x.shift for x in origins]),
            np.array([x.exponential for x in origins]),
        )
        return cls(top, other, kinds == "ratio", shift, raised if raised.any() else None)

    def __call__(self, value: SameArray) -> SameArray:
        """[..., r] from estimates [..., k], which may be traced."""
        xp = namespace(value)
        exact = {} if xp is np else {"precision": "highest"}
        top, bottom = (xp.matmul(value, x.T, **exact) for x in (self.top, self.bottom))
        found = top / xp.where(self.ratio, bottom, 1) + self.shift
        if self.exponential is None:
            return found
        return xp.where(self.exponential, xp.exp(found * self.exponential), found)

    def slopes(self, value: np.ndarray) -> np.ndarray:
        """[r, k] the derivative."""
        bottom = np.where(self.ratio, self.bottom @ value, 1)[:, None]
        own = self.ratio[:, None] * (self.top @ value)[:, None] / bottom
        outer = (
            1 if self.exponential is None else np.where(self.exponential, self(value), 1)[:, None]
        )
        return np.asarray(outer * (self.top - own * self.bottom) / bottom)


class Block(NamedTuple):
    """The `rows` of a summary that come from one `part`."""

    part: Part
    rows: np.ndarray
    origins: list[Origin]

    @property
    def readout(self) -> Readout:
        """Their function of its estimates."""
        return Readout.of(self.origins)

    @property
    def slopes(self) -> np.ndarray:
        """[r, k] its derivative."""
        with np.errstate(all="ignore"):
            return self.readout.slopes(self.part.value)


def blocks_of(table: pd.DataFrame) -> list[Block]:
    """A summary's rows by part. Those that have no origin, or no finite estimate, are in none."""
    found: dict[Part, list[tuple[int, Origin]]] = {}
    if ORIGIN_COLUMN in table:
        finite = np.isfinite(table["estimate"].to_numpy(float))
        for row, origin in enumerate(table[ORIGIN_COLUMN]):
            if isinstance(origin, Origin) and finite[row]:
                found.setdefault(origin.part, []).append((row, origin))
    return [
        Block(part, np.array([row for row, _ in own]), [x for _, x in own])
        for part, own in found.items()
    ]


def relocate(table: pd.DataFrame, places: np.ndarray) -> None:
    """Note that a summary was made from the rows at `places` of a larger table."""
    for subjects in {x for block in blocks_of(table) for x in block.part.subjects}:
        subjects.place = places[subjects.place]


def identify(table: pd.DataFrame, column: pd.Series | None) -> None:
    """Note who the rows of a summary's fits are, from a `column` of the table that was analysed."""
    for part in (block.part for block in blocks_of(table) if block.part.model):
        if column is not None and part.subjects[0].place.max() < len(column):
            part.subjects[0].people = column.iloc[part.subjects[0].place]


def index_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that name a summary's rows."""
    return table.iloc[:, : table.columns.get_loc("estimate")].reset_index(drop=True)


def row_names(table: pd.DataFrame) -> list[str]:
    """A name for each row: its term, with any columns that tell it from others, as in rmst[group=1]."""
    index, names = index_columns(table), [""] * len(table)
    if "term" not in index:
        return [str(row) for row in range(len(table))]
    for term, rows in index.groupby("term", sort=False):
        varying = [x for x in rows if x != "term" and rows[x].astype(object).nunique(False) > 1]
        for row, own in zip(rows.index, rows[varying].astype(object).to_numpy(), strict=True):
            cells = [f"{x}={plain(y)}" for x, y in zip(varying, own, strict=True) if pd.notna(y)]
            names[row] = f"{term}[{', '.join(cells)}]" if cells else str(term)
    return names
