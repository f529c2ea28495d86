"""Delayed entry and calendar windows against a life table, and what registries tabulate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv
from tests.support import row

# The population's hazard is 0.02 below 70 and 0.1 from then on, and no one crosses that age.
TABLE = pd.DataFrame({"age": range(128), "rate": np.where(np.arange(128) < 70, 0.02, 0.1)})
GIVEN = {
    "time": "time",
    "event": "dead",
    "age": "age",
    "life_table": TABLE,
    "time_unit": "years",
    "date": "date",
}
WINDOW = {"period": (2008, 2009)}
pytestmark = pytest.mark.filterwarnings("ignore:The curve|One less")


def registry(n, earlier=2):
    """Excess hazards of 0.1 at age 45 and 0.3 at 75, which were `earlier` times that before 2008."""
    random = np.random.default_rng(0)
    old, date = random.integers(0, 2, n), random.uniform(2000, 2010, n)
    excess, needed, early = 0.1 + 0.2 * old, random.exponential(size=n), np.maximum(2008 - date, 0)
    before = earlier * excess
    disease = np.where(
        needed < before * early, needed / before, early + (needed - before * early) / excess
    )
    death = np.minimum(disease, random.exponential(1 / (0.02 + 0.08 * old)))
    columns = {
        "time": np.minimum(death, 2010 - date),
        "dead": death < 2010 - date,
        "age": 45 + 30 * old,
    }
    return pd.DataFrame({**columns, "old": old, "date": date, "sex": random.integers(0, 2, n)})


def near(found, truth, most=3):
    assert (np.abs(found["estimate"] - truth) < most * found["std_error"]).all()


def by_hand(data, at, since=0):
    """Pohar Perme's estimate in the window, on a fine grid."""
    rate, entry = (
        0.02 + 0.08 * data["old"].to_numpy(),
        np.maximum(2008 - data["date"].to_numpy(), since),
    )
    time, dead = data["time"].to_numpy(), data["dead"].to_numpy()
    grid = np.unique(np.clip([*time, *entry, *np.linspace(0, at, 500)], since, at))
    inside = (entry < grid[1:, None]) & (time >= grid[1:, None])
    middle, end = (
        inside * np.exp(rate * x[:, None]) for x in ((grid[1:] + grid[:-1]) / 2, grid[1:])
    )
    deaths = np.sum(end * (dead & (time == grid[1:, None])), axis=1) / end.sum(axis=1)
    return np.prod(1 - deaths) * np.exp(np.diff(grid) @ (middle @ rate / middle.sum(axis=1)))


def test_period_and_conditional_estimates_equal_the_sums_by_hand():
    data = registry(1500)
    found = jaxsurv.net_survival(data, **GIVEN, **WINDOW, at=[1, 4])
    assert_allclose(found.summary()["estimate"], [by_hand(data, 1), by_hand(data, 4)], 2e-5)
    later = jaxsurv.net_survival(data, **GIVEN, **WINDOW, at=4, conditional_on=1)
    assert_allclose(later.summary()["estimate"], by_hand(data, 4, 1), 2e-5)
    entered = data.assign(entry=np.maximum(2008 - data["date"], 0)).query("entry < time")
    assert_allclose(
        jaxsurv.net_survival(entered, **GIVEN, entry="entry", at=[1, 4]).summary()["std_error"],
        found.summary()["std_error"],
        1e-6,
    )
    assert "2008-01-01 to 2009-12-31" in found.description
    assert later.report().count("<img") == len(later.plots) == 2  # the curve and the cohort flow
    everyone = jaxsurv.net_survival(data, **GIVEN, **WINDOW, hybrid_from=2000, at=4).summary()
    assert_allclose(
        everyone["estimate"], jaxsurv.net_survival(data, **GIVEN, at=4).summary()["estimate"]
    )


def test_every_function_finds_the_windows_own_hazards():
    data, given, excess, rate = (
        registry(40_000),
        GIVEN | WINDOW,
        np.array([0.1, 0.3]),
        np.array([0.02, 0.1]),
    )
    net, total = np.exp(-4 * excess), excess + rate
    grouped = jaxsurv.net_survival(data, **given, at=4, group="old", difference=True).summary()
    near(grouped, [*net, net[1] - net[0]])
    # A risk set of all ages has the mix that earlier hazards left, so pooled curves need steady ones.
    steady = registry(40_000, earlier=1)
    for rows, more in ((data, {}), (steady, {"brenner": True})):
        standard = {"standardise": {40: 3, 70: 1}, "at": 4, **more}
        near(jaxsurv.net_survival(rows, **given, **standard).summary(), net @ [0.75, 0.25])
        crude = [x / total * -np.expm1(-4 * total) @ [0.75, 0.25] for x in (excess, rate)]
        near(jaxsurv.crude_mortality(rows, **given, **standard).summary(), crude)
    near(
        jaxsurv.mortality_ratio(data, **given, group="old").summary(),
        [*total / rate, *1000 * excess],
    )
    lost = np.mean(np.expm1(-4 * total) / total - np.expm1(-4 * rate) / rate)
    near(jaxsurv.life_lost(steady, **given, tau=4).summary()[:1], lost)
    for method in ("piecewise", "em"):
        near(
            jaxsurv.excess_hazard(
                data, **given, covariates="old", breaks=[2, 4], method=method
            ).summary(),
            np.log(3),
        )
    near(
        jaxsurv.net_survival_regression(steady, **given, covariates="old", at=4).summary(),
        np.log([0.4, 3]),
    )
    near(jaxsurv.flexible_parametric(data, **given, covariates="old").summary()[:1], np.log(3))
    yearly = jaxsurv.relative_hazard(data, **given, covariates="old")
    odds = np.log(np.expm1(total) / np.expm1(rate))
    near(yearly.summary(), [odds[0], odds[1] - odds[0]])
    for method in ("model", "nonparametric"):
        near(jaxsurv.relative_survival(yearly, at=4, group="old", method=method).summary(), net)
    assert jaxsurv.net_logrank(data, **given, group="sex").summary()["p_value"][0] > 0.01
    assert jaxsurv.net_logrank(data, **given, group="old").summary()["p_value"][0] < 1e-9


