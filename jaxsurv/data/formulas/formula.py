"""Right-hand-side formulas: the columns they use, and the matrices they make."""

import ast
import math
import re
import threading
import warnings
from collections.abc import Container, Hashable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from jaxsurv.data.columns import UNSETTLED, first_row, levels, numbers, refuse, require_column
from jaxsurv.data.formulas.transforms import FUNCTIONS
from jaxsurv.errors import BadValueError, InputError, counted, listing, warn

MAX_COLUMNS, MAX_PENALISED_COLUMNS = 500, 5000
# Python's warning filters belong to the whole process, so threads must take turns to change them.
_FILTERS = threading.Lock()


@dataclass(frozen=True)
class Formula:
    """A parsed formula, and the name of the argument that gave it.

    The columns of a `penalised` one may be many, and collinear.
    """

    argument: str
    text: str
    penalised: bool = False

    @property
    def most_columns(self) -> int:
        """How many columns it may make."""
        return MAX_PENALISED_COLUMNS if self.penalised else MAX_COLUMNS

    @property
    def parsed(self) -> formulaic.SimpleFormula:
        """formulaic's terms."""
        return _parse(self.text, self.argument)

    def variables(self, columns: pd.Index) -> list[str]:
        """The names that must be columns of the data, in order of appearance."""
        names: list[str] = []
        for factor in self._factors("lookup", "python"):
            if factor.eval_method.value == "lookup":
                names.append(factor.expr)
            else:
                names += [
                    name
                    for name in _names_in(factor.expr, self.argument)
                    if name in columns or name not in TRANSFORMS.keys() | FUNCTIONS.keys()
                ]
        return list(dict.fromkeys(names))

    def without(self, names: Iterable[str], dropped: Container[str] = ()) -> "Formula | None":
        """The formula once the columns `names` are constant, less the terms `dropped`; None if empty."""
        constant, terms = set(names), []
        for term in (each for each in self.parsed if str(each) not in dropped):
            kept = []
            for factor in term.factors:
                kind = factor.eval_method.value
                used = _names_in(factor.expr, self.argument) if kind == "python" else [factor.expr]
                if kind != "literal" and not set(used) <= constant:
                    kept.append(f"{{{factor.expr}}}" if kind == "python" else quoted(factor.expr))
            terms.append(":".join(re.sub(r"^\{(\w+\([^()]*\))\}$", r"\1", x) for x in kept))
        return formula(self.argument, " + ".join(dict.fromkeys(filter(None, terms))))

    def factors_of(self, name: str) -> list[str]:
        """The factors that use the column `name`, such as age and log(age)."""
        called = [
            x.expr for x in self._factors("python") if name in _names_in(x.expr, self.argument)
        ]
        return [x.expr for x in self._factors("lookup") if x.expr == name] + called

    def declares_categorical(self, name: str) -> bool:
        """Whether the column `name` is wrapped in C()."""
        wrapped = re.compile(rf"C\(`?{re.escape(name)}`?[,)]")
        return any(wrapped.match(factor.expr) for factor in self._factors("python"))

    @property
    def row_by_row(self) -> bool:
        """Whether it uses only functions known to treat each row alone, or to keep what they learn."""
        return not any(
            isinstance(node, ast.Attribute | ast.Subscript)
            or (
                isinstance(node, ast.Call)
                and getattr(node.func, "id", "") not in TRANSFORMS.keys() | FUNCTIONS.keys()
            )
            for factor in self._factors("python")
            for node in _nodes(factor.expr, self.argument)
        )

    def _factors(self, *methods: str) -> tuple[Factor, ...]:
        return _factors_of(self, methods)


@lru_cache(maxsize=128)
def _factors_of(model: Formula, methods: tuple[str, ...]) -> tuple[Factor, ...]:
    """Kept, since each of thousands of variables asks for them."""
    return tuple(x for term in model.parsed for x in term.factors if x.eval_method.value in methods)


def quoted(name: str) -> str:
    """A column's name as a formula has it."""
    return name if name.isidentifier() else f"`{name}`"


