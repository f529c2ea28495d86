"""The first table of a paper."""

from typing import Unpack, cast

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.characteristics import characteristics, gaps
from jaxsurv.analysis.contrasts.comparison import (
    BalancingOptions,
    WeightingOptions,
    comparison,
    one_exposure,
    whole_follow_up,
)
from jaxsurv.analysis.contrasts.study import described
from jaxsurv.analysis.pipeline.calling import analysis
from jaxsurv.analysis.pipeline.options import (
    LandmarkOptions,
    RepeatOptions,
    RowOptions,
    SubjectOptions,
    keyword_set,
)
from jaxsurv.arguments import Column, Columns, Terms
from jaxsurv.data.columns import column_names, require_column
from jaxsurv.errors import InputError, counted
from jaxsurv.results.result import Result

_STAND_IN, _PLACE = "(no follow-up)", "(place in the table)"


@keyword_set
class BaselineOptions(
    RowOptions, SubjectOptions, BalancingOptions, RepeatOptions, LandmarkOptions, total=False
):
    """Other arguments:

    seed: the seed of all random draws, such as those of imputation, 0.
    """

    seed: int


@analysis
def baseline_table(
    data: pd.DataFrame,
    *,
    exposure: Columns,
    confounders: Terms | None = None,
    variables: Columns | None = None,
    medians: Columns | None = None,
    time: Column | None = None,
    event: Column | None = None,
    **options: Unpack[BaselineOptions],
) -> Result:
    """The characteristics of each group, before and after weighting, with counts of missing values.

    It describes the subjects that a comparison with the same arguments would analyse. The result
    prints as a paper has it, and `result.formatted()` is that text as a DataFrame.

    Args:
        data, exposure, confounders: as in `rmst`. Each variable of `confounders` is described.
        variables: further columns to describe but not to adjust for, where they are known.
        medians: the columns to give as medians and quartiles, not as means and standard deviations.
        time: the column of follow-up times, which `entry` and `subject` need.
        event: the column of events, to count them.

    Returns:
        A row for each `term`, `level`, `statistic`, `stage` ("before" or "after") and `group`, with
        its `estimate`, `count`, `sd`, quartiles and `smd`: the standardised difference from the
        reference.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> result = jaxsurv.baseline_table(gbsg, exposure="hormon", variables=["age"])
        >>> means = result.summary().query("statistic == 'mean'")
        >>> means[["term", "group", "estimate"]].round(1)
          term  group  estimate
        2  age      0      51.1
        3  age      1      56.6

    Command:
        jaxsurv baseline-table gbsg.csv --exposure hormon --confounders 'age + C(grade) + nodes'
            --medians nodes
    """
    outcome = [
        name for name in ("entry", "subject", "cause", "censored", "origin") if name in options
    ]
    if (time is None) != (event is None) or (time is None and outcome):
        raise InputError(
            "`time` and `event` go together, and `entry`, `subject`, `origin`, `cause` and "
            "`censored` need them."
        )
    source = one_exposure(data, exposure, None, [])[0]
    frame = source.assign(**{_STAND_IN: 1, _PLACE: np.arange(len(source))})
    if "subject" in options:  # rows that differ would not be joined
        require_column(frame, options["subject"], "subject")
        frame[_PLACE] = frame.groupby(options["subject"], dropna=False)[_PLACE].transform("first")
    study = comparison(
        frame,
        cast(WeightingOptions, options),
        time=time or _STAND_IN,
        event=event or _STAND_IN,
        exposure=exposure,
        confounders=confounders,
        horizon=whole_follow_up(None),
        columns={"data": _PLACE},
        coding="each_cause" if event and "cause" not in options else "event",
    )
    if len(study.groups) < 2:
        raise InputError("`exposure` must name the column of the groups to compare.")
    further = dict.fromkeys(column_names(source, variables), "variables")
    further |= dict.fromkeys(column_names(source, medians), "medians")
    for name, argument in further.items():
        require_column(source, name, argument)
    names = list(dict.fromkeys([*described(study), *further]))

    output = study.balanced()
    table = characteristics(
        study,
        {name: source[name].iloc[study.frame[_PLACE]] for name in names},
        study.final_weights(output.details),
        gaps(frame, study, names),
        medians=column_names(source, medians),
        events=event is not None,
    )
    tables, plots = study.weight_diagnostics(output.details, intervals=False)
    del tables["baseline"]
    weighted = f", unweighted, and {study.adjustment()}" if "weights" in tables else ""
    return Result(
        table,
        f"Baseline characteristics{study.by}{weighted}.",
        f"{counted(len(study.sample), 'subject')}. SMD is the standardised mean difference from "
        f"{study.groups.labels[study.groups.reference]}. Missing values are counted among all "
        "subjects, analysed or not.",
        "Austin and Stuart (2015)",
        {"sample": study.diagnostics()["sample"], **tables} if time else tables,
        dict(sorted(plots.items(), key=lambda item: item[0] != "balance")),
    )