def test_both_dates_of_a_window_are_in_it():
    days = np.array([0, 9, 10, 19, 20])
    data = pd.DataFrame({"time": days * 30, "dead": 1, "age": 50, "date": "2000-01-01"})
    first, last = (pd.Timestamp("2000-01-01") + pd.Timedelta(days=30 * x) for x in (10, 19))
    for unit, size in (("days", 1), ("years", 365.241)):
        given = GIVEN | {"time_unit": unit}
        table = data.assign(time=data["time"] / size)
        assert (
            jaxsurv.mortality_ratio(table, **given, period=(first, last)).diagnostics["deaths"][
                "observed"
            ][0]
            == 2
        )
        assert (
            jaxsurv.mortality_ratio(table, **given, period=(2000, 2000)).diagnostics["deaths"][
                "observed"
            ][0]
            == 3
        )


def test_an_empty_window_or_a_gap_is_told_with_its_dates():
    data = registry(2000)
    with pytest.raises(
        jaxsurv.InputError, match="No one is followed in the period 2015-01-01 to 2016-12-31"
    ):
        jaxsurv.net_survival(data, **GIVEN, period=(2015, 2016))
    holed = data[~data["date"].between(2003.5, 2007.5)]
    with pytest.raises(
        jaxsurv.InputError,
        match=r"between times 2.4.* and 4.5.* diagnosed from 2003-06-.* to 2007-07",
    ):
        jaxsurv.net_survival(holed, **GIVEN, **WINDOW, at=6)
    with pytest.raises(jaxsurv.InputError, match="does not use `period`"):
        jaxsurv.net_survival(data, **GIVEN, **WINDOW, method="pseudo")


def test_brenners_weights_are_case_weights_and_allow_an_empty_class():
    data = registry(1500)
    weighted = data.assign(
        w=np.where(data["old"], 0.25 / data["old"].mean(), 0.75 / (1 - data["old"].mean()))
    )
    with pytest.warns(jaxsurv.JaxsurvWarning, match=r"age class 90\+"):
        found = jaxsurv.net_survival(
            data, **GIVEN, at=4, standardise={40: 3, 70: 1, 90: 1}, brenner=True
        )
    assert_allclose(
        found.summary()["estimate"],
        jaxsurv.net_survival(weighted, **GIVEN, at=4, weights="w").summary()["estimate"],
    )


def test_the_mortality_ratios_limits_are_poissons():
    data = registry(30)
    found = jaxsurv.mortality_ratio(data, **GIVEN)
    smr, deaths, expected = (
        row(found, "smr"),
        data["dead"].sum(),
        data["time"] @ (0.02 + 0.08 * data["old"]),
    )
    assert_allclose(smr["estimate"], deaths / expected)
    tails = (
        stats.poisson.sf(deaths - 1, smr["conf_low"] * expected),
        stats.poisson.cdf(deaths, smr["conf_high"] * expected),
    )
    assert_allclose(
        [*tails, smr["p_value"]], [0.025, 0.025, 2 * stats.poisson.sf(deaths - 1, expected)]
    )
    assert_allclose(
        row(found, "excess_rate")["estimate"], 1000 * (deaths - expected) / data["time"].sum()
    )


