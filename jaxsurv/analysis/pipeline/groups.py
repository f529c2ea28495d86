"""Exposure groups: their levels, their follow-up, and the rows that compare them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.summary import CONTRASTS, Rows
from jaxsurv.data.columns import Levels, joint_levels, levels, refuse, require_column
from jaxsurv.data.events import as_list
from jaxsurv.data.sample import FEW_CLUSTERS
from jaxsurv.errors import InputError, counted, listing, warn
from jaxsurv.results.scales import IDENTITY, Scale

MAX_GROUPS = 50


@dataclass(frozen=True)
class Groups:
    """The levels of the exposure and the code of the reference; one group if there is no exposure."""

    levels: Levels
    reference: int

    def __len__(self) -> int:
        return len(self.levels.values)

    @property
    def codes(self) -> np.ndarray:
        """[n] each row's group."""
        return self.levels.codes

    @property
    def compared(self) -> list[int]:
        """The codes of the groups that are compared with the reference."""
        return [code for code in range(len(self)) if code != self.reference]

    @property
    def compared_levels(self) -> list[Hashable]:
        """Their levels."""
        return [self.levels.values[code] for code in self.compared]

    @property
    def labels(self) -> list[str]:
        """Each group's name, for plots."""
        named = self.levels.name is not None
        return [self.levels.label(code) if named else "All" for code in range(len(self))]

    def name(self, code: int) -> str:
        """A group's name, for messages."""
        return "the data" if self.levels.name is None else f"the group {self.levels.label(code)}"

    def index(self, term: str, code: int, **more: object) -> dict[str, object]:
        """The columns that name a group's rows in a summary."""
        group = {} if self.levels.name is None else {"group": self.levels.values[code]}
        return {"term": term, **group, **more}

    def rows(
        self,
        term: str,
        position: np.ndarray,
        *,
        scale: Scale = IDENTITY,
        ratio: bool = True,
        **index: object,
    ) -> list[Rows]:
        """Each group's estimates at `position` [T, G], then differences and ratios."""
        blocks = [
            Rows(self.index(term, code, **index), position[:, code], scale=scale)
            for code in range(len(self))
        ]
        for kind, contrast_scale in list(CONTRASTS.items())[: 1 + ratio]:
            for code in self.compared:
                names, against = self.index(kind, code, **index), position[:, self.reference]
                blocks.append(Rows(names, position[:, code], kind, against, contrast_scale, True))
        return blocks


def exposure_groups(
    frame: pd.DataFrame, exposure: str | None, reference: Hashable, argument: str = "exposure"
) -> Groups:
    """Code the exposure column, and refuse one that cannot form a comparison."""
    if exposure is None:
        if reference is not None:
            raise InputError(f"`reference` needs `{argument}`.")
        return Groups(Levels(None, np.zeros(len(frame), "int32"), [None]), 0)
    coded = levels(frame[exposure])
    if len(coded.values) == 1:
        raise InputError(
            f"Column {exposure!r} has only one level, {listing(coded.values)}, in the rows used, so "
            f"there is nothing to compare. Check the column, or leave out `{argument}`."
        )
    sizes = np.bincount(coded.codes)
    if len(sizes) > MAX_GROUPS:
        raise InputError(
            f"Column {exposure!r} has {len(sizes):,} levels; `{argument}` may have up to "
            f"{MAX_GROUPS}. If it is a measurement, cut it into groups."
        )
    for code in np.flatnonzero(sizes == 1).tolist():
        warn(f"The group {coded.label(code)} has one row, so its variance cannot be estimated.")
    return Groups(coded, 0 if reference is None else coded.find(reference, "reference"))


def strata_groups(frame: pd.DataFrame, columns: str | Sequence[str] | None) -> Groups:
    """The combinations of none, one or several columns, however many there are."""
    names = as_list(columns)
    return Groups(joint_levels(frame, names), 0) if names else exposure_groups(frame, None, None)


def crossed(several: Sequence[Groups]) -> Groups:
    """The combinations that occur of one or more groupings."""
    named = {x.levels.name: x for x in several if len(x) > 1}
    if len(named) < 2:
        return next(iter(named.values()), several[0])
    parts = [each.levels for each in named.values()]
    found = joint_levels(
        pd.DataFrame(dict(enumerate(x.codes for x in parts))), [*range(len(parts))]
    )
    values: list[Hashable] = [
        tuple(part.values[code] for part, code in zip(parts, codes, strict=True))  # type: ignore[call-overload]
        for codes in found.values
    ]
    return Groups(Levels(tuple(named), found.codes, values), 0)


