"""Rows that an estimand gives no weight, because their level of a confounder lacks some group.

A propensity model has no finite solution with such a level in it, though the estimate is well defined.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxsurv.analysis.pipeline.groups import exposure_groups
from jaxsurv.analysis.pipeline.rows import Grouping
from jaxsurv.analysis.pipeline.terms import levels_without_events
from jaxsurv.data.formulas.design import design, informative
from jaxsurv.data.formulas.formula import Formula
from jaxsurv.data.sample import Sample
from jaxsurv.errors import holding_warnings

NO_COUNTERPART = "having no counterpart in the target population"


@dataclass(frozen=True)
class Overlap:
    """A `Window` that keeps the levels of the `model` that hold the treated, or for overlap every group."""

    model: Formula
    grouping: Grouping
    estimand: object
    treated: object

    @classmethod
    def of(
        cls, model: Formula | None, grouping: Grouping, options: Mapping[str, object]
    ) -> Self | None:
        """None if the estimand is everyone, or if no propensity model is fitted."""
        estimand = options.get("estimand", "ate")
        if (
            model is None
            or model.penalised
            or estimand == "ate"
            or options.get("propensity") is not None
        ):
            return None
        return cls(model, grouping, estimand, options.get("treated"))

    def _without_counterpart(self, sample: Sample, model: Formula) -> np.ndarray:
        groups = exposure_groups(sample.frame, self.grouping.column, self.grouping.reference)
        needed = list(range(len(groups)))
        if self.estimand == "att":
            named = self.treated is not None
            needed = [groups.levels.find(self.treated, "treated")] if named else groups.compared[:1]
        columns, lacking = design(model, sample.frame), np.zeros(len(sample), bool)
        for code in needed:
            for direction in levels_without_events(
                columns, sample.frame, groups.codes == code
            ).values():
                lacking |= columns.whiten() @ direction < 0
        # If a whole group would go, the groups do not overlap at all, and the fit will say so.
        return lacking & np.bincount(groups.codes, ~lacking).all()

    def __call__(
        self, sample: Sample, exits: np.ndarray, entries: np.ndarray | None
    ) -> tuple[Sample, np.ndarray, np.ndarray | None, np.ndarray]:
        kept = np.ones(len(sample), bool)
        model: Formula | None = self.model
        with holding_warnings():  # the analysis reads the same columns again
            while model and (lacking := self._without_counterpart(sample, model)).any():
                sample, kept[kept] = sample.without(lacking, NO_COUNTERPART), ~lacking
                model = informative(model, sample.frame)
        return sample, exits[kept], None if entries is None else entries[kept], kept
