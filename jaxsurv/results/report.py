"""A result as one self-contained page."""

import base64
import io
import re
from collections.abc import Mapping
from html import escape

import pandas as pd

from jaxsurv.results.baseline import is_baseline
from jaxsurv.results.calls import level_of
from jaxsurv.results.export import call_text, versions
from jaxsurv.results.plots.canvas import Plot, render
from jaxsurv.results.record import Record
from jaxsurv.results.tables import cell, formatted, readable

_MOST_ROWS = 40
# A longer table is folded, and a click opens it.
_MOST_UNFOLDED = 15
# Tables with a row for each subject or replicate. A report may be shared, so it leaves them out.
_PER_ROW = (
    "residuals",
    "dfbeta",
    "replicates",
    "individual_effects",
    "pseudo_values",
    "rows",
    "influence",
)
_NOT_SHOWN = (
    *_PER_ROW,
    "curves",
    "effects",
    "subgroups",
    "methods",
    "overall",
    "results",
    "outcomes",
)
_BASELINE = "<h2>Baseline characteristics</h2>"
_HEADINGS = {
    "std_error": "Standard error",
    "conf_low": "Lower limit",
    "conf_high": "Upper limit",
    "p_value": "p",
    "df": "df",
    "ks_before": "KS before",
    "ks_after": "KS after",
}
# For the functions whose names are not plain words already.
_TITLES = {
    "rmst": "Restricted mean survival time",
    "rmtl": "Restricted mean time lost",
    "rmst_regression": "Regression of restricted mean survival time",
    "rmtl_regression": "Regression of restricted mean time lost",
    "rmst_sensitivity": "Sensitivity to unmeasured confounding",
    "rmtl_sensitivity": "Sensitivity to unmeasured confounding",
    "lin_psaty_kronmal": "Correction for an unmeasured confounder",
    "cox": "Cox regression",
    "fine_gray": "Fine-Gray regression",
    "logrank": "Log-rank test",
    "net_logrank": "Test of equal net survival",
    "gray_test": "Gray's test",
    "g_formula": "Strategies compared by the g-formula",
    "effect_on_treated": "The effect of treatment on the treated",
    "baseline_table": "Who was compared",
    "infer": "Estimates",
    "mortality_ratio": "Standardised mortality ratio",
    "flexible_parametric": "Flexible parametric model",
    "marginal_structural": "Strategies compared by weighting",
    "pool": "Pooled estimates",
}
_HEADLINES = ("difference", "rmst_difference", "optimum", "chi_square")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; margin: 0 auto;
  max-width: 52rem; padding: 1rem; overflow-wrap: break-word }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ccc }