def formula(argument: str, given: str | Iterable[str] | None) -> Formula | None:
    """A formula from text or from a list of column names; None if there is neither."""
    if given is None:
        return None
    if not isinstance(given, str):
        if not types.is_list_like(given) or not all(isinstance(name, str) for name in given):
            raise InputError(
                f"`{argument}` must be a formula such as 'age + sex', or column names."
            )
        given = " + ".join(map(quoted, given))
    text = given.strip().removeprefix("~").strip()
    return Formula(argument, text) if text else None


def required_formula(argument: str, given: str | Iterable[str] | None) -> Formula:
    """A formula that must be given."""
    model = formula(argument, given)
    if model is None:
        raise InputError(f"`{argument}` is empty. Give a formula such as 'age + sex'.")
    return model


@lru_cache(maxsize=128)
def _parse(text: str, argument: str) -> formulaic.SimpleFormula:
    try:
        parsed = formulaic.Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(
            f"`{argument}` is not a valid formula: {text!r}. Join terms with +, as in "
            "'age + sex', and put backticks round a name that has spaces or signs in it. "
            f"({str(error).splitlines()[0]})"
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"`{argument}` takes only the right-hand side of a formula, not {text!r}.")
    if not any(str(term) == "1" for term in parsed):
        raise InputError(f"`{argument}` may not remove the intercept. Take '- 1' or '0' out of it.")
    return parsed


@lru_cache(maxsize=512)
def _nodes(expression: str, argument: str) -> list[ast.AST]:
    try:
        return list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "(0)", expression), mode="eval")))
    except SyntaxError:
        raise InputError(f"The term {expression!r} of `{argument}` cannot be read.") from None


def _is_condition(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        return _is_condition(node.left)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
        return _is_condition(node.operand)
    method = getattr(getattr(node, "func", None), "attr", "")
    return isinstance(node, ast.Compare) or method in ("isin", "between")


def _adds_conditions(node: ast.AST) -> bool:
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)):
        return False
    return _is_condition(node.left) and _is_condition(node.right)


@lru_cache(maxsize=512)
def _names_in(expression: str, argument: str) -> list[str]:
    """The variables in a Python expression. formulaic's own list misses some of them."""
    quoted, nodes = re.findall(r"`([^`]*)`", expression), _nodes(expression, argument)
    if any(map(_adds_conditions, nodes)):
        raise InputError(
            f"The term {expression!r} of `{argument}` adds conditions, which Python takes as 'or'. "
            "To count them, write 1*(a > 0) + 1*(b > 0); for 'or', write (a > 0) | (b > 0)."
        )
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {id(call.func) for call in calls}
    quoted += [
        str(call.args[0].value)
        for call in calls
        if getattr(call.func, "id", "") == "Q" and call.args
        if isinstance(call.args[0], ast.Constant)
    ]
    return quoted + [n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in called]


