"""Hazard ratios in a summary are its logarithms exponentiated, whatever is then done with them."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning

POINTS = ["estimate", "conf_low", "conf_high"]
CALL = {"time": "rfstime", "event": "status", "covariates": "hormon + C(grade) + nodes"}
cox = partial(jaxsurv.cox, **CALL)


def assert_exponentiated(ratios, logs, count=None):
    ours, theirs = ratios.summary()[:count], logs.summary()[:count]
    assert_allclose(ours[POINTS], np.exp(theirs[POINTS]))
    assert_allclose(ours["std_error"], ours["estimate"] * theirs["std_error"])
    assert_allclose(ours["p_value"], theirs["p_value"], rtol=1e-6)
    assert set(ratios.scales()["scale"][:count]) == {"log"}
    assert ratios.table().equals(logs.table())


def test_all_that_follows_from_the_summary(gbsg, tmp_path):
    logs, ratios = cox(gbsg), cox(gbsg, hazard_ratios=True)
    assert_exponentiated(ratios, logs)
    value = ratios.summary()["estimate"].to_numpy()
    assert_allclose(ratios.covariance(), logs.covariance() * np.outer(value, value))
    assert_allclose(ratios.influence(), logs.influence() * value, atol=1e-12)
    assert_allclose(ratios.plot().lines[-1].get_xdata(), logs.plot().lines[-1].get_xdata())
    back = jaxsurv.derive(lambda x: {"log": jnp.log(x[0])}, ratios).summary()
    assert_allclose(back[["estimate", "std_error"]], logs.summary()[["estimate", "std_error"]][:1])
    fragile = [x.fragility("hormon") for x in (ratios, logs)]
    assert fragile[0]["removed"].tolist() == fragile[1]["removed"].tolist()
    assert_allclose(fragile[0]["estimate"], np.exp(fragile[1]["estimate"]))
    confounder = {"term": "hormon", "effect": 0.5, "exposed": 0.4, "unexposed": 0.2}
    corrected = [jaxsurv.lin_psaty_kronmal(x, **confounder) for x in (ratios, logs)]
    assert_exponentiated(*corrected)
    assert_allclose(
        corrected[0].influence(),
        corrected[1].influence() * corrected[0].summary()["estimate"][0],
        atol=1e-12,
    )
    ratios.save(tmp_path / "a.json")
    loaded = jaxsurv.load_result(tmp_path / "a.json")
    assert_exponentiated(loaded, logs)
    assert_allclose(loaded.covariance(), ratios.covariance())


def test_as_a_pure_function(gbsg):
    logs, ratios = (
        jaxsurv.prepare(jaxsurv.cox, gbsg, **CALL, hazard_ratios=x) for x in (False, True)
    )
    weight = np.random.default_rng(0).uniform(0.5, 2, len(gbsg))
    assert_allclose(ratios(weight), np.exp(logs(weight)))
    assert ratios.scales["null"].tolist() == [1] * 4
    own = float(ratios(np.ones(len(gbsg)))[0])
    assert_allclose(ratios.gradient("hormon"), own * logs.gradient("hormon"), atol=1e-12)


def test_subgroups_and_pooling(gbsg):
    logs, ratios = (cox(gbsg, by="meno", hazard_ratios=x) for x in (False, True))
    assert_exponentiated(ratios, logs)
    assert_allclose(*(x.diagnostics["interaction"]["p_value"] for x in (ratios, logs)))
    halves = gbsg[::2], gbsg[1::2]
    logs, ratios = (jaxsurv.pool(cox(x, hazard_ratios=y) for x in halves) for y in (False, True))
    assert_exponentiated(ratios, logs)
    assert ratios.table().iloc[2].tolist() == ["  1", "1 (reference)", ""]


def test_a_flexible_model_keeps_its_baseline(gbsg):
    logs, ratios = (
        jaxsurv.flexible_parametric(gbsg, **CALL, knots=3, hazard_ratios=x) for x in (False, True)
    )
    assert_exponentiated(ratios, logs, 4)
    assert ratios.summary()[4:].equals(logs.summary()[4:])


def test_a_level_without_events(gbsg):
    with pytest.warns(JaxsurvWarning, match="no finite estimate"):
        result = cox(gbsg.assign(status=gbsg["status"] * (gbsg["grade"] < 3)), hazard_ratios=True)
    assert result.summary()["estimate"][2] == 0
    assert result.table().iloc[4].tolist() == ["  3", "NE", ""]
    assert np.isfinite(result.covariance().iloc[0, 1])


@pytest.mark.parametrize("term", ["C(grade)", "grade"])
def test_a_reference_level(gbsg, term):
    usual, result = (
        cox(gbsg),
        cox(gbsg, covariates=f"hormon + {term} + nodes", reference={"grade": 2}),
    )
    hormon, two, three, nodes = usual.summary()["estimate"]
    assert result.summary()["term"].tolist()[1:3] == [f"{term}[T.1]", f"{term}[T.3]"]
    assert_allclose(result.summary()["estimate"], [hormon, -two, three - two, nodes])
    assert_allclose(*(x.predict(gbsg[:20], at=1000)["estimate"] for x in (result, usual)))
    table = result.table(labels={"grade": ("Grade", {1: "I", 2: "II", 3: "III"})})
    assert table["Variable"].tolist() == ["hormon", "Grade", "  II", "  I", "  III", "nodes"]
    assert table["HR (95% CI)"][2] == "1 (reference)"
    assert table["HR (95% CI)"][3].startswith(f"{np.exp(-two):.2f} (")
    assert gbsg["grade"].dtype.kind == "i"


def test_the_reference_line_is_that_of_the_rows_analysed(gbsg):
    names = {1: "a", 2: "it's b. Or, c = 1", 3: "z"}
    data = gbsg.assign(grade=gbsg["grade"].map(names), nodes=gbsg["nodes"].mask(gbsg["grade"] == 1))
    with pytest.warns(JaxsurvWarning):
        assert cox(data).table().iloc[2].tolist()[:2] == [f"  {names[2]}", "1 (reference)"]
    with pytest.warns(JaxsurvWarning), pytest.raises(InputError, match="No row that is analysed"):
        cox(data, reference={"grade": "a"})


@pytest.mark.parametrize(
    ("covariates", "reference", "message"),
    [
        ("C(grade)", 2, "must map variables"),
        ("C(grade)", {"grades": 2}, "Did you mean 'grade'"),
        ("C(grade)", {"grade": 4}, "does not occur"),
        ("C(grade)", {"grade": [1, 2]}, "one level"),
        ("age", {"age": 50}, "measurement"),
        ("log(grade)", {"grade": 2}, r"uses it in log\(grade\)"),
        ("C(grade, Treatment(3))", {"grade": 2}, "cannot set the level"),
    ],
)
def test_bad_references(gbsg, covariates, reference, message):
    with pytest.raises(InputError, match=message):
        cox(gbsg, covariates=covariates, reference=reference)


def test_subgroups_share_the_reference_level(gbsg):
    result = cox(gbsg, covariates="grade", reference={"grade": 2}, by="meno")
    assert result.diagnostics["interaction"]["term"].tolist() == ["grade[T.1]", "grade[T.3]"]
