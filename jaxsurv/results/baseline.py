"""A baseline table as a paper prints it."""

import math

import pandas as pd

from jaxsurv.errors import plain

COLUMNS = (
    *("term", "level", "statistic", "stage", "group"),
    *("estimate", "count", "sd", "lower_quartile", "upper_quartile", "smd"),
)
STATISTICS = {
    "subjects": "Subjects",
    "effective_size": "Effective size",
    "left_out": "Left out for missing values",
    "events": "Events, n (%)",
    "mean": "{term}, mean (SD)",
    "median": "{term}, median (quartiles)",
    "proportion": "{term} = {level}, n (%)",
    "missing": "{term} missing, n",
}


def is_baseline(table: pd.DataFrame) -> bool:
    """Whether `table` is the summary of `baseline_table`."""
    return set(COLUMNS) <= set(table.columns)


def paper_cell(row: pd.Series, size: float, digits: int | None = None) -> str:
    """One statistic, to those `digits`, or else to three significant ones of its variable's `size`."""
    if math.isnan(row["estimate"]):
        return ""
    places = min(max(2 - math.floor(math.log10(size)), 0), 8) if size > 0 else 0
    places, of_percent = (places, 1) if digits is None else (digits, digits)
    if row["statistic"] == "mean":
        return f"{row['estimate']:.{places}f} ({row['sd']:.{places}f})"
    if row["statistic"] == "median":
        low, high = row["lower_quartile"], row["upper_quartile"]
        return f"{row['estimate']:.{places}f} ({low:.{places}f} to {high:.{places}f})"
    if row["statistic"] in ("proportion", "events"):
        percent = f"{100 * row['estimate']:.{of_percent}f}"
        return f"({percent})" if math.isnan(row["count"]) else f"{row['count']:,.0f} ({percent})"
    return f"{row['estimate']:,.0f}"


def for_paper(table: pd.DataFrame) -> pd.DataFrame:
    """A line for each characteristic, and a column for each group before and after weighting.

    SMD is the largest absolute standardised mean difference from the reference group.
    """
    numbers = table[list(COLUMNS[5:])].astype(float)
    table, exposure, lines = table.assign(**numbers), table["term"].iloc[0], []
    keys = [name for name in ("subgroup", "term", "level", "statistic") if name in table]
    for _, rows in table.groupby(table[keys].map(str).apply(tuple, axis=1), sort=False):
        first = rows.iloc[0]
        label = STATISTICS[first["statistic"]].format(term=first["term"], level=first["level"])
        line = {"Subgroup": str(plain(first["subgroup"]))} if "subgroup" in rows else {}
        line["Characteristic"] = label
        size = rows[["sd", "upper_quartile"]].abs().max(axis=None)
        for stage, own in rows.groupby("stage", sort=False):
            weighted = ", weighted" * (stage == "after")
            for _, row in own.iterrows():
                group = "All" if pd.isna(row["group"]) else f"{exposure} = {plain(row['group'])}"
                line[group + weighted] = paper_cell(row, size)
            smd = own["smd"].abs().max()
            line["SMD" + weighted] = "" if math.isnan(smd) else f"{smd:.2f}"
        lines.append(line)
    paper = pd.DataFrame(lines).fillna("")
    order = sorted(paper, key=lambda name: (name.endswith(", weighted"), name.startswith("SMD")))
    return paper[[name for name in order if (paper[name] != "").any()]]