@dataclass(frozen=True)
class Recipe:
    """What makes the same columns from other rows: knots, centres and each variable's categories.

    Attributes:
        fitted: the variables and columns of the fit, if a term may depend on other rows than its own.
    """

    model: Formula
    spec: formulaic.ModelSpec
    categories: dict[str, list[Hashable] | None]
    fitted: tuple[pd.DataFrame, np.ndarray] | None = None

    @property
    def names(self) -> list[str]:
        """The columns' names, without the intercept."""
        return list(self.spec.column_names)[1:]

    @property
    def terms(self) -> dict[str, list[int]]:
        """The columns of each term."""
        indices = list(self.spec.term_indices.items())[1:]
        return {str(term): [column - 1 for column in columns] for term, columns in indices}

    @property
    def variable_columns(self) -> dict[str, list[int]]:
        """The columns that each variable has a part in."""
        found: dict[str, list[int]] = {name: [] for name in self.categories}
        for term, columns in self.spec.term_indices.items():
            for factor in term.factors:
                python = factor.eval_method.value == "python"
                for name in found.keys() & (
                    _names_in(factor.expr, "") if python else [factor.expr]
                ):
                    found[name] += [column - 1 for column in columns]
        return found

    def columns(self, frame: pd.DataFrame) -> np.ndarray:
        """The columns [rows, p] for new rows."""
        variables = {}
        for name, known in self.categories.items():
            require_column(frame, name, self.model.argument)
            column = frame[name]
            refuse(column, column.isna(), "is missing", "Fill it in, or leave those rows out.")
            if known is None:
                variables[name] = numbers(column)
                continue
            values = column.astype(str) if isinstance(known[0], str) else column.astype(object)
            codes = pd.Index(known, dtype=object).get_indexer(values)
            remedy = f"The model knows {listing(known)}."
            refuse(column, codes < 0, "has a level that was not seen in fitting", remedy)
            numeric = self.model.declares_categorical(name) and not isinstance(known[0], str)
            coded = pd.Categorical.from_codes(codes, known)
            variables[name] = np.asarray(coded) if numeric else coded
        if (plain := _plain_columns(self.model, variables)) is not None:
            return plain
        rows = pd.DataFrame(variables, index=frame.index)
        found = finite_columns(self.model, evaluate(self.model, self.spec, rows), frame.index)
        if self.fitted is not None:
            self._refuse_summaries(
                pd.concat([self.fitted[0], rows]), np.vstack([self.fitted[1], found])
            )
        return found

    def _refuse_summaries(self, rows: pd.DataFrame, apart: np.ndarray) -> None:
        """Old and new rows together must get the columns that each got `apart`."""
        together = np.asarray(evaluate(self.model, self.spec, rows), float)[:, 1:]
        for column in np.flatnonzero(
            ~np.isclose(together, apart, 1e-9, 1e-12).all(axis=0)
        ).tolist():
            raise InputError(
                f"The term {self.names[column]!r} of `{self.model.argument}` depends on the other rows, as "
                "a mean does, so it would mean something else in new data. Refit with the number "
                "written out, or with center() or scale()."
            )


def model_columns(model: Formula, frame: pd.DataFrame) -> tuple[np.ndarray, Recipe]:
    """The formula's columns [n, p] without the intercept, and how to make them again."""
    variables = {name: _variable(model, frame[name]) for name in model.variables(frame.columns)}
    if (plain := _plain_columns(model, variables)) is not None:
        return plain, Recipe(model, _plain_spec(model), dict.fromkeys(variables))
    rows = pd.DataFrame(variables, index=frame.index, copy=False)
    _check_width(model, _fewest_columns(model, rows), "at least ")
    matrix = evaluate(model, model.parsed, rows)
    _check_width(model, matrix.shape[1] - 1)
    categories = {
        name: levels(pd.Series(values)).values
        if isinstance(values, pd.Categorical) or model.declares_categorical(name)
        else None
        for name, values in variables.items()
    }
    raw = finite_columns(model, matrix, frame.index)
    return raw, Recipe(
        model, matrix.model_spec, categories, None if model.row_by_row else (rows, raw)
    )


def _check_width(model: Formula, count: int, bound: str = "") -> None:
    if count > model.most_columns:
        raise InputError(
            f"`{model.argument}` makes {bound}{count:,} columns; the limit is {model.most_columns:,}. "
            "Use fewer interactions or merge categories."
        )


def _fewest_columns(model: Formula, rows: pd.DataFrame) -> int:
    """A lower bound for the products of categories, known before their memory is taken."""

    def width(expression: str) -> int:
        inner = re.fullmatch(r"C\(`?(.+?)`?(,.*)?\)", expression)
        name = inner[1] if inner else expression
        categorical = name in rows and (inner or isinstance(rows[name].dtype, pd.CategoricalDtype))
        return max(rows[name].nunique() - 1, 1) if categorical else 1

    products = [term.factors for term in model.parsed if len(term.factors) > 1]
    return sum(math.prod(width(str(x.expr)) for x in factors) for factors in products)


def _plain_columns(model: Formula, variables: Mapping[str, object]) -> np.ndarray | None:
    """The columns of a formula that only adds up numeric variables; otherwise None."""
    terms = [term.factors for term in model.parsed][1:]
    if not 0 < len(terms) <= model.most_columns or any(
        len(factors) > 1 or factors[0].eval_method.value != "lookup" for factors in terms
    ):
        return None
    columns = [variables[factors[0].expr] for factors in terms]
    if not all(isinstance(x, np.ndarray) and x.dtype == float for x in columns):
        return None
    return np.array(columns).T


