"""Cut a waiting list into calendar cross-sections, and index what their weights need.

A *record* is a subject in a cross-section. Its weight at time t after the section depends on the
subject's cumulative hazard of treatment on one calendar day, whichever section that day is reached
from. So that hazard is computed once for each subject and day, a *cell*, and records look it up.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import EitherArray, PyTree, namespace
from jaxsurv.core.padding import bucket
from jaxsurv.core.risk_sets import RiskSets, locate, risk_sets

# A tile of records by times. Only tiles in which someone is at risk are visited.
_TILE_RECORDS, _TILE_TIMES = 128, 64
# Calendar arithmetic rounds; times closer than this share of the longest are one.
_ROUNDING = 1e-10
# Cells are laid out if there are few in all, or for each subject. Otherwise a `Search` finds their values,
# which takes several times as long, and allows this many times more.
_FEW_CELLS, _CELLS_EACH, _SEARCHED = 5_000_000, 1000, 50


class Spells(NamedTuple):
    """h untreated start-stop rows, in order of subject and time, from 0 on and without gaps.

    A row whose `stop` is its `start` pads. `design` [h, p] is that of the model of treatment.
    """

    subject: EitherArray
    start: EitherArray
    stop: EitherArray
    eligible: EitherArray
    design: EitherArray


class Subjects(NamedTuple):
    """n subjects. Times count from each one's calendar `date` of entry.

    Attributes:
        waited: the time of treatment, or else `end`.
        end: the end of follow-up, by death if `died`.
        stratum: codes of the further strata.
        untreated, post, censoring: the designs of the treatment-free and post-treatment models at
            the time of treatment, and that of the censoring model at entry.
        member: [n, G] the subgroups of the treated.
    """

    date: EitherArray
    waited: EitherArray
    treated: EitherArray
    end: EitherArray
    died: EitherArray
    stratum: EitherArray
    untreated: EitherArray
    post: EitherArray
    censoring: EitherArray
    member: EitherArray


class Records(NamedTuple):
    """Pairs of a section and a subject, with the time since entry and the row then in force."""

    section: EitherArray
    subject: EitherArray
    waited: EitherArray
    spell: EitherArray
    live: EitherArray


def cross_sections(
    spells: Spells, date: EitherArray, waited: EitherArray, sections: ArrayLike | Sequence[float]
) -> Records:
    """Those who have entered and are alive, untreated and eligible just after each calendar date."""
    xp = namespace(spells, date, waited)
    since = xp.asarray(sections)[:, None] - date
    slack = _ROUNDING * waited.max()
    present = (since >= -slack) & (since + slack < waited)
    section, subject = np.nonzero(present if xp is np else np.ones(present.shape, bool))
    since = xp.maximum(since[section, subject], 0)
    spell = xp.minimum(
        locate(spells.subject, spells.stop, subject, since + slack), len(spells.stop) - 1
    )
    records = Records(
        section, subject, since, spell, present[section, subject] & spells.eligible[spell]
    )
    return Records(*(x[records.live] for x in records)) if xp is np else records


class Blocks(NamedTuple):
    """Records in b blocks of B, each block of one section and stratum; arrays are [b, B, ...].

    Attributes:
        steps: at how many of the m times a record is at risk.
        dies: whether it ends in a death without treatment, at the last of them.
        cell: added to a calendar day's index, it gives the subject's cell.
        slot: how many treatment times of model (14) have passed at the section.
        group: [b] section times the number of strata, plus stratum.
    """

    subject: EitherArray
    live: EitherArray
    design: EitherArray
    steps: EitherArray
    dies: EitherArray
    cell: EitherArray
    spell: EitherArray
    slot: EitherArray
    group: EitherArray


class Search(NamedTuple):
    """What stands in for the cells where times are so fine that there would be too many.

    Attributes:
        waited, first, end: [b, B] each record's time since entry, and its subject's rows of `spells`.
        stop, time: the ends of those rows, and the treatment times.
        table: [strata, M] a count of the treatment times that is no more than that at j / `scale`.
        depths: two arrays, as long as the bisections among the rows and after the table.
    """

    waited: EitherArray
    first: EitherArray
    end: EitherArray
    stop: EitherArray
    time: EitherArray
    table: EitherArray
    scale: EitherArray
    slack: EitherArray
    depths: tuple[EitherArray, EitherArray]

    def places(self, block: Array, group: Array, after: Array) -> tuple[Array, Array]:
        """The row in force and the treatment times passed [..., B, C], at times `after` a section."""
        waited, first, end = (jnp.asarray(x)[block][..., None] for x in self[:3])
        since = waited + after
        since -= self.slack + 4 * jnp.finfo(since.dtype).eps * since
        table, width = jnp.ravel(self.table), self.table.shape[1]
        start = (group % len(self.table) * width)[..., None, None]
        low = table[start + jnp.clip(since * self.scale, 0, width - 1).astype("int32")]
        return (
            _counted(self.stop, since, first, end - 1, len(self.depths[0])),
            _counted(self.time, since, low, table[start + width - 1], len(self.depths[1])),
        )


def _counted(times: EitherArray, limit: Array, low: Array, high: Array, depth: int) -> Array:
    """How many `times` are at or before `limit`, given that it is from `low` to `high`."""
    for step in 2 ** np.arange(depth, dtype="int32")[::-1]:
        reached = jnp.take(times, low + step - 1, mode="clip") <= limit
        low += step * (reached & (low + step <= high))
    return low


class WaitingList(NamedTuple):
    """The data of `EffectOnTreated`.

    Attributes:
        sets: the risk sets of the four ordinary Cox models, by name.
        tiles: [T, 2] the pairs of a block and a run of times to visit; the block b pads.
        time: [runs, C] the times since a section at which anyone dies, in order.
        day: [groups, runs, C] the calendar day of each, by its index.
        stabiliser_slot: [groups, runs, C] the last earlier slot of model (15).
        cell_spell, cell_slot: each cell's row of `spells`, and the treatment times before it.
        spell_slots: [2, h] the treatment times up to each row's start, and up to its stop.
        censoring_slot: [n] the censoring times before `waited`.
        at: the times to report.
        search: in place of the cells, or None.
    """

    spells: Spells
    subjects: Subjects
    blocks: Blocks
    sets: dict[str, RiskSets]
    tiles: EitherArray
    time: EitherArray
    day: EitherArray
    stabiliser_slot: EitherArray
    cell_spell: EitherArray
    cell_slot: EitherArray
    spell_slots: EitherArray
    censoring_slot: EitherArray
    at: EitherArray
    start: dict[str, PyTree]
    search: Search | None = None


class TooLargeError(ValueError):
    """The times are too fine for the number of subjects."""


def waiting_list(
    spells: Spells,
    subjects: Subjects,
    sections: ArrayLike | Sequence[float],
    records: Records,
    design: EitherArray,
    *,
    at: ArrayLike | Sequence[float],
    strata: int = 1,
    stop: float = np.inf,
    times: EitherArray | None = None,
    most_cells: int = 200_000_000,
) -> WaitingList:
    """Index a waiting list.

    Args:
        spells, subjects: the data.
        sections: [K] the calendar dates of the cross-sections; never traced.
        records: from `cross_sections`.
        design: [records, p] of the treatment-free model.
        at: the times after treatment to report.
        strata: how many strata there are.
        stop: censor records this long after their section.
        times: for traced data, every time after a section at which someone can die.
        most_cells: refuse to lay out more than this.
    """
    xp = namespace(spells, subjects, records, design)
    sections, slack = np.asarray(sections, float), _ROUNDING * subjects.end.max()
    group = records.section * strata + subjects.stratum[records.subject]
    left = subjects.waited[records.subject] - records.waited
    ends = records.live & (left <= stop + slack)
    dies = ends & (subjects.died & ~subjects.treated)[records.subject]
    left = xp.minimum(left, stop)
    after = subjects.end - subjects.waited
    if xp is np:
        left, after = _merged(left, slack), _merged(after, slack)
        times = np.unique(left[dies])
    if times is None:
        raise ValueError("traced data need `times`, at which someone can die")
    steps = xp.searchsorted(times, left + slack, side="right") * records.live
    runs = -(-len(times) // _TILE_TIMES)
    width = _TILE_TIMES if xp is np else -(-len(times) // runs)
    time = np.pad(times, (0, runs * width - len(times)), "edge")
    if len(time) * len(sections) * strata * design.shape[1] > most_cells:
        raise TooLargeError
    calendar = sections[:, None] + time
    days = _distinct(calendar.ravel(), slack if xp is np else 0)
    day = np.repeat(np.searchsorted(days, calendar, "right") - 1, strata, axis=0)

    owner, cell_day, cell = _cells(subjects, days, slack, most_cells)
    own_stratum = subjects.stratum[spells.subject]
    last = spells.stop == subjects.waited[spells.subject]
    treats = last & subjects.treated[spells.subject] & (spells.stop > spells.start)
    order, filled, block_group, tiles = _blocks(
        group, steps, len(sections) * strata, runs, width, strata
    )
    live = filled & records.live[order]
    starting = live & (ends & subjects.treated[records.subject])[order]
    sets = {
        "treatment": risk_sets(spells.stop, treats, entry=spells.start, strata=own_stratum),
        "stabiliser": risk_sets(
            left[order].ravel(), starting.ravel(), strata=xp.repeat(block_group, order.shape[1])
        ),
        "post-treatment": risk_sets(after, subjects.died & subjects.treated),
        "censoring": risk_sets(subjects.end, ~subjects.died),
    }

    def passed(name: str, stratum: EitherArray, time: EitherArray) -> EitherArray:
        codes = sets[name].stratum
        assert codes is not None
        return locate(codes, sets[name].time, stratum, time)

    since = xp.asarray(days)[cell_day] - subjects.date[owner] - slack
    cell_spell = xp.minimum(locate(spells.subject, spells.stop, owner, since), len(spells.stop) - 1)
    groups = np.arange(len(day))[:, None]
    earlier = passed("stabiliser", groups, time - slack) - 1
    own = (earlier >= 0) & (sets["stabiliser"].stratum[earlier] == groups)  # type: ignore[index]
    subject = records.subject[order]
    blocks = Blocks(
        subject,
        live,
        design[order],
        steps[order] * live,
        dies[order] & live,
        cell[subject],
        records.spell[order],
        passed("treatment", subjects.stratum[subject], records.waited[order] + slack),
        block_group,
    )
    fine = records.waited[order], sets["treatment"].time, strata
    return WaitingList(
        spells,
        subjects,
        blocks,
        sets,
        tiles,
        time.reshape(runs, width),
        day.reshape(-1, runs, width).astype("int32"),
        xp.where(own, earlier, len(sets["stabiliser"].time)).reshape(-1, runs, width),
        cell_spell,
        passed("treatment", subjects.stratum[owner], since),
        xp.stack([passed("treatment", own_stratum, x) for x in (spells.start, spells.stop)]),
        xp.searchsorted(sets["censoring"].time, subjects.waited - slack),
        np.atleast_1d(np.asarray(at, float)),
        {},
        None if len(owner) or xp is not np else _search(spells, blocks, *fine, passed, slack),
    )


def _search(
    spells: Spells,
    blocks: Blocks,
    waited: EitherArray,
    time: EitherArray,
    strata: int,
    passed: Callable[[str, EitherArray, EitherArray], EitherArray],
    slack: Array | float,
) -> Search:
    first, end = (np.searchsorted(spells.subject, blocks.subject, x) for x in ("left", "right"))
    size = 16 * len(time) // strata + 4
    scale = (size - 4) / spells.stop.max()
    table = np.asarray(
        passed("treatment", np.arange(strata)[:, None], (np.arange(size) - 1) / scale)
    )
    most = (end - first).max() - 1, (table[:, 3:] - table[:, :-3]).max()
    rows, slots = (np.zeros(int(x).bit_length()) for x in most)
    places = first.astype("int32"), end.astype("int32")
    numbers = np.asarray(scale), np.asarray(slack)
    return Search(waited, *places, spells.stop, time, table, *numbers, (rows, slots))


def _distinct(values: EitherArray, slack: Array | float) -> np.ndarray:
    ordered = np.unique(values)
    return ordered[np.diff(ordered, prepend=-np.inf) > slack]


def _merged(values: EitherArray, slack: Array | float) -> np.ndarray:
    distinct = _distinct(values, slack)
    return distinct[np.searchsorted(distinct, values, "right") - 1]


def _cells(
    subjects: Subjects, days: np.ndarray, slack: Array | float, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's subject and day, and each subject's offset. Traced subjects get every day.

    There are none if they would take too much memory.
    """
    count = len(subjects.date)
    first, last = np.zeros(count, int), np.full(count, len(days))
    if namespace(subjects) is np:
        first = np.searchsorted(days, subjects.date - 2 * slack)
        last = np.searchsorted(days, subjects.date + subjects.waited + 2 * slack)
    total = (last - first).sum()
    if total > most * (1 if namespace(subjects) is not np else _SEARCHED):
        raise TooLargeError
    if namespace(subjects) is np and total > max(_FEW_CELLS, _CELLS_EACH * count):
        last = first
    offset = (np.cumsum(last - first) - last).astype("int32")
    owner = np.repeat(np.arange(count, dtype="int32"), last - first)
    return owner, np.arange(len(owner), dtype="int32") - offset[owner], offset


