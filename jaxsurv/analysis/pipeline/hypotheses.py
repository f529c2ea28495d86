"""The joint tests of a result: of equality among its groups, and of interaction among its subgroups."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.groups import Groups
from jaxsurv.analysis.pipeline.refitting import Model
from jaxsurv.analysis.pipeline.summary import Rows
from jaxsurv.data.sample import Sample
from jaxsurv.errors import plain, warn
from jaxsurv.inference.few_clusters import spread_and_df
from jaxsurv.inference.joint import Hypothesis, Test, agreement
from jaxsurv.inference.small_sample import MOST_LEVERAGE, small_sample_correction
from jaxsurv.results.origins import blocks_of
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.result import Result
from jaxsurv.results.tables import p_value


def hypothesis(
    fitted: Fitted, rows: Rows, sample: Sample, groups: Groups | None = None
) -> Hypothesis:
    """That `rows` are all 0 on their scale, with the corrections that their intervals get.

    With `groups`, there is a row for each one that is compared with the reference.
    """
    estimate, correction = rows.of(fitted.value), fitted.correction
    with np.errstate(all="ignore"):
        value, slope = rows.scale.forward(estimate), rows.scale.slope(estimate)[:, None]

    def moved(change: np.ndarray) -> np.ndarray:
        return slope * rows.differential(fitted.value, change)

    covariance, df = moved(moved(fitted.covariance).T), np.inf
    if fitted.draws is not None:
        covariance = np.atleast_2d(np.cov(rows.scale.forward(rows.of(fitted.draws)), rowvar=False))
    terms = None if fitted.influence is None else moved(fitted.influence)
    if correction is not None and correction.terms is None:
        covariance, df = correction.covariance(covariance), correction.df
    elif correction is not None and correction.terms is not None:
        terms = moved(correction.terms)
        covariance = terms @ terms.T
        df = spread_and_df(_uncorrelated(terms), correction.df)[1].mean()
    elif terms is not None and fitted.leverage is not None:
        df = small_sample_correction(_uncorrelated(terms), fitted.leverage, fitted.bundles)[
            1
        ].mean()
        terms = terms / np.sqrt(1 - fitted.leverage.clip(0, MOST_LEVERAGE))
        covariance = terms @ terms.T
    compared = [] if groups is None else groups.compared_levels
    found = Hypothesis(rows.index, value, covariance, float(df), compared=compared)
    if terms is not None:
        # Those of another sample come last, and subgroups cannot have any.
        terms = terms[:, : len(sample) if sample.cluster is None else sample.units]
        if (survey := fitted.settings.survey_strata) is not None:
            terms, of_strata = survey.parted(sample, terms)
            found = found._replace(strata=of_strata)
    if fitted.settings.cluster is None or sample.cluster is None:
        return found
    firsts = np.unique(sample.cluster, return_index=True)[1]
    labels = sample.frame[fitted.settings.cluster].iloc[firsts].tolist()
    return found._replace(clusters=labels, terms=terms)


def with_coefficients(result: Result) -> Result:
    """A regression's result with the hypothesis that each coefficient is 0, to compare in subgroups."""
    found, terms = [], result._table["term"].tolist()
    for block in blocks_of(result._table):
        model = cast(Model, block.part.model)
        fitted = model.fitted(block.part).transformed(block.readout.top)
        survey, sample = model.settings.survey_strata, model.sample
        if survey is not None or (sample.cluster is not None and block.part.exact):
            by_row = block.readout.top @ model.influence()
            values = sample.by_unit(np.stack([sample.pad(row, 0) for row in by_row]))
            fitted = replace(fitted, influence=survey.terms(sample, values) if survey else values)
        found += [
            hypothesis(fitted, Rows({"term": terms[row]}, np.array([place])), sample)
            for place, row in enumerate(block.rows)
            if model.settings.replicates
        ]
    return replace(result, _hypotheses=found)


def _uncorrelated(terms: np.ndarray) -> np.ndarray:
    """Combinations of the rows of `terms` [k, units] with no covariance, and none that vanish."""
    terms = np.nan_to_num(terms)
    sizes, axes = np.linalg.eigh(terms @ terms.T)
    return axes[:, sizes >= 1e-12 * sizes[-1]].T @ terms


def statistic_table(hypotheses: Iterable[Hypothesis]) -> pd.DataFrame:
    """The summary of a test: a row `chi_square` for each of them, or the rows of its `separate` tests."""
    blank, rows = dict.fromkeys(("std_error", "conf_low", "conf_high"), np.nan), []
    for each in hypotheses:
        for term, index, value, p in _statistics(each):
            numbers = {"estimate": value, **blank, "p_value": p}
            rows.append({"term": term, **each.index_columns, **index, **numbers})
    return pd.DataFrame(rows)


