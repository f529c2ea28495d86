"""Check times, and make ties of those that differ only by rounding error."""

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError

# As in R's survival: the square root of the machine epsilon, relative to the spread of the times.
_TOLERANCE = 1.5e-8
# And a few hundred units in the last place, for when there is no spread to go by.
_LAST_PLACES = 1e-13


def merge_near_ties(*arrays: np.ndarray) -> list[np.ndarray]:
    """Replace each run of nearly equal times, over all `arrays` together, by its least member."""
    distinct = np.unique(np.concatenate(arrays))
    spread = distinct[len(distinct) // 2 - (len(distinct) == 2)] - distinct[0]
    tied = np.diff(distinct) <= _TOLERANCE * spread + _LAST_PLACES * np.abs(distinct[1:])
    if not tied.any():
        return list(arrays)
    opens = np.concatenate([[True], ~tied])
    moved, target = distinct[~opens], distinct[opens][np.cumsum(opens) - 1][~opens]

    def merge(times: np.ndarray) -> np.ndarray:
        place = pd.Index(moved).get_indexer(times)
        return np.where(place >= 0, target[place], times)

    return [merge(times) for times in arrays]


def requested_times(values: object, argument: str, *, zero: bool = False) -> np.ndarray:
    """One time or several as a sorted vector without repeats; positive unless `zero` is allowed."""
    try:
        times = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        times = np.array([np.nan])
    valid = np.isfinite(times) & ((times >= 0) if zero else (times > 0))
    if times.ndim != 1 or not times.size or not valid.all():
        kind = "non-negative" if zero else "positive"
        raise InputError(
            f"`{argument}` must be a finite, {kind} number or a list of them, not {values!r}."
        )
    return np.unique(times)


def one_time(value: object, argument: str, *, zero: bool = False) -> float:
    """A single time."""
    times = requested_times(value, argument, zero=zero)
    if len(times) > 1:
        raise InputError(f"`{argument}` takes one value here, not {len(times)}.")
    return float(times[0])
