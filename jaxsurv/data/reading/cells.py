"""Read cells of text as numbers, dates, answers or labels, and never guess between two readings."""

import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from jaxsurv.data.columns import ANSWERS, UNSETTLED, refuse
from jaxsurv.data.events import as_list
from jaxsurv.errors import InputError, warn

MISSING = {"", "na", "n/a", "#n/a", "nan", "<na>", "nat", "null", ".", "\\n"}
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_CLOCK = re.compile(
    r"[T ]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)?(?: ?(?:Z|UTC|[+-]\d\d:?\d\d))?$", re.I
)

_DOTTED = re.compile(r"\d+\. ?\d+\.")


def _number_style(decimal: str, thousands: str) -> Callable[[str], float | None]:
    pattern = re.compile(
        rf"[+-]?(?=[{decimal}]?\d)(?:[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|\d*)"
        rf"(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    plain = str.maketrans(decimal, ".", f"{thousands} '’")
    return lambda text: float(text.translate(plain)) if pattern.fullmatch(text) else None


def _date_style(day_first: bool) -> Callable[[str], datetime.datetime | None]:
    def read(text: str) -> datetime.datetime | None:
        clock = _CLOCK.search(text)
        text = text[: clock.start()] if clock else text
        parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
        if len(parts) != 3:
            return None
        words = [part for part in parts if not part.isdigit()]
        if words:
            month = [
                i
                for i, name in enumerate(_MONTHS, 1)
                if len(words[0]) > 2 and name.startswith(words[0])
            ]
            digits = [part for part in parts if part.isdigit()]
            parts = (
                [*digits[:1], str(month[0]), *digits[1:]]
                if month and len(words) == 1
                else ["", "", ""]
            )
        elif len(parts[0]) != 4 and not day_first:
            parts[:2] = parts[1::-1]
        parts = parts if len(parts[0]) == 4 else parts[::-1]
        hour, minute, second = (int(x or 0) for x in (clock.groups()[:3] if clock else "000"))
        hour = hour % 12 + 12 * (clock[4].lower() == "pm") if clock and clock[4] else hour
        try:
            year, number, day = map(int, parts)
            return (
                datetime.datetime(year, number, day, hour, minute, second)
                if 1700 < year < 2260
                else None
            )
        except (ValueError, OverflowError):
            return None

    return read


_NUMBERS = {"point": _number_style(".", ","), "comma": _number_style(",", ".")}
_DATES = {"day_first": _date_style(True), "month_first": _date_style(False)}


def looks_numeric(text: str) -> bool:
    """Whether the text is a number in either style."""
    return any(read(text) is not None for read in _NUMBERS.values())


class _Column:
    """The distinct values of a column of text, and each style's reading of them."""

    def __init__(self, column: pd.Series, missing: set[str], as_text: bool) -> None:
        codes, raw = pd.factorize(column.astype(object))
        self.column, self.values = (
            column,
            [" ".join(x.split()) if isinstance(x, str) else x for x in raw],
        )
        absent = np.array([*(str(x).lower() in missing for x in self.values), True])
        self.codes = np.where(absent[codes], -1, codes)
        self.counts = np.bincount(self.codes + 1, minlength=len(raw) + 1)[1:]
        self.option, self.readings = "", {}
        kinds: tuple[tuple[str, Mapping[str, Callable[[str], object]], type], ...] = (
            ("decimal", _NUMBERS, Real),
            ("date_order", _DATES, datetime.date),
        )
        for option, styles, native in () if as_text else kinds:
            readings = {
                name: [
                    read(x.replace("−", "-"))
                    if isinstance(x, str)
                    else x
                    if isinstance(x, native)
                    else None
                    for x in self.values
                ]
                for name, read in styles.items()
            }
            fits = np.array(
                [any(x is not None for x in pair) for pair in zip(*readings.values(), strict=True)],
                bool,
            )
            if self.counts.any() and 2 * self.counts[fits].sum() >= self.counts.sum():
                self.option, self.readings = option, readings
                break

    def evidence(self) -> set[str]:
        """The styles that alone can read some value."""
        return {
            name
            for name, own in self.readings.items()
            for other in self.readings.values()
            if any(
                n and x is not None and y is None
                for x, y, n in zip(own, other, self.counts, strict=True)
            )
        }

    def _rows(self, values: Sequence[object], fill: object) -> np.ndarray:
        return np.array([*values, fill], object)[self.codes]

    def parsed(self, style: str | None, points: bool) -> np.ndarray | pd.DatetimeIndex:
        """Numbers or dates in `style`; without one, where the styles agree."""
        first, second = self.readings.values()
        number = self.option == "decimal"
        if style is None:
            differ = [
                x != y and not (points and "," not in str(v) if number else _DOTTED.match(str(v)))
                for x, y, v in zip(first, second, self.values, strict=True)
            ]
            remedy = f"Say which with {' or '.join(f'`{self.option}={name!r}`' for name in self.readings)}."
            refuse(
                self.column,
                self._rows(differ, False).astype(bool),
                "can be read in two ways",
                remedy,
            )
        values = self.readings[style] if style else first
        refuse(
            self.column,
            self._rows([x is None for x in values], False).astype(bool),
            f"is mostly {'numbers' if number else 'dates'} but holds something else",
            "Correct it, name it in `na` if it means missing, or name the column in `text` if it "
            "holds labels.",
        )
        rows = self._rows(values, None)
        return pd.to_numeric(rows.astype(float)) if number else pd.to_datetime(rows)

    def labels(self, as_text: bool) -> np.ndarray:
        """Answers as 0 and 1, and other labels with one spelling each."""
        keys = [str(x).casefold() for x in self.values]
        seen = {key for key, count in zip(keys, self.counts, strict=True) if count}
        if not as_text and (seen <= ANSWERS.keys() | {"0", "1"} or seen == {"t", "f"}):
            answers = ANSWERS | {"t": 1, "f": 0, "0": 0, "1": 1}
            return self._rows([answers.get(key) for key in keys], None).astype(float)
        usual = {keys[i]: str(self.values[i]) for i in np.argsort(self.counts, kind="stable")}
        spelt = [
            str(x) if as_text else usual[key] for x, key in zip(self.values, keys, strict=True)
        ]
        for x, name, count in zip(self.values, spelt, self.counts, strict=True):
            if count and str(x) != name:
                warn(
                    f"In column {self.column.name!r}, labels that differ only in case, as {x!r} "
                    f"and {name!r}, count as one."
                )
                break
        return self._rows(spelt, None)


def interpret(
    frame: pd.DataFrame,
    decimal: str | None,
    date_order: str | None,
    points: bool,
    na: Sequence[str],
    text: Sequence[str],
) -> pd.DataFrame:
    """The columns with their types. Those that cannot be settled stay, with the reason in `attrs`.

    A style comes from the user, or else from the column's own values, or else from the other
    columns. With `points`, 1.234 is not in doubt.
    """
    na, text = as_list(na), as_list(text)
    missing, kept = MISSING | {str(x).lower() for x in na}, {name.casefold() for name in text}
    names = [" ".join(str(name).split()) for name in frame.columns]
    columns = [column.rename(name) for name, (_, column) in zip(names, frame.items(), strict=True)]
    texts = {
        index: _Column(column, missing, names[index].casefold() in kept)
        for index, column in enumerate(columns)
        if column.dtype.kind not in "biufmM" and not isinstance(column.dtype, pd.CategoricalDtype)
    }
    own = {index: each.evidence() for index, each in texts.items()}
    elsewhere = set().union(*own.values())
    if points and any(x.dtype.kind == "f" and (x.dropna() % 1 != 0).any() for x in columns):
        elsewhere.add("point")
    unsettled, coded = {}, [x for x in map(_NUMBERS["point"], map(str, na)) if x is not None]
    for index, column in enumerate(columns):
        each, values = texts.get(index), column.array
        try:
            if each is not None and each.option:
                styles = own[index] or elsewhere & each.readings.keys()
                given = decimal if each.option == "decimal" else date_order
                values = each.parsed(
                    given or (next(iter(styles)) if len(styles) == 1 else None),
                    points and not styles,
                )
            elif each is not None:
                values = each.labels(names[index].casefold() in kept)
        except InputError as error:
            unsettled[names[index]] = str(error)
        column = pd.Series(values, frame.index).infer_objects()
        if column.dtype.kind in "biuf":
            column = column.mask(column.isin(coded)) if coded else column
            whole = (
                column.notna().all() and (column.abs() < 2**53).all() and (column % 1 == 0).all()
            )
            column = column.astype("int64") if whole else column
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.mask(column.astype(str).str.lower().isin(missing))
        columns[index] = column
    result = pd.DataFrame(dict(enumerate(columns)), frame.index).set_axis(names, axis=1)
    result.attrs[UNSETTLED] = unsettled
    return result
