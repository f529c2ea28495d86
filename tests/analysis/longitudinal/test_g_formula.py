import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from jaxsurv.simulation.designs import feedback

NAMES = {"subject": "id", "period": "k", "event": "y"}
FEEDBACK = {
    **NAMES,
    "covariates": {
        "marker": ("normal", "lag(marker) + lag(treated)"),
        "treated": ("binary", "marker + lag(treated)"),
    },
    "outcome": "marker + treated",
    "strategies": {"never": {"treated": 0}, "always": {"treated": 1}},
    "reference": "never",
}


def pick(result, term, strategy, column="estimate"):
    table = result.summary()
    return table[(table["term"] == term) & (table["strategy"] == strategy)][column].iloc[-1]


def long(size, seed=0):
    wide = jax.device_get(feedback.courses(jax.random.key(seed), size))
    subject, period = np.nonzero(wide["followed"])
    columns = {name: wide[name][subject, period] for name in ("marker", "treated", "event")}
    return pd.DataFrame({"id": subject, "k": period, **columns}).rename(columns={"event": "y"})


@pytest.fixture(scope="module")
def rows():
    return long(3000)


@pytest.fixture(scope="module")
def discrete():
    random, found = np.random.default_rng(0), []
    for subject in range(2500):
        x = a = 0
        for k in range(3):
            x = int(random.random() < 0.5 + 0.2 * x - 0.3 * a)
            a = int(random.random() < 0.3 + 0.4 * x)
            y = (
                2
                if random.random() < 0.05 + 0.1 * x
                else int(random.random() < 0.1 + 0.2 * x - 0.05 * a)
            )
            found.append((subject, k, x, a, y))
            if y or random.random() < 0.1:
                break
    return pd.DataFrame(found, columns=["id", "k", "x", "a", "y"])


@pytest.mark.parametrize("competing", ["x * a", None])
@pytest.mark.filterwarnings("ignore:The other causes")
def test_a_discrete_design_equals_the_exact_sum(discrete, competing):
    d = discrete.join(discrete.groupby("id")[["x", "a"]].shift().add_prefix("last_"))
    hazard = (d["y"] == 1)[d["y"] != 2].groupby([d["x"], d["a"]]).mean()
    other = (d["y"] == 2).groupby([d["x"], d["a"]]).mean() * bool(competing)
    moves, first = d.groupby(["last_x", "last_a"])["x"].mean(), d["x"][d["k"] == 0].mean()

    def exact(rule):
        risk = rmst = 0
        for path in itertools.product((0, 1), repeat=3):
            chances = [first, *(moves[x, rule(x)] for x in path[:-1])]
            alive = np.prod([p if x else 1 - p for p, x in zip(chances, path, strict=True)])
            for x in path:
                rmst += alive
                alive *= 1 - other[x, rule(x)]
                risk, alive = risk + alive * hazard[x, rule(x)], alive * (1 - hazard[x, rule(x)])
        return risk, rmst

    result = jaxsurv.g_formula(
        discrete,
        **NAMES,
        cause=1,
        covariates={"x": ("binary", "lag(x) * lag(a)"), "a": ("binary", "x")},
        outcome="x * a",
        competing=competing,
        strategies={
            "always": {"a": 1},
            "if ill": {"a": lambda history: history["x"]},
            "text": {"a": {"formula": "x > 0"}},
        },
        simulated=500_000,
        replicates=0,
    )
    for name, rule in {"always": lambda x: 1, "if ill": lambda x: x}.items():
        assert_allclose(
            [pick(result, "risk", name), pick(result, "rmst", name)], exact(rule), atol=6e-4
        )
    assert pick(result, "rmst", "text") == pick(result, "rmst", "if ill")
    assert_allclose(pick(result, "intervened", "always"), 0.77, atol=0.1)
    check = result.diagnostics["natural_course"].pivot(index=["term", "time"], columns="course")
    assert_allclose(*check.to_numpy().T, atol=0.025)


def test_feedback_is_recovered_where_cox_finds_nothing(rows):
    result = jaxsurv.g_formula(rows, **FEEDBACK, replicates=200, simulated=1)
    analytic = jaxsurv.g_formula(rows, **FEEDBACK, variance="influence")
    for term, truth in feedback.truth().items():
        error = pick(result, term, "always", "std_error")
        assert abs(pick(result, term, "always") - truth) < 2.5 * error
        assert_allclose(pick(analytic, term, "always", "std_error"), error, rtol=0.15)
    cox = jaxsurv.cox(
        rows.assign(stop=rows["k"] + 1),
        entry="k",
        time="stop",
        event="y",
        covariates="treated + marker",
    )
    assert (
        pick(result, "hazard_ratio", "always", "conf_high")
        < 0.8
        < np.exp(cox.summary()["estimate"][0])
    )