h3 { font-size: 1rem; margin-bottom: .3rem } .lead { font-size: 1.15rem; font-weight: 600 }
.wide, pre { overflow-x: auto } img { width: 100%; margin: .8rem 0 }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #e5e5e5 }
th:first-child, td:first-child { text-align: left } pre { background: #f4f4f4; padding: .7rem }
.warning { border-left: 4px solid #D55E00; padding-left: .7rem } small { color: #555 }
summary { cursor: pointer; color: #0072B2 }
"""


def headline(result: Record) -> str:
    """The main contrast in a sentence; empty if there is not just one."""
    table = result.summary()
    if is_baseline(table):
        return ""
    ratios = result.call.get("function") == "hazard_ratio"
    rows = table[(table["term"].isin(_HEADLINES) | ratios) & table["estimate"].notna()]
    if "time" in rows:
        # Once every curve has dropped to 0, a contrast is 0 without any variance.
        telling = rows[rows["std_error"] != 0] if "std_error" in rows else rows
        rows = rows[rows["time"] == (telling if len(telling) else rows)["time"].max()]
    if not 0 < len(rows) <= 3:
        return ""
    arguments, sentences = result.call.get("arguments", {}), []
    timed = result.call.get("function") in (
        "rmst",
        "rmtl",
        "effect_on_treated",
        "survival_quantiles",
    )
    unit = f" {arguments['time_unit']}" if timed and arguments.get("time_unit") else ""
    columns = {
        "group": arguments.get("exposure") or arguments.get("group"),
        "subgroup": arguments.get("by"),
    }
    names = {
        key: x if isinstance(x, str) else ", ".join(map(str, x)) for key, x in columns.items() if x
    }
    for _, row in formatted(rows).iterrows():
        index = row.iloc[1 : list(row.index).index("estimate")]
        where = ", ".join(
            f"{names.get(name, name)} = {value}" for name, value in index.items() if value
        )
        term = row["term"].replace("_", " ").replace("rmst", "RMST")
        limits = (
            f" ({100 * level_of(result.call):g}% confidence interval "
            f"{row['conf_low']} to {row['conf_high']})"
            if "conf_low" in row
            else ""
        )
        if term == "chi square":
            p_value = row.get("p_value", "")
            said = f", p {p_value[0]} {p_value[1:]}" if p_value[:1] == "<" else f", p = {p_value}"
            sentences.append(
                f"Chi-square{f' for {where}' * bool(where)} is {row['estimate']}{said * bool(p_value)}."
            )
            continue
        sentences.append(
            f"The estimated {term}{f' for {where}' * bool(where)} is {row['estimate']}{unit}{limits}."
        )
    return " ".join(sentences)


def _words(name: object) -> str:
    """A column or a key as a heading."""
    text = str(name)
    own = re.fullmatch(r"[a-z0-9_]+", text)
    return _HEADINGS.get(text) or (text.replace("_", " ").capitalize() if own else readable(text))


def _text(value: object) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {_text(each)}" for key, each in value.items()) or "none"
    return cell(value) if pd.api.types.is_scalar(value) else str(value)


def _table(table: pd.DataFrame, most: int | None = None, fold: bool = True) -> str:
    labelled = table.index.name is not None or not pd.api.types.is_integer_dtype(table.index)
    shown = table.iloc[:most].map(_text)
    if "term" in shown:
        shown["term"] = shown["term"].map(readable)
    if not isinstance(shown.columns, pd.MultiIndex):
        shown = shown.rename(columns=_words)
    more = f"<small>The first {len(shown)} of {len(table):,} rows.</small>" * (
        len(shown) < len(table)
    )
    html = f'<div class="wide">{shown.to_html(index=labelled, border=0)}</div>{more}'
    if len(shown) <= _MOST_UNFOLDED or not fold:
        return html
    return f"<details><summary>Show the table ({len(table):,} rows)</summary>{html}</details>"


def _diagnostic(value: object) -> str:
    if isinstance(value, Mapping):
        value = pd.DataFrame(
            {
                "item": [str(x).replace("_", " ") for x in value],
                "value": pd.Series(list(value.values()), dtype=object),
            }
        )
    return (
        _table(value, _MOST_ROWS)
        if isinstance(value, pd.DataFrame)
        else f"<p>{escape(str(value))}</p>"
    )


def _figure(kind: str, draw: Plot) -> str:
    stream = io.BytesIO()
    render(draw, None, stream)
    source = base64.b64encode(stream.getvalue()).decode()
    return f'<div class="wide"><img alt="Plot: {escape(kind)}" src="data:image/png;base64,{source}"></div>'


def _title(result: Record) -> str:
    function = result.call.get("function", "results")
    exposure = result.call.get("arguments", {}).get("exposure")
    names = exposure if isinstance(exposure, list | tuple) else [exposure] * bool(exposure)
    by = f", by {' and '.join(map(str, names))}" if names else ""
    return (_TITLES.get(function) or function.replace("_", " ").capitalize()) + by


def page(result: Record, plots: Mapping[str, Plot]) -> str:
    """The HTML. It loads nothing and runs nothing."""
    title = escape(_title(result))
    parts = [f"<h1>{title}</h1>"]
    parts += [f'<p class="lead">{escape(text)}</p>' for text in [headline(result)] if text]
    parts += [f"<p>{escape(readable(result.description))}</p>"]
    parts += [f'<p class="warning">Warning: {escape(text)}</p>' for text in result.warnings]
    described = is_baseline(result.summary())
    opening = "baseline" in result.diagnostics and is_baseline(result.diagnostics["baseline"])
    figures = [_figure(kind, draw) for kind, draw in plots.items()]
    parts += [
        *figures[: not described],
        _BASELINE if described else "<h2>Estimates</h2>",
        _table(formatted(result.summary()), fold=bool(figures) and not described),
        f"<p><small>{escape(result.inference)}</small></p>",
    ]
    if opening:
        parts += [_BASELINE, _table(formatted(result.diagnostics["baseline"]))]
    if further := figures[not described :]:
        parts += [f"<h2>{'Plots' if described else 'Further plots'}</h2>", *further]
    names = [name for name in result.diagnostics if not name.endswith(_NOT_SHOWN)]
    names = [name for name in names if not (opening and name == "baseline")]
    parts += ["<h2>Diagnostics</h2>"] * bool(names)
    for name in names:
        value = result.diagnostics[name]
        parts += [
            f"<h3>{escape(name.replace('_', ' ').capitalize())}</h3>",
            _diagnostic(value) if len(value) else "<p>None.</p>",
        ]
    seed = result.call.get("arguments", {}).get("seed") or 0
    releases = ", ".join(f"{name} {number}" for name, number in versions().items())
    parts += ["<h2>Method and reproduction</h2>", f"<p>{escape(result.source)}</p>"]
    parts += [
        f"<pre>{escape(call_text(result.call))}</pre>" * bool(result.call),
        f"<p><small>Seed {seed}. {releases}.</small></p>",
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )
