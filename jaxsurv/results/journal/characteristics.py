"""A paper's Table 1: the baseline characteristics of the groups, before and after weighting."""

import pandas as pd

from jaxsurv.results.baseline import STATISTICS, paper_cell
from jaxsurv.results.documents.parts import Column, Row
from jaxsurv.results.journal import numbers
from jaxsurv.results.journal.source import Key, Layout, Source, keys_of, row_by, rows_by

_STAGES = {"before": "Before weighting", "after": "After weighting"}
_NAMES = STATISTICS | {"subjects": "Patients, n", "effective_size": "Effective sample size"}


def characteristics(source: Source) -> Layout:
    """A row for each statistic, and a column for each stage and group."""
    table = source.table.astype(
        {"smd": float, "sd": float, "upper_quartile": float, "count": float}
    )
    exposure = source.variables("group") or [str(table["term"].iloc[0])]
    stages = rows_by(table, ["stage"])
    places: list[Key] = []
    columns = [Column("Characteristic", stub=True)]
    for (stage,), own in stages.items():
        spanner = _STAGES.get(str(stage), str(stage)) * (len(stages) > 1)
        for (group,) in dict.fromkeys(keys_of(own, ["group"])):
            name = source.labels.given(group) or source.labels.named_level(exposure, group)
            columns.append(Column("All" if group is None else name, spanner))
            places.append((stage, group))
        if own["smd"].notna().any():
            columns.append(Column("SMD", spanner))
            places.append((stage,))

    def cells(own: pd.DataFrame) -> list[str]:
        found, size = (
            row_by(own, ["stage", "group"]),
            own[["sd", "upper_quartile"]].abs().max(axis=None),
        )
        middle = own[["estimate", "lower_quartile", "upper_quartile"]].to_numpy(float)
        digits = 0 if source.digits is None and (middle % 1 == 0).all() else source.digits
        texts = {key: paper_cell(row, size, digits) for key, row in found.items()}
        for key, rows in rows_by(own, ["stage"]).items():
            smd = rows["smd"].abs().max()
            texts[key] = "" if pd.isna(smd) else numbers.fixed(smd, 2)
        return [texts.get(key, "").replace("-", "−") for key in places]

    rows, outer = [], ["subgroup"] * ("subgroup" in table)
    for key, part in rows_by(table, outer).items():
        rows += [Row([source.described(outer, key)], heading=True)] * bool(outer)
        lines, opened = rows_by(part, ["term", "level", "statistic"]), None
        for (term, level, statistic), own in lines.items():
            name, indented = source.labels.variable(term), statistic in ("proportion", "missing")
            if statistic == "proportion":
                text = source.labels.level([term], level)
                if level == 1 or level == "1":
                    alone = sum(x[0] == term and x[2] == statistic for x in lines) == 1
                    text, indented = (
                        (f"{name}{f': {text}' * (text != '1')}, n (%)", False)
                        if alone
                        else (text, True)
                    )
                if indented and opened != term:
                    rows.append(Row([f"{name}, n (%)"]))
                opened = term
            else:
                text = "Missing, n" if indented else _NAMES[str(statistic)].format(term=name)
            rows.append(Row([text, *cells(own)], indented))
    weighted = "After weighting, a category has its percentage alone."
    counted = ((table["stage"] == "after") & (table["statistic"] == "proportion")).any()
    return Layout(columns, rows, [weighted] * bool(counted), "Baseline characteristics")
