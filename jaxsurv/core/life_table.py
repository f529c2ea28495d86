"""Population hazards along a life line, exact across birthdays and new years.

Someone born a fraction φ into year b spends 1 - φ of each year of age A in the calendar year b + A,
and φ of it in the next. So their cumulative hazard at any birthday is a blend of two diagonals of
the table. Those are summed once, and a cumulative hazard is then four look-ups.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.arrays import EitherArray, divide
from jaxsurv.core.bisection import bisect
from jaxsurv.core.promotion import promoting

AGES = 128
_SEXES = ("male", "female")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class LifeTable:
    """Hazards per year by stratum, age and calendar year; a pytree. `jaxsurv.life_table` reads one.

    Beyond the table's ages and years, the nearest row holds.

    Attributes:
        diagonals: [strata, birth years, AGES + 1] cumulative hazards from birth.
        columns: the names of the variables that form the strata.
        strata: each stratum's values of them.
        ages: the first and last age in the source.
        years: likewise, or None for a table without years.
        reading: how the source's values were understood.
        fixed: (variable, value) for what holds of the whole table, such as one sex.
        codes: (variable, level, its code or label) for strata that had value labels.
        last_ages: [strata][years] the last age with a value of its own, if any is below the table's.
        selection: the conditions by which the source's rows were chosen.
    """

    diagonals: EitherArray
    columns: tuple[str, ...] = field(metadata={"static": True})
    strata: tuple[tuple[Hashable, ...], ...] = field(metadata={"static": True})
    ages: tuple[int, int] = field(metadata={"static": True})
    years: tuple[int, int] | None = field(metadata={"static": True})
    reading: str = field(default="hazards per year", metadata={"static": True})
    fixed: tuple[tuple[str, Hashable], ...] = field(default=(), metadata={"static": True})
    codes: tuple[tuple[str, Hashable, Hashable], ...] = field(default=(), metadata={"static": True})
    last_ages: tuple[tuple[int, ...], ...] = field(default=(), metadata={"static": True})
    selection: str = field(default="", metadata={"static": True})

    @classmethod
    def from_rates(cls, rates: np.ndarray, **description: Any) -> "LifeTable":
        """Build from `rates` [strata, AGES, years], with one column if there are no years."""
        age, count = np.arange(AGES), rates.shape[2]
        year = np.clip(np.arange(-AGES, count + 1)[:, None] + age, 0, count - 1)
        diagonals = np.pad(np.cumsum(rates[:, age, year], axis=2), ((0, 0), (0, 0), (1, 0)))
        return cls(diagonals, **description)

    def __repr__(self) -> str:
        years = "no years" if self.years is None else f"years {self.years[0]} to {self.years[1]}"
        by = f", by {', '.join(self.columns)}" if self.columns else ""
        by += "".join(
            f", for {value}s" for name, value in self.fixed if name == "sex" and value in _SEXES
        )
        by += f", where {self.selection}" * bool(self.selection)
        return f"Life table of {self.reading}: ages {self.ages[0]} to {self.ages[1]}, {years}{by}"


class Population(NamedTuple):
    """n people's lines through a table.

    Attributes:
        age: [n] in years, at time 0.
        date: [n] the calendar time then, as 1995.5 is mid-1995.
        stratum: [n] positions in `table.strata`.
        unit: the length in years of one unit of follow-up time.
    """

    table: LifeTable
    age: Array
    date: Array
    stratum: Array
    unit: Array | float = 1.0

    def _year_of_age(self, whole: Array) -> tuple[Array, Array, Array, Array]:
        """The hazard accrued by birthday `whole`, the rates before and after new year, and when that is."""
        diagonals = jnp.asarray(self.table.diagonals)
        born = self.date - self.age - (self.table.years or (0,))[0] + AGES
        cohort = jnp.clip(jnp.floor(born), 0, diagonals.shape[1] - 2).astype("int32")
        late = born - jnp.floor(born)
        stratum = jnp.asarray(self.stratum, "int32")
        place = (stratum * diagonals.shape[1] + cohort) * (AGES + 1) + whole.astype("int32")
        first, first_end, second, second_end = (
            diagonals.ravel().at[place + step].get(mode="clip")
            for step in (0, 1, AGES + 1, AGES + 2)
        )
        return first + late * (second - first), first_end - first, second_end - second, 1 - late

    def _from_birth(self, age: Array) -> Array:
        whole = jnp.clip(jnp.floor(age), 0, AGES - 1)
        accrued, before, after, new_year = self._year_of_age(whole)
        return (
            accrued
            + before * (age - whole)
            + (after - before) * jnp.maximum(age - whole - new_year, 0)
        )

    @promoting
    def cumulative_hazard(self, time: EitherArray | float) -> Array:
        """The hazard accrued from 0 to `time`, which broadcasts against [n]."""
        return self._from_birth(self.age + time * self.unit) - self._from_birth(
            jnp.asarray(self.age)
        )

    @promoting
    def hazard(self, time: EitherArray | float) -> Array:
        """The hazard just before `time`, for one unit of follow-up time."""
        age = self.age + time * self.unit
        whole = jnp.clip(jnp.where(time > 0, jnp.ceil(age) - 1, jnp.floor(age)), 0, AGES - 1)
        _, before, after, new_year = self._year_of_age(whole)
        return self.unit * jnp.where(age - whole <= new_year, before, after)

    @promoting
    def draw_deaths(self, key: Array) -> Array:
        """[n] times of death drawn from the table."""
        age = jnp.asarray(self.age, float)
        needed = self._from_birth(age) + jax.random.exponential(key, age.shape, age.dtype)
        # Seven halvings of 128 years find the year of age; within it the inverse is exact.
        whole = jnp.floor(
            bisect(lambda at: self._from_birth(at) - needed, 0 * age, 0 * age + AGES, 7)
        )
        accrued, before, after, new_year = self._year_of_age(whole)
        left = needed - accrued
        rest = jnp.where(
            left < before * new_year,
            divide(left, before),
            new_year + (left - before * new_year) / after,
        )
        return (whole + rest - age) / self.unit