def _blocks(
    group: EitherArray, steps: EitherArray, groups: int, runs: int, width: int, strata: int
) -> tuple[np.ndarray, np.ndarray | bool, np.ndarray, np.ndarray]:
    """The records [b, B], which of them do not pad, the blocks' groups, and the tiles."""
    if namespace(group, steps) is not np:
        if strata > 1:
            raise ValueError("traced data cannot have strata")
        order = np.arange(len(group)).reshape(groups, -1)
        return order, True, np.arange(groups), np.argwhere(np.ones((groups, runs)))
    ranked, sizes = np.lexsort((-steps, group)), np.bincount(group, minlength=groups)
    counts = -(-sizes // _TILE_RECORDS)
    place = np.arange(len(group)) + np.repeat(
        _TILE_RECORDS * (counts.cumsum() - counts) - (sizes.cumsum() - sizes), sizes
    )
    order = np.full((bucket(int(counts.sum())), _TILE_RECORDS), -1)
    order.ravel()[place] = ranked
    tiles = np.argwhere(np.arange(runs) * width < (steps[order] * (order >= 0))[:, :1])
    tiles = np.pad(
        tiles, ((0, bucket(len(tiles)) - len(tiles)), (0, 0)), constant_values=len(order)
    )
    block_group = np.pad(
        np.repeat(np.arange(groups), counts), (0, len(order) - counts.sum()), "edge"
    )
    return order, order >= 0, block_group, tiles
