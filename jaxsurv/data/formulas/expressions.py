"""Formulas over a subject's history, as functions that run inside compiled code."""

import ast
import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from formulaic.parser.types import Factor

from jaxsurv.core import splines
from jaxsurv.core.arrays import namespace
from jaxsurv.data.columns import LabelList
from jaxsurv.data.formulas.formula import MAX_COLUMNS, Formula
from jaxsurv.errors import InputError, listing, plain, suggestion

_ELEMENTWISE = ("log", "log1p", "exp", "sqrt", "abs", "minimum", "maximum", "where")
_LOGIC = ("logical_and", "logical_or", "logical_not")
_FUNCTIONS: dict[str, Callable[..., object]] = {
    **{
        name: lambda *args, name=name: getattr(namespace(*args), name)(*args)
        for name in _ELEMENTWISE + _LOGIC
    },
    "hinge": splines.hinge,
    "rcs": splines.restricted_cubic,
}
_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "%"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
}
_JOINS = {ast.And: "and", ast.BitAnd: "and", ast.Or: "or", ast.BitOr: "or"}


@lru_cache(maxsize=4096)
def _compiled(source: str) -> Callable[[object], Any]:
    return eval(f"lambda h: {source}", dict(_FUNCTIONS))


@dataclass(frozen=True)
class Expression:
    """A function of a `History`. Equal sources are equal, so they share compiled code."""

    source: str

    def __call__(self, history: object) -> Any:
        return _compiled(self.source)(history)


