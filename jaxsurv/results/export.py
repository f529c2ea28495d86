"""Results as CSV and JSON."""

import json
import math
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.version import __version__

if TYPE_CHECKING:
    from jaxsurv.results.result import Result

FORMAT = 1
_KIND = "jaxsurv result"


def as_csv(table: pd.DataFrame, index: bool = False) -> str:
    """CSV in which a spreadsheet will take no text for a formula."""

    def guarded(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    return (
        table.map(guarded)
        .rename(columns=guarded, index=guarded)
        .to_csv(index=index, lineterminator="\n")
    )


def versions() -> dict[str, str]:
    """The releases that decide a result."""
    return {
        "jaxsurv": __version__,
        **{name: version(name) for name in ("jax", "numpy", "pandas")},
    }


def _plain(value: Any) -> Any:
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


def as_json(result: "Result") -> str:
    """The summary, its texts and the call. A missing number is null, and an infinite one "inf"."""
    document = {
        "format": _KIND,
        "format_version": FORMAT,
        **{
            name: getattr(result, name)
            for name in ("description", "inference", "source", "warnings", "call")
        },
        "versions": versions(),
        "summary": result.summary().to_dict("records"),
    }
    return json.dumps(_plain(document), indent=1, ensure_ascii=False) + "\n"


def load_result(path: str | Path) -> "Result":
    """Open a result that was saved as JSON. It has its summary, texts and call, but no plots."""
    from jaxsurv.results.result import Result
    from jaxsurv.results.tables import ESTIMATE_COLUMNS

    try:
        saved = json.loads(Path(path).read_bytes())
        if saved["format"] != _KIND or saved["format_version"] != FORMAT:
            raise ValueError(
                f"it is in format {saved['format_version']}, and this release reads {FORMAT}"
            )
        table = pd.DataFrame(saved["summary"])
        table = table.astype(
            {name: float for name in (*ESTIMATE_COLUMNS, "p_value") if name in table}
        )
        texts = saved["description"], saved["inference"], saved["source"]
        return Result(table, *texts, warnings=tuple(saved["warnings"]), call=saved["call"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be opened as a jaxsurv result: {error}") from None
