"""Ticks at the values that readers expect. Import this only while drawing: it needs matplotlib."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib import ticker

_DECADES = ((1,), (1, 2, 5), (1, 1.5, 2, 3, 5, 7), (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8))
_ENOUGH_TICKS = 4
# The least share of the axis between two ticks whose labels do not touch.
_CLOSEST = 0.09


class RatioLocator(ticker.Locator):
    """Round ratios on a logarithmic axis, with 1 among them: the coarsest set that is enough."""

    def __call__(self) -> np.ndarray:
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> np.ndarray:
        low, high = sorted((vmin, vmax))
        best = np.ones(1)
        for ticks in self._candidates(low, high):
            ticks = ticks[(ticks >= low * (1 - 1e-9)) & (ticks <= high * (1 + 1e-9))]
            if np.any(np.diff(np.log(ticks)) < _CLOSEST * (np.log(high) - np.log(low))):
                continue
            if len(ticks) >= _ENOUGH_TICKS:
                return ticks
            best = max(best, ticks, key=len)
        return best

    @staticmethod
    def _candidates(low: float, high: float) -> Iterator[np.ndarray]:
        powers = np.arange(
            max(np.floor(np.log10(low)), -307), min(np.ceil(np.log10(high)), 306) + 1
        )
        yield 10.0 ** powers[powers % max(len(powers) // 5, 1) == 0]
        if high > 2 * low:
            for steps in _DECADES:
                yield np.outer(10.0**powers, steps).ravel()
        for count in (4, 6, 8):
            yield ticker.MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high)


class RatioFormatter(ticker.Formatter):
    """Ratios as plain numbers. Evenly spaced ones share their decimal places."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        texts, gaps = [self(x) for x in values], np.diff(values)
        if len(gaps) < 2 or not np.allclose(gaps, gaps[0]) or "e" in "".join(texts):
            return texts
        places = max(len(text.partition(".")[2]) for text in texts)
        return [f"{x:.{places}f}" for x in values]


class MonthLocator(ticker.MaxNLocator):
    """Months in quarters, half years and years."""

    def __init__(self) -> None:
        super().__init__(8, steps=[1, 2, 5, 10])

    def tick_values(self, vmin: float, vmax: float) -> np.ndarray:
        low, high = sorted((vmin, vmax))
        steps = [x for x in (3, 6, 12, 24, 60, 120) if 3.5 < (high - low) / x < 9]
        if not steps:
            return np.asarray(super().tick_values(vmin, vmax))
        return steps[0] * np.arange(np.ceil(low / steps[0]), np.floor(high / steps[0] + 1e-9) + 1)
