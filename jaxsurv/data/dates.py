"""Read dates, and complete those that lack a day or a month."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from jaxsurv.data.columns import first_row, numbers, refuse
from jaxsurv.errors import counted, plain, warn

DAY, MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
# Beyond these, a date stands for something else, such as "still alive".
EARLIEST, LATEST = np.datetime64("1701-01-01"), np.datetime64("2260-01-01")
FAR_REMEDY = "If it means that there is no date, name it in `na`; otherwise correct it."
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_WORDS = {name[:end]: i for i, name in enumerate(_MONTHS, 1) for end in range(3, len(name) + 1)}
_UNKNOWN = ("00", "99", "xx", "??", "un", "uk", "unk", "nk")
_GAP, _NTH = r"[ ./,_-]+", r"(?:st|nd|rd|th)?"
_PART = r"(?:\d\d?|[a-z?]{2,9})"
_CLOCK = (
    r"(?:[t :,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r"(?: ?(?:z|utc|[+-]\d\d(?::?\d\d)?))?)?"
)
# In the last form, the day and the month may be the other way round.
_FORMS = (
    rf"(?P<year>\d{{4}})(?:{_GAP}(?P<month>{_PART})(?:{_GAP}(?P<day>{_PART}))?)?",
    r"(?P<year>\d{4})(?P<month>\d\d|[a-z]{3})(?P<day>\d\d)?",
    rf"(?:(?P<day>\d\d?){_NTH}[ ./,_-]*(?:of )?)?(?P<month>[a-z]{{3,9}})[ ./,_-]*(?P<year>\d{{4}})",
    rf"(?P<month>[a-z]{{3,9}})[ ./,_-]*(?P<day>\d\d?){_NTH}{_GAP}(?P<year>\d{{4}})",
    r"(?P<month>\d\d?)[/-](?P<year>\d{4})",
    rf"(?P<day>{_PART}){_GAP}(?P<month>{_PART}){_GAP}(?P<year>\d{{4}})",
)


class Spans(NamedTuple):
    """The first and last moment [n] that each date can mean; NaT for what is not a date."""

    first: np.ndarray
    last: np.ndarray

    @property
    def partial(self) -> np.ndarray:
        """[n] which dates lack a day."""
        return np.asarray(self.last > self.first)

    @property
    def middle(self) -> np.ndarray:
        """[n] the middle day of each partial date, and the others as they are."""
        days = ((self.last - self.first) / 2).astype("timedelta64[D]")
        return np.asarray(self.first + days)

    def as_text(self) -> np.ndarray:
        """[n] in the form 2011-07-04, 2011-07 or 2011."""
        units = [np.datetime_as_string(self.first, unit) for unit in ("Y", "M", "D")]
        length = self.last - self.first
        return np.select([length > np.timedelta64(31, "D"), self.partial], units[:2], units[2])


def _number(parts: pa.StructArray, name: str) -> np.ndarray:
    """One field of the matches as numbers: 0 if it is absent or unknown, and -1 if it is no number."""
    if parts.type.get_field_index(name) < 0:
        return np.zeros(len(parts))
    coded = parts.field(name).dictionary_encode()
    unknown = ("", *(_UNKNOWN if name in ("day", "month") else ()))
    words = _WORDS if name == "month" else {"am": 1, "pm": 2} if name == "half" else {}
    values = [
        0 if x in unknown else float(x) if x[0].isdigit() else words.get(x, -1)
        for x in coded.dictionary.to_pylist()
    ]
    return np.array(values, float)[coded.indices.to_numpy()]


def _spans(found: np.ndarray) -> Spans:
    """From the rows year, month, day and second of the day. 0 is an unknown month or day."""
    year, month, day = found[:3].astype(int)
    start = ((year - 1970) * 12 + np.maximum(month, 1) - 1).astype("datetime64[M]")
    end = (start + np.where(month == 0, 12, 1) * MONTH).astype("datetime64[D]") - DAY
    first = start.astype("datetime64[D]") + np.where(month == 0, 0, np.maximum(day, 1) - 1) * DAY
    valid = (
        (year > 0) & (month >= 0) & (month <= 12) & (day >= 0) & (first <= end) & (found[3] >= 0)
    )
    valid &= (month > 0) | (day == 0)
    clock, missing = (found[3] * 1e6).round().astype("timedelta64[us]"), np.datetime64("NaT", "us")
    whole = (month > 0) & (day > 0)
    first = np.where(valid, first + clock * whole, missing)
    return Spans(first, np.where(whole | ~valid, first, end))


def written_dates(text: pa.Array) -> dict[str, Spans]:
    """The readings "day_first" and "month_first" of `text`, which has no nulls."""
    found, swaps = np.zeros((4, len(text))), np.zeros(len(text), bool)
    text, places = pc.utf8_lower(text), np.arange(len(text))
    for form in _FORMS:
        parts = pc.extract_regex(text, f"^{form}{_CLOCK}$")
        matched = parts.is_valid().to_numpy(zero_copy_only=False)
        parts = parts.filter(matched)
        year, month, day, hour, minute, second, half = (
            _number(parts, x) for x in ("year", "month", "day", "hour", "minute", "second", "half")
        )
        hour = np.where(half > 0, hour % 12 + 12 * (half - 1), hour)
        clock = np.where(
            (hour < 24) & (minute < 60) & (second < 61), 3600 * hour + 60 * minute + second, -1
        )
        found[:, places[matched]] = year, month, day, clock
        swaps[places[matched]] = form is _FORMS[-1]
        text, places = text.filter(~matched), places[~matched]
    swapped = np.where(swaps, found[[0, 2, 1, 3]], found)
    return {"day_first": _spans(found), "month_first": _spans(swapped)}


def is_far(dates: np.ndarray) -> np.ndarray:
    """Which of the `dates` no patient has."""
    days = dates.astype("datetime64[D]")
    return np.asarray((days < EARLIEST) | (days >= LATEST))


def date_spans(column: pd.Series) -> Spans:
    """A column of dates, of text that has one reading, of numbers such as 19950731, or of years."""
    if column.dtype.kind == "M":
        moments = (column.dt.tz_convert(None) if column.dt.tz else column).to_numpy()
        found = Spans(moments, moments)
    elif types.is_numeric_dtype(column) and (column.dropna() % 1 != 0).any():
        years = np.clip(column.to_numpy(float, na_value=np.nan), 1, 9999)
        start = (np.floor(years) - 1970).astype("timedelta64[Y]") + np.datetime64("1970")
        first, after = start.astype("datetime64[us]"), (start + 12 * MONTH).astype("datetime64[us]")
        found = Spans(*[first + (after - first) * (years % 1)] * 2)
    else:
        codes, values = pd.factorize(column)
        text = [str(plain(x)).strip() for x in values.tolist()]
        one, other = written_dates(pa.array([*text, ""], pa.string())).values()
        found = Spans(
            *(np.where(one.first == other.first, x, np.datetime64("NaT", "us"))[codes] for x in one)
        )
        refuse(
            column,
            np.isnat(found.first) & (codes >= 0),
            "is not a date written year first",
            "Write it as 1995-07-31, or convert it to dates.",
        )
    refuse(column, is_far(found.first), "is not a plausible date", FAR_REMEDY)
    return found


def note_partial(column: pd.Series, spans: Spans) -> None:
    """Warn if some of the column's dates are to be completed."""
    if spans.partial.any():
        value = plain(column.iloc[int(np.argmax(spans.partial))])
        warn(
            f"Column {column.name!r} lacks the day or the month in "
            f"{counted(int(spans.partial.sum()), 'row')} (first at "
            f"{first_row(column.index, spans.partial)}: {value!r}). The middle of the month or the year "
            "is used."
        )


