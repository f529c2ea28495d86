"""Showing time in another unit, probabilities as percentages, and risk in place of survival."""

import re
from dataclasses import dataclass

import pandas as pd

from jaxsurv.errors import InputError, listing
from jaxsurv.results.tables import ESTIMATE_COLUMNS

# The year is that of the life tables.
DAYS_IN = {
    "seconds": 1 / 86400,
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1,
    "weeks": 7,
    "months": 365.241 / 12,
    "years": 365.241,
}
_SHORT = {
    "h": "hour",
    "hr": "hour",
    "d": "day",
    "wk": "week",
    "mo": "month",
    "y": "year",
    "yr": "year",
}
_BRACKETS = re.compile(r"\(([^()]*)\)(?=,?$)", re.MULTILINE)
_NUMBER = r"\d+(?:\.\d+)?(?:e[+-]\d+)?"


def _days_in(unit: str) -> float | None:
    one = unit.lower().removesuffix("s")
    return DAYS_IN.get(_SHORT.get(one, one) + "s")


def is_unit(word: str) -> bool:
    """Whether this is a unit of time that can be converted."""
    return _days_in(word) is not None


def unit_in(label: str) -> str:
    """What a label such as "Time (days)" or "Years since entry" counts in: a unit, a column or ""."""
    if label.startswith("Years since"):
        return "years"
    found = _BRACKETS.search(label)
    return found[1] if found else ""


def time_text(time: float) -> str:
    """A time as it was given, or to three digits if a conversion has left it ragged."""
    ragged = abs(float(f"{time:g}") - time) > 1e-12 * time
    return f"{float(f'{time:.3g}') if ragged else time:g}"


@dataclass(frozen=True)
class TimeUnit:
    """The unit to show, and how many of the data's units make one if the user says."""

    name: str
    scale: float | None = None

    def divisor(self, old: str) -> float:
        """What to divide times in the unit `old` by. It is 1 if that is no known unit."""
        before, after = _days_in(old), _days_in(self.name)
        if self.scale is not None or before is None:
            return self.scale or 1
        if after is None:
            raise InputError(
                f"Times in {old} cannot be converted to `time_unit={self.name!r}`. Choose from "
                f"{listing(DAYS_IN)}, or give the number of {old} in one as `time_scale`."
            )
        return after / before

    def label(self, label: str) -> str:
        """The label of an axis of time, in this unit."""
        if label.startswith("Years since"):
            return self.name.capitalize() + label.removeprefix("Years")
        renamed, count = _BRACKETS.subn(lambda _: f"({self.name})", label, count=1)
        return renamed if count else f"{label} ({self.name})"

    def sentence(self, text: str, old: str) -> str:
        """`text` with each time, such as "1826 days" or "rfstime = 1826", in this unit."""
        word = re.escape(old or "time")

        def convert(found: re.Match[str]) -> str:
            time = time_text(float(found[1] or found[2]) / self.divisor(old))
            return f"{time} {self.name.removesuffix('s') if time == '1' else self.name}"

        return re.sub(rf"({_NUMBER}) {word}\b|{word}(?: =)? ({_NUMBER})", convert, text)


def scaled(table: pd.DataFrame, factor: float) -> pd.DataFrame:
    """A summary with its estimates and confidence limits multiplied by a positive number."""
    return table.assign(**{x: table[x] * factor for x in ESTIMATE_COLUMNS if x in table})


def subtracted(table: pd.DataFrame, total: "float | pd.Series") -> pd.DataFrame:
    """A summary of `total` less its estimates, whose confidence limits therefore change places."""
    pairs = {"estimate": "estimate", "conf_low": "conf_high", "conf_high": "conf_low"}
    return table.assign(**{new: total - table[old] for new, old in pairs.items() if old in table})


def percent_label(label: str) -> str:
    """The label of an axis of probabilities, or of their differences, in per cent."""
    unit = "percentage points" if re.search("[Dd]ifference", label) else "%"
    first, *rest = label.partition(",\n")
    return f"{first} ({unit}){''.join(rest)}"


def risk_text(text: str) -> str:
    """A title or a label about survival, reworded for its complement."""
    text = text.replace("Probability of being event-free", "Risk of the event")
    text = text.replace("is the restricted mean", "is the restricted mean time lost")

    def complement(found: re.Match[str]) -> str:
        return f"1 − {found[0].lower()}" if found[1] else "Risk" if found[0][0] == "S" else "risk"

    return re.sub(r"\b(net |relative )?survival\b", complement, text, flags=re.IGNORECASE)
