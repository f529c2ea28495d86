"""`where`: conditions that select rows.

pandas's `query` is not used. It takes a missing value to be unequal to everything, is silent about
a mistyped label, and knows nothing of value labels or of a Y that a reader turned into 1.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from numbers import Number
from typing import Annotated, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsurv.arguments import Form
from jaxsurv.data.columns import ANSWERS, first_row, levels, numbers, require_column
from jaxsurv.data.dates import date_spans, holds_dates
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
_QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""
# Without quotes, these would be taken as subtraction or division.
_DATE = (
    r"(?<![\w.])(?:\d{4}([-/])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2\d\d(?:\d\d)?"
    r"|(?:19|20)\d\d-\d\d(?:\d\d)?)(?![\w.])"
)
_TOKENS = re.compile(rf"{_DATE}|{_QUOTED}|&&?|\|\|?|[<>!=]?=|[~!]|\b(?:AND|OR|NOT|IN)\b")
_CLAUSES = re.compile(rf"(?i)(\s(?:and|or)\s|[&|]+)|(?:{_QUOTED}|(?!\s(?:and|or)\s)[^&|])+")
_SPELLINGS = {"&": " and ", "|": " or ", "~": " not ", "!": " not ", "=": "=="}
_SHORTHAND = re.compile(r"`?([^=<>!`]+?)`? *([=!]?=) *([^=<>'\"`]+)")


class Selection(NamedTuple):
    """The rows that meet every condition, how many each removed in turn, and which [n] they are.

    `remaining` marks the rows [n] of the `whole` table that are left after each condition.
    """

    frame: pd.DataFrame
    removed: dict[str, int]
    kept: np.ndarray
    whole: pd.DataFrame
    remaining: Sequence[np.ndarray] = ()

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
    used: list[str] = field(default_factory=list)
    # What stands behind each name such as __0: a column, or the truth of a clause.
    held: list[pd.Series] = field(default_factory=list)

    def truth(self, values: Mapping[str, object] | None = None) -> pd.Series:
        """The truth of the text, or else of one column's having those `values`."""
        try:
            for name, own in (values or {}).items():
                found = self.among(self.column(name), as_list(own))
                if isinstance(own, range):  # it does not claim that each number occurs
                    self.absent.clear()
                return found
            if (found := self._shorthand(self.text.strip())) is not None:
                return found
            source = _TOKENS.sub(self._token, _CLAUSES.sub(self._clause, self.text)).strip()
            return self._condition(ast.parse(source, mode="eval").body)
        except InputError:
            raise
        except (SyntaxError, TypeError, KeyError, ValueError, ArithmeticError, RecursionError):
            raise InputError(
                f"The condition {self.text!r} (in `where`) cannot be evaluated. Write it like "
                "\"age >= 18 and arm in ['A', 'B']\", with quotes round labels and dates, and backticks "
                "round a column's name that has spaces or signs in it."
            ) from None

    def _shorthand(self, text: str) -> pd.Series | None:
        """The truth of a text such as arm=A,B, whose labels have no quotes; None for any other."""
        short = _SHORTHAND.fullmatch(text)
        if not short or short[1] not in self.frame:
            return None
        column, sign, right = self.column(short[1]), short[2], short[3]
        values = [x.strip() for x in right.split(",") if x.strip()]
        numeric = column.dtype.kind in "biuf"
        labels = set() if numeric else set(map(str, column.dropna().unique()))
        if right in self.frame and (sign != "=" or right not in labels):
            return None
        if right in labels:
            values = [right]
        elif not labels.issuperset(values):
            sums = numeric and not all(
                _is_number(x) or re.fullmatch(rf"{_DATE}|[\w ]+", x) for x in values
            )
            if sums or re.search(r"(?i)\s(and|or)\s|[&|]", right):
                return None
        if numeric:
            _refuse_decimal_comma(column, right)
        found = self.among(column, values)
        return ~found if sign == "!=" else found

    def _clause(self, found: re.Match[str]) -> str:
        text = re.sub(r"(?i)^(?:[\s(~!]|not\b)*", "", found[0])
        before, text = found[0].removesuffix(text), text.rstrip()
        while text.endswith(")") and text.count(")") > text.count("("):
            text = text[:-1].rstrip()
        if found[1] or (truth := self._shorthand(text)) is None:
            return found[0].lower() if found[1] else found[0]
        return f"{before}{self._hold(truth)}{found[0][len(before) + len(text) :]}"

    def _hold(self, values: pd.Series) -> str:
        self.held.append(values)
        return f"__{len(self.held) - 1}"

    def _token(self, found: re.Match[str]) -> str:
        token = found[0]
        if token[0] == "`":
            return self._hold(self.column(token[1:-1]))
        if token[0].isdigit():
            return repr(token)
        return (
            token if token[0] in "'\"" or token == "!=" else _SPELLINGS.get(token[0], token.lower())
        )

    def column(self, name: str) -> pd.Series:
        require_column(self.frame, name, "where")
        self.used.append(name)
        return self.frame[name].reset_index(drop=True)

    def among(self, column: pd.Series, values: Sequence[object]) -> pd.Series:
        known, found = column.notna().to_numpy(), np.zeros(len(column), bool)
        coded, kind = levels(column[known]), column.dtype.kind
        distinct, met, absent = pd.Series(coded.values), np.zeros(len(coded.values), bool), []
        numeric, binary = kind in "biuf", kind in "biuf" and set(coded.values) <= {0, 1}
        written = _series(_as_numbers(distinct)).to_numpy() if numeric else None
        for value in (x for x in values if not _is_blank(x)):
            own = np.zeros(len(met), bool)
            if numeric and _is_number(value):
                value = _as_numbers(cast(float, value))
                own = np.asarray(written == value)
            elif len(met) and (kind == "M" or (numeric and _is_date(value))):
                days = _as_dates(distinct.rename(column.name))
                own = np.asarray(days == _as_dates(cast(str, value)))
            else:
                with suppress(InputError):
                    own[coded.find(value, "where")] = True
            if not own.any() and not (binary and str(value).casefold() in ("0", "1", *ANSWERS)):
                absent.append(value)
            met |= own
        if absent and column.name is not None:
            self.absent.append(
                f"{listing(absent)} (in `where`) {'do' if absent[1:] else 'does'} not occur in column "
                f"{column.name!r}, which holds {listing(coded.values) or 'no value'}."
            )
        found[known] = met[coded.codes]
        if any(map(_is_blank, values)):
            found[~known] = True
            found[known] |= np.array([_is_blank(x) for x in coded.values], bool)[coded.codes]
        elif not _is_flag(column, values):
            return pd.Series(found, dtype="boolean").mask(~known)
        return pd.Series(found, dtype="boolean")

    def keeping(self, rows: np.ndarray) -> str:
        """A clause that keeps these undecided rows, if a column lacks their values."""
        names = [x for x in dict.fromkeys(self.used) if self.frame[x][rows].hasnans]
        return " ".join(f"or {x if str(x).isidentifier() else f'`{x}`'}.isna()" for x in names)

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
        own = _series(self._operand(node))
        return self.among(own, ["Y"]) if _is_flag(own, []) else own.astype("boolean")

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
        if (
            _are_dates(left, right)
            or _are_dates(right, left)
            or (text and not _is_ordered(columns))
        ):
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
            held = number and int(number[1]) < len(self.held)
            return self.held[int(node.id[2:])] if held else self.column(node.id)
        if isinstance(node, ast.Constant) and isinstance(node.value, str | int | float):
            return node.value
        if isinstance(node, ast.List | ast.Tuple | ast.Set):
            values: list[object] = list(map(self._operand, node.elts))
            if not any(isinstance(x, pd.Series) for x in values):
                return values
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            own = _as_numbers(self._operand(node.operand))
            return _calculated(ast.Sub(), 0, own) if isinstance(own, pd.Series) else -own
        if isinstance(node, ast.BinOp):
            sides = (_as_numbers(self._operand(x)) for x in (node.left, node.right))
            return _calculated(node.op, *sides)
        raise TypeError


