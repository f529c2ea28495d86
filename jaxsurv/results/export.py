"""Results as CSV and JSON."""

import json
import math
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import pandas as pd

from jaxsurv.results.record import Record
from jaxsurv.results.scales import public
from jaxsurv.version import __version__

FORMAT = 2
KIND = "jaxsurv result"


def as_csv(table: pd.DataFrame, index: bool = False) -> str:
    """CSV in which a spreadsheet will take no text for a formula."""

    def guarded(value: object) -> object:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    return (
        public(table)
        .map(guarded)
        .rename(columns=guarded, index=guarded)
        .to_csv(index=index, lineterminator="\n")
    )


def versions() -> dict[str, str]:
    """The releases that decide a result."""
    return {
        "jaxsurv": __version__,
        **{name: version(name) for name in ("jax", "numpy", "pandas")},
    }


def _plain(value: object) -> object:
    if isinstance(value, pd.DataFrame):
        return f"<table of {len(value):,} rows>"
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def call_text(call: Mapping[str, Any]) -> str:
    """The call as Python."""
    lines = [
        f"    {name}={_plain(value)!r},\n" for name, value in call.get("arguments", {}).items()
    ]
    return f"jaxsurv.{call['function']}(\n    data,\n{''.join(lines)})" if call else ""


def as_json(result: Record) -> str:
    """The summary, its scales and texts, and the call. A missing number is null, infinity "inf"."""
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
    return json.dumps(_plain(document), indent=1, ensure_ascii=False) + "\n"
