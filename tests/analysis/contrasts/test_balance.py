"""Entropy weights, the diagnostics of balance, and the baseline table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv
from tests.support import COLUMNS, GBSG, draw, reference_data, row

MODEL = {"exposure": "hormon", "confounders": "age + meno + C(grade) + nodes"}


@pytest.mark.filterwarnings("ignore:After weighting, the group arm = 0 has an effective")
@pytest.mark.parametrize(("estimand", "treated"), [("ate", None), ("att", 2)])
def test_entropy_weights_give_every_group_the_targets_means(estimand, treated):
    data = draw(0, 400, groups=3).assign(w=lambda x: 1 + x.index % 3)
    given = {"confounders": "x + z", "weights": "w", "estimand": estimand, "treated": treated}
    found = jaxsurv.rmst(data, **COLUMNS, **given, tau=8, balancing="entropy")
    weight, target = (
        found.diagnostics["rows"]["weight"],
        data["w"] * (treated is None or data["arm"] == 2),
    )
    for _, own in data.groupby("arm"):
        columns, final = own[["x", "z"]], weight[own.index]
        assert_allclose(
            np.average(columns, 0, final), np.average(data[["x", "z"]], 0, target), atol=1e-9
        )
        # The least change in entropy is the one that is log-linear.
        design = np.column_stack([np.ones(len(own)), columns])
        assert np.linalg.lstsq(design, np.log(final / own["w"]))[1] < 1e-12
    jackknife = jaxsurv.rmst(
        data, **COLUMNS, **given, tau=8, balancing="entropy", variance="jackknife"
    )
    # The weights are heavy, so it takes the small-sample correction to agree with the jackknife.
    assert_allclose(*(x.summary().eval("conf_high - conf_low") for x in (found, jackknife)), 0.1)


def test_means_that_no_weights_reach_are_refused():
    data = draw(0).assign(apart=lambda x: x["arm"] * 10 + x["x"])
    with pytest.raises(jaxsurv.FitError, match=r"No positive weights give .* 'apart'"):
        jaxsurv.rmst(data, **COLUMNS, tau=5, confounders="apart + z", balancing="entropy")
    with pytest.raises(jaxsurv.InputError, match="needs `confounders`"):
        jaxsurv.rmst(data, **COLUMNS, tau=5, balancing="entropy")


def test_variance_ratios_distances_and_weighted_numbers_at_risk():
    data = reference_data("gbsg")
    found = jaxsurv.survival_curves(data, **GBSG | MODEL, at=1000, at_risk="weighted", ratio=True)
    nodes, weight = (
        found.diagnostics["balance"].set_index("term").loc["nodes"],
        found.diagnostics["rows"]["weight"],
    )
    control, treated = (own["nodes"] for _, own in data.groupby("hormon"))
    assert_allclose(nodes["ks_before"], stats.ks_2samp(control, treated).statistic)
    assert_allclose(nodes["variance_ratio_before"], treated.var() / control.var())
    spreads = [np.cov(x, aweights=weight[x.index]) for x in (treated, control)]
    assert_allclose(nodes["variance_ratio_after"], np.divide(*spreads))
    curves = [
        [np.average(x <= v, weights=weight[x.index]) for v in range(52)] for x in (treated, control)
    ]
    assert_allclose(nodes["ks_after"], np.abs(np.subtract(*curves)).max())
    followed = weight[(data["hormon"] == 1) & (data["rfstime"] >= 500)].sum()
    assert found._plots["curves"].at_risk.count(1, 500) == round(followed)
    survival = found.summary()["estimate"]
    assert_allclose(row(found, "ratio")["estimate"], survival[1] / survival[0])


def test_truncated_bounds_start_from_the_truncated_estimate():
    data, given = draw(5, 300), COLUMNS | {"confounders": "x + z", "tau": 8, "replicates": 0}
    capped, plain = (
        jaxsurv.rmst_sensitivity(data, **given, lambdas=[1, 1.5], truncate=x).diagnostics["ranges"]
        for x in (0.1, None)
    )
    estimate = row(jaxsurv.rmst(data, **given, truncate=0.1), "difference")["estimate"]
    assert_allclose(capped.loc[0, ["lower", "upper"]], estimate)
    assert (
        abs(plain["lower"][0] - estimate) > 0.01
        and capped["lower"][1] < estimate < capped["upper"][1]
    )


def test_the_baseline_table_is_what_pandas_gives(tmp_path):
    data = reference_data("gbsg")
    data = data.assign(
        age=data["age"].mask(data.index % 10 == 0), er=data["er"].mask(data.index % 4 == 1)
    )
    with pytest.warns(jaxsurv.JaxsurvWarning, match="Left out 69 rows"):
        found = jaxsurv.baseline_table(data, **MODEL, variables="er", medians="nodes")
        analysis = jaxsurv.rmst(data, **GBSG | MODEL, tau=1000)
    used = data.dropna(subset="age")
    table, groups = (
        found.summary().set_index(["term", "statistic", "stage"]).sort_index(),
        used.groupby("hormon"),
    )
    for name in ("age", "er"):
        assert_allclose(
            table.loc[(name, "mean", "before"), ["estimate", "sd"]],
            groups[name].agg(["mean", "std"]),
        )
        lacking = data[name].isna().groupby(data["hormon"]).sum()
        assert_allclose(table.loc[(name, "missing", "before"), "estimate"], lacking)
    assert_allclose(table.loc[("nodes", "median", "before"), "estimate"], groups["nodes"].median())
    assert_allclose(
        table.loc[("grade", "proportion", "before"), "count"],
        pd.crosstab(used["grade"], used["hormon"]).stack(),
    )
    weight = analysis.diagnostics["rows"]["weight"]
    weighted = [np.average(x["age"], weights=weight[x.index]) for _, x in groups]
    assert_allclose(table.loc[("age", "mean", "after"), "estimate"], weighted)
    balance = analysis.diagnostics["balance"].set_index("term")
    assert_allclose(table.loc[("age", "mean", "after"), "smd"].iloc[1], balance["after"]["age"])

    paper = found.formatted().set_index("Characteristic")
    own = groups.get_group(1)
    assert (
        paper["hormon = 1"]["meno = 1, n (%)"]
        == f"{own['meno'].sum()} ({100 * own['meno'].mean():.1f})"
    )
    found.save(tmp_path / "table.json")
    assert repr(jaxsurv.load_result(tmp_path / "table.json")) == repr(found)

    page = analysis.report().split("Method and reproduction")[0]
    assert page.index("Estimates") < page.index("Baseline characteristics") and "grade = 3" in page
    assert "<h1>Restricted mean survival time, by hormon</h1>" in page
    assert not any(text in page for text in ("[T.", "C(grade)", "left_out", "{}", "{'"))


def test_counts_and_start_stop_rows_give_the_same_table():
    data = draw(1, 200).assign(x=lambda x: x["x"].round(), n=1, start=0.0).reset_index(names="id")
    given = {"exposure": "arm", "confounders": "x + z"}
    plain = jaxsurv.baseline_table(data, **given).formatted()
    tallied = data.groupby(["arm", "x", "z"], as_index=False)["n"].sum()
    assert jaxsurv.baseline_table(tallied, **given, counts="n").formatted().equals(plain)
    halves = pd.concat(
        [data.assign(time=data["time"] / 2, event=0), data.assign(start=data["time"] / 2)]
    )
    split = jaxsurv.baseline_table(
        halves, **given | COLUMNS, entry="start", subject="id", variables="z"
    )
    assert split.formatted()[:-1].equals(plain)