@lru_cache(maxsize=128)
def _plain_spec(model: Formula) -> formulaic.ModelSpec:
    """What formulaic would learn about such a formula, which is the same for all data."""
    row = pd.DataFrame(0.0, range(1), model.variables(pd.Index([])))
    return evaluate(model, model.parsed, row).model_spec


def evaluate(
    model: Formula, spec: formulaic.SimpleFormula | formulaic.ModelSpec, frame: pd.DataFrame
) -> formulaic.ModelMatrix:
    """Run formulaic on `frame`, with its failures as ours."""
    try:
        with np.errstate(all="ignore"), ExitStack() as stack:
            if isinstance(spec, formulaic.ModelSpec):  # only new rows can have new levels
                stack.enter_context(_FILTERS)
                stack.enter_context(warnings.catch_warnings())
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            return spec.get_model_matrix(
                frame.reset_index(drop=True), context=FUNCTIONS, output="numpy", na_action="ignore"
            )
    except (FormulaicError, formulaic.errors.DataMismatchWarning, TypeError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"`{model.argument}` cannot be evaluated on the data: {reason}") from None


def finite_columns(model: Formula, matrix: formulaic.ModelMatrix, index: pd.Index) -> np.ndarray:
    """A model matrix as floats, without its intercept."""
    values = np.asarray(matrix, float)[:, 1:]
    if not np.isfinite(values).all():
        bad = ~np.isfinite(values)
        column = int(np.argmax(bad.any(axis=0)))
        raise BadValueError(
            f"The term {matrix.model_spec.column_names[column + 1]!r} of `{model.argument}` is not "
            f"finite in {counted(int(bad[:, column].sum()), 'row')} (first at "
            f"{first_row(index, bad[:, column])}). Change the term, as from log(x) to log(x + 1), "
            "or remove those rows."
        )
    return values


def _variable(model: Formula, column: pd.Series) -> np.ndarray | ExtensionArray:
    """A column in a form that formulaic reads as the user means it."""
    declared = model.declares_categorical(column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        result = column.cat.remove_unused_categories()
    elif types.is_bool_dtype(column):
        return column.to_numpy(bool if declared else float)
    elif types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        if not declared:
            return numbers(column)
        result = column.astype(getattr(column.dtype, "numpy_dtype", column.dtype))
    elif not declared and (inferred := column.infer_objects()).dtype.kind in "biuf":
        return _variable(model, inferred)
    elif not declared and types.infer_dtype(column) == "decimal":
        return numbers(column)
    else:
        result = column.astype(str).astype("category")
        if not declared:
            refuse_stray_words(result)
            _note_numeric_text(model, column, result.cat.categories)
    count = result.nunique()
    if count > model.most_columns or (count == len(result) and count > 20):
        raise InputError(
            f"Column {column.name!r} would enter `{model.argument}` as {count:,} categories. "
            "If it identifies rows, leave it out; if it is a measurement, make it numeric."
        )
    if count == 1:
        raise InputError(
            f"Column {column.name!r} has the same value in every row, so it cannot be in "
            f"`{model.argument}`. Leave it out."
        )
    return result.array


def _note_numeric_text(model: Formula, column: pd.Series, categories: pd.Index) -> None:
    numeric = pd.to_numeric(categories.to_series(), errors="coerce").notna().all()
    if UNSETTLED in column.attrs and numeric and len(categories) > 2:
        warn(
            f"Column {column.name!r} holds numbers as text, so it enters `{model.argument}` as "
            f"{len(categories):,} categories. Write C({column.name}) to confirm that, or convert it."
        )


def refuse_stray_words(column: pd.Series) -> None:
    is_number = pd.to_numeric(column.cat.categories.to_series(), errors="coerce").notna()
    words = ~is_number.to_numpy()[column.cat.codes]
    if words.mean() <= 0.5:
        refuse(
            column,
            words,
            "is mostly numbers but holds text",
            f"Correct those values, or write C({column.name}) if they are all categories.",
        )
