"""Imputation keeps the squares, products and strata of the analysis."""

import numpy as np
import pytest

import jaxsurv
from jaxsurv import InputError
from scripts.sweep import tables
from tests.support import row

WORLD = {"confounded": True, "groups": 2, "weibull": 1, "closing": True, "ties": 0, "gaps": True}
CALL = {"time": "time", "event": "dead", "exposure": "a", "missing": "impute", "imputations": 5}


def cohort(shape, **features):
    return tables.cohort(np.random.default_rng(1), 4000, WORLD | {"shape": shape} | features)


@pytest.mark.parametrize("shape", ["square", "product"])
def test_a_null_effect_stays_null(shape):
    data, given = cohort(shape), CALL | {"confounders": tables.FORMULAS[shape], "tau": 5}
    found = jaxsurv.rmst(data, **given)
    assert row(found, "difference")["p_value"] > 0.02


def test_deaths_at_the_last_time_inform_the_imputation():
    data = cohort("square").assign(dead=lambda x: x["dead"] * (x["time"] < 5), time=1)
    data["x"] = tables.cohort(
        np.random.default_rng(1), 4000, WORLD | {"shape": "square", "gaps": False}
    )["x"]
    given = CALL | {"confounders": tables.FORMULAS["square"], "at": 1}
    whole, found = (
        row(jaxsurv.survival_curves(x, **given), "difference")
        for x in (data, data.assign(x=data["x"].mask(data.index % 2 == 0)))
    )
    assert abs(found["estimate"] - whole["estimate"]) < 1.5 * whole["std_error"]


def test_strata_are_in_the_imputation():
    found = jaxsurv.logrank(
        cohort("linear", stratum="both"), **CALL, confounders="x + z", strata="s"
    )
    assert row(found, "chi_square")["p_value"] > 0.02


def test_a_confounder_that_one_group_never_had_measured_is_refused():
    data = cohort("linear")
    with pytest.raises(InputError, match="'x' is never measured where a = 0"):
        jaxsurv.hazard_ratio(
            data.assign(x=data["x"].where(data["a"] == 1)), **CALL, confounders="x"
        )


def test_the_baseline_table_counts_what_was_observed():
    data = cohort("linear")
    data["high"] = (1.0 * (data["x"] > 0)).where(data["x"].notna())
    table = jaxsurv.baseline_table(data, **CALL, confounders="high * z").summary()
    own = table.query("term == 'high' and stage == 'before'").set_index("statistic")
    assert own.loc["proportion", "count"].tolist() == data.groupby("a")["high"].sum().tolist()
    assert (
        own.loc["missing", "estimate"].tolist()
        == data["high"].isna().groupby(data["a"]).sum().tolist()
    )
