"""A fitted flexible parametric model: its coefficients in the user's terms, and its predictions."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.coefficients import after, clipped, error_and_margin, time_survived
from jaxsurv.analysis.pipeline.fitting import Fitted, evaluate
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.registry import Registry
from jaxsurv.analysis.pipeline.rows import CheckedRows
from jaxsurv.analysis.pipeline.summary import wald_limits
from jaxsurv.arguments import Numbers
from jaxsurv.core.curves import quadrature
from jaxsurv.core.flexible import Terms, time_basis
from jaxsurv.core.life_table import Population
from jaxsurv.data.bucketing import current_padding
from jaxsurv.data.columns import require_column
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.times import requested_times
from jaxsurv.errors import InputError, choice, counted, holding_warnings, listing, warn
from jaxsurv.inference.intervals import t_quantile
from jaxsurv.results.scales import IDENTITY, LOG, SURVIVAL, Scale

KINDS: dict[str, Scale] = {
    "survival": SURVIVAL,
    "hazard": LOG,
    "cumulative_hazard": LOG,
    "rmst": LOG,
}
EXCESS_KINDS: dict[str, Scale] = {"all_cause_survival": SURVIVAL, "life_lost": IDENTITY}
MAX_VALUES = 2**27
_BLOCK, _OLDEST = 16_384, 115


@dataclass(frozen=True)
class Spline:
    """A model's columns, those that are `varying`, its `knots` in log time, and how many they have."""

    design: Design
    varying: list[int]
    knots: np.ndarray
    varying_knots: int

    @cached_property
    def part(self) -> np.ndarray:
        """[K, V] a smaller spline in the basis of the whole. It has some of the same knots, so that a
        model does not depend on where a covariate's 0 is."""
        chosen = np.linspace(0, len(self.knots) - 1, self.varying_knots).round().astype(int)
        times = np.exp(self.knots)
        found = np.linalg.solve(
            time_basis(times, self.knots)[0], time_basis(times, self.knots[chosen])[0]
        )
        return found[:, 1:]

    def terms(self, raw: np.ndarray | None = None) -> Terms:
        """Those of the data, or of other `raw` rows."""
        changing = ((self.design.raw if raw is None else raw) - self.design.centre)[:, self.varying]
        return Terms(
            self.design.whiten(raw),
            changing / self.design.spread[self.varying],
            self.part,
            self.design.padding,
        )

    def _by_column(self) -> np.ndarray:
        """[1 + p, K, k] from the estimates to the spline of the raw intercept and of each raw column."""
        design, size = self.design, len(self.knots)
        steps = self.terms(design.centre + np.vstack([0 * design.spread, np.diag(design.spread)]))
        units = [np.tile(row, (1 + len(design.names), 1)) for row in np.eye(size)]
        at_mean, *moved = np.stack([steps.design(x) for x in units], axis=1)
        slopes = np.reshape(moved, (-1, *at_mean.shape)) - at_mean
        slopes /= design.spread[:, None, None]
        return np.concatenate([(at_mean - np.tensordot(design.centre, slopes, 1))[None], slopes])

    def coefficients(self) -> tuple[list[str], np.ndarray]:
        """The names of the coefficients on the user's scales, and their map from the estimates."""
        splines, names, size = self._by_column(), self.design.names, len(self.knots)
        levels = splines[:, 0] - (self.knots[0] + self.knots[-1]) / 2 * splines[:, 1]

        def in_time(count: int) -> list[str]:
            return ["log(time)", *(f"rcs(log(time))[{i}]" for i in range(2, count))]

        rows = [
            *levels[1:],
            *(x for i in self.varying for x in np.linalg.pinv(self.part) @ splines[1 + i]),
        ]
        slopes = [f"{names[i]}:{x}" for i in self.varying for x in in_time(self.varying_knots)]
        return [*names, *slopes, "Intercept", *in_time(size)], np.vstack(
            [*rows, levels[0], splines[0, 1:]]
        )

    def effects(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """For each varying column, the map [T, k] from the estimates to its effect at the `times`."""
        basis, splines = time_basis(times, self.knots)[0], self._by_column()
        return {self.design.names[i]: basis @ splines[1 + i] for i in self.varying}


class _Readings(NamedTuple):
    """Some rows' values [r, T], and their derivatives [r, T, K] in each row's own spline."""

    value: np.ndarray
    slope: np.ndarray


class _Linear(NamedTuple):
    """Predictions [R, T], their derivatives [R, T, k], and each unit's part [R, T, units] in a mean."""

    value: np.ndarray
    slope: np.ndarray
    parts: np.ndarray

    def combined(self, value: np.ndarray, *terms: tuple[np.ndarray, "_Linear"]) -> "_Linear":
        """A function `value` of several, given its derivative in each."""
        slope, parts = (sum(factor[..., None] * x[i] for factor, x in terms) for i in (1, 2))
        return _Linear(value, np.asarray(slope), np.asarray(parts))

    def since_first(self, ratio: bool) -> "_Linear":
        """The later times' predictions over the first's, or less it."""
        first, rest = (_Linear(*(x[:, own] for x in self)) for own in (slice(1), slice(1, None)))
        one = np.ones_like(rest.value)
        if not ratio:
            return rest.combined(rest.value - first.value, (one, rest), (-one, first))
        value = rest.value / first.value
        return rest.combined(value, (one / first.value, rest), (-value / first.value, first))


@dataclass(frozen=True)
class FlexibleModel:
    """A fitted model. Calling it predicts; see `flexible_parametric`."""

    rows: CheckedRows
    spline: Spline
    fitted: Fitted

    def check_hazards(self) -> None:
        """Warn if the hazard of some fitted row is negative within the range of the events."""
        terms, knots = self.spline.terms(), self.spline.knots
        own = terms.splines(self.fitted.value)[: None if self.spline.varying else 1]
        times = np.exp(np.linspace(knots[0], knots[-1], 200))
        slopes = time_basis(times, knots)[1].T
        negative = np.any(
            [(own[rows] @ slopes < 0).any(axis=0) for rows in _blocks(len(own))], axis=0
        )
        if negative.any():
            self._warn_of_negative(
                f"for some rows between times {times[negative][0]:.4g} and {times[negative][-1]:.4g}"
            )

    def _warn_of_negative(self, where: str) -> None:
        reason = "Use fewer `knots` or less `time_varying`."
        if isinstance(self.rows, Registry):
            reason = (
                "Patients may do better than the life table there, or the splines be too flexible."
            )
        warn(f"The fitted hazard is negative {where}, so survival rises. {reason}")

    def _read(
        self, kind: str, terms: Terms, lines: Population | None, times: np.ndarray
    ) -> _Readings:
        """One of the `KINDS`, or the "density"."""
        own = terms.splines(self.fitted.value)
        if kind in ("rmst", "life_lost"):
            found = []
            for nodes, widths in zip(*quadrature(times, 48), strict=True):
                basis = time_basis(nodes, self.spline.knots)[0]
                cumulative = np.exp(np.minimum(own @ basis.T, 50))
                area = widths * (1 if lines is None else -_expected(lines, nodes))
                curve = np.exp(-cumulative) * area
                value = (curve if lines is None else curve - area).sum(axis=1)
                found.append((value, -(curve * cumulative) @ basis))
            return _Readings(*(np.stack(x, axis=1) for x in zip(*found, strict=True)))
        basis, slopes = time_basis(times, self.spline.knots)
        cumulative = np.exp(np.minimum(own @ basis.T, 50))
        if kind in ("hazard", "density"):
            scale = cumulative / times * (np.exp(-cumulative) if kind == "density" else 1)
            value = own @ slopes.T * scale
            level = value * (1 - cumulative * (kind == "density"))
            return _Readings(value, level[..., None] * basis + scale[..., None] * slopes)
        if kind == "cumulative_hazard":
            return _Readings(cumulative, cumulative[..., None] * basis)
        value = np.exp(-cumulative) * (1 if lines is None else _expected(lines, times))
        return _Readings(value, -(value * cumulative)[..., None] * basis)

    def _predicted(
        self, kind: str, raw: np.ndarray, lines: Population | None, times: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For each block of the `raw` rows, its values [r, T] and their derivatives [r, T, k]."""
        for rows in _blocks(len(raw), max(_BLOCK // len(times), 64)):
            terms = self.spline.terms(raw[rows])
            own = lines and lines._replace(
                age=lines.age[rows], date=lines.date[rows], stratum=lines.stratum[rows]
            )
            value, slope = self._read(kind, terms, own, times)
            yield rows, value, np.stack([terms.design(x) for x in slope.transpose(1, 0, 2)], axis=1)

    def _each(
        self, kind: str, raw: np.ndarray, lines: Population | None, times: np.ndarray
    ) -> _Linear:
        _, values, slopes = zip(*self._predicted(kind, raw, lines, times), strict=True)
        return _Linear(
            np.concatenate(values), np.concatenate(slopes), np.zeros((len(raw), len(times), 0))
        )

    def _lines(self, kind: str, frame: pd.DataFrame) -> Population | None:
        if kind not in EXCESS_KINDS or not isinstance(self.rows, Registry):
            return None
        for argument, names in self.rows.matching.columns.items():
            for name in as_list(names):
                require_column(frame, name, argument)
        with holding_warnings():
            return self.rows.matching.population(frame, np.zeros(len(frame)))

    def _averaged(self, kind: str, profiles: list[dict[str, object]], times: np.ndarray) -> _Linear:
        """Each profile's mean over the sample, whose own sampling error adds to the variance."""
        if kind in ("hazard", "cumulative_hazard"):  # those of the mean curve
            alive = self._averaged("survival", profiles, times)
            if kind == "cumulative_hazard":
                return alive.combined(-np.log(alive.value), (-1 / alive.value, alive))
            dying = self._averaged("density", profiles, times)
            hazard = dying.value / alive.value
            return alive.combined(hazard, (1 / alive.value, dying), (-hazard / alive.value, alive))
        sample, entry, found = self.rows.sample, self.rows.entry, []
        starters = sample.weight * (True if entry is None else entry <= 0)
        if not starters.any():
            raise InputError(
                "No row is followed from time 0, so the sample does not show whom to average over."
            )
        share = starters / starters.sum()
        for profile in profiles:
            frame = sample.frame.assign(**profile)
            raw = self.spline.design.recipe.columns(frame) if profile else self.spline.design.raw
            values, slope = np.empty((len(times), len(share))), 0.0
            for rows, value, slopes in self._predicted(kind, raw, self._lines(kind, frame), times):
                values[:, rows], slope = value.T, slope + np.tensordot(share[rows], slopes, 1)
            mean = values @ share
            parts = (values - mean[:, None]) * share
            if sample.cluster is not None:
                parts = np.stack([np.bincount(sample.cluster, x) for x in parts])
            found.append((mean, slope, parts))
        return _Linear(*(np.stack(x) for x in zip(*found, strict=True)))

    def _times(self, kind: str, at: Numbers | None, frame: pd.DataFrame) -> np.ndarray:
        end = self.rows.time.max()
        times = np.linspace(0, end, 21)[1:] if at is None else requested_times(at, "at")
        if at is None and kind == "life_lost" and isinstance(self.rows, Registry):
            ages = frame.get(self.rows.matching.age, self.rows.frame[self.rows.matching.age])
            times = np.array([max(_OLDEST - float(ages.min()), 1) * self.rows.year])
        if times[-1] > end * (1 + 1e-9):
            warn(
                f"Follow-up ends at {end:g}, so predictions up to {times[-1]:g} rest on the "
                f"model alone: the log "
                "cumulative hazard goes on as a straight line in log time."
            )
        return times

    def __call__(
        self,
        data: pd.DataFrame | None,
        at: Numbers | None = None,
        kind: str = "survival",
        others: str | None = None,
        difference: bool = False,
        ratio: bool = False,
        conditional_on: float | None = None,
    ) -> pd.DataFrame:
        kinds = KINDS | (EXCESS_KINDS if isinstance(self.rows, Registry) else {})
        scale, averaged = (
            kinds[choice("kind", kind, kinds)],
            others and choice("others", others, ["average"]),
        )
        frame = (
            data
            if data is not None
            else pd.DataFrame(index=["all"])
            if averaged
            else self.rows.frame
        )
        times = self._times(kind, at, frame)
        times = after(times, conditional_on) if at is None else times
        if conditional_on is not None and kind in ("hazard", "rmst", "life_lost"):
            raise InputError(
                f"`conditional_on` is for survival and cumulative hazards, not {kind!r}."
            )
        remedy = "The model extrapolates there; survival `conditional_on` a later time does not."
        since = time_survived(
            conditional_on, times, self.rows.first_entry * (kind != "hazard"), remedy
        )
        read = np.append(since, times) if since else times
        if (
            len(frame)
            * len(times)
            * (len(self.rows.sample) if averaged else len(self.fitted.value))
            > MAX_VALUES
        ):
            raise InputError(
                f"{counted(len(frame), 'row')} at {len(times):,} times are too many. Give fewer `at`."
            )
        if averaged:
            if unknown := [name for name in frame.columns if name not in self.rows.frame]:
                raise InputError(
                    f"A profile may set {listing(self.spline.design.recipe.categories)}, not "
                    f"{listing(unknown)}."
                )
            found = self._averaged(kind, frame.to_dict("records") or [{}] * len(frame), read)
        else:
            raw = self.spline.design.recipe.columns(frame)
            found = self._each(kind, raw, self._lines(kind, frame), read)
        if since:
            found = found.since_first(ratio=kind != "cumulative_hazard")
        if kind == "hazard" and (found.value < 0).any():
            self._warn_of_negative(f"in {counted(int(np.sum(found.value < 0)), 'prediction')}")
        index = frame.index
        if difference or ratio:
            if len(frame) < 2 or (difference and ratio):
                raise InputError(
                    "Either `difference` or `ratio` compares later rows with the first, so it needs two."
                )
            first, rest = (
                _Linear(*(x[rows] for x in found)) for rows in (slice(1), slice(1, None))
            )
            index, scale, one = index[1:], LOG if ratio else IDENTITY, np.ones_like(rest.value)
            share = rest.value / first.value if ratio else one
            divisor = first.value * one if ratio else one
            value = share if ratio else rest.value - first.value
            found = rest.combined(value, (1 / divisor, rest), (-share / divisor, first))
        table = self._table(found, times, scale)
        if kind == "rmst" and not (difference or ratio):
            table = clipped(table, table["time"])
        return pd.DataFrame(table, index.repeat(len(times)))

    def _table(self, found: _Linear, times: np.ndarray, scale: Scale) -> dict[str, np.ndarray]:
        fitted, value = self.fitted, found.value.ravel()
        slopes, level = found.slope.reshape(len(value), -1), fitted.settings.level
        error, margin = error_and_margin(slopes, fitted.covariance, level, fitted.correction)
        extra = np.sum(found.parts**2, axis=-1).ravel()
        df = np.full(1, np.inf if fitted.correction is None else fitted.correction.df)
        margin = np.sqrt(margin**2 + t_quantile(df, (1 + level) / 2) ** 2 * extra)
        with np.errstate(all="ignore"):
            low, high = wald_limits(value, margin, 1, scale)
        numbers = {
            "estimate": value,
            "std_error": np.sqrt(error**2 + extra),
            "conf_low": low,
            "conf_high": high,
        }
        return {"time": np.tile(times, len(found.value)), **numbers}

    def at_means(self, times: np.ndarray) -> pd.DataFrame:
        """The hazard at the mean of every column."""
        found = self._each("hazard", self.spline.design.centre[None], None, times)
        return pd.DataFrame(self._table(found, times, LOG))


def _blocks(rows: int, size: int = _BLOCK) -> list[slice]:
    return [slice(first, first + size) for first in range(0, rows, size)]


def _expected(lines: Population, times: np.ndarray) -> np.ndarray:
    """[r, T] survival in the life table."""
    size = len(lines.age)
    rows = np.minimum(np.arange(current_padding().length(size)), size - 1)
    padded = lines._replace(age=lines.age[rows], date=lines.date[rows], stratum=lines.stratum[rows])
    with working_precision("float64"):
        return np.exp(-evaluate(Population.cumulative_hazard, padded, times[:, None])[:, :size].T)
