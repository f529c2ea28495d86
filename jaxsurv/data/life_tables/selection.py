"""A life table's `where`, which sees its ages, years and sexes however the table writes them."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsurv.data.conditions import Conditions, selected
from jaxsurv.data.events import as_list
from jaxsurv.data.life_tables.layouts import AGE, OWN, YEAR, YEAR_TO, held_from
from jaxsurv.data.life_tables.sheets import Sheet
from jaxsurv.data.life_tables.words import ages_of, role_of, years_of
from jaxsurv.errors import InputError, holding_warnings, warn


class Chooser:
    """Applies each condition to the sheets, or, if it needs their headers or titles, to the long table.

    Attributes:
        applied: the conditions that have been, as text.
    """

    def __init__(self, where: Conditions | None, roles: Mapping[str, str]) -> None:
        each = [{x: y} for x, y in where.items()] if isinstance(where, Mapping) else as_list(where)
        self.waiting: list[Conditions] = each
        self.roles, self.applied = dict(roles), list[str]()

    def in_sheets(self, sheets: Sequence[Sheet]) -> list[Sheet]:
        """The sheets with only the rows that meet the conditions on their own columns."""
        sheets, later = list(sheets), []
        for condition in self.waiting:
            view = pd.concat([_columns(x) for x in sheets], join="inner", ignore_index=True)
            try:
                kept = self._kept(view, condition)
            except InputError:
                if not {"sex", "year"} & set(self._roles_in(condition).values()) - set(view):
                    raise
                later.append(condition)
                continue
            parts = np.split(kept, np.cumsum([len(x.rows) for x in sheets])[:-1])
            sheets = [x._replace(rows=x.rows[own]) for x, own in zip(sheets, parts, strict=True)]
        self.waiting = later
        return sheets

    def in_long(self, rows: pd.DataFrame, years: tuple[int, int] | None) -> pd.DataFrame:
        """The `rows` that meet the other conditions. `years` are those of a title."""
        for condition in self.waiting:
            view = rows.drop(columns=list(OWN)).assign(age=rows[AGE])
            if rows[YEAR].any():
                view["year"] = held_from(rows[YEAR].to_numpy(int), rows[YEAR_TO].to_numpy(int))
            elif years:
                view["year"] = years[0]
            rows = rows[self._kept(view, condition)]
        return rows

    def _roles_in(self, condition: Conditions) -> dict[str, str]:
        """The words of a condition that may be names for ages, years or sexes."""
        words = {
            x.strip("`"): role_of(x.strip("`")) for x in re.findall(r"`[^`]*`|\w+", str(condition))
        }
        given = {x: role for name, role in self.roles.items() for x in _spellings(name, condition)}
        return {x: str(role) for x, role in words.items() if role in ("age", "year", "sex")} | given

    def _kept(self, view: pd.DataFrame, condition: Conditions) -> np.ndarray:
        roles = self.roles | self._roles_in(condition)
        view = view.assign(**{x: view[y] for x, y in roles.items() if y in view and x not in view})
        for name in list(view):
            view[name] = _as_numbers(view[name], roles.get(name) or role_of(name), condition)
            for spelling in set(_spellings(name, condition)) - set(view):
                view[spelling] = view[name]
        try:
            with holding_warnings() as notes:
                found = selected(view, condition)
        except InputError as error:
            raise InputError(_reworded(str(error))) from None
        for note in notes:
            warn(_reworded(note))
        self.applied += found.removed
        return found.kept


def _reworded(message: str) -> str:
    message = message.replace("is not in the data", "is not in the life table")
    return message.replace("`where`", "`where` of jaxsurv.life_table")


def _spellings(name: object, condition: object) -> list[str]:
    return re.findall(rf"(?i)(?<!\w){re.escape(str(name))}(?!\w)", str(condition))


def _columns(sheet: Sheet) -> pd.DataFrame:
    """A sheet's columns by their names, and by their roles."""
    names = [str(x) for x in sheet.rows]
    found = {x: i for i, x in enumerate(names) if names.count(x) == 1}
    for index, cells in enumerate(sheet.headers):
        if cells and (role := role_of(cells[-1])) in ("age", "year", "sex"):
            found.setdefault(str(role), index)
    view = sheet.rows.iloc[:, list(found.values())].set_axis(list(found), axis=1)
    return view.reset_index(drop=True)


def _as_numbers(column: pd.Series, role: str | None, condition: object) -> pd.Series:
    """Ages or years that are text as numbers, unless the condition quotes that text."""
    if role not in ("age", "year") or column.dtype.kind in "iufM":
        return column
    values = column.dropna().unique()
    if any(not str(x).isdigit() and _spellings(x, condition) for x in values):
        return column
    if role == "age":  # totals count as older than any age
        return column.astype(object).map({x: (ages_of(x) or (np.inf,))[0] for x in values})
    periods = {x: own for x in values if (own := years_of(x, whole=False))}
    if not periods:
        return column
    years = held_from(*np.array(list(periods.values())).T)
    return column.astype(object).map(dict(zip(periods, years, strict=True)))