def stratum_of(strata: Groups, frame: pd.DataFrame) -> np.ndarray:
    """The codes of new rows among fitted `strata`."""
    if strata.levels.name is None:
        return np.zeros(len(frame), int)
    names = as_list(strata.levels.name)
    for name in names:
        require_column(frame, name, "strata")
    keys = frame[names[0]] if len(names) == 1 else list(frame[names].itertuples(False, None))
    code_of = {value: code for code, value in enumerate(strata.levels.values)}
    codes = np.array([code_of.get(key, -1) for key in keys])
    shown = pd.Series(list(keys), frame.index, name=strata.levels.name)
    remedy = f"The model knows {listing(code_of)}."
    refuse(shown, codes < 0, "has a stratum that was not seen in fitting", remedy)
    return codes


def follow_up_ends(groups: Groups, time: np.ndarray, event: np.ndarray) -> np.ndarray:
    """[G] how far each group's curve is known.

    That is its last time. If all its last rows are events, the curve stays at 0, and is known for
    as long as any group is followed.
    """
    last, censored = np.zeros(len(groups)), np.full(len(groups), -1.0)
    np.maximum.at(last, groups.codes, time)
    np.maximum.at(censored, groups.codes, np.where(event == 0, time, -1))
    return np.where(censored < last, time.max(), last)


def check_horizon(
    groups: Groups, ends: np.ndarray, horizon: float, argument: str, column: str
) -> None:
    """Refuse a horizon at which some group's curve is not known."""
    shortest = int(np.argmin(ends))
    if horizon > ends[shortest]:
        raise InputError(
            f"`{argument}={horizon:.10g}` is beyond the follow-up of {groups.name(shortest)}, where "
            f"{column!r} ends at {ends[shortest]:.10g}. Choose a value no larger, in the unit of "
            "that column."
        )


def check_events(
    groups: Groups, time: np.ndarray, event: np.ndarray, horizon: float, what: str = "event"
) -> None:
    """Warn of a group whose curve never moves."""
    events = np.bincount(groups.codes, (event != 0) & (time <= horizon), len(groups))
    for code in np.flatnonzero(events == 0).tolist():
        warn(
            f"There is no {what} up to time {horizon:g} in {groups.name(code)}, so its standard "
            "error understates the uncertainty."
        )


def check_entries(
    groups: Groups,
    time: np.ndarray,
    entry: np.ndarray,
    event: np.ndarray,
    span: tuple[float, float],
) -> None:
    """Refuse delayed entry that leaves a group's risk set empty somewhere within `span`."""
    origin, horizon = span
    for code in range(len(groups)):
        inside = groups.codes == code
        order = np.argsort(entry[inside])
        enters, leaves = entry[inside][order], time[inside][order]
        covered = np.maximum.accumulate(leaves)[:-1]
        if enters[0] >= horizon:
            raise InputError(
                f"No one in {groups.name(code)} enters before time {horizon:g}; the first does at "
                f"{enters[0]:g}. Choose a later time."
            )
        if enters[0] > origin:
            warn(
                f"No one in {groups.name(code)} is at risk before time {enters[0]:g}, so its curve "
                "is conditional on being event-free until then."
            )
        for place in np.flatnonzero((enters[1:] >= covered) & (covered < horizon)).tolist():
            end, resumes = covered[place], enters[place + 1]
            all_events = event[inside & (time == end)].all()
            if resumes > end or all_events:
                effect = "drop to 0 for good" if all_events else "miss the events in the gap"
                raise InputError(
                    f"The risk set of {groups.name(code)} empties at time {end:g}, and "
                    f"{counted(len(enters) - place - 1, 'row')} enter later (the first at "
                    f"{resumes:g}), so its curve would {effect}. Start the analysis later, or end "
                    "it before that time."
                )


def check_clusters(groups: Groups, cluster: np.ndarray, name: str | None) -> None:
    """Refuse a group that lies in one cluster, and point out one that lies in a few of many."""
    pairs = pd.unique(cluster.astype("int64") * len(groups) + groups.codes)
    sizes = np.bincount(pairs % len(groups))
    code, fewest = int(np.argmin(sizes)), int(sizes.min())
    found = f"All of {groups.name(code)} is in {counted(fewest, 'cluster')} of {name!r}"
    if fewest == 1:
        raise InputError(f"{found}, so its variance cannot be estimated.")
    if 3 * fewest < FEW_CLUSTERS <= cluster.max() + 1:
        warn(f"{found}, so its intervals may be much too narrow.")
