"""Name a function and its fixed arguments in a way that holds from one process to the next."""

import dataclasses
from enum import Enum
from functools import partial
from numbers import Number
from pathlib import Path
from types import FunctionType, MethodType

import numpy as np
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

PACKAGE = Path(__file__).parents[1]
# Closures can refer to themselves.
_DEEPEST = 24
_PLAIN = str | bytes | Number | Enum | np.bool_ | np.dtype | Mesh


def fingerprint(value: object, depth: int = 0) -> str | None:
    """All that decides how `value` behaves, given jaxsurv's source; None if that cannot be known.

    It is known for plain immutable data and for jaxsurv's own frozen code, through and through.
    """
    if value is None or isinstance(value, _PLAIN):
        return f"{type(value).__name__}:{value!r}"
    own = parts(value) if depth < _DEEPEST else None
    found = [fingerprint(each, depth + 1) for each in own or ()]
    if own is None or None in found:
        return None
    return f"{_name(value)}({', '.join(map(str, found))})"


def parts(value: object) -> list[object] | None:
    """What a container or a function holds, or None if it may hold more than can be seen."""
    if type(value) in (tuple, frozenset) or _is_ours(type(value)):
        if isinstance(value, tuple):
            return list(value)
        if isinstance(value, frozenset):
            return sorted(value, key=repr)
        if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
            return [getattr(value, each.name) for each in dataclasses.fields(value)]
    if type(value) is partial:
        return [value.func, value.args, *sorted(value.keywords.items())]
    if isinstance(value, MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, FunctionType) and value.__code__.co_filename.startswith(str(PACKAGE)):
        cells = (cell.cell_contents for cell in value.__closure__ or ())
        return [value.__defaults__, *sorted((value.__kwdefaults__ or {}).items()), *cells]
    return None


def tree_fingerprint(tree: PyTreeDef) -> str | None:
    """The same for the structure of some arrays, whose types may have methods of their own."""
    if (node := tree.node_data()) is None:
        return "*"
    kind, extra = node
    if kind not in (tuple, list, dict, type(None)) and not _is_ours(kind):
        return None
    held = "" if isinstance(extra, type) else fingerprint(_as_frozen(extra))
    found = [held, *map(tree_fingerprint, tree.children())]
    return None if None in found else f"{kind.__module__}.{kind.__qualname__}{found}"


def _as_frozen(extra: object) -> object:
    """What a node of a pytree holds besides its children: nothing, a list of keys, or an object."""
    return tuple(extra) if isinstance(extra, list) else extra


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("jaxsurv.")


def _name(value: object) -> str:
    if not isinstance(value, FunctionType):
        return f"{type(value).__module__}.{type(value).__qualname__}"
    # Lambdas share a name, and may share a line.
    code = value.__code__
    return f"{value.__module__}.{code.co_qualname}{list(code.co_positions())[:4]}"
