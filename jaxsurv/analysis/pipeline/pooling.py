"""Rubin's rules for the results of imputed data sets."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from jaxsurv.analysis.pipeline.estimands import check_same_estimand
from jaxsurv.analysis.pipeline.hypotheses import statistic_table, with_joint_tests
from jaxsurv.analysis.pipeline.one_sided import one_sided
from jaxsurv.analysis.pipeline.options import check_level
from jaxsurv.analysis.pipeline.pooled_plots import pooled_plots
from jaxsurv.analysis.pipeline.pooled_tables import check_rows, mean_table, pooled_summary
from jaxsurv.errors import InputError
from jaxsurv.inference.joint import pooled_hypothesis
from jaxsurv.results.baseline import is_baseline
from jaxsurv.results.calls import at_level, level_of
from jaxsurv.results.result import Result


def pool(results: Iterable[Result], *, level: float | None = None) -> Result:
    """Combine the results of one analysis on each imputed data set, by Rubin's rules.

    Each row is pooled on the scale of its confidence limits, with Barnard and Rubin's degrees of freedom. A
    small-sample correction, and the skew of bootstrap limits, carry over. `logrank`, `gray_test` and the
    joint tests are pooled by the D1 rule, unless they were loaded from files.

    Args:
        results: two or more, from the same call; seeds and kinds of variance may differ.
        level: the coverage of the intervals; by default that of the first result.

    Returns:
        The same rows and plots. The diagnostic "imputation" has each row's degrees of freedom and
        the share of its variance that is due to the missing data.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status")
        >>> completed = [gbsg.assign(age=gbsg["age"].mask(gbsg.index < 9, x)) for x in (45, 60)]
        >>> result = jaxsurv.pool(jaxsurv.cox(x, **call, covariates="age") for x in completed)
        >>> result.summary()[["term", "estimate", "std_error"]].round(4)
          term  estimate  std_error
        0  age   -0.0044     0.0063
    """
    results = list(results)
    if len(results) < 2 or not all(isinstance(each, Result) for each in results):
        raise InputError("`results` must be two or more results, one for each imputed data set.")
    first = results[0]
    calls, tables = [each.call for each in results], [each._table for each in results]
    if len({call.get("function") for call in calls}) == 1 and not _has_own_rule(results):
        check_rows(tables)
    check_same_estimand(calls)
    # The call of `infer` need not hold its estimator, which its description names.
    if first.call.get("function") == "infer" and len({each.description for each in results}) > 1:
        raise InputError("`results` come from different estimators, so they cannot be pooled.")
    levels = [level_of(call) for call in calls]
    level = levels[0] if level is None else check_level(level)
    pooled = combined(results, level, levels)
    pooled = with_joint_tests(
        replace(
            pooled,
            inference=f"{100 * level:g}% confidence intervals by Rubin's rules over "
            f"{len(results)} data sets. "
            f"In the first: {first.inference}",
            warnings=tuple(dict.fromkeys(note for each in results for note in each.warnings)),
            call=at_level(first.call, level),
        )
    )
    return one_sided(pooled, first.call.get("arguments", {}).get("alternative"))


def _has_own_rule(results: Sequence[Result]) -> bool:
    """Whether they are baseline tables, or tests that have kept their scores."""
    return all(
        is_baseline(each._table) or any(not x.effects for x in each._hypotheses) for each in results
    )


def combined(results: Sequence[Result], level: float, levels: list[float]) -> Result:
    """The pooled table, plots and contrasts of `results` whose confidence limits have those `levels`."""
    first, tables = results[0], [each._table for each in results]
    shapes = [[(x.index_columns, len(x.value)) for x in each._hypotheses] for each in results]
    alike = zip(*(each._hypotheses for each in results), strict=False)
    same = all(each == shapes[0] for each in shapes)
    hypotheses = [pooled_hypothesis(each) for each in alike] if same else []
    diagnostics = {}
    if is_baseline(tables[0]):
        table = mean_table(tables)
    elif hypotheses and _has_own_rule(results):
        table = statistic_table(hypotheses)
    else:
        table, diagnostics["imputation"] = pooled_summary(tables, level, levels)
    description = first.description
    if any(each.description != description for each in results) and ": " in description:
        description = f"{description.rpartition(': ')[0]}."  # the rest is one data set's finding
    return Result(
        table,
        description,
        first.inference,
        f"{first.source}; Rubin (1987)",
        diagnostics,
        pooled_plots([each._plots for each in results], table, level, levels),
        _hypotheses=hypotheses,
    )
