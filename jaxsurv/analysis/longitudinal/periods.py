"""A long person-period table, checked and laid out by subject and period."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv.core.padding import bucket
from jaxsurv.data.columns import Levels, numbers, refuse
from jaxsurv.data.subjects.panel import MAX_CELLS, refuse_subjects
from jaxsurv.errors import InputError
from jaxsurv.estimators.longitudinal.g_formula import Panel


@dataclass(frozen=True)
class Periods:
    """Whose each row is, and its period, counted from the start of follow-up."""

    subjects: Levels
    period: np.ndarray

    @classmethod
    def read(cls, frame: pd.DataFrame, subjects: Levels, period: str, start: int) -> "Periods":
        """Check that each subject's periods are whole, distinct and without a gap from `start` on."""
        refuse(frame[period], frame[period].isna(), "is missing", "Fill it in.")
        when = numbers(frame[period]) - start
        refuse(
            frame[period],
            when != np.round(when),
            "is not a whole number",
            "Number the periods 0, 1, 2 and so on.",
        )
        order = np.lexsort((when, subjects.codes))
        step = np.ones(len(when))
        step[order[1:]] = np.where(np.diff(subjects.codes[order]) == 0, np.diff(when[order]), 1)
        for bad, fault, remedy in (
            (step == 0, "has two rows for", "Keep one."),
            (
                step > 1,
                "skips the period before",
                "Fill the gap, as `jaxsurv.person_periods` does.",
            ),
        ):
            refuse_subjects(
                subjects, bad, f"{fault} {period} = {when[bad.argmax()] + start:g}", remedy
            )
        begun = np.bincount(subjects.codes, when == 0) > 0
        refuse_subjects(
            subjects,
            ~begun[subjects.codes],
            f"has no row for {period} = {start}",
            "Everyone is followed from that period; `start` chooses another.",
        )
        return cls(subjects, when.astype(int))

    def check_events(self, event: np.ndarray) -> None:
        """Refuse an event in any but a subject's last row, or before the start."""
        last = np.zeros(len(self.subjects.values), int)
        np.maximum.at(last, self.subjects.codes, self.period)
        refuse_subjects(
            self.subjects,
            (event > 0) & (self.period < last[self.subjects.codes]),
            "has rows after an event",
            "The event column marks only the period in which it happened, which is the last.",
        )

    def panel(
        self,
        varying: Mapping[str, np.ndarray],
        fixed: Mapping[str, np.ndarray],
        event: np.ndarray,
        depth: int,
        before_start: str | None,
    ) -> Panel:
        """The arrays, with `depth` periods before the start, NaN if unknown, and padded subjects."""
        count, periods = len(self.subjects.values), int(self.period.max()) + 1
        if count * (periods + depth) * max(len(varying), 1) > MAX_CELLS:
            raise InputError(
                f"{count:,} subjects over {periods:,} periods are too many to lay out; the limit is "
                f"{MAX_CELLS:,} values. Use longer periods."
            )
        kept, copied = self.period >= -depth, np.minimum(np.arange(bucket(count)), count - 1)

        def laid_out(values: np.ndarray, early: float) -> np.ndarray:
            table = np.zeros((count, depth + periods), values.dtype)
            table[:, :depth] = early
            table[self.subjects.codes[kept], self.period[kept] + depth] = values[kept]
            return table[copied]

        tables = {name: laid_out(values, np.nan) for name, values in varying.items()}
        for table in tables.values():
            for column in reversed(range(depth if before_start else 0)):
                fill = table[:, column + 1] if before_start == "first" else 0
                table[:, column] = np.where(np.isnan(table[:, column]), fill, table[:, column])
        followed = laid_out(np.ones(len(event), bool), False)[:, depth:]
        followed[count:] = False
        fixed = {name: values[copied] for name, values in fixed.items()}
        return Panel(tables, fixed, followed, laid_out(event, 0)[:, depth:])
