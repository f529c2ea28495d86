"""Sums over risk sets on the host, for the checks of data that must not wait for a compiler."""

from typing import NamedTuple, Self

import numpy as np

from jaxsurv.core.risk_sets import risk_sets


class Tally(NamedTuple):
    """The `risk_sets` of some rows in NumPy, with a slot at each of their u distinct exit times.

    Attributes:
        place: [n] each row's slot.
        entered: [n] how many slots come at or before its entry, or None.
    """

    time: np.ndarray
    place: np.ndarray
    entered: np.ndarray | None

    @classmethod
    def of(cls, time: np.ndarray, entry: np.ndarray | None) -> Self:
        """Sort the rows."""
        sets = risk_sets(time, np.ones(len(time), bool), entry=entry)
        place = np.asarray(sets.exit, int)
        entered = (
            None if entry is None else (np.asarray(sets.entry, int) + 1) % (len(sets.time) + 1)
        )
        return cls(np.asarray(sets.time)[: place.max() + 1], place, entered)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """`values` [n] by time of exit."""
        return np.bincount(self.place, values, len(self.time))

    def at_risk(self, values: np.ndarray) -> np.ndarray:
        """`values` [n] over each risk set."""
        change = self.sums(values)
        if self.entered is not None:
            change -= np.bincount(self.entered, values, len(self.time) + 1)[1:]
        return np.cumsum(change[::-1])[::-1]

    def accrued(self, steps: np.ndarray, leaves_first: np.ndarray | bool = False) -> np.ndarray:
        """[n] the `steps` [u] while each row is at risk."""
        total = np.append(0, np.cumsum(steps))
        own = total[self.place + 1 - leaves_first]
        return own if self.entered is None else own - total[self.entered]

    def censoring_hazard(
        self, weight: np.ndarray, event: np.ndarray, lost: np.ndarray, risk: np.ndarray | float = 1
    ) -> np.ndarray:
        """[u] Breslow's hazard of censoring. Events come first at a tie."""
        staying = self.at_risk(weight * risk) - self.sums(weight * risk * event)
        return ratio(self.sums(weight * lost), staying)


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The ratio, and 0 where the numerator is."""
    return np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=numerator != 0)
