"""Results as CSV and JSON."""

import json
import math
import textwrap
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import pandas as pd

from jaxsurv.results.dependence import MOST_ENTRIES, components
from jaxsurv.results.record import Record
from jaxsurv.results.scales import public
from jaxsurv.version import __version__

FORMAT = 3
KIND = "jaxsurv result"


def as_csv(table: pd.DataFrame, index: bool = False) -> str:
    """CSV in which a spreadsheet will take no text for a formula."""

    def guarded(value: object) -> object:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    safe = public(table).map(guarded).rename(columns=guarded, index=guarded)
    # Python quotes a cell with a carriage return only if the line end has one.
    end = "\r\n\x1e"
    safe = safe.rename_axis([guarded(name) for name in safe.index.names])
    return safe.to_csv(index=index, lineterminator=end).replace(end, "\n")


def versions() -> dict[str, str]:
    """The releases that decide a result."""
    return {
        "jaxsurv": __version__,
        **{name: version(name) for name in ("jax", "numpy", "pandas")},
    }


def plain_value(value: object) -> object:
    """A value as JSON can hold it."""
    if isinstance(value, pd.DataFrame):
        return f"<table of {len(value):,} rows>"
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): plain_value(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain_value(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def call_text(call: Mapping[str, Any]) -> str:
    """The call as Python."""
    if not call:
        return ""
    arguments = dict(call.get("arguments", {}))
    first = call_text(arguments.pop("result")) if "result" in arguments else "data"
    lines = [first, *(f"{name}={plain_value(value)!r}" for name, value in arguments.items())]
    body = textwrap.indent(",\n".join(lines), "    ")
    return f"jaxsurv.{call['function']}(\n{body},\n)"


def as_json(result: Record) -> str:
    """The summary, its scales, covariance and texts, and the call. NaN is null, and infinity "inf"."""
    document = {
        "format": KIND,
        "format_version": FORMAT,
        **{
            name: getattr(result, name)
            for name in ("description", "inference", "source", "warnings", "call")
        },
        "versions": versions(),
        "summary": result.summary().to_dict("records"),
        "scales": result.scales().to_dict("records"),
    }
    blocks = [
        {"rows": x.rows, "lower": [row[: i + 1] for i, row in enumerate(x.covariance)]}
        for x in components(result._table, most=MOST_ENTRIES)
    ]
    # The covariance has one line, and not one for each number.
    text = json.dumps(plain_value(document), indent=1, ensure_ascii=False).removesuffix("\n}")
    return f'{text},\n "covariance": {json.dumps(plain_value(blocks))}\n}}\n'