def _calculated(op: ast.operator, *sides: pd.Series | float) -> pd.Series | float:
    """Arithmetic in floats, as integers overflow. A remainder cannot, and stays exact."""

    def wide(side: pd.Series | float) -> pd.Series | float:
        if not isinstance(side, pd.Series):
            return side if isinstance(op, ast.Mod) else float(side)
        if isinstance(op, ast.Mod) and side.dtype.kind in "iu" and side.dtype.itemsize == 8:
            return side
        return pd.Series(side.to_numpy(float, na_value=np.nan))

    result = _OPERATORS[type(op)](*map(wide, sides))
    return result.rename(None) if isinstance(result, pd.Series) else float(result)


def _is_number(value: object) -> bool:
    return isinstance(value, str | Number | np.bool_) and bool(
        pd.notna(pd.to_numeric(value, errors="coerce"))
    )


def _is_date(value: object) -> bool:
    return bool(re.match(_DATE, str(value)))


def _is_blank(value: object) -> bool:
    return not value.strip() if isinstance(value, str) else pd.isna(value) is True


def _is_flag(column: pd.Series, asked: Sequence[object]) -> bool:
    """Whether an empty cell means "not yes", as in ADaM's flags, and not that the answer is unknown."""
    name = str(column.name).lower()
    named = name.endswith(("fl", "flag"))
    if not named and not any(isinstance(x, str) and x.lower() in ANSWERS for x in asked):
        return False
    held = {str(plain(x)).lower() for x in column.dropna().unique() if not _is_blank(x)}
    answers = {{**ANSWERS, "0": 0, "1": 1}.get(x) for x in held}
    return answers == {1} or (name.endswith("fl") and answers <= {0, 1})


