"""Fill the tables of docs/studies.md from the checkpoints that run.sh leaves in a folder.

Names of tables after the folder limit it to those.
"""

import re
import sys
import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsurv.simulation import open_study

HERE = Path(__file__).parent
PUBLISHED = tomllib.loads((HERE / "published.toml").read_text())


@cache
def results(name: str) -> pd.DataFrame:
    table = open_study(Path(sys.argv[1]) / name).summary(wide=True)
    rejected = table.reindex(columns=["size", "power"]).sum(axis=1)
    return table.assign(mse=table.get("rmse", np.nan) ** 2, rejected=rejected)


def column(
    rows: pd.DataFrame, measure: str, digits: int, published=None, scale: float = 1
) -> list[str]:
    """Our values, with the published ones in brackets."""
    ours = rows[measure] * (100 if measure in ("coverage", "rejected") else scale)
    theirs = [np.nan] * len(ours) if published is None else published
    return [
        f"{round(x, digits) + 0:.{digits}f}" + (f" ({y:.{digits}f})" if np.isfinite(y) else "")
        for x, y in zip(ours, theirs, strict=True)
    ]


def of(name: str, method: str, term: str | None = None) -> pd.DataFrame:
    rows = results(name)
    return rows[(rows["method"] == method) & ((rows["term"] == term) | (term is None))]


