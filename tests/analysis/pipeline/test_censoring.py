"""Informative loss and late entry, in designs where the exposure does nothing."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from tests.support import row

N, TAU, RATES = 20_000, 5, np.array([0.06, 0.3])
RISKS = 1 - np.exp(-TAU * RATES)
MEANS = RISKS / RATES
OUTCOME = {"time": "time", "event": "dead"}
ADJUSTED = {**OUTCOME, "exposure": "arm", "confounders": "frail", "tau": TAU}
CAUSES = {"time": "time", "event": "cause", "cause": 1}
REMEDIES = [{"censoring_covariates": "frail"}, {"censoring_strata": "frail"}]


def people(loss=(0.04, 0.3), late=0.0, closing=6, seed=0):
    """The frail are exposed more, die sooner and are lost sooner. Half of the deaths are of cause 1."""
    random = np.random.default_rng(seed)
    frail = random.integers(0, 2, N)
    arm = 1 * (random.random(N) < 0.3 + 0.4 * frail)
    life = random.exponential(1 / RATES[frail])
    entry = late * np.maximum(random.uniform(-1, 3, N), 0)
    end = np.minimum(entry + random.exponential(1 / np.array(loss)[frail]), closing)
    data = pd.DataFrame(
        {
            "frail": frail,
            "arm": arm,
            "entry": entry,
            "time": np.minimum(life, end),
            "dead": 1 * (life <= end),
        }
    )
    data["cause"] = data["dead"] * random.integers(1, 3, N)
    return data.assign(closed=1 * (end == closing), age=60.0 + 10 * frail)[data["time"] > entry]


DATA = people()


def errors_off(result, term, truth, **where):
    found = row(result, term, **where)
    return abs(found["estimate"] - truth) / found["std_error"]


@pytest.mark.parametrize("method", ["ipw_km", "pooled_logistic", "pseudo", "ipcw"])
def test_the_restricted_mean_is_flagged_and_then_right(method):
    with pytest.warns(JaxsurvWarning, match=r"depends on .*`censoring_covariates=.*frail'`"):
        plain = jaxsurv.rmst(DATA, **ADJUSTED, method=method)
    assert method == "pseudo" or errors_off(plain, "rmst", MEANS.mean(), group=0) > 4
    assert (plain.diagnostics["loss"].set_index("term")["p_value"] < 1e-6).all()
    for remedy in REMEDIES[: 1 + (method == "ipw_km")]:
        result = jaxsurv.rmst(DATA, **ADJUSTED, method=method, **remedy)
        assert errors_off(result, "rmst", MEANS.mean(), group=0) < 3
        assert errors_off(result, "difference", 0) < 3
        assert "censoring that depends on frail" in result.description


def test_loss_that_depends_on_nothing_gets_no_warning():
    result = jaxsurv.rmst(people((0.15, 0.15)), **ADJUSTED)
    assert (result.diagnostics["loss"]["p_value"] > 0.01).all()


@pytest.mark.parametrize("remedy", REMEDIES, ids=["covariates", "strata"])
def test_time_lost_fine_gray_and_pseudo_values(remedy):
    lost = jaxsurv.rmtl(DATA, **ADJUSTED | CAUSES, **remedy)
    assert errors_off(lost, "rmtl", (TAU - MEANS.mean()) / 2, group=0) < 3
    pseudo = jaxsurv.pseudo_values(DATA, **OUTCOME, tau=TAU, **remedy)[TAU].groupby(DATA["frail"])
    assert (abs(pseudo.mean() - MEANS) < 3 * pseudo.sem()).all()

    # Here loss depends on something that has nothing to do with the outcome.
    data = people((0.01, 0.01), closing=10)
    end = np.random.default_rng(1).exponential(np.where(data.index % 2, 2, 50))
    data = data.assign(
        frail=data.index % 2,
        cause=data["cause"] * (data["time"] < end),
        time=np.minimum(data["time"], end),
    )
    with pytest.warns(JaxsurvWarning, match="depends on 'frail'"):
        assert errors_off(jaxsurv.fine_gray(data, **CAUSES, covariates="frail"), "frail", 0) > 3
    assert (
        errors_off(jaxsurv.fine_gray(data, **CAUSES, covariates="frail", **remedy), "frail", 0) < 3
    )


@pytest.mark.parametrize("method", ["pohar_perme", "pseudo"])
def test_net_survival(method):
    table = pd.DataFrame({"age": range(110), "rate": 0.02})
    given = {
        **OUTCOME,
        "life_table": table,
        "age": "age",
        "time_unit": "years",
        "at": TAU,
        "method": method,
    }
    truth = (1 - RISKS.mean()) * np.exp(0.02 * TAU)
    with pytest.warns(JaxsurvWarning, match="depends on 'age'"):
        assert errors_off(jaxsurv.net_survival(DATA, **given), "net_survival", truth) > 4
    result = jaxsurv.net_survival(DATA, **given, censoring_covariates="age")
    assert errors_off(result, "net_survival", truth) < 3


@pytest.mark.parametrize("remedy", REMEDIES, ids=["covariates", "strata"])
def test_lifetime_risk_under_late_entry_and_loss(remedy):
    data = people(late=1)
    given = {**CAUSES, "entry": "entry", "index_age": 0, "tau": TAU, **remedy}
    result = jaxsurv.lifetime_risk(data, **given, exposure="arm", confounders="frail")
    assert errors_off(result, "lifetime_risk", RISKS.mean() / 2, group=0) < 3
    assert errors_off(result, "difference", 0) < 3
    model = jaxsurv.lifetime_risk_regression(data, **given, covariates="frail", link="identity")
    assert errors_off(model, "Intercept", RISKS[0] / 2) < 3
    assert errors_off(model, "frail", np.diff(RISKS)[0] / 2) < 3


def test_the_end_of_the_study_is_not_taken_for_loss():
    given = {**OUTCOME, "covariates": "frail", "tau": TAU, "method": "ipcw", **REMEDIES[0]}
    random, start = np.random.default_rng(2), pd.Timestamp("2001-01-01")
    waves, staggered = (
        people(closing=x) for x in (random.choice([2.0, 6.0], N), random.uniform(0.5, 7, N))
    )
    closes = start + pd.Timedelta(days=7 * 365)
    days = pd.to_timedelta(np.ceil(365 * staggered["time"]), "D")
    begun = (closes - days).where(staggered["closed"] == 1, start)
    dated = staggered.assign(begun=begun, time=begun + days)
    for data, more in (
        (DATA, {}),
        (waves, {}),
        (staggered, {"administrative": "closed"}),
        (dated, {"origin": "begun", "time_unit": "years"}),
    ):
        result = jaxsurv.rmst_regression(data, **given | more)
        assert errors_off(result, "frail", np.diff(MEANS)[0]) < 3


@pytest.mark.parametrize("method", ["ipcw", "pseudo"])
def test_a_closing_date_that_cannot_be_seen_shows_as_a_model_that_does_not_fit(method):
    data = people(closing=np.random.default_rng(2).uniform(3, 5.5, N))
    given = {**OUTCOME, "covariates": "frail", "tau": TAU, "method": method}
    with pytest.warns(JaxsurvWarning, match="does not fit.*`administrative`.*`censoring_strata`"):
        mixed = jaxsurv.rmst_regression(data, **given, censoring_covariates="frail")
    assert method == "pseudo" or errors_off(mixed, "frail", np.diff(MEANS)[0]) > 4
    for remedy in (REMEDIES[0] | {"administrative": "closed"}, REMEDIES[1]):
        result = jaxsurv.rmst_regression(data, **given, **remedy)
        assert errors_off(result, "frail", np.diff(MEANS)[0]) < 3


def test_censoring_that_is_curved_in_a_covariate_is_flagged_and_a_square_mends_it():
    random = np.random.default_rng(3)
    x = random.uniform(-1, 2, N)
    life, end = random.exponential(10 / np.exp(x)), random.exponential(20 / np.exp(0.6 * x**2))
    data = pd.DataFrame({"x": x, "time": np.minimum(life, end), "dead": 1 * (life <= end)})
    rates = np.exp(np.linspace(-1, 2, 3001)) / 10
    with pytest.warns(JaxsurvWarning, match="does not fit"):
        jaxsurv.survival_curves(data, **OUTCOME, at=TAU, censoring_covariates="x")
    result = jaxsurv.survival_curves(data, **OUTCOME, at=TAU, censoring_covariates="x + I(x**2)")
    assert errors_off(result, "survival", np.exp(-TAU * rates).mean()) < 3


def test_a_model_of_the_outcome_must_hold_what_loss_depends_on():
    given = {**ADJUSTED, "method": "g_computation"}
    with pytest.raises(InputError, match="'age' is not in that"):
        jaxsurv.rmst(DATA, **given, censoring_covariates="age")
    assert errors_off(jaxsurv.rmst(DATA, **given, **REMEDIES[0]), "rmst", MEANS.mean(), group=1) < 3


@pytest.mark.parametrize("method", ["ipw_km", "g_computation"])
def test_late_entrants_stand_for_those_who_died_first(method):
    given = {**ADJUSTED, "entry": "entry", "method": method}
    late, prompt = (people((0.05, 0.05), late=x, closing=12) for x in (2, 0))
    data = pd.concat([late[late["arm"] == 1], prompt[prompt["arm"] == 0]])
    result = jaxsurv.rmst(data, **given)
    assert errors_off(result, "rmst", MEANS.mean(), group=0) < 3
    assert errors_off(result, "difference", 0) < 3
    assert result.diagnostics["entry"]["max"].max() > 2
    assert (
        errors_off(jaxsurv.rmst(data, **given, entry_weights=False), "rmst", MEANS.mean(), group=0)
        > 3
    )


def test_entry_that_depends_on_a_confounder_or_rests_on_few_is_pointed_out():
    data = people((0.05, 0.05), late=1.5)
    with pytest.warns(JaxsurvWarning, match="When rows enter depends on 'frail'"):
        jaxsurv.rmst(data[(data["frail"] == 1) | (data["entry"] < 1)], **ADJUSTED, entry="entry")
    with pytest.warns(JaxsurvWarning, match="rests on few people"):
        jaxsurv.rmst(
            people((0.01, 0.01), late=6, closing=25),
            **ADJUSTED,
            entry="entry",
            method="g_computation",
        )
    first = pd.DataFrame({"entry": 0.0, "time": [0.5, 3, 3], "dead": [1, 0, 0]})
    with pytest.warns(JaxsurvWarning, match="an event with only 3 at risk"):
        jaxsurv.rmst(pd.concat([first, data[data["entry"] > 1]]), **OUTCOME, entry="entry", tau=TAU)


@pytest.mark.parametrize("given", [{"confounders": "frail"}, {"censoring_covariates": "frail"}])
def test_loss_of_the_frail_in_one_group_alone_gets_a_remedy_that_works(given):
    random = np.random.default_rng(0)
    frail, arm = random.integers(0, 2, (2, N))
    life, end = random.exponential([1 / RATES[frail], 7 / np.exp(2 * (frail - 0.5) * arm)])
    data = pd.DataFrame(
        {"frail": frail, "arm": arm, "time": np.minimum(life, end), "dead": life < end}
    )
    call = OUTCOME | {"exposure": "arm", "tau": TAU} | given
    with pytest.warns(JaxsurvWarning, match=r"frail:C\(arm\)") as said:
        assert errors_off(jaxsurv.rmst(data, **call), "difference", 0) > 4
    (remedy,) = re.findall("censoring_covariates='(.*?)'", str(said[0].message))
    assert (
        errors_off(jaxsurv.rmst(data, **call | {"censoring_covariates": remedy}), "difference", 0)
        < 3
    )


def test_a_correct_model_of_censoring_is_not_doubted_for_ties_or_clusters():
    random, given = np.random.default_rng(0), OUTCOME | {"tau": 3, "censoring_covariates": "x"}

    def cohort(x, size, rounded):
        life, end = (
            random.exponential(np.exp(1.5 - 0.8 * x)),
            random.exponential(np.exp(1.5 - 0.8 * x[::size])),
        )
        life, end = rounded(life), rounded(end.repeat(size))
        return pd.DataFrame({"x": x, "time": np.minimum(life, end), "dead": life <= end})

    data = cohort(random.normal(size=40_000), 1, np.ceil)
    assert not jaxsurv.rmst_regression(data, **given, covariates="x", method="ipcw").warnings
    for _ in range(20):
        data = cohort(random.normal(size=200).repeat(10), 10, np.array).assign(
            site=lambda x: x.index // 10
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Nearly all who resemble|Follow-up in the group")
            assert "does not fit" not in str(jaxsurv.rmst(data, **given, cluster="site").warnings)


@pytest.mark.parametrize("given", [{}, {"censoring_covariates": "arm + age"}])
def test_a_regression_names_the_product_that_censoring_depends_on(given):
    random = np.random.default_rng(0)
    x, arm = random.normal(size=8000), random.integers(0, 2, 8000)
    life, end = random.exponential([3 * np.exp(-0.8 * x), 6 * np.exp(-0.7 * x * (2 * arm - 1))])
    data = pd.DataFrame({"age": 60 + 10 * x, "arm": arm, "site": random.choice(list("pqr"), 8000)})
    data = data.assign(time=np.minimum(life, end), dead=life < end)
    call = OUTCOME | {"covariates": "arm + age + site", "tau": 3}
    with pytest.warns(JaxsurvWarning, match=r"arm \* age") as said:
        assert errors_off(jaxsurv.rmst_regression(data, **call, **given), "arm", 0) > 4
    (remedy,) = re.findall("censoring_covariates='(.*?)'", str(said[0].message))
    mended = jaxsurv.rmst_regression(data, **call, censoring_covariates=remedy)
    assert errors_off(mended, "arm", 0) < 2
    assert not mended.warnings


@pytest.mark.parametrize(
    ("by_arm", "given", "named"),
    [
        ([1, 1], {"confounders": "x", "censoring_covariates": "x:arm"}, "depends on 'x'"),
        ([-1, 1], {"confounders": "x + C(site)"}, r"x:C\(arm\)"),
    ],
)
def test_a_term_is_tested_inside_a_product_and_beside_many_columns(by_arm, given, named):
    random = np.random.default_rng(0)
    x, arm = random.normal(size=10_000), random.integers(0, 2, 10_000)
    life, end = random.exponential(
        [5 * np.exp(-0.8 * x), 8 * np.exp(-0.7 * x * np.take(by_arm, arm))]
    )
    data = pd.DataFrame({"x": x, "arm": arm, "site": random.integers(0, 105, 10_000)})
    data = data.assign(time=np.minimum(life, end), dead=life < end)
    call = OUTCOME | {"exposure": "arm", "tau": 3} | given
    with pytest.warns(JaxsurvWarning, match=named) as said:
        assert errors_off(jaxsurv.rmst(data, **call), "difference", 0) > 2
    (remedy,) = re.findall("censoring_covariates='(.*?)'", str(said[0].message))
    mended = jaxsurv.rmst(data, **call | {"censoring_covariates": remedy})
    assert errors_off(mended, "difference", 0) < 2