def test_each_kind_is_fitted_and_drawn_as_it_was_generated():
    random, n = np.random.default_rng(1), 6000
    base = random.normal(size=n)
    later = {
        "t": stats.truncnorm.rvs(-(0.5 + base), np.inf, 0.5 + base, 1, random_state=random),
        "b": np.clip(base + random.normal(size=n), -9, 9),
        "z": (random.random(n) < special.expit(base))
        * np.exp(0.3 * base + 0.4 * random.normal(size=n)),
        "c": np.array(["high", "low", "mid"])[
            np.argmax(base[:, None] * [1, -1, 0] + random.gumbel(size=(n, 3)), 1)
        ],
        "ill": 1 * ((base > 1) | (random.random(n) < 0.2)),
    }
    first = {"t": 1.0, "b": 0.0, "z": 0.0, "c": "low", "ill": 1 * (base > 1), "y": 0}
    later["y"] = 1 * (random.random(n) < special.expit(-1 + (later["c"] == "mid")))
    data = pd.concat(
        [
            pd.DataFrame({"id": range(n), "k": k, "my base": base, **x})
            for k, x in enumerate([first, later])
        ]
    )
    data.iloc[0, data.columns.get_loc("y")] = 1
    kinds = {"b": "bounded", "z": "zero_inflated", "c": "categorical", "ill": "absorbing"}
    covariates = {name: (kind, "`my base`") for name, kind in kinds.items()}
    covariates["t"] = {"kind": "truncated", "model": "`my base`", "min": 0}
    result = jaxsurv.g_formula(
        data.drop(data.index[0]),
        **NAMES,
        covariates=covariates,
        outcome="I(c == 'mid') + rcs(`my base`, 3)",
        strategies={"mid": {"c": "mid"}},
        simulated=60_000,
        replicates=0,
    )
    fitted = result.diagnostics["coefficients"].groupby("model")["estimate"].apply(list)
    assert_allclose(fitted["t"], [0.5, 1, 1], atol=0.08)
    assert_allclose(fitted["z"], [0, 1, 0, 0.3, 0.4], atol=0.08)
    assert_allclose(fitted["c"], [0, -2, 0, -1], atol=0.13)
    assert_allclose(fitted["ill"], [special.logit(0.2), 0], atol=0.1)
    check = (
        result.diagnostics["natural_course"]
        .query("term != 'risk'")
        .pivot(index=["term", "time"], columns="course")
    )
    assert_allclose(*check.to_numpy().T, atol=0.02)


def test_histories_rules_and_the_count_model_by_hand(rows):
    by = rows.groupby("id")["marker"]
    past = by.shift(2).fillna(by.transform("first"))
    mean = by.cumsum() / (rows["k"] + 1)
    design = np.c_[np.ones(len(rows)), past, mean, rows["k"] * rows["treated"]]
    expected = optimize.root(lambda b: design.T @ (rows["y"] - np.exp(design @ b)), [-2, 0, 0, 0]).x
    strategies = {
        "fixed": {"marker": 0.5, "treated": 0},
        "range": {
            "marker": {"min": 0.5, "max": 0.5},
            "treated": {"factor": 0, "when": "treated > 0 and k >= 0"},
        },
    }
    given = FEEDBACK | {
        "outcome": "lag(marker, 2) + cummean(marker) + k:treated",
        "strategies": strategies,
        "reference": "natural",
    }
    with pytest.warns(JaxsurvWarning, match="observed person-periods"):
        result = jaxsurv.g_formula(
            rows, **given, outcome_kind="count", before_start="first", replicates=0
        )
    assert_allclose(
        result.diagnostics["coefficients"].query("model == 'outcome'")["estimate"],
        expected,
        rtol=1e-6,
    )
    first = by.first().to_numpy()[:, None]
    hazard = np.exp(
        expected[0] + expected[1] * np.where(np.arange(5) < 2, first, 0.5) + expected[2] * 0.5
    )
    for name in strategies:
        assert_allclose(
            pick(result, "survival", name), np.prod(1 - hazard.clip(max=1), axis=1).mean()
        )