def test_a_table_marks_its_sparse_cells_and_gives_the_rest(tmp_path):
    data = registry(3000)
    data["site"] = np.where(
        data["date"] > 2007, "new", np.where(data.index % 100, "common", "rare")
    )
    with pytest.warns(jaxsurv.JaxsurvWarning, match="remarks on"):
        found = jaxsurv.net_survival(
            data, **GIVEN, by=["site", "sex"], period=[(2004, 2007), (2008, 2009)]
        )
    table = found.summary().set_index(["site", "sex", "period", "time"]).sort_index()
    assert len(table) == 3 * 2 * 2 * 2
    alone = jaxsurv.net_survival(
        data.query("site == 'common' and sex == 1"), **GIVEN, period=(2004, 2007), at=[1, 5]
    )
    assert_allclose(
        table.loc[("common", 1, "2004-01-01 to 2007-12-31"), ["estimate", "conf_low"]],
        alone.summary()[["estimate", "conf_low"]],
        1e-9,
    )
    recent = table.loc[("new", 0, "2008-01-01 to 2009-12-31")]
    assert recent["note"].tolist() == ["", "no estimate"] and recent[
        "estimate"
    ].notna().tolist() == [True, False]
    assert (table.loc["rare", "note"] != "").all() and found.report().count("<img") == 2
    found.save(tmp_path / "table.json")
    assert (
        jaxsurv.load_result(tmp_path / "table.json").summary()["note"].tolist()
        == found.summary()["note"].tolist()
    )
    ratios = jaxsurv.mortality_ratio(data, **GIVEN, by="site").summary()
    assert_allclose(
        ratios["estimate"],
        jaxsurv.mortality_ratio(data, **GIVEN, group="site").summary()["estimate"],
    )


def test_strata_and_changing_effects_in_the_excess_hazard():
    data, given = (
        registry(6000).query("date < 2004"),
        GIVEN | {"breaks": [1, 4], "covariates": "old"},
    )
    faster = data.assign(time=data["time"] / np.where(data["old"], 1 + (data["time"] < 1), 1))
    # With two intervals and two groups, both models are saturated.
    changing = jaxsurv.excess_hazard(faster, **given, time_varying="old")
    for old, rows in faster.groupby("old"):
        spent = np.clip(rows["time"], 0, 1).sum(), np.clip(rows["time"] - 1, 0, 3).sum()
        rates = np.histogram(rows["time"][rows["dead"]], [0, 1, 4])[0] / spent - 0.02 - 0.08 * old
        assert_allclose(
            changing.predict(pd.DataFrame({"old": [old]}), at=4)["estimate"],
            np.exp(-rates @ [1, 3]),
            1e-6,
        )
    test = jaxsurv.excess_hazard(faster, **given).diagnostics["proportional_hazards"].iloc[0]
    assert_allclose(test["p_value"], changing.summary()["p_value"][1], 1e-6)
    twice = pd.concat([data.assign(site="a"), data.assign(site="b")])
    within, plain = (
        jaxsurv.excess_hazard(twice, **given, strata="site"),
        jaxsurv.excess_hazard(data, **given),
    )
    assert_allclose(within.summary()["estimate"], plain.summary()["estimate"], 1e-7)
    profile = pd.DataFrame({"old": [1], "site": "b"})
    assert_allclose(within.predict(profile)["estimate"], plain.predict(profile)["estimate"], 1e-7)


def test_relative_survival_by_age_at_entry_and_the_hazard_of_the_unselected(tmp_path):
    data = (
        registry(6000)
        .query("date < 2004")
        .assign(age=lambda x: x["age"] - x.index % 60 / 2 * (1 - x["old"]))
    )
    fit = jaxsurv.relative_hazard(data, **GIVEN, covariates="age")
    plain = jaxsurv.relative_survival(fit, by="entry_age", at=[1, 3], method="nonparametric")
    modelled = jaxsurv.relative_survival(fit, by="entry_age", at=[1, 3])
    assert plain.summary()["age"].nunique() > 25
    assert_allclose(
        row(plain, "relative_survival", age=75, time=3)["estimate"],
        (data["time"][data["old"] == 1] > 3).mean() / np.exp(-0.3),
    )
    one = fit.predict(pd.DataFrame({"age": [75]}), at=3).iloc[0]
    assert_allclose(
        row(modelled, "relative_survival", age=75, time=3)[["estimate", "std_error"]].astype(float),
        one[["estimate", "std_error"]],
    )
    assert (
        len(
            jaxsurv.plot_together(
                {"model": modelled, "Kaplan-Meier": plain}, path=tmp_path / "x.png"
            )
            .get_legend()
            .get_texts()
        )
        == 4
    )
    hazards = jaxsurv.selection_sensitivity(
        fit, psi=1.05, delta=[0.5, 1], by="years", at=1
    ).diagnostics["hazard"]
    level, slope = fit.summary()["estimate"]
    odds = np.expm1(0.1) * np.exp(level + 0.5 * slope * 75)
    assert_allclose(
        hazards.query("age == 75 and year == 1 and delta == 0.5")["estimate"],
        odds / (1 + odds) / -np.expm1(-0.1),
    )


def test_the_search_over_knots_keeps_the_least_aic():
    data = jaxsurv.load_dataset("gbsg")
    given = {
        "time": "rfstime",
        "event": "status",
        "exposure": "age",
        "basis": "spline",
        "replicates": 0,
    }
    found = jaxsurv.dose_response(
        data, **given, confounders="size", knots=[[30, 50, 70], [35, 42, 50]]
    )
    models = found.diagnostics["models"]
    assert found.summary()["term"][1] == models["terms"][models["aic"].idxmin()].split(" + ")[0]
    alone = jaxsurv.dose_response(data, **given, confounders="size", knots=[35, 42, 50])
    assert_allclose(models["deviance"][1], alone.diagnostics["models"]["deviance"][0])
    assert found.report().count("<img") == 4