def _refuse_decimal_comma(column: pd.Series, text: str) -> None:
    if not re.fullmatch(r"-?\d+(,\d+)+", text):
        return
    known, whole = column.dropna().astype(float), text.replace(",", "")
    grouped = re.fullmatch(r"-?\d{1,3}(,\d{3})+", text) and (known == float(whole)).any()
    if grouped or (known % 1 != 0).any():
        one = whole if grouped else ".".join(text.split(",")[:2])
        raise InputError(
            f'In `where`, {text!r} may be one number or a list. Write "{column.name}={one}" for one, or '
            f'"{column.name}={text.replace(",", ", ")}", with spaces, for a list.'
        )


def _are_dates(column: _Operand, other: _Operand) -> bool:
    """Whether a column is compared as dates, which both sides may write as in 20100131."""
    if not isinstance(column, pd.Series) or column.dtype.kind == "M":
        return isinstance(column, pd.Series)
    if not _is_number(other):
        return False
    if column.dtype.kind in "iuf":  # a year alone is then refused
        return 1700 < float(cast(float, other)) < 2300 and holds_dates(column)
    return bool(column.dropna().head(1).map(_is_date).astype(bool).any())


def _as_written(values: np.ndarray) -> np.ndarray:
    """Numbers that were stored in single precision, such as 0.800000012, as the decimals they were."""
    with np.errstate(over="ignore", invalid="ignore"):
        single = values.astype("float32")
        widened = (single == values) & (values * 16 % 1 > 0)
    result = values.copy()
    result[widened] = pa.array(single[widened]).cast(pa.string()).cast(pa.float64()).to_numpy()
    return result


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
        number = pd.to_numeric(value)
        if isinstance(number, float | np.floating):
            number = _as_written(np.array([number], float))[0]
        return plain(number)
    if value.dtype.kind in "iu":
        return value
    known, values = value.notna().to_numpy(), np.full(len(value), np.nan)
    values[known] = value[known] if value.dtype.kind == "f" else numbers(value[known])
    return pd.Series(_as_written(values), name=value.name)


def _as_dates(value: _Operand) -> pd.Series | np.datetime64:
    """The days of a column, or the one day that a constant is."""
    if isinstance(value, pd.Series):
        if value.dtype.kind in "biuf" and not holds_dates(value):
            raise InputError(
                f"`where` compares column {value.name!r} with a date or a label, but it holds numbers. "
                "Compare it with a number."
            )
        try:
            return pd.Series(date_spans(value).middle).dt.floor("D")
        except InputError:
            raise InputError(
                f"`where` orders column {value.name!r}, which holds neither numbers nor dates. List "
                f'the labels to keep, as in "{value.name} in {value.dropna().unique()[:2].tolist()}".'
            ) from None
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", str(plain(value)))[:10]
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", text) or pd.isna(pd.to_datetime(text, errors="coerce")):
        raise InputError(f"In `where`, write a date in full, as '2010-01-31', and not {value!r}.")
    return np.datetime64(text)


def selected(frame: pd.DataFrame, where: Conditions) -> Selection:
    """The rows of `frame` that meet `where`. One that a missing value leaves undecided is left out."""
    if isinstance(where, Mapping) and all(
        pd.api.types.is_scalar(x) for own in where.values() for x in as_list(own)
    ):
        given = {f"{name} = {listing(as_list(x), 50)}": name for name, x in where.items()}
    elif not isinstance(where, Mapping) and all(isinstance(x, str) for x in as_list(where)):
        given = dict.fromkeys(as_list(where), "")
    else:
        raise InputError(
            "`where` must be a condition such as \"PARAMCD == 'OS'\", a list of them, or a mapping "
            'from columns to the values to keep. For a range, write one like "18 <= age < 65".'
        )
    kept = np.ones(len(frame), bool)
    removed: dict[str, int] = {}
    remaining = []
    for text, name in given.items():
        own = _Evaluation(frame, text)
        truth = own.truth({name: where[name]} if isinstance(where, Mapping) else None)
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
            clause = own.keeping(unknown)
            how = "add None to its values" if isinstance(where, Mapping) else f'add "{clause}"'
            warn(
                f"A missing value leaves {text!r} (in `where`) undecided in "
                f"{counted(int(unknown.sum()), 'row')} (first at {first_row(frame.index, unknown)}). They "
                f"are left out{f'; to keep them, {how}' * bool(clause)}."
            )
        removed[text] = before - int(kept.sum())
        remaining.append(kept.copy())
    return Selection(frame[kept], removed, kept, frame, remaining)