def test_order_start_weights_and_subgroups(rows):
    given = FEEDBACK | {"replicates": 0}
    plain = jaxsurv.g_formula(rows, **given)
    moved = jaxsurv.g_formula(
        rows.assign(k=rows["k"] + 1, w=2).iloc[::-1], **given, start=1, weights="w"
    )
    assert_allclose(moved.summary()["estimate"], plain.summary()["estimate"], rtol=1e-7)
    # With the group in every model, the subgroups and the whole share their fits.
    models = {name: (kind, f"{model} + odd") for name, (kind, model) in given["covariates"].items()}
    given |= {"covariates": models, "outcome": given["outcome"] + " + odd"}
    rows = rows.assign(odd=rows["id"] % 2)
    plain, split = (
        jaxsurv.g_formula(rows, **given),
        jaxsurv.g_formula(rows, **given, group="odd").summary(),
    )
    assert_allclose(
        split.query("term == 'rmst' and strategy == 'never'")["estimate"].mean(),
        pick(plain, "rmst", "never"),
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: pd.concat([d, d.iloc[:1]]), {}, "Subject 0 has two rows for k = 0"),
        (lambda d: d[d["k"] != 2], {}, "skips the period before k = 3"),
        (lambda d: d.assign(y=d["y"] | (d["k"] == 1)), {}, "has rows after an event"),
        (lambda d: d.assign(k=d["k"] + 1), {}, "has no row for k = 0"),
        (lambda d: d.assign(marker=d["marker"].mask(d.index == 4)), {}, "'marker' is missing"),
        (lambda d: d.assign(treated=d["treated"] + 1), {}, "is not 0 or 1"),
        (lambda d: d.assign(age=d["k"]), {"outcome": "age"}, "more than one value of 'age'"),
        (None, {"outcome": "lag(marker)"}, r"too little history for the term 'lag\(marker\)'"),
        (None, {"outcome": "log(marker)"}, "not finite"),
        (None, {"outcome": "marker + I(2 * marker)"}, "collinear"),
        (None, {"outcome": "scale(marker)"}, "cannot evaluate"),
        (
            None,
            {"covariates": {"marker": ("normal", "treated"), "treated": ("binary", "1")}},
            "before it is generated",
        ),
        (None, {"strategies": {"never": {"treated": 2}}}, "cannot have"),
        (
            None,
            {"strategies": {"never": {"treated": {"maximum": 0}}}},
            "Did you mean 'max'|Choose from",
        ),
        (
            lambda d: d.replace({"treated": {0: "untreated", 1: "drug"}}),
            {"strategies": {"never": {"treated": {"formula": "marker > 0"}}}},
            "holds labels",
        ),
        (
            lambda d: d.assign(risk=np.where(d["id"] % 2, "low", "high")),
            {"outcome": "I(risk > 'low')"},
            "orders labels",
        ),
        (None, {"tau": 6}, "from 1 to 5"),
    ],
)
def test_bad_input_is_named(rows, change, options, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.g_formula(change(rows) if change else rows, **FEEDBACK | options)


def test_a_strategy_far_from_the_data_warns(rows):
    with pytest.warns(
        JaxsurvWarning, match="'never', 'marker' lies outside its observed range in 100%"
    ):
        jaxsurv.g_formula(
            rows, **FEEDBACK | {"strategies": {"never": {"marker": -9}}}, replicates=0
        )


VISITS = {"subject": "id", "visit": "day", "time": "end", "event": "y"}


def test_interpolation_by_hand():
    visits = pd.DataFrame(
        {"id": [1, 1, 1, 2], "day": [0, 2, 4, 0], "end": [6, 6, 6, 2.4], "y": [1, 1, 1, 0]}
    ).assign(bmi=[20, np.nan, 28, 30], smokes=["no", "no", "yes", "yes"])
    kinds = {"bmi": "continuous", "smokes": "discrete"}
    with pytest.warns(JaxsurvWarning, match="'bmi', 'smokes' between examinations look ahead"):
        table = jaxsurv.person_periods(
            visits, **VISITS, covariates=kinds, fill={"bmi": "linear", "smokes": "midpoint"}
        )
    assert_allclose(table["bmi"], [20, 22, 24, 26, 28, 28, 30, 30])
    assert list(table["smokes"]) == ["no"] * 3 + ["yes"] * 5
    assert list(table["y"]) == [0, 0, 0, 0, 0, 1, 0, 0]
    carried = jaxsurv.person_periods(visits, **VISITS, covariates=kinds, fill="carry")
    assert_allclose(carried["bmi"], [20, 20, 20, 20, 28, 28, 30, 30])
    assert carried.equals(jaxsurv.person_periods(visits, **VISITS, covariates=kinds))
    with pytest.warns(JaxsurvWarning, match="No one completes period 5"):
        cut = jaxsurv.person_periods(
            visits.assign(end=[5.5] * 3 + [2.6]), **VISITS, covariates=kinds
        )
    assert list(cut["y"]) == [0] * 8
    with pytest.raises(InputError, match="Subject 1 has no 'bmi' by time 0"):
        jaxsurv.person_periods(visits.iloc[1:], **VISITS, covariates=kinds)


def test_imputation_restores_missed_examinations(rows):
    by = rows.groupby("id")
    visits = rows.assign(
        day=rows["k"], end=by["k"].transform("max") + 1, y=by["y"].transform("max")
    )
    visits["ill"] = (rows["marker"] > 1.5).groupby(rows["id"]).cummax() * 1
    attended = (np.random.default_rng(0).random(len(rows)) > 0.3) | (rows["k"] == 0)
    kinds = {"marker": "continuous", "treated": "discrete", "ill": "absorbing"}
    stacked = jaxsurv.person_periods(
        visits[attended], **VISITS, covariates=kinds, schedule=range(5), imputations=4, sweeps=4
    )
    one = stacked[stacked["imputation"] == 1]
    assert_allclose(one["marker"][attended], rows["marker"][attended], atol=1e-8)
    assert (one.groupby("id")["ill"].diff().dropna() >= 0).all()
    given = FEEDBACK | {"variance": "influence"}
    pooled = jaxsurv.g_formula(
        stacked.rename(columns={"period": "k"}), **given, imputation="imputation"
    )
    full = jaxsurv.g_formula(rows, **given)
    assert_allclose(*(x.diagnostics["coefficients"]["estimate"] for x in (pooled, full)), atol=0.12)
    assert pick(pooled, "rmst_difference", "always", "std_error") > pick(
        full, "rmst_difference", "always", "std_error"
    )


def test_rubins_rules_by_hand(gbsg):
    results = [
        jaxsurv.rmst(gbsg.iloc[k::3], time="rfstime", event="status", exposure="hormon", tau=1000)
        for k in range(3)
    ]
    pooled = jaxsurv.pool(results).summary().set_index("term")
    each = pd.concat([x.summary() for x in results]).set_index("term")
    estimate, error = each.loc["difference", ["estimate", "std_error"]].to_numpy().T
    between, within = 4 / 3 * estimate.var(ddof=1), np.mean(error**2)
    margin = stats.t.ppf(0.975, 2 * (1 + within / between) ** 2) * np.sqrt(between + within)
    assert_allclose(pooled.loc["difference", "conf_high"], estimate.mean() + margin)
    assert_allclose(pooled.loc["ratio", "estimate"], stats.gmean(each.loc["ratio", "estimate"]))
    with pytest.raises(InputError, match="different rows"):
        jaxsurv.pool([results[0], jaxsurv.rmst(gbsg, time="rfstime", event="status", tau=1000)])


@pytest.mark.filterwarnings("ignore:The other causes")
def test_codings_do_not_change_the_result(discrete):
    data = discrete.assign(
        x=discrete["x"] + 1, sex=1 + discrete["id"] % 2, a=discrete.groupby("id")["a"].cummax()
    )
    given = {
        **NAMES,
        "cause": 1,
        "covariates": {"x": ("categorical", "lag(x) + C(k)"), "a": ("absorbing", "x")},
        "outcome": "x + a + sex",
        "strategies": {"once ill": {"a": {"formula": "x == 2", "when": "sex == 1"}}},
        "replicates": 0,
    }
    plain = jaxsurv.g_formula(data, **given).summary()
    given["strategies"] = {
        "once ill": {"a": {"formula": "x == 2 or (k > 0 and lag(a))", "when": "sex == 1"}}
    }
    other = jaxsurv.g_formula(
        data.astype({"sex": "category"}), **given, censored=[0, 2], before_start="zero"
    )
    assert_allclose(other.summary()["estimate"], plain["estimate"])