@dataclass
class Reader:
    """Reads the expressions of one model or rule, and notes what they use.

    Attributes:
        argument: what to call them in messages.
        period: the name of the period column, whose values begin at `start`.
        labels: for each column of text, its labels in the order of their codes.
        uses: for each pair of variable and lag, the first term that uses it.
    """

    argument: str
    period: str
    start: int
    labels: Mapping[str, LabelList] = field(default_factory=dict)
    uses: dict[tuple[str, int], str] = field(default_factory=dict)
    _term: str = ""
    _quoted: list[str] = field(default_factory=list)

    def expression(self, text: str) -> Expression:
        """One value for each subject."""
        return Expression(self._source(self._parse(text)))

    def scan(self, model: Formula) -> None:
        """Note the variables that a formula uses, before their values are known."""
        for term in list(model.parsed)[1:]:
            for factor in term.factors:
                node = self._factor(factor)
                call = _call_of(node, "C", "rcs")
                inner = call.args[0] if call and call.args else node
                self._source(inner, numeric=False)

    def columns(
        self, model: Formula, history: object, categorical: set[str]
    ) -> dict[str, Expression]:
        """A formula's columns by name, with levels and knots from the observed `history`."""
        terms = [tuple(term.factors) for term in list(model.parsed)[1:]]
        present = {frozenset(map(str, term)) for term in [(), *terms]}
        found: dict[str, Expression] = {}
        for term in terms:
            names = set(map(str, term))
            parts = [
                self._parts(
                    factor, history, categorical, frozenset(names - {str(factor)}) in present
                )
                for factor in term
            ]
            if len(found) + math.prod(map(len, parts)) > MAX_COLUMNS:
                raise InputError(
                    f"`{self.argument}` makes more than {MAX_COLUMNS} columns at the term "
                    f"{':'.join(map(str, term))!r}. Leave it out, or merge categories."
                )
            for each in itertools.product(*(part.items() for part in parts)):
                labels, sources = zip(*each, strict=True)
                found[":".join(labels)] = Expression(" * ".join(["1.0", *sources]))
        return found

    def _parts(
        self, factor: Factor, history: object, categorical: set[str], reduced: bool
    ) -> dict[str, str]:
        node, label = self._factor(factor), str(factor.expr)
        wrapper, spline = _call_of(node, "C", "rcs"), _call_of(node, "rcs")
        inner = wrapper.args[0] if wrapper else node
        source, name = self._source(inner, numeric=bool(spline)), self._variable(inner)
        if not wrapper and name not in categorical:
            return {label: source}
        with np.errstate(all="ignore"):
            values = np.asarray(Expression(source)(history), float)
        if not np.isfinite(values).all():
            raise self._refusal("is not finite in some rows")
        if spline:
            knots = self._constant(spline, 1, "knots", 4)
            if np.ndim(knots) == 0:
                knots = np.unique(
                    np.quantile(values, splines.knot_quantiles(knots)) if knots >= 3 else []
                )
            knots = sorted(map(float, knots))
            if len(set(knots)) < max(len(knots), 3):
                raise self._refusal("needs 3 or more distinct knots; ask for fewer, or list them")
            return {
                f"{label}[{j + 1}]": f"rcs({source}, {knots})[..., {j}]"
                for j in range(len(knots) - 1)
            }
        if wrapper and (len(wrapper.args) > 1 or wrapper.keywords):
            raise self._refusal("may give C() only the variable; the first level is the reference")
        levels = np.unique(values).tolist()[reduced:]
        shown = [self.labels[name][int(x)] if name in self.labels else plain(x) for x in levels]
        return {
            f"{label}[{text}]": f"({source} == {x!r})"
            for x, text in zip(levels, shown, strict=True)
        }

    def _factor(self, factor: Factor) -> ast.expr:
        return self._parse(
            f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr
        )

    def _parse(self, text: str) -> ast.expr:
        self._term, self._quoted = (
            text.strip("`") if text.count("`") == 2 else text,
            re.findall("`([^`]*)`", text),
        )
        count = itertools.count()
        try:
            return ast.parse(
                re.sub("`[^`]*`", lambda _: f"__{next(count)}", text).strip(), mode="eval"
            ).body
        except SyntaxError:
            raise self._refusal("cannot be read") from None

    def _refusal(self, fault: str) -> InputError:
        return InputError(f"The term {self._term!r} of `{self.argument}` {fault}.")

    def _variable(self, node: ast.expr) -> str:
        """The column that a name or its lag refers to; empty for anything else."""
        lag = _call_of(node, "lag")
        node = lag.args[0] if lag and lag.args else node
        if not isinstance(node, ast.Name):
            return ""
        return self._quoted[int(node.id[2:])] if re.fullmatch(r"__\d+", node.id) else node.id

    def _constant(self, call: ast.Call, place: int, keyword: str, default: int) -> Any:
        given = [*call.args[place:], *(each.value for each in call.keywords if each.arg == keyword)]
        try:
            if len(call.args) + len(call.keywords) > place + len(given[:1]):
                raise ValueError
            return ast.literal_eval(given[0]) if given else default
        except ValueError:
            raise self._refusal(f"takes a variable and, as a plain number, `{keyword}`") from None

    def _source(self, node: ast.expr, numeric: bool = True) -> str:
        name, called = self._variable(node), _called(node)
        if numeric and len(self.labels.get(name, ())) > 2:
            raise self._refusal(f"does sums with {name!r}, which is text; compare it with a label")
        if isinstance(node, ast.Name) and name == self.period:
            return f"(h.period + {self.start})"
        if isinstance(node, ast.Name):
            self.uses.setdefault((name, 0), self._term)
            return f"h[{name!r}]"
        if isinstance(node, ast.Call) and called in ("lag", "cummean"):
            name = (
                self._variable(node.args[0])
                if node.args and isinstance(node.args[0], ast.Name)
                else ""
            )
            lag = (
                self._constant(node, 1, "periods", 1)
                if called == "lag"
                else self._constant(node, 1, "lag", 0)
            )
            if (
                not name
                or not isinstance(lag, int)
                or not 0 <= lag <= (1000 if called == "lag" else 1)
            ):
                raise self._refusal("should be like lag(x, 2), cummean(x) or cummean(x, lag=1)")
            self.uses.setdefault((name, lag), self._term)
            self.uses.setdefault((name, -1), self._term)
            return f"h.{'lag' if called == 'lag' else 'mean'}({name!r}, {lag})"
        return self._operation(node, called)

    def _operation(self, node: ast.expr, called: str) -> str:
        operator = type(getattr(node, "op", None))
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return repr(float(node.value))
        if isinstance(node, ast.Call) and called == "I" and len(node.args) == 1:
            return self._source(node.args[0])
        if isinstance(node, ast.Call) and called in (*_ELEMENTWISE, "hinge") and not node.keywords:
            wanted = {"where": 3, "minimum": 2, "maximum": 2, "hinge": 2}.get(called, 1)
            if len(node.args) != wanted:
                raise self._refusal(f"must give {called} {wanted} argument{'s' * (wanted > 1)}")
            return f"{called}({', '.join(map(self._source, node.args))})"
        if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _OPERATORS:
            left, right = node.left, node.comparators[0]
            own = self.labels.get(self._variable(left))
            if isinstance(right, ast.Constant) and (
                isinstance(right.value, str) or (own and own.coded.other_names)
            ):
                known = list(own or ())
                named = [x for x in known if own and own.coded.also_called(x, right.value)]
                label = right.value if right.value in known or not named else named[0]
                if label not in known:
                    raise self._refusal(
                        f"has a label that is not among {listing(known) or 'the data'}"
                    )
                if not isinstance(node.ops[0], ast.Eq | ast.NotEq):
                    raise self._refusal("orders labels; compare them with == or != only")
                code = known.index(label)
                return (
                    f"(1.0 * ({self._source(left, False)} {_OPERATORS[type(node.ops[0])]} {code}))"
                )
            return f"(1.0 * ({self._source(left)} {_OPERATORS[type(node.ops[0])]} {self._source(right)}))"
        if isinstance(node, ast.BoolOp | ast.BinOp) and operator in _JOINS:
            joined = node.values if isinstance(node, ast.BoolOp) else [node.left, node.right]
            first, *rest = map(self._source, joined)
            for each in rest:
                first = f"(1.0 * logical_{_JOINS[operator]}({first}, {each}))"
            return first
        if isinstance(node, ast.UnaryOp) and operator in (ast.Not, ast.Invert):
            return f"(1.0 * logical_not({self._source(node.operand)}))"
        if isinstance(node, ast.UnaryOp) and operator is ast.USub:
            return f"(-{self._source(node.operand)})"
        if isinstance(node, ast.BinOp) and operator in _OPERATORS:
            return f"({self._source(node.left)} {_OPERATORS[operator]} {self._source(node.right)})"
        known = [*_ELEMENTWISE, "hinge", "lag", "cummean"]
        hint = f" {suggestion(called, known)[:-1]}" if called else ""
        raise self._refusal(f"uses what a simulation cannot evaluate.{hint}".rstrip("."))


def _call_of(node: ast.expr, *functions: str) -> ast.Call | None:
    """The node, if it calls one of the `functions`."""
    return node if isinstance(node, ast.Call) and _called(node) in functions else None


def _called(node: ast.expr) -> str:
    """The name of the function in a call such as log(x) or np.log(x); empty for anything else."""
    if not isinstance(node, ast.Call):
        return ""
    return getattr(node.func, "id", None) or getattr(node.func, "attr", "")
