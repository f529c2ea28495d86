"""What a model or a strategy may know of a subject's past, and the common rules of a strategy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import jax

from jaxsurv.core.arrays import EitherArray, floating, namespace
from jaxsurv.core.promotion import promoting


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class History:
    """Some subjects' variables up to one period. `history[name]` is a variable's current value.

    Attributes:
        period: counted from 0.
        now: the fixed variables, and those generated so far in this period.
        past: for each time-varying variable, its earlier values, the latest first.
        totals: its sum over the periods from 0 to the last one.
    """

    period: EitherArray
    now: Mapping[str, EitherArray]
    past: Mapping[str, tuple[EitherArray, ...]]
    totals: Mapping[str, EitherArray]

    def __getitem__(self, name: str) -> EitherArray:
        return self.now[name]

    def lag(self, name: str, periods: int = 1) -> EitherArray:
        """The value that many periods ago."""
        return self.past[name][periods - 1] if periods else self[name]

    def mean(self, name: str, lag: int = 0) -> EitherArray:
        """The mean from period 0 to this one, or with `lag=1` to the last one."""
        if lag not in (0, 1):
            raise ValueError(f"a running mean may lag by 0 or 1 periods, not {lag}")
        if not lag:
            return (self.totals[name] + self[name]) / (self.period + 1)
        first = self.period == 0
        return (self.totals[name] + first * self.lag(name)) / (self.period + first)

    def having(self, name: str, value: EitherArray) -> "History":
        """The history with `name` set in this period."""
        return replace(self, now={**self.now, name: value})

    def advanced(self) -> "History":
        """The history at the start of the next period."""
        return History(
            self.period + 1,
            {name: value for name, value in self.now.items() if name not in self.past},
            {name: (self[name], *earlier[:-1]) for name, earlier in self.past.items()},
            {name: total + self[name] for name, total in self.totals.items()},
        )


Function = Callable[[History], EitherArray]


@dataclass(frozen=True)
class Rule:
    """Set `name` to `value`, multiply it by `factor`, and hold it from `low` to `high`, `when` told.

    Each step is optional. A rule sees the value that the variable would have taken naturally.
    """

    name: str
    value: float | Function | None = None
    factor: float = 1.0
    low: float = -float("inf")
    high: float = float("inf")
    when: Function | None = None

    @promoting
    def __call__(self, history: History) -> EitherArray:
        natural = floating(history[self.name])
        given = self.value(history) if callable(self.value) else self.value
        applies = True if self.when is None else self.when(history)
        xp = namespace(natural, given, applies)
        changed = xp.clip(self.factor * (natural if given is None else given), self.low, self.high)
        return xp.broadcast_to(xp.where(applies, changed, natural), natural.shape).astype(
            natural.dtype
        )


@dataclass(frozen=True)
class Schedule:
    """A value of `name` for each period from 0, of which the last holds on. None leaves it as it is."""

    name: str
    values: tuple[float | None, ...]

    def __call__(self, history: History) -> EitherArray:
        natural = history[self.name]
        xp, last = namespace(natural, history.period), len(self.values) - 1
        place = xp.minimum(xp.asarray(history.period), last).astype(int)
        given = xp.asarray([x is not None for x in self.values])[place]
        return xp.where(
            given, xp.asarray([x or 0.0 for x in self.values], natural.dtype)[place], natural
        )
