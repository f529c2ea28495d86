"""Where adjusted curves and their pointwise confidence intervals reach given heights.

A limit at every event time would cost a pass over the rows for each. So each crossing is bracketed
by the times already read, and the next pass reads those at which interpolation expects it.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from jaxsurv.analysis.contrasts.methods import Setup
from jaxsurv.analysis.contrasts.study import TOLERANCE, Comparison
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.summary import Rows, summarise
from jaxsurv.core.curves import horizons
from jaxsurv.errors import holding_warnings
from jaxsurv.results.scales import SURVIVAL


class Inversion:
    """The search for one method, over the event times up to the study's horizon.

    Attributes:
        first: the first pass, which gives the analysis its warnings and details.
        ends: [G] how far each curve is searched.
        resting: [P, G] after `solve`, whether a curve stays at exactly that height until the search ends.
    """

    def __init__(self, study: Comparison, setup: Setup) -> None:
        self._study, self._setup, end = study, setup, study.merged_at[-1]
        self._room, self.ends = len(study.at) - 1, np.minimum(study.ends, end)
        self.resting = np.zeros((0, len(study.groups)), bool)
        self._smooth = "knots" in setup.method.takes
        self._grid = np.unique(np.append(study.time[(study.event != 0) & (study.time < end)], end))
        if self._smooth:
            self._grid = np.linspace(0, end, 2001)[1:]
        # The curve and its two confidence limits, NaN where they have not been read.
        self._known = np.full((3, len(self._grid), len(study.groups)), np.nan)
        places = np.unique(np.linspace(0, len(self._grid) - 1, self._room).round().astype(int))
        self.first = self._falling(self._at(self._grid[places]).fitted(study, area=False))
        self._record(places, self.first)
        details, self._guide = self.first.output.details, np.zeros_like(self._known[0])
        if study.causes:
            details = {"time": details["time"], "survival": 1 - details["incidence"][..., 0]}
        if "survival" in details and not self._smooth:
            step = np.searchsorted(
                details["time"], self._grid.astype(details["time"].dtype), "right"
            )
            self._guide = np.vstack([np.ones(len(study.groups)), details["survival"]])[step]
            self._known[0] = self._guide

    def _falling(self, fitted: Fitted) -> Fitted:
        """The estimates as those of survival: under competing risks, 1 less the first cause's incidence."""
        if not (causes := len(self._study.causes)):
            return fitted
        found = fitted.transformed(-np.eye(len(fitted.value))[::causes])
        draws = None if found.draws is None else 1 + found.draws
        return replace(found, value=1 + found.value, draws=draws)

    def _at(self, times: np.ndarray) -> Setup:
        # The last horizon stays, since the censoring model and any spline depend on it.
        data, study = self._setup.data, self._study
        at = np.append(times, study.padded_at[len(times) :])
        return self._setup._replace(data=data._replace(at=horizons(data.sets.time, at)))

    def read(self, times: np.ndarray) -> Fitted:
        """The curves at some `times`, which come first among the horizons."""
        study, setup = self._study, self._at(times)
        with holding_warnings():
            fitted = fit(
                setup.estimator,
                setup.data,
                study.sample,
                study.settings,
                explain=setup.explain,
                strata=study.groups.codes,
            )
        return self._falling(fitted)

    def _record(self, places: np.ndarray, fitted: Fitted) -> None:
        picks = np.arange(len(places) * self._known.shape[2])
        table = summarise(fitted, [Rows({}, picks, scale=SURVIVAL)])
        value, low, high = (table[x].to_numpy() for x in ("estimate", "conf_low", "conf_high"))
        # A curve that has dropped to 0 has no variance, which does not show that the truth has.
        high = np.where((value <= TOLERANCE) & (high <= TOLERANCE), 1, high)
        self._known[:, places] = np.nan_to_num([value, low, high]).reshape(3, len(places), -1)

    def _bracket(self, side: int, group: int, height: float) -> tuple[int, int]:
        """The last place known not to have reached `height`, and the first known to have, or the end."""
        size = int(np.searchsorted(self._grid, self.ends[group], "right"))
        values = self._known[side, :size, group]
        reached = np.flatnonzero(values <= height)
        after = int(reached[0]) if len(reached) else size
        return int(np.flatnonzero(~np.isnan(values[:after])).max(initial=-1)), after

    def _next_places(self, side: int, group: int, height: float) -> list[int]:
        """The places inside a bracket that are most worth reading, best first."""
        before, after = self._bracket(side, group, height)
        inside = np.arange(before + 1, after)
        if not len(inside):
            return []
        read = np.flatnonzero(~np.isnan(self._known[side, :, group]))
        guide = self._guide[:, group]
        expected = guide[inside] + np.interp(
            inside, read, (self._known[side, :, group] - guide)[read]
        )
        guess = int(np.append(inside[expected <= height], after)[0])
        near = [guess, guess - 1, (before + after) // 2, guess + 1, guess - 2]
        spread = [guess + way * 2**power for power in range(1, 12) for way in (1, -1)]
        return [place for place in [*near, *spread] if before < place < after]

    def _time(self, side: int, group: int, height: float) -> float:
        before, after = self._bracket(side, group, height)
        if after == np.searchsorted(self._grid, self.ends[group], "right"):
            return np.nan
        if not self._smooth or before < 0:
            return float(self._grid[after])
        values = self._known[side, [after, before], group]
        return float(np.interp(height, values, self._grid[[after, before]]))

    def _next_steps(self) -> np.ndarray:
        """[G] each group's first event after the search's end, or else the end of its follow-up."""
        study = self._study
        later = np.where(
            (study.event == 1) & study.matched & (study.time > self._grid[-1]), study.time, np.inf
        )
        firsts = [later[study.groups.codes == code].min() for code in range(len(self.ends))]
        return np.minimum(firsts, study.ends)

    def resolution(self, estimate: np.ndarray) -> np.ndarray:
        """[G] the step between event times at each group's quantile, where several events tie there."""
        study = self._study
        times, counts = np.unique(study.time[study.event == 1], return_counts=True)
        place = np.searchsorted(times, estimate).clip(max=len(times) - 1)
        tied = (counts[place] > 2) & (not self._smooth)
        return tied * np.diff(times, prepend=0)[place]

    def solve(self, heights: np.ndarray) -> np.ndarray:
        """[P, 3, G] for each of the `heights` [P], the groups' quantiles and their confidence limits."""
        groups, limits = range(len(self.ends)), bool(self._study.settings.replicates)
        slack = max(TOLERANCE, 10 * float(np.finfo(self.first.output.value.dtype).eps))
        # A curve that rests at the height has its quantile midway, as a sample has its median.
        edges = [(0, slack), (0, -slack), *[(1, 0.0), (2, 0.0)] * limits]
        targets = [(x, g, h + shift) for h, g, (x, shift) in product(heights, groups, edges)]
        while any(wishes := [self._next_places(*target) for target in targets]):
            ranked = sorted((rank, x) for own in wishes for rank, x in enumerate(own))
            places = np.sort(list(dict.fromkeys(x for _, x in ranked))[: self._room])
            self._record(places, self.read(self._grid[places]))
        times = np.reshape([self._time(*x) for x in targets], (len(heights), len(groups), -1))
        reached, passed, *bounds = times.transpose(2, 0, 1)
        self.resting = ~np.isnan(reached) & np.isnan(passed) & (not self._smooth)
        last = reached if self._smooth else self._next_steps()
        estimate = (reached + np.where(np.isnan(passed), last, passed)) / 2
        if not limits:
            return np.stack([estimate, estimate * np.nan, estimate * np.nan], axis=1)
        low = np.fmin(bounds[0], estimate)
        high = np.fmax(np.nan_to_num(bounds[1], nan=np.inf), estimate)
        return np.stack([estimate, low, high], axis=1)
