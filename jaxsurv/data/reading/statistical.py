"""Read Stata, SAS and SPSS files, in which a number is a date if its display format says so."""

import io
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.dates import DAY, MONTH, Spans
from jaxsurv.data.reading.columnar import typed_column
from jaxsurv.data.reading.limits import MAX_ROWS, check_shape
from jaxsurv.data.reading.options import Wanted, tidy_name
from jaxsurv.data.reading.raw import Raw, RawTable
from jaxsurv.data.reading.sources import File
from jaxsurv.errors import InputError

_DAY = 86_400


class _Calendar(NamedTuple):
    """A program's first day, and for patterns of its formats the seconds in a unit."""

    program: str
    origin: str
    dates: dict[str, float]
    durations: str


_STATA = _Calendar("Stata", "1960-01-01", {r"%-?t[cC].*": 1e-3, r"%-?t?d.*": _DAY}, "(?!)")
_SAS = _Calendar(
    "SAS",
    "1960-01-01",
    {
        r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601D[NTXZ]|(B|E)8601LX"
        r"|NLDATM.*|[A-Z]{3}DFDT": 1,
        r"DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(B|E|IS)8601DA|DOWNAME|JULDAY|JULIAN"
        r"|MONNAME|MONTH|MONYY|QTRR?|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|YYWEEK[UVW]"
        r"|NLDATE.*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|NENGO|MINGUO|HDATE|HEBDATE|PDJUL[GI]": _DAY,
    },
    r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601(TM|TZ|LZ)|NLTIM.*",
)
_SPSS = _Calendar(
    "SPSS", "1582-10-14", {r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR": 1}, r"[DM]?TIME"
)
_CALENDARS = {"dta": _STATA, "sas7bdat": _SAS, "xport": _SAS, "sav": _SPSS, "por": _SPSS}
# Stata also counts whole periods since 1960.
_PERIODS = {"w": ("week", 52), "m": ("month", 12), "q": ("quarter", 4), "h": ("half-year", 2)}


def seconds_as(values: pd.Series, seconds: float, origin: str | None = None) -> pd.Series:
    """Numbers of a unit as durations, or as dates since an `origin`. The absurd stay far off."""
    found = np.clip(values.to_numpy(float, na_value=np.nan) * seconds, -9e12, 9e12)
    lengths = np.round(found * 1e3).astype("timedelta64[ms]").astype("timedelta64[us]")
    return pd.Series(lengths if origin is None else np.datetime64(origin, "us") + lengths)


def _periods(name: str, values: pd.Series, what: str, yearly: int) -> Raw:
    years, part = np.divmod(np.floor(np.clip(values.to_numpy(float), -1e5, 1e6)), yearly)
    start = np.datetime64("1960-01") + (12 * years).astype("timedelta64[M]")
    if what == "week":
        first = start.astype("datetime64[D]") + (7 * part).astype("timedelta64[D]")
        last = first + 6 * DAY
    else:
        start = start + (part * 12 // yearly).astype("timedelta64[M]")
        first, last = (
            start.astype("datetime64[D]"),
            (start + 12 // yearly * MONTH).astype("datetime64[D]") - DAY,
        )
    remark = f"Column {name!r} gives only the {what} of each date. The middle of that is used."
    return Raw(name, pd.Series(Spans(first, last).middle.astype("datetime64[us]")), remark=remark)


def _column(name: str, values: pd.Series, shown: str, calendar: _Calendar) -> Raw:
    if values.dtype.kind not in "iuf":
        return typed_column(name, values)
    if period := re.match(r"%-?t([wmqh])", shown):
        return _periods(name, values, *_PERIODS[period[1]])
    if re.match(r"%-?tb", shown):
        fault = f"Column {name!r} counts the days of a business calendar. Convert it in Stata."
        return Raw(name, values.astype(object), fault=fault)
    shown = shown if calendar is _STATA else re.sub(r"[\d.]*$", "", shown.upper())
    for pattern, seconds in calendar.dates.items():
        if re.fullmatch(pattern, shown):
            return Raw(name, seconds_as(values, seconds, calendar.origin))
    return Raw(name, seconds_as(values, 1) if re.fullmatch(calendar.durations, shown) else values)


def read_statistical(file: File, encoding: str | None, wanted: Wanted) -> RawTable:
    """The `wanted` columns, with their variable and value labels."""
    import pyreadstat

    read, calendar = getattr(pyreadstat, f"read_{file.format}"), _CALENDARS[file.format]
    options = {} if file.format == "por" else {"encoding": encoding}
    # The library closes what it is given.
    stream = _Unclosed(file)
    about = read(stream, metadataonly=True, **options)[1]
    kept = [name for name in about.column_names if wanted(tidy_name(name))]
    stated = max(about.number_rows or 0, 0)
    check_shape(stated, len(kept))
    frame, about_kept = read(
        _Unclosed(file),
        usecols=kept or about.column_names[:1],
        disable_datetime_conversion=True,
        row_limit=0 if stated else MAX_ROWS + 1,
        **options,
    )
    check_shape(len(frame))
    if len(frame) < stated or (file.format == "xport" and _is_cut(file, about, len(frame))):
        raise InputError(f"The file breaks off after {len(frame):,} rows. Copy it again.")
    columns = [
        _column(
            name, frame[name], about.original_variable_types.get(name) or "", calendar
        )._replace(
            labels=about_kept.variable_value_labels.get(name),
            title=about.column_names_to_labels.get(name) or "",
        )
        if name in kept
        else Raw(name, None)
        for name in about.column_names
    ]
    columns = [x._replace(labels=None) if _is_dated(x) else x for x in columns]
    return RawTable(columns, pd.RangeIndex(len(frame)), f"a {calendar.program} file")


def _is_dated(column: Raw) -> bool:
    return isinstance(column.values, pd.Series) and column.values.dtype.kind in "mM"


def _is_cut(file: File, about: object, rows: int) -> bool:
    """Whether a SAS transport file, which does not state its rows, ends within one."""
    size, width = file.stream.seek(0, 2), sum(about.variable_storage_width.values())  # type: ignore[attr-defined]
    head = file.rewound().read(2**24)
    start = re.search(rb"HEADER RECORD\*{7}OBS", head)
    file.stream.seek(start.start() + 80 + rows * width if start else size)
    rest = file.stream.read(width + 80)
    return bool(size % 80 or (rest.strip(b" \0") and b"HEADER RECORD" not in rest))


class _Unclosed(io.RawIOBase):
    """A file from its start, which stays open when this is closed."""

    def __init__(self, file: File) -> None:
        stream = file.rewound()
        self.read, self.seek, self.tell = stream.read, stream.seek, stream.tell  # type: ignore[method-assign,assignment]
