"""Start-stop rows of a multi-state model: each subject's stays in its states."""

from collections.abc import Hashable
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.columns import Levels, levels, refuse, require_column
from jaxsurv.data.events import as_list, censoring_codes
from jaxsurv.data.sample import follow_up
from jaxsurv.data.subjects.panel import refuse_subjects
from jaxsurv.errors import InputError, listing, plain, warn

MAX_STATES = 12
_DEATH = ("dead", "death", "died", "deceased")


class Stays(NamedTuple):
    """s rows in order of subject and time.

    Attributes:
        rows: [s] their positions in the table.
        subjects: whose they are.
        state, entered: [s] the codes among `states` of a row's own state, and of that at its end.
        absorbing: [K] the states in which no one is followed.
        at: the horizons, with near ties merged.
    """

    rows: np.ndarray
    subjects: Levels
    entry: np.ndarray
    time: np.ndarray
    state: np.ndarray
    entered: np.ndarray
    states: Levels
    absorbing: np.ndarray
    at: np.ndarray

    @property
    def firsts(self) -> np.ndarray:
        """[n] each subject's first row."""
        return np.flatnonzero(np.diff(self.subjects.codes, prepend=-1))

    @property
    def lasts(self) -> np.ndarray:
        """[n] and the last."""
        return np.append(self.firsts[1:], len(self.rows)) - 1


def stays(
    frame: pd.DataFrame,
    names: tuple[str, str, str, str],
    censored: object,
    initial: Hashable,
    absorbing: object,
    at: np.ndarray,
) -> Stays:
    """Check complete rows. `names` are the columns of the subject, the entry, the time and the event."""
    subject, entry, time, event = names
    refuse(
        frame[time],
        frame[time].to_numpy() == frame[entry].to_numpy(),
        "equals its `entry`",
        "For two transitions at one time, move the first a little earlier, or keep only the last state.",
    )
    exits, entries, merged = follow_up(frame, time, entry, at)
    assert entries is not None
    people = levels(frame[subject])
    rows = np.lexsort((entries, people.codes))
    people, exits, entries = people._replace(codes=people.codes[rows]), exits[rows], entries[rows]
    opens = np.diff(people.codes, prepend=-1) > 0
    gap = entries - np.where(opens, 0, np.roll(exits, 1))
    for bad, fault, remedy in (
        (opens & (gap > 0), "is not followed from time 0", "Count time from each subject's start."),
        (gap > 0, "has a gap in follow-up", "Fill the gap, or end that subject's rows before it."),
        (
            gap < 0,
            "has rows that overlap",
            "Each row's `entry` must be the `time` of the one before.",
        ),
    ):
        refuse_subjects(people, bad, fault, remedy)

    ends = levels(frame[event])
    quiet = censoring_codes(frame[event], ends, censored)
    if censored is None and not quiet:
        raise InputError(
            f"Column {event!r} holds {listing(ends.values)}. Say which value means no transition with "
            "`censored`; if none does, give it an empty list."
        )
    entered = [x for code, x in enumerate(ends.values) if code not in quiet]
    first = _first_states(frame, rows[opens], initial, ends._replace(values=entered))
    values = list(dict.fromkeys([*first.values, *entered]))
    if first.name is None and first.values[0] not in entered:
        for near in get_close_matches(str(initial), list(map(str, entered)), 1, 0.85):
            warn(
                f"`initial={initial!r}` is taken as another state than {near!r}. Check its spelling."
            )
    if not 1 < len(values) <= MAX_STATES:
        raise InputError(
            f"A model needs 2 to {MAX_STATES} states, and these are {listing(values)}."
        )
    code_of = np.array(
        [-1 if code in quiet else values.index(x) for code, x in enumerate(ends.values)]
    )
    after, index = code_of[ends.codes[rows]], np.arange(len(rows))
    named = np.roll(after, 1)
    named[opens] = first.codes
    state = named[np.maximum.accumulate(np.where(named >= 0, index, 0))]
    states, silent = Levels(event, state, values), {str(plain(ends.values[x])) for x in quiet}
    for code in (
        x for x, name in enumerate(values) if censored is None and str(plain(name)) in silent
    ):
        refuse_subjects(
            people,
            (after < 0) & (state != code),
            f"has a row that ends in {plain(values[code])!r}, which is either that state or censoring",
            "Give censoring a code of its own, or confirm this one, in `censored`.",
        )

    final = (
        [x for x in values if str(x).casefold() in _DEATH]
        if absorbing is None
        else as_list(absorbing)
    )
    for code in (states.find(x, "absorbing") for x in final):
        refuse_subjects(
            people,
            state == code,
            f"has a row after entering the absorbing state {plain(values[code])!r}",
            "End the subject's rows there. If that state can be left, name the others in `absorbing`.",
        )
    unfollowed = np.bincount(state, minlength=len(values)) == 0
    declared = {states.find(x, "absorbing") for x in final}
    if absorbing is not None and (more := set(np.flatnonzero(unfollowed).tolist()) - declared):
        warn(
            f"No one is followed in {listing([values[x] for x in more])}, so it counts as absorbing."
        )
    after = np.where(after < 0, state, after)
    if (after == state).all():
        raise InputError(
            f"No one changes state in column {event!r}. Check `censored` and `initial`."
        )
    # Absorbing states come last.
    order = np.argsort(unfollowed, kind="stable")
    rank, states = np.argsort(order), states._replace(values=[values[x] for x in order])
    return Stays(
        rows, people, entries, exits, rank[state], rank[after], states, unfollowed[order], merged
    )


def _first_states(
    frame: pd.DataFrame, rows: np.ndarray, initial: Hashable, known: Levels
) -> Levels:
    """Each subject's, spelt as among the `known` states where it is one of them."""
    if isinstance(initial, str) and initial in frame and initial not in known.values:
        require_column(frame, initial, "initial")
        column = frame[initial].iloc[rows]
        refuse(column, column.isna(), "is missing", "Give every subject a first state.")
        found = levels(column)
    else:
        found = Levels(None, np.zeros(len(rows), "int32"), [initial])
    spelt = {str(plain(x)).strip().casefold(): x for x in known.values}
    return found._replace(
        values=[spelt.get(str(plain(x)).strip().casefold(), x) for x in found.values]
    )
