"""Whom a registry would follow at each time if they lived, which Hakulinen's expected survival needs.

Deaths hide when a patient would have been censored. So that is estimated by reverse Kaplan-Meier curves
within cells of group, date of diagnosis and age, and no single closing date is assumed.
"""

import numpy as np

from jaxsurv.analysis.pipeline.censoring import CensoringPlan
from jaxsurv.analysis.pipeline.registry import Registry
from jaxsurv.core.risk_sets import risk_sets
from jaxsurv.core.tally import Tally
from jaxsurv.estimators.population.life_lost import PotentialFollowUp

_INTERVALS, _POINTS = 48, 4
_MOST_DATES, _MOST_AGES, _ROWS_IN_A_CELL = 24, 6, 30
_MOST_P = 0.002


def follows_the_calendar(study: Registry, censoring: CensoringPlan) -> bool:
    """Whether who can be followed when depends on the date, so that Ederer I would not be comparable."""
    if study.entry is not None:
        return True
    dates = np.asarray(study.population.date)
    return bool(np.ptp(dates) > 0 and censoring.p_value_of(dates[:, None]) < _MOST_P)


def _classes(values: np.ndarray, count: int) -> np.ndarray:
    return np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)


def _uncensored(patients: Registry, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each patient's cell [N], and the cells' mean probabilities [J, C] of being uncensored."""
    times = np.linspace(0, nodes[-1], 2 * _POINTS * _INTERVALS + 1)[1::2]
    cell = np.zeros(len(patients.time), "int32")
    curves = np.zeros((len(patients.groups) * _MOST_DATES * _MOST_AGES, len(times)))
    dates, ages = np.asarray(patients.population.date), np.asarray(patients.population.age)
    for group in range(len(patients.groups)):
        rows = np.flatnonzero(patients.groups.codes == group)
        cells = len(rows) // _ROWS_IN_A_CELL
        age_count = int(np.clip(np.sqrt(cells / 2), 1, _MOST_AGES))
        cohort = _classes(dates[rows], np.clip(cells // age_count, 1, _MOST_DATES))
        for code in np.unique(cohort).tolist():
            own = rows[cohort == code]
            cell[own] = (group * _MOST_DATES + code) * _MOST_AGES + _classes(ages[own], age_count)
            for place in np.unique(cell[own]).tolist():
                inside = own[cell[own] == place]
                tally = Tally.of(
                    patients.time[inside],
                    None if patients.entry is None else patients.entry[inside],
                )
                censored = patients.event[inside] == 0
                hazard = tally.censoring_hazard(patients.sample.weight[inside], ~censored, censored)
                steps = np.append(1, np.cumprod(1 - hazard))
                # A cell in which all died is followed no longer than the others of its dates.
                curves[place] = steps[np.searchsorted(tally.time, times)] * (
                    times <= patients.time[own].max()
                )
    return cell, curves.reshape(len(curves), _INTERVALS, _POINTS).mean(axis=2).T


def has_earlier_deaths(study: Registry, patients: Registry) -> bool:
    """Whether the `patients` include any who left before the study's period, or need not."""
    assert study.period is not None
    opens = study.period.limits(patients.frame[study.date], study.matching.time_unit)[0]
    return bool(((patients.time <= opens) & (patients.event != 0)).any() or (opens <= 0).all())


def potential_follow_up(study: Registry, patients: Registry) -> PotentialFollowUp:
    """That of the `patients`, of whom the `study` has all or those seen in its period."""
    sample, size = patients.sample, len(patients.sample)
    nodes = np.linspace(0, study.merged_at[-1], _INTERVALS + 1)
    opens = np.zeros(size) if patients.entry is None else patients.entry.clip(0)
    closes, inside = np.full(size, nodes[-1]), np.ones(size, bool)
    if study.period is not None and patients is not study:
        window = study.period.limits(patients.frame[study.date], study.matching.time_unit)
        opens, closes = np.maximum(opens, window[0]), np.minimum(closes, window[1])
        inside = study.sample.used[sample.used]
        if sample.firsts is not None:
            inside = np.repeat(inside, np.diff(sample.firsts, append=size))
    member = np.zeros((size, len(study.groups)))
    for code, level in enumerate(study.groups.levels.values):
        member[:, code] = patients.groups.codes == patients.groups.levels.values.index(level)
    exits, events, lines = patients.padded()
    cell, uncensored = _uncensored(patients, nodes)
    sets = None
    if patients.entry is not None:
        sets = risk_sets(exits, events, entry=patients.entered(), padding=sample.padding)
    rows, pad = study.sample.pad(np.flatnonzero(inside), len(exits)), sample.pad
    return PotentialFollowUp(
        lines, pad(opens), pad(closes), pad(member), rows, nodes, pad(cell), uncensored, sets
    )
