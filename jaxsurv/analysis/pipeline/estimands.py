"""Whether the calls behind several results ask for the same thing."""

import dataclasses
import inspect
import re
from collections.abc import Sequence
from importlib import import_module

import numpy as np

from jaxsurv.analysis.pipeline.options import Settings
from jaxsurv.errors import InputError
from jaxsurv.results.calls import Call
from jaxsurv.results.export import plain_value

# These change how well an estimand is known, or how it is computed, but not what it is.
_FREE = (
    *("variance", "small_sample", "level", "band", "replicates", "resampling", "interval", "seed"),
    *(
        "simulated",
        "at_risk",
        "imputations",
        "missing",
        "precision",
        "batch_size",
        "progress",
        "scheduler",
    ),
)
# Given as arrays, these are data, and so may have been imputed.
_MAY_BE_DATA = ("weights", "cluster", "propensity")
_SHARED_DEFAULTS = {
    **dataclasses.asdict(Settings()),
    "estimand": "ate",
    "balancing": "logistic",
    "censored": 0,
}


def check_same_estimand(calls: Sequence[Call]) -> None:
    """Refuse calls that differ in their function, or in an argument that defines the estimand."""
    first, function = calls[0], calls[0].get("function")
    for number, call in enumerate(calls[1:], start=2):
        if call.get("function") != function:
            raise InputError("`results` come from different analyses, so they cannot be pooled.")
        ours, theirs = _arguments(first), _arguments(call)
        for name in {**ours, **theirs}:
            one, other = ours.get(name), theirs.get(name)
            if name == "result":
                check_same_estimand([one or {}, other or {}])
            elif _meaning(name, one) != _meaning(name, other):
                raise InputError(
                    f"Results 1 and {number} estimate different things, so they cannot be pooled: "
                    f"`{name}` is {_shown(one)} in one and {_shown(other)} in the other. Make the "
                    "same call on each data set."
                )


def _arguments(call: Call) -> dict[str, Call | None]:
    """Those that matter, with their defaults."""
    # A saved call has only the function's name, and the public names are above this layer.
    function = getattr(import_module("jaxsurv"), call.get("function", ""), None)
    parameters = (
        inspect.signature(inspect.unwrap(function)).parameters if callable(function) else {}
    )
    defaults = {name: x.default for name, x in parameters.items() if x.default is not x.empty}
    given = {name: x for name, x in call.get("arguments", {}).items() if x is not None}
    merged = _SHARED_DEFAULTS | defaults | given
    return {name: value for name, value in merged.items() if name not in _FREE}


def _meaning(name: str, value: object) -> object:
    """An argument in a form that saving, and the ways of writing it, do not change."""
    value = plain_value(value)
    if name in _MAY_BE_DATA and isinstance(value, list) and not isinstance(np.ravel(value)[0], str):
        return "an array"
    return _canonical(value)


def _canonical(value: object) -> object:
    if isinstance(value, dict):
        return {key: _canonical(each) for key, each in value.items()}
    if isinstance(value, list):
        return _canonical(value[0]) if len(value) == 1 else [_canonical(each) for each in value]
    if isinstance(value, str):
        # Spaces around a formula's operators, and the address in an object's repr.
        return re.sub(r" at 0x[0-9a-fA-F]+|(?<=\W)\s+|\s+(?=\W)", "", value)
    return value


def _shown(value: object) -> str:
    text = "left out" if value is None else repr(plain_value(value))
    return text if len(text) <= 80 else f"{text[:77]}..."
