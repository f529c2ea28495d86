"""`where`: conditions that select rows.

pandas's `query` is not used. It takes a missing value to be unequal to everything, is silent about
a mistyped label, and knows nothing of value labels or of a Y that a reader turned into 1.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxsurv.arguments import Form
from jaxsurv.data.columns import ANSWERS, first_row, levels, numbers, require_column
from jaxsurv.data.dates import date_spans
from jaxsurv.data.events import as_list
from jaxsurv.errors import InputError, counted, listing, plain, warn

Conditions = Annotated[str | Sequence[str] | Mapping[str, object], Form.CONDITION]
_Operand: TypeAlias = pd.Series | str | float | list[object]

_OPERATORS: dict[type, Callable[..., pd.Series]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Mod: operator.mod},
    **{
        ast.Div: operator.truediv,
        ast.Pow: operator.pow,
        ast.And: operator.and_,
        ast.Or: operator.or_,
    },
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne},
}
_TOKENS = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|&&?|\|\|?|[<>!=]?=|[~!]|\b(?:AND|OR|NOT|IN)\b""")
_SPELLINGS = {"&": " and ", "|": " or ", "~": " not ", "!": " not ", "=": "=="}
_SHORTHAND = re.compile(r"`?([^=<>!`]+?)`? *= *([^=<>'\"&|]+)")


class Selection(NamedTuple):
    """The rows that meet every condition, and how many each removed from those before it."""

    frame: pd.DataFrame
    removed: dict[str, int]

    @property
    def sentence(self) -> str:
        """For a result's account of its sample."""
        total, text = len(self.frame) + sum(self.removed.values()), "; ".join(self.removed)
        return f"Selected {len(self.frame):,} of {counted(total, 'row')}, where {text}."


@dataclass
class _Evaluation:
    """One condition on a table. Its truth is missing where a value that decides it is."""

    frame: pd.DataFrame
    text: str
    absent: list[str] = field(default_factory=list)
    quoted: list[str] = field(default_factory=list)

    def truth(self) -> pd.Series:
        short = _SHORTHAND.fullmatch(self.text.strip())
        if short and short[1] in self.frame:
            column, values = self.column(short[1]), [x.strip() for x in short[2].split(",")]
            if (column == short[2]).any():
                return self.among(column, [short[2]])
            if short[2] not in self.frame and not re.search(r"(?i) (and|or) ", short[2]):
                return self.among(column, values)
        try:
            source = _TOKENS.sub(self._token, self.text).strip()
            return self._condition(ast.parse(source, mode="eval").body)
        except (SyntaxError, TypeError, KeyError):
            raise InputError(
                f"The condition {self.text!r} (in `where`) cannot be evaluated. Write it like "
                "\"age >= 18 and arm in ['A', 'B']\", with quotes round labels and dates, and backticks "
                "round a column's name that has spaces or signs in it."
            ) from None

    def _token(self, found: re.Match[str]) -> str:
        token = found[0]
        if token[0] == "`":
            self.quoted.append(token[1:-1])
            return f"__{len(self.quoted) - 1}"
        return (
            token if token[0] in "'\"" or token == "!=" else _SPELLINGS.get(token[0], token.lower())
        )

    def column(self, name: str) -> pd.Series:
        require_column(self.frame, name, "where")
        return self.frame[name].reset_index(drop=True)

    def among(self, column: pd.Series, values: Sequence[object]) -> pd.Series:
        known, found = column.notna().to_numpy(), np.zeros(len(column), bool)
        coded, codes = levels(column[known]), []
        for value in values:
            if column.dtype.kind == "M" or (column.dtype.kind in "iuf" and _is_number(value)):
                found |= self._compared(operator.eq, column, value).fillna(False).to_numpy(bool)  # type: ignore[arg-type]
                continue
            try:
                codes.append(coded.find(value, "where"))
            except InputError:
                answer = ANSWERS.get(str(value).casefold())
                if answer is None or column.dtype.kind not in "biuf":
                    self.absent.append(
                        f"{plain(value)!r} (in `where`) does not occur in column {column.name!r}, which "
                        f"holds {listing(coded.values) or 'no value'}."
                    )
        found[known] |= np.isin(coded.codes, codes)
        return pd.Series(found, dtype="boolean").mask(~known)

    def _condition(self, node: ast.expr) -> pd.Series:
        if isinstance(node, ast.BoolOp):
            return reduce(_OPERATORS[type(node.op)], map(self._condition, node.values))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return ~self._condition(node.operand)
        if isinstance(node, ast.Compare):
            pairs = pairwise(map(self._operand, [node.left, *node.comparators]))
            parts = [self._comparison(op, *x) for op, x in zip(node.ops, pairs, strict=True)]
            return reduce(operator.and_, parts)
        if (
            isinstance(node, ast.Call)
            and isinstance(node.func, ast.Attribute)
            and not node.keywords
        ):
            own, given = (
                _series(self._operand(node.func.value)),
                list(map(self._operand, node.args)),
            )
            if node.func.attr == "isin" and len(given) == 1:
                return self.among(own, as_list(given[0]))
            return {"isna": pd.isna, "notna": pd.notna}[node.func.attr](own, *given).astype(
                "boolean"
            )
        return _series(self._operand(node)).astype("boolean")

    def _comparison(self, op: ast.cmpop, left: _Operand, right: _Operand) -> pd.Series:
        both = isinstance(left, pd.Series) and isinstance(right, pd.Series)
        if isinstance(op, ast.In | ast.NotIn | ast.Eq | ast.NotEq) and not both:
            column, values = (left, right) if isinstance(left, pd.Series) else (right, left)
            found = self.among(_series(column), as_list(values))
            return found if isinstance(op, ast.In | ast.Eq) else ~found
        return self._compared(_OPERATORS[type(op)], left, right)

    def _compared(
        self, test: Callable[..., pd.Series], left: _Operand, right: _Operand
    ) -> pd.Series:
        sides = [left, right]
        columns = [x for x in sides if isinstance(x, pd.Series)]
        text = any(isinstance(x, str) and not _is_number(x) for x in sides)
        if any(x.dtype.kind == "M" for x in columns) or (text and not _is_ordered(columns)):
            sides = list(map(_as_dates, sides))
        elif test in (operator.eq, operator.ne) and all(
            x.dtype.kind not in "biuf" for x in columns
        ):
            sides = [_series(x).astype(object) for x in sides]
        elif not (text and _is_ordered(columns)):
            sides = list(map(_as_numbers, sides))
        unknown = np.any([x.isna() for x in columns], axis=0)
        return _series(test(*sides)).astype("boolean").mask(unknown)

    def _operand(self, node: ast.expr) -> _Operand:
        if isinstance(node, ast.Name):
            number = re.fullmatch(r"__(\d+)", node.id)
            return self.column(self.quoted[int(number[1])] if number else node.id)
        if isinstance(node, ast.Constant) and isinstance(node.value, str | int | float):
            return node.value
        if isinstance(node, ast.List | ast.Tuple | ast.Set):
            values: list[object] = list(map(self._operand, node.elts))
            if not any(isinstance(x, pd.Series) for x in values):
                return values
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return -_as_numbers(self._operand(node.operand))
        if isinstance(node, ast.BinOp):
            sides = (_as_numbers(self._operand(x)) for x in (node.left, node.right))
            return _OPERATORS[type(node.op)](*sides)
        raise TypeError