def as_dates(column: pd.Series) -> pd.Series:
    """A column that `date_spans` takes, as dates."""
    spans = date_spans(column)
    note_partial(column, spans)
    return (
        column
        if column.dtype.kind == "M"
        else pd.Series(spans.middle, column.index, name=column.name)
    )


def in_order(start: Spans, end: Spans) -> tuple[np.ndarray, np.ndarray]:
    """The middles [n] of two dates; where those are out of order, of the days that are in order."""
    day = np.timedelta64(1, "D")
    crossed = (start.middle >= end.middle) & (start.first <= end.last)
    latest = np.maximum(np.minimum(start.last, end.last - day), start.first)
    early = np.where(crossed, Spans(start.first, latest).middle, start.middle)
    late = Spans(np.minimum(np.maximum(end.first, early + day), end.last), end.last).middle
    return early, np.where(crossed, late, end.middle)


def calendar_years(column: pd.Series) -> np.ndarray:
    """Dates or calendar years as years with a fraction."""
    if not holds_dates(column):
        years = numbers(column)
        remedy = "Give dates, text such as 1995-07-31, or calendar years."
        refuse(column, (years < 1700) | (years > 2300), "is not a calendar year", remedy)
        if (years % 1 == 0).all():
            warn(
                f"Column {column.name!r} holds whole years, so everyone is taken to enter in mid-year."
            )
            return years + 0.5
        return years
    dates = as_dates(column)
    return (dates.dt.year + (dates.dt.day_of_year - 1) / (365 + dates.dt.is_leap_year)).to_numpy(
        float
    )


def holds_dates(column: pd.Series) -> bool:
    """Whether a column holds dates, as such, as text or as in 19950731; and not years or times."""
    if not types.is_numeric_dtype(column):
        return True
    known = column.dropna()
    digits = known.between(170_101, 225_912).all() or known.between(17_010_000, 22_599_999).all()
    months = np.where(known < 1e6, known % 100, known // 100 % 100)
    return bool(
        len(known) and digits and (known % 1 == 0).all() and ((months <= 12) | (months == 99)).all()
    )