def markdown(rows: pd.DataFrame, keys: str, columns: dict[str, list[str]]) -> str:
    cells = {
        key: [x if isinstance(x, str) else f"{x:g}" for x in rows[key]] for key in keys.split()
    } | columns
    lines = [list(cells), ["---"] * len(cells), *zip(*cells.values(), strict=True)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def lee(name: str, table: str, measure: str) -> str:
    published = PUBLISHED["lee"][table][measure]
    rows = {method: of(name, method).sort_values("term", kind="stable") for method in published}
    columns = {
        method: column(rows[method], measure, int(measure == "coverage"), x, 1000)
        for method, x in published.items()
    }
    if measure == "bias":
        columns["MC error"] = column(rows["ipw_km"], "bias_mc_error", 1, scale=1000)
    return markdown(rows["ipw_km"], "term exposed censored", columns)


def lee_sensitivity() -> str:
    rows, columns = results("lee-sensitivity"), {}
    for term, published in PUBLISHED["lee"]["sensitivity"].items():
        own = rows[rows["term"].str.startswith(term)]
        columns[term] = column(
            own, "mean", *((1, published, 100) if term == "covered" else (3, published))
        )
    return markdown(own.assign(Λ=own["term"].str.split().str[1]), "tau censored Λ", columns)


def lee_pooled() -> str:
    rows = results("lee-sensitivity").query("term.str.startswith('covered')")
    rows = rows.assign(published=PUBLISHED["lee"]["sensitivity"]["covered"])
    means = rows.groupby(["term", "tau"], sort=False)[["mean", "published"]].mean()
    columns = {
        f"Λ = {term.split()[1]}": column(own, "mean", 1, own["published"], 100)
        for term, own in means.groupby("term", sort=False)
    }
    return markdown(rows.drop_duplicates("tau"), "tau", columns)


def lee_solvers() -> str:
    rows = open_study(Path(sys.argv[1]) / "lee-solvers").estimates()
    miss = rows["estimate"].where(rows["term"].str.startswith("lower"), -rows["estimate"])
    table = miss.groupby([rows["censored"], rows["method"]]).agg(["mean", "max"]).unstack()
    columns = {
        f"`{solver}`, {name}": [f"{x * 1e6:.2f}" for x in table[measure, solver]]
        for solver in ("change_point", "direct")
        for measure, name in (("mean", "mean"), ("max", "largest"))
    }
    return markdown(table.index.to_frame(), "censored", columns)


def conner_rmst() -> str:
    columns = {}
    for measure in ("relative_bias", "mse"):
        for method, published in PUBLISHED["conner"][measure].items():
            tuned = column(of("conner-tables", method), measure, 3)
            untuned = column(of("conner-untuned", method), measure, 3, published)
            columns[f"{method} {measure.replace('_', ' ')}"] = [
                f"{x} / {y}" for x, y in zip(tuned, untuned, strict=True)
            ]
    return markdown(of("conner-tables", "ipw_km"), "effect exposed", columns)


def conner_coverage() -> str:
    methods = [of("conner-coverage", f"ipw_km{x}") for x in ("", "_uncorrected", "_classic")]
    columns = {
        f"{share:.0%}": [
            " / ".join(x)
            for x in zip(
                *(column(x[x["exposed"] == share], "coverage", 1) for x in methods), strict=True
            )
        ]
        for share in methods[0]["exposed"].unique()
    }
    return markdown(methods[0].query("exposed == 0.5"), "hazards n", columns)


def conner_rmtl(name: str, method: str, term: str, key: str) -> str:
    rows = of(name, method, term)
    columns = {
        x: column(rows, x, 2 if x == "bias" else 1, y) for x, y in PUBLISHED["conner"][key].items()
    }
    if method == "classic":
        columns["default coverage"] = column(of(name, "influence"), "coverage", 1)
    return markdown(rows, "hazards n exposed censored", columns)


def conner_lifetime() -> str:
    methods = "pseudo", "weighted_pseudo", "fine_gray", "fine_gray_log_time", "flexible"
    rows = {x: of("conner-lifetime", x) for x in methods}
    columns = {x: column(rows[x], "bias", 1, scale=100) for x in methods}
    columns |= {f"{x} coverage": column(rows[x], "coverage", 1) for x in methods if "gray" not in x}
    return markdown(rows["pseudo"], "setting censored", columns)


def pavlic(name: str, keys: str, digits: int, scale: float) -> str:
    columns = {
        f"{method} {measure}": column(
            of(f"pavlic-{name}", method), measure, digits if measure == "bias" else 1, x, scale
        )
        for measure, methods in PUBLISHED["pavlic"][name].items()
        for method, x in methods.items()
    }
    return markdown(of(f"pavlic-{name}", "pohar_perme"), keys, columns)


def pavlic_tests(name: str, keys: str) -> str:
    columns = {}
    for method, published in PUBLISHED["pavlic"][name].items():
        rows = of(f"pavlic-{name}", method)
        columns[method] = column(rows, "rejected", 1, published)
    return markdown(rows, keys, columns)


def pavlic_stratified() -> str:
    rows = {x: of("pavlic-stratified", x) for x in PUBLISHED["pavlic"]["stratified"]}
    both = zip(
        *(column(rows[x], "rejected", 1, y) for x, y in PUBLISHED["pavlic"]["stratified"].items()),
        strict=True,
    )
    table = rows["stratified"].assign(cell=[" / ".join(x) for x in both])
    columns = {f"excess = {share:g}": list(own["cell"]) for share, own in table.groupby("excess")}
    return markdown(table.query("excess == 0.41"), "stratum times effect", columns)


def nguyen() -> str:
    terms = [
        "intercept",
        "age",
        "hinge 60",
        "hinge 74",
        *(f"{k}-year at {age}" for k in (1, 3) for age in range(40, 90, 5)),
    ]
    columns = {}
    for n, rows in results("nguyen-hazard").groupby("n"):
        rows = rows.set_index("term").loc[terms].reset_index()
        columns["truth"] = column(rows, "truth", 3, PUBLISHED["nguyen"]["truth"])
        for measure, published in PUBLISHED["nguyen"][str(n)].items():
            columns[f"{measure}, n = {n}"] = column(
                rows, measure, 4 if measure == "bias" else 1, published
            )
    return markdown(rows, "term", columns)


def plain(name: str, where: str, keys: str, **digits: int) -> str:
    rows = results(name).query(where)
    return markdown(
        rows,
        keys,
        {x: [y.replace("nan", "") for y in column(rows, x, d)] for x, d in digits.items()},
    )


def dose() -> str:
    rows = open_study(Path(sys.argv[1]) / "nguyen-dose").estimates()
    by = rows.groupby(["curvature", "correlation", "method", "term"], sort=False)["estimate"]
    table = pd.DataFrame(
        {
            "curved": by.mean().xs("curved", level="term"),
            "optimum": by.median().xs("optimum", level="term"),
        }
    ).reset_index()
    optimum = [
        x if curvature else ""
        for x, curvature in zip(column(table, "optimum", 1), table["curvature"], strict=True)
    ]
    columns = {"chose a curve, %": column(table, "curved", 1, scale=100), "median optimum": optimum}
    return markdown(table, "curvature correlation method", columns)


def gong() -> str:
    rows = of("gong", "influence")
    columns = {
        x: column(rows, x, 1 if x == "coverage" else 3, y) for x, y in PUBLISHED["gong"].items()
    }
    columns["classic coverage"] = column(of("gong", "classic"), "coverage", 1)
    columns["unweighted bias"] = column(of("gong", "unweighted"), "bias", 3)
    return markdown(rows, "setting ratio term", columns)


TABLES = {
    "lee-bias": lambda: lee("lee-rmst", "500", "bias"),
    "lee-coverage": lambda: lee("lee-rmst", "500", "coverage"),
    "lee-bias-1000": lambda: lee("lee-rmst-1000", "1000", "bias"),
    "lee-coverage-1000": lambda: lee("lee-rmst-1000", "1000", "coverage"),
    "lee-bootstrap": lambda: lee("lee-bootstrap", "bootstrap", "coverage"),
    "lee-pooled": lee_pooled,
    "lee-sensitivity": lee_sensitivity,
    "lee-solvers": lee_solvers,
    "conner-rmst": conner_rmst,
    "conner-coverage": conner_coverage,
    "conner-rmtl": lambda: conner_rmtl("conner-rmtl", "classic", "difference", "rmtl"),
    "conner-regression": lambda: conner_rmtl("conner-rmtl-regression", "ipcw", "z1", "regression"),
    "conner-lifetime": conner_lifetime,
    "g-formula": lambda: plain("g-formula", "n > 0", "method term", truth=3, bias=3, coverage=1),
    "pavlic-continuous": lambda: pavlic("continuous", "dying n", 1, 10_000),
    "pavlic-complete": lambda: pavlic("complete", "dying n", 1, 10_000),
    "pavlic-age": lambda: pavlic("age", "data age_effect", 1, 10_000),
    "pavlic-exponential": lambda: pavlic("exponential", "age_effect censored per_year", 2, 100),
    "pavlic-grouped": lambda: pavlic("grouped", "age_effect censored per_year", 2, 100),
    "pavlic-tests": lambda: pavlic_tests("tests", "excess covariate effect"),
    "pavlic-observed": lambda: pavlic_tests("observed", "younger effect"),
    "pavlic-stratified": pavlic_stratified,
    "pavlic-strata": lambda: pavlic_tests("strata", "excess effect"),
    "nguyen": nguyen,
    "partial-year": lambda: plain(
        "nguyen-partial-year",
        "term == '3-year at 75'",
        "censored method",
        truth=3,
        bias=4,
        coverage=1,
    ),
    "dose": dose,
    "gong": gong,
}

if __name__ == "__main__":
    page = HERE.parents[1] / "docs" / "studies.md"
    page.write_text(
        re.sub(
            r"<!-- (\S+) -->\n(?:\|.*\n)*",
            lambda x: (
                f"<!-- {x[1]} -->\n{TABLES[x[1]]()}" if x[1] in (sys.argv[2:] or TABLES) else x[0]
            ),
            page.read_text(),
        )
    )