def _is_number(value: object) -> bool:
    return bool(pd.notna(pd.to_numeric(value, errors="coerce")))


def _is_ordered(columns: Sequence[pd.Series]) -> bool:
    return any(getattr(x.dtype, "ordered", False) for x in columns)


def _series(value: object) -> pd.Series:
    if not isinstance(value, pd.Series):
        raise TypeError
    return value


def _as_numbers(value: _Operand) -> pd.Series | float:
    if not isinstance(value, pd.Series):
        if isinstance(value, list) or not _is_number(value):
            raise TypeError
        return plain(pd.to_numeric(value))
    if value.dtype.kind in "iuf":
        return value
    known = value.dropna()
    return pd.Series(numbers(known), known.index, name=value.name).reindex(value.index)


def _as_dates(value: _Operand) -> pd.Series | np.datetime64:
    """The days of a column, or the one day that a constant is."""
    if isinstance(value, pd.Series):
        if value.dtype.kind in "biuf":
            raise TypeError
        try:
            return pd.Series(date_spans(value).middle).dt.floor("D")
        except InputError:
            raise InputError(
                f"`where` orders column {value.name!r}, which holds neither numbers nor dates. List "
                f'the labels to keep, as in "{value.name} in {value.dropna().unique()[:2].tolist()}".'
            ) from None
    text = str(value)[:10]
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", text) or pd.isna(pd.to_datetime(text, errors="coerce")):
        raise InputError(f"In `where`, write a date in full, as '2010-01-31', and not {value!r}.")
    return np.datetime64(text)


def selected(frame: pd.DataFrame, where: Conditions) -> Selection:
    """The rows of `frame` that meet `where`. One that a missing value leaves undecided is left out."""
    if isinstance(where, Mapping):
        given = {f"{name} = {listing(as_list(x), 50)}": name for name, x in where.items()}
    elif all(isinstance(x, str) for x in as_list(where)):
        given = dict.fromkeys(as_list(where), "")
    else:
        raise InputError(
            "`where` must be a condition such as \"PARAMCD == 'OS'\", a list of them, or a mapping "
            "from columns to the values to keep."
        )
    kept = np.ones(len(frame), bool)
    removed: dict[str, int] = {}
    for text, name in given.items():
        own = _Evaluation(frame, text)
        if isinstance(where, Mapping):
            truth = own.among(own.column(name), as_list(where[name]))
        else:
            truth = own.truth()
        unknown, before = truth.isna().to_numpy() & kept, int(kept.sum())
        kept &= truth.fillna(False).to_numpy(bool)
        if not kept.any():
            earlier = " among those that meet the others" * bool(removed)
            raise InputError(
                " ".join([f"No row meets {text!r} (in `where`){earlier}.", *own.absent])
            )
        for message in own.absent:
            warn(message)
        if unknown.any():
            warn(
                f"A missing value leaves {text!r} (in `where`) undecided in "
                f"{counted(int(unknown.sum()), 'row')} (first at {first_row(frame.index, unknown)}). They "
                'are left out; to keep them, add a clause like "or age.isna()".'
            )
        removed[text] = before - int(kept.sum())
    return Selection(frame[kept], removed)
