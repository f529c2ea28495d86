"""The record of a call. That of an analysis of another's result holds the other's as `result`."""

from collections.abc import Mapping
from typing import Any, TypeAlias

Call: TypeAlias = Mapping[str, Any]


def derived_call(function: str, source: Call, **arguments: object) -> Call:
    """The call of `function` on the result that `source` made, with the arguments that are set."""
    given = {
        # A user's function might not survive pickling.
        name: repr(value) if callable(value) else value
        for name, value in arguments.items()
        if value is not None
    }
    return {"function": function, "arguments": {"result": source, **given}}


def level_of(call: Call) -> float:
    """The coverage of the intervals that a call made."""
    arguments = call.get("arguments", {})
    if "result" in arguments:
        return level_of(arguments["result"])
    return float(arguments.get("level") or 0.95)


def at_level(call: Call, level: float) -> Call:
    """The same call for intervals of another coverage."""
    if level == level_of(call):
        return call
    arguments = call.get("arguments", {})
    inner = "result" in arguments
    changed = {"result": at_level(arguments["result"], level)} if inner else {"level": level}
    return {"function": "pool", **call, "arguments": {**arguments, **changed}}