def _statistics(scores: Hypothesis) -> Iterator[tuple[str, Mapping[str, object], float, float]]:
    if not scores.separate:
        test = scores.test()
        yield "chi_square", {}, test.chi_square, test.p_value
        return
    count = len(scores.value)
    tests = [scores.transformed(row[None]).test() for row in np.eye(count)]
    for index, test in zip(scores.separate, tests, strict=True):
        yield "chi_square", index, test.chi_square, test.p_value
    for index, test, value in zip(scores.separate, tests, scores.value, strict=True):
        yield "z", index, np.copysign(np.sqrt(test.chi_square), value), test.p_value
    if count > 1:
        yield "max_combo", dict.fromkeys(scores.separate[0], np.nan), *scores.largest_z()


def _table(tests: Sequence[tuple[Mapping[str, object], Test]]) -> pd.DataFrame:
    return pd.DataFrame([{**index, **test._asdict()} for index, test in tests])


def _p(test: Test) -> str:
    shown = p_value(test.p_value)
    return f"p < {shown[1:]}" if shown.startswith("<") else f"p = {shown}"


def _sentence(subject: str, name: str, tests: Sequence[tuple[Mapping[str, object], Test]]) -> str:
    if len(tests) > 1 or np.isnan(tests[0][1].p_value):
        return f" The diagnostic {name!r} has the tests of {subject}."
    return f" Test of {subject}: {described(tests[0][1])}."


def described(test: Test) -> str:
    """The statistic that gave the p-value, with its degrees of freedom."""
    if np.isnan(test.f_value):
        return f"chi-square {test.chi_square:.2f} on {test.df} df, {_p(test)}"
    return f"F = {test.f_value:.2f} on {test.df} and {test.denominator_df:.1f} df, {_p(test)}"


def small_sample_note(test: Test) -> str:
    """A sentence if the p-value beside a chi-square statistic is not from that distribution."""
    if np.isnan(test.f_value):
        return ""
    return f" The p-value allows for the uncertainty of the variance: {described(test)}."


def _interactions(effects: Sequence[Hypothesis]) -> list[tuple[Mapping[str, object], Test]]:
    alike: dict[tuple[tuple[str, object], ...], list[Hypothesis]] = {}
    for each in effects:
        if "subgroup" in each.index_columns and not each.shared:
            rest = tuple(x for x in each.index_columns.items() if x[0] != "subgroup")
            alike.setdefault(rest, []).append(each)
    most: dict[object, int] = {}
    for key, own in alike.items():
        most[dict(key).get("factor")] = max(most.get(dict(key).get("factor"), 0), len(own))
    differences = {
        key: agreement(x) for key, x in alike.items() if len(x) == most[dict(key).get("factor")] > 1
    }
    if any(not len(each.value) for each in differences.values()):
        warn(
            "No two subgroups compare the same exposure groups, so there is no test of interaction."
        )
    return [(dict(key), each.test()) for key, each in differences.items() if len(each.value)]


def drawn_interaction(result: Result) -> Test | None:
    """The test of interaction among the subgroups in a result's forest, if it shows just one contrast."""
    forest = result._plots.get("forest")
    if not isinstance(forest, ForestPlot):
        return None
    drawn = [
        test
        for index, test in _interactions([each for each in result._hypotheses if each.effects])
        if all(
            name in forest.table and (forest.table[name].map(plain) == plain(x)).all()
            for name, x in index.items()
        )
    ]
    return drawn[0] if len(drawn) == 1 and not np.isnan(drawn[0].p_value) else None


def with_joint_tests(result: Result) -> Result:
    """The result with the diagnostics "equality" and "interaction", where it has such tests."""
    effects = [each for each in result._hypotheses if each.effects]
    equality = [(each.index_columns, each.test()) for each in effects if len(each.value) > 1]
    interaction, tables, text = _interactions(effects), {}, ""
    for name, subject, tests in (
        ("equality", "no difference among all the groups", equality),
        ("interaction", "the same effect in every subgroup", interaction),
    ):
        if tests:
            tables[name], text = _table(tests), text + _sentence(subject, name, tests)
    scores = [each for each in result._hypotheses if not each.effects and not each.separate]
    text += "".join(small_sample_note(each.test()) for each in scores)
    if not text:
        return result
    if any(x.clusters and x.terms is None for x in effects) and any(
        np.isnan(test.p_value) for _, test in interaction
    ):
        warn("Clusters span the subgroups, so a test of interaction needs `variance='influence'`.")
    plots, forest = dict(result._plots), result._plots.get("forest")
    if isinstance(forest, ForestPlot) and interaction and (drawn := drawn_interaction(result)):
        plots["forest"] = replace(forest, note=f"Interaction: {_p(drawn)}")
    return replace(
        result,
        inference=result.inference + text,
        diagnostics=result.diagnostics | tables,  # type: ignore[operator]
        _plots=plots,
    )
